"""The decorators behind every compiled kernel."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

from cosim.numerics.jit.kernel_cache import KernelCache
from cosim.numerics.jit.linking import LinkOnly, linked_late

Function = TypeVar("Function", bound=Callable[..., Any])

# A function would inherit `_nrt`, reference counting, from its caller, so each decorator states it.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk."""
    return _cached(function, _nrt=True)


def kernel(function: Function) -> Function:
    """Like `compiled`, for a function that allocates no arrays.

    Without Numba's reference counting, handing a tuple of arrays to a small function costs next to nothing.
    """
    return _cached(function, _nrt=False)


def inner(function: Function) -> Function:
    """A `kernel` that only other kernels call. Called from Python, it runs as plain Python.

    It returns numbers, or tuples of numbers and arrays.
    """
    return register_jitable(_nrt=False, pipeline_class=LinkOnly, **_OPTIONS)(function)


def inline(function: Function) -> Function:
    """An `inner` function that is copied into its callers: for thin ones that run at every tick."""
    return register_jitable(_nrt=False, forceinline=True, pipeline_class=LinkOnly, **_OPTIONS)(function)


def deferred(function: Function) -> Function:
    """An `inner` function that many runs never reach. It is compiled, or read from disk, when one first does.

    Its annotation must say what it returns: a number or nothing.
    """
    linked_late(function, _cached(function, _nrt=False, no_cpython_wrapper=True))
    return function


def deferred_allocating(function: Function) -> Function:
    """Like `deferred`, for a function that allocates arrays for its own use."""
    linked_late(function, _cached(function, _nrt=True, no_cpython_wrapper=True))
    return function


def is_cold(function: Any) -> bool:
    """Whether a kernel has yet to be compiled on this machine."""
    return not getattr(function, "overloads", True) and function._cache.is_empty()


def _cached(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT
        return function
    try:
        dispatcher._cache = KernelCache(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        numba.config.CACHE_DIR = str(_private_folder())
        dispatcher._cache = KernelCache(function)
    return dispatcher


def _private_folder() -> Path:
    """A temporary folder that outlives this process if it is safely ours: cached machine code gets executed."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"cosim-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return folder
    return Path(tempfile.mkdtemp(prefix="cosim-kernels-"))
