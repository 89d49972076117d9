"""What it takes to add a trigger, channel, scheduler, loss model, estimator, controller or planner."""

from cosim.api.kinds import load_built_in
from cosim.channels.polling.scheduler import Scheduler
from cosim.control.controller import ControlLaw, Controller
from cosim.estimation.estimator import Estimator, Filter
from cosim.network.stations import AccessChannel
from cosim.network.user_medium import StationMedium
from cosim.planning.base import Infeasible, Planner, Proposal
from cosim.routing.links import LossModel
from cosim.scenario.kinds import register
from cosim.scenario.values.fields import Bitrate, Duration, Probability
from cosim.sensors.trigger import Rule, Trigger

__all__ = [
    "AccessChannel",
    "Bitrate",
    "ControlLaw",
    "Controller",
    "Duration",
    "Estimator",
    "Filter",
    "Infeasible",
    "LossModel",
    "Planner",
    "Probability",
    "Proposal",
    "Rule",
    "Scheduler",
    "StationMedium",
    "Trigger",
    "register",
]

load_built_in()  # So that an extension cannot take a reserved name first.
