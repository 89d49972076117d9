"""A Gymnasium environment in which an agent decides whom a polling channel asks. See docs/scheduling.md.

import cosim.gym
env = gymnasium.make("cosim/Polling-v0", scenario="plants.toml")
"""

from dataclasses import replace
from typing import Any, SupportsIndex, get_args

import numpy as np

from cosim.api.common import first_variant, warn
from cosim.api.load import Source, load
from cosim.channels.polling import Polling
from cosim.channels.polling.scheduler import View
from cosim.engine.episode import Episode, Measure, observation, start_episode
from cosim.errors import ScenarioError, SimulationError, suggest
from cosim.estimation.estimator import LostDigits
from cosim.routing.flows import SAMPLE
from cosim.routing.layout import Layout
from cosim.scenario.setup import Setup
from cosim.scenario.values.fields import SECOND
from cosim.scenario.values.settings import shown
from cosim.scheduling.tracker import LARGEST, Singles
from cosim.study.cases import prepare, solve

try:
    import gymnasium
except ImportError as error:
    raise ImportError('cosim.gym needs Gymnasium. Install it with: pip install "netcosim[gym]"') from error

__all__ = ["PollingEnv", "observe"]


def observe(view: View) -> Singles:
    """What the environment would show an agent, from a `cosim.extend.Scheduler`'s view."""
    return observation(view.ages, view.variances)


class PollingEnv(gymnasium.Env[Singles, np.int64]):
    """An episode is one run of a policy, by default the first. An action is the index of the sensor to poll.

    An observation is each sensor's age in seconds, and then each state's weighted variance. The reward is minus the
    weighted `"covariance"`, the weighted squared `"error"` or the loops' `"cost"`, since the last action.
    """

    def __init__(
        self, scenario: Source, policy: str | None = None, reward: Measure = "covariance", channel: str | None = None
    ) -> None:
        self._variant, notes = first_variant(load(scenario), policy)
        self._setup: Setup | None = None
        setup = self._setup_of(0)
        with self._variant.origin.blamed():
            self._channel, self._reward = _polling_channel(setup, channel), _measure(setup, reward)
        if self._variant.point:
            warn(notes)
        self._episode, self._actions, self._replication, self._is_open = self._start(setup, 0), [0], 0, False
        view = self._episode.view
        self.sensors = [sensor.name for sensor in view.sensors]
        states = sum(len(plant.model.A) for plant in setup.plants)
        high = np.array([setup.duration / SECOND] * len(self.sensors) + [LARGEST] * states, dtype=np.float32)
        self.action_space = gymnasium.spaces.Discrete(len(self.sensors))
        self.observation_space = gymnasium.spaces.Box(0 * high, high)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Singles, dict[str, Any]]:
        """A `seed` is the number of the replication, so it meets the noise and the losses that `compare` gives that."""
        super().reset(seed=seed)
        self._replication = int(self.np_random.integers(2**20, 2**31)) if seed is None else seed
        self._actions = []
        self._replay(self._setup_of(self._replication))
        if self._episode.is_over:
            raise SimulationError("No sensor had a sample to be polled for. Check their triggers, phases and outages.")
        self._is_open = True
        return self._episode.observe(), {"time": self._episode.view.time}

    def step(self, action: SupportsIndex) -> tuple[Singles, float, bool, bool, dict[str, Any]]:
        if not self._is_open:
            raise gymnasium.error.ResetNeeded("There is no episode under way. Call `reset`.")
        episode = self._episode
        try:
            episode.chooser.answer(action)
            self._actions.append(int(action))
            episode.advance()
            loss = episode.collect()
        except LostDigits:
            loss, episode = self._replay(replace(self._setup_of(self._replication), factored=True)), self._episode
        failed, info = not loss < LARGEST or episode.has_diverged, {"time": episode.clock.now / SECOND}
        self._is_open = not (failed or episode.is_over)
        return episode.observe(), -loss if loss < LARGEST else -LARGEST, failed, episode.is_over and not failed, info

    def _replay(self, setup: Setup) -> float:
        """Start the episode, and take the actions so far. Return the loss of the last."""
        self._episode = episode = self._start(setup, self._replication)
        try:
            episode.advance()
            loss = episode.collect()
            for action in self._actions:
                episode.chooser.answer(action)
                episode.advance()
                loss = episode.collect()
        except LostDigits:
            if setup.factored:
                raise
            return self._replay(replace(setup, factored=True))
        return loss

    def _start(self, setup: Setup, replication: int) -> Episode:
        return start_episode(setup, replication, self._channel, self._reward)

    def _setup_of(self, replication: int) -> Setup:
        """With its plan, if it has one. It is worked out again only if each replication has its own network."""
        if self._setup is None or self._variant.networks is not None:
            variant = self._variant.in_replication(replication)
            self._setup = prepare(variant, solve(variant)).setup
        assert self._setup
        return self._setup


def _polling_channel(setup: Setup, wanted: str | None) -> str:
    layout = Layout(setup)
    polled = [medium for medium, carried in layout.carried.items() if any(each.flow.role == SAMPLE for each in carried)]
    names = [layout.media[medium][0].channel for medium in polled if isinstance(layout.channel(medium), Polling)]
    if not names:
        raise ScenarioError("no sensor's route has a polling channel", 'Give one `kind = "polling"`.', key="channels")
    if wanted is None and len(set(names)) > 1:
        raise ScenarioError("there are several polling channels", f"Pass `channel={names[0]!r}` or another of them.")
    if wanted is not None and wanted not in names:
        raise ScenarioError(f"{shown(wanted)} is no polling channel in use", suggest(wanted, set(names)))
    if not setup.channels[name := wanted or names[0]].shared:
        raise ScenarioError("each link has its own copy of it", "Set `shared = true`.", key=f"channels.{name}")
    return name


def _measure(setup: Setup, reward: Measure) -> Measure:
    if reward not in get_args(Measure):
        raise ScenarioError(f"{shown(reward)} is no `reward`", suggest(reward, get_args(Measure)))
    if reward == "cost" and not any(plant.controller for plant in setup.plants):
        raise ScenarioError("there is no controller, and so no cost", 'Add one, or pass `reward="error"`.')
    return reward


gymnasium.register("cosim/Polling-v0", "cosim.gym:PollingEnv")
