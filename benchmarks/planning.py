"""How good and how quick the planners are, and how near their forecasts come to a simulation."""

import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import cosim
from benchmarks.timing import race
from cosim.queueing.queues import periodic_sojourn
from cosim.scenario.scenario import variants

Row = tuple[str, str, str]
RANGES = {"periods": ["10 ms", "20 ms", "40 ms", "80 ms", "160 ms"], "bits": list(range(9, 17))}


def random_plant(seed: int, states: int = 3, sensors: int = 2) -> dict[str, Any]:
    """The paper's attitude example with a random `A`. A larger one also gets random outputs and noise levels."""
    random = np.random.default_rng(seed)
    plant = {"A": random.standard_normal((states, states)), "Q": [0, 0, 0.2], "weights": [1, 0, 0]}
    outputs, noises, ranges = np.eye(states)[:2], [0.0056, 0.003], [3.1416, 2.618]
    if (states, sensors) != (3, 2):
        plant = {"A": plant["A"] / np.sqrt(states), "Q": 0.2}
        outputs, noises = random.standard_normal((sensors, states)), 10 ** random.uniform(-6, -2, sensors)
        ranges = random.uniform(2, 20, sensors).tolist()
    tables = {
        f"s{i}": {"C": [outputs[i]], "R": noises[i], "period": "40 ms", "range": ranges[i]} for i in range(sensors)
    }
    return {"duration": 1000, "warmup": 900, "step": "10 ms", "plant": plant, "sensors": tables}


def excess(plants: int, methods: list[str], *, objective: str, states: int = 3, sensors: int = 2) -> np.ndarray:
    """Plants by methods: how far each method's error lies above the optimum, as a share of it."""
    settings = {"budget": 250 * sensors, "objective": objective, **RANGES}
    errors = []
    for seed in range(plants):
        scenario = cosim.load(random_plant(seed, states, sensors))
        plans = [cosim.plan(scenario, "allocation", method=each, **settings) for each in ("exact", *methods)]
        errors.append([plan.planned_mse for plan in plans])
    return np.array(errors)[:, 1:] / np.array(errors)[:, :1] - 1


def gap(scenario: cosim.Scenario, period: str) -> tuple[float, float]:
    """The load, and ``planned_mse / predicted_mse - 1``, with the shortest period held at `period`."""
    plan = cosim.plan(scenario, "sampling_rate", min_period=period, max_period=period)
    runs = cosim.compare(plan.scenario, workers=1, progress=False).runs
    return plan.candidates["load"].iloc[0], plan.planned_mse / runs["predicted_mse"].mean() - 1


def shipped(name: str, policy: str, settings: dict[str, Any]) -> cosim.Scenario:
    return cosim.load(variants(cosim.load(name, settings), policy)[0].document)


def gaps() -> Iterator[Row]:
    constant = {"channels.link": {"kind": "ideal", "delay": "25 ms"}, "duration": "60 s", "replications": 1}
    for name, policy, settings, periods, target in [
        ("rate_and_bits", "by_hand", constant, ["10 ms", "40 ms", "160 ms"], "0.01%"),
        ("sampling_rate", "eager", {}, ["100 ms", "40 ms", "31 ms", "25 ms"], "5%"),
        ("factory", "periodic", {"duration": "120 s"}, ["200 ms", "100 ms", "60 ms", "45 ms"], "5%"),
        ("tdma_star", "together", {}, ["600 ms", "400 ms", "310 ms", "250 ms"], "5%"),
        ("multihop_line", "no_retries", {"channels.radio.loss": 0.1, "duration": "3000 s"}, ["4 s", "1.5 s"], "5%"),
        ("multihop_line", "retries", {"channels.radio.loss": 0.3, "duration": "3000 s"}, ["4 s", "2.1 s"], "5%"),
    ]:
        loads, found = np.array([gap(shipped(name, policy, settings), period) for period in periods]).T
        where = f"loads {loads.min():.0%} to {loads.max():.0%}" if loads.any() else "25 ms of delay"
        worst = found[np.abs(found).argmax()]
        yield f"planned against predicted error: {name} ({policy}), {where}", f"{worst:+.4%}", f"within {target}"


def closed_forms() -> Iterator[Row]:
    """With no `step`, a Wiener plant with perfect sensors has the mean age as its error."""
    exponential = {"kind": "queue", "bitrate": 620, "service": "exponential"}
    for what, sensors, channel, age in [
        ("a delay of 32 ns", [{}], {"kind": "queue", "bitrate": 1e9}, 0.05 + 32e-9),
        ("D/M/1", [{}], exponential, 0.05 + periodic_sojourn(32 / 62) * 32 / 620),
        ("60 Hz beside 30 Hz", [{"period": "60 Hz"}, {"period": "30 Hz"}], None, 1 / 120),
        ("7 ms beside 11.3 ms", [{"period": 0.007}, {"period": 0.0113}], None, 0.0035 - 0.007**2 / 0.0113 / 6),
        ("2 random phases", [{"count": 2, "phase": "random"}], None, 0.1 / 3),
        ("30 random phases", [{"count": 30, "phase": "random"}], None, 0.1 / 31),
    ]:
        tables = {f"s{i}": {"C": 1, "R": 0, "period": 0.1, **keys} for i, keys in enumerate(sensors)}
        scenario = {"duration": 100, "warmup": 1, "plant": {"A": 0, "Q": 1}, "sensors": tables}
        period = tables["s0"]["period"]
        loaded = cosim.load({**scenario, "channels": channel and {"link": channel}})
        plan = cosim.plan(loaded, "sampling_rate", min_period=period, max_period=period)
        yield f"planned error against a closed form: {what}", f"{plan.planned_mse / age - 1:+.4%}", "within 1%"


def masses(count: int, *, on_a_bus: bool) -> cosim.Scenario:
    """Different plants, each with a sensor of its own."""
    random = np.random.default_rng(1)
    draws = zip(
        random.uniform(1, 50, count), random.uniform(0.5, 3, count), 10 ** random.uniform(-2, 0, count), strict=True
    )
    plants = {f"p{i}": {"A": [[0, 1], [-spring, -damper]], "Q": Q} for i, (spring, damper, Q) in enumerate(draws)}
    sensors = {f"s{name}": {"plant": name, "C": [[1, 0]], "R": 1e-4, "period": "40 ms", "range": 20} for name in plants}
    channels = {"bus": {"kind": "queue", "bitrate": 500 * count}} if on_a_bus else None
    return cosim.load(
        {"duration": 100, "warmup": 50, "step": "10 ms", "plants": plants, "sensors": sensors, "channels": channels}
    )


def many_plants() -> Iterator[Row]:
    for on_a_bus, where in ((False, "within a budget"), (True, "on a loaded bus")):
        budgets = {count: {} if on_a_bus else {"budget": 253 * count} for count in (5, 50)}
        plans = (
            partial(cosim.plan, masses(count, on_a_bus=on_a_bus), "allocation", **RANGES, **own)
            for count, own in budgets.items()
        )
        (few, _), (many, plan) = race(*plans, rounds=1 if on_a_bus else 3)
        measured = f"{many / few:.1f} times ({many:.1f} s; {plan._proposal.method})"
        yield f"allocation for 50 independent plants {where}, beside 5", measured, "at most 30 times"


def measure() -> list[Row]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cosim.CosimWarning)
        rows = []
        for what, plants, size in [
            ("100 random plants, 2 sensors", 100, {"objective": "lifted"}),
            ("20 random plants, 4 sensors", 20, {"objective": "mean", "states": 4, "sensors": 4}),
        ]:
            search, greedy = excess(plants, ["search", "greedy"], **size).T
            for method, shares, target in (("search", search, "0.1%, 1%"), ("greedy", greedy, "none")):
                measured = f"{shares.mean():.3%}, {shares.max():.3%}"
                rows.append((f"allocation above the optimum, mean and worst: {method}, {what}", measured, target))

        scenario, errors = cosim.load(random_plant(0, states=10, sensors=20)), {}
        for method in ("greedy", "auto"):
            start = time.process_time()
            errors[method] = cosim.plan(scenario, "allocation", budget=5000, method=method, **RANGES).planned_mse
            seconds = time.process_time() - start
        rows.append(("allocation of 20 sensors on 10 states, CPU time", f"{seconds:.1f} s", "about 10 s"))
        rows.append(("its error against the greedy search's", f"{errors['auto'] / errors['greedy'] - 1:+.2%}", "below"))
        return [*rows, *many_plants(), *gaps(), *closed_forms()]


if __name__ == "__main__":
    for row in measure():
        print("{}: {} (target: {})".format(*row))
