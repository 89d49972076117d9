"""Each piece of advice in the network's errors and warnings is followed, and has to work."""

import pytest

import cosim
from tests.network.rig import document, layout_of, links

TDMA, ALOHA = {"kind": "tdma", "bitrate": 9600}, {"kind": "aloha", "bitrate": 9600}
CSMA, CAN, IDEAL = {"kind": "csma"}, {"kind": "can", "bitrate": 1e9}, {"kind": "ideal"}
OWN_RATE = {"network": links(("as", {"bitrate": 800}))}


def scenario(channel, bits=32, **tables):
    return document(channel, {"a": {"bits": bits}}, **{"duration": 2} | tables)


def bursts(**keys):
    return scenario(IDEAL | {"loss": {"kind": "gilbert_elliott"} | keys})


def delayed(kind, **keys):
    return scenario(IDEAL | {"delay": {"kind": kind} | keys})


def traffic(duration=2, **keys):
    return scenario(IDEAL, duration=duration, traffic={"t": keys})


CASES = [
    *(
        (
            scenario(kind | {"slot": "1 ms"}),
            "Give at least 3.333333 ms, raise `bitrate`, or send fewer bits.",
            [
                scenario(kind | {"slot": "3.333333 ms"}),
                scenario(kind | {"slot": "1 ms", "bitrate": 32_000}),
                scenario(kind | {"slot": "1 ms"}, bits=9),
            ],
        )
        for kind in (TDMA, ALOHA)
    ),
    (
        scenario(TDMA | {"slot": "1 ms", "guard": "2 ms"}),
        "Give at least 5.333333 ms.",
        [scenario(TDMA | {"slot": "5.333333 ms", "guard": "2 ms"})],
    ),
    (
        scenario(TDMA | {"slot": "4 ms"}, **OWN_RATE),
        "raise the `bitrate` of the link from 'a' to 's'",
        [scenario(TDMA | {"slot": "4 ms"}, network=links(("as", {"bitrate": 8000})))],
    ),
    (
        scenario(TDMA | {"slot": "4 ms", "header_bits": 64}),
        "Give at least 10 ms, raise `bitrate`, or shorten `header_bits`.",
        [scenario(TDMA | {"slot": "4 ms", "header_bits": 6})],
    ),
    (
        scenario(TDMA | {"slots": [""]}),
        'Add it to the list, or set `slots = "auto"`.',
        [scenario(TDMA | {"slots": slots}) for slots in (["", "a"], "auto")],
    ),
    (
        scenario(TDMA | {"slots": 3}),
        'a list of nodes, with "" for an idle slot',
        [scenario(TDMA | {"slots": ["a", ""]})],
    ),
    (scenario(CSMA, bits=929), "That leaves 928 for the payload.", [scenario(CSMA, bits=928)]),
    (
        scenario(CSMA | {"address_bits": 1000}),
        "`header_bits` and `address_bits` to 976 bits together.",
        [scenario(CSMA | {"address_bits": 944})],
    ),
    (
        scenario(CSMA | {"acknowledge": False, "retries": 2}),
        "Remove it, or set `acknowledge = true`.",
        [scenario(CSMA | {"acknowledge": False}), scenario(CSMA | {"acknowledge": True, "retries": 2})],
    ),
    (
        scenario(CSMA | {"min_exponent": 6}),
        "Lower it, or raise `max_exponent`.",
        [scenario(CSMA | {"min_exponent": 5}), scenario(CSMA | {"min_exponent": 6, "max_exponent": 6})],
    ),
    (scenario(CAN | {"header_bits": 2**23}), "and `header_bits` to 8,388,608 bits together", [scenario(CAN)]),
    (
        bursts(to_bad=0.1),
        "Give `to_bad` and `to_good`, or else `good_time` and `bad_time`.",
        [bursts(to_bad=0.001, to_good=0.9), bursts(good_time=100, bad_time=0.01)],
    ),
    (bursts(to_bad=0, to_good=0), "Raise one of them.", [bursts(to_bad=0, to_good=0.1)]),
    (bursts(good_time=1e-9, bad_time=1e-9), "Lengthen it.", [bursts(good_time=1e-3, bad_time=1e-9)]),
    (
        scenario(IDEAL | {"loss": {"kind": "distance", "range": 10}}),
        "Give it one in `network.positions`.",
        [
            scenario(
                IDEAL | {"loss": {"kind": "distance", "range": 10}},
                network={"positions": {"a": [0, 1], "estimator": [0, 0]}},
            )
        ],
    ),
    (delayed("uniform", low=0.2, high=0.1), "Swap them.", [delayed("uniform", low=0.1, high=0.2)]),
    (delayed("exponential", low=0.2, mean=0.1), "`low` included", [delayed("exponential", low=0.2, mean=0.3)]),
    (delayed("samples"), 'Give `values = ["4 ms", "9 ms"]`', [delayed("samples", values=["4 ms", "9 ms"])]),
    (delayed("samples", values=[1], file="a.csv"), "Remove one of them.", [delayed("samples", values=[1])]),
    (delayed("samples", values=[1], unit="ms"), "with its unit", [delayed("samples", values=["1 ms"])]),
    (traffic(rate=1e9), "Send them less often, or shorten `duration`.", [traffic(rate=10)]),
]


@pytest.mark.parametrize(("refused", "advice", "mended"), CASES, ids=[advice for _, advice, _ in CASES])
def test_an_errors_advice_works(refused, advice, mended):
    with pytest.raises(cosim.ScenarioError) as refusal:
        cosim.load(refused)
    assert advice in refusal.value.mend
    for each in mended:
        assert cosim.simulate(each).summary["packets_delivered"]


def test_the_slot_that_is_advised_holds_the_packets_of_every_copy_of_the_channel():
    def copies(slot):
        return document(TDMA | {"shared": False, "slot": slot}, {"a": {"bits": 48}, "b": {"bits": 96}})

    with pytest.raises(cosim.ScenarioError, match="at least 10 ms"):
        cosim.load(copies("1 ms"))
    assert layout_of(copies("10 ms")).check() == []


def test_the_advice_for_an_ideal_channel_with_bit_rates_works():
    assert 'Use `kind = "queue"`, with a `bitrate`' in layout_of(scenario(IDEAL, **OWN_RATE)).check()[0]
    assert cosim.simulate(scenario({"kind": "queue", "bitrate": 1}, **OWN_RATE)).summary["max_delay"] == 0.04


@pytest.mark.parametrize(
    ("text", "keys", "advice", "mended"),
    [
        ("1\n2\n", {}, "Set `unit`", {"unit": "ms"}),
        ("1\n2\n", {"unit": "kg"}, '"ms"', {"unit": "ms"}),
        ("rtt (ms)\n1\n2\n", {"unit": "s"}, "Remove `unit`", {}),
        ("rtt (us)\n1000\n2000\n", {"unit": "kg"}, "Remove `unit`", {}),
        ("seq,rtt (ms)\n1,2\n", {}, "one of seq, rtt", {"column": "rtt"}),
        ("a (ms),b (ms)\n,2\n,1\n", {"column": "a"}, "Choose another", {"column": "b"}),
    ],
)
def test_the_advice_on_a_table_of_delays_works(tmp_path, text, keys, advice, mended):
    (path := tmp_path / "ping.csv").write_text(text)
    with pytest.raises(cosim.ScenarioError, match=advice):
        cosim.load(delayed("samples", file=str(path), **keys))
    assert cosim.simulate(delayed("samples", file=str(path), **mended)).summary["max_delay"] in (0.001, 0.002)
