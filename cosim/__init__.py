"""State estimation over networks, simulated.

    scenario = cosim.load("factory")
    study = cosim.compare(scenario)

Only the names listed here, in `cosim.extend` and in `cosim.gym` are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cosim.errors import CosimWarning, ScenarioError, SimulationError

if TYPE_CHECKING:
    from cosim.api.compare import Study, compare, read_study
    from cosim.api.fit import Fit, fit
    from cosim.api.load import Scenario, load
    from cosim.api.plan import Plan, plan
    from cosim.api.simulate import Run, simulate
    from cosim.api.tune import Tuning, tune

__version__ = "0.2.0"

# Imported on first use, so that `cosim --help` loads no numerical library.
_HOMES = {
    "Fit": "api.fit",
    "Plan": "api.plan",
    "Run": "api.simulate",
    "Scenario": "api.load",
    "Study": "api.compare",
    "Tuning": "api.tune",
    "compare": "api.compare",
    "fit": "api.fit",
    "load": "api.load",
    "plan": "api.plan",
    "read_study": "api.compare",
    "simulate": "api.simulate",
    "tune": "api.tune",
}
__all__ = [
    "CosimWarning",
    "Fit",
    "Plan",
    "Run",
    "Scenario",
    "ScenarioError",
    "SimulationError",
    "Study",
    "Tuning",
    "compare",
    "fit",
    "load",
    "plan",
    "read_study",
    "simulate",
    "tune",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cosim' has no attribute {name!r}")
    return getattr(import_module(f"cosim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
