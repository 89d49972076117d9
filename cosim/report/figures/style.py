"""The look of every figure. Nothing here changes Matplotlib's settings for anyone else."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from cosim.files.text.documents import write_atomically
from cosim.report.text import printable, shorten

INK, MUTED, FAINT = "#1f2933", "#5f6b7a", "#e4e8ee"
# Okabe and Ito's colours for colour-blind readers, less their yellow, and two of Paul Tol's. Markers differ too.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#332288", "#882255", "#555555")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<")
_DASHES = ("-", "--", ":", "-.")
_LEGEND_ENTRIES = 18
_LEGEND_CHARACTERS = 80  # that fit across a figure
_DOTS_PER_INCH = 150


class Picture(Figure):
    """A figure that shows itself in a notebook, though pyplot knows nothing of it."""

    def savefig(self, fname: Any, **options: Any) -> None:
        """PDF and PostScript embed TrueType fonts, since publishers refuse Matplotlib's Type 3."""
        # `PdfPages` writes its fonts as it closes, by the settings of that moment, so the two must not differ.
        is_shared = hasattr(fname, "get_pagecount")
        with matplotlib.rc_context({} if is_shared else {"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=110)


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def dashes(index: int) -> str:
    return _DASHES[index % len(_DASHES)]


def look(index: int, **changes: Any) -> dict[str, Any]:
    """How the policy at `index` is drawn, in every figure."""
    marker, line = _MARKERS[index % len(_MARKERS)], dashes(index // len(_COLOURS))
    return {"color": colour(index), "marker": marker, "linestyle": line, "markersize": 6, "linewidth": 1.8, **changes}


def unveil(axes: Axes) -> None:
    """Dash each line that runs on top of an earlier one, and shrink its markers, so that both can be seen."""
    covered: set[tuple[str, str]] = set()
    left, right = sorted(axes.get_xlim())
    for line in axes.lines:
        points = {(f"{x:.2e}", f"{y:.2e}") for x, y in np.asarray(line.get_xydata()) if left <= x <= right}
        if line.get_marker() and 3 * len(points & covered) > len(points):
            line.set(markersize=line.get_markersize() * 0.6)
            if line.get_linestyle() == "-":
                line.set_dashes((2.5, 2.5))
        covered |= points


def literal(text: object, length: int = 80) -> str:
    """A user's text such that Matplotlib draws it as it is, and never as mathematics."""
    return shorten(printable(text), length).replace("$", r"\$")


def new_figure(width: float = 6.4, height: float = 4.2) -> Figure:
    figure = Picture(figsize=(width, height), facecolor="white", layout=ConstrainedLayoutEngine(h_pad=0.07, w_pad=0.09))
    FigureCanvasAgg(figure)
    return figure


def new_axes(title: str = "", xlabel: str = "", ylabel: str = "") -> tuple[Figure, Axes]:
    figure = new_figure()
    return figure, dress(figure.add_subplot(), title, xlabel, ylabel)


def dress(axes: Axes, title: str = "", xlabel: str = "", ylabel: str = "") -> Axes:
    axes.set_facecolor("white")
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#aab3bf")
    axes.tick_params(which="both", color="#aab3bf", labelcolor=MUTED, labelsize=9)
    axes.grid(color=FAINT, linewidth=0.8)
    axes.set_axisbelow(True)
    # A stated height spares Matplotlib its search for one, which measures every tick.
    axes.set_title(literal(title, 64), loc="left", color=INK, fontsize=10.5, y=1.0, pad=9)
    axes.set_xlabel(literal(xlabel), color=INK, fontsize=10)
    axes.set_ylabel(literal(ylabel, 48), color=INK, fontsize=10)
    return axes


def legend(figure: Figure, entries: Sequence[tuple[Any, str]]) -> None:
    """Handles with their labels, under the axes, where they hide no data."""
    if not entries:
        return
    shown = entries[:_LEGEND_ENTRIES]
    labels = [literal(label, 34) for _, label in shown]
    fitting = max(1, _LEGEND_CHARACTERS // (max(map(len, labels)) + 7))
    rows = -(-len(shown) // fitting)
    box = figure.legend(
        [handle for handle, _ in shown],
        ["-"] * len(shown),  # Matplotlib would leave out a label that starts with an underscore.
        loc="outside lower center",
        ncols=-(-len(shown) // rows),
        frameon=False,
        fontsize=9,
        labelcolor=INK,
        columnspacing=1.4,
        title=f"the first {len(shown)} of {len(entries)}" if len(shown) < len(entries) else None,
        title_fontsize=8,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(label)


def remark(figure: Figure, *remarks: str) -> None:
    """Say above a figure what it leaves out."""
    if text := "; ".join(filter(None, [figure.get_suptitle(), *(literal(each) for each in remarks)])):
        figure.suptitle(text, color=MUTED, size=9, wrap=True)


def empty(reason: str) -> Figure:
    """A figure with nothing to show but why."""
    figure = new_figure(height=1.2)
    figure.text(0.5, 0.5, literal(reason), ha="center", va="center", color=MUTED, fontsize=10)
    figure.set_label(reason)
    return figure


def entitled(figure: Figure, title: str) -> Figure:
    """The title is the figure's heading in the report. It is not drawn, as a paper would give its own caption."""
    figure.set_label(title[:1].upper() + title[1:])
    return figure


def why_empty(figure: Figure) -> str:
    return "" if figure.axes else str(figure.get_label())


def render(figure: Figure, form: str, *, dpi: int = _DOTS_PER_INCH) -> bytes:
    """A figure as "png" or "svg". SVG keeps text as text, so a browser finds the glyphs that Matplotlib lacks."""
    buffer = io.BytesIO()
    options: dict[str, Any] = (
        {"metadata": dict.fromkeys(("Creator", "Date", "Format", "Type"))} if form == "svg" else {}
    )
    with warnings.catch_warnings(), matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "cosim"}):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support|constrained_layout")
        figure.savefig(buffer, format=form, dpi=dpi, facecolor="white", **options)
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_atomically(path, render(figure, path.suffix.lstrip(".").lower()))
