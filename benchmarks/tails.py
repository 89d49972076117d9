"""What tails and deadlines cost.

They cannot be turned off, and two runs differ by more than they take. So the time spent in them is clocked within the
run. That is an upper bound, since it includes the mean age and the delays, which share their functions.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

from benchmarks.release import README_EXAMPLE
from benchmarks.timing import WORKLOADS, Row, race, simulating
from cosim.engine.scoring.ages import Ages
from cosim.engine.scoring.error_tails import ErrorTails, TickSquares
from cosim.engine.scoring.integral import IntegratedScore
from cosim.engine.scoring.packet_statistics import PacketStatistics

CLOCKED = {
    Ages: ("__init__",),
    PacketStatistics: ("add_delivered", "close"),
    TickSquares: ("of",),
    IntegratedScore: ("_before_arrivals", "_weigh"),
    ErrorTails: ("add", "close"),
}


def _added(simulate: Callable[[], Any]) -> float:
    spent = []

    def clocked(function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any, **options: Any) -> Any:
            start, result = time.process_time(), function(*arguments, **options)
            spent.append(time.process_time() - start)
            return result

        return run

    def once() -> float:
        spent.clear()
        simulate()
        return sum(spent)

    simulate()
    with ExitStack() as stack:
        for owner, names in CLOCKED.items():
            for name in names:
                stack.enter_context(patch.object(owner, name, clocked(getattr(owner, name))))
        shares = [inside / (whole - inside) for _ in range(5) for whole, inside in race(once, rounds=1)]
    return sorted(shares)[2]


def measure() -> Iterator[Row]:
    busy = simulating(WORKLOADS / "busy_bus.toml", {"sensors.*.deadline": "50 ms"})
    yield "tails and deadlines on `busy_bus`", f"at most {_added(busy):.1%} more", "at most 5%"
    continuous = simulating(README_EXAMPLE, {"duration": "600 s"})
    yield "the same on one sensor, in continuous time", f"at most {_added(continuous):.1%} more", ""
