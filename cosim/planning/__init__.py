"""Analytic solvers: a scenario in, overrides and predictions out. One module or package for each kind of planner."""

from cosim.planning import allocation, sampling_rate, schedule, threshold, unchanged

__all__ = ["allocation", "sampling_rate", "schedule", "threshold", "unchanged"]
