"""Which silence the estimator can vouch for before the next sequence number confirms it, and with what doubt."""

from typing import NamedTuple

import numpy as np

from cosim.estimation.estimator import Site
from cosim.estimation.history.buffer import NONE, Record, Records, chain
from cosim.estimation.history.sample_ticks import last_tick_by, samples_around
from cosim.estimation.lanes import latest, next_assurance, through
from cosim.estimation.silence.sensors import UNIFORM, EventSensors
from cosim.numerics.arrays import Ints
from cosim.numerics.jit.compiled import deferred, inner
from cosim.sensors.trigger import NEVER, Centre

_STATED = int(Centre.STATED)  # Such a band needs no packet to start from.
_STRAGGLER = 0.02  # the chance of a packet that is later than experience suggests, or of a failed node
_CROWDED = 0.3  # the least chance that a buffer which was just seen full refused a packet
_LONGEST_WAIT = 100  # periods; open silence older than this is not worth a replay at every sample

_CURSOR = np.dtype([("lane", "i8"), ("row", "i8")])  # the latest arrival that this filter has seen on a lane
_PATH = np.dtype(  # a watched sensor's way to the sink
    [
        ("cursor", "i8"),  # that of its lane, or NONE
        ("source", "i8"),  # its place among all sensors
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
    grid: int  # 1 if news counts between ticks, and else the step
    lanes: Records  # these two are the `LaneLog`'s
    rows: Records
    cursors: Records
    paths: Records
    due: Ints  # one number: when more silence can next be vouched for, if nothing arrives


def build_confidence(site: Site, watch: EventSensors) -> Confidence:
    setup, layout = site.setup, site.layout
    log = site.lanes
    fallible = bool(setup.outages) or (setup.energy is not None and setup.energy.battery is not None)
    paths = np.zeros(len(watch.sensors), _PATH)
    cursors: dict[int, int] = {}
    for place, i in enumerate(watch.sensors["sensor"]):
        sensor, lane = setup.sensors[i], log.lane_of[site.sensors[i]]
        route = layout.route(sensor)
        airtime = sum(link.airtime(sensor.payload_bits) for link in route) if lane == NONE else log.lanes[lane][0]
        latency = min(sensor.processing_delay + airtime + round(sum(link.mean_delay for link in route)), NEVER)
        learns = lane == NONE and (airtime > 0 or not all(isinstance(link.delay, int) for link in route))
        loss = 1 - layout.delivery(sensor) * (1 - _STRAGGLER * (learns or fallible))
        cursor = NONE if lane == NONE else cursors.setdefault(lane, len(cursors))
        times = sensor.processing_delay, latency, learns, latency, _LONGEST_WAIT * sensor.period
        paths[place] = (cursor, site.sensors[i], *times, loss, 0)
    own = np.array([(lane, 0) for lane in cursors], dtype=_CURSOR)
    return Confidence(setup.step, setup.grid, log.lanes, log.rows, own, paths, np.array([NEVER]))


@deferred
def hear(confidence: Confidence, watch: EventSensors, packets: Records, index: int) -> int:
    """Take note of an arrival, and return the first tick whose silence it confirms or withdraws."""
    packet = packets[index]
    if watch.places[packet.source] == NONE:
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


@deferred
def vouch(confidence: Confidence, watch: EventSensors, packets: Records, now: int, handed_by: int) -> int:
    """Extend each sensor's open silence as far as is safe at the time `now`. Return the first sample tick added.

    The sensors have handed over all that was due up to the time `handed_by`.
    """
    first, due, step = NEVER, NEVER, confidence.step
    for cursor in confidence.cursors:
        cursor.row = latest(confidence.lanes[cursor.lane], confidence.rows, cursor.row, now)
    for place in range(len(watch.sensors)):
        sensor = watch.sensors[place]
        held = packets[sensor.newest]
        if sensor.centre == UNIFORM or sensor.certain or sensor.awaited or (held.tick < 0 and sensor.centre != _STATED):
            continue
        path = confidence.paths[place]
        until, doubt, lag = _assured(confidence, path, now)
        until = last_tick_by(watch.samples, sensor.sensor, min(until, handed_by - path.processing))
        if until >= sensor.upcoming:
            if doubt > 0 and held.doubt_from == NEVER:
                held.doubt_from, held.doubt = sensor.upcoming, doubt
            first = min(first, sensor.upcoming)
            sensor.vouched, sensor.upcoming = samples_around(watch.samples, sensor.sensor, until)
        sample = sensor.upcoming * step
        if path.cursor == NONE:
            due = min(due, sample + lag if lag < NEVER else NEVER)
        elif confidence.grid == 1 and sample + path.processing < min(due, (now // step + 1) * step):
            cursor, bound = confidence.cursors[path.cursor], min(due, (now // step + 1) * step)
            lane, handed = confidence.lanes[cursor.lane], sample + path.processing
            due = min(due, next_assurance(lane, confidence.rows, cursor.row, path.source, handed, sample + lag, bound))
    confidence.due[0] = due
    return first


@inner
def _assured(confidence: Confidence, path: Record, now: int) -> tuple[int, float, int]:
    """The latest sample time whose packet would be here by `now`, and the chance that it would not.

    Then how far behind the clock the first follows, if nothing more arrives.
    """
    if path.learns:
        if path.patience > path.most_patience:
            return -1, 1.0, NEVER
        return now - int(path.patience), max(path.loss, path.gaps), int(path.patience)
    if path.cursor == NONE:
        return now - path.latency, path.loss, path.latency
    cursor = confidence.cursors[path.cursor]
    last = confidence.rows[cursor.row]
    # Whatever was handed over before the latest arrival is through. If the medium has fallen idle, everything is.
    until = through(last, path.source) - path.processing
    if now >= last.arrived + confidence.lanes[cursor.lane].airtime:
        until = max(until, now - path.latency)
    is_risky = last.calm_from > now - confidence.grid
    return until, max(path.loss, path.gaps, _CROWDED) if is_risky else path.loss, path.latency
