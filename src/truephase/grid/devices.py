"""Read loads, generators, PV systems and storage units as legs with a power each."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from truephase.arrays import Bools, Complexes, Ints, as_complex
from truephase.errors import FeederError
from truephase.grid.commands import Dss
from truephase.grid.elements import each_enabled, terminal_nodes
from truephase.grid.network import Branch, Device

DEVICE_CLASSES = ("Load", "Generator", "PVSystem", "Storage")
_TRACE_SIEMENS = 1e-9
_LEAK_AMPS = 0.01


@dataclass(frozen=True, eq=False)
class Devices:
    devices: tuple[Device, ...]
    leg_nodes: Ints
    leg_powers: Complexes
    branches: list[Branch]
    """What devices add to the passive network: a hold on each floating star point."""
    partial: list[str]
    """Those with a phase that the feeder does not reach."""


def read_devices(
    dss: Dss, script: Path, voltages: Complexes, reached: Bools, ungrounded: tuple[Ints, ...]
) -> Devices:
    """Read every enabled device. `reached` marks the nodes that branches connect to a source."""
    volts, reached = np.append(voltages, 0), np.append(reached, True)
    floating = np.zeros(volts.size, bool)
    for zone in ungrounded:
        floating[zone] = True
    devices, branches, partial = [], [], []
    leg_nodes: list[Ints] = []
    leg_powers: list[complex] = []
    for kind in DEVICE_CLASSES:
        for name in each_enabled(dss, kind):
            nodes, phases = terminal_nodes(dss)[0], dss.CktElement.NumPhases()
            currents = as_complex(np.array(dss.CktElement.Currents()))
            delta = dss.Properties.Value("conn").lower() in ("delta", "ll")
            starts = np.arange(phases)
            ends = (starts + 1) % nodes.size if delta else np.full(phases, nodes.size - 1)
            on = reached[nodes]
            if not on.all() and np.abs(currents).max() > 1e-6:
                feeds_others = np.abs(currents[~on]).max() > 1e-3 * np.abs(currents).max()
                if feeds_others or on.sum() < 2:
                    raise FeederError(
                        f"{script}: cannot model {name}: it has a conductor that only other loads "
                        "connect to the source. Ground its neutral, or close or remove that phase."
                    )
                if phases == 3 and not delta and on[:3].all():
                    branches.append(_floating_star(name, nodes, currents, volts))
                    nodes, currents, ends = nodes[:3], currents[:3], (starts + 1) % 3
                else:  # What is left draws between its live conductors and the last of them.
                    nodes, currents, starts = nodes[on], currents[on], np.arange(on.sum() - 1)
                    ends = np.full(starts.size, starts.size)
                    partial.append(name)
            elif phases == 3 and nodes[-1] < 0 and floating[nodes[:3]].all() and _cancel(currents):
                # No current returns through ground, and constant powers to it would leave the
                # zone's neutral point undetermined. Such a wye draws like a delta.
                nodes, currents, ends = nodes[:3], currents[:3], (starts + 1) % 3
            powers = _leg_powers(starts, ends, volts[nodes], currents)
            keys = ("kW", "kvar") if kind == "Load" else ("kVA",)
            rating = 1e3 * math.hypot(*(float(dss.Properties.Value(key)) for key in keys))
            legs = np.arange(len(leg_powers), len(leg_powers) + starts.size)
            devices.append(Device(name, legs, max(rating, abs(powers.sum()))))
            leg_nodes.extend(np.stack([nodes[starts], nodes[ends]], axis=1))
            leg_powers.extend(powers)
    table = np.array(leg_nodes, int).reshape(-1, 2)
    return Devices(tuple(devices), table, np.array(leg_powers, complex), branches, partial)


def _cancel(currents: Complexes) -> bool:
    """Whether the three phases' currents leave none for the neutral."""
    return bool(abs(currents[:3].sum()) < 1e-3 * np.abs(currents).max() + _LEAK_AMPS)


def _floating_star(name: str, nodes: Ints, currents: Complexes, volts: Complexes) -> Branch:
    """An ungrounded wye draws like a delta; a trace of its admittances places its star point.

    A load's own Rneut does not ground it: OpenDSS's power flow cancels that path.
    """
    siemens = currents[:3] / (volts[nodes[:3]] - volts[nodes[3]])
    siemens *= _TRACE_SIEMENS / np.abs(siemens).max()
    spokes = np.hstack([np.eye(3), -np.ones((3, 1))])
    return Branch(f"Neutral.{name}", nodes[None], spokes.T @ np.diag(siemens) @ spokes)


def _leg_powers(starts: Ints, ends: Ints, volts: Complexes, currents: Complexes) -> Complexes:
    """Split terminal currents over legs. What circulates in a delta is chosen to even them."""
    across = volts[starts] - volts[ends]
    if np.unique(ends).size == 1:
        return np.asarray(across * np.conj(currents[starts]))
    if not across.all():
        return np.zeros(starts.size, complex)
    incidence = np.eye(volts.size)[:, starts] - np.eye(volts.size)[:, ends]
    even = np.conj(volts @ np.conj(currents) / starts.size / across)
    legs = even + np.linalg.lstsq(incidence, currents - incidence @ even)[0]
    return np.asarray(across * np.conj(legs))
