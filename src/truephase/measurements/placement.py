"""Suggest where to put PMUs on a feeder."""

from collections import Counter

import numpy as np

from truephase.errors import FeederError
from truephase.grid.network import Branch, Network
from truephase.grid.topology import BusTree, bus_tree
from truephase.measurements.spec import PmuSpec

_TRUNK_SHARE = 0.8  # More than a large customer's share, and less than the feeder's own.


def suggest_pmus(network: Network, count: int) -> list[PmuSpec]:
    """Return a trusted PMU at the feeder's head, and up to `count` - 1 that split its load evenly.

    Each further PMU goes on the line that best halves the heaviest stretch between PMUs, since
    an offset is surest where little unmeasured load lies between a PMU and its neighbours.
    """
    tree = bus_tree(network)
    is_phase = network.live & ~network.is_neutral
    phases = Counter(bus for bus, counts in zip(network.node_bus, is_phase, strict=True) if counts)
    total = max(float(np.abs(network.leg_powers).sum()), 1.0)
    bus_load = dict.fromkeys(tree.order, 0.05 / len(tree.order))
    for nodes, power in zip(network.leg_nodes, network.leg_powers, strict=True):
        if (bus := network.node_bus[nodes.max()]) in bus_load:
            bus_load[bus] += abs(power) / total
    lines = _trunk_level_lines(network, tree, bus_load)
    if not lines:
        raise FeederError(
            f"{network.script}: it has no lines to put PMUs on. Is this the master file?"
        )
    most = min(max(phases[bus] for bus in lines), 3)

    def stretches(cut: set[str]) -> tuple[dict[str, float], dict[str, str]]:
        """Return the load below each bus as far as the next PMUs, and its stretch's top."""
        below, top = dict(bus_load), {tree.order[0]: tree.order[0]}
        for bus in reversed(tree.order[1:]):
            below[tree.parent[bus]] += below[bus] * (bus not in cut)
        for bus in tree.order[1:]:
            top[bus] = bus if bus in cut else top[tree.parent[bus]]
        return below, top

    below, _ = stretches(set())
    trunk = [bus for bus in lines if phases[bus] >= most] or list(lines)
    head = next(bus for bus in trunk if below[bus] > 0.5 * max(below[b] for b in trunk))
    chosen = [head]
    while len(chosen) < min(count, len(lines)):
        below, top = stretches(set(chosen))
        merit = {
            bus: min(below[bus], below[top[bus]] - below[bus])
            * (1.0 if phases[bus] >= most else 0.4)
            for bus in lines
            if bus not in chosen
        }
        chosen.append(max(merit, key=lambda bus: merit[bus]))
    places = [(tree.parent[head], head), *((bus, bus) for bus in tree.order if bus in chosen[1:])]
    if len(places) < count:  # Lines are few, so the head's far end is of use too.
        places.insert(1, (head, head))
    return [
        PmuSpec(
            name=f"P{bus}",
            bus=bus,
            element=lines[fed].name,
            nodes=_phase_nodes(network, lines[fed], bus),
            trusted=index == 0,
        )
        for index, (bus, fed) in enumerate(places)
    ]


def _trunk_level_lines(
    network: Network, tree: BusTree, load: dict[str, float]
) -> dict[str, Branch]:
    """Return the lines, by the bus that each feeds, at the voltage of the feeder's trunk.

    That is the last voltage, going down, at which one stretch between transformers still
    carries most of the `load`: below the subtransmission, and above the services.
    """
    volts = dict(zip(network.node_bus, network.base_volts.tolist(), strict=True))
    below, top = dict(load), {tree.order[0]: tree.order[0]}
    for bus in reversed(tree.order[1:]):
        below[tree.parent[bus]] += below[bus]
    lines = {}
    for bus in tree.order[1:]:
        same = abs(volts[tree.parent[bus]] / volts[bus] - 1) < 0.1
        top[bus] = top[tree.parent[bus]] if same else bus
        branch = network.branches[tree.feeding[bus][0]]
        if same and len(tree.feeding[bus]) == 1 and branch.kind == "line":
            lines[bus] = branch
    if not (tops := list(dict.fromkeys(top[bus] for bus in lines))):
        return {}
    heaviest = max(below[bus] for bus in tops)
    level = volts[[bus for bus in tops if below[bus] > _TRUNK_SHARE * heaviest][-1]]
    return {bus: line for bus, line in lines.items() if abs(volts[bus] / level - 1) < 0.1}


def _phase_nodes(network: Network, line: Branch, bus: str) -> tuple[int, ...]:
    """A second circuit on the same poles may have its phases on nodes such as 5, 6 and 7."""
    nodes = [n for n in line.nodes.ravel() if n >= 0 and network.node_bus[n] == bus]
    numbers = [int(network.node_phase[n]) for n in nodes if not network.is_neutral[n]]
    return (1, 2, 3) if min(numbers, default=1) <= 3 else tuple(numbers[:3])
