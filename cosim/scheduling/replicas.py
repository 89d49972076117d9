"""Compiled copies of the Kalman filter, from which senders work out what their waiting samples are worth.

A replica is given only the packets that its holders know to have got through. A sample `y` would move its estimate of
the present state by ``G S^-1 z``, where `z` is the innovation, `S` its covariance, and `G` its covariance with that
state. The value of information is the weighted square of that move, ``z' M z`` with ``M = S^-1 G' W G S^-1``. Packets
that were sampled later and sent sooner are taken into account by fixed-point smoothing.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import inline, inner, kernel
from cosim.scheduling.steps import add, advance, apply, dot, invert, spread

Records = NDArray[Any]
Record = Any  # one row of those

LEVELS = 11  # So up to 1,024 ticks are crossed in one step.
REPLICA = np.dtype(
    [
        ("plant", "i8"),
        ("model", "i8"),
        ("horizon", "i8"),  # ticks
        ("first", "i8"),  # Its entries lie in a ring of `size` slots from here. One more slot holds a prediction.
        ("size", "i8"),
        ("oldest", "i8"),  # entries, by their numbers
        ("newest", "i8"),
        ("predicted", "i8"),  # the one that the prediction starts from, or -1
    ]
)
ENTRY = np.dtype([("tick", "i8"), ("row", "i8"), ("value", "f8"), ("innovation", "f8"), ("variance", "f8")])

# These keep a covariance positive in spite of rounding. They are shares of a variance.
_LEAST_NOISE = _MARGIN = 1e-13


class Bank(NamedTuple):
    """All the replicas with one number of states. An entry is a scalar measurement, and the filter just after it."""

    number: int
    F: Floats  # by model: over 1, 2, 4 and so on ticks
    Q: Floats
    weights: Floats
    driven: Ints  # by plant
    drive: Floats  # and by a ring of ticks
    spans: Ints  # by sensor: its first row, and how many it has
    rows: Floats  # ``rows[j] x = mixes[j] payload + noise``, with independent noises
    mixes: Floats
    noises: Floats
    replicas: Records
    entries: Records
    x: Floats
    P: Floats
    h: Floats  # P c, just before the entry
    G: Floats  # room for one sample's
    work: Floats  # and for a matrix


class Bids(NamedTuple):
    """Waiting samples, a row for each, and what is found out about them."""

    headers: Ints  # a packet's body: its sensor, sequence number and tick,
    payloads: Floats  # and the same bytes again, of which the values are those from the fourth on
    owners: Ints  # its replica's bank, and its place there
    values: Floats
    centres: Floats  # the predictions of its rows
    z: Floats
    precisions: Floats  # S^-1
    M: Floats
    work: Floats  # room for two such matrices


def new_bids(count: int, size: int, rows: int) -> Bids:
    """Room for so many, with bodies of `size` bytes, and a last body for a packet that has gone."""
    headers, owners = np.zeros((count + 1, size // 8), dtype=np.int64), np.zeros((count, 2), dtype=np.int64)
    (centres, z), (precisions, M) = np.zeros((2, count, rows)), np.zeros((2, count, rows, rows))
    values, work = np.zeros(count + 1), np.zeros((2, rows, rows))
    return Bids(headers, headers.view(np.float64), owners, values, centres, z, precisions, M, work)


@kernel
def update(bank: Bank, bids: Bids, place: int, now: int) -> None:
    """Fuse the sample in the last row of `bids` into a replica, at its own tick."""
    replica, entries, sensor, tick = bank.replicas[place], bank.entries, bids.headers[-1, 0], bids.headers[-1, 2]
    first, count, before = bank.spans[sensor, 0], bank.spans[sensor, 1], _last_by(entries, replica, tick, now)
    if before < replica.oldest or before <= replica.newest + count - replica.size:
        return
    replica.newest, replica.predicted = replica.newest + count, -1
    replica.oldest = max(replica.oldest, replica.newest + 1 - replica.size)
    for number in range(replica.newest, before, -1):
        new = entries[_slot(replica, number)]
        if number > before + count:
            old = entries[_slot(replica, number - count)]
            new.tick, new.row, new.value = old.tick, old.row, old.value
        else:
            new.tick, new.row = tick, first + number - before - 1
            new.value = dot(bank.mixes[new.row], bids.payloads[-1, 3:])
    for number in range(before + 1, replica.newest + 1):
        slot = _slot(replica, number)
        entry = entries[slot]
        _predict(bank, replica, _slot(replica, number - 1), slot, entry.tick)
        _fuse(bank.x[slot], bank.P[slot], bank.h[slot], entry, bank.rows[entry.row], bank.noises[entry.row])


@kernel
def forget(bank: Bank, place: int, tick: int) -> None:
    """Keep only what a sample from `tick` on needs."""
    replica = bank.replicas[place]
    before = _last_by(bank.entries, replica, tick, tick)
    if before >= replica.oldest:
        replica.oldest, replica.predicted = before, -1
        _predict(bank, replica, _slot(replica, before), _slot(replica, before), tick)


@kernel
def appraise(bank: Bank, bids: Bids, count: int, now: int) -> None:
    """Find the values at the tick `now` of those of the first `count` bids that are this bank's.

    One is NaN if the sample is older than all that its replica remembers, or if that has overflowed.
    """
    for bid in range(count):
        if bids.owners[bid, 0] != bank.number:
            continue
        replica, sensor, tick = bank.replicas[bids.owners[bid, 1]], bids.headers[bid, 0], bids.headers[bid, 2]
        before = _last_by(bank.entries, replica, tick, now)
        if before < replica.oldest:
            bids.values[bid] = np.nan
            continue
        ahead, first, rows = predict_ahead(bank, replica, before, tick), bank.spans[sensor, 0], bank.spans[sensor, 1]
        G, S, centres, z = bank.G[:rows], bids.precisions[bid], bids.centres[bid], bids.z[bid]
        for a in range(rows):
            apply(bank.P[ahead], bank.rows[first + a], G[a])
            apply(bank.rows[first : first + rows], G[a], S[a])
            S[a, a] += bank.noises[first + a]
            centres[a] = dot(bank.rows[first + a], bank.x[ahead])
        _smooth(bank, replica, tick, now, G, S, centres, z)
        for a in range(rows):
            z[a] = dot(bank.mixes[first + a], bids.payloads[bid, 3:]) - centres[a]
        bids.values[bid] = _weigh(bank.weights[replica.model], G, S, z, bids.M[bid], bids.work, bank.work[0])


@inline
def predict_ahead(bank: Bank, replica: Record, number: int, tick: int) -> int:
    """Predict from an entry to a tick, or from the last prediction if that is on the way. Return the slot."""
    ahead = source = replica.first + replica.size
    if replica.predicted != number or bank.entries[ahead].tick > tick:
        source = _slot(replica, number)
    _predict(bank, replica, source, ahead, tick)
    replica.predicted = number
    return ahead


@inner
def _smooth(
    bank: Bank, replica: Record, tick: int, now: int, G: Floats, S: Floats, centres: Floats, shared: Floats
) -> None:
    """Condition a sample's prediction on the entries after its `tick`, and carry `G` on to `now`."""
    for number in range(replica.predicted + 1, replica.newest + 2):
        slot = _slot(replica, number)
        entry = bank.entries[slot]
        until = entry.tick if number <= replica.newest else now
        while tick < until:
            level = _longest(until - tick)
            for a in range(len(G)):
                advance(G[a], bank.F[replica.model, level], bank.work[0])
            tick += 1 << level
        if number <= replica.newest and entry.variance > 0:
            apply(G, bank.rows[entry.row], shared)
            for a in range(len(G)):
                gain = shared[a] / entry.variance
                centres[a] += gain * entry.innovation
                add(S[a], -gain, shared[: len(G)])
                add(G[a], -gain, bank.h[slot])


@inner
def _weigh(W: Floats, G: Floats, S: Floats, z: Floats, M: Floats, work: Floats, room: Floats) -> float:
    """Turn `S` into its inverse, fill in `M`, and return the value."""
    count, value = len(G), 0.0
    invert(S, count, work[1, 0])
    for a in range(count):
        apply(W, G[a], room)
        apply(G, room, work[1, 0])
        for b in range(count):
            work[0, b, a] = dot(work[1, 0, :count], S[b])
    for a in range(count):
        for b in range(count):
            M[a, b] = dot(work[0, a, :count], S[b])
            value += z[a] * M[a, b] * z[b]
    return 0.0 if value < 0 else value


@inner
def _predict(bank: Bank, replica: Record, source: int, target: int, until: int) -> None:
    """Fill the slot `target` with the filter in `source`, predicted to the tick `until`."""
    tick, x, P, work = bank.entries[source].tick, bank.x[target], bank.P[target], bank.work
    bank.entries[target].tick, drive, driven = until, bank.drive[replica.plant], bank.driven[replica.plant]
    for i in range(len(x)):
        x[i] = bank.x[source, i]
        for j in range(len(x)):
            P[i, j] = bank.P[source, i, j]
    for each in range(tick, until if driven else tick):  # An input has to be followed tick by tick.
        advance(x, bank.F[replica.model, 0], work[0])
        add(x, 1.0, drive[each % len(drive)])
    while tick < until:
        level = _longest(until - tick)
        if not driven:
            advance(x, bank.F[replica.model, level], work[0])
        spread(P, bank.F[replica.model, level], bank.Q[replica.model, level], work)
        tick += 1 << level


@inner
def _fuse(x: Floats, P: Floats, h: Floats, entry: Record, row: Floats, noise: float) -> None:
    apply(P, row, h)
    prior = dot(row, h)
    entry.innovation, entry.variance = entry.value - dot(row, x), prior + max(noise, _LEAST_NOISE * prior)
    if entry.variance > 0:
        add(x, entry.innovation / entry.variance, h)
        for i in range(len(x)):
            P[i, i] *= 1 + _MARGIN
            add(P[i], -h[i] / entry.variance, h)


@inner
def _last_by(entries: Records, replica: Record, tick: int, now: int) -> int:
    """The number of the last entry up to `tick`. It is under `oldest` if that lies too far back."""
    number = replica.newest if now - tick <= replica.horizon else -1
    while number >= replica.oldest and entries[_slot(replica, number)].tick > tick:
        number -= 1
    return number


@inner
def _longest(ticks: int) -> int:
    level = 0
    while 2 << level <= ticks and level + 1 < LEVELS:
        level += 1
    return level


@inner
def _slot(replica: Record, number: int) -> int:
    return replica.first + number % replica.size
