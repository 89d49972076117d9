"""Which policy keeps another's error with fewer packets."""

import math

from cosim.report.entries import Entry, by_policy, by_rank, describe, entries, grouped, shared_keys
from cosim.report.text import number, percent
from cosim.study.results import Results

_CLOSE = 0.1  # an error that is at most this share above another keeps it
_FEWER = 0.9  # of the packets, under which a saving is worth a sentence


def fewer_packets(results: Results) -> str:
    """A sentence or two on the first sweep point, or "" if no policy is sure to save packets."""
    found = [entry for entry in entries(results) if entry.rank and _packets(entry) > 0]
    points = grouped(found, shared_keys(results))
    if not points:
        return ""
    first, *others = point = points[0]
    where = f"At {describe(results, first.point, shared_keys(results))}, " if len(points) > 1 else ""
    if keeper := _keeper(first, others, _CLOSE):
        no_more = keeper.saving_against(first).low >= 0
        how = "has no more error than" if no_more else f"keeps within {_CLOSE:.0%} of the error of"
        return f"{where}{keeper.name} {how} {first.name}, with {_share(keeper, first)} of its packets."
    # Nothing comes close to the first policy, as when it sends the very recording that error is measured against.
    pairs = ((rival, keeper) for rival in sorted(others, key=by_rank) if (keeper := _keeper(rival, others, 0.0)))
    if len(by_policy(point)) < 3 or not (pair := next(pairs, None)):
        return ""
    rival, keeper = pair
    overall = f", and {_share(keeper, first)} of those of {first.name}" if _packets(keeper) < _packets(first) else ""
    return (
        f"{where}{keeper.name} keeps the error of {rival.name}, {number(keeper.mse, 3)} against "
        f"{number(rival.mse, 3)}, with {_share(keeper, rival)} of its packets{overall}."
    )


def _keeper(rival: Entry, found: list[Entry], slack: float) -> Entry | None:
    """The entry of another policy that sends least, of those whose whole interval is within `slack` of the rival."""
    cheaper = [
        entry
        for entry in found
        if entry.policy != rival.policy
        and entry.mse <= (1 + slack) * rival.mse
        and _packets(entry) < _FEWER * _packets(rival)
    ]
    return next((each for each in sorted(cheaper, key=_packets) if each.saving_against(rival).low >= -slack), None)


def _packets(entry: Entry) -> float:
    return entry.mean.get("packets_sent", math.nan)


def _share(entry: Entry, of: Entry) -> str:
    return percent(_packets(entry) / _packets(of))
