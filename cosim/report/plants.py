"""How well each plant is served, since a sum over many hides the one that starves."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from cosim.report.entries import Entry, objective_in
from cosim.report.metrics import Metric
from cosim.study.results import Results, row_numbers


@dataclass(frozen=True, eq=False)
class Fleet:
    """The plants of one entry."""

    metric: Metric
    means: pd.DataFrame  # over the replications, by the plant's name, the worst first
    worst_in_a_run: float  # the mean of each run's worst figure, whichever plant has it
    runs: pd.DataFrame  # its rows of the table `plants`

    @property
    def worst(self) -> str:
        return str(self.means.index[0])

    @property
    def figure(self) -> float:
        return float(self.means[self.metric.name].iloc[0])

    @property
    def peers(self) -> "pd.Series[float]":
        """The figures of the worst plant's copies, its own included."""
        return self.means.loc[self.means["group"] == self.means["group"].iloc[0], self.metric.name]

    @property
    def stands_out(self) -> bool:
        """Whether the worst is worse than its copies by more than the worst of so many would be by chance.

        Student's test on logarithms, with the variance pooled over the copies, and Bonferroni's rule for their number.
        """
        own = self.runs[self.runs["plant"].isin(self.peers.index)]
        logs = np.log(own.pivot(index="replication", columns="plant", values=self.metric.name).clip(1e-300, 1e300))
        (runs, copies), means = logs.shape, logs.mean()
        if runs < 2:
            return False
        error = math.sqrt(logs.var().mean() / runs * copies / (copies - 1))
        gap = means[self.worst] - means.drop(self.worst).mean()
        return bool(gap > error * stdtrit(copies * (runs - 1), 1 - 0.05 / copies))

    @property
    def unheard(self) -> list[str]:
        """Those that sent packets, of which none arrived in any run."""
        return list(self.means.index[(self.means["packets_sent"] > 0) & (self.means["packets_delivered"] == 0)])


def plant_metric(results: Results) -> Metric:
    """The objective if each plant has it and more of it is worse, or else the error."""
    objective = objective_in(results)
    is_fit = objective.name in results.plants and results.plants[objective.name].notna().any()
    is_count = objective.name.startswith(("packets_", "commands_"))
    return objective if is_fit and not is_count and not objective.column.more_is_better else Metric("mse")


def fleets(results: Results, found: list[Entry]) -> dict[Entry, Fleet]:
    """For those of `found` that ran, if the study has more than one plant."""
    table = results.plants
    if not len(table) or table["plant"].nunique() < 2:
        return {}
    keys, metric = ["policy", *results.manifest["swept"]], plant_metric(results)
    figures = [name for name in table.select_dtypes("number") if name not in (*keys, "replication")]
    rows = dict(zip(map(id, results.manifest["variants"]), row_numbers(results.manifest, table), strict=True))
    return {entry: _fleet(table.iloc[own], figures, metric) for entry in found if (own := rows[id(entry.variant)])}


def _fleet(runs: pd.DataFrame, figures: list[str], metric: Metric) -> Fleet:
    names = [runs[name] for name in ("plant", "group", "node")]
    is_endless = runs[figures].eq(math.inf)  # pandas may make NaN of a mean with infinities in it.
    means = runs[figures].mask(is_endless).groupby(names, sort=False).mean()
    means = means.mask(is_endless.groupby(names, sort=False).any(), math.inf).reset_index().set_index("plant")
    peaks = runs.groupby("replication")[metric.name].max().to_numpy()
    return Fleet(metric, means.sort_values(metric.name, ascending=False, kind="stable"), float(peaks.mean()), runs)
