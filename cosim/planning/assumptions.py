"""What the forecasts assume, and the warnings where a scenario differs."""

from collections.abc import Iterator

from cosim.planning.forecast import Forecaster
from cosim.queueing.laws import delay_law
from cosim.routing.layout import Layout
from cosim.routing.links import LossModel
from cosim.scenario.graph import some
from cosim.scenario.setup import PlantSetup, Setup


def caveats(setup: Setup, forecaster: Forecaster, *, channels: bool = True) -> list[str]:
    """A warning for each thing in a planned setup that its forecast leaves out."""
    notes = []
    if unknown := [each.name for each in setup.sensors if each.trigger.share_sent(each) is None]:
        notes.append(f"{some(unknown)} event-triggered, but the plan assumes that every sample is sent.")
    if drifting := [each.name for each in setup.sensors if each.clock]:
        notes.append(f"{some(drifting)} given `drift` or `jitter`, but the plan assumes perfect clocks.")
    if smart := [each.name for each in setup.sensors if each.trigger.sends_estimates]:
        notes.append(f"{some(smart)} sending estimates, but the plan assumes plain samples.")
    loops = {part.plant for part in forecaster.parts if part.loop}
    notes += dict.fromkeys(note for plant in setup.plants for note in _plant_caveats(plant, plant.name in loops))
    if setup.outages or (setup.energy and setup.energy.battery):
        notes.append("The plan assumes that no node or link ever goes down.")
    return notes + (_channel_caveats(Layout(setup)) if channels else [])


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


def _channel_caveats(layout: Layout) -> list[str]:
    notes = []
    for medium, carried in layout.carried.items():
        link = carried[0].link
        law = delay_law(layout, medium)
        if law.assumes:
            notes.append(
                f"Channel {link.channel!r} is of the kind {link.settings.kind!r}, which has no delay law of its own. "
                f"The plan assumes {law.assumes}. Check it by simulation, or use `cosim tune`."
            )
        elif law.ignored:
            notes.append(
                f"The plan assumes that channel {link.channel!r} serves every packet in order of arrival, "
                f"and leaves out its {' and '.join(f'`{key}`' for key in law.ignored)}."
            )
        if any(isinstance(each.link.loss, LossModel) for each in carried):
            notes.append(
                f"The plan assumes that losses on channel {link.channel!r} are independent, at their mean rate."
            )
    return list(dict.fromkeys(notes))
