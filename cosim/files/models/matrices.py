"""Matrices from MATLAB's notation, and from .mat, .npz, .npy and table files."""

import io
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.errors import ScenarioError, located, suggest
from cosim.files.models.matlab import mat_variables
from cosim.files.tables.table import read_numbers
from cosim.files.tables.xlsx import is_workbook, open_archive
from cosim.files.text.decoding import decode, extension, read_bytes

Matrix = NDArray[np.float64]
Other = tuple[str, ...] | bool | str
"""A variable that is no matrix: its lines of text, True for a sample time of that value, or a phrase for what it is."""

MAX_ENTRIES = 25_000_000
_NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?"
_ENTRY = re.compile(rf"({_NUMBER})(?:/({_NUMBER}))?", re.ASCII)
_OPENING = re.compile(r"\s*(\w+\s*=\s*)?\[\s*[-+.\d\[]")
_NOTATION = 'Write numbers only, with semicolons between rows, as in "[0 1; -1 -0.5]".'


def parse_matrix(text: str) -> Matrix:
    """A matrix in MATLAB's notation, such as "[0 1; -1 -.5]". Entries are numbers or fractions, never expressions."""
    body = re.sub(r"\.\.\..*\n", " ", re.sub(r"%.*", "", text.replace("−", "-"))).strip().rstrip("; ")
    body = re.sub(r"^[A-Za-z]\w*\s*=\s*", "", body)
    transposed = body.endswith(("]'", "].'", "]\u2019"))
    body = body.rstrip(".'\u2019") if transposed else body
    if diagonal := re.fullmatch(r"diag\((\[[^\[\]]*\])\)", body):
        body = diagonal[1]
    if body.startswith("[") and body.endswith("]"):
        body = body[1:-1].strip()
    if body.startswith("[") and body.endswith("]") and not re.search(r"\] +\[", body):
        body = re.sub(r"\]\s*[,;]?\s*\[", ";", body[1:-1])
    rows = [_parse_row(row, text) for row in re.split(r"[;\n]", body) if row.strip()]
    if not rows:
        raise ScenarioError(f"{text[:60]!r} holds no numbers", _NOTATION)
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise ScenarioError(
                f"row {number} of {text[:60]!r} has {len(row)} entries, but row 1 has {len(rows[0])}",
                "Give every row the same length, and write decimals with a point.",
            )
    matrix = np.array(rows)
    if diagonal:
        if min(matrix.shape) > 1 or matrix.size**2 > MAX_ENTRIES:
            raise ScenarioError(f"{text[:60]!r} is not a short list for the diagonal", 'Write it like "diag([1 2])".')
        return np.diag(matrix.ravel())
    return matrix.T.copy() if transposed else matrix


def _parse_row(row: str, text: str) -> list[float]:
    if re.search(r"\d,\d", row) and re.search(r"\d\s+[-+.\d]", row):
        raise ScenarioError(f"the commas in {row.strip()[:60]!r} may be decimal ones", "Write decimals with a point.")
    values = []
    for entry in re.split(r"\s*,\s*|\s+", " ".join(row.split()).removesuffix(",").strip()):
        value = math.nan
        if found := _ENTRY.fullmatch(entry):
            top, bottom = (float(part.lower().replace("d", "e")) for part in found.groups("1"))
            value = top / bottom if bottom else math.nan
        if not math.isfinite(value):
            raise ScenarioError(f"{entry[:30]!r} in {text[:60]!r} is not a finite number", _NOTATION)
        values.append(value)
    return values


def read_model(path: Path) -> tuple[dict[str, Matrix], dict[str, Other]]:
    """The real matrices of a .mat or .npz file, and its other variables. A struct's fields are named like "sys.A"."""
    return _read_named(read_bytes(path), path)


def read_matrix(path: Path, variable: str | None = None) -> Matrix:
    """One finite matrix, from a .mat, .npz or .npy file or a table. A vector is one row."""
    data = read_bytes(path)
    is_named = extension(path) in (".mat", ".npz") or data.startswith(b"MATLAB") or _is_npz(data, path)
    if is_named:
        found, others = _read_named(data, path)
        phrases = {name: other if isinstance(other, str) else "text or a truth value" for name, other in others.items()}
        matrix = _choose({**found, **phrases}, variable, path)
    elif variable is not None:
        problem = f"the file holds one matrix, and no variable {variable!r}"
        raise ScenarioError(problem, "Leave the variable out.", key="variable", file=path)
    elif data.startswith(b"\x93NUMPY"):
        matrix = _as_matrix(_load_npy(data, path))
    elif not is_workbook(data) and _OPENING.match(text := decode(data, path)):
        with located(file=path):
            return parse_matrix(text)
    else:
        return read_numbers(path)
    name = repr(variable) if variable else "the matrix"
    if isinstance(matrix, str):
        raise ScenarioError(f"{name} is {matrix}", "Save it as a real matrix of numbers.", file=path)
    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        problem = f"{name} holds {matrix[row, column]} in row {row + 1}, column {column + 1}"
        raise ScenarioError(problem, "Every entry must be finite.", file=path)
    return matrix


def _choose(found: dict[str, Matrix | str], variable: str | None, path: Path) -> Matrix | str:
    usable = [name for name, value in found.items() if not isinstance(value, str)] or list(found)
    if variable is None:
        if len(usable) == 1:
            return found[usable[0]]
        problem = f"the file holds {len(usable)} matrices"
        raise ScenarioError(problem, f"Name one. {suggest('', usable)}", key="variable", file=path)
    if variable not in found:
        fields = [name for name in usable if variable in name.split(".")]
        mend = suggest(variable if not fields else "", fields or usable)
        raise ScenarioError(f"there is no variable {variable!r}", mend, key="variable", file=path)
    return found[variable]


def _is_npz(data: bytes, path: Path) -> bool:
    return data.startswith(b"PK") and all(name.endswith(".npy") for name in open_archive(data, path).namelist())


def _read_named(data: bytes, path: Path) -> tuple[dict[str, Matrix], dict[str, Other]]:
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        mend = "In MATLAB, save it again with save(name, '-v7')."
        raise ScenarioError("this is a version 7.3 (HDF5) file, which cannot be read", mend, file=path)
    found: dict[str, Matrix] = {}
    others: dict[str, Other] = {}
    entries = 0
    try:
        for name, value in _npz_variables(data, path) if data.startswith(b"PK") else mat_variables(data, MAX_ENTRIES):
            entries += math.prod(getattr(value, "shape", ()))
            if entries > MAX_ENTRIES:
                raise _too_large(path)
            if isinstance(matrix := _as_matrix(value), str):
                others[name] = _as_text(value) or matrix
            elif name.rpartition(".")[2].lower() in ("ts", "dt") and value.dtype == bool and matrix.tolist() == [[1]]:
                others[name] = True  # not one second
            else:
                found[name] = matrix
    except ScenarioError:
        raise
    except MemoryError:
        raise _too_large(path) from None
    except Exception:  # The parsers of both formats let through whatever a damaged file causes.
        mend = "Save it again, with save(name, '-v7') in MATLAB or Octave, or with numpy.savez."
        raise ScenarioError("this is not a readable .mat or .npz file", mend, file=path) from None
    return found, others


def _too_large(path: Path) -> ScenarioError:
    problem = f"the matrices have more than the limit of {MAX_ENTRIES:,} entries"
    return ScenarioError(problem, "Save only the model's matrices, or reduce the model.", file=path)


def _as_matrix(value: Any) -> Matrix | str:
    if hasattr(value, "toarray"):
        if hasattr(value, "check_format"):
            value.check_format()
        value = value.toarray()
    if isinstance(value, np.ndarray) and not value.size:
        return "empty"
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufc":
        return "text, a cell array or an object"
    if value.dtype.kind == "c" and value.imag.any():
        return "complex"
    if value.ndim > 2:
        return f"an array of shape {value.shape}"
    return np.array(value.real, dtype=np.float64, order="C", ndmin=2)


def _as_text(value: Any) -> tuple[str, ...]:
    """The rows of a character array, or the texts of a cell array that holds nothing else."""
    if type(value) is not np.ndarray or value.dtype.kind not in "USO":
        return ()
    if value.dtype.kind != "O":
        return tuple(
            (text.decode(errors="replace") if isinstance(text, bytes) else text).strip()
            for text in value.ravel().tolist()
        )
    cells = [("",) if isinstance(cell, np.ndarray) and not cell.size else _as_text(cell) for cell in value.flat]
    return tuple(cell[0] for cell in cells) if all(len(cell) == 1 for cell in cells) else ()


def _npz_variables(data: bytes, path: Path) -> Iterator[tuple[str, Any]]:
    archive = open_archive(data, path)
    for name in archive.namelist():
        yield name.removesuffix(".npy"), _load_npy(archive.read(name), path)


def _load_npy(data: bytes, path: Path) -> NDArray[Any] | None:
    """The array, or None for Python objects, which are never unpickled."""
    stream = io.BytesIO(data)
    npy = np.lib.format
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if math.prod(shape) <= MAX_ENTRIES:
            is_text = dtype.kind in "US" and math.prod(shape) * dtype.itemsize <= len(data)
            return np.load(io.BytesIO(data), allow_pickle=False) if is_text or dtype.kind in "biufc" else None
    except Exception:  # A damaged header can raise nearly anything.
        raise ScenarioError("this is not a readable NumPy file", "Save it again with NumPy.", file=path) from None
    raise _too_large(path)
