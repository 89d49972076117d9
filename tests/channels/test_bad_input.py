import pytest

import cosim
from tests.network.rig import document, layout_of, links

RATE = {"bitrate": 8000}
IDEAL = {"kind": "ideal"}


@pytest.mark.parametrize(
    ("channel", "key", "words"),
    [
        ({"kind": "tdma", "slot": "3 ms"} | RATE, "slot", "at least 4 ms"),
        ({"kind": "tdma", "slot": "4 ms", "guard": "1 ms"} | RATE, "slot", "at least 5 ms"),
        ({"kind": "tdma", "slots": ["a"]} | RATE, "slots", "'relay' owns no slot"),
        ({"kind": "tdma", "slots": ["a", "rellay"]} | RATE, "slots", "Did you mean 'relay'"),
        ({"kind": "tdma", "slots": []} | RATE, "slots", "list of owners"),
        ({"kind": "tdma", "slots": "automatic"} | RATE, "slots", '"auto"'),
        ({"kind": "aloha", "slot": "1 ms"} | RATE, "slot", "at least 4 ms"),
        ({"kind": "aloha", "probability": 0} | RATE, "probability", "above zero"),
        ({"kind": "queue", "discipline": "freshst"} | RATE, "discipline", "Did you mean 'freshest'"),
        ({"kind": "can", "slot": "1 ms"} | RATE, "slot", "unknown key"),
        ({"kind": "csma", "header_bits": 1000}, "", "140 bytes"),
        ({"kind": "csma", "acknowledge": False, "retries": 2}, "retries", "acknowledge = true"),
        ({"kind": "csma", "min_exponent": 6}, "min_exponent", "max_exponent"),
        (IDEAL | {"loss": 1, "retries": 10**12}, "retries", "1000"),
        (IDEAL | {"loss": {"kind": "distance", "range": 10}}, "loss", "no position"),
        (IDEAL | {"loss": {"kind": "gilbert_elliott", "to_bad": 0.1}}, "loss", "to_good"),
        (IDEAL | {"loss": {"kind": "gilbert_elliott", "to_bad": 0, "to_good": 0}}, "loss", "both 0"),
        (
            IDEAL | {"loss": {"kind": "gilbert_elliott", "good_time": 1e-9, "bad_time": 1e-9}},
            "loss.good_time",
            "bursts",
        ),
        (IDEAL | {"loss": {"kind": "trace", "file": "none.k7"}}, "loss.file", "none.k7"),
        (IDEAL | {"delay": {"kind": "uniform", "low": 2, "high": 1}}, "delay.high", "under `low`"),
        (IDEAL | {"delay": {"kind": "exponential", "low": 2, "mean": 1}}, "delay.mean", "not above `low`"),
        (IDEAL | {"delay": {"kind": "samples"}}, "delay", "one source"),
        (IDEAL | {"delay": {"kind": "samples", "values": [1], "unit": "ms"}}, "delay.unit", "only to a `file`"),
    ],
)
def test_a_bad_channel_is_refused_with_its_key_and_a_mend(channel, key, words):
    with pytest.raises(cosim.ScenarioError) as refusal:
        cosim.load(document(channel, network=links((("a", "relay"), {}), (("relay", "s"), {}))))
    assert refusal.value.key == f"channels.net.{key}".rstrip(".")
    assert words in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("1\n2\n", {}, "does not state the unit"),
        ("1\n2\n", {"unit": "kg"}, "not a unit of time"),
        ("rtt (ms)\n1\n2\n", {"unit": "s"}, "are in 'ms'"),
        ("seq,rtt\n1,2\n", {"unit": "s"}, "Set `column`"),
        ("1\n-2\n", {"unit": "s"}, "line 2"),
    ],
)
def test_measured_delays_are_never_guessed_at(tmp_path, text, keys, words):
    (tmp_path / "ping.csv").write_text(text)
    with pytest.raises(cosim.ScenarioError, match=words):
        cosim.load(document(IDEAL | {"delay": {"kind": "samples", "file": str(tmp_path / "ping.csv")} | keys}))


@pytest.mark.parametrize(
    ("channel", "tables", "words"),
    [
        (IDEAL, {"network": links(("as", RATE), "bs")}, "`bitrate` of its links does nothing"),
        (IDEAL, {"energy": {"transmit": 1}}, "cost no energy"),
        ({"kind": "can", "discipline": "preemptive"} | RATE, {}, "acts as 'freshest'"),
        ({"kind": "tdma", "buffer": 0} | RATE, {}, "drops each packet"),
        ({"kind": "aloha", "probability": 1} | RATE, {}, "collide for ever"),
        (
            {"kind": "tdma", "slots": ["a", "b"]} | RATE,
            {"network": links("as", "bs", "ar", "rs", reroute=True), "outages": [{"link": ["a", "s"]}]},
            "'r' is without a slot",
        ),
    ],
)
def test_a_key_that_cannot_act_is_warned_of(channel, tables, words):
    (warning,) = layout_of(document(channel, "ab", **tables)).check()
    assert words in warning
