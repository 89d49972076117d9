"""Sizes past which a scenario is refused before anything is allocated. All lie well above real use."""

from cosim.errors import ScenarioError

TICKS = 1_000_000_000
PLANTS = 100_000
SENSORS = 100_000
NODES = 100_000
STATES = 2_000  # of one coupled part
PLANT_STATES = 4_000  # of one plant, whose matrices are dense
VARIANTS = 10_000  # policies times sweep points
STUDY_SENSORS = 5_000_000  # over all variants
STUDY_ENTRIES = 200_000_000  # of `A`, over all variants
RUNS = 1_000_000
TRAFFIC_PACKETS = 1_000_000_000
NESTING = 32


def require_uncoupled(states: int) -> None:
    """Of a plant's largest coupled part."""
    require(states, STATES, "coupled states", "Reduce the model, or split it into [plants.NAME].", key="A")


def require(count: float, limit: int, what: str, mend: str, *, key: str = "") -> None:
    if count > limit:
        shown = f"{count:,.0f}" if count < 1e15 else "more than 1e15"
        raise ScenarioError(f"this makes {shown} {what}, and the limit is {limit:,}", mend, key=key)
