"""What the watched sensors' silence, and their packets' timing, add to one tick of the filter."""

import numpy as np

from cosim.estimation.history.buffer import NONE, History, Record, Records, last_before
from cosim.estimation.history.sample_ticks import has_sample, samples_around
from cosim.estimation.model import Outputs
from cosim.estimation.silence import bands
from cosim.estimation.silence.sensors import UNIFORM, EventSensors, Memory, Tracking
from cosim.estimation.silence.stated import band_at
from cosim.numerics.arrays import Floats
from cosim.numerics.jit.compiled import deferred, inline, inner
from cosim.numerics.kalman import Gaussian, fuse, predict, product
from cosim.sensors.trigger import NEVER, SHARED, Centre

_LINE, _MIRROR, _AREA, _LOCAL = map(int, (Centre.LINE, Centre.MIRROR, Centre.AREA, Centre.LOCAL))
_STATED = int(Centre.STATED)
_RECOVERY = 0.98  # A shared band outlives a lost packet, unless that is the first of a blackout.


@inner
def fuse_payload(belief: Gaussian, outputs: Outputs, sensor: int, payload: Floats) -> None:
    states = len(belief.x)
    for j in range(outputs.first[sensor], outputs.first[sensor + 1]):
        fuse(belief, outputs.rows[j, :states], product(outputs.mixes[j], payload), outputs.variances[j])


@deferred
def listen(
    belief: Gaussian,
    memory: Memory,
    watch: EventSensors,
    tracking: Tracking,
    filed: Records,
    history: History,
    outputs: Outputs,
    tick: int,
) -> None:
    """Use the silence of every watched sensor that sampled at `tick`, after that tick's packets have been fused."""
    packets, values = history.packets, history.values
    summing = False
    for place in range(len(watch.sensors)):
        sensor = watch.sensors[place]
        sensor.cursor = held = last_before(packets, sensor.cursor, tick)
        following = packets[held].later
        if following != NONE and packets[following].tick == tick:
            if sensor.centre != UNIFORM:
                _start_afresh(belief, memory, watch, tracking, history, outputs, place, following)
        elif (packets[held].tick >= 0 or sensor.centre == _STATED) and has_sample(watch.samples, sensor.sensor, tick):
            if sensor.centre == UNIFORM:
                fuse_payload(belief, outputs, len(watch.places) + sensor.sensor, values[held])
            else:
                doubt = 0.0 if sensor.certain else _doubt(sensor, packets, held, tick)
                if doubt < 1 and memory.trust[place] > 1e-6:
                    _set_checks(memory, watch.checks, tracking.outputs, filed, sensor, packets, values, tick, doubt)
                    if not watch.samples.sensors[sensor.sensor].every:
                        _stretch_checks(watch, tracking.outputs, sensor, tick)
            summing |= sensor.centre == _AREA
    for group in range(len(watch.rows)):
        members = watch.members[watch.first[group] : watch.first[group + 1]]
        bands.condition(belief, watch.rows[group], watch.checks, members, memory, tick)
    for j in range(len(watch.checks)):
        watch.checks[j].tick = NONE
    if summing:
        _add_to_areas(belief, watch, tracking.outputs, packets, values, tick)
    for track in range(len(memory.track_means)):
        predict(_track(memory, tracking, track), tracking.F, history.drive[tick - history.origin], tracking.Q)


@inner
def _doubt(sensor: Record, packets: Records, index: int, tick: int) -> float:
    """The chance that a packet sent at `tick` would have gone unnoticed: 1 if silence then says nothing."""
    held = packets[index]
    if not sensor.blind <= tick - held.tick < sensor.longest:
        return 1.0
    if held.later != NONE:
        return 0.0 if packets[held.later].sequence == held.sequence + 1 else 1.0
    if tick > sensor.vouched:
        return 1.0
    return held.doubt if tick >= held.doubt_from else 0.0


@inner
def _set_checks(
    memory: Memory,
    checks: Records,
    C: Floats,
    filed: Records,
    sensor: Record,
    packets: Records,
    values: Floats,
    tick: int,
    doubt: float,
) -> None:
    held, outputs = sensor.cursor, sensor.stop - sensor.first
    for output in range(outputs):
        check, centre = checks[sensor.first + output], values[held, output]
        if sensor.centre == _MIRROR or sensor.centre == _LOCAL:
            centre = product(C[sensor.first + output], memory.track_means[sensor.track])
        elif sensor.centre == _LINE and packets[held].sequence:
            before = packets[held].earlier
            slope = (centre - values[before, output]) / (packets[held].tick - packets[before].tick)
            centre += slope * (tick - packets[held].tick)
        width = check.width * values[held, outputs] if sensor.scaled else check.width
        centre = centre / 2 if sensor.centre == _AREA else centre
        low, high = centre - width, centre + width
        if sensor.centre == _STATED:
            known, low, high, basis = band_at(filed, sensor.first + output, tick, packets[held].tick)
            check.recovery = _RECOVERY * (basis == SHARED)
            if not known or width == np.inf or (low == -np.inf and high == np.inf):
                continue
            centre = high if low == -np.inf else low if high == np.inf else (low + high) / 2
        check.tick, check.doubt = tick, doubt
        # A band that takes in the end of the range takes in everything beyond it too.
        low = -np.inf if low <= -check.reach else low
        high = np.inf if high >= check.reach else high
        if check.ratio != 1.0:
            centre, low, high = centre / check.ratio, low / check.ratio, high / check.ratio
        check.centre, check.low, check.high = centre, min(low, high), max(low, high)


@inner
def _periods_beside(watch: EventSensors, sensor: Record, tick: int) -> tuple[float, float]:
    """The periods since the sample before that at `tick`, and until the next: 1, unless the samples are uneven."""
    timing = watch.samples.sensors[sensor.sensor]
    if timing.every:
        return 1.0, 1.0
    before = samples_around(watch.samples, sensor.sensor, tick - 1)[0]
    after, period = samples_around(watch.samples, sensor.sensor, tick)[1], timing.period / watch.samples.step
    return (tick - before) / period, 1.0 if after == NEVER // watch.samples.step else (after - tick) / period


@inner
def _stretch_checks(watch: EventSensors, C: Floats, sensor: Record, tick: int) -> None:
    """Fit the checks to the time since the last sample, in which the plant moved and over which an area is summed."""
    periods = _periods_beside(watch, sensor, tick)[0]
    for j in range(sensor.first, sensor.stop):
        check = watch.checks[j]
        check.roughness = check.period_roughness * periods
        if sensor.centre == _AREA:
            moved = check.centre * (periods - 1)
            check.centre, check.low, check.high = check.centre + moved, check.low + moved, check.high + moved
            check.noise, check.roughness = check.sample_noise * periods**2, check.roughness * periods
            for i in range(C.shape[1]):
                watch.rows[check.group, i] = C[j, i] * periods / 2


@inner
def _start_afresh(
    belief: Gaussian,
    memory: Memory,
    watch: EventSensors,
    tracking: Tracking,
    history: History,
    outputs: Outputs,
    place: int,
    index: int,
) -> None:
    """A packet moves its sensor's band. The new band is known only if all that it was computed from has arrived."""
    sensor, packet, payload = watch.sensors[place], history.packets[index], history.values[index]
    before = history.packets[packet.earlier]
    unbroken = packet.sequence == before.sequence + 1
    if sensor.centre == _MIRROR:
        unbroken &= memory.trust[place] > 0
        fuse_payload(_track(memory, tracking, sensor.track), outputs, sensor.sensor, payload)
    elif sensor.centre == _LOCAL:
        for i in range(memory.track_means.shape[1]):
            memory.track_means[sensor.track, i] = payload[i]
    elif sensor.centre == _AREA:
        check, waited = watch.checks[sensor.first], packet.tick - before.tick
        if unbroken and before.tick >= 0 and sensor.stop - sensor.first == 1 and sensor.blind < waited < sensor.longest:
            periods = _periods_beside(watch, sensor, packet.tick)[0]
            change = (payload[0] - history.values[packet.earlier, 0]) * periods
            bands.cross(belief, sensor.track, change, 4 * check.sample_noise * periods**2, check.width)
        for output in range(sensor.stop - sensor.first):
            bands.restart(belief, sensor.track + output)
    memory.trust[place] = unbroken or (sensor.centre != _MIRROR and sensor.centre != _LINE)
    for j in range(sensor.first, sensor.stop):
        memory.offsets[j] = np.nan


@deferred
def _add_to_areas(
    belief: Gaussian, watch: EventSensors, C: Floats, packets: Records, values: Floats, tick: int
) -> None:
    for sensor in watch.sensors:
        held = packets[sensor.cursor]
        silent = held.tick >= 0 and (held.later == NONE or packets[held.later].tick > tick)
        if sensor.centre == _AREA and silent and has_sample(watch.samples, sensor.sensor, tick):
            before, after = _periods_beside(watch, sensor, tick)
            for j in range(sensor.first, sensor.stop):
                output, noise = j - sensor.first, 4 * watch.checks[j].sample_noise
                value = values[sensor.cursor, output]
                bands.accumulate(belief, sensor.track + output, C[j], value, noise, (before + after) / 2)


@inline
def _track(memory: Memory, tracking: Tracking, track: int) -> Gaussian:
    room = tracking.work
    x, P = memory.track_means[track], memory.track_covariances[track]
    return Gaussian(x, P, room.h, room.gain, room.work, room.health, room.factored)
