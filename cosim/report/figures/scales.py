"""Axes that suit their numbers, with ticks in the units that people use."""

import math
from collections.abc import Iterable

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, MultipleLocator, NullLocator

from cosim.files.text.units import format_quantity

_LONG_UNITS = {"d": 86_400, "h": 3600, "min": 60}
_LONG_STEPS = [60 * minutes for minutes in (2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440, 2880, 10_080, 43_200)]


def short(value: float, dimension: str | None = None) -> str:
    """A tick's label: "40 ms", "0.02" or "1e-6"."""
    value = float(f"{value:.6g}")
    if dimension == "time" and 120 <= value < 1e12 and not value % 60:
        unit = next(unit for unit, seconds in _LONG_UNITS.items() if not value % seconds)
        return f"{value / _LONG_UNITS[unit]:g} {unit}"
    if dimension and (not value or 1e-12 < abs(value) < 1e12):
        return format_quantity(value, dimension) if value else "0"
    mantissa, _, exponent = f"{value + 0.0:g}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def fit_scale(
    axes: Axes,
    side: str,
    values: Iterable[float],
    dimension: str | None = None,
    *,
    wide: float = 12,
    zero: bool = False,
) -> None:
    """Logarithmic if `values` are positive and span a factor over `wide`. Otherwise from zero, if `zero`."""
    finite = [value for value in values if math.isfinite(value)]
    low, high = min(finite, default=0.0), max(finite, default=0.0)
    axis = axes.xaxis if side == "x" else axes.yaxis
    if low > 0 and high > wide * low:
        axes.set(**{f"{side}scale": "log"})
        first, last = axes.get_xlim() if side == "x" else axes.get_ylim()
        decades = abs(math.log10(last) - math.log10(first))
        between = (1, 2, 5) if decades < (2.3 if side == "x" else 3.3) else (1,)
        axis.set_major_locator(LogLocator(subs=between, numticks=7))
    else:
        axis.set_major_locator(MaxNLocator(5 if side == "x" else 6, steps=[1, 2, 2.5, 5, 10]))
        span = high - (0 if zero else low)
        if dimension == "time" and 600 <= span <= 6 * _LONG_STEPS[-1]:
            axis.set_major_locator(MultipleLocator(next(step for step in _LONG_STEPS if span <= 6 * step)))
        if (zero and low >= 0) or low == high == 0:
            top = max(high, (axes.get_xlim() if side == "x" else axes.get_ylim())[1]) * 1.04 if high else 1.0
            axes.set(**{f"{side}lim": (0 if low else -0.03 * top, top)})
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: short(value, dimension)))
