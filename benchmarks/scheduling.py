"""What scheduling by value costs, and how fast the Gymnasium environment is."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.plain_polling import PlainPolling
from benchmarks.timing import WORKLOADS, Row, race, simulating
from cosim.gym import PollingEnv

STEPS = 5000
PLANT = {"F": [[1, 0.1], [0, 0.98]], "Q": [[0.01, 0], [0, 0.1]], "C": [[1, 0]], "R": [[0.1]]}


def polled(count: int) -> dict[str, Any]:
    links = [{"from": f"probe_{i}", "to": "estimator", "directed": True, "loss": 0.15} for i in range(count)]
    links += [{"from": "estimator", "to": f"probe_{i}", "directed": True} for i in range(count)]
    return {
        "duration": STEPS,
        "step": 1,
        "plants": {"cart": {"count": count, "discrete": True, "A": PLANT["F"], "Q": PLANT["Q"]}},
        "sensors": {"probe": {"C": PLANT["C"], "R": PLANT["R"], "period": 1}},
        "network": {"links": links},
        "channels": {"air": {"kind": "polling", "bitrate": 40}},
    }


def play(env: Any) -> float:
    """One episode of taking turns, and its mean reward."""
    env.reset(seed=0)
    rewards, is_over, count = [], False, int(env.action_space.n)
    while not is_over:
        _, reward, _, is_over, _ = env.step(len(rewards) % count)
        rewards.append(reward)
    return float(np.mean(rewards))


def measure() -> Iterator[Row]:
    for name, loss in (("three_masses", 0), ("twenty_walks", 0), ("twenty_walks", 0.2)):
        settings = ({"channels.bus.discipline": each, "channels.bus.loss": loss} for each in ("value", "freshest"))
        (value, _), (freshest, _) = race(*(simulating(WORKLOADS / f"{name}.toml", each) for each in settings))
        what = f"`value` on `{name}`" + f" at {loss:.0%} loss" * bool(loss)
        yield f"{what}, beside `freshest`", f"{value / freshest:.1f} times the time", "at most 5"

    for count in (3, 20):
        envs = PollingEnv(polled(count)), PlainPolling(count, **PLANT, loss=0.15, steps=STEPS)
        (own, reward), (plain, expected) = race(*(partial(play, env) for env in envs))
        assert abs(reward / expected - 1) < 0.15, "the two must simulate the same model"
        measured = f"{plain / own:.1f} times the steps a second ({STEPS / own:,.0f})"
        yield f"`cosim.gym` with {count} plants, beside plain SimPy and FilterPy", measured, "at least 5"
