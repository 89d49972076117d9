"""Runs on a Dask cluster. Each setup travels with all that it read, so workers need no shared disk."""

import logging
import socket
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import cache
from itertools import islice
from typing import Any

from cosim import __version__
from cosim.errors import CosimWarning, ScenarioError
from cosim.scenario.values.settings import shown
from cosim.study.running.jobs import Job, Outcome, attempt_packed, pack, reason

_CONNECT_SECONDS = 10
_KNOCKS, _KNOCK_SECONDS = 8, 0.25  # for a scheduler that a script started a moment ago
_IN_FLIGHT = 4096  # enough to feed a large cluster, and few enough to keep its scheduler quick


class Cluster:
    def __init__(self, client: Any) -> None:
        try:
            import distributed
        except ImportError:
            mend = 'Install cosim with its `cluster` extra, or `pip install "dask[distributed]"`.'
            raise ScenarioError("a cluster needs Dask, which is not installed", mend, key="scheduler") from None
        self._distributed = distributed
        self._is_ours = isinstance(client, str)
        self._futures: dict[Any, int] = {}
        if self._is_ours:
            try:
                _knock(*distributed.comm.get_address_host_port(client))
                client = distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError, TypeError, OverflowError, NotImplementedError) as error:
                mend = "Give the address that `dask scheduler` prints, such as tcp://HOST:8786."
                raise ScenarioError(f"no scheduler answers at {client!r} ({error})", mend, key="scheduler") from None
        elif not isinstance(client, distributed.Client):
            mend = "Give a `distributed.Client`, or a scheduler's address."
            raise ScenarioError(f"{shown(client)} is not a Dask client", mend, key="client")
        self._client = client

    def map(self, jobs: Sequence[Job]) -> Iterator[tuple[int, Outcome]]:
        client = self._client
        if jobs and not client.nthreads():
            warnings.warn("The cluster has no workers yet, so the study waits for them.", CosimWarning, stacklevel=2)

        @cache
        def sent(setup: Any) -> Any:
            # The scheduler can make a task's result again when a worker dies, but not data that was scattered.
            return client.submit(bytes, pack(setup), pure=False)

        waiting = enumerate(jobs)
        finished = self._distributed.as_completed(loop=client.loop)

        def feed(count: int) -> None:
            for place, job in islice(waiting, count):
                future = client.submit(
                    attempt_packed, sent(job.setup), job.replication, job.trace, __version__, pure=False
                )
                self._futures[future] = place
                finished.add(future)

        feed(_IN_FLIGHT)
        for future in finished:
            yield self._futures.pop(future), self._outcome(future)
            feed(1)

    def _outcome(self, future: Any) -> Outcome:
        try:
            return future.result()
        except self._distributed.KilledWorker:
            return "every worker that took it died, perhaps for want of memory"
        except (CancelledError, OSError) as error:
            raise ConnectionError(f"the connection to the cluster was lost ({type(error).__name__})") from None
        except Exception as error:
            return f"a worker could not start it ({reason(error)}). Install cosim on every machine."

    def close(self) -> None:
        if self._futures and self._client.status == "running":
            with suppress(OSError):
                self._client.cancel(list(self._futures))
        if self._is_ours:
            # A client that is closed while it tries to reconnect logs a traceback, after we have said what is wrong.
            logger = logging.getLogger("distributed")
            level = logger.level
            logger.setLevel(logging.CRITICAL)
            try:
                self._client.close()
            finally:
                logger.setLevel(level)


def _knock(host: str, port: int) -> None:
    """Raise `OSError` if nothing listens there. Dask would keep trying for its whole timeout."""
    for _ in range(_KNOCKS):
        with suppress(ConnectionRefusedError), socket.create_connection((host, port), _CONNECT_SECONDS):
            return
        time.sleep(_KNOCK_SECONDS)
    raise ConnectionRefusedError("the connection was refused")
