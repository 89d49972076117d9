"""The sensors whose silence the filter uses, as arrays."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cosim.estimation.history.buffer import NONE, Records
from cosim.estimation.history.sample_ticks import SampleTicks, build_sample_ticks
from cosim.estimation.model import Model
from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.kalman import Gaussian, new_gaussian
from cosim.routing.layout import Layout
from cosim.scenario.setup import Sensor, Setup
from cosim.scheduling.losers import is_bounded
from cosim.scheduling.readings import reading
from cosim.sensors.trigger import Band, Centre

UNIFORM = 0  # in place of a `Centre`, for a sensor under the papers' rule

_WATCHED = np.dtype(
    [
        ("sensor", "i8"),
        ("centre", "i8"),
        ("blind", "i8"),  # times are in ticks
        ("longest", "i8"),
        ("scaled", "i8"),
        ("certain", "i8"),
        ("first", "i8"),  # its checks
        ("stop", "i8"),
        ("track", "i8"),  # its place among the tracks, or in the state for an area
        ("newest", "i8"),  # its newest packet
        ("cursor", "i8"),  # some packet of its chain, near the tick being replayed
        ("vouched", "i8"),  # the last tick of open silence that may be used
        ("upcoming", "i8"),  # and that of the next sample
        ("awaited", "i8"),  # packets that have arrived, and do not count yet
    ]
)
_CHECK = np.dtype(  # one output of one sensor
    [
        ("owner", "i8"),
        ("group", "i8"),  # checks on the same row of the state, up to a factor, form a group
        ("summed", "i8"),  # whether that row is an area
        ("ratio", "f8"),  # that factor
        ("soft", "i8"),  # whether the chance of silence falls off like a Gaussian, and not at an edge
        ("fresh", "i8"),
        ("width", "f8"),  # in the output's unit
        ("reach", "f8"),  # where the sensor clips
        ("sample_noise", "f8"),  # from here on, in the unit of the group's row
        ("period_roughness", "f8"),  # the variance of the white part of its change over a period
        ("noise", "f8"),  # the same two, as they bear on this tick
        ("roughness", "f8"),
        ("tick", "i8"),  # the rest is filled in for this tick
        ("centre", "f8"),
        ("low", "f8"),
        ("high", "f8"),
        ("doubt", "f8"),
        ("recovery", "f8"),  # the chance that the band is still right after a lost packet
    ]
)


class EventSensors(NamedTuple):
    places: Ints  # for each sensor, its place in `sensors`, or NONE
    sensors: Records
    checks: Records
    rows: Floats  # for each group, the quantity that is bounded
    members: Ints  # the checks, group by group
    first: Ints  # where each group's members start
    samples: SampleTicks


class Memory(NamedTuple):
    """What the silence rules carry from tick to tick. These are views of the state that checkpoints save."""

    trust: Floats  # for each watched sensor, the chance that nothing was lost since its held packet
    offsets: Floats  # for each check, the mean less the centre after the last tick; NaN after a packet
    variances: Floats  # and the variance then
    widths: Floats  # and the band's width, if any sensor states its bands
    track_means: Floats  # the predictions that sensors compare with
    track_covariances: Floats


class Tracking(NamedTuple):
    """The plant alone, for carrying tracks forward."""

    F: Floats
    Q: Floats
    outputs: Floats  # for each check, its row of C
    work: Gaussian


def silence_bands(setup: Setup, layout: Layout) -> dict[Sensor, Band]:
    """What is known of the samples that each sensor of one plant does not send, if anything."""
    bands = {each: each.trigger.band(each, setup.step) or _after_losing(each, setup, layout) for each in setup.sensors}
    return {each: band for each, band in bands.items() if band}


def _after_losing(sensor: Sensor, setup: Setup, layout: Layout) -> Band | None:
    """A sample that loses an arbitration by value is stated to lie in a band."""
    if not is_bounded(layout, sensor):
        return None
    if sensor.outputs == 1:
        return Band(Centre.STATED, np.ones(1), certain=True)
    mix = reading(sensor, setup).mix
    widths = np.where(np.arange(sensor.outputs) < len(mix), 1, np.inf)
    return Band(Centre.STATED, widths, certain=True, mix=np.pad(mix, ((0, sensor.outputs - len(mix)), (0, 0))))


def build_event_sensors(
    setup: Setup, model: Model, bands: dict[int, Band], held: dict[int, Floats]
) -> tuple[EventSensors, Tracking]:
    watched = sorted([*bands, *held])
    places = np.full(len(setup.sensors), NONE)
    places[watched] = np.arange(len(watched))
    tracked = [i for i in watched if i in bands and bands[i].centre in (Centre.MIRROR, Centre.LOCAL)]
    tracks = model.areas | {i: track for track, i in enumerate(tracked)}
    sensors = np.zeros(len(watched), _WATCHED)
    checks: list[tuple[Any, ...]] = []
    groups: dict[bytes, tuple[int, Floats]] = {}
    for place, i in enumerate(watched):
        sensor, band, first = setup.sensors[i], bands.get(i), len(checks)
        for row, width, reach, noise, roughness in _checks(model, i, sensor, band, setup.step) if band else ():
            group, shared = groups.setdefault(_direction(row), (len(groups), row))
            ratio = row[row != 0][0] / shared[row != 0][0] if row.any() else 1.0
            noises = noise / ratio**2, roughness / ratio**2
            shape = ratio, bands[i].mix is not None and not bands[i].certain, bands[i].fresh, width, reach
            checks.append((place, group, i in model.areas, *shape, *noises, *noises, NONE, 0, 0, 0, 0, 0))
        rule = (band.centre, band.blind, band.longest, band.scaled, band.certain) if band else (UNIFORM, 0, 0, 0, 0)
        sensors[place] = (i, *rule, first, len(checks), tracks.get(i, NONE), i, i, -1, 0, 0)

    table = np.array(checks, dtype=_CHECK)
    members = np.argsort(table["group"], kind="stable")
    first_members = np.searchsorted(table["group"][members], np.arange(len(groups) + 1))
    rows = np.array([row for _, row in groups.values()]).reshape(len(groups), len(model.x0))
    n = model.states
    outputs = np.vstack([np.zeros((0, n)), *(setup.sensors[i].C for i in watched if i in bands)])
    work = new_gaussian(np.zeros(n), np.zeros((n, n)))._replace(factored=model.factored)
    tracking = Tracking(model.motion.F[:n, :n].copy(), model.motion.Q[:n, :n].copy(), outputs, work)
    samples = build_sample_ticks(setup, needed=bool(watched or model.local))
    return EventSensors(places, sensors, table, rows, members, first_members, samples), tracking


def _direction(row: Floats) -> bytes:
    """The same for rows that differ only by a factor."""
    fractions, exponents = np.frexp(row / (row[row != 0][0] if row.any() else 1) * 1.2345678901)  # off round numbers
    return (np.round(fractions, 11) + 0.0).tobytes() + exponents.tobytes()


def _checks(model: Model, index: int, sensor: Sensor, band: Band, step: int) -> Iterator[tuple[Any, ...]]:
    """For each output: the row of the state that the band bounds, its width, reach, noise and roughness."""
    rows, noises = model.widen(sensor.C), np.diag(sensor.filter_R)
    roughness = np.diag(moves := sensor.C @ model.plant_noise @ sensor.C.T * (sensor.period / step))
    reaches = sensor.range if sensor.range is not None and sensor.clips else np.full(sensor.outputs, np.inf)
    if band.mix is not None:
        noises = np.diag(band.mix @ sensor.filter_R @ band.mix.T).clip(min=0)
        roughness = np.diag(band.mix @ moves @ band.mix.T)
        return zip(band.mix @ rows, band.widths, np.full(sensor.outputs, np.inf), noises, roughness, strict=True)
    if band.centre is Centre.LOCAL:
        rows, noises = model.widen(sensor.C, model.local[index]), np.zeros(sensor.outputs)
        pull = sensor.C @ model.gains[index].K[-1]
        roughness = roughness + np.diag(pull @ sensor.believed_R @ pull.T)
    elif band.centre is Centre.AREA:  # In periods: the sum so far, and half of the new sample.
        rows = model.widen(np.eye(sensor.outputs), model.areas[index]) + rows / 2
        noises, roughness = noises / 4, noises
    elif band.centre is Centre.HELD and not band.scaled:  # Its edges lie between levels, so rounding adds nothing.
        noises = np.diag(sensor.believed_R)
    if band.centre in (Centre.LOCAL, Centre.AREA):
        reaches = np.full(sensor.outputs, np.inf)
    return zip(rows, _without_repeats(sensor, band.widths), reaches, noises, roughness, strict=True)


def _without_repeats(sensor: Sensor, widths: Floats) -> Floats:
    """Of outputs that repeat each other, noise included, only the tightest band says anything."""
    widths = np.array(widths, dtype=float)
    tightest: dict[bytes, tuple[float, int]] = {}
    for output, row in enumerate(np.hstack([sensor.C, sensor.filter_R]) if sensor.outputs > 1 else ()):
        key, own = _direction(row), (widths[output] / (np.abs(row).max() or 1), output)
        if key in tightest:
            own, (_, looser) = sorted([own, tightest[key]])
            widths[looser] = np.inf
        tightest[key] = own
    return widths


def new_state(model: Model, watch: EventSensors) -> tuple[Floats, Gaussian, Memory]:
    """Everything that a checkpoint saves, as one array, and the views through which it is used."""
    n, checks = model.states, len(watch.checks)
    tracks = int(np.isin(watch.sensors["centre"], (Centre.MIRROR, Centre.LOCAL)).sum())
    parts = [
        model.x0,
        model.P0,
        np.ones(len(watch.sensors)),
        np.full(checks, np.nan),
        np.zeros(checks),
        np.zeros(checks if Centre.STATED in watch.sensors["centre"] else 0),
        np.tile(model.x0[:n], (tracks, 1)),
        np.tile(model.P0[:n, :n], (tracks, 1, 1)),
    ]
    state = np.concatenate([part.ravel() for part in parts])
    ends = np.cumsum([part.size for part in parts])
    x, P, *memory = (state[end - part.size : end].reshape(part.shape) for part, end in zip(parts, ends, strict=True))
    return state, new_gaussian(x, P)._replace(x=x, P=P, factored=model.factored), Memory(*memory)
