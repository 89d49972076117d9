import math
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cosim.engine.checks.heavy_tails import HEAVY, INFINITE
from cosim.report.tables import results as tables
from cosim.report.terminal import lay_out
from cosim.report.text import number, percent, printable, quantity
from cosim.report.verdict.sentences import findings, judge, verdict

LOSS = "channels.radio.loss"


def twice(errors):
    """From ``{policy: {value: error}}``: two runs that agree, so that every gap is sure."""
    return {(policy, value): [error] * 2 for policy, own in errors.items() for value, error in own.items()}


def standings(results):
    grid = tables.ranking(results)
    column = grid.headers.index("against the best")
    return [(row[0], row[column]) for row in grid.rows if not grid.is_heading(row)]


def test_no_interval_saves_more_than_all_of_the_error(made):
    # The mean of b is 1 +- 0.248, since t(2) * 0.1 / sqrt(3) = 0.248. Fieller's lower end is 1 - 0.1 / 0.752, and the
    # delta method's upper end 0.9 + 0.1 * 0.248.
    assert "It has 90% (87% to 92%) less" in verdict(made({("a", None): [0.1] * 3, ("b", None): [0.9, 1, 1.1]}))


def test_pairing_finds_a_gap_that_the_separate_intervals_hide(made):
    # The gap is surely about 1, but the mean of slow is 5 +- 7.7, so the share that it makes could be anything.
    results = made({("slow", None): [1.9, 5, 8.1], ("fast", None): [1, 4, 7]})
    assert findings(results)[0] == "Best: fast. It has roughly 20% less error than slow."
    assert standings(results) == [("fast", "best"), ("slow", "+25% (at least 0%)")]


def test_each_policy_is_held_against_the_best_and_not_the_first(made):
    results = made({("bad", None): [8, 8, 8], ("b", None): [1.3, 0.8, 1.2], ("a", None): [1, 1, 1]})
    assert standings(results) == [("a", "best so far"), ("b", "+10%, cannot tell yet"), ("bad", "8.0 times")]
    found = judge(results)
    assert found.opening == "Best so far: a. These runs cannot tell yet whether it beats b."
    assert found.points[:3] == [
        "Its mean squared error is 1.000.",
        "It clearly beats bad, with 88% less error.",
        "So far it has 9.1% less error than b.",
    ]
    assert re.fullmatch(r"It would take about \d\d replications to tell, if the gap is real.", found.points[3])


def test_too_few_runs_are_no_tie_however_far_apart(made):
    results = made({("worst", None): [10, 16], ("good", None): [1, 1.1]})
    assert verdict(results).startswith("Best so far: good. These runs cannot tell yet")
    assert "is 1.050 ± 0.64." in verdict(results)
    assert standings(results)[1] == ("worst", "12 times, cannot tell yet")


def test_one_replication_claims_no_certainty_unless_nothing_is_drawn(made):
    errors = {("a", None): [1], ("b", None): [2]}
    assert re.search("cannot tell yet whether it beats b.* One replication cannot tell", verdict(made(errors)))
    assert "±" not in tables.ranking(made(errors)).headers
    assert findings(made(errors, certain=True))[0] == "Best: a. It has 50% less error than b."


def test_identical_policies_are_called_the_same(made):
    errors = {("a", None): [1, 2, 3], ("b", None): [1, 2, 3 + 1e-12]}
    assert verdict(made(errors)).startswith("No difference. a and b have the same error in every run")
    assert verdict(made(errors | {("c", None): [3, 4, 5]})).startswith("Best: a or b. They have")


def test_each_policy_competes_at_its_best_setting(made):
    errors = twice({"a": {0.01: 8, 0.1: 1, 0.2: 3}, "b": {0.01: 2, 0.1: 2.5, 0.2: 4}})
    rates = {(policy, period): (10 if policy == "a" else 2) / period for policy, period in errors}
    found = judge(made(errors, loads={0.01: 2.0, 0.1: 0.2, 0.2: 0.1}, channel_bitrate=rates))
    assert found.answer == "Best: a, sampling every 100 ms."
    assert found.gain == "It has 50% less error than the best b setting, on 50% of the bit rate."
    exception = "With a sampling period of 10 ms (total load 200%), b is best, with 75% less error than a."
    assert exception in found.points


def test_policies_that_agree_at_their_best_still_get_a_setting(made):
    errors = twice({"a": {0.1: 1, 0.2: 2}, "b": {0.1: 1, 0.2: 3}})
    assert (
        findings(made(errors))[0] == "Best: a or b, sampling every 100 ms. They have the same error in every run there."
    )


def test_a_winning_policy_may_leave_its_setting_open(made):
    errors = twice({"a": {0.1: 1}, "b": {0.1: 8, 0.2: 9}}) | {("a", 0.2): [0.9, 1.3]}
    found = judge(made(errors))
    assert found.answer == "Best: a, sampling every 100 ms."
    assert "cannot tell yet whether that setting beats sampling every 200 ms." in found.points[1]


@pytest.mark.parametrize(("noise", "end"), [(0, "."), (0.9, ", though that may be chance.")])
def test_policies_are_compared_at_equal_bit_rate(made, noise, end):
    # The front of a is 400 / rate, so it has 2 at 200 bit/s, where b has 1.5. That of b is 300 / rate.
    errors = twice({"a": {1: 4, 2: 1}}) | {
        ("b", 1): [1.5 - noise, 1.5 + noise],
        ("b", 2): [0.375 - noise / 4, 0.375 + noise / 4],
    }
    rates = {("a", 1): 100, ("a", 2): 400, ("b", 1): 200, ("b", 2): 800}
    said = f"At equal bit rate (200 bit/s to 400 bit/s), b has 25% less error than a{end}"
    assert said in findings(made(errors, channel_bitrate=rates))


def test_a_winner_that_sends_more_is_not_called_better_at_equal_bit_rate(made):
    errors, rates = twice({"a": {None: 1}, "b": {None: 2}}), {("a", None): 300, ("b", None): 100}
    found = judge(made(errors, channel_bitrate=rates))
    assert found.gain == "It has 50% less error than b, on 3.0 times the bit rate."
    assert found.points[-1].startswith("a puts more bits on the air than b. To compare them at equal bit rate")


def test_a_condition_is_not_chosen_and_may_change_the_winner(made):
    errors = twice({"a": {0.01: 1, 0.1: 2, 0.2: 3, 0.5: 8}, "b": {0.01: 2, 0.1: 4, 0.2: 4, 0.5: 6}})
    assert findings(made(errors, key=LOSS))[:3] == [
        "The best policy depends on the loss on the radio. Use a with a loss of 1% to 20%; b with a loss of 50%.",
        "With a loss of 1% to 20% on the radio, a is best, with 25% to 50% less error than b.",
        "With a loss of 50% on the radio, b is best, with 25% less error than a.",
    ]
    assert findings(made(errors | {("a", 0.5): [3, 3]}, key=LOSS))[0] == (
        "Best throughout: a. With a loss of 1% to 50% on the radio, it has 25% to 50% less error than b."
    )
    assert judge(made(errors | {("a", 0.5): [3, 8]}, key=LOSS)).answer == "Best so far: a."
    assert judge(made(errors | {("a", 0.5): [5, 8]}, key=LOSS)).answer == "No clear winner yet."


def test_seeds_are_no_range(made):
    errors, key = twice({"a": {4: 1, 3: 3, 2: 2}, "b": {4: 2, 3: 6, 2: 4}}), "network.topology.seed"
    assert judge(made(errors, key=key)).gain == "At all 3 values of the topology seed, it has 50% less error than b."
    assert judge(made(twice({"a": {4: 1, 3: 2, 2: 3}}), key=key)).opening == (
        "The error varies with the topology seed. It is 1.000 with topology seed 4, and 3.000 with topology seed 2."
    )


def test_winners_that_keep_changing_are_counted(made):
    errors = {(name, i / 10): [1 + (i + turn) % 4] * 2 for turn, name in enumerate("abcd") for i in range(5)}
    assert judge(made(errors, key=LOSS)).gain == "a is best at 2 of 5 sweep points; d at 1; c at 1; b at 1."


def test_one_policy_gets_its_best_setting_or_its_trend(made):
    errors = twice({"base": {0.1: 3, 0.2: 1}})
    assert findings(made(errors))[0] == "Best: sampling every 200 ms. It has 67% less error than sampling every 100 ms."
    assert "cannot tell yet whether it beats sampling every 300 ms" in verdict(
        made(errors | {("base", 0.3): [0.9, 1.3]})
    )
    assert judge(made(errors, key="channels.bus.probability")).answer == (
        "The error falls with the access probability on the bus."
    )


def test_the_verdict_follows_an_objective_of_which_more_is_better(made):
    errors, life = twice({"a": {None: 1}, "b": {None: 2}}), {("a", None): 0.4, ("b", None): 0.5}
    results = made(errors, objective="first_death", first_death=life)
    assert findings(results)[0] == "Best: b. It has 25% longer battery life than a."
    assert [row[:4] for row in tables.ranking(results).rows] == [
        ["b", "500 ms", "0 s", "best"],
        ["a", "400 ms", "0 s", "−20%"],
    ]


def test_a_policy_that_diverged_never_wins(made):
    errors = {("bold", None): [1] * 3, ("calm", None): [2] * 3}
    cost = {("bold", None): [1, math.inf, 1], ("calm", None): 5}
    results = made(errors, objective="cost", cost=cost, diverged={("bold", None): [0, 1, 0], ("calm", None): 0})
    assert findings(results)[0] == "Best: calm. It is the only policy that did not diverge."
    assert "bold diverged in 1 of 3 runs. Where a policy diverges, it cannot win." in findings(results)
    assert standings(results) == [("calm", "best"), ("bold", "diverged in 1 of 3")]


def test_a_policy_whose_runs_failed_wins_nothing(made):
    results = made({("none", None): [], ("part", None): [0.1, 0.2], ("all", None): [1, 2, 3]})
    assert standings(results) == [
        ("all", "best"),
        ("part (2 of 3 runs)", "not ranked: failed runs"),
        ("none", "missing"),
    ]
    assert verdict(results).startswith("Best of those ranked: all. It is the only policy that can be ranked")
    assert "which may have been the worst: part. part has the least error in these runs" in verdict(results)
    assert "No verdict" in verdict(made({("a", None): []}))


def test_a_point_with_no_mean_or_no_interval_wins_nothing(made):
    errors = {("a", 0.1): [1, 1], ("a", 0.2): [0.1, 0.1], ("b", 0.1): [2, 2], ("b", 0.2): [3, 3]}
    results = made(errors, tails={("a", 0.2): HEAVY})
    assert findings(results)[:4] == [
        "Best of those ranked: a, sampling every 100 ms. It has 50% less error than the best b setting.",
        "Its mean squared error is 1.000.",
        "Not ranked, for tails too heavy for an interval: a with a sampling period of 200 ms.",
        "a with a sampling period of 200 ms has the least error in these runs, 0.1000, but do not rely on it.",
    ]
    assert tables.ranking(results).rows[-1][:4] == ["a", "0.1000", "–", "not ranked: heavy tails"]
    results = made(errors, tails={("a", 0.2): INFINITE, ("b", 0.2): INFINITE})
    assert verdict(results).startswith("Best: a, sampling every 100 ms.")
    nothing = verdict(made(errors, tails=dict.fromkeys(errors, INFINITE)))
    assert nothing.startswith("No winner: nothing can be ranked. Not ranked, for an infinite mean error: a and b.")


@pytest.mark.parametrize(
    ("errors", "said"),
    [
        ([1, 1, 1], None),
        (
            [1.04, 1.05, 1.06],
            "To send less, use few. It keeps within 10% of the error of all, with 25% of its packets.",
        ),
        ([0.5, 0.9, 1.3], None),
        ([0.9], None),
    ],
)
def test_packets_are_saved_only_where_the_interval_keeps_the_error(made, errors, said):
    results = made({("all", None): [1] * len(errors), ("few", None): errors}, packets={"all": 100, "few": 25})
    assert next((text for text in findings(results) if "packets" in text), None) == said


@pytest.mark.parametrize(
    ("worse", "said"), [(0.0, "the same"), (2.0, "+2.00"), (math.inf, "not ranked: infinite mean")]
)
def test_gaps_to_an_error_of_zero(made, worse, said):
    assert standings(made({("a", None): [0.0, 0.0], ("b", None): [worse, worse]}))[1] == ("b", said)


@settings(max_examples=25, deadline=None)
@given(st.data())
def test_any_study_reads_as_its_ranking_says(made, data):
    names = ["aa", "bb", "cc"][: data.draw(st.integers(1, 3))]
    periods = data.draw(st.sampled_from([[None], [0.1], [0.1, 0.2], [1, 2, 3, 4, 5, 6]]))
    count = data.draw(st.integers(1, 3))
    some = st.lists(st.sampled_from([0, 1e-300, 1, 1.01, 2, 50, 1e300, math.inf]), max_size=count)
    runs = st.one_of(*[st.just([error] * count) for error in (1, 2)], st.just([1, 3, 2][:count]), some)
    errors = {(name, period): data.draw(runs) for name in names for period in periods}
    tails = data.draw(st.dictionaries(st.sampled_from(list(errors)), st.sampled_from([HEAVY, INFINITE])))
    key = data.draw(st.sampled_from([None, LOSS, "seed"]))
    results = made(errors, tails=tails, packets={"aa": 100, "bb": 50, "cc": 10}, key=key)
    said, table = " ".join(findings(results)), results.ranking
    assert not re.search(r"\bnan|\binf\b|\btie", said + lay_out(tables.ranking(results), 200).plain)
    if len(names) > 1 and table["n"].all():
        assert ("Not ranked" in said) == table["rank"].isna().any()
        if key or len(periods) == 1:
            assert ("cannot tell yet" in said) == ((table["rank"] > 1) & ~table.beaten).any()


def test_the_plan_stands_beside_the_error_only_where_there_is_one(made):
    errors = {("a", None): [1, 1], ("b", None): [2, 2]}
    assert "planned_mse" not in tables.ranking(made(errors)).headers
    grid = tables.ranking(made(errors, planned={"b": 1.75}))
    assert [row[grid.headers.index("planned_mse")] for row in grid.rows] == ["–", "1.750"]


@pytest.mark.parametrize("width", [20, 60, 80, 200])
def test_a_narrow_terminal_loses_columns_but_never_digits(made, width):
    grid = tables.ranking(made({("send_on_delta", None): [1.234e-7] * 2, ("periodic", None): [98765.0] * 2}))
    text = lay_out(grid, width).plain
    assert "1.234e-7" in text
    assert "98765" in text
    assert ("1.23 kbit/s" in text) == (width == 200)
    assert width < 60 or max(map(len, text.splitlines()[:-1])) <= width


def test_numbers_keep_their_digits_and_units():
    assert [number(x) for x in (0.0442, 9.99996, 12345.6, 2.5e-9, 0)] == ["0.04420", "10.00", "12346", "2.500e-9", "0"]
    assert [percent(x) for x in (0, 1e-5, 0.047, 0.994, 0.99999, 1)] == [
        "0%",
        "<0.1%",
        "4.7%",
        "99.4%",
        ">99.9%",
        "100%",
    ]
    assert quantity(0.99999, "time") == "1 s"


def test_control_characters_are_spelled_out():
    assert printable("a\x1b[2J\x9b\r\n\u202e温") == r"a\x1b[2J\x9b\r\n\u202e" + "温"
