import math
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cosim.engine.tails import HEAVY, INFINITE
from cosim.report.tables import results as tables
from cosim.report.terminal import lay_out
from cosim.report.text import number, percent, printable, quantity
from cosim.report.verdict.sentences import best_of_all, findings, verdict


def standings(results):
    grid = tables.ranking(results)
    column = grid.headers.index("against the best")
    return [(row[0], row[column]) for row in grid.rows if not grid.is_heading(row)]


def test_no_interval_saves_more_than_all_of_the_error(made):
    # The mean of b is 1 +- 0.248, since t(2) * 0.1 / sqrt(3) = 0.248. Fieller's lower end is 1 - 0.1 / 0.752, and the
    # delta method's upper end 0.9 + 0.1 * 0.248.
    assert "with 90% (87% to 92%) less" in verdict(made({("a", None): [0.1] * 3, ("b", None): [0.9, 1, 1.1]}))


def test_pairing_finds_a_gap_that_the_separate_intervals_hide(made):
    # The gap is surely about 1, but the mean of slow is 5 +- 7.7, so the share that it makes could be anything.
    results = made({("slow", None): [1.9, 5, 8.1], ("fast", None): [1, 4, 7]})
    assert verdict(results) == "fast estimates best, with 20% (0% to 100%) less error than slow."
    assert standings(results) == [("fast", "best"), ("slow", "+25% (at least 0%)")]


def test_each_policy_is_held_against_the_best_and_not_the_first(made):
    results = made({("bad", None): [8, 8, 8], ("b", None): [1.3, 0.8, 1.2], ("a", None): [1, 1, 1]})
    assert standings(results) == [("a", "least so far"), ("b", "+10%, cannot tell yet"), ("bad", "8.0 times")]
    first, advice, lead = findings(results)
    assert first == "a has the least error, 1.000, but these runs cannot tell yet whether it beats b."
    assert re.fullmatch(r"It would take about \d\d replications to tell, if the gap is real.", advice)
    assert lead == "a has 88% less error than bad."


def test_too_few_runs_are_no_tie_however_far_apart(made):
    results = made({("worst", None): [10, 16], ("good", None): [1, 1.1]})
    assert verdict(results).startswith("good has the least error, 1.050 ± 0.64, but these runs cannot tell yet")
    assert standings(results)[1] == ("worst", "12 times, cannot tell yet")


def test_one_replication_claims_no_certainty_unless_nothing_is_drawn(made):
    errors = {("a", None): [1], ("b", None): [2]}
    assert "cannot tell yet whether it beats b. One replication cannot tell" in verdict(made(errors))
    assert "±" not in tables.ranking(made(errors)).headers
    assert verdict(made(errors, certain=True)) == "a estimates best, with 50% less error than b."


def test_identical_policies_are_called_the_same(made):
    errors = {("a", None): [1, 2, 3], ("b", None): [1, 2, 3 + 1e-12]}
    assert verdict(made(errors)).startswith("a and b have the same error in every run")
    assert verdict(made(errors | {("c", None): [3, 4, 5]})).startswith("a and b (the same in every run) estimate best")


def test_the_verdict_says_where_the_winner_changes_in_order_of_load(made):
    errors = {"a": {0.01: 8, 0.1: 1, 0.2: 3}, "b": {0.01: 2, 0.1: 2, 0.2: 4}}
    results = made(
        {(policy, period): [error] * 2 for policy, each in errors.items() for period, error in each.items()},
        loads={0.01: 2.0, 0.1: 0.2, 0.2: 0.1},
    )
    assert verdict(results) == (
        "a estimates best at period = 200 ms and 100 ms (load 10% to 20%), with 25% to 50% less error than b; "
        "b wins at 10 ms (load 200%), with 75% less error than a."
    )
    assert best_of_all(results).endswith("from a at period = 100 ms.")


def test_winners_that_keep_changing_are_counted(made):
    errors = {(name, i + 1): [1 + (i + turn) % 2] * 2 for turn, name in enumerate("ab") for i in range(7)}
    assert verdict(made(errors)) == (
        "a has the least error at 4 of 7 sweep points (clearly, by 50%); b at 3 (clearly, by 50%)."
    )
    unsure = verdict(made(errors | {("b", 1): [1.1, 3]}))
    assert "(clearly at 3, by 50%); b at 3 (clearly, by 50%); at 1 of them, these runs cannot tell yet" in unsure


def test_one_policy_gets_its_best_setting(made):
    errors = {("base", 0.1): [3, 3], ("base", 0.2): [1, 1]}
    assert verdict(made(errors)).startswith("base estimates best at period = 200 ms, with 1.000 against 3.000")
    assert "cannot tell yet whether it beats 1 other point" in verdict(made(errors | {("base", 0.3): [0.9, 1.3]}))


def test_a_policy_whose_runs_failed_wins_nothing(made):
    results = made({("none", None): [], ("part", None): [0.1, 0.2], ("all", None): [1, 2, 3]})
    assert standings(results) == [("all", "–"), ("part (2 of 3 runs)", "not ranked: failed runs"), ("none", "missing")]
    assert verdict(results).startswith("all is the only policy that can be ranked")
    assert "which may have been the worst: part. part has the least error in these runs" in verdict(results)
    assert "no verdict" in verdict(made({("a", None): []}))


def test_a_point_with_no_mean_or_no_interval_wins_nothing(made):
    errors = {("a", 0.1): [1, 1], ("a", 0.2): [0.1, 0.1], ("b", 0.1): [2, 2], ("b", 0.2): [3, 3]}
    results = made(errors, tails={("a", 0.2): HEAVY})
    assert findings(results) == [
        "a estimates best at period = 100 ms, with 50% less error than b; only b can be ranked at 200 ms.",
        "Not ranked, for tails too heavy for an interval: a at period = 200 ms.",
        "a at period = 200 ms has the least error in these runs, 0.1000, but do not rely on it.",
        "The least error of all is 1.000, from a at period = 100 ms.",
    ]
    assert tables.ranking(results).rows[-1][:4] == ["a", "0.1000", "–", "not ranked: heavy tails"]
    results = made(errors, tails={("a", 0.2): INFINITE, ("b", 0.2): INFINITE})
    assert verdict(results).startswith("a estimates best at period = 100 ms, with")
    nothing = verdict(made(errors, tails=dict.fromkeys(errors, INFINITE)))
    assert nothing.startswith("Nothing can be ranked. Not ranked, for an infinite mean error: a and b. a at period")


@pytest.mark.parametrize(
    ("errors", "said"),
    [
        ([0.9, 0.91, 0.92], "few has no more error than all, with 25% of its packets."),
        ([1.04, 1.05, 1.06], "few keeps within 10% of the error of all, with 25% of its packets."),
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
    results = made(errors, tails=tails, packets={"aa": 100, "bb": 50, "cc": 10})
    said, table = " ".join(findings(results)), results.ranking
    assert not re.search(
        r"\bnan|\binf\b|\btie", said + lay_out(tables.ranking(results), 200).plain.replace(" inf ", "")
    )
    if len(names) > 1 and table["n"].all():
        assert ("cannot tell yet" in said) == ((table["rank"] > 1) & ~table.beaten).any()
        assert ("Not ranked" in said) == table["rank"].isna().any()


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
