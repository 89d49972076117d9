"""Which silence the estimator can vouch for before the next sequence number confirms it, and with what doubt."""

import math
from typing import NamedTuple

import numpy as np

from cosim.estimation.history import NONE, Record, Records, chain
from cosim.estimation.sample_ticks import samples_around
from cosim.estimation.silence.sensors import UNIFORM, EventSensors
from cosim.numerics.arrays import Ints
from cosim.numerics.compiled import inner
from cosim.routing.flows import SAMPLE, TRAFFIC
from cosim.routing.layout import Layout
from cosim.sensors.trigger import NEVER, Centre

_STATED = int(Centre.STATED)  # Such a band needs no packet to start from.
_STRAGGLER = 0.02  # the chance of a packet that is later than experience suggests, or of a failed node
_CROWDED = 0.3  # the least chance that a buffer which was just seen full refused a packet
_LONGEST_WAIT = 100  # periods; open silence older than this is not worth a replay at every sample

_LANE = np.dtype(  # a medium straight to the sink that keeps packets in order; times in nanoseconds
    [
        ("airtime", "i8"),  # of its longest packet
        ("full", "i8"),  # a delay that only a packet which filled the buffer can have
        ("handed", "i8"),  # this and the next two describe the latest arrival
        ("source", "i8"),
        ("arrived", "i8"),
        ("crowded", "i8"),  # whether that one filled the buffer
        ("risky", "i8"),  # whether any did that bears on the silence being vouched for now
    ]
)
_PATH = np.dtype(  # a watched sensor's way to the sink
    [
        ("lane", "i8"),
        ("processing", "i8"),
        ("latency", "i8"),  # from sample to arrival, with the network otherwise empty
        ("learns", "i8"),  # whether nothing bounds the delay, so that `patience` must be learned
        ("patience", "f8"),
        ("most_patience", "f8"),
        ("loss", "f8"),  # as the links state it
        ("gaps", "f8"),  # as the sequence numbers have lately shown it
    ]
)


class Confidence(NamedTuple):
    step: int
    lane_of: Ints  # by a packet's source; competing traffic, which is negative, indexes from the end
    lanes: Records
    paths: Records
    due: Ints  # one number: when more silence can next be vouched for, if nothing arrives


def _find_lanes(layout: Layout) -> tuple[Ints, list[tuple[int, ...]]]:
    lane_of = np.full(len(layout.flows), NONE)
    lanes: list[tuple[int, ...]] = []
    for medium, carried in layout.carried.items():
        buffer, delay = layout.channel(medium).order_guarantee(), carried[0].link.delay
        if buffer is None or not isinstance(delay, int):
            continue
        sink = carried[0].link.target
        seen = all(flow.role in (SAMPLE, TRAFFIC) and flow.destination == sink for flow, _, _ in carried)
        if seen and all(
            link.source == flow.node and link.target == sink and link.delay == delay for flow, link, _ in carried
        ):
            airtimes = [link.exact_airtime(flow.bits) for flow, link, _ in carried]
            lane_of[[flow.source for flow, _, _ in carried]] = len(lanes)
            longest, full = math.ceil(max(airtimes)), math.floor(buffer * min(airtimes)) + delay
            lanes.append((min(longest, NEVER), min(full, NEVER), -1, 0, -NEVER, 0, 0))
    return lane_of, lanes


def build_confidence(layout: Layout, watch: EventSensors) -> Confidence:
    setup = layout.setup
    lane_of, lanes = _find_lanes(layout) if len(watch.sensors) else (np.full(0, NONE), [])
    fallible = bool(setup.outages) or (setup.energy is not None and setup.energy.battery is not None)
    paths = np.zeros(len(watch.sensors), _PATH)
    for place, i in enumerate(watch.sensors["sensor"]):
        sensor, lane = setup.sensors[i], lane_of[i]
        route = layout.route(sensor)
        airtime = sum(link.airtime(sensor.payload_bits) for link in route) if lane == NONE else lanes[lane][0]
        latency = min(sensor.processing_delay + airtime + round(sum(link.mean_delay for link in route)), NEVER)
        learns = lane == NONE and (airtime > 0 or not all(isinstance(link.delay, int) for link in route))
        loss = 1 - layout.delivery(sensor) * (1 - _STRAGGLER * (learns or fallible))
        paths[place] = (lane, sensor.processing_delay, latency, learns, latency, _LONGEST_WAIT * sensor.period, loss, 0)
    return Confidence(setup.step, lane_of, np.array(lanes, dtype=_LANE), paths, np.array([NEVER]))


@inner
def hear(confidence: Confidence, watch: EventSensors, packets: Records, index: int) -> int:
    """Take note of an arrival, and return the first tick whose silence it confirms or withdraws."""
    packet = packets[index]
    which = confidence.lane_of[packet.source]
    if which != NONE and packet.handed >= 0:
        lane = confidence.lanes[which]
        lane.handed, lane.arrived = packet.handed, packet.arrived
        lane.source = packet.source if packet.source >= 0 else NEVER
        lane.crowded = packet.arrived - packet.handed >= lane.full
        lane.risky |= lane.crowded
    if packet.source < 0 or watch.places[packet.source] == NONE:
        return NEVER

    place = watch.places[packet.source]
    sensor = watch.sensors[place]
    if packet.sensor < 0:
        sensor.awaited += 1
        return NEVER
    sensor.awaited -= packet.handed < 0
    chain(packets, index, sensor.newest)
    before, unused, in_order = packets[packet.earlier], sensor.upcoming, packet.later == NONE
    missing = packet.sequence - before.sequence - 1
    if in_order:
        sensor.newest, sensor.vouched = index, max(packet.tick, sensor.vouched if sensor.certain else -1)
        sensor.upcoming = samples_around(watch.samples, packet.sensor, packet.tick)[1]
        packet.doubt_from, packet.doubt = NEVER, 0.0
    if sensor.centre == UNIFORM or sensor.certain or (before.tick < 0 and sensor.centre != _STATED):
        return NEVER
    _learn(confidence.paths[place], packet.arrived - packet.tick * confidence.step, missing if in_order else 0)
    if in_order and not missing:  # Only what was doubted, or not yet used, has to be done again.
        return min(before.doubt_from, unused)
    return before.tick + 1


@inner
def _learn(path: Record, delay: int, missing: int) -> None:
    path.patience = max(1.25 * delay, path.patience + (delay - path.patience) / 16)
    path.gaps += (missing / (missing + 1) - path.gaps) * (1 - 0.9 ** (missing + 1))


@inner
def vouch(confidence: Confidence, watch: EventSensors, packets: Records, now: int) -> int:
    """Extend each sensor's open silence as far as is safe at the time `now`. Return the first sample tick added."""
    first, due, step = NEVER, NEVER, confidence.step
    for place in range(len(watch.sensors)):
        sensor = watch.sensors[place]
        held = packets[sensor.newest]
        if sensor.centre == UNIFORM or sensor.certain or sensor.awaited or (held.tick < 0 and sensor.centre != _STATED):
            continue
        until, doubt, earliest, lag = _assured(confidence, confidence.paths[place], sensor.sensor, now)
        if until >= sensor.upcoming * step:
            if doubt > 0 and held.doubt_from == NEVER:
                held.doubt_from, held.doubt = sensor.upcoming, doubt
            first = min(first, sensor.upcoming)
            sensor.vouched, sensor.upcoming = samples_around(watch.samples, sensor.sensor, until // step)
        due = min(due, max(earliest, sensor.upcoming * step + lag))
    confidence.due[0] = due
    for lane in confidence.lanes:
        lane.risky = lane.crowded
    return first


@inner
def _assured(confidence: Confidence, path: Record, source: int, now: int) -> tuple[int, float, int, int]:
    """The latest sample time whose packet would be here by `now`, and the chance that it would not.

    Then, if nothing more arrives: the time from which the first follows the clock, and how far behind.
    """
    if path.learns:
        if path.patience > path.most_patience:
            return -1, 1.0, NEVER, 0
        return now - int(path.patience), max(path.loss, path.gaps), 0, int(path.patience)
    if path.lane == NONE:
        return now - path.latency, path.loss, 0, path.latency
    lane = confidence.lanes[path.lane]
    # Whatever was handed over before the latest arrival is through. If the medium has fallen idle, everything is.
    until, idle = lane.handed - (source >= lane.source) - path.processing, lane.arrived + lane.airtime
    if now >= idle:
        until = max(until, now - path.latency)
    return until, max(path.loss, path.gaps, _CROWDED) if lane.risky else path.loss, idle, path.latency
