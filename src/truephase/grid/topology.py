"""What is connected to what: energised nodes, ungrounded zones and the tree of buses."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from truephase.arrays import Bools, Ints
from truephase.grid.network import Branch, Network

_OPEN_SIEMENS = 1e-11  # OpenDSS leaves 1e-12 S on an open conductor.
_GROUNDING_SHARE = 1e-4  # Far above the parts per million that OpenDSS adds to windings.


def reached_nodes(count: int, branches: Sequence[Branch]) -> Bools:
    """Mark the nodes that some source reaches through closed conductors."""
    label = _components(count, (_closed_nodes(branch) for branch in branches))
    fed = np.concatenate([b.nodes[0] for b in branches if b.kind == "vsource"])
    return np.isin(label, label[fed[fed >= 0]])


def ungrounded_zones(live: Bools, branches: Sequence[Branch]) -> tuple[Ints, ...]:
    """Find the galvanic zones that only capacitance ties to ground."""
    joined: list[Ints] = []
    grounded: list[int] = []
    for branch in branches:
        if not branch.is_transformer:
            joined.append(_closed_nodes(branch))
            if branch.kind in ("line", "capacitor") and (branch.nodes >= 0).all():
                continue
        if branch.kind == "capacitor":
            continue
        terminals, width = branch.nodes.shape
        parts = terminals if branch.is_transformer else 1
        for part in np.arange(terminals * width).reshape(parts, -1):
            part = part[branch.nodes.ravel()[part] >= 0]
            nodes, block = branch.nodes.ravel()[part], branch.admittance[np.ix_(part, part)]
            joined.append(nodes[np.abs(block.diagonal()) > _OPEN_SIEMENS])
            if part.size:
                leaks = np.abs(block.sum(axis=1)) > _GROUNDING_SHARE * np.abs(block).max()
                grounded.extend(nodes[leaks])
    label = _components(live.size, joined)
    floating = np.setdiff1d(label[live], label[grounded])
    zones = (np.flatnonzero(label == zone) for zone in floating)
    return tuple(zone for zone in zones if zone.size > 1)


@dataclass(frozen=True)
class BusTree:
    """The live buses in breadth-first order from the source."""

    order: tuple[str, ...]
    parent: dict[str, str]
    feeding: dict[str, list[int]]
    """The branches between each bus and its parent."""
    loops: tuple[int, ...]
    """The branches that close a loop between buses."""


def bus_tree(network: Network) -> BusTree:
    """Walk the feeder outward from its first source."""
    touching: dict[str, list[tuple[int, list[str]]]] = {}
    for index, branch in enumerate(network.branches):
        nodes = _closed_nodes(branch)
        buses = list(dict.fromkeys(network.node_bus[n] for n in nodes[network.live[nodes]]))
        if len(buses) > 1:
            for bus in buses:
                touching.setdefault(bus, []).append((index, buses))
    root = network.node_bus[network.branches[network.sources[0].branch].nodes[0, 0]]
    parent: dict[str, str] = {}
    feeding: dict[str, list[int]] = {root: []}
    loops: list[int] = []
    seen: set[int] = set()
    queue = deque([root])
    while queue:
        bus = queue.popleft()
        for index, buses in touching.get(bus, []):
            if index in seen:
                continue
            seen.add(index)
            for other in buses:
                if other == bus:
                    continue
                if other not in feeding:
                    parent[other], feeding[other] = bus, []
                    queue.append(other)
                (feeding[other] if parent.get(other) == bus else loops).append(index)
    return BusTree(tuple(feeding), parent, feeding, tuple(loops))


def _closed_nodes(branch: Branch) -> Ints:
    nodes = branch.nodes.ravel()
    closed: Ints = nodes[(np.abs(branch.admittance.diagonal()) > _OPEN_SIEMENS) & (nodes >= 0)]
    return closed


def _components(count: int, groups: Iterable[Ints]) -> Ints:
    chains = [group for group in groups if group.size > 1] or [np.zeros(2, int)]
    rows = np.concatenate([chain[:-1] for chain in chains])
    columns = np.concatenate([chain[1:] for chain in chains])
    graph = sparse.coo_array((np.ones(rows.size), (rows, columns)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1])
