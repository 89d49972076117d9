"""What the forecasts assume, and the warnings where a scenario differs."""

from collections.abc import Iterator

from cosim.planning.forecast import Forecaster
from cosim.planning.measured.network import has_spells
from cosim.scenario.resolving.graph import some
from cosim.scenario.setup import PlantSetup, Setup


def caveats(setup: Setup, forecaster: Forecaster, *, channels: bool = True) -> list[str]:
    """A warning for each thing in a planned setup that its forecast leaves out."""
    notes, is_measured = [], forecaster.measures and channels
    if unknown := [each.name for each in setup.sensors if each.trigger.share_sent(each) is None]:
        notes.append(f"{some(unknown)} event-triggered, but the plan assumes that every sample is sent.")
    if drifting := [each.name for each in setup.sensors if each.clock and not is_measured]:
        notes.append(f"{some(drifting)} given `drift` or `jitter`, but the plan assumes perfect clocks.")
    if smart := [each.name for each in setup.sensors if each.trigger.sends_estimates]:
        notes.append(f"{some(smart)} sending estimates, but the plan assumes plain samples.")
    loops = {part.plant for part in forecaster.parts if part.loop}
    notes += dict.fromkeys(note for plant in setup.plants for note in _plant_caveats(plant, plant.name in loops))
    if not is_measured and forecaster.network.layout.can_fail:
        notes.append("The plan assumes that no node or link ever goes down.")
    elif is_measured and loops and has_spells(forecaster.network.layout):
        notes.append("For a loop, the plan takes the measured losses as independent, though they come in spells.")
    return notes


def _plant_caveats(plant: PlantSetup, is_loop: bool) -> Iterator[str]:
    """A loop's equations have the plant and the filter's model apart."""
    if (late := getattr(plant.estimator, "late", "replay")) != "replay":
        yield f"The plan assumes that late packets are replayed, but `estimator.late` is {late!r}."
    if "horizon" in plant.estimator.model_fields_set:
        yield "The plan assumes that no packet is older than `estimator.horizon`."
    if not is_loop and (plant.estimator.model or plant.dynamics.disturbance is not None):
        yield "The plan assumes that the filter's model is right, so it forecasts `predicted_mse`, not `mse`."
    if plant.kind.natural_duration() is not None:
        yield "The plan assumes that the recording follows the model, and leaves out its gaps and its own noise."
