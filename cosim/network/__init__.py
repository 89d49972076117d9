"""The running network: ports, media, buffers, outages and energy."""
