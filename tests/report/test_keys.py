import pytest

from cosim.report.keys import Terms


def terms(points):
    swept = {key: {"dimension": None} for key in points}
    return Terms({"swept": swept, "scenario": {}, "variants": [{"point": points}]})


@pytest.mark.parametrize(
    ("key", "value", "said"),
    [
        ("sensors.*.period", 0.02, "a sampling period of 20 ms"),
        ("sensors.probe.members.probe_2.period", 1, "a sampling period of 1 s for probe_2"),
        ("controllers.*.period", 0.02, "a control period of 20 ms"),
        ("channels.radio.loss", 0.1, "a loss of 10% on the radio"),
        ("channels.up.loss.bad_time", 2, "a burst length of 2 s on channel up"),
        ("channels.*.discipline", "value", "queue discipline value"),
        ("channels.*.capture", True, "capture on"),
        ("plants.only.count", 40, "40 plants"),
        ("channels.*.frequencies", 1, "1 frequency"),
        ("sensors.*.drift", 4e-5, "a clock drift of 40 ppm"),
        ("sensors.*.trigger", '{"kind": "send_on_delta", "delta": 0.1}', "trigger send_on_delta (delta 0.1)"),
        ("sensors.period.trigger.my_own_gain", 3, "a my own gain of 3 for period"),
        ("network.topology.seed", 4, "topology seed 4"),
    ],
)
def test_a_key_is_named_in_words_with_its_unit(key, value, said):
    manifest = {"swept": {key: {"dimension": None}}, "variants": [{"point": {key: value}}]}
    assert Terms(manifest | {"scenario": {"plants": {"only": {}}}}).phrase({key: value}) == said


def test_keys_that_would_read_alike_keep_their_spelling():
    point = {"sensors.*.trigger.delta": 1, "controllers.*.trigger.delta": 2}
    assert terms(point).label(point) == "sensors.*.trigger.delta 1, controllers.*.trigger.delta 2"
