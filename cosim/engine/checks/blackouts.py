"""How fast the chance falls that some sensors get nothing through for a long time.

The chance of a blackout of length `t` falls as ``exp(-rate t)``. Only losses on the links and a random trigger's coin
are counted. Collisions, full buffers and thresholds can only lengthen a blackout, so the true rate is no higher.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence

import networkx as nx
import numpy as np

from cosim.numerics.arrays import Floats
from cosim.routing.flows import Flow
from cosim.routing.layout import Layout
from cosim.routing.links import Link, LossModel
from cosim.routing.losses import GilbertElliott, Memoryless
from cosim.scenario.setup import Sensor
from cosim.scenario.values.fields import SECOND
from cosim.sensors.triggers.random import Random

_MOST_CHAINS = 5  # bursty links whose states are followed jointly; the rest lose their mean, without bursts
_ROUNDS = 60  # of the fastest flow, in which most other periods fit a whole number of times
_MOST_PACKETS = 3000


def blackout_rate(layout: Layout, flows: Sequence[Flow], ample: float = math.inf) -> float:
    """In 1/s: zero for no flows, and infinite if one never loses a packet, or as soon as it passes `ample`."""
    if layout.routes_can_change and flows:
        return math.inf
    bursty = {flow: [link for link in layout.route(flow) if _is_bursty(link)] for flow in flows}
    users = Counter(link for links in bursty.values() for link in links)
    # To leave a link's bursts out can only overstate the rate, so of two ways to do that, the lower is the nearer.
    alone = ((flow, [link for link in bursty[flow] if users[link] == 1]) for flow in flows)
    apart = _total((_rate(layout, [flow], links) for flow, links in alone), ample)
    if all(count == 1 for count in users.values()):
        return apart
    ties = nx.Graph((flow, each) for flow in flows for each in (flow, *bursty[flow]))
    groups = (
        ([flow for flow in flows if flow in group], [link for link, _ in users.most_common() if link in group])
        for group in nx.connected_components(ties)
    )
    return min(apart, _total((_rate(layout, *group) for group in groups), ample))


def _total(rates: Iterable[float], ample: float) -> float:
    total = 0.0
    for rate in rates:
        if (total := total + rate) > ample:
            return math.inf
    return total


def is_exact(layout: Layout, flows: Sequence[Flow]) -> bool:
    """Whether `blackout_rate` counts every cause of a blackout."""
    links = [(link, flow) for flow in flows for link in layout.route(flow)]
    return (
        not layout.can_fail
        and all(flow.rate_is_known for flow in flows)
        and all((_is_bursty(link) or _is_memoryless(link)) and not link.airtime(flow.bits) for link, flow in links)
        and len({link for link, _ in links if _is_bursty(link)}) <= _MOST_CHAINS
    )


def _is_bursty(link: Link) -> bool:
    return isinstance(link.loss, GilbertElliott)


def _is_memoryless(link: Link) -> bool:
    return isinstance(link.loss, Memoryless) or not isinstance(link.loss, LossModel)


def _is_clustered(link: Link) -> bool:
    """Whether a loss makes the next more likely, so that independent ones at the same mean are no worse."""
    return isinstance(link.loss, GilbertElliott) and (link.loss.to_bad or 0) + (link.loss.to_good or 0) <= 1


def _chances(flow: Flow) -> tuple[float, float]:
    """How many times a second a flow may send, and the chance that it does."""
    if isinstance(flow.origin, Sensor) and isinstance(flow.origin.trigger, Random):
        return float(SECOND / flow.origin.period), flow.origin.trigger.probability
    return float(flow.rate), 1.0


def _rate(layout: Layout, silent: Sequence[Flow], bursty: Sequence[Link]) -> float:
    """``-ln(rho) / window``, with `rho` the spectral radius of the matrix that takes the joint state of the `bursty`
    links through a window in which no packet of the `silent` flows arrives.
    """
    chains = _Chains(layout, bursty[:_MOST_CHAINS])
    # Other packets move a link that changes from attempt to attempt, and so end its bursts sooner.
    crossing = (each for link in chains.by_attempt for each in layout.carried[link.medium] if each.link is link)
    flows = list(dict.fromkeys([*silent, *(each.flow for each in crossing if each.flow.rate)]))
    rates = [_chances(flow)[0] for flow in flows]
    rounds = 1 if len(set(rates)) == 1 else max(1, min(_ROUNDS, _MOST_PACKETS // len(flows)))
    window = rounds / max(rates)
    packets = []
    for place, (flow, rate) in enumerate(zip(flows, rates, strict=True)):
        lost, arrives = chains.fates(flow)
        step = lost if place < len(silent) else lost + arrives
        stated = flow.origin if isinstance(flow.origin, Sensor) and not flow.origin.random_phase else None
        phase = float(stated.phase / SECOND) * rate % 1 if stated else place / len(flows)
        count = math.ceil(window * rate - 1e-9)
        packets += [((each + phase) * window / count, step) for each in range(count)]
    packets.sort(key=lambda packet: packet[0])

    product, log_scale, before = np.eye(chains.size), 0.0, packets[-1][0] - window
    for time, step in packets:
        product = product @ chains.wait(time - before) @ step
        if not (scale := product.max()) > 0:
            return math.inf
        product, log_scale, before = product / scale, log_scale + math.log(scale), time
    radius = float(np.abs(np.linalg.eigvals(product)).max())
    return max(0.0, -(log_scale + math.log(radius)) / window) if radius else math.inf


class _Chains:
    """The joint state of some Gilbert-Elliott links. A matrix takes it from its row's state to its column's."""

    def __init__(self, layout: Layout, links: Sequence[Link]) -> None:
        self._layout = layout
        self._models = {link: link.loss for link in links if isinstance(link.loss, GilbertElliott)}
        self.by_attempt = [link for link, model in self._models.items() if not model.good_time]
        self.size = 2 ** len(links)

    def wait(self, seconds: float) -> Floats:
        return _kronecker([_drift(model, seconds) for model in self._models.values()])

    def fates(self, flow: Flow) -> tuple[Floats, Floats]:
        """One chance to send, split by whether a packet arrives: the matrices for no, and for yes."""
        chance = _chances(flow)[1]
        lost, alive = (1 - chance) * np.eye(self.size), chance * np.eye(self.size)
        for link in self._layout.route(flow):
            if link in self._models:
                fails, crosses = (self._joint(link, each) for each in self._attempts(link, flow))
                lost, alive = lost + alive @ fails, alive @ crosses
            elif _is_memoryless(link) or _is_clustered(link):
                loss = link.mean_loss ** (link.settings.retries + 1)
                lost, alive = lost + alive * loss, alive * (1 - loss)
        return lost, alive

    def _attempts(self, link: Link, flow: Flow) -> tuple[Floats, Floats]:
        """For one link alone: every attempt at a packet fails, or one succeeds."""
        model = self._models[link]
        losses = np.array([model.good_loss, model.bad_loss])
        to_bad, to_good = model.to_bad or 0, model.to_good or 0
        first = np.array([[1 - to_bad, to_bad], [to_good, 1 - to_good]])
        later = first @ _drift(model, self._layout.channel(link.medium).turn(self._layout, link, flow.bits) / SECOND)
        # With F the step to a failed retry, this power holds F^retries and the sum of the lower powers.
        steps = np.block([[later * losses, np.eye(2)], [np.zeros((2, 2)), np.eye(2)]])
        all_fail, tried = np.hsplit(np.linalg.matrix_power(steps, link.settings.retries)[:2], 2)
        return (first * losses) @ all_fail, first * (1 - losses) + (first * losses) @ tried @ (later * (1 - losses))

    def _joint(self, link: Link, matrix: Floats) -> Floats:
        return _kronecker([matrix if each is link else np.eye(2) for each in self._models])


def _kronecker(matrices: Sequence[Floats]) -> Floats:
    return np.kron(matrices[0], _kronecker(matrices[1:])).astype(float) if matrices else np.eye(1)


def _drift(model: GilbertElliott, seconds: float) -> Floats:
    """How a link's state changes with time alone."""
    if not (model.good_time and model.bad_time):
        return np.eye(2)
    settled = -math.expm1(-seconds * SECOND * (1 / model.good_time + 1 / model.bad_time))
    return (1 - settled) * np.eye(2) + settled * np.array([1 - model.bad_share, model.bad_share])
