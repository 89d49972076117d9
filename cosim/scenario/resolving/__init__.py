"""From a policy's valid tables to its `Setup`."""
