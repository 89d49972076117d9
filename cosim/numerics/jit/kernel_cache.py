"""Keeps kernels' machine code on disk, under a fingerprint of all that went into it.

Numba copies callees and constants into a kernel, but looks for changes only in the kernel's own file.
"""

import contextlib
import enum
import functools
import hashlib
import logging
import os
import pickle
import sys
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_DECORATORS = ("compiled.py", "linking.py")
_PATIENCE = 60  # seconds that a process waits for another, which may have been stopped
_ANNOUNCED = "_COSIM_COMPILING"  # In the environment, so that workers do not repeat what their parent has said.


class KernelCache(FunctionCache):
    """Numba chooses the folder, and raises RuntimeError if it can write to none."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _Files(function, Path(self.cache_path))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """None makes Numba compile. If another process is compiling the same, its result is awaited."""
        if (found := super().load_overload(sig, target_context)) is not None:
            return found
        announce()
        with contextlib.suppress(OSError, NotImplementedError):  # Where there are no locks, each compiles its own.
            self._lock.acquire(timeout=_PATIENCE)
        if (found := super().load_overload(sig, target_context)) is not None:
            self._lock.release(force=True)
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        finally:
            self._lock.release(force=True)

    def is_empty(self) -> bool:
        return not any(self._cache_file.folder.glob(f"*-{self._cache_file.fingerprint}.*.nbc"))

    @functools.cached_property
    def _lock(self) -> Any:
        from filelock import FileLock  # slow to load, and needed only to compile

        return FileLock(
            self._cache_file.folder / f"{self._cache_file.module}.{self._cache_file.function.__name__}.lock"
        )


def announce() -> None:
    """Compiling would look like a hang if nothing were said."""
    if _ANNOUNCED not in os.environ:
        os.environ[_ANNOUNCED] = "1"
        logging.getLogger("cosim").warning("Compiling for this machine. It takes up to a minute, and is done once.")


class _Files:
    """A file for each signature, whose name says all about it. With no index, processes can write side by side."""

    def __init__(self, function: FunctionType, folder: Path) -> None:
        self.function, self.folder = function, folder
        self.module = Path(function.__code__.co_filename).stem
        self.python = f"py{sys.version_info.major}{sys.version_info.minor}{getattr(sys, 'abiflags', '')}"

    @functools.cached_property
    def fingerprint(self) -> str:
        """Taken at the first call, when every name that the kernel uses is bound."""
        decorators = [
            *(_digest(str(Path(__file__).with_name(name))) for name in _DECORATORS),
            numba.__version__,
            np.__version__,
        ]
        return self._hash([decorators, self.function])

    def load(self, key: Any) -> Any:
        try:
            return pickle.loads(self._path(key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: Any, data: Any) -> None:
        path, draft = self._path(key), self.folder / f"{uuid.uuid4().hex[:16]}.tmp"
        with contextlib.suppress(OSError):  # A full disk costs only the time to compile again.
            try:
                draft.write_bytes(dumps(data))
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
            self._remove(keep=self.fingerprint)

    def flush(self) -> None:
        self._remove(keep=None)

    def _path(self, key: Any) -> Path:
        name = f"{self.module}.{self.function.__name__}-{self.fingerprint}.{self.python}.{self._hash(key)}.nbc"
        return self.folder / name

    def _remove(self, keep: str | None) -> None:
        """Delete this kernel's other versions, and those of kernels that have left its module."""
        for path in self.folder.glob(f"{self.module}.*-*.{self.python}.*nb[ci]"):
            name, _, fingerprint = path.name.split(".")[1].partition("-")
            if fingerprint != keep if name == self.function.__name__ else name not in self.function.__globals__:
                path.unlink(missing_ok=True)

    def _hash(self, value: Any) -> str:
        facts = _Survey(self.function.__module__.partition(".")[0]).facts(value)
        return hashlib.sha256("\0".join(facts).encode()).hexdigest()[:16]


class _Survey:
    """Describes a value as the compiler sees it, following names through the functions of one package."""

    def __init__(self, package: str) -> None:
        self.package = package
        self.seen: set[FunctionType] = set()

    def facts(self, value: Any) -> Iterator[str]:
        value = getattr(value, "py_func", value) if callable(value) else value
        if isinstance(value, FunctionType) and self._owns(value.__module__):
            yield from self._function(value)
        elif isinstance(value, CodeType):
            yield from self.facts([value.co_code, value.co_names, value.co_consts])
        elif isinstance(value, numba.types.Type):
            # Numba tells named tuples apart by their class, and would miss a change in the order of the fields.
            parts = value.types if isinstance(value, numba.types.BaseTuple) else ()
            yield from self.facts([str(value), type(value), getattr(value, "instance_class", None), parts])
        elif isinstance(value, type):
            yield from self._class(value)
        elif isinstance(value, tuple | list):
            yield f"{len(value)} of {getattr(value, '_fields', '')}"
            for item in value:
                yield from self.facts(item)
        elif isinstance(value, np.ndarray):
            yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
        elif isinstance(value, frozenset):
            yield from sorted(map(repr, value))
        elif isinstance(value, int | float | complex | str | bytes | enum.Enum | np.generic | np.dtype):
            yield repr(value)
        else:
            yield getattr(value, "__name__", type(value).__name__)

    def _function(self, function: FunctionType) -> Iterator[str]:
        yield f"{function.__module__}.{function.__qualname__}"
        if function in self.seen:
            return
        self.seen.add(function)
        code, cells = function.__code__, [cell.cell_contents for cell in function.__closure__ or ()]
        # The file has the decorators and overloads. The code is what runs, should the file change after its import.
        yield from self.facts([_digest(code.co_filename), code, function.__defaults__, cells])
        yield from self._bound(sorted(set(_names(code))), function.__globals__, ())

    def _bound(self, names: Iterable[str], namespace: dict[str, Any], within: tuple[Any, ...]) -> Iterator[str]:
        """What these names mean in a module, and as attributes of the package's modules among them."""
        for name in names:
            if name in namespace:
                value = namespace[name]
                yield name
                yield from self.facts(value)
                if isinstance(value, ModuleType) and self._owns(value.__name__) and value not in within:
                    yield from self._bound(names, vars(value), (*within, value))

    def _class(self, kind: type) -> Iterator[str]:
        yield kind.__qualname__
        if issubclass(kind, enum.Enum):
            yield from map(repr, kind)
        elif hasattr(kind, "_fields"):
            yield from self.facts([kind._fields, list(getattr(kind, "_field_defaults", {}).values())])
        elif self._owns(kind.__module__):  # such as a structref, whose methods are overloads beside it
            yield _digest(sys.modules[kind.__module__].__file__ or "")

    def _owns(self, module: str | None) -> bool:
        return (module or "").partition(".")[0] == self.package


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that some code mentions, with those of the functions inside it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


@functools.cache
def _digest(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:  # inside an archive
        return ""
