"""What the papers' sections share."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import cosim
from cosim.report import plans
from cosim.report.figures import style
from cosim.study.statistics.intervals import interval


def example(name: str, settings: dict[str, Any] | None = None, **tables: Any) -> cosim.Scenario:
    """A shipped scenario with other `tables` in place of its own, and by default no policies."""
    return cosim.load({**cosim.load(name).to_dict(), "policies": None, **tables}, settings)


def study(scenario: cosim.Scenario) -> Any:
    return cosim.compare(scenario, workers=1, progress=False)


def spread(values: Any) -> tuple[float, float]:
    """The mean, and half its 95% interval."""
    _, mean, _, high = interval(values.to_numpy(float))
    return mean, high - mean


def simulated(values: Any) -> str:
    return "{:.4g} ± {:.2g}".format(*spread(values))


def save(frame: pd.DataFrame, folder: Path, name: str) -> None:
    frame.to_csv(folder / f"{name}.csv", index=False, float_format="%.7g", lineterminator="\n")


def panels(*labels: tuple[str, str, str], columns: int = 2) -> tuple[Figure, list[Axes]]:
    """A figure with a panel for each title, x label and y label."""
    rows = -(-len(labels) // columns)
    figure = style.new_figure(4.6 * columns, 0.6 + 3.1 * rows)
    return figure, [style.dress(figure.add_subplot(rows, columns, i + 1), *each) for i, each in enumerate(labels)]


def picture(figure: Figure, folder: Path, name: str) -> None:
    for axes in figure.axes:
        plans.plain_ticks(axes)
    (folder / f"{name}.png").write_bytes(style.render(figure, "png", dpi=100))
