"""The exact search, pruned by the lemma that more bits and more samples never raise the error."""

import math

from cosim.planning.allocation.space import Option, Space
from cosim.planning.periods import common_divisor

Branch = tuple[tuple[Option, ...], ...]  # the options still open to each sensor, the cheapest first


def branch_and_bound(space: Space, allowance: float, *, front: bool) -> bool:
    """Try every choice that could be the best, or with `front` the best at its rate. False if time ran out.

    Periods are fixed before bit lengths, since the most bits then bound the error closely.
    """
    limit = space.forecaster.work + allowance
    branches: list[Branch] = [tuple(tuple(rates) for rates in space.rates)]
    while branches:
        if space.forecaster.work > limit:
            return False
        branch = branches.pop()
        cheapest = tuple(options[0] for options in branch)
        rate = space.rate(cheapest)
        if not space.affords(rate):
            continue
        branch = tuple(
            tuple(option for option in options if space.affords(rate + rates[option] - rates[options[0]]))
            for options, rates in zip(branch, space.rates, strict=True)
        )
        space.forecaster.work += 2e-5 * len(branch)
        if space.has_lemma and _bound(space, branch) >= space.least_error(rate if front else math.inf):
            continue
        if parts := _split(branch):
            branches += parts[::-1] if front else parts
        else:
            space.error(cheapest)
    return True


def _bound(space: Space, branch: Branch) -> float:
    """The error of sensors that take every sample that any open option would, with the most bits."""
    richest = tuple((common_divisor([p for p, _ in options]), max(b for _, b in options)) for options in branch)
    fastest = (options[-1][0] for options in branch)
    if space.forecaster.setup.continuous_time and any(64 * p < q for (p, _), q in zip(richest, fastest, strict=True)):
        return 0.0  # Periods such as 7 ms and 11.3 ms share only one that is too short to tell anything.
    return space.bound(richest)


def _split(branch: Branch) -> list[Branch]:
    for part in (0, 1):
        for index, options in enumerate(branch):
            if len(values := dict.fromkeys(option[part] for option in options)) > 1:
                groups = (tuple(option for option in options if option[part] == value) for value in values)
                return [(*branch[:index], group, *branch[index + 1 :]) for group in groups]
    return []
