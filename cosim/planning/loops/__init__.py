"""The stationary cost of a linear loop over a network, from the equations of its second moments."""
