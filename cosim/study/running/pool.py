"""Worker processes on this machine.

They are loky's: fresh interpreters that do not run the user's script again, so they need no `__main__` guard.
"""

import signal
import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from functools import cache
from multiprocessing import Pipe, resource_tracker

from joblib import cpu_count
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from cosim import __version__
from cosim.study.running.jobs import Job, Outcome, attempt_packed, pack, shortened
from cosim.study.running.worker import settle_in

_ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_ATTEMPTS = 2
_MOST_REHEARSALS = 16
_MOST_SECONDS_TO_PASS_ON = 2


def cores() -> int:
    """Those that this process may use, within a container's or a batch job's limits."""
    return cpu_count()


class Pool:
    """Each worker has an executor to itself, so that one that dies takes only its own run with it."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._workers: list[ProcessPoolExecutor] = []
        self._latest: dict[int, Future[Outcome]] = {}  # by worker
        self._lifeline, self._held_end = Pipe(duplex=False)

    def map(self, jobs: Sequence[Job]) -> Iterator[tuple[int, Outcome]]:
        packed = cache(pack)
        is_first = not self._workers
        while len(self._workers) < min(self._size, len(jobs)):
            self._workers.append(self._start())

        def submit(slot: int, job: Job) -> Future[Outcome]:
            arguments = (packed(job.setup), job.replication, job.trace, __version__)
            try:
                self._latest[slot] = self._workers[slot].submit(attempt_packed, *arguments)
            except BrokenProcessPool:
                self._workers[slot].shutdown(kill_workers=True)
                self._workers[slot] = self._start()
                self._latest[slot] = self._workers[slot].submit(attempt_packed, *arguments)
            return self._latest[slot]

        if is_first and len(self._workers) > 1:  # One worker compiles, and the others find its machine code on disk.
            for job in _rehearsals(jobs):
                wait([submit(0, shortened(job))])

        waiting = deque(range(len(jobs)))
        running: dict[Future[Outcome], tuple[int, int]] = {}
        deaths: Counter[int] = Counter()

        def feed(slot: int) -> None:
            if waiting:
                place = waiting.popleft()
                running[submit(slot, jobs[place])] = slot, place

        for slot in range(len(self._workers)):
            feed(slot)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                slot, place = running.pop(future)
                if error := future.exception():
                    deaths[place] += 1
                    if deaths[place] < _ATTEMPTS:
                        waiting.appendleft(place)
                feed(slot)
                if not error:
                    yield place, future.result()
                elif deaths[place] == _ATTEMPTS:
                    yield place, "its worker died twice, perhaps for want of memory"

    def rehearse(self, jobs: Sequence[Job]) -> None:
        """Have one worker compile what these jobs need, and do not wait for it.

        After the first it goes from the last backwards, and so meets whoever makes them in order halfway.
        """
        *rest, first = _rehearsals(jobs)
        setups = [pack(shortened(job).setup) for job in (first, *rest)]
        self._workers.append(self._start())
        self._latest[0] = self._workers[0].submit(_attempt_all, setups)

    def _start(self) -> ProcessPoolExecutor:
        worker = ProcessPoolExecutor(1, initializer=settle_in, initargs=(self._lifeline,), env=_ONE_THREAD)
        with _interrupts_held():
            worker.submit(int)  # The process starts with its first task.
        return worker

    def close(self) -> None:
        # An interrupt may come just after a task was handed over. If loky has not yet passed it on when its worker is
        # killed, loky's own thread ends in a traceback.
        deadline = time.monotonic() + _MOST_SECONDS_TO_PASS_ON
        for future in self._latest.values():
            while not (future.running() or future.done()) and time.monotonic() < deadline:
                time.sleep(0.001)
        for worker in self._workers:
            worker.shutdown(kill_workers=True)
        self._held_end.close()
        self._lifeline.close()


def _attempt_all(setups: Sequence[bytes]) -> Outcome:
    return [attempt_packed(setup, 0, None, __version__) for setup in setups][-1]


def _rehearsals(jobs: Sequence[Job]) -> list[Job]:
    """A job for each mix of kinds, since those decide which kernels a run needs."""
    found: dict[frozenset[object], Job] = {}
    for setup, job in {job.setup: job for job in reversed(jobs)}.items():
        plants = (kind for plant in setup.plants for kind in (plant.kind, plant.estimator))
        kinds = (*plants, *setup.channels.values(), *(each.trigger for each in setup.sensors))
        disciplines = (getattr(channel, "discipline", None) for channel in setup.channels.values())
        found.setdefault(frozenset((*map(type, kinds), *disciplines)), job)
    return list(found.values())[:_MOST_REHEARSALS]


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """A child inherits the mask, so Ctrl-C cannot catch it in the middle of its imports."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # It lifts the mask as it starts, which it would do with the first worker.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
