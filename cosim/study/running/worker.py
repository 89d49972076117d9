"""What a local worker does first. This module imports nothing heavy, so that it takes effect at once."""

import gc
import math
import os
import signal
import threading
from contextlib import suppress
from importlib import import_module
from typing import Any

from joblib.externals.loky import process_executor


def settle_in(lifeline: Any) -> None:
    """Leave Ctrl-C to the parent, go when it goes, however that happens, and load the engine."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(lifeline,), daemon=True).start()
    # Loky would take compiling, or one large run, for a leak, and replace the worker with a warning.
    process_executor._MEMORY_LEAK_CHECK_DELAY = math.inf
    gc.disable()  # Modules are never garbage, and looking for any among them takes a fifth of the time to load them.
    import_module("cosim.study.running.jobs")
    gc.freeze()
    gc.enable()


def _end_with(lifeline: Any) -> None:
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)
