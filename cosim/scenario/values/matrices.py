"""Matrices in a scenario: their spellings, their shapes, and what makes a covariance."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo, WithJsonSchema

from cosim.errors import ScenarioError, suggest
from cosim.files.models.matrices import parse_matrix, read_matrix
from cosim.numerics.arrays import Floats, symmetric
from cosim.scenario.values.fields import Count, Flag, Name
from cosim.scenario.values.inputs import Context
from cosim.scenario.values.settings import Settings, parse, shown

LARGEST = 1e100  # so that products of entries stay finite


class MatrixSource(Settings):
    """A matrix in a file, or a variable of the plant's `system`."""

    file: Name | None = None
    variable: Name | None = None
    transpose: Flag = False
    rows: tuple[Count, ...] | None = None


def as_array(value: Any, context: Context) -> Floats:
    """A read-only array of at most two dimensions, from any spelling."""
    if isinstance(value, Mapping):
        array = _fetch(parse(MatrixSource, value, context), context)
    elif isinstance(value, str):
        array = _from_text(value.strip(), context)
    else:
        array = _from_numbers(value)
    if not array.size:
        raise ScenarioError(f"{shown(value)} is empty", "Give at least one number.")
    if not (np.abs(array) <= LARGEST).all():
        raise ScenarioError(f"{shown(value)} holds NaN, infinity or a number past 1e100", "Give finite numbers.")
    return frozen(array)


def frozen(array: Any) -> Floats:
    copy = np.array(array, dtype=float, order="C")
    copy.flags.writeable = False
    return copy


def _from_numbers(value: Any) -> Floats:
    cells = np.array(value, dtype=object)
    if cells.ndim > 2 or not {type(cell) for cell in cells.flat} <= {int, float}:
        mend = "Write rows of numbers of equal length, such as [[0, 1], [0, 0]]."
        raise ScenarioError(f"{shown(value)} is not a matrix", mend)
    try:
        return cells.astype(float)
    except OverflowError:
        return np.array(np.inf)


def _from_text(text: str, context: Context) -> Floats:
    if text in context.variables:
        return context.variables[text]
    structs = {name.rpartition(".")[0] for name in context.variables if "." in name}
    if text.rpartition(".")[0] not in structs and PurePath(text).suffix[1:].isalpha() and not text.startswith("["):
        return context.inputs.read(text, read_matrix)
    if text.replace(".", "_").isidentifier() and not text.startswith("."):
        return _fetch(MatrixSource(variable=text), context)
    return parse_matrix(text)


def _fetch(source: MatrixSource, context: Context) -> Floats:
    if source.file is not None:
        array = context.inputs.read(source.file, read_matrix, variable=source.variable)
    elif source.variable is not None and source.variable in context.variables:
        array = context.variables[source.variable]
    elif context.variables:
        problem = f"the plant's system has no variable {source.variable!r}"
        raise ScenarioError(problem, suggest(source.variable, context.variables))
    else:
        mend = 'Give numbers, `{ file = "...", variable = "..." }`, or a variable of the file in `plant.system`.'
        raise ScenarioError(f"{source.variable!r} is not a matrix", mend)
    array = array.T if source.transpose else array
    if source.rows is None:
        return array
    if max(source.rows, default=0) >= len(array):
        raise ScenarioError(f"there is no row {max(source.rows)}", f"Rows run from 0 to {len(array) - 1}.", key="rows")
    return array[list(source.rows)]


def _validate(value: Any, info: ValidationInfo) -> Floats:
    assert isinstance(info.context, Context)
    return as_array(value, info.context)


Matrix = Annotated[Floats, PlainValidator(_validate), WithJsonSchema({"type": ["number", "array", "string", "object"]})]


def describe(array: Floats) -> str:
    size = " by ".join(map(str, array.shape)) if array.ndim == 2 else f"{array.size} long"
    return f"{shown(array.tolist())} is {size}"


def vector(array: Floats, size: int, key: str, each: str = "state") -> Floats:
    """`size` numbers, or one that stands for all."""
    if array.ndim == 0:
        return frozen(np.full(size, array))
    if array.size != size or size not in array.shape:
        raise ScenarioError(describe(array), f"Give {size} numbers, one for each {each}.", key=key)
    return frozen(array.ravel())


def with_rows(array: Floats, rows: int, key: str) -> Floats:
    """A matrix with a row for each state. A flat list is one column."""
    matrix = array if array.ndim == 2 else array.reshape(-1, 1)
    if len(matrix) != rows:
        raise ScenarioError(describe(array), f"Give {rows} rows, one for each state.", key=key)
    return matrix


def covariance(array: Floats, size: int, key: str) -> Floats:
    """A number times the identity, a diagonal, or a full matrix that is positive semidefinite up to rounding."""
    if array.ndim == 0 or array.shape == (1, 1):
        P = np.eye(size) * array.item()
    elif array.shape in ((size,), (1, size), (size, 1)):
        P = np.diag(array.ravel())
    elif array.shape == (size, size):
        P = array
    else:
        mend = f"Give a number, a diagonal of {size}, or a {size} by {size} matrix."
        raise ScenarioError(describe(array), mend, key=key)
    _require_semidefinite(P, shown(array[:7].tolist() if array.ndim else array.tolist()), key)
    return frozen(symmetric(P))


def cost(array: Floats, size: int, key: str) -> Floats:
    """The matrix of a quadratic cost, which is written as a covariance is."""
    try:
        return covariance(array, size, key)
    except ScenarioError as error:
        if not error.mend.startswith("Give a number"):
            error.problem = f"{shown(array.tolist())} is not symmetric and positive semidefinite"
            error.mend = "A cost cannot be negative. Give weights of zero or more, such as a diagonal."
        raise


def _require_semidefinite(P: Floats, quoted: str, key: str) -> None:
    """The correlations are judged, so that a fault among small variances does not hide behind a large one."""
    problem, variances = f"{quoted} is not positive semidefinite", np.diag(P)
    if variances.min() < 0:
        mend = "A variance cannot be negative. If that is only rounding, make its row and column 0."
        raise ScenarioError(f"{problem}: it has the variance {variances.min():.3g}", mend, key=key)
    scale = np.sqrt(variances)
    room = np.outer(scale, scale)
    if (np.abs(P - P.T) > 1e-6 * room).any():
        raise ScenarioError(f"{quoted} is not symmetric", "A covariance equals its transpose.", key=key)
    if (np.abs(P) > 2 * room).any() or np.linalg.eigvalsh(symmetric(P) / np.where(room > 0, room, 1))[0] < -1e-7:
        mend = "Correlations cannot pass 1: shrink the entries off the diagonal, or raise those on it."
        lowest = np.linalg.eigvalsh(symmetric(P))[0]  # In far-apart units, rounding may hide it.
        raise ScenarioError(problem + f": it has the eigenvalue {lowest:.3g}" * bool(lowest < 0), mend, key=key)
