"""The network at rest: links, loss and delay models, routes, flows and slot tables."""
