"""Negative information: what an event trigger's silence tells the filter."""
