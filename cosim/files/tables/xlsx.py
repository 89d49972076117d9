"""The first sheet of an Excel workbook as rows of cells, and the guard for every zip archive."""

import datetime
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from cosim.errors import ScenarioError
from cosim.files.tables.dialect import MAX_CELLS, Grid, too_many_cells
from cosim.files.text.decoding import MAX_BYTES, MEGABYTE, some

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_MAX_ROWS = 2**20
_UNCOMPUTED = re.compile(rb'<c r="(\w+)"[^>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def is_workbook(data: bytes) -> bool:
    """Whether `data` starts as a spreadsheet file does, new or old."""
    return data.startswith((b"PK\x03\x04", _OLD_EXCEL))


def open_archive(data: bytes, path: Path) -> zipfile.ZipFile:
    """A zip archive that is known to unpack within the size limit."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        raise ScenarioError("the file is damaged or cut short", "Save or copy it again.", file=path) from None
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise ScenarioError(
            f"the file unpacks to more than the limit of {MAX_BYTES // MEGABYTE} MB",
            "Save only the part that you need.",
            file=path,
        )
    return archive


def split_workbook(data: bytes, path: Path) -> Grid:
    """The first visible sheet that holds anything. Numbers and dates become their plain spellings."""
    import openpyxl

    if data.startswith(_OLD_EXCEL):
        raise ScenarioError("this is an old or password-protected Excel file", "Save it as .xlsx or CSV.", file=path)
    archive = open_archive(data, path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and extensions, which hold no data.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in sheets:
                if (grid := _split_sheet(sheet, path)).rows:
                    _check_formulas(archive.read(sheet._worksheet_path), path)
                    if others := [other.title for other in sheets if other is not sheet]:
                        grid.notes.append(f"Read the sheet {sheet.title!r}, and not {some(others)}.")
                    return grid
    except ScenarioError:
        raise
    except Exception:  # openpyxl lets through whatever its parsers raise.
        raise ScenarioError("this is not a readable .xlsx workbook", "Save it as .xlsx or CSV.", file=path) from None
    return Grid([], [])


def _split_sheet(sheet: Any, path: Path) -> Grid:
    grid = Grid([], [])
    cells = 0
    sheet.reset_dimensions()  # Some writers state a wrong size.
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(values)
        if cells > MAX_CELLS or number > _MAX_ROWS:
            raise too_many_cells(path)
        row = list(map(_spell, values))
        if any(row) and not re.match(r"#\s", row[0]):
            grid.rows.append(row)
            grid.lines.append(number)
    return grid


def _check_formulas(sheet: bytes, path: Path) -> None:
    for found in _UNCOMPUTED.finditer(sheet):
        if b't="str"' not in found[0]:
            raise ScenarioError(
                f"the formula in cell {found[1].decode()} has never been computed",
                "Open the workbook in a spreadsheet program and save it.",
                file=path,
            )


def _spell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(str(value).split())
