"""Controllers, actuators, and the plant that they act on."""
