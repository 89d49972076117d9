"""One BLAS thread for each run: workers do not fight, and sums are taken in one order everywhere."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

from threadpoolctl import ThreadpoolController


class _Limit:
    """The limit holds for a whole process, so runs on several threads share it, and the last one lifts it."""

    def __init__(self) -> None:
        import_module("scipy.linalg")  # It brings a BLAS of its own, which must be loaded to be found.
        self.controller = ThreadpoolController()
        self.holders = 0
        self.held: Any = None


_limit = cache(_Limit)
_LOCK = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _LOCK:
        limit = _limit()
        if not limit.holders:
            limit.held = limit.controller.limit(limits=1, user_api="blas")
        limit.holders += 1
    try:
        yield
    finally:
        with _LOCK:
            limit.holders -= 1
            if not limit.holders:
                limit.held.restore_original_limits()
