"""Cooja simulations (.csc): the motes, and the links that the radio medium gives them."""

import math

import numpy as np

from cosim.errors import ScenarioError
from cosim.files.graphs.graph import Listing
from cosim.files.text.markup import Element


def list_cooja(root: Element) -> Listing:
    # Plugins list motes too, but outside <simulation> and without interfaces.
    simulation = root.first("simulation") or root
    medium = simulation.first("radiomedium")
    if medium is None:
        raise ScenarioError(f"{simulation.place} starts a simulation without a <radiomedium>", "Save it from Cooja.")
    listing = Listing()
    places = []
    for number, mote in enumerate((mote for mote in simulation.below("mote") if mote.all("interface_config")), 1):
        places.append(place := _position(mote))
        identifier = mote.first("id")
        listing.add_node(identifier.text if identifier else number, {"position": place}, mote.place)
    if "DirectedGraph" in medium.text:
        _add_listed_links(listing, medium)
    else:
        _add_links_in_range(listing, medium, places)
    return listing


def _number(text: str, element: Element) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise ScenarioError(f"{element.place} has {text[:40]!r} in <{element.tag}>", "Write a number there.")


def _setting(parent: Element, tag: str, default: float | None = None) -> float:
    if element := parent.first(tag):
        return _number(element.text, element)
    if default is None:
        raise ScenarioError(f"{parent.place} starts a <{parent.tag}> without <{tag}>", "Add it, or save from Cooja.")
    return default


def _position(mote: Element) -> list[float]:
    if place := mote.first("pos"):
        return [_number(place.attributes.get(axis, "0" if axis == "z" else ""), place) for axis in "xyz"]
    return [_setting(mote, "x"), _setting(mote, "y"), _setting(mote, "z", 0.0)]


def _add_links_in_range(listing: Listing, medium: Element, places: list[list[float]]) -> None:
    """The unit disk medium: within range r, a frame arrives with probability tx (1 - (1 - rx) d^2 / r^2)."""
    reach = _setting(medium, "transmitting_range")
    sent, received = _setting(medium, "success_ratio_tx", 1.0), _setting(medium, "success_ratio_rx", 1.0)
    if reach <= 0:
        raise ScenarioError(f"{medium.place} starts a medium with a range of {reach:g}", "Give a positive range.")
    names, points = list(listing.nodes), np.array(places)
    listing.directed = False
    for index, name in enumerate(names):
        distances = np.linalg.norm(points[index + 1 :] - points[index], axis=1)
        for other in np.flatnonzero(distances <= reach):
            delivery = sent * (1 - (1 - received) * float(distances[other] / reach) ** 2)
            attributes = {"delivery": delivery} if (sent, received) != (1, 1) else {}
            listing.add_link(name, names[index + 1 + other], attributes, medium.place)
    listing.notes.append(f"Linked the motes that are within the radio range of {reach:g} m.")
    if "UDGM" not in medium.text:
        listing.notes.append(f"Treated the medium {medium.text.rpartition('.')[2]!r} as a unit disk of that range.")


def _add_listed_links(listing: Listing, medium: Element) -> None:
    listing.directed = True
    for edge in medium.below("edge"):
        source, target = (end.text if end else None for end in (edge.first("source"), edge.first("radio")))
        listing.add_link(source, target, {"delivery": _setting(edge, "ratio", 1.0)}, edge.place)
