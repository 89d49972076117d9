"""The Gymnasium environment, and the way back from it into a study."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import cosim
import cosim.gym
from cosim import extend
from cosim.engine import episode
from tests.network.rig import document

# A poll and its answer take one step.
WALKS = document(
    {"kind": "polling", "bitrate": 40},
    {name: {"C": np.eye(2)[[i]], "R": 0} for i, name in enumerate("ab")},
    plant={"discrete": True, "A": np.eye(2), "Q": [1, 10], "P0": [5, 0], "weights": [1, 2]},
    step=1,
    duration=4,
)
MIXED = {  # The second plant falls into parts, and the third has no sensor.
    "duration": 0.6,
    "step": "10 ms",
    "plants": {
        "cart": {"A": [[0, 1], [0, 0]], "Q": [0, 1]},
        "rods": {"A": np.diag([-1, 0, 1, -2, 0]), "Q": [1, 2, 3, 4, 5], "weights": [1, 2, 0, 1, 1]},
        "unseen": {"A": [[-1]], "Q": 1},
    },
    "sensors": {
        "x": {"plant": "cart", "measures": "x1", "R": 0.1, "period": "30 ms", "processing_delay": "15 ms"},
        "v": {"plant": "cart", "measures": "x2", "R": 0.1, "period": "10 ms"},
        "rod": {"plant": "rods", "measures": ["x2", "x5"], "R": 0.1, "period": "10 ms"},
    },
    "channels": {"air": {"kind": "polling", "bitrate": 5000, "loss": 0.1}},
}


def play(env, choose, seed=0):
    steps, is_over = [(env.reset(seed=seed)[0], 0.0)], False
    while not is_over:
        observation, reward, failed, is_over, _ = env.step(choose(steps[-1][0]))
        assert not failed
        steps.append((observation, reward))
    return np.array([observation for observation, _ in steps]), np.array([reward for _, reward in steps[1:]])


def oldest(observation):
    return int(observation[:3].argmax())


@pytest.mark.filterwarnings("error")
def test_it_passes_gymnasiums_own_check():
    check_env(gymnasium.make("cosim/Polling-v0", scenario=MIXED).unwrapped, skip_render_check=True)


def test_each_step_shows_the_ages_and_variances_and_pays_for_its_tick():
    env = gymnasium.make("cosim/Polling-v0", scenario=WALKS)
    env.reset(seed=0)
    for action, shown in ((0, [1, 1, 1, 20]), (0, [1, 2, 1, 40]), (1, [2, 1, 2, 20])):
        observation, reward, *ends, _ = env.step(action)
        assert (observation, reward, ends) == (pytest.approx(shown), pytest.approx(-sum(shown[2:])), [False, False])
    assert env.step(0)[1:4] == (0, False, True)


@pytest.mark.parametrize("step", [{"step": "10 ms"}, {}], ids=["ticks", "continuous"])
def test_the_quick_way_gives_the_filters_own_covariances(monkeypatch, step):
    env = cosim.gym.PollingEnv({key: value for key, value in MIXED.items() if key != "step"} | step)
    quick = play(env, oldest)
    assert isinstance(env._episode, episode.TrackedEpisode)
    monkeypatch.setattr(episode, "_can_track", lambda *_: False)
    for own, expected in zip(quick, play(env, oldest), strict=True):
        assert own == pytest.approx(expected, rel=1e-6, abs=1e-8)


@extend.register("trained")
class Trained(extend.Scheduler):
    def choose(self, view):
        return oldest(cosim.gym.observe(view))


@pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
@pytest.mark.parametrize(("reward", "column"), [("covariance", "predicted_mse"), ("error", "mse")])
def test_a_policy_earns_what_it_gets_as_a_scheduler_in_the_same_replication(reward, column):
    rewards = play(cosim.gym.PollingEnv(MIXED, reward=reward), oldest, seed=3)[1]
    scenario = cosim.load(MIXED, {"channels.air.order": "trained", "warmup": "10 ms"})
    assert -rewards.sum() / 59 == pytest.approx(cosim.simulate(scenario, replication=3).summary[column])


def test_an_episode_ends_before_a_starved_plant_overflows():
    env = cosim.gym.PollingEnv(cosim.load(WALKS, {"plant.A": np.diag([1, 100]), "duration": 1000}))
    env.reset(seed=0)
    steps = [env.step(0) for _ in range(9)]
    assert [failed for _, _, failed, *_ in steps] == [False] * 8 + [True]
    assert steps[-1][0] in env.observation_space
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(0)


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"channels.net.kind": "queue"}, {}, "no sensor's route has a polling channel"),
        ({"channels.net.shared": False}, {}, r"channels\.net.*shared = true"),
        ({}, {"reward": "cost"}, "no controller"),
        ({}, {"reward": "eror"}, "Did you mean 'error'"),
    ],
)
def test_what_cannot_be_an_environment_is_refused(settings, options, message):
    with pytest.raises(cosim.ScenarioError, match=message):
        cosim.gym.PollingEnv(cosim.load(WALKS, settings), **options)
