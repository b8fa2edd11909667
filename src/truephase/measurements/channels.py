"""Where each PMU channel sits in the network."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from truephase._kernels import largest_of_runs
from truephase.arrays import Bools, Complexes, Floats, Ints, RunSums, Sparse
from truephase.grid.network import Network
from truephase.measurements.spec import LABELS, Label, PmuSpec

_FLOOR_SHARE = 0.01  # Of full load. Below it, errors no longer shrink with the reading.


@dataclass(frozen=True, eq=False)
class Channels:
    """Every channel that the site's PMUs can have, PMU after PMU."""

    pmu_names: tuple[str, ...]
    trusted: Bools
    pmu: Ints
    """Each channel's PMU."""
    labels: tuple[Label, ...]
    node_rows: Sparse
    """Channels by nodes: gives the voltage channels."""
    conductor_rows: Sparse
    """Channels by conductors: gives the current channels."""
    modelled: Complexes
    """The phasors at the model's own operating point."""
    base_volts: Floats
    typical: Floats
    """Nominal volts, or the amperes of the PMU's most loaded phase."""
    primary_scale: Floats
    """Primary volts or amperes for each that the PMU reports."""

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Such as `P800.VA`."""
        pairs = zip(self.pmu, self.labels, strict=True)
        return tuple(f"{self.pmu_names[pmu]}.{label}" for pmu, label in pairs)

    @cached_property
    def trusted_names(self) -> tuple[str, ...]:
        return tuple(self.pmu_names[pmu] for pmu in np.flatnonzero(self.trusted))

    @cached_property
    def is_voltage(self) -> Bools:
        return np.array([label[0] == "V" for label in self.labels], bool)

    @cached_property
    def floor(self) -> Floats:
        """Errors are relative to the reading, but no smaller than at this reading."""
        return _FLOOR_SHARE * self.typical

    @cached_property
    def membership(self) -> Floats:
        """Channels by PMUs, ones and zeros. It grows with the square, so prefer `by_pmu`."""
        return np.eye(len(self.pmu_names), dtype=np.float32)[self.pmu]

    @cached_property
    def by_pmu(self) -> RunSums:
        """Sums anything by channels into one by PMUs."""
        return RunSums(self.pmu, len(self.pmu_names))

    @cached_property
    def voltages_by_pmu(self) -> RunSums:
        """Likewise, for something by the voltage channels alone."""
        return RunSums(self.pmu[self.is_voltage], len(self.pmu_names))

    def largest_of_pmu(self, values: Floats) -> Floats:
        """Replace each of rows by channels with the largest of its PMU's."""
        return largest_of_runs(np.atleast_2d(values), self.pmu).reshape(values.shape)

    def of(self, pmu: int, *, voltage: bool) -> Ints:
        """Return one PMU's voltage or current channels."""
        return np.flatnonzero((self.pmu == pmu) & (self.is_voltage == voltage))


def place_channels(network: Network, pmus: Sequence[PmuSpec]) -> Channels:
    """Give each PMU a channel for every phase of its bus, and of its element at that bus."""
    owners: list[int] = []
    labels: list[Label] = []
    bases: list[float] = []
    most = 6 * len(pmus)
    node_rows = sparse.lil_array((most, len(network.node_names)))
    conductor_rows = sparse.lil_array((most, network.conductor_node.size))
    for index, pmu in enumerate(pmus):
        nodes = [network.node_index.get(name) for name in pmu.node_names]
        neutral = None if pmu.voltage == "line-to-ground" else network.neutral_at(pmu.bus_key)
        for position, label in enumerate(LABELS):
            node, row = nodes[position % 3], len(labels)
            if node is None:
                continue
            if position >= 3:
                if pmu.element is None:
                    continue
                conductors = network.conductors(network.branch_index[pmu.element.lower()])
                at_node = conductors.start + np.flatnonzero(
                    network.conductor_node[conductors] == node
                )
                if not at_node.size:
                    continue
                conductor_rows[row, at_node] = 1
            elif pmu.voltage == "line-to-line":
                if (other := nodes[(position + 1) % 3]) is None:
                    continue
                node_rows[row, [node, other]] = [1, -1]
            else:
                node_rows[row, node] = 1
                if neutral is not None:
                    node_rows[row, neutral] -= 1
            owners.append(index)
            labels.append(label)
            bases.append(network.base_volts[node])
    node_rows, conductor_rows = (m.tocsr()[: len(labels)] for m in (node_rows, conductor_rows))
    currents = network.primitive(network.setting) @ (network.incidence @ network.voltages)
    modelled = node_rows @ network.voltages + conductor_rows @ currents
    owner, base = np.array(owners), np.array(bases)
    is_voltage = np.array([label[0] == "V" for label in labels])
    most_loaded = np.zeros(len(pmus))
    np.maximum.at(most_loaded, owner, np.abs(modelled) * ~is_voltage)
    least_va = np.clip(1e-3 * np.abs(network.leg_powers).sum(), 100.0, 1e4)
    typical = np.where(
        is_voltage,
        base * np.where([pmus[k].voltage == "line-to-line" for k in owners], np.sqrt(3), 1),
        np.maximum(most_loaded[owner], least_va / base),
    )
    return Channels(
        pmu_names=tuple(pmu.name for pmu in pmus),
        trusted=np.array([pmu.trusted for pmu in pmus]),
        pmu=owner,
        labels=tuple(labels),
        node_rows=node_rows,
        conductor_rows=conductor_rows,
        modelled=modelled,
        base_volts=base,
        typical=typical,
        primary_scale=_primary_scale(pmus, owners, labels),
    )


def unplaced_channels(pmus: Sequence[PmuSpec]) -> Channels:
    """Without a model, give each PMU the channels that it maps, or else all six.

    Their sizes are unknown, so they are taken as small: per-unit values then count as live too.
    """
    pairs = [(k, label) for k, pmu in enumerate(pmus) for label in LABELS]
    pairs = [(k, label) for k, label in pairs if label in (pmus[k].channels or LABELS)]
    owners, labels = [k for k, _ in pairs], tuple(label for _, label in pairs)
    nowhere, ones = sparse.csr_array((len(labels), 0)), np.ones(len(labels))
    return Channels(
        pmu_names=tuple(pmu.name for pmu in pmus),
        trusted=np.array([pmu.trusted for pmu in pmus], bool),
        pmu=np.array(owners, int),
        labels=labels,
        node_rows=nowhere,
        conductor_rows=nowhere,
        modelled=np.exp([-2j * np.pi / 3 * LABELS.index(label) for label in labels]),
        base_volts=ones,
        typical=ones,
        primary_scale=_primary_scale(pmus, owners, labels),
    )


def named_channels(names: Sequence[str], trusted: Sequence[str]) -> Channels:
    """Return the channels that have these names, such as `P800.VA`, with no model."""
    labels: dict[str, dict[str, str]] = {}
    for pmu, _, label in (name.rpartition(".") for name in names):
        labels.setdefault(pmu, {})[label] = label
    tables = [{"name": n, "channels": own, "trusted": n in trusted} for n, own in labels.items()]
    return unplaced_channels([PmuSpec.model_validate(table) for table in tables])


def _primary_scale(pmus: Sequence[PmuSpec], owners: Sequence[int], labels: Sequence[str]) -> Floats:
    pairs = zip(owners, labels, strict=True)
    return np.array([pmus[k].voltage_scale if n[0] == "V" else pmus[k].ct_ratio for k, n in pairs])
