"""Who hears whom on a radio channel, and which frames collide."""

from collections import defaultdict

from cosim.routing.layout import Layout
from cosim.routing.links import Link


def collision_domains(layout: Layout, medium: str) -> tuple[dict[str, str], dict[str, list[str]]]:
    """Each node's place, and the places in which it is heard, its own included.

    A scenario that states no topology says nothing of hidden nodes, so all of its nodes share one place.
    """
    neighbours = layout.neighbours(medium)
    if layout.all_hear_each_other:
        return dict.fromkeys(neighbours, ""), {node: [""] for node in neighbours}
    return {node: node for node in neighbours}, {node: [node, *others] for node, others in neighbours.items()}


class Receiver:
    def __init__(self) -> None:
        self.busy_until = 0
        self.garbled_at = -1  # the last time that a frame started over another


class CollisionModel:
    """Any two frames that overlap at a receiver are both lost there, and a node that sends cannot receive.

    Frames must start after those that end at the same instant have been judged.
    """

    def __init__(self, layout: Layout, medium: str) -> None:
        places, audiences = collision_domains(layout, medium)
        receivers: dict[str, Receiver] = defaultdict(Receiver)
        self._receivers = {node: receivers[place] for node, place in places.items()}
        self._audiences = {node: [receivers[place] for place in audience] for node, audience in audiences.items()}

    def emit(self, node: str, start: int, end: int) -> None:
        for receiver in self._audiences[node]:
            if receiver.busy_until > start:
                receiver.garbled_at = start
            if receiver.busy_until < end:
                receiver.busy_until = end

    def was_quiet(self, node: str, since: int) -> bool:
        return self._receivers[node].busy_until <= since

    def was_clean(self, node: str, start: int) -> bool:
        """Whether the frame that began at `start`, and ends now, was alone at this node."""
        return self._receivers[node].garbled_at < start

    def captures(self, link: Link, sender: str, receiver: str, start: int) -> bool:
        """Whether a frame that was not alone is decoded all the same. It crossed `link`, one way or the other."""
        return False
