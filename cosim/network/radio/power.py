"""How strongly each node hears each other one."""

from cosim.routing.layout import Layout
from cosim.routing.losses import Distance
from cosim.scenario.resolving.graph import distance

_NEAREST = 1e-3  # metres, so that two nodes on one spot have a finite power


class Powers(dict[tuple[str, str], float]):
    """By sender and receiver: the mean received power on a common scale, or 0 where the one does not hear the other.

    It is ``distance^-exponent``, with the exponent of the channel's `distance` loss if it has one. Unless every node
    of the medium has a position, all powers are equal.
    """

    def __init__(self, layout: Layout, medium: str, exponent: float) -> None:
        self._graph, loss = layout.setup.graph, layout.channel(medium).loss
        self._exponent = min(loss.exponent, 20) if isinstance(loss, Distance) else exponent
        self._neighbours = {node: set(others) for node, others in layout.neighbours(medium).items()}
        self._everyone = layout.all_hear_each_other
        self._placed = all("position" in self._graph.nodes[node] for node in self._neighbours)

    def __missing__(self, pair: tuple[str, str]) -> float:
        sender, receiver = pair
        if not self._everyone and sender not in self._neighbours[receiver]:
            return 0.0
        if not self._placed:
            return 1.0
        return self.setdefault(pair, max(distance(self._graph, sender, receiver), _NEAREST) ** -self._exponent)
