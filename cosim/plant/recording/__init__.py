"""A plant that was recorded, and whose log the sensors replay."""
