"""Suggest where to put PMUs on a feeder."""

from collections import Counter

import numpy as np

from truephase.errors import FeederError
from truephase.grid.network import Network
from truephase.grid.topology import bus_tree
from truephase.measurements.spec import PmuSpec


def suggest_pmus(network: Network, count: int) -> list[PmuSpec]:
    """Return a trusted PMU at the feeder's head, and up to `count` - 1 that split its load evenly.

    Each further PMU goes on the line that best halves the heaviest stretch between PMUs, since
    an offset is surest where little unmeasured load lies between a PMU and its neighbours.
    """
    tree = bus_tree(network)
    phases = Counter(b for b, p in zip(network.node_bus, network.node_phase, strict=True) if p <= 3)
    volts = dict(zip(network.node_bus, network.base_volts.tolist(), strict=True))
    most = max(phases[bus] for bus in tree.order)
    level = Counter(round(volts[b]) for b in tree.order if phases[b] == most).most_common(1)[0][0]
    lines = {
        bus: network.branches[tree.feeding[bus][0]]
        for bus in tree.order[1:]
        if abs(volts[tree.parent[bus]] / level - 1) < 0.1 and len(tree.feeding[bus]) == 1
    }
    lines = {bus: branch for bus, branch in lines.items() if branch.kind == "line"}
    if not lines:
        raise FeederError(
            f"{network.script}: it has no lines to put PMUs on. Is this the master file?"
        )
    total = max(float(np.abs(network.leg_powers).sum()), 1.0)
    own = dict.fromkeys(tree.order, 0.05 / len(tree.order))
    for nodes, power in zip(network.leg_nodes, network.leg_powers, strict=True):
        if (bus := network.node_bus[nodes.max()]) in own:
            own[bus] += abs(power) / total

    def stretches(cut: set[str]) -> tuple[dict[str, float], dict[str, str]]:
        """Return the load below each bus as far as the next PMUs, and its stretch's top."""
        below, top = dict(own), {tree.order[0]: tree.order[0]}
        for bus in reversed(tree.order[1:]):
            below[tree.parent[bus]] += below[bus] * (bus not in cut)
        for bus in tree.order[1:]:
            top[bus] = bus if bus in cut else top[tree.parent[bus]]
        return below, top

    below, _ = stretches(set())
    trunk = [bus for bus in lines if phases[bus] == most] or list(lines)
    head = next(bus for bus in trunk if below[bus] > 0.5 * max(below[b] for b in trunk))
    chosen = [head]
    while len(chosen) < min(count, len(lines)):
        below, top = stretches(set(chosen))
        merit = {
            bus: min(below[bus], below[top[bus]] - below[bus])
            * (1.0 if phases[bus] == most else 0.4)
            for bus in lines
            if bus not in chosen
        }
        chosen.append(max(merit, key=lambda bus: merit[bus]))
    places = [(tree.parent[head], head), *((bus, bus) for bus in tree.order if bus in chosen[1:])]
    if len(places) < count:  # Lines are few, so the head's far end is of use too.
        places.insert(1, (head, head))
    return [
        PmuSpec(name=f"P{bus}", bus=bus, element=lines[fed].name, trusted=index == 0)
        for index, (bus, fed) in enumerate(places)
    ]
