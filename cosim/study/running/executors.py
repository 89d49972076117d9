"""Where runs are made: in this process, in local workers, or on a cluster."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from numbers import Integral
from timeit import timeit
from typing import Any, Protocol

from numba.core.event import install_timer

from cosim.errors import ScenarioError
from cosim.numerics.jit.kernel_cache import announce
from cosim.scenario.values.settings import shown
from cosim.study.running.jobs import Job, Outcome, attempt, shortened

MOST_WORKERS = 1024
WORTH_WORKERS = 10.0  # seconds of work; starting them costs up to four, and two then save only half of the rest
_SETTLING = 0.25  # seconds of runs before their pace is believed


class Executor(Protocol):
    def map(self, jobs: Sequence[Job]) -> Iterator[tuple[int, Outcome]]:
        """Each job's place in `jobs` and its outcome, as they finish."""

    def close(self) -> None: ...


class Serial:
    def map(self, jobs: Sequence[Job]) -> Iterator[tuple[int, Outcome]]:
        return enumerate(map(attempt, jobs))

    def close(self) -> None:
        pass


class Automatic:
    """Works alone until the work in sight would pay for workers on every core."""

    def __init__(self) -> None:
        self._pool: Executor | None = None
        self._spent = 0.0
        self._runs = 0

    def map(self, jobs: Sequence[Job]) -> Iterator[tuple[int, Outcome]]:
        done = 0
        if len(jobs) > 1 and not self._runs and not self._pool and _estimate(jobs[0]) > WORTH_WORKERS / 2:
            self._hire()
        while done < len(jobs) and not self._pool:
            start = time.perf_counter()
            with install_timer("numba:compiler_lock", self._discount):
                outcome = attempt(jobs[done])
            self._spent += time.perf_counter() - start
            self._runs += 1
            yield done, outcome
            done += 1
            if len(jobs) - done > 1 and self._work_in_sight(done, len(jobs)) > WORTH_WORKERS:
                self._hire()
        if self._pool:
            for place, outcome in self._pool.map(jobs[done:]):
                yield done + place, outcome

    def _discount(self, seconds: float) -> None:
        """Compiling is done once, so it says nothing of the runs to come."""
        self._spent -= seconds

    def _work_in_sight(self, done: int, total: int) -> float:
        if self._spent < _SETTLING:
            return 0.0
        # A search asks for a few runs at a time, so there the time spent tells what is still to come.
        is_search = self._runs > done
        return max(self._spent / self._runs * (total - done), self._spent if is_search else 0.0)

    def _hire(self) -> None:
        from cosim.study.running.pool import Pool, cores

        self._pool = Pool(cores()) if cores() > 1 else Serial()

    def close(self) -> None:
        if self._pool:
            self._pool.close()


@contextmanager
def compiling_ahead(jobs: Sequence[Job]) -> Iterator[None]:
    """On a machine's first run, a second core compiles too while this one plans and works."""
    from cosim.study.running.pool import Pool, cores

    announce()
    with closing(Pool(1)) as pool:
        if cores() > 1:
            pool.rehearse(jobs)
        yield


def _estimate(job: Job) -> float:
    """Roughly the seconds that a job takes once compiled, so that a long first run does not leave cores idle."""
    probe = shortened(job)
    attempt(probe)
    taken, fixed = (timeit(partial(attempt, each), number=1) for each in (probe, shortened(probe)))
    return max(taken - fixed, taken / 10) * job.setup.ticks / probe.setup.ticks


@contextmanager
def executor(workers: int | None, client: Any) -> Iterator[Executor]:
    """`client` is a Dask client or a scheduler's address. No worker starts before there is work for it."""
    chosen: Executor
    if client is not None:
        if workers is not None:
            raise ScenarioError("both local workers and a cluster are asked for", "Give one of them.", key="workers")
        from cosim.study.running.cluster import Cluster

        chosen = Cluster(client)
    elif workers is None:
        chosen = Automatic()
    elif whole(workers, "workers", 1, MOST_WORKERS) == 1:
        chosen = Serial()
    else:
        from cosim.study.running.pool import Pool

        chosen = Pool(int(workers))
    with closing(chosen):
        yield chosen


def whole(value: Any, key: str, least: int, most: int) -> int:
    """Check an argument that counts something."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        problem = f"{shown(value)} is not a whole number from {least} to {most:,}"
        raise ScenarioError(problem, "Give one, or leave it out.", key=key)
    return int(value)
