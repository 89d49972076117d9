"""How much of the network a run used, over the window that the figures cover."""

import math
from typing import Any

from cosim.network.network import Network
from cosim.scenario.values.fields import SECOND

Columns = dict[str, Any]


def open_window(network: Network) -> None:
    """Forget the warm-up, but for the part of a transmission that outlasts it."""
    now = network.clock.now
    network.control_bits = 0
    for port in network.ports.values():
        port.reset_counts(now)
    for medium in network.media.values():
        medium.busy = max(0, medium.busy_until - now)
        medium.control_bits = medium.collisions = 0
    network.outages.open_window()
    if network.meter is not None:
        network.meter.open_window()


def queue_lengths(network: Network) -> dict[str, int]:
    """The packets waiting on each channel, over all its copies."""
    lengths = dict.fromkeys(network.layout.setup.channels, 0)
    for name, medium in network.media.items():
        lengths[network.layout.media[name][0].channel] += medium.queue_length()
    return lengths


def measure(network: Network) -> tuple[dict[str, float], dict[str, Columns], dict[str, str]]:
    """At the end of a run: the network's columns of the summary, its tables, and its warnings by a short code."""
    setup = network.layout.setup
    window = setup.duration - setup.warmup
    links: list[Columns] = [
        {
            "source": link.source,
            "target": link.target,
            "channel": link.channel,
            "utilization": port.time_on_air(setup.duration) / window,
            "channel_bitrate": port.sensor_bits() * SECOND / window,
            "attempts": port.attempts(),
            "packets_lost": port.lost,
            "packets_dropped": port.dropped,
        }
        for link, port in network.ports.items()
    ]
    summed = ("channel_bitrate", "attempts", "packets_lost", "packets_dropped")
    channels: dict[str, Columns] = {
        name: {"channel": name, "utilization": 0.0, **dict.fromkeys(summed, 0), "collisions": 0, "channel_bitrate": 0.0}
        for name in setup.channels
    }
    for row in links:
        for column in summed:
            channels[str(row["channel"])][column] += row[column]
    for name, medium in network.media.items():
        row = channels[network.layout.media[name][0].channel]
        row["utilization"] = max(row["utilization"], medium.time_on_air(setup.duration) / window)
        row["channel_bitrate"] += medium.control_bits * SECOND / window
        row["collisions"] += medium.collisions

    summary = {
        "channel_bitrate": sum(row["channel_bitrate"] for row in channels.values())
        + network.control_bits * SECOND / window,
        "utilization": max(row["utilization"] for row in channels.values()),
    }
    nodes, warnings = _nodes(network, links), {}
    if network.meter is not None:
        summary["energy"] = sum(nodes["energy"])
        if deaths := network.meter.deaths:
            summary["first_death"] = min(deaths.values()) / SECOND
        elif network.meter.settings.battery:
            warnings["no_death"] = "No battery ran out within `duration`, so `first_death` is empty."
    return summary, {"channels": _columns(list(channels.values())), "links": _columns(links), "nodes": nodes}, warnings


def _nodes(network: Network, links: list[Columns]) -> Columns:
    """What each node sent, its own packets and others', and where they apply its time down and its energy."""
    setup = network.layout.setup
    hops = {node: float(depth) for node, depth in network.layout.depths.items()}
    sums = {
        column: dict.fromkeys(setup.graph, zero)
        for column, zero in (("utilization", 0.0), ("attempts", 0), ("packets_lost", 0), ("packets_dropped", 0))
    }
    for row in links:
        for column, by_node in sums.items():
            by_node[row["source"]] += row[column]
    for node, dead_end in network.outages.dead_ends.items():
        sums["packets_dropped"][node] += dead_end.dropped
    nodes: Columns = {"node": list(setup.graph), "hops": [hops.get(node, math.nan) for node in setup.graph]}
    nodes |= {column: list(by_node.values()) for column, by_node in sums.items()}
    if network.layout.can_fail:
        nodes["downtime"] = [network.outages.downtime(node) / SECOND for node in setup.graph]
    return nodes if network.meter is None else nodes | network.meter.columns()


def _columns(rows: list[Columns]) -> Columns:
    return {column: [row[column] for row in rows] for column in (rows[0] if rows else ())}
