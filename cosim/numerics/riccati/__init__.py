"""The periodic Riccati equation, for the planners."""
