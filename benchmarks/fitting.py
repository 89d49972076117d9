"""What `fit` costs on an uneven log, beside the same values evenly spaced."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import cosim
from benchmarks.timing import Row, race

Gaps = Callable[[np.random.Generator, int], np.ndarray]

SPACINGS: dict[str, Gaps] = {
    "at random times": lambda random, rows: random.exponential(60, rows) + 0.01,
    "in bursts": lambda random, rows: np.where(random.random(rows) < 0.4, 1, random.integers(20, 80, rows)) * 900.0,
    "with heavy-tailed gaps": lambda random, rows: random.lognormal(4, 2, rows) + 0.01,
}
SIZES = ((300, 3), (2000, 1), (2000, 8))  # rows and columns


def ratio(folder: Path, values: np.ndarray, times: np.ndarray) -> float:
    """`times` has a column for each of `values`, and equal times share a row of the file."""
    even = np.broadcast_to(60.0 * np.arange(len(values))[:, None], values.shape)
    for name, stamps in (("uneven", times.round(3)), ("even", even)):
        columns = {f"y{i}": pd.Series(values[:, i], stamps[:, i]) for i in range(values.shape[1])}
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index_label="time (s)", float_format="%.4f")
    fits = [partial(cosim.fit, folder / f"{name}.csv", progress=False) for name in ("uneven", "even")]
    (uneven, _), (steady, _) = race(*fits)
    return uneven / steady


def measure() -> Iterator[Row]:
    random = np.random.default_rng(0)

    def walks(rows: int, columns: int) -> np.ndarray:
        return np.cumsum(random.normal(size=(rows, columns)), axis=0) + random.normal(0, 0.5, (rows, columns))

    with TemporaryDirectory() as folder:
        for name, gaps in SPACINGS.items():
            for rows, columns in SIZES:
                times = np.repeat(np.cumsum(gaps(random, rows))[:, None], columns, axis=1)
                found = ratio(Path(folder), walks(rows, columns), times)
                yield (
                    f"`fit`, {rows:,} x {columns} values {name}",
                    f"{found:.1f} times the CPU of even rows",
                    "at most 3",
                )
        times = np.column_stack([np.cumsum(SPACINGS["at random times"](random, 2000)) for _ in range(8)])
        found = ratio(Path(folder), walks(2000, 8), times)
        yield (
            "`fit`, 2,000 x 8 values, each column at its own times",
            f"{found:.1f} times the CPU of even rows",
            "at most 3",
        )
