"""The polling environment as one would write it without cosim: SimPy, and a FilterPy filter for each plant."""

import gymnasium
import numpy as np
import simpy
from filterpy.kalman import KalmanFilter


class PlainPolling(gymnasium.Env):
    """Copies of a discrete plant with one sensor each. A poll and its answer take a step, and answers may be lost."""

    def __init__(self, count, F, Q, C, R, loss, steps):
        self.count, self.loss, self.steps = count, loss, steps
        self.F, self.Q, self.C, self.R = (np.array(each, dtype=float) for each in (F, Q, C, R))
        self.action_space = gymnasium.spaces.Discrete(count)
        self.observation_space = gymnasium.spaces.Box(0, np.inf, (count * (1 + len(F)),))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.clock, self.sampled = simpy.Environment(), np.zeros(self.count)
        self.states = self.np_random.standard_normal((self.count, len(self.F)))
        self.filters = [KalmanFilter(dim_x=len(self.F), dim_z=len(self.C)) for _ in range(self.count)]
        for each in self.filters:
            each.F, each.Q, each.H, each.R = self.F, self.Q, self.C, self.R
        self.clock.process(self.plants())
        return self.observe(), {}

    def plants(self):
        spread = np.linalg.cholesky(self.Q)
        while True:
            yield self.clock.timeout(1)
            self.states = self.states @ self.F.T + self.np_random.standard_normal(self.states.shape) @ spread.T

    def poll(self, sensor):
        time, noise = self.clock.now, np.sqrt(np.diag(self.R)) * self.np_random.standard_normal(len(self.C))
        sample = self.C @ self.states[sensor] + noise
        yield self.clock.timeout(1)
        if self.np_random.random() >= self.loss:
            self.filters[sensor].update(sample)
            self.sampled[sensor] = time
        for each in self.filters:
            each.predict()

    def step(self, action):
        self.clock.run(self.clock.process(self.poll(action)))
        observation = self.observe()
        return observation, -float(observation[self.count :].sum()), False, self.clock.now >= self.steps, {}

    def observe(self):
        variances = [each.P.diagonal() for each in self.filters]
        return np.concatenate([self.clock.now - self.sampled, *variances], dtype=np.float32)
