"""Delay laws, for the planners."""
