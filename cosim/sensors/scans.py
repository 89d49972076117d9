"""Compiled pieces that event triggers share."""

from cosim.numerics.arrays import Floats, Ints
from cosim.numerics.jit.compiled import inner, kernel


@inner
def due(tick: int, last: int, least: int, most: int, crossed: bool) -> bool:
    """Whether an event trigger sends at `tick`, having last sent at `last`, which is -1 before the first packet."""
    return last < 0 or tick - last >= most or (crossed and tick - last >= least)


@inner
def leaves_band(values: Floats, row: int, centre: Floats, widths: Floats) -> bool:
    for j in range(len(widths)):  # noqa: SIM110 (Numba compiles no generators)
        if abs(values[row, j] - centre[j]) > widths[j]:
            return True
    return False


@kernel
def next_crossing(
    ticks: Ints, values: Floats, start: int, centre: Floats, widths: Floats, last: int, least: int, most: int
) -> int:
    """The first sample from `start` on that a fixed band would send, or the number of samples."""
    for row in range(start, len(ticks)):
        if due(ticks[row], last, least, most, leaves_band(values, row, centre, widths)):
            return row
    return len(ticks)
