"""The algebra of overrides, policies and sweeps."""
