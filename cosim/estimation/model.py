"""The filter's model as arrays. What a sensor remembers joins the state, so that nothing is counted twice."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from cosim.numerics.arrays import Floats, Ints, independent_rows
from cosim.numerics.kalman import are_exact, in_form, needs_factor
from cosim.scenario.setup import Sensor, Setup
from cosim.sensors.gains import Gains
from cosim.sensors.trigger import Band, Centre

MOST_REMEMBERED = 512  # extra states; each tick costs their cube


class Outputs(NamedTuple):
    """Scalar measurements ``rows[j] x = mixes[j] payload + noise``, with independent noises.

    Those of sensor `i` are from ``first[i]`` up to ``first[i + 1]``. After all the sensors come the same again, with
    the noise that the uniform rule gives a held value.
    """

    first: Ints
    rows: Floats
    mixes: Floats
    variances: Floats


class Motion(NamedTuple):
    """One tick. Noises are in the form that the filter has: covariances, or their square roots."""

    F: Floats
    Q: Floats
    no_drive: Floats


class Corrections(NamedTuple):
    """At a sample, a smart sensor's estimate `e` becomes ``e + K (C x + v - C e)``.

    Those that sample together form a group, which has one linear map of the whole state.
    """

    sensors: Ints  # for each group, one of its sensors
    maps: Floats
    noises: Floats
    changing: Ints  # for each gain that changes: its group, its place in the state, and its part of the next three
    ticks: Ints  # from which a gain holds
    pulls: Floats  # K C
    pull_noises: Floats  # K R K'


@dataclass(frozen=True)
class Model:
    """The state is the plant's, then each smart sensor's own estimate, then each area that is being watched."""

    states: int
    copies: int  # of the plant's state at the start of the whole
    local: dict[int, int]  # where a smart sensor's estimate starts, by the sensor's index
    areas: dict[int, int]  # where a sensor's areas start
    x0: Floats
    P0: Floats
    motion: Motion
    outputs: Outputs
    corrections: Corrections
    gains: dict[int, Gains]
    plant_noise: Floats  # one tick's covariance
    factored: bool
    exact: bool  # whether any reading is free of noise

    def widen(self, rows: Floats, start: int = 0) -> Floats:
        return _widen(rows, len(self.x0), start)


def build_model(setup: Setup, bands: dict[int, Band], held: dict[int, Floats]) -> Model:
    """`bands` are those of the sensors under the truncated rule, and `held` the variances of the uniform rule."""
    has_areas = any(band.centre is Centre.AREA for band in bands.values())
    if held or has_areas or any(sensor.trigger.sends_estimates for sensor in setup.sensors):
        return _build(setup, bands, held)
    return setup.derived(_of_the_plant_alone)


def _of_the_plant_alone(setup: Setup) -> Model:
    return _build(setup, {}, {})


def _build(setup: Setup, bands: dict[int, Band], held: dict[int, Floats]) -> Model:
    plant, n = setup.model, len(setup.model.states)
    gains = {i: s.trigger.local_gains(s, setup) for i, s in enumerate(setup.sensors) if s.trigger.sends_estimates}
    local = {i: n * place for place, i in enumerate(gains, 1)}
    size = n * (1 + len(local))
    areas = {}
    for i, band in bands.items():
        if band.centre is Centre.AREA:
            areas[i], size = size, size + len(band.widths)

    F, Q = plant.transition(setup.step)
    F = np.where(np.abs(F) < 1e-100, 0.0, F)  # Their products would be denormal, which slows a processor tenfold.
    copies = 1 + len(local)
    whole_F = block_diag(*[F] * copies, np.eye(size - n * copies))
    outputs = _outputs(setup, gains, local, held, size)
    plain = outputs.rows[:, :n], outputs.variances
    exact = are_exact(Q, *plain)
    exact_locally = any(
        are_exact(Q, *independent_rows(setup.sensors[i].C, setup.sensors[i].believed_R)[1:]) for i in gains
    )
    factored = setup.factored or exact_locally or needs_factor(Q, *plain)
    return Model(
        states=n,
        copies=copies,
        local=local,
        areas=areas,
        x0=np.concatenate([np.tile(plant.x0, copies), np.zeros(size - n * copies)]),
        P0=_pad(in_form(plant.P0, factored), size),
        motion=Motion(whole_F, _pad(in_form(Q, factored), size), np.zeros(size)),
        outputs=outputs,
        corrections=_corrections(setup, gains, local, size, factored),
        gains=gains,
        plant_noise=Q,
        factored=factored,
        exact=exact or exact_locally,
    )


def _corrections(
    setup: Setup, gains: dict[int, Gains], local: dict[int, int], size: int, factored: bool
) -> Corrections:
    n, gaps = len(setup.model.A), setup.plant.sample_ticks(setup) if gains else {}
    timings = {i: i if i in gaps or setup.sensors[i].clock else setup.sensors[i].timing for i in gains}
    groups = {timing: i for i, timing in timings.items()}
    maps, noises = np.tile(np.eye(size), (len(groups), 1, 1)), np.zeros((len(groups), size, size))
    changing: list[tuple[int, ...]] = []
    ticks: list[int] = []
    pulls, pull_noises = [np.zeros((0, n, n))], [np.zeros((0, n, n))]
    for i, (starts, K) in gains.items():
        sensor, own, group = setup.sensors[i], slice(local[i], local[i] + n), list(groups).index(timings[i])
        pull, noise = K @ sensor.C, np.array([in_form(each @ sensor.believed_R @ each.T, factored) for each in K])
        maps[group, own, :n], maps[group, own, own], noises[group, own, own] = pull[0], np.eye(n) - pull[0], noise[0]
        if len(K) > 1:
            changing.append((group, local[i], len(ticks), len(ticks) + len(K)))
            ticks += starts.tolist()
            pulls.append(pull)
            pull_noises.append(noise)
    sensors, table, starts = (np.array(each, dtype=np.int64) for each in (list(groups.values()), changing, ticks))
    return Corrections(sensors, maps, noises, table.reshape(-1, 4), starts, np.vstack(pulls), np.vstack(pull_noises))


def _outputs(
    setup: Setup, gains: dict[int, Gains], local: dict[int, int], held: dict[int, Floats], size: int
) -> Outputs:
    parts = [
        _estimate_rows(sensor, gains[i].K[-1], local[i], size)
        if i in gains
        else _sample_rows(sensor, sensor.filter_R, size)
        for i, sensor in enumerate(setup.sensors)
    ]
    nothing = np.zeros((0, size)), np.zeros((0, 0)), np.zeros(0)
    parts += [
        _sample_rows(sensor, sensor.filter_R + np.diag(held[i]), size) if i in held else nothing
        for i, sensor in enumerate(setup.sensors)
    ]
    rows, mixes, variances = zip(*parts or [nothing], strict=True)
    width = max(mix.shape[1] for mix in mixes)
    first = np.cumsum([0, *map(len, rows)])
    return Outputs(first, np.vstack(rows), np.vstack([_widen(mix, width) for mix in mixes]), np.concatenate(variances))


def _sample_rows(sensor: Sensor, R: Floats, size: int) -> tuple[Floats, Floats, Floats]:
    mix, rows, variances = independent_rows(sensor.C, R)
    return _widen(rows, size), mix, variances


def _estimate_rows(sensor: Sensor, gain: Floats, start: int, size: int) -> tuple[Floats, Floats, Floats]:
    # A sent estimate is exact but for its rounding. The floor keeps the filter from dividing rounding by rounding.
    floor = 1e-9 * np.diag(gain @ sensor.believed_R @ gain.T)
    identity = np.eye(len(gain))
    return _widen(identity, size, start), identity, floor + sensor.level[0] ** 2 / 12


def _widen(rows: Floats, size: int, start: int = 0) -> Floats:
    wide = np.zeros((len(rows), size))
    wide[:, start : start + rows.shape[1]] = rows
    return wide


def _pad(P: Floats, size: int) -> Floats:
    return P if size == len(P) else np.pad(P, (0, size - len(P)))
