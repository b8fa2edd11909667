"""The feeder's one-line diagram: its own bus coordinates, or a computed tree layout."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from truephase.arrays import Floats, Ints
from truephase.grid.network import Network
from truephase.grid.topology import BusTree, bus_tree
from truephase.measurements.site import Site
from truephase.report.charts import segments


@dataclass(frozen=True)
class Diagram:
    trunk: str
    """The three-phase branches, as an SVG path."""
    laterals: str
    source: tuple[float, float]
    pmus: list[tuple[float, float]]
    aspect: float
    """Width over height."""
    is_geographic: bool


def draw_feeder(site: Site) -> Diagram:
    network = site.network
    tree = bus_tree(network)
    known = {bus: xy for bus, xy in network.coordinates.items() if bus in tree.feeding and any(xy)}
    geographic = len(known) > 0.5 * len(tree.order) and len(set(known.values())) > 1
    places = _filled(tree, known) if geographic else _tree_layout(tree, _shown(site, tree))
    index = {bus: k for k, bus in enumerate(places)}
    points = np.array(list(places.values()), float) * [1, -1]
    size = np.maximum(np.ptp(points, axis=0), 1e-9)
    points = 30 + 940 * (points - points.min(axis=0)) / size
    ends: tuple[list[tuple[int, int]], list[tuple[int, int]]] = ([], [])
    for bus, other, phases in _links(network, tree):
        if bus in index and other in index:
            ends[phases < 3].append((index[other], index[bus]))
    trunk, laterals = (_path(points, np.array(end, int).reshape(-1, 2), geographic) for end in ends)

    def place(bus: str) -> tuple[float, float]:
        x, y = points[index.get(bus, 0)].tolist()
        return x, y

    aspect = float(np.clip(size[0] / size[1], 0.9, 2.4)) if geographic else 2.0
    pmus = [place(pmu.bus_key) for pmu in site.spec.pmu]
    return Diagram(trunk, laterals, place(tree.order[0]), pmus, aspect, geographic)


def _links(network: Network, tree: BusTree) -> list[tuple[str, str, int]]:
    """Return (bus, bus, phases) for every branch of the tree and every loop."""
    phases = Counter(network.node_bus)
    links = [(bus, parent, phases[bus]) for bus, parent in tree.parent.items()]
    for loop in tree.loops:
        nodes = network.branches[loop].nodes
        links.append(
            (network.node_bus[nodes[0].max()], network.node_bus[nodes[-1].max()], nodes.shape[1])
        )
    return links


def _path(points: Floats, ends: Ints, straight: bool) -> str:
    start, end = points[ends[:, 0]], points[ends[:, 1]]
    if straight:
        return segments(start, end)
    corner = np.stack([start[:, 0], end[:, 1]], axis=1)
    return segments(start, corner) + segments(corner, end)


def _shown(site: Site, tree: BusTree) -> list[str]:
    """Leave the low-voltage services off a large medium-voltage feeder."""
    network = site.network
    primary = {
        b for b, volts in zip(network.node_bus, network.base_volts, strict=True) if volts > 1000
    }
    if len(tree.order) < 300 or len(primary) < 0.1 * len(tree.order):
        return list(tree.order)
    kept = primary | {pmu.bus_key for pmu in site.spec.pmu}
    for bus in reversed(tree.order[1:]):
        if bus in kept:
            kept.add(tree.parent[bus])
    return [bus for bus in tree.order if bus in kept]


def _filled(tree: BusTree, known: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
    """A bus without coordinates stands where its parent does."""
    places = {tree.order[0]: next(known[bus] for bus in tree.order if bus in known)}
    for bus in tree.order[1:]:
        places[bus] = known.get(bus, places[tree.parent[bus]])
    return places


def _tree_layout(tree: BusTree, buses: list[str]) -> dict[str, tuple[float, float]]:
    """Depth runs across. The heaviest child carries straight on; others branch above and below."""
    children: dict[str, list[str]] = {bus: [] for bus in buses}
    above, below = dict.fromkeys(buses, 0), dict.fromkeys(buses, 0)
    weight, shift = dict.fromkeys(buses, 1), dict.fromkeys(buses, 0)
    for bus in reversed(buses):
        for rank, child in enumerate(sorted(children[bus], key=lambda entry: -weight[entry])):
            weight[bus] += weight[child]
            if rank and above[bus] <= below[bus]:
                shift[child] = above[bus] + 1 + below[child]
            elif rank:
                shift[child] = -(below[bus] + 1 + above[child])
            above[bus] = max(above[bus], shift[child] + above[child])
            below[bus] = max(below[bus], below[child] - shift[child])
        if bus in tree.parent:
            children[tree.parent[bus]].append(bus)
    places = {buses[0]: (0.0, 0.0)}
    for bus in buses[1:]:
        x, y = places[tree.parent[bus]]
        places[bus] = (x + 1, y + shift[bus])
    return places
