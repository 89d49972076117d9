"""The plain engine's sensors, and what their silence says."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from cosim.numerics.arrays import square_root
from cosim.numerics.sampling import sample_time


@dataclass(eq=False)
class Packet:
    source: int  # negative for competing traffic
    tick: int
    value: np.ndarray
    bits: int
    handed: int
    node: str
    destination: str
    fate: str = "in_flight"
    ended: int | None = None
    queued: int = 0
    tries: int = 0
    sampled: int = 0


@dataclass
class Silence:
    source: int
    tick: int
    handed: int  # when its packet would have been
    centre: np.ndarray
    width: np.ndarray


def samples_at(sensor, tick, step):
    return tick * step >= sensor.phase and (tick * step - sensor.phase) % sensor.period == 0


def sample_times(sensor, setup):
    """Only the draws of the jitter come from the engine."""
    number, period = 0, sensor.period + sensor.period_excess
    while (time := sensor.phase + round(number * period)) < setup.ticks * setup.step:
        yield time + int(sample_time(0, 0.0, 0, *sensor.timing[3:], number))
        number += 1


def reading(sensor, truth, tick, streams):
    spread = square_root(sensor.R)
    y = (
        sensor.C @ truth[tick]
        + spread @ streams.by_tick("noise", sensor.name).normal(np.array([tick]), spread.shape[1])[0]
    )
    if sensor.range is not None:
        level = sensor.range / 2 ** (sensor.bits - 1)
        y = np.round(y / level) * level
        y = np.clip(y, -sensor.range, sensor.range) if sensor.clips else y
    return y


def noise_of(sensor):
    level = 0 if sensor.range is None else sensor.range / 2 ** (sensor.bits - 1)
    return sensor.believed_R + np.eye(len(sensor.C)) * level**2 / 12


def is_due(sensor, waited, moved):
    trigger = sensor.trigger
    overdue = trigger.max_silence is not None and waited + sensor.period > trigger.max_silence
    return waited >= trigger.min_interval and (moved or overdue)


def packet_of(index, sensor, tick, time, y):
    handed = time + sensor.processing_delay
    return Packet(index, tick, y, sensor.bits * len(y), handed, sensor.node, sensor.destination, sampled=time)


def sensor_packets(index, sensor, truth, setup, streams):
    trigger = sensor.trigger
    last = previous = last_time = before = None
    area = 0
    for number, time in enumerate(sample_times(sensor, setup)):
        tick, at = time // setup.step, np.array([time // setup.step])
        if tick >= setup.ticks or (tick == before and trigger.kind.startswith("send_on")):
            continue
        y = reading(sensor, truth, tick, streams)
        if trigger.kind == "periodic":
            send = True
        elif trigger.kind == "random":
            send = streams.by_tick("trigger", sensor.name).uniform(at)[0] < trigger.probability
        elif trigger.kind == "pattern":
            send = trigger.send[number % len(trigger.send)]
        elif last is None:
            send = True
        else:
            area = area + (y + previous - 2 * last) * (sensor.period / 1e9) / 2
            moved = (
                np.abs(y - last) > trigger.delta if trigger.kind == "send_on_delta" else np.abs(area) > trigger.alpha
            )
            send = is_due(sensor, time - last_time, moved.any())
        previous, before = y, tick
        if send:
            last, last_time, area = y, time, 0
            yield packet_of(index, sensor, tick, time, y)


def truncate(x, P, c, noise, centre, width):
    """The mean and covariance, given that ``c x + noise`` lay within `width` of `centre`."""
    deviation = np.sqrt(c @ P @ c + noise)
    a, b = (centre - width - c @ x) / deviation, (centre + width - c @ x) / deviation
    at_a, at_b = np.exp(-np.square([a, b]) / 2) / np.sqrt(2 * np.pi) / (ndtr(b) - ndtr(a))
    mean, square, gain = at_a - at_b, 1 + a * at_a - b * at_b, P @ c / deviation
    return x + gain * mean, P - np.outer(gain, gain) * (1 - square + mean**2)
