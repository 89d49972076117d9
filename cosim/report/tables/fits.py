"""A fit's check on held-out data, in words and tables."""

import math

import numpy as np

from cosim.fitting.selection import Fitted
from cosim.report.text import Grid, counted, number, percent, quantity
from cosim.scenario.values.fields import SECOND

_MOST_ROWS = 16
_CHOICE = "The model is chosen by its error over the gaps. A later one has to be clearly better than an earlier one."


def scope(fitted: Fitted) -> str:
    columns, period = counted(len(fitted.columns.names), "column"), quantity(fitted.period / SECOND, "time")
    return (
        f"{columns}, a row every {period}; fitted on {fitted.values[0]:,} values, checked on {fitted.values[1]:,} more"
    )


def verdict(fitted: Fitted) -> str:
    kept = fitted.chosen
    if math.isnan(ratio := kept.gap_ratio):
        return f"{kept.name} is unchecked: the held-out values do not change."
    margin = f"{percent(abs(1 - ratio))} {'less' if ratio < 1 else 'more'} squared error than"
    error = "the same squared error as" if abs(1 - ratio) < 0.005 else margin
    return f"Over the gaps that the policies leave, {kept.name} has {error} holding the last value sent."


def grids(fitted: Fitted) -> list[Grid]:
    kept, tried = fitted.chosen, fitted.candidates
    models = Grid(
        ["model", "over the policies' gaps", "one step ahead", "consistency"],
        [
            [each.name, *(number(float(x), 3) for x in (each.gap_ratio, each.ratio, np.median(each.consistency)))]
            for each in tried
        ],
        "Squared error against holding the last value, on held-out data",
        notes=[
            *[_CHOICE] * (len(tried) > 1),
            "Consistency is 1 for a model that knows how wrong it is one step ahead.",
        ],
        strong=frozenset({tried.index(kept)}),
    )
    figures = np.column_stack([np.sqrt(kept.R), np.sqrt(kept.error), np.sqrt(kept.holding), kept.consistency])
    rows = [[name, *(number(x, 3) for x in row)] for name, row in zip(fitted.columns.names, figures, strict=True)]
    more = [f"and {len(rows) - _MOST_ROWS} more"] if len(rows) > _MOST_ROWS else []
    headers = ["column", "noise", "error", "error of holding", "consistency"]
    title = f"By column under {kept.name}, one step ahead, as root mean squares in its own unit"
    return [models, Grid(headers, rows[:_MOST_ROWS], title, notes=more)]
