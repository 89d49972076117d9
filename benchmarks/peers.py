"""The engine beside what its users would otherwise run."""

import random
from collections.abc import Iterator

import ciw
import numpy as np
import simpy
from ns.packet.dist_generator import DistPacketGenerator
from ns.packet.sink import PacketSink
from ns.port.port import Port
from scipy.linalg import expm

from benchmarks import plain_bus
from benchmarks.timing import WORKLOADS, Row, loaded_queue, race, simulating

PACKETS = 100_000


def with_ciw() -> int:
    arrivals, services = [ciw.dists.Exponential(10)], [ciw.dists.Exponential(12.5)]
    ciw.seed(0)
    network = ciw.create_network(arrival_distributions=arrivals, service_distributions=services, number_of_servers=[1])
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(PACKETS / 10)
    return simulation.nodes[-1].number_of_individuals


def with_ns() -> int:
    env, draw = simpy.Environment(), random.Random(0).expovariate
    source = DistPacketGenerator(env, "probe", lambda: draw(10), lambda: draw(1 / 4), flow_id=0)
    source.out = port = Port(env, rate=400, qlimit=1000)
    port.out = sink = PacketSink(env)
    env.run(PACKETS / 10)
    return sink.packets_received[0]


def bare_timeouts() -> int:
    def ticker():
        while True:
            yield env.timeout(1)

    env = simpy.Environment()
    env.process(ticker())
    env.run(5 * PACKETS)
    return 5 * PACKETS


def heat_rod(states: int = 200, ticks: int = 1000) -> dict:
    A = 4 * (np.eye(states, k=1) + np.eye(states, k=-1) - 2 * np.eye(states))
    rows = np.eye(states)[states // 8 :: states // 4]
    sensors = {f"probe{i}": {"C": [row], "R": 0.01, "period": 0.01} for i, row in enumerate(rows)}
    return {"duration": ticks / 100, "step": 0.01, "plant": {"A": A, "Q": 1}, "sensors": sensors}


def with_numpy(rod: dict) -> float:
    """The textbook filter with one joint update and the short covariance form: no network, and no consistency check."""
    A, C = rod["plant"]["A"], np.vstack([sensor["C"] for sensor in rod["sensors"].values()])
    n, R, generator = len(A), 0.01 * np.eye(len(C)), np.random.default_rng(0)
    van_loan = expm(np.block([[-A, np.eye(n)], [np.zeros((n, n)), A.T]]) * 0.01)
    F = np.where(np.abs(van_loan[n:, n:].T) < 1e-100, 0, van_loan[n:, n:].T)  # Denormal products would slow it down.
    Q = F @ van_loan[:n, n:]
    spread, truth, x, P, claims = np.linalg.cholesky(Q), generator.standard_normal(n), np.zeros(n), np.eye(n), []
    for _ in range(round(rod["duration"] * 100)):
        y, CP = C @ truth + 0.1 * generator.standard_normal(len(C)), C @ P
        K = np.linalg.solve(CP @ C.T + R, CP).T
        x, P = x + K @ (y - C @ x), P - K @ CP
        claims.append(np.trace(P))
        truth, x, P = F @ truth + spread @ generator.standard_normal(n), F @ x, F @ P @ F.T + Q
    return float(np.mean(claims))


def measure() -> Iterator[Row]:
    (ours, run), (theirs, plain) = race(simulating(WORKLOADS / "busy_bus.toml"), plain_bus.simulate)
    what = "`busy_bus`, beside plain SimPy and FilterPy"
    yield what, f"{theirs / ours:.1f} times faster ({ours:.2f} s, {theirs:.1f} s)", "10, and 20 if it can be had"
    both = "; ".join(f"{name} {run.summary[name]:.3g}, {plain[name]:.3g}" for name in plain)
    yield "the same two, on different random paths", both, "alike"

    (ours, run), *others = race(simulating(loaded_queue(PACKETS)), with_ciw, with_ns, bare_timeouts)
    ours /= run.summary["packets_sent"]
    by_ciw, by_ns, timeout = (seconds / count for seconds, count in others)
    for name, theirs in (("Ciw", by_ciw), ("ns.py", by_ns)):
        measured = f"{theirs / ours:.1f} times faster ({ours * 1e6:.1f} µs, {theirs * 1e6:.1f} µs)"
        yield f"a packet through a loaded queue and a filter, beside {name}'s queue alone", measured, "3"
    yield (
        "the same packet, in bare SimPy timeouts",
        f"{ours / timeout:.1f} (of {timeout * 1e6:.2f} µs)",
        "1 is the floor",
    )

    rod = heat_rod()
    (ours, run), (theirs, claimed) = race(simulating(rod), lambda: with_numpy(rod))
    assert np.isclose(run.summary["predicted_mse"], claimed), "the two filters differ"
    yield (
        "200 states, beside a plain NumPy filter",
        f"{theirs / ours:.2f} times as fast ({ours:.2f} s, {theirs:.2f} s)",
        "1",
    )
