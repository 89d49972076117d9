"""The four papers: printed, planned and simulated values side by side."""

import warnings
from pathlib import Path

import pandas as pd

import cosim
from results.scripts.page import fill, markdown
from results.scripts.papers import area, congestion, periods_and_bits, sampling_rate, schedules

# The saved tables that the page shows, with their significant digits.
_DIGITS = {
    "allocation": 7,
    "random_plants": 3,
    "send_on_area_table_1": 3,
    "send_on_area_table_2": 3,
    "sampling_rate": 4,
    "schedule_table_1": 6,
    "switching": 6,
    "congestion": 4,
}


def measure(folder: Path) -> None:
    with warnings.catch_warnings(action="ignore", category=cosim.CosimWarning):  # Some runs overload on purpose.
        for paper in (periods_and_bits, area, sampling_rate, schedules, congestion):
            paper.measure(folder)


def render(folder: Path) -> str:
    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(folder / f"{name}.csv")

    return fill(
        folder,
        floor=f"{read('send_on_area_floor').planned_mse[0]:.3g}",
        period=read("sampling_rate_plan").period[0],
        **{name: markdown(read(name), digits) for name, digits in _DIGITS.items()},
    )
