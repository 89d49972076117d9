"""`discipline = "value"`, against a plain twin that filters from the start for every waiting sample."""

import numpy as np
import pytest

import cosim
from cosim.engine.checks.preflight import preflight
from cosim.engine.run import Replication, run
from cosim.events.packet import DELIVERED, LOST, values_of
from tests.network.rig import document, layout_of, links
from tests.oracle import push

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")

VALUE = {"kind": "queue", "bitrate": 16_000, "discipline": "value"}  # 2 ms for each output
COUPLED = {"A": [[-20, 90, 0], [-90, -5, 40], [0, 0, 10]], "Q": [300, 500, 900], "weights": [1, 0, 3], "u": [0, 900, 0]}
UNLIKE = {
    "a": {"C": [[1, 0, 0]], "R": 0.01, "period": "1 ms"},
    "b": {"C": [[0, 1, 0], [0, 1, 1]], "R": [[0.2, 0.1], [0.1, 0.3]], "period": "5 ms", "processing_delay": "4 ms"},
    "c": {"C": [[0, 0, 1]], "R": 0.1, "period": "3 ms", "phase": "1 ms"},
}


def packets_and_bands(scenario, block=None):
    replication, packets, bands = Replication(layout_of(scenario).setup, 0, None), [], []
    for sensor in replication.sensors:
        sensor.log = lambda new, log=sensor.log: (packets.extend(new), log(new))
    arbiters = replication.network.arbiters
    arbiters._tell = lambda new, tell=arbiters._tell: (
        bands.extend((replication.clock.now, *b) for b in new),
        tell(new),
    )
    record = replication.run(block)
    return replication.setup, packets, bands, record


def worth(setup, known, packet, now):
    """The weighted square of the move that a packet would give the estimate at the time `now`."""
    model, (F, Q), drive = setup.model, setup.model.transition(setup.step), push(setup.model, setup.model.u, setup.step)

    def estimate(packets):
        x, P = model.x0, model.P0
        for tick in range(-(-now // setup.step) + 1):
            if tick:
                x, P = F @ x + drive, F @ P @ F.T + Q
            for each in (each for each in packets if each.tick == tick):
                sensor = setup.sensors[each.source]
                K = P @ sensor.C.T @ np.linalg.inv(sensor.C @ P @ sensor.C.T + sensor.R)
                x, P = x + K @ (values_of(each)[: sensor.outputs] - sensor.C @ x), P - K @ sensor.C @ P
        return x

    return model.weights @ (estimate([*known, packet]) - estimate(known)) ** 2


def contests(packets):
    """Each packet that went on the air, in order, with those that were waiting then."""
    for sent in sorted((each for each in packets if each.started >= 0), key=lambda each: each.started):
        now = sent.started
        left = (each.started if each.started >= 0 else each.ended - 1 if each.ended >= 0 else now for each in packets)
        yield sent, [each for each, until in zip(packets, left, strict=True) if each.handed <= now <= until]


@pytest.mark.parametrize(("channel", "block"), [({}, None), ({"loss": 0.3}, 7)], ids=["clean", "lossy"])
def test_a_queue_sends_the_sample_that_would_move_the_estimate_most(channel, block):
    setup, packets, *_ = packets_and_bands(document(VALUE | channel, UNLIKE, plant=COUPLED, duration="60 ms"), block)
    known, late = [], 0
    for sent, waiting in contests(packets):
        assert sent is max(waiting, key=lambda each: worth(setup, known, each, sent.started))
        late += any(each.tick > sent.tick for each in known)
        known += [sent] * (sent.fate == DELIVERED)
    assert late
    assert {each.source for each in known} == {0, 1, 2}


def test_a_node_on_tdma_chooses_by_its_own_packets_and_takes_them_to_have_arrived():
    sensors = {
        "a": UNLIKE["a"] | {"node": "n"},
        "c": UNLIKE["c"] | {"node": "n"},
        "d": UNLIKE["a"] | {"C": [[1, 1, 1]]},
    }
    channel = VALUE | {"kind": "tdma", "loss": 0.4}
    setup, packets, bands, _ = packets_and_bands(document(channel, sensors, plant=COUPLED, duration="80 ms"))
    known = []
    for sent, waiting in contests([each for each in packets if each.source < 2]):
        assert sent is max(waiting, key=lambda each: worth(setup, known, each, sent.started))
        known.append(sent)
    assert {each.source for each in known} == {0, 1}
    assert LOST in {each.fate for each in known}
    assert not bands


def test_a_loss_on_a_later_hop_sways_no_choice():
    def first_hop(loss):
        network = links("ar", "cr", ("rs", {"channel": "far"}), channel="net")
        scenario = document(None, {name: UNLIKE[name] for name in "ac"}, plant=COUPLED, duration=0.1, network=network)
        scenario["channels"] = {"net": VALUE, "far": {"kind": "ideal", "loss": loss}}
        return [(sent.source, sent.tick) for sent, _ in contests(packets_and_bands(scenario)[1])]

    assert first_hop(0) == first_hop(0.5)


def test_a_loser_is_bounded_by_the_winners_value_once_that_has_arrived():
    """Exact readings of random walks: a value is the square of the change since the last one delivered."""
    scenario = walks(4, VALUE | {"loss": 0.2, "delay": "3 ms"}, duration=0.2)
    _, packets, bands, _ = packets_and_bands(scenario)
    held, expected = np.zeros(4), {}
    for sent, waiting in contests(packets):
        width = abs(values_of(sent)[0] - held[sent.source])
        for each in waiting if sent.fate == DELIVERED else ():
            if each is not sent:
                expected[each.source, each.tick] = sent.ended, held[each.source] - width, held[each.source] + width
        held[sent.source] = held[sent.source] if sent.fate == LOST else values_of(sent)[0]
    assert len(bands) > 0.9 * len(expected) > 150
    for known, sensor, tick, _, low, high in bands:
        assert known >= expected[sensor, tick][0]
        assert (low, high) == pytest.approx(expected[sensor, tick][1:], abs=1e-6)


def walks(count, channel, **tables):
    """Random walks that gain a variance of 1 in each period of 2 ms."""
    sensors = {"probe": {"plant": "walk", "R": 1e-12, "period": "2 ms"}}
    scenario = document(channel, sensors, **{"step": "2 ms", "duration": 2, "warmup": 0.1} | tables)
    scenario["plants"] = {"walk": scenario.pop("plant") | {"Q": 500, "count": count}}
    return scenario


def plain_walks(count, steps=4000):
    """The mean error when the largest goes, and arrives a step later."""
    errors, total, random = np.zeros(count), 0, np.random.default_rng(0)
    for noise in random.standard_normal((steps, count)):
        errors[np.abs(errors).argmax()] = 0
        errors += noise
        total += errors @ errors
    return total / steps


@pytest.mark.parametrize("channel", [{}, {"kind": "can", "bitrate": 47_500}], ids=["queue", "can"])
def test_lost_arbitrations_keep_the_filter_consistent(channel):
    setup = layout_of(walks(8, VALUE | channel)).setup
    summary = (record := run(setup, 0)).summary
    assert not [*preflight(setup).warnings, *record.warnings]  # It is offered 800%, as it is meant to be.
    assert summary["mse"] == pytest.approx(plain_walks(8), rel=0.1)  # Turns would give 36, about twice as much.
    assert 0.85 < summary["nees"] < 1.2
    assert summary["predicted_mse"] == pytest.approx(summary["mse"], rel=0.15)


def test_a_filter_that_ignores_them_claims_far_too_much_error():
    summary = run(layout_of(walks(8, VALUE, estimator={"silence": "ignore"}, duration=0.6)).setup, 0).summary
    assert summary["predicted_mse"] > 2 * summary["mse"]


def test_a_sensor_that_may_be_down_is_not_taken_to_have_lost():
    scenario = walks(3, VALUE, duration=0.2, outages=[{"node": "probe_1", "start": 0.15}])
    assert {sensor for _, sensor, *_ in packets_and_bands(scenario)[2]} == {0, 2}


def test_the_block_size_changes_nothing():
    scenario = document(VALUE | {"delay": "5 ms"}, UNLIKE, plant=COUPLED, duration=0.15)
    whole, pieces = (packets_and_bands(scenario, block)[3].summary for block in (None, 3))
    assert [pieces[name] for name in ("mse", "nees")] == pytest.approx([whole[name] for name in ("mse", "nees")])


def test_traffic_gets_the_share_that_it_gets_under_freshest_and_samples_need_no_room():
    def delivered(discipline, **keys):
        scenario = walks(3, VALUE | {"discipline": discipline} | keys, traffic={"t": {"period": "14 ms"}}, duration=0.5)
        return run(layout_of(scenario).setup, 0).tables["sensors"]["packets_delivered"]

    assert delivered("value").sum() == delivered("freshest").sum() < 180
    assert delivered("value", buffer=0).min() > 40


def test_on_can_values_outrank_the_sensors_priorities_but_not_more_urgent_traffic():
    scenario = walks(3, VALUE | {"kind": "can", "bitrate": 47_500}, duration=0.7)
    scenario["sensors"]["probe"] |= {"priority": 5, "members": {"probe_0": {"priority": 2}}}
    scenario["traffic"] = {"urgent": {"period": "4 ms", "priority": 1}, "idle": {"period": "4 ms", "priority": 3}}
    delivered = run(layout_of(scenario).setup, 0).tables["sensors"]["packets_delivered"]
    assert delivered.sum() == 150
    assert delivered.min() > 35


def test_an_identifier_must_have_room_for_the_value():
    with pytest.raises(cosim.ScenarioError, match=r"value_bits.*8 flows apart leave 8.*at most 8, or set `extended"):
        cosim.simulate(walks(8, VALUE | {"kind": "can", "value_bits": 9}))


def test_loops_are_served_by_what_their_errors_cost():
    """The same walks, but that one's state costs a hundred times as much, and nothing else tells them apart."""
    scenario = walks(2, VALUE, duration=0.5, controllers={"law": {"kind": "lqr", "period": "2 ms"}})
    scenario["plants"]["walk"] |= {"B": [[1]], "members": {"walk_1": {"state_cost": 100}}}
    for channel in (VALUE, {"kind": "polling", "bitrate": 20_000, "order": "whittle"}):
        record = run(layout_of(scenario | {"channels": {"net": channel}}).setup, 0)
        cheap, dear = record.tables["sensors"]["packets_delivered"]
        assert dear > 3 * cheap
        assert 0.7 < record.summary["nees"] < 1.4
