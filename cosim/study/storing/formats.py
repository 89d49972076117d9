"""Tables in CSV and Parquet files, which read back exactly."""

import csv
import os
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from cosim.study.frames import TEXT

# Each type of column by the name that a manifest gives it: its type in pandas, and in Arrow.
_TYPES = {
    "text": (TEXT, pa.string()),
    "number": ("float64", pa.float64()),
    "integer": ("int64", pa.int64()),
    "optional integer": ("Int64", pa.int64()),
    "flag": ("bool", pa.bool_()),
    "optional flag": ("boolean", pa.bool_()),
}
_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")  # the last four are their wide forms


def column_types(frame: pd.DataFrame) -> dict[str, str]:
    names = {str(in_pandas): name for name, (in_pandas, _) in _TYPES.items()}
    return {column: names.get(str(dtype), _nearest(dtype)) for column, dtype in frame.dtypes.items()}


def _nearest(dtype: Any) -> str:
    return {"f": "number", "i": "integer", "u": "integer"}.get(dtype.kind, "text")


def to_arrow(frame: pd.DataFrame, types: dict[str, str]) -> pa.Table:
    return pa.table(
        {name: pa.array(frame[name], from_pandas=True).cast(_TYPES[kind][1]) for name, kind in types.items()}
    )


def write_table(frame: pd.DataFrame, path: Path) -> None:
    types = column_types(frame)
    if path.suffix == ".parquet":
        with path.open("wb") as file:
            pyarrow.parquet.write_table(to_arrow(frame, types), file, write_page_checksum=True)
        return
    texts = {name: _mapped(frame[name], escape) for name, kind in types.items() if kind == "text"}
    # Python's writer would leave a lone carriage return bare, and readers take that for the end of the row.
    has_returns = any("\r" in value for column in texts.values() for value in column.dropna().unique())
    quoting = csv.QUOTE_NONNUMERIC if has_returns else csv.QUOTE_MINIMAL
    with path.open("w", encoding="utf-8", newline="") as text:
        frame.assign(**texts).to_csv(text, index=False, lineterminator="\n", quoting=quoting)


def read_table(path: Path, types: dict[str, str]) -> pd.DataFrame:
    is_csv = path.suffix == ".csv"
    with path.open("rb") as file:
        if is_csv:
            convert = pyarrow.csv.ConvertOptions(
                column_types={name: _TYPES[kind][1] for name, kind in types.items()},
                null_values=[""],
                strings_can_be_null=True,
            )
            table = pyarrow.csv.read_csv(
                file,
                read_options=pyarrow.csv.ReadOptions(use_threads=False),
                parse_options=pyarrow.csv.ParseOptions(newlines_in_values=True),
                convert_options=convert,
            )
            file.seek(-1, os.SEEK_END)
            if file.read() != b"\n":  # What is left of its last number would pass for a whole one.
                raise ValueError("its last line is cut short")
        else:
            table = pyarrow.parquet.ParquetFile(file, page_checksum_verification=True).read(use_threads=False)
    columns = {}
    for name, kind in types.items():
        values = table[name].to_pylist() if kind.startswith("optional") else table[name].to_numpy()
        column = pd.Series(values, dtype=_TYPES[kind][0], copy=True)
        columns[name] = _mapped(column, unescape) if is_csv and kind == "text" else column
    return pd.DataFrame(columns)


def escape(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run, and before any that would not read back without."""
    is_risky = not cell or cell[0] in "'\t\r\n" or cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_risky else cell


def unescape(cell: str) -> str:
    return cell.removeprefix("'")


def _mapped(column: pd.Series, change: Any) -> pd.Series:
    changed = {value: change(str(value)) for value in set(column.dropna().tolist())}
    if all(value == new for value, new in changed.items()):
        return column
    return pd.Series([changed.get(value) for value in column.tolist()], index=column.index, dtype=TEXT)
