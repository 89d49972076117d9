"""What every kind of channel provides."""

from cosim.network.medium import Medium, NetworkLayer
from cosim.queueing.laws import QueueingModel


class Channel(QueueingModel):
    """A channel's settings. Its bases give the framing, the load and the delay law, and `open` gives the protocol."""

    def open(self, network: NetworkLayer, name: str) -> Medium:
        """One running copy of the channel. Its links are `network.layout.media[name]`."""
        raise NotImplementedError
