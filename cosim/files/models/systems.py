"""SciPy's and python-control's systems as plain tables."""

import re
from typing import Any

import numpy as np

from cosim.errors import ScenarioError
from cosim.files.models.transfer_functions import proper_fractions, realize

# python-control's own labels are x[0] and so on, after the number of an unnamed part where systems were joined.
_AUTOMATIC = re.compile(r"(?:sys\[\d+\].*)?x\[\d+\]")


def is_system(value: Any) -> bool:
    return hasattr(value, "dt") and any(hasattr(value, name) for name in ("A", "to_ss", "ninputs"))


def system_table(system: Any) -> dict[str, Any]:
    """The matrices, `dt` and `states`. What a system lacks is None, which as an override removes another's.

    `dt` is the sample time: 0 in continuous time, True if discrete with any period, and None if either will do.
    """
    dt = system.dt
    if dt is None and any(kind.__name__ == "lti" for kind in type(system).__mro__):
        dt = 0  # SciPy's None is continuous time, and python-control's is either.
    matrices = _matrices(system)
    if not np.size(matrices["A"]):
        raise ScenarioError("the system is a plain gain, so it has no state", "Give one with a pole.")
    table = {name: np.asarray(matrices[name]).tolist() if np.size(matrices.get(name, ())) else None for name in "ABCE"}
    table["D"] = np.atleast_2d(matrices["D"]).tolist() if np.any(matrices.get("D", 0)) else None
    labels = [str(label) for label in getattr(system, "state_labels", None) or ()]
    states = ["" if _AUTOMATIC.fullmatch(label) else label for label in labels]
    dt = None if dt is None else bool(dt) if isinstance(dt, bool | np.bool_) else float(dt)
    return {**table, "dt": dt, "states": states if any(states) else None}


def _matrices(system: Any) -> dict[str, Any]:
    if hasattr(system, "A"):
        return {name: matrix for name in "ABCDE" if (matrix := getattr(system, name, None)) is not None}
    ratio = system.to_tf() if hasattr(system, "gain") else system
    if not hasattr(ratio, "num"):
        mend = "Give a state-space system or a transfer function: linearize it, or fit one to it."
        raise ScenarioError(f"a {type(system).__name__} has no linear model", mend)
    if hasattr(ratio, "ninputs"):
        numerators, denominators = ratio.num, ratio.den
    else:  # SciPy's have one input, and one denominator for all outputs.
        numerators = [[row] for row in np.atleast_2d(ratio.num)]
        denominators = [[ratio.den]] * len(numerators)
    fractions = proper_fractions(numerators, denominators)
    try:
        return _matrices(system.to_ss())
    except NotImplementedError:
        D = [list(map(_feedthrough, *row)) for row in zip(numerators, denominators, strict=True)]
        return dict(zip("ABC", realize(fractions, len(numerators), len(numerators[0])), strict=True)) | {"D": D}


def _feedthrough(numerator: Any, denominator: Any) -> float:
    top, bottom = (np.trim_zeros(np.atleast_1d(each), "f") for each in (numerator, denominator))
    return float(top[0] / bottom[0]) if len(top) == len(bottom) else 0.0
