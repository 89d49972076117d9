"""Recorded logs, as values at ascending times."""
