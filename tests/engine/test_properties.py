import gc

import numpy as np
import pandas as pd
import pytest
import simpy
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from cosim.engine.record import Trace
from cosim.engine.run import Replication, run
from cosim.plant.linear import LinearPlant
from tests.scenarios import OTHER_TRIGGERS, PLAIN_TRIGGERS, scenarios, setup_of, traced, walk

EVERYTHING = scenarios(PLAIN_TRIGGERS[3:] + OTHER_TRIGGERS + PLAIN_TRIGGERS[:1], ("truncated",), ("replay",))


@settings(max_examples=120)
@given(EVERYTHING, st.integers(1, 30))
def test_the_block_size_changes_nothing_whatever_the_triggers(document, block):
    setup = setup_of(document)
    (_, packets, estimates), (_, other_packets, other_estimates) = traced(setup), traced(setup, block=block)
    order = ["sensor", "sequence"]
    pd.testing.assert_frame_equal(*(each.sort_values(order, ignore_index=True) for each in (packets, other_packets)))
    pd.testing.assert_frame_equal(estimates, other_estimates, rtol=1e-5, atol=1e-6)


@settings(max_examples=25)
@given(EVERYTHING)
def test_a_run_repeats_exactly_traced_or_not_and_another_replication_differs(document):
    setup = setup_of(document)
    first = run(setup, 3).summary
    np.testing.assert_equal(run(setup, 3, trace=Trace(every=3)).summary, first)
    assert run(setup, 4).summary["mse"] != first["mse"]


@settings(max_examples=40)
@given(scenarios())
def test_every_packet_that_has_no_fate_is_still_in_the_network(document):
    document |= {"warmup": 0, "traffic": {}}
    document["channels"]["link"].pop("delay", None)
    replication = Replication(setup_of(document), 0, None)
    network, handed, send = replication.network, [], replication.network.send
    network.send = lambda node, packet: (handed.append(packet), send(node, packet))
    summary = replication.run().summary
    on_air = sum(port.busy_until >= network.clock.now for port in network.ports.values())
    assert summary["packets_in_flight"] == on_air + sum(medium.queue_length() for medium in network.media.values())
    fates = sum(summary[f"packets_{fate}"] for fate in ("delivered", "lost", "dropped", "in_flight"))
    assert fates == summary["packets_sent"] == len(set(handed))


@settings(max_examples=30)
@given(scenarios())
def test_an_added_sensor_changes_neither_the_plant_nor_another_sensors_samples(document):
    extra = {**document["sensors"]["s0"], "phase": "random"}
    more = {**document, "sensors": {"extra": extra, **document["sensors"]}}
    (_, packets, estimates), (_, more_packets, more_estimates) = traced(setup_of(document)), traced(setup_of(more))
    columns = ["sensor", "sampled_at", "value"]
    others = more_packets[~more_packets.sensor.astype(str).str.startswith("extra")]
    assert (
        others[columns].sort_values(columns).to_numpy().tolist()
        == packets[columns].sort_values(columns).to_numpy().tolist()
    )
    assert estimates.truth.equals(more_estimates.truth)


def test_policies_see_the_same_noise_at_the_same_tick():
    every, some = (traced(setup_of(walk(sensor={"period": period})))[1] for period in ("10 ms", "70 ms"))
    assert some.value.tolist() == every.value[::7].tolist()


@settings(max_examples=40)
@given(EVERYTHING)
def test_the_plants_future_changes_no_earlier_estimate(document):
    states = len(document["plant"]["A"])
    calm = {**document["plant"], "B": np.eye(states), "u": None, "disturbance": None}
    kicked = {**calm, "disturbance": {"times": ["300 ms"], "values": [[40] * states]}}
    before, after = (traced(setup_of({**document, "plant": plant}))[2] for plant in (calm, kicked))
    early = before.time <= 0.3
    pd.testing.assert_frame_equal(before[early], after[early], check_exact=True)
    assert not before.truth.equals(after.truth)


@settings(max_examples=40)
@given(EVERYTHING)
def test_what_a_lost_packet_carried_changes_no_estimate(document):
    document["channels"]["link"]["loss"] = 0.3
    setup = setup_of(document)
    record, _, expected = traced(setup)
    assume(record.summary["packets_lost"])
    tampered = Replication(setup, 0, Trace())
    lose = tampered.network.lose

    def garble(packet):
        packet.body = packet.body[:24] + np.full(len(packet.body) // 8 - 3, 1e6).tobytes()
        lose(packet)

    tampered.network.lose = garble
    assert tampered.run().traces["estimates"]["estimate"].tolist() == expected.estimate.tolist()


class Glitching(LinearPlant):
    """Its sensors misread one tick."""

    glitch: int = 0

    def blocks(self, *arguments, **options):
        for block in super().blocks(*arguments, **options):
            block.read = lambda sensor, ticks, read=block.read: (
                read(sensor, ticks) + 5.0 * (ticks == self.glitch)[:, None]
            )
            yield block


@pytest.mark.parametrize("predictor", ["linear", "model"])
def test_a_lost_value_that_moved_the_band_changes_no_estimate_before_the_next_arrival(predictor):
    trigger = {"kind": "prediction", "predictor": predictor, "delta": 0.4}
    setup = setup_of(walk({"kind": "ideal", "loss": 0.3, "delay": "35 ms"}, sensor={"trigger": trigger}))
    _, packets, estimates = traced(setup)
    lost = packets[packets.fate == "lost"].sampled_at.iloc[3]
    plant = Glitching.model_construct(**dict(setup.plant), glitch=round(lost * 100))
    _, _, changed = traced(setup.with_plant(kind=plant))
    unknowable = estimates.time < lost + 0.01 + 0.035
    assert estimates[unknowable].equals(changed[unknowable])
    assert not estimates.equals(changed)


@pytest.mark.parametrize(
    "channel",
    [{"kind": "queue", "bitrate": "1 Mbit/s"}, {"kind": "tdma", "bitrate": "1 Mbit/s", "slot": "100 us"}],
    ids=["queue", "tdma"],
)
def test_events_are_spent_on_packets_and_not_on_samples_or_idle_slots(channel, monkeypatch):
    steps = []
    step = simpy.Environment.step
    monkeypatch.setattr(simpy.Environment, "step", lambda clock: steps.append(step(clock)))
    sensor = {"trigger": {"kind": "send_on_delta", "delta": 1}}
    sent = run(setup_of(walk(channel, sensor=sensor, duration=300)), 0).summary["packets_sent"]
    assert sent > 100
    assert (
        len(steps) <= sent * (2 if channel["kind"] == "queue" else 3) + 30
    )  # The sensor's, and one or two for the hop.


def test_a_run_leaves_nothing_for_a_later_collection():
    setup = setup_of(walk(duration=1))
    gc.collect()
    run(setup, 0)
    assert not [each for each in gc.get_objects() if type(each).__name__ == "Replication"]
