"""Read how each regulator's and capacitor's admittance depends on its setting."""

from collections.abc import Collection

import numpy as np

from truephase.arrays import Complexes
from truephase.grid.commands import Dss, edit
from truephase.grid.elements import each_enabled, read_branch
from truephase.grid.network import Capacitor, Network, Regulator


def read_tap_steps(dss: Dss) -> dict[str, float]:
    """Return the step of each transformer's tapped winding."""
    steps, group = {}, dss.Transformers
    for name in list(each_enabled(dss, "Transformer")):
        if " #" not in name:
            group.Wdg(_tapped_winding(dss, name))
            steps[name.lower()] = (group.MaxTap() - group.MinTap()) / max(group.NumTaps(), 1)
    return steps


def _tapped_winding(dss: Dss, name: str) -> int:
    """The second winding, as is usual in OpenDSS, unless only the first is off its neutral tap."""
    dss.Transformers.Name(name.partition(".")[2])
    taps = []
    for winding in (1, 2):
        dss.Transformers.Wdg(winding)
        taps.append(dss.Transformers.Tap())
    return 1 if taps[0] != 1 and taps[1] == 1 else 2


def read_regulators(
    dss: Dss, network: Network, tapped: Collection[str] = ()
) -> tuple[Regulator, ...]:
    """Read each tapped winding at three taps; its matrix is quadratic in 1 / tap."""
    windings = {name: _tapped_winding(dss, name) for name in tapped if name in network.branch_index}
    for branch in network.branches:
        if branch.kind == "transformer" and branch.nodes.shape[0] == 2 and " #" not in branch.name:
            dss.Transformers.Name(branch.name.partition(".")[2])
            ratings = set()
            for winding in (1, 2):
                dss.Transformers.Wdg(winding)
                ratings.add((dss.Transformers.kV(), dss.Transformers.IsDelta()))
            if len(ratings) == 1:  # A one-to-one transformer is a regulator, controlled or not.
                windings[branch.name.lower()] = 2
    for name in each_enabled(dss, "RegControl"):
        dss.RegControls.Name(name.partition(".")[2])
        for kind in ("transformer", "autotrans"):
            controlled = f"{kind}.{dss.RegControls.Transformer().lower()}"
            if controlled in network.branch_index:
                windings[controlled] = dss.RegControls.TapWinding()
    taps, steps = {}, {}
    for name, winding in windings.items():
        edit(dss, name, f"wdg={winding}")
        taps[name], low, high, count = (
            float(dss.Properties.Value(key)) for key in ("Tap", "MinTap", "MaxTap", "NumTaps")
        )
        steps[name] = (high - low) / max(count, 1)
    changes: dict[str, list[Complexes]] = {name: [] for name in windings}
    for factor in (0.5, 2.0, 1.0) if windings else ():
        for name, winding in windings.items():
            edit(dss, name, f"wdg={winding} tap={taps[name] * factor!r}")
        dss.Solution.BuildYMatrix(1, False)
        for name in windings:
            dss.Circuit.SetActiveElement(name)
            model = network.branches[network.branch_index[name]].admittance
            changes[name].append(read_branch(dss).admittance - model)
    regulators = []
    for name, (double, half, _) in changes.items():
        square = (double + 2 * half) / 1.5
        index = network.branch_index[name]
        regulators.append(
            Regulator(index, windings[name], taps[name], steps[name], double - 3 * square, square)
        )
    return tuple(sorted(regulators, key=lambda regulator: regulator.branch))


def read_capacitors(dss: Dss, network: Network) -> tuple[Capacitor, ...]:
    """Read each shunt bank with all its steps closed."""
    banks = [
        index
        for index, branch in enumerate(network.branches)
        if branch.kind == "capacitor"
        and " #" not in branch.name
        and len({network.node_bus[node] for node in branch.nodes.ravel() if node >= 0}) == 1
    ]
    states = {}
    for index in banks:
        dss.Capacitors.Name(network.branches[index].name.partition(".")[2])
        states[index] = list(dss.Capacitors.States()), dss.CktElement.IsOpen(1, 0)
        dss.Capacitors.Close()
    dss.Solution.BuildYMatrix(1, False)
    capacitors = []
    for index, (steps, is_open) in states.items():
        branch = network.branches[index]
        dss.Capacitors.Name(branch.name.partition(".")[2])
        full = read_branch(dss).admittance
        share = np.abs(branch.admittance).sum() / max(np.abs(full).sum(), 1e-30)
        capacitors.append(Capacitor(index, round(float(share), 6), full))
        dss.Capacitors.States(steps)
        if is_open:
            dss.CktElement.Open(1, 0)
    return tuple(capacitors)
