"""Topologies, positions and link traces."""
