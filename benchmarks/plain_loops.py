"""The pendulums on a bus as one would write them with SimPy and FilterPy, to time the engine against.

It is plain but not wasteful. Matrices are discretized once for each span, noise is drawn ahead, and the cost is a
trapezoid sum. Every sample arrives before the next tick, so the filter never replays. It leaves out `iae` and `nees`.
"""

from functools import cache

import numpy as np
import simpy
from filterpy.kalman import KalmanFilter
from scipy.linalg import block_diag, expm, solve_discrete_are

A = np.array([[0, 1, 0, 0], [0, -0.18, 2.67, 0], [0, 0, 0, 1], [0, -0.45, 31.2, 0]])
B = np.array([[0], [1.82], [0], [4.55]])
C, Q, R = np.eye(4)[[0, 2]], np.diag([0, 1e-3, 0, 1e-3]), 1e-6
STATE_COST, INPUT_COST = np.diag([1.0, 0, 10, 0]), 0.01
STEP, PERIOD, AIRTIME, WARMUP = 10, 20, 1, 5000  # milliseconds
HELD = np.block([[A, B], [np.zeros((1, 5))]])


@cache
def held(span: int) -> tuple[np.ndarray, np.ndarray]:
    moved = expm(HELD * span / 1000)
    return moved[:4, :4].copy(), moved[:4, 4].copy()


def integral(A: np.ndarray, Q: np.ndarray, span: int) -> np.ndarray:
    n = len(A)
    van_loan = expm(np.block([[-A, Q], [np.zeros((n, n)), A.T]]) * span / 1000)
    return van_loan[n:, n:].T @ van_loan[:n, n:]


def simulate(seconds: int = 100, loops: int = 8, seed: int = 0) -> dict[str, float]:
    (F, G), Qd, ticks = held(STEP), integral(A, Q, STEP), seconds * 1000 // STEP
    (Fp, Gp), W = held(PERIOD), integral(HELD.T, block_diag(STATE_COST, INPUT_COST), PERIOD)
    S = solve_discrete_are(Fp, Gp[:, None], W[:4, :4], W[4:, 4:], s=W[:4, 4:])
    K = (Gp @ S @ Fp + W[4, :4]) / (Gp @ S @ Gp + W[4, 4])
    random, env = np.random.default_rng(seed), simpy.Environment()
    waiting, delays = simpy.Store(env), []
    cost = squares = claims = 0.0

    def bus():
        while True:
            deliver, value, sampled = yield waiting.get()
            yield env.timeout(AIRTIME)
            deliver(value, sampled)

    def loop():
        nonlocal cost, squares, claims
        pushes = random.multivariate_normal(np.zeros(4), Qd, ticks, method="eigh")
        noises = R**0.5 * random.standard_normal((ticks, 2))
        kalman = KalmanFilter(dim_x=4, dim_z=2)
        kalman.x, kalman.P, kalman.F, kalman.Q, kalman.H, kalman.R = (
            np.zeros(4),
            1e-4 * np.eye(4),
            F,
            Qd,
            C,
            R * np.eye(2),
        )
        kalman.B = np.column_stack([G, held(STEP - AIRTIME)[1]])  # of the input at a tick, and of its change
        x, applied, changes, assumed, newest = 0.01 * random.standard_normal(4), 0.0, [], 0.0, 0

        def fuse(value, sampled):
            nonlocal newest
            kalman.update(value)
            newest = sampled

        def act(value, sampled):
            changes.append((env.now, value))
            delays.append(env.now - sampled)

        for tick in range(ticks):
            counted, change = env.now >= WARMUP, 0.0
            if counted:
                error = kalman.x - x
                squares += error @ error
                claims += kalman.P.trace()
                cost += x @ STATE_COST @ x + INPUT_COST * applied**2
            if env.now % PERIOD == 0:
                waiting.put((fuse, C @ x + noises[tick], env.now))
            else:
                ahead, gain = held(AIRTIME)
                change = -K @ (ahead @ kalman.x + gain * assumed) - assumed
                waiting.put((act, assumed + change, newest))
            yield env.timeout(STEP)
            x = F @ x + G * applied + pushes[tick]
            while changes:
                time, value = changes.pop(0)
                x += held(env.now - time)[1] * (value - applied)
                cost += counted * INPUT_COST * (value**2 - applied**2) * (env.now - time) / STEP
                applied = value
            kalman.predict(np.array([assumed, change]))
            assumed += change

    for process in (bus(), *(loop() for _ in range(loops))):
        env.process(process)
    env.run(seconds * 1000)
    counted = ticks - WARMUP // STEP
    return {
        "cost": cost / counted,
        "mse": squares / counted,
        "predicted_mse": claims / counted,
        "loop_delay": np.mean(delays) / 1000,
    }
