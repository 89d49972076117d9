"""The built-in loss models."""

import json
import math
from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import cache
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, PrivateAttr, ValidationInfo, model_validator

from cosim.errors import ScenarioError, located
from cosim.files.graphs.k7 import LinkTrace, Steps, read_k7
from cosim.routing.links import Link, LosesOn, LossModel, independent_attempts
from cosim.scenario.kinds import register
from cosim.scenario.resolving.graph import distances
from cosim.scenario.setup import Setup
from cosim.scenario.values import limits
from cosim.scenario.values.fields import (
    SECOND,
    Count,
    Duration,
    Flag,
    Length,
    Name,
    NonNegative,
    Positive,
    PositiveDuration,
    Probability,
    positive,
)
from cosim.scenario.values.inputs import Context

Loses = Callable[[int], bool]


def _uniforms(random: np.random.Generator) -> Iterator[float]:
    while True:
        yield from random.random(128).tolist()


class Memoryless(LossModel):
    """Each attempt is lost with the link's mean."""

    def start(self, link: Link, setup: Setup, random: np.random.Generator) -> Loses:
        draws, loss = _uniforms(random), link.mean_loss
        return lambda now: next(draws) < loss


@register("independent")
class Independent(Memoryless):
    """The same as a bare number, but that it also replaces the link qualities of a topology's file."""

    probability: Probability

    def mean(self, link: Link, setup: Setup) -> float:
        return self.probability


@register("distance")
class Distance(Memoryless):
    """Log-normal shadowing, drawn anew for each attempt: ``loss = Phi(10 exponent log10(d / range) / shadowing)``."""

    range: Annotated[Length, AfterValidator(positive)]
    """The distance at which half of the attempts are lost."""
    exponent: Positive = 3.0
    """Of the path loss: 2 in free space."""
    shadowing: NonNegative = 4.0
    """The standard deviation of the received power, in dB."""

    def mean(self, link: Link, setup: Setup) -> float:
        for node in (link.source, link.target):
            if "position" not in setup.graph.nodes[node]:
                raise ScenarioError(f"node {node!r} has no position", "Give it one in `network.positions`.")
        distance = float(distances(setup.graph, [link.source, link.target])[0, 1])
        if not distance or not self.shadowing:
            return float(distance > self.range)
        margin = 10 * self.exponent * (math.log10(self.range) - math.log10(distance))
        return math.erfc(margin / self.shadowing / math.sqrt(2)) / 2


@register("gilbert_elliott")
class GilbertElliott(LossModel):
    """Each link is good or bad by turns. It changes either from attempt to attempt, or in continuous time."""

    to_bad: Probability | None = None
    """That a good link is bad at the next attempt."""
    to_good: Probability | None = None
    """That a bad link is good at the next attempt: one over the mean burst."""
    good_time: PositiveDuration | None = None
    """In place of those two: the mean time that a link stays good."""
    bad_time: PositiveDuration | None = None
    """And the mean time that it stays bad."""
    good_loss: Probability = 0.0
    bad_loss: Probability = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [key for key in ("to_bad", "to_good", "good_time", "bad_time") if getattr(self, key) is not None]
        if given not in (["to_bad", "to_good"], ["good_time", "bad_time"]):
            problem = f"it has {' and '.join(given) or 'no keys'} for how the state changes"
            raise ScenarioError(problem, "Give `to_bad` and `to_good`, or else `good_time` and `bad_time`.")
        if self.to_bad == self.to_good == 0:
            raise ScenarioError("`to_bad` and `to_good` are both 0, so no state is the first", "Raise one of them.")
        return self

    @property
    def bad_share(self) -> float:
        if self.good_time and self.bad_time:
            return self.bad_time / (self.good_time + self.bad_time)
        return (self.to_bad or 0) / ((self.to_bad or 0) + (self.to_good or 0))

    def mean(self, link: Link, setup: Setup) -> float:
        if self.good_time and self.bad_time:
            bursts = setup.duration / (self.good_time + self.bad_time)
            limits.require(bursts, limits.TRAFFIC_PACKETS // 10, "bursts", "Lengthen it.", key="good_time")
        return self.good_loss + self.bad_share * (self.bad_loss - self.good_loss)

    def with_retries(self, link: Link, setup: Setup) -> tuple[float, float]:
        """Retries fall into the same burst. One that is measured in time is taken to outlast them all."""
        losses, retries = np.array([self.good_loss, self.bad_loss]), link.settings.retries
        shares = np.array([1 - self.bad_share, self.bad_share])
        to_bad, to_good = self.to_bad or 0, self.to_good or 0
        change = np.array([[1 - to_bad, to_bad], [to_good, 1 - to_good]])
        # With F the step to a failed attempt, this power holds F^(retries + 1) and the sum of the lower powers.
        steps = np.block([[change * losses, np.eye(2)], [np.zeros((2, 2)), np.eye(2)]])
        all_fail, tried = np.hsplit(np.linalg.matrix_power(steps, retries + 1)[:2], 2)
        packet = tried @ (change * (1 - losses)) + all_fail  # from the state before one packet to that before the next
        if crossings := packet[0, 1] + packet[1, 0]:
            shares = np.array([packet[1, 0], packet[0, 1]]) / crossings
        return max(0.0, 1 - float(shares @ all_fail.sum(1))), float(shares @ tried.sum(1))

    def start(self, link: Link, setup: Setup, random: np.random.Generator) -> Loses:
        # The states have a stream of their own, so that policies which send at different times meet the same bursts.
        changes, draws = map(_uniforms, random.spawn(2))
        losses, leaves = (self.good_loss, self.bad_loss), (self.to_bad or 0, self.to_good or 0)
        stays = (self.good_time or 0, self.bad_time or 0)
        bad = next(changes) < self.bad_share
        until = -stays[bad] * math.log1p(-next(changes))

        def by_attempt(now: int) -> bool:
            nonlocal bad
            bad ^= next(changes) < leaves[bad]
            return next(draws) < losses[bad]

        def by_time(now: int) -> bool:
            nonlocal bad, until
            while until <= now:
                bad = not bad
                until -= stays[bad] * math.log1p(-next(changes))
            return next(draws) < losses[bad]

        return by_time if self.good_time else by_attempt


@register("trace")
class Replayed(LossModel):
    """Each link's delivery ratio over time, from a K7 trace. A run that outlasts the trace starts it again."""

    file: Name
    channel: Count | None = None
    """One radio channel of the trace. By default the mean over all, or on `tsch` the one that each attempt uses."""
    offset: Duration = 0
    """The time in the trace at which the run starts."""
    link: tuple[Name, Name] | None = None
    """The sender and receiver to replay. By default, each link's own."""
    campaign: Flag | None = None
    """Whether the trace logs only receptions. By default its rows tell."""
    _trace: LinkTrace = PrivateAttr()
    _nodes: frozenset[str] = PrivateAttr()

    @model_validator(mode="after")
    def _load(self, info: ValidationInfo) -> Self:
        assert isinstance(info.context, Context)
        with located("file"):
            self._trace = info.context.inputs.read(self.file, read_k7, channel=self.channel, campaign=self.campaign)
        self._nodes = frozenset(node for pair in self._trace.links for node in pair)
        if self.offset / SECOND > self._trace.duration:
            problem = f"{self.offset / SECOND:g} s is past the end of the trace, {self._trace.duration:g} s"
            raise ScenarioError(problem, "Give an earlier time.", key="offset")
        return self

    def file_notes(self) -> tuple[str, ...]:
        return self._trace.notes

    def mean(self, link: Link, setup: Setup) -> float:
        ratios, shares = self._replayed(link, setup)
        return float(np.clip(1 - shares @ ratios, 0, 1))

    def with_retries(self, link: Link, setup: Setup) -> tuple[float, float]:
        ratios, shares = self._replayed(link, setup)
        delivery, attempts = shares @ [independent_attempts(1 - ratio, link.settings.retries) for ratio in ratios]
        return min(1.0, float(delivery)), float(attempts)

    def start(self, link: Link, setup: Setup, random: np.random.Generator) -> Loses:
        draws, ratio_at = _uniforms(random), self._player(self._steps(link))
        return lambda now: next(draws) >= ratio_at(now)

    def start_hopping(self, link: Link, setup: Setup, random: np.random.Generator) -> LosesOn | None:
        if not self._trace.radio_channels:
            return None
        draws, player = _uniforms(random), cache(lambda channel: self._player(self._steps(link, (channel,))))
        return lambda now, channel: next(draws) >= player(channel)(now)

    def _player(self, steps: Steps) -> Callable[[int], float]:
        """The delivery ratio at a time of the run."""
        times, ratios = (column.tolist() for column in steps)
        offset, length = self.offset, self._trace.duration or math.inf
        return lambda now: ratios[bisect_right(times, (now + offset) / SECOND % length) - 1]

    def _replayed(self, link: Link, setup: Setup) -> Steps:
        """The link's delivery ratios, and the share of the run for which each holds."""
        times, ratios = self._steps(link)
        length, start = self._trace.duration, self.offset / SECOND
        if not length:
            return ratios[-1:], np.ones(1)
        edges = np.append(times, length)
        laps, end = divmod(start + setup.duration / SECOND, length)
        spans = np.diff(laps * edges + np.minimum(edges, end) - np.minimum(edges, start))
        return ratios, spans / spans.sum()

    def _steps(self, link: Link, channels: tuple[int, ...] = ()) -> Steps:
        """Over some radio channels, or those that the link hops over. Nodes that are never shown talking cannot."""
        pair = self.link or (link.source, link.target)
        for node in pair:
            if node not in self._nodes:
                example = f"`link = {json.dumps(min(self._trace.links))}`"
                mend = f"Pick one of its links, such as {example}"
                mend += "." if self.link else f", or name nodes as it does, such as {min(self._nodes)!r}."
                raise ScenarioError(f"the trace {self.file!r} has no node {node!r}", mend)
        used, known = frozenset(map(str, channels or link.settings.radio_channels)), self._trace.radio_channels
        if used and known and used != set(known):
            if unknown := sorted(used.difference(known), key=int):
                problem = f"the trace {self.file!r} has no radio channel {unknown[0]}"
                raise ScenarioError(problem, f"Set `hopping` to some of [{', '.join(known)}].")
            return self._trace.on(pair, used)
        return self._trace.links.get(pair, (np.zeros(1), np.zeros(1)))
