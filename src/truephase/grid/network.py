"""The feeder as sparse matrices, in volts, amperes, siemens and volt-amperes.

A *node* is one conductor of a bus (`822.1`); ground has the index -1. A *branch* is anything
passive, held as its primitive admittance matrix. A *device* (load, generator, PV system, storage
unit) is one or more *legs*, each drawing a complex power between two nodes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy import sparse

from truephase.arrays import Bools, Complexes, Floats, Ints, Sparse

_NEUTRAL_PU = 0.3  # Far above a loaded neutral's rise, and far below any phase.


@dataclass(frozen=True, eq=False)
class Branch:
    """A line, transformer, capacitor, reactor or source impedance."""

    name: str
    nodes: Ints
    """The node of each conductor, shape (terminals, conductors)."""
    admittance: Complexes
    """Gives the currents into the conductors from their voltages, terminal after terminal."""

    @property
    def kind(self) -> str:
        """The OpenDSS class, in lower case."""
        return self.name.partition(".")[0].lower()

    @property
    def is_transformer(self) -> bool:
        return self.kind in ("transformer", "autotrans")

    @property
    def is_series(self) -> bool:
        """Whether it carries power from one terminal to another."""
        return self.kind != "vsource" and int((self.nodes >= 0).any(axis=1).sum()) > 1


@dataclass(frozen=True, eq=False)
class Regulator:
    """A tapped winding. With u = tap / new tap, Y changes by linear (u - 1) + square (u^2 - 1)."""

    branch: int
    winding: int
    tap: float
    step: float
    linear: Complexes
    square: Complexes


@dataclass(frozen=True, eq=False)
class Capacitor:
    """A shunt bank with the share `closed` (0 to 1) of its `full` admittance in service."""

    branch: int
    closed: float
    full: Complexes


@dataclass(frozen=True, eq=False)
class Source:
    """A voltage source: its EMFs stand in series with the first terminal of `branch`."""

    branch: int
    emf: Complexes


@dataclass(frozen=True, eq=False)
class Device:
    """A load, generator, PV system or storage unit."""

    name: str
    legs: Ints
    rating_va: float

    @property
    def sign(self) -> float:
        """Turns power in the device's own sense into power drawn."""
        return 1.0 if self.name.lower().startswith("load.") else -1.0


@dataclass(frozen=True, eq=False)
class Setting:
    """Everything adjustable in the admittance matrix."""

    taps: Floats
    closed: Floats
    impedance_error: Complexes
    """Each branch's series impedance is (1 + this) times the model's."""


@dataclass(frozen=True, eq=False)
class Network:
    """A feeder, with the operating point that OpenDSS solved for its script."""

    script: Path
    frequency_hz: float
    node_names: tuple[str, ...]
    base_volts: Floats
    """Each node's nominal voltage to neutral."""
    live: Bools
    """False for nodes that no source reaches; their voltage is zero."""
    branches: tuple[Branch, ...]
    sources: tuple[Source, ...]
    regulators: tuple[Regulator, ...]
    capacitors: tuple[Capacitor, ...]
    devices: tuple[Device, ...]
    leg_nodes: Ints
    leg_powers: Complexes
    voltages: Complexes
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    switchable: frozenset[str] = frozenset()
    """The lines, transformers, reactors and capacitors, disabled ones too, by lower-case name."""
    ungrounded_zones: tuple[Ints, ...] = ()
    """Sets of nodes whose zero-sequence voltage no transformer or source holds."""
    tap_steps: Mapping[str, float] = field(default_factory=dict)
    """Each transformer's ratio for one step of its tap, by lower-case name."""
    states_frequency: bool = True
    """False if the script leaves the nominal frequency to whoever runs it."""
    warnings: tuple[str, ...] = ()
    """Where the import had to depart from the script."""

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.node_names)}

    @cached_property
    def node_bus(self) -> tuple[str, ...]:
        return tuple(name.rpartition(".")[0] for name in self.node_names)

    @cached_property
    def node_phase(self) -> Ints:
        """Each node's number on its bus: 1, 2 and 3 are phases A, B and C."""
        return np.array([int(name.rpartition(".")[2]) for name in self.node_names])

    @cached_property
    def branch_index(self) -> dict[str, int]:
        """Branches by lower-case name."""
        return {branch.name.lower(): k for k, branch in enumerate(self.branches)}

    @cached_property
    def device_index(self) -> dict[str, int]:
        """Devices by lower-case name."""
        return {device.name.lower(): k for k, device in enumerate(self.devices)}

    @property
    def adjustable(self) -> tuple[Regulator | Capacitor, ...]:
        return (*self.regulators, *self.capacitors)

    @cached_property
    def setting(self) -> Setting:
        """The model's own taps and capacitor steps."""
        return Setting(
            np.array([regulator.tap for regulator in self.regulators]),
            np.array([capacitor.closed for capacitor in self.capacitors]),
            np.zeros(len(self.branches), complex),
        )

    @cached_property
    def emf(self) -> Complexes:
        return np.concatenate([source.emf for source in self.sources])

    @cached_property
    def first_conductor(self) -> Ints:
        """Where each branch starts in the list of all conductors; one more entry ends it."""
        return np.cumsum([0, *(branch.nodes.size for branch in self.branches)])

    @cached_property
    def conductor_branch(self) -> Ints:
        return np.repeat(np.arange(len(self.branches)), np.diff(self.first_conductor))

    @cached_property
    def conductor_node(self) -> Ints:
        return np.concatenate([branch.nodes.ravel() for branch in self.branches])

    def conductors(self, branch: int) -> slice:
        return slice(self.first_conductor[branch], self.first_conductor[branch + 1])

    @cached_property
    def incidence(self) -> Sparse:
        """Conductors by nodes."""
        return self._selector(self.conductor_node)

    @cached_property
    def live_legs(self) -> Bools:
        reached = np.append(self.live, True)[self.leg_nodes].all(axis=1)
        return np.asarray(reached & (self.leg_nodes[:, 0] != self.leg_nodes[:, 1]))

    @cached_property
    def leg_incidence(self) -> Sparse:
        """Legs by nodes: gives each leg's voltage. Dead legs have an empty row."""
        ends = np.where(self.live_legs[:, None], self.leg_nodes, -1)
        return self._selector(ends[:, 0]) - self._selector(ends[:, 1])

    def leg_voltages(self, voltages: Complexes) -> Complexes:
        """Return leg voltages from node voltages (last axis); infinite on dead legs."""
        across: Complexes = (self.leg_incidence @ voltages.T).T
        across[..., ~self.live_legs] = np.inf
        return across

    @cached_property
    def is_neutral(self) -> Bools:
        """The nodes numbered beyond the phases that stay near ground, as OpenDSS's node 4 does."""
        low = np.abs(self.voltages) < _NEUTRAL_PU * self.base_volts
        return np.asarray((self.node_phase > 3) & low & self.live)

    def neutral_at(self, bus: str) -> int | None:
        """Return a bus's neutral node, the lowest-numbered of several, if it has one."""
        neutrals = [
            int(node) for node in np.flatnonzero(self.is_neutral) if self.node_bus[node] == bus
        ]
        return min(neutrals, key=lambda node: self.node_phase[node], default=None)

    def leg_phases(self, device: int) -> list[int]:
        """Return the phase, 1 to 3, at which each of a device's legs starts; 0 for ground."""
        starts = self.leg_nodes[self.devices[device].legs, 0]
        return [min(int(self.node_phase[node]), 3) if node >= 0 else 0 for node in starts]

    def is_split_phase(self, device: int) -> bool:
        """Tell whether a device's two legs are the halves of one winding, 180 degrees apart."""
        starts = self.voltages[self.leg_nodes[self.devices[device].legs, 0]]
        return starts.size == 2 and bool(abs(np.angle(starts[0] * starts[1].conj(), True)) > 150)

    @cached_property
    def mislabelled_loads(self) -> tuple[Sparse, Floats]:
        """Where a one-phase load with a wrong phase label could draw, besides the model's legs.

        Returns places by nodes, like `leg_incidence`, and the amperes of that load at each place.
        """
        ends = self.leg_nodes
        to_ground = set(ends[(ends < 0).any(axis=1)].max(axis=1).tolist())
        places: dict[tuple[int, int], float] = {}
        for device in self.devices:
            leg = device.legs[0]
            if device.sign < 0 or device.legs.size > 1 or not self.live_legs[leg]:
                continue
            first, second = sorted(ends[leg].tolist(), reverse=True)
            bus, amps = self.node_bus[first], device.rating_va / self.base_volts[first]
            nodes = [n for p in (1, 2, 3) if (n := self.node_index.get(f"{bus}.{p}")) is not None]
            if second < 0:
                pairs = [(node, -1) for node in nodes if node not in to_ground]
            elif self.node_phase[[first, second]].max() > 3:  # From a phase to the neutral.
                neutral = first if self.node_phase[first] > 3 else second
                pairs = [(node, neutral) for node in nodes]
            else:
                pairs = list(combinations(nodes, 2))
            for pair in pairs:
                if set(pair) != {first, second} and self.live[pair[0]]:
                    places[pair] = max(places.get(pair, 0.0), amps)
        table = np.array(list(places), int).reshape(-1, 2)
        incidence = self._selector(table[:, 0]) - self._selector(table[:, 1])
        return incidence, np.array(list(places.values()))

    @cached_property
    def source_injection(self) -> Sparse:
        """Nodes by EMFs: gives the sources' Norton currents."""
        parts = [
            self.incidence[self.conductors(source.branch)].T
            @ sparse.csr_array(self.branches[source.branch].admittance[:, : source.emf.size])
            for source in self.sources
        ]
        return sparse.hstack(parts, format="csr")

    def primitive(self, setting: Setting) -> Sparse:
        """Conductors by conductors: every branch's admittance at `setting`."""
        changed = self._scale(setting)
        whole = self._primitive.copy()
        if changed is not None:
            whole.data += self._series.data * changed
        for regulator, tap in zip(self.regulators, setting.taps, strict=True):
            u = regulator.tap / tap
            change = regulator.linear * (u - 1) + regulator.square * (u * u - 1)
            scale = 1 + setting.impedance_error[regulator.branch]
            whole.data[self._entries(regulator.branch)] += change.ravel() / scale
        for capacitor, closed in zip(self.capacitors, setting.closed, strict=True):
            change = capacitor.full * (closed - capacitor.closed)
            whole.data[self._entries(capacitor.branch)] += change.ravel()
        return whole

    def admittance(self, setting: Setting) -> Sparse:
        """The nodal admittance matrix, without devices. Dead nodes are tied to ground."""
        matrix = self.incidence.T @ self.primitive(setting) @ self.incidence
        return (matrix + sparse.diags_array((~self.live).astype(float))).tocsc()

    @cached_property
    def has_impedance(self) -> Bools:
        """The branches whose impedance may differ from the model's."""
        return np.array([branch.is_series for branch in self.branches])

    def _scale(self, setting: Setting) -> Complexes | None:
        if not setting.impedance_error.any():
            return None
        change = 1 / (1 + setting.impedance_error) - 1
        return np.repeat(change, np.diff(self.first_conductor) ** 2)

    def _entries(self, branch: int) -> slice:
        rows = self.conductors(branch)
        return slice(self._primitive.indptr[rows.start], self._primitive.indptr[rows.stop])

    @cached_property
    def _primitive(self) -> Sparse:
        return self._block_diagonal([branch.admittance for branch in self.branches])

    @cached_property
    def _series(self) -> Sparse:
        """The part of each branch that goes with its impedance: a line without its charging."""
        blocks = []
        for branch in self.branches:
            if branch.kind == "line":
                half = branch.nodes.shape[1]
                mutual = branch.admittance[:half, half:]
                blocks.append(np.kron([[-1, 1], [1, -1]], mutual))
            else:
                blocks.append(branch.admittance * branch.is_series)
        return self._block_diagonal(blocks)

    def _block_diagonal(self, blocks: list[Complexes]) -> Sparse:
        """Keep explicit zeros, so that a branch's entries are one run of the data."""
        widths = np.diff(self.first_conductor)[self.conductor_branch]
        starts = np.concatenate([[0], np.cumsum(widths)])
        shift = self.first_conductor[self.conductor_branch] - starts[:-1]
        columns = np.arange(starts[-1]) + np.repeat(shift, widths)
        data = np.concatenate([block.ravel() for block in blocks])
        return sparse.csr_array((data, columns, starts), shape=(widths.size, widths.size))

    def _selector(self, nodes: Ints) -> Sparse:
        rows = np.flatnonzero(np.append(self.live, False)[nodes])
        shape = (nodes.size, len(self.node_names))
        return sparse.csr_array((np.ones(rows.size), (rows, nodes[rows])), shape=shape)
