"""One module for each kind of controller."""

from cosim.control.laws import linear, pid, state_feedback

__all__ = ["linear", "pid", "state_feedback"]
