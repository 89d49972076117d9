"""Numbers and names as people read them, and a table of them that the terminal and the page both show."""

import math
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from cosim.files.text.units import format_quantity

NOTHING = "–"

_REORDERING = frozenset("\u061c\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069\ufffe\uffff")


def printable(text: object, *, lines: bool = False) -> str:
    """`text` with what could steer a terminal, or reorder its neighbours, spelled as escapes. `lines` keeps breaks."""

    def spelled(character: str) -> str:
        steers = unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") or character in _REORDERING
        return ascii(character)[1:-1] if steers and not (lines and character == "\n") else character

    text = str(text)
    return text if text.isprintable() else "".join(map(spelled, text))


def shorten(text: str, length: int) -> str:
    """Cuts from the middle, since names that are alike tend to differ at the end."""
    tail = (length - 1) // 2
    return text if len(text) <= length else f"{text[: length - 1 - tail]}…{text[-tail:]}"


def number(value: float, digits: int = 4) -> str:
    """So many significant digits, trailing zeros included, so that a column's precision can be read."""
    if math.isnan(value):
        return NOTHING
    if value == 0 or math.isinf(value):
        return f"{value:g}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if -4 <= int(exponent) < 6:
        return f"{value:.{max(0, digits - 1 - int(exponent))}f}"
    return f"{mantissa}e{int(exponent)}"


def percent(share: float) -> str:
    """A share that is nearly none or nearly all is not rounded to either."""
    if math.isnan(share):
        return NOTHING
    if 0 < share < 0.001:
        return "<0.1%"
    if 0.999 < share < 1 - 1e-9:
        return ">99.9%"
    return f"{share:.1%}" if 0 < abs(share) < 0.0995 or 0.99 < share < 1 - 1e-9 else f"{share:.0%}"


def times(ratio: float) -> str:
    """A ratio, to go before "times". One near 1 keeps enough digits to differ from it."""
    return f"{ratio:,.0f}" if 10 <= ratio < 1e6 else number(ratio, 3 if 0.9 < ratio < 1.2 else 2)


def between(low: float, high: float, spell: Callable[[float], str]) -> str:
    """An interval, to follow its estimate: " (18% to 23%)". It is empty if there is none wide enough to show."""
    if not math.isfinite(low) or spell(low) == spell(high):
        return ""
    return f" ({spell(low)} to {spell(high)})" if math.isfinite(high) else f" (at least {spell(low)})"


def quantity(value: float, dimension: str | None, digits: int = 3) -> str:
    """A measured SI value in a handy unit."""
    if dimension is None or not math.isfinite(value):
        return number(value)
    return percent(value) if dimension == "ratio" else format_quantity(float(f"{value:.{digits}g}"), dimension)


def figure_of(metric: str, value: float) -> str:
    """One of a run's figures, with its unit."""
    from cosim.scenario.values.columns import COLUMNS  # It loads NumPy, which the command line's help does without.

    if metric.startswith(("packets_", "commands_", "diverged")) and math.isfinite(value):
        return f"{value:.0f}" if value == round(value) or value >= 100 else f"{value:.1f}"
    return (
        "infinite" if value == math.inf else quantity(value, COLUMNS[metric].dimension if metric in COLUMNS else None)
    )


def setting(value: Any, dimension: str | None = None) -> str:
    """A swept value as a scenario would spell it."""
    if isinstance(value, str):
        return value
    if type(value).__name__.startswith("bool"):
        return str(value).lower()
    return format_quantity(value, dimension) if dimension else f"{value:.12g}"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(items: Sequence[str], most: int = 4, word: str = "and") -> str:
    """As in a sentence: "a, b and c", or "a, b and 7 more"."""
    shown = list(items) if len(items) <= most else [*items[: most - 1], f"{len(items) - most + 1:,} more"]
    return f" {word} ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


@dataclass(frozen=True)
class Grid:
    """A table of plain text."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]  # a row of one cell is the heading of a group
    title: str = ""
    left: int = 1  # so many columns hold names, and the rest numbers
    optional: Sequence[str] = ()  # the headers of columns that a narrow terminal may leave out, the first first
    notes: Sequence[str] = ()
    strong: frozenset[int] = frozenset()  # the rows that stand out

    def is_heading(self, row: Sequence[str]) -> bool:
        return len(row) < min(2, len(self.headers))

    @classmethod
    def from_frame(cls, frame: Any, title: str = "", *, most: int = 20) -> Self:
        """The first rows of a DataFrame, with units on the columns that are a run's figures."""

        def cell(column: str, value: Any) -> str:
            return figure_of(column, value) if isinstance(value, float) else str(value)

        headers = [str(column) for column in frame.columns]
        rows = [list(map(cell, headers, row)) for row in frame.head(most).itertuples(index=False)]
        notes = [f"and {len(frame) - most:,} more"] if len(frame) > most else []
        return cls(headers, rows, title, notes=notes)
