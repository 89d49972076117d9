"""K7 connectivity traces: each link's delivery ratio over time.

The format is defined by the 6TiSCH simulator's reader, `ConnectivityMatrixK7`. Every link starts at 0 on each of the
header's radio channels. A row sets one channel, or all if it names none, and the value holds until the next row.

A measurement campaign logs only receptions, and that reading would keep a dead link at its last good value. So there
a receiver that is absent from its sender's burst heard nothing.
"""

from bisect import bisect_right
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cosim.errors import ScenarioError
from cosim.files.graphs.k7_rows import Rows, parse_rows
from cosim.files.text.decoding import count, read_text

Array = NDArray[np.float64]
Steps = tuple[Array, Array]
_Ratios = dict[tuple[str, str], dict[str, dict[float, float]]]
"""By sender and receiver, then by radio channel: the delivery ratio from each time on. It is 0 before the first."""

_BURST_SECONDS = 60.0
_FEWEST_FOR_CAMPAIGN = 20  # rows

_AS_CAMPAIGN = (
    "Read the trace as a measurement campaign: a receiver that is absent from a burst heard nothing. "
    "With `campaign` off, each ratio holds until its next row, as in the 6TiSCH simulator."
)
_AS_CHANGES = (
    "Read the trace as the 6TiSCH simulator does: a link starts at 0, and each ratio holds until its next row. "
    "If the trace logs only receptions, turn `campaign` on."
)


@dataclass(frozen=True)
class LinkTrace:
    duration: float
    """In seconds."""
    links: dict[tuple[str, str], Steps]
    """For each sender and receiver: ascending times in s, starting at 0, and the delivery ratio from each time on."""
    notes: tuple[str, ...] = ()
    radio_channels: tuple[str, ...] = ()
    """Those that `links` is the mean of, unless one was chosen or it names none."""
    by_channel: _Ratios = field(default_factory=dict, repr=False)
    _means: dict[tuple[tuple[str, str], frozenset[str]], Steps] = field(default_factory=dict, repr=False)

    def on(self, link: tuple[str, str], channels: frozenset[str]) -> Steps:
        """As in `links`, but the mean over only some radio channels."""
        if (link, channels) not in self._means:
            own = self.by_channel.get(link, {})
            self._means[link, channels] = _mean([own.get(each, {}) for each in sorted(channels)])
        return self._means[link, channels]

    def mean(self, link: tuple[str, str]) -> float:
        """The link's delivery ratio, averaged over time."""
        times, ratios = self.links[link]
        spans = np.diff(times, append=self.duration)
        return float(np.clip(np.average(ratios, weights=spans if spans.any() else None), 0, 1))


@dataclass
class _Burst:
    """What the receivers logged of one sender's turn on one radio channel."""

    start: float
    end: float
    heard: dict[str, float] = field(default_factory=dict)


_Bursts = dict[tuple[str, str], list[_Burst]]
"""By sender and radio channel, in order of time."""


def read_k7(path: Path, *, channel: int | None = None, campaign: bool | None = None) -> LinkTrace:
    """The delivery ratio of each link over time: on one radio `channel`, or the mean over them, as hopping sees it.

    `campaign` says whether the trace logs only receptions. By default its rows tell.
    """
    return parse_k7(read_text(path), path, channel=channel, campaign=campaign)


def parse_k7(text: str, path: Path, *, channel: int | None = None, campaign: bool | None = None) -> LinkTrace:
    trace = parse_rows(text, path)
    channels = trace.channels
    if channel is not None and channels != ("",):
        if str(channel) not in channels:
            problem = f"the trace has no radio channel {channel}"
            raise ScenarioError(problem, f"Choose from {', '.join(channels)}.", key="channel", file=path)
        channels = (str(channel),)
    bursts = {} if campaign is False else _bursts(trace)
    if campaign is None:
        campaign = _is_campaign(trace, bursts)
    trace.notes.insert(0, _AS_CAMPAIGN if campaign else _AS_CHANGES)
    ratios = _as_campaign(bursts) if campaign else _as_changes(trace)
    links = {link: _mean([steps.get(each, {}) for each in channels]) for link, steps in ratios.items()}
    if channel is not None or channels == ("",):
        return LinkTrace(trace.duration, links, tuple(trace.notes))
    by_channel = {link: dict(steps) for link, steps in ratios.items()}
    return LinkTrace(trace.duration, links, tuple(trace.notes), channels, by_channel)


def _as_changes(trace: Rows) -> _Ratios:
    """The simulator takes the rows for the state at the start, until one repeats a link and its channel."""
    ratios: _Ratios = defaultdict(lambda: defaultdict(dict))
    opening: set[tuple[str, str, tuple[str, ...]]] = set()
    for row in trace.rows:
        if (key := (row.sender, row.receiver, row.channels)) in opening:
            break
        opening.add(key)
    for index, row in enumerate(trace.rows):
        for channel in row.channels or trace.channels:
            ratios[row.sender, row.receiver][channel][0.0 if index < len(opening) else row.time] = row.ratio
    if (spread := trace.rows[len(opening) - 1].time - trace.rows[0].time) > trace.duration / 100:
        trace.notes.append(
            f"As in the simulator, the {count(len(opening), 'row')} before any link and channel repeat count from "
            f"the start, though they span {spread:g} s."
        )
    return ratios


def _bursts(trace: Rows) -> _Bursts:
    bursts: _Bursts = defaultdict(list)
    starts: dict[str, list[float]] = defaultdict(list)
    for time, sender, receiver, channels, ratio in trace.rows:
        for channel in channels or trace.channels:
            own = bursts[sender, channel]
            if not own or receiver in own[-1].heard or time > _latest(own[-1], starts[channel]):
                own.append(_Burst(time, time))
                starts[channel].append(time)
            own[-1].heard[receiver], own[-1].end = ratio, time
    return bursts


def _latest(burst: _Burst, starts: list[float]) -> float:
    """Receivers log one burst a few seconds apart: for up to a minute, or until half way through the next turn."""
    following = bisect_right(starts, burst.end)
    turn = starts[following] - burst.start if following < len(starts) else np.inf
    return burst.start + min(1.5 * turn, _BURST_SECONDS)


def _receivers(bursts: list[_Burst]) -> list[str]:
    return list(dict.fromkeys(receiver for burst in bursts for receiver in burst.heard))


def _as_campaign(bursts: _Bursts) -> _Ratios:
    """A sender's first burst on a channel also stands for the time before it."""
    ratios: _Ratios = defaultdict(dict)
    for (sender, channel), own in bursts.items():
        times = [0.0, *(burst.start for burst in own[1:])]
        for receiver in _receivers(own):
            heard = (burst.heard.get(receiver, 0.0) for burst in own)
            ratios[sender, receiver][channel] = dict(zip(times, heard, strict=True))
    return ratios


def _is_campaign(trace: Rows, bursts: _Bursts) -> bool:
    """Whether hardly a ratio is zero, senders take turns, and each turn measures its receivers anew.

    Each test is a vote of many rows, so that a stray one does not decide. A sender with one receiver has no vote,
    as nobody can be absent from its bursts.
    """
    zeros = sum(row.ratio == 0 for row in trace.rows)
    if len(trace.rows) < _FEWEST_FOR_CAMPAIGN or zeros > 2 + len(trace.rows) / 50:
        return False
    if len({sender for sender, _ in bursts}) < 2:
        return False
    voters = {key: own for key, own in bursts.items() if len(_receivers(own)) > 1}
    by_channel: dict[str, list[_Burst]] = defaultdict(list)
    votes: Counter[str] = Counter()
    for (_, channel), own in voters.items():
        by_channel[channel] += own
        for burst, following in pairwise(own):
            votes["repeated"] += sum(1 if receiver in following.heard else -1 for receiver in burst.heard)
    for turns in by_channel.values():
        turns.sort(key=lambda burst: burst.start)
        busy_until = -1.0
        for burst, next_start in zip(turns, [*(each.start for each in turns[1:]), np.inf], strict=True):
            alone = busy_until < burst.start and burst.end < next_start
            votes["in turn"] += len(burst.heard) if alone and len(burst.heard) > 1 else -len(burst.heard)
            busy_until = max(busy_until, burst.end)
    return votes["repeated"] > 0 and votes["in turn"] > 0


def _mean(channels: list[dict[float, float]]) -> Steps:
    """The mean of step functions, with a step only where it changes."""
    times = np.unique([0.0, *(time for steps in channels for time in steps)])
    total = np.zeros(len(times))
    for steps in filter(None, channels):
        total += np.array([0.0, *steps.values()])[np.searchsorted(list(steps), times, side="right")]
    changed = np.diff(total, prepend=-1.0) != 0
    return times[changed], total[changed] / len(channels)
