"""A plant under control: its inputs, its motion between ticks, and whether it has diverged."""
