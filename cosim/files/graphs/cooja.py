"""Cooja simulations (.csc): the motes, and the links that the radio medium gives them."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from cosim.errors import ScenarioError
from cosim.files.graphs.cooja_media import MEDIA, Medium, number, setting, unit_disk
from cosim.files.graphs.graph import Listing
from cosim.files.text.decoding import count
from cosim.files.text.markup import Element

_ALL_CHANNELS = -1
_WEAK = 0.5  # a delivery ratio at which two good hops would take fewer attempts


def list_cooja(root: Element) -> Listing:
    # Plugins list motes too, but outside <simulation> and without interfaces.
    simulation = root.first("simulation") or root
    medium = simulation.first("radiomedium")
    if medium is None:
        raise ScenarioError(f"{simulation.place} starts a simulation without a <radiomedium>", "Save it from Cooja.")
    listing = Listing(directed=False)
    for index, mote in enumerate((mote for mote in simulation.below("mote") if mote.all("interface_config")), 1):
        identifier = mote.first("id")
        listing.add_node(identifier.text if identifier else index, {"position": _position(mote)}, mote.place)
    name = medium.text.rpartition(".")[2]
    if name in MEDIA:
        _add_links_by_distance(listing, MEDIA[name](medium), medium.place)
    elif name == "DirectedGraphMedium":
        _add_listed_links(listing, medium)
    elif name == "SilentRadioMedium":
        listing.notes.append("The medium carries no radio traffic, so the motes have no links.")
    else:
        _add_links_of_unknown(listing, medium, name[:60])
    if any("mobility" in plugin.text.lower() for plugin in root.all("plugin")):
        listing.notes.append("Left out the Mobility plugin: the motes stay where the file places them.")
    return listing


def _position(mote: Element) -> list[float]:
    if place := mote.first("pos"):
        return [number(place.attributes.get(axis, "0" if axis == "z" else ""), place) for axis in "xyz"]
    return [setting(mote, "x"), setting(mote, "y"), setting(mote, "z", 0.0)]


def _add_links_of_unknown(listing: Listing, medium: Element, name: str) -> None:
    """Most other media extend one of Cooja's own, and save its settings."""
    if medium.all("edge"):
        listing.notes.append(f"The medium {name!r} is unknown, so it was read as a directed graph of its edges.")
        _add_listed_links(listing, medium)
    elif medium.first("transmitting_range"):
        listing.notes.append(f"The medium {name!r} is unknown, so it was read as a unit disk.")
        _add_links_by_distance(listing, unit_disk(medium), medium.place)
    else:
        listing.notes.append(f"The medium {name!r} is unknown and states no range, so the motes have no links.")


def _add_links_by_distance(listing: Listing, medium: Medium, place: str) -> None:
    names = list(listing.nodes)
    points = np.array([node["position"][: medium.axes] for node in listing.nodes.values()])
    weak = 0
    for index, name in enumerate(names):
        delivery = medium.delivery(np.linalg.norm(points[index + 1 :] - points[index], axis=1))
        for other in np.flatnonzero(delivery):
            attributes = {} if medium.lossless else {"delivery": float(delivery[other])}
            listing.add_link(name, names[index + 1 + other], attributes, place)
            weak += int(delivery[other] < _WEAK)
    listing.notes += medium.notes
    if 0 < weak < len(listing.links):
        listing.notes.append(
            f'Most frames are lost on {count(weak, "link")}. Routes by hops use those too, and `routing = "etx"` '
            "avoids them."
        )


class _Edge(NamedTuple):
    channel: float
    ratio: float
    delay: float
    """In microseconds."""
    place: str


def _add_listed_links(listing: Listing, medium: Element) -> None:
    """An edge may hold on one radio channel only. Its link then has the mean over the channels that any edge names."""
    listing.directed = True
    links: dict[tuple[str | None, str | None], list[_Edge]] = defaultdict(list)
    for edge in medium.below("edge"):
        values = setting(edge, "ratio", 1.0, 0, 1), setting(edge, "delay", 0.0, low=0)
        links[_ends(edge)].append(_Edge(setting(edge, "channel", _ALL_CHANNELS), *values, edge.place))
    channels = sorted({edge.channel for edges in links.values() for edge in edges if edge.channel >= 0})
    for (source, target), edges in links.items():
        ratios = [
            max((edge.ratio for edge in edges if edge.channel < 0 or edge.channel == channel), default=0.0)
            for channel in channels or [_ALL_CHANNELS]
        ]
        attributes = {"delivery": float(np.mean(ratios))}
        if delay := float(np.mean([edge.delay for edge in edges])):
            attributes["delay (us)"] = delay
        listing.add_link(source, target, attributes, edges[0].place)
    if len(channels) > 1:
        listing.notes.append(f"Each link's delivery is its mean over the {len(channels)} radio channels of the edges.")
    if not links:
        listing.notes.append("The medium lists no edges, so the motes have no links.")


def _ends(edge: Element) -> tuple[str | None, str | None]:
    if edge.first("src"):  # Early versions name a mote by its type and id, as in "Sky 3".
        found = [re.search(r"\d+(?=\D*$)", end.text[-40:]) if end else None for end in map(edge.first, ("src", "dest"))]
        source, target = (each[0] if each else None for each in found)
    else:
        source, target = (end.text if end else None for end in map(edge.first, ("source", "radio")))
    return source, target
