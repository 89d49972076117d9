"""Random streams: one for each source, derived from the seed, the replication and the source's name."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, repeat

import numpy as np
from scipy.special import ndtri

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import compiled, inline, kernel

_LOW = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)


@dataclass(frozen=True)
class Streams:
    """The streams of one replication. A source is named by a few words, such as ``("loss", "a", "b")``."""

    seed: int
    replication: int

    def generator(self, *name: str) -> np.random.Generator:
        """A stream that is read in order."""
        return np.random.Generator(np.random.PCG64(int.from_bytes(self._digest(name), "little")))

    def draws(
        self, draw: Callable[[np.random.Generator, int], Floats], *name: str, batch: int = 128
    ) -> Iterator[float]:
        """The same one number at a time, for a SimPy process. `draw(generator, count)` makes a batch."""
        generator = self.generator(*name)
        return chain.from_iterable(draw(generator, batch).tolist() for _ in repeat(None))

    def uniforms(self, *name: str) -> Iterator[float]:
        return self.draws(lambda generator, count: generator.random(count), *name)

    def exponentials(self, *name: str) -> Iterator[float]:
        return self.draws(lambda generator, count: generator.standard_exponential(count), *name, batch=512)

    def by_tick(self, *name: str) -> "TickStream":
        """A stream that is read at any ticks, in any order."""
        return TickStream(np.uint64(int.from_bytes(self._digest(name)[:8], "little")))

    def _digest(self, name: tuple[str, ...]) -> bytes:
        return hashlib.blake2b(ascii((self.seed, self.replication, *name)).encode(), digest_size=16).digest()


@dataclass(frozen=True)
class TickStream:
    """Draws that are a function of the key and the tick alone, so that skipped ticks cost nothing."""

    key: np.uint64

    def uniform(self, ticks: Ints) -> Floats:
        """One draw from (0, 1) at each tick."""
        return self._uniforms(ticks, 1)[0]

    def normal(self, ticks: Ints, count: int) -> Floats:
        """`count` standard normal draws at each tick, as ticks by count."""
        return ndtri(self._uniforms(ticks, count)).T

    def _uniforms(self, ticks: Ints, count: int) -> Floats:
        draws = np.empty((count, len(ticks)))
        _fill(self.key, ticks, draws)
        return draws


@compiled
def normals(generator: np.random.Generator, rows: int, columns: int) -> Floats:
    """The very numbers of `generator.standard_normal`, in half the time."""
    return generator.standard_normal((rows, columns))


@inline
def philox(key: np.uint64, low: np.uint64, high: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Philox4x32-10 (Salmon et al., 2011) of a 128-bit counter, with each pair of 32-bit words packed low first."""
    c0, c1, c2, c3 = low & _LOW, low >> _HALF, high & _LOW, high >> _HALF
    k0, k1 = key & _LOW, key >> _HALF
    for _ in range(10):
        p0, p1 = np.uint64(0xD2511F53) * c0, np.uint64(0xCD9E8D57) * c2
        c0, c1, c2, c3 = (p1 >> _HALF) ^ c1 ^ k0, p1 & _LOW, (p0 >> _HALF) ^ c3 ^ k1, p0 & _LOW
        k0, k1 = (k0 + np.uint64(0x9E3779B9)) & _LOW, (k1 + np.uint64(0xBB67AE85)) & _LOW
    return c0 | (c1 << _HALF), c2 | (c3 << _HALF)


@kernel
def _fill(key: np.uint64, ticks: Ints, draws: Floats) -> None:
    """The counter is the row and a pair of ticks, which share its 128 bits.

    Each pair is worked out twice, since a loop without a branch runs on vectors, and is faster all the same.
    """
    for row in range(len(draws)):
        for i in range(len(ticks)):
            even, odd = philox(key, np.uint64(ticks[i] >> 1), np.uint64(row))
            bits = (odd if ticks[i] & 1 else even) >> np.uint64(12)
            draws[row, i] = (float(np.int64(bits)) + 0.5) * 2.0**-52
