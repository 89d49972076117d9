"""The variables of a .mat file.

SciPy's compiled reader trusts the file: a damaged tag crashes the interpreter, and a stated size is allocated at once.
So the tags of a version 5 to 7 file are checked first.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.files.text.decoding import MAX_BYTES

_MAX_DEPTH = 32
# Types of element, and classes of array, as the format numbers them.
_PLAIN = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_ARRAY, _COMPRESSED = 14, 15
_TEXT, _SPARSE, _LAST_NUMERIC, _OPAQUE = 4, 5, 15, 17
_COMPLEX_FLAG = 0x800


def mat_variables(data: bytes, max_entries: int) -> Iterator[tuple[str, Any]]:
    """Each variable as SciPy reads it, with a struct's fields apart. Raises `MemoryError` for too large a file."""
    if 0 not in data[:4]:  # A zero there marks version 4, which SciPy reads in Python.
        _check_file(memoryview(data), "<" if data[126:128] == b"IM" else ">", max_entries)
    variables = _load(data, as_in_matlab=False)
    # A logical comes as a byte, as a small whole number does. Asking for MATLAB's types drops imaginary parts.
    if bytes_ := [
        name for name, value in variables.items() if getattr(value, "dtype", None) == np.uint8 and value.size == 1
    ]:
        typed = _load(data, as_in_matlab=True)
        variables |= {name: typed[name] for name in bytes_}
    yield from variables.items()


def _load(data: bytes, as_in_matlab: bool) -> dict[str, Any]:
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        variables = loadmat(io.BytesIO(data), mat_dtype=as_in_matlab)
    return dict(
        field for name, value in variables.items() if not name.startswith("__") for field in _fields(name, value)
    )


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if type(value) is np.ndarray and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value.flat[0][field])
    else:
        yield name, value


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    offset = 0
    while offset + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, offset)
        if kind >> 16:  # A small element shares its eight bytes with its tag.
            yield kind & 0xFFFF, data[offset + 4 : offset + 4 + (kind >> 16)]
            offset += 8
        else:
            yield kind, data[offset + 8 : offset + 8 + length]
            offset += 8 + length + (0 if kind == _COMPRESSED else -length % 8)


def _check_file(data: memoryview, order: str, max_entries: int) -> None:
    room = MAX_BYTES
    for element in _elements(data[128:], order):
        if element[0] == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(element[1], room)
            if (room := room - len(unpacked)) <= 0:
                raise MemoryError
            element = next(_elements(memoryview(unpacked), order))
        if (max_entries := max_entries - _count_entries(*element, order, 0)) < 0:
            raise MemoryError


def _count_entries(kind: int, content: memoryview, order: str, depth: int) -> int:
    """The entries that an element states, its nested arrays included. Raises `ValueError` if it is malformed."""
    if kind in _PLAIN or (kind == _ARRAY and not content):
        return 0
    parts = list(_elements(content, order))
    if kind != _ARRAY or depth > _MAX_DEPTH or len(parts[0][1]) != 8:
        raise ValueError(kind)
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    array_class = flags & 0xFF
    if _TEXT <= array_class <= _LAST_NUMERIC:
        # Flags, shape, name and values; then imaginary parts, and a sparse array's two indices.
        needed = 4 + bool(flags & _COMPLEX_FLAG) + 2 * (array_class == _SPARSE)
        if len(parts) < needed or any(part not in _PLAIN for part, _ in parts):
            raise ValueError(array_class)
    shape = [0] if array_class == _OPAQUE else np.frombuffer(parts[1][1], f"{order}u4")[:32].tolist()
    return math.prod(shape) + sum(_count_entries(*part, order, depth + 1) for part in parts)
