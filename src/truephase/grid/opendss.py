"""Turn a solved OpenDSS circuit into a `Network`."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from truephase.arrays import Bools, Complexes, Floats, Ints, as_complex
from truephase.errors import FeederError, listed
from truephase.grid.adjustables import read_capacitors, read_regulators, read_tap_steps
from truephase.grid.commands import Dss
from truephase.grid.devices import DEVICE_CLASSES, read_devices
from truephase.grid.elements import each_enabled, node_voltages, read_branch
from truephase.grid.network import Branch, Network, Source
from truephase.grid.pandapower.tables import saved
from truephase.grid.powerflow import factorise, without_zero_sequence
from truephase.grid.solving import find_script, solved
from truephase.grid.topology import reached_nodes, ungrounded_zones

MAX_NODES = 200_000

_BRANCH_CLASSES = ("Vsource", "Line", "Transformer", "AutoTrans", "Capacitor", "Reactor", "Fault")
_REFUSED_CLASSES = (
    "Isource", "VCCS", "UPFC", "IndMach012", "GICsource", "GICLine", "GICTransformer",
    "VSConverter",
)  # fmt: skip
_AGREEMENT_PU = 1e-4
_HELD_PU = 1e-3  # With reactive powers held, a heavily loaded grid has a second solution.


def load_feeder(
    feeder: str | PathLike[str] | Mapping[str, Any],
    *,
    switches: Mapping[str, bool] | None = None,
    frequency_hz: float | None = None,
    tapped: Collection[str] = (),
) -> Network:
    """Load an OpenDSS script, a pandapower net or its JSON file, or "ieee34" or "ieee123".

    Taps, capacitor steps and leg powers are those of OpenDSS's own snapshot solution. `switches`
    maps element names to True (closed) or False (open), applied after the script. `frequency_hz`
    is for a script that states none, and is 60 by default. `tapped` names transformers, in lower
    case, whose taps move though the script gives them no control.

    Raises:
        FeederError: the script fails, does not solve, or holds an element that is not modelled.

    Example:
        >>> truephase.load_feeder("ieee34").frequency_hz
        60.0
    """
    script = saved(feeder) if isinstance(feeder, Mapping) else find_script(feeder)
    with solved(script, switches, frequency_hz or 60.0) as engine:
        network = read_network(engine.dss, script, tapped)
    for node, volts in engine.held_volts.items() if not switches else ():
        if volts and abs(abs(network.voltages[network.node_index[node]]) / volts - 1) > _HELD_PU:
            raise FeederError(
                f"{script}: its saved power flow is not the one found here, at node {node}. Run "
                "pandapower.runpp and save again. If it is a transmission grid, give no model."
            )
    warnings = network.warnings + engine.warnings
    return replace(network, states_frequency=engine.states_frequency, warnings=warnings)


def read_network(dss: Dss, script: Path, tapped: Collection[str] = ()) -> Network:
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
            if name.lower().startswith(("line.", "transformer.", "reactor.", "capacitor."))
        ),
        ungrounded_zones=zones,
        warnings=_warnings(
            [b.name for b in branches] + [d.name for d in devices.devices], devices.partial
        ),
    )
    _check_against_opendss(network)
    return replace(
        network,
        tap_steps=read_tap_steps(dss),
        regulators=read_regulators(dss, network, tapped),
        capacitors=read_capacitors(dss, network),
    )


def _warnings(names: list[str], partial: list[str]) -> tuple[str, ...]:
    found = []
    if twice := [name for name in names if re.search(r" #\d+$", name)]:
        found.append(f"The model gives one name to several elements, so these are {listed(twice)}.")
    if partial:
        found.append(
            f"Only the phases that the feeder reaches are modelled of {listed(partial)}. Check "
            "their buses."
        )
    return tuple(found)


def _branches(dss: Dss, voltages: Complexes) -> tuple[list[Branch], list[Source]]:
    branches: list[Branch] = []
    sources: list[Source] = []
    for kind in _BRANCH_CLASSES:
        for name in each_enabled(dss, kind):
            branch = read_branch(dss, name)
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
