"""Turn a solved OpenDSS circuit into a `Network`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from truephase.arrays import Bools, Complexes, Floats, Ints, as_complex
from truephase.errors import FeederError, suggestion
from truephase.grid.devices import DEVICE_CLASSES, read_devices
from truephase.grid.elements import each_enabled, node_voltages, read_branch
from truephase.grid.network import Branch, Capacitor, Network, Regulator, Source
from truephase.grid.powerflow import factorise, without_zero_sequence
from truephase.grid.script import Dss, compiled
from truephase.grid.topology import reached_nodes, ungrounded_zones

BUNDLED = ("ieee34", "ieee123")
MAX_NODES = 200_000

_BRANCH_CLASSES = ("Vsource", "Line", "Transformer", "AutoTrans", "Capacitor", "Reactor", "Fault")
_REFUSED_CLASSES = (
    "Isource", "VCCS", "UPFC", "IndMach012", "GICsource", "GICLine", "GICTransformer",
    "VSConverter",
)  # fmt: skip
_AGREEMENT_PU = 1e-4


def find_script(feeder: str | PathLike[str]) -> Path:
    """Return the script that `feeder` names: a bundled feeder or a path."""
    if str(feeder).lower() in BUNDLED:
        return Path(__file__).parent / "data" / f"{str(feeder).lower()}.dss"
    path = Path(feeder)
    if not path.is_file():
        beside = [entry.name for entry in path.parent.glob("*")]
        raise FeederError(
            f"{feeder}: no such feeder file.{suggestion(path.name, [*BUNDLED, *beside])} "
            f"Give the path of an OpenDSS script, or one of {', '.join(BUNDLED)}."
        )
    return path


@contextmanager
def solved(script: Path, switches: Mapping[str, bool] | None = None) -> Iterator[Dss]:
    """Yield an engine with the script's snapshot solved tightly and its controls then held."""
    from opendssdirect import DSSException

    with compiled(script) as dss:
        for name, closed in (switches or {}).items():
            operate_switch(dss, name, closed)
        dss.Text.Command("Set MaxIterations=500 MaxControlIter=200")
        try:
            dss.Solution.Solve()
        except DSSException:
            # Controls that hunt leave usable taps; anything worse fails again below.
            dss.Error.Number()
        dss.Text.Command("Set ControlMode=off")
        if dss.Solution.Converged():
            _hold_reactive_power(dss)
        if not converge(dss, 1e-10):
            raise FeederError(
                f"{script}: OpenDSS cannot solve this feeder. Make 'Solve' converge in OpenDSS "
                "first; look for loads in the wrong units and for unconnected conductors."
            )
        yield dss


def converge(dss: Dss, tolerance: float) -> bool:
    """Solve without controls as tightly as the circuit allows, from `tolerance` to 1e-4."""
    for own in (tolerance, 1e-6, 1e-5, 1e-4):
        dss.Text.Command(f"Set Tolerance={own}")
        dss.Solution.SolveNoControl()
        if dss.Solution.Converged():
            return bool(np.isfinite(node_voltages(dss)).all())
    return False


def _hold_reactive_power(dss: Dss) -> None:
    """Fix each voltage-regulating generator at its kvar, which OpenDSS never quite settles."""
    held = {
        name: -dss.CktElement.TotalPowers()[1] / (dss.Solution.GenMult() or 1)
        for name in each_enabled(dss, "Generator")
        if dss.Properties.Value("model") == "3"
    }
    for name, kvar in held.items():
        dss.Text.Command(f"Edit {name} model=1 kvar={kvar}")


def operate_switch(dss: Dss, name: str, closed: bool) -> None:
    """Open or close every conductor of a branch, enabling it if the script had disabled it."""
    if dss.Circuit.SetActiveElement(name) < 0:
        raise FeederError(f"The feeder has no element {name!r} to switch. Correct the name.")
    if closed and not dss.CktElement.Enabled():
        dss.CktElement.Enabled(True)
    for terminal in range(1, dss.CktElement.NumTerminals() + 1):
        (dss.CktElement.Close if closed else dss.CktElement.Open)(terminal, 0)


def load_feeder(
    feeder: str | PathLike[str], *, switches: Mapping[str, bool] | None = None
) -> Network:
    """Load an OpenDSS script, or the bundled "ieee34" or "ieee123", as a network.

    Taps, capacitor steps and leg powers are those of OpenDSS's own snapshot solution. `switches`
    maps element names to True (closed) or False (open), applied after the script.

    Raises:
        FeederError: the script fails, does not solve, or holds an element that is not modelled.
    """
    script = find_script(feeder)
    with solved(script, switches) as dss:
        return read_network(dss, script)


def read_network(dss: Dss, script: Path) -> Network:
    """Read the circuit that `dss` has solved. Its taps and steps are left as they were."""
    if dss.Circuit.NumNodes() > MAX_NODES:
        raise FeederError(f"{script}: more than {MAX_NODES:,} nodes. Model one feeder at a time.")
    refused = [name for kind in _REFUSED_CLASSES for name in each_enabled(dss, kind)]
    if refused:
        raise FeederError(
            f"{script}: cannot model {', '.join(refused[:20])}. Disable it, or replace it with a "
            f"{', '.join(DEVICE_CLASSES)} of the same power."
        )
    names = tuple(name.lower() for name in dss.Circuit.YNodeOrder())
    voltages = node_voltages(dss)
    branches, sources = _branches(dss, voltages)
    live = reached_nodes(len(names), branches)
    zones = ungrounded_zones(live, branches)
    devices = read_devices(dss, script, voltages, live, zones)
    if devices.branches:
        branches += devices.branches
        live = reached_nodes(len(names), branches)
        zones = ungrounded_zones(live, branches)
    bases, coordinates = _buses(dss, names, voltages)
    network = Network(
        script=script,
        frequency_hz=float(dss.Solution.Frequency()),
        node_names=names,
        base_volts=bases,
        live=live,
        branches=(*branches, *_zone_grounds(zones, branches, live)),
        sources=tuple(sources),
        regulators=(),
        capacitors=(),
        devices=devices.devices,
        leg_nodes=devices.leg_nodes,
        leg_powers=devices.leg_powers,
        voltages=np.where(live, voltages, 0),
        coordinates=coordinates,
        switchable=frozenset(
            name.lower()
            for name in dss.Circuit.AllElementNames()
            if name.lower().startswith(("line.", "transformer.", "reactor."))
        ),
        ungrounded_zones=zones,
    )
    _check_against_opendss(network)
    return replace(
        network, regulators=_regulators(dss, network), capacitors=_capacitors(dss, network)
    )


def _branches(dss: Dss, voltages: Complexes) -> tuple[list[Branch], list[Source]]:
    branches: list[Branch] = []
    sources: list[Source] = []
    for kind in _BRANCH_CLASSES:
        for _ in each_enabled(dss, kind):
            branch = read_branch(dss)
            if kind == "Vsource":
                width = branch.nodes.shape[1]
                ends = np.append(voltages, 0)[branch.nodes]
                currents = as_complex(np.array(dss.CktElement.Currents()))[:width]
                drop = np.linalg.solve(branch.admittance[:width, :width], currents)
                sources.append(Source(len(branches), ends[0] - ends[1] - drop))
            branches.append(branch)
    return branches, sources


def _buses(
    dss: Dss, names: tuple[str, ...], voltages: Complexes
) -> tuple[Floats, dict[str, tuple[float, float]]]:
    """Read base voltages and coordinates. A base that is absent or far off is the solved one."""
    solved_volts: dict[str, float] = {}
    for name, volts in zip(names, np.abs(voltages), strict=True):
        bus = name.rpartition(".")[0]
        solved_volts[bus] = max(solved_volts.get(bus, 0.0), volts)
    bases, coordinates = {}, {}
    for index in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(index)
        bus, base = dss.Bus.Name().lower(), 1000 * dss.Bus.kVBase()
        volts = solved_volts.get(bus, 0.0)
        plausible = base > 0 and (0.6 < volts / base < 1.5 or volts < 0.05 * base)
        bases[bus] = base if plausible else max(volts, 1.0)
        if dss.Bus.Coorddefined():
            coordinates[bus] = (dss.Bus.X(), dss.Bus.Y())
    return np.array([bases[name.rpartition(".")[0]] for name in names]), coordinates


def _zone_grounds(zones: tuple[Ints, ...], branches: list[Branch], live: Bools) -> list[Branch]:
    """Give a zone that nothing at all ties to ground a leak, so that it has a solution."""
    if not zones:
        return []
    leak, strength = np.zeros(live.size + 1, complex), np.zeros(live.size + 1)
    zone_of = np.full(live.size + 1, -1)
    for index, zone in enumerate(zones):
        zone_of[zone] = index
    for branch in branches:
        nodes = branch.nodes.ravel()
        if (zone_of[nodes] >= 0).any():
            same = zone_of[nodes][:, None] == zone_of[nodes]
            np.add.at(leak, nodes, (branch.admittance * same).sum(axis=1))
            if branch.is_transformer:
                np.maximum.at(strength, nodes, np.abs(branch.admittance.diagonal()))
    grounds = []
    for index, zone in enumerate(zones):
        siemens = 1e-9 * strength[zone].max()
        if abs(leak[zone].sum()) < siemens:
            held = zone[strength[zone] > 0]
            shunt = np.eye(held.size, dtype=complex) * siemens
            grounds.append(Branch(f"Leak.zone{index}", held[None], shunt))
    return grounds


def _regulators(dss: Dss, network: Network) -> tuple[Regulator, ...]:
    """Read each tapped winding at three taps; its matrix is quadratic in 1 / tap."""
    windings = {}
    for branch in network.branches:
        if branch.kind == "transformer" and branch.nodes.shape[0] == 2:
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
        dss.Text.Command(f"Edit {name} wdg={winding}")
        taps[name], low, high, count = (
            float(dss.Properties.Value(key)) for key in ("Tap", "MinTap", "MaxTap", "NumTaps")
        )
        steps[name] = (high - low) / max(count, 1)
    changes: dict[str, list[Complexes]] = {name: [] for name in windings}
    for factor in (0.5, 2.0, 1.0) if windings else ():
        for name, winding in windings.items():
            dss.Text.Command(f"Edit {name} wdg={winding} tap={taps[name] * factor!r}")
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


def _capacitors(dss: Dss, network: Network) -> tuple[Capacitor, ...]:
    """Read each shunt bank with all its steps closed."""
    banks = [
        index
        for index, branch in enumerate(network.branches)
        if branch.kind == "capacitor"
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


def _check_against_opendss(network: Network) -> None:
    """Refuse a network that does not give OpenDSS's voltages: something was not captured."""
    admittance = network.admittance(network.setting)
    currents = np.conj(network.leg_powers / network.leg_voltages(network.voltages))
    driven = network.source_injection @ network.emf - network.leg_incidence.T @ currents
    error = factorise(network, admittance).solve(driven) - network.voltages
    error_pu = np.abs(without_zero_sequence(network, error)) / network.base_volts
    if not error_pu.max() < _AGREEMENT_PU:
        unexplained = np.abs(admittance @ network.voltages - driven) * network.base_volts
        raise FeederError(
            f"{network.script}: what is connected at node "
            f"{network.node_names[unexplained.argmax()]} cannot be modelled: the imported feeder "
            f"differs from OpenDSS's by {error_pu.max():.2g} pu. Replace it with lines, "
            "transformers, capacitors, reactors, loads and generators."
        )
