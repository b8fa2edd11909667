"""The feeder linearised at one operating point.

The network is linear in its currents, so the linear model obeys Ohm's and Kirchhoff's laws
exactly. Only the legs' powers and the taps are approximated, and only to second order.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from truephase.arrays import Complexes, Floats, Sparse, as_complex, cached_slices
from truephase.grid.network import Network, Setting
from truephase.grid.powerflow import Factor, factorise, jacobian, real_form
from truephase.measurements.channels import Channels


@dataclass(frozen=True)
class Inputs:
    """Where each kind of unknown lies in the real vector of inputs."""

    legs: slice
    """Amperes added to each leg's current, real and imaginary."""
    emf: slice
    taps: slice
    closed: slice
    zones: slice
    """Zero-sequence voltage of each ungrounded zone, per unit, real and imaginary."""
    strays: slice
    """Amperes drawn at each of `Network.mislabelled_loads`, real and imaginary."""
    impedance: slice
    """Relative error of each branch's impedance, real and imaginary."""

    @property
    def count(self) -> int:
        return int(self.impedance.stop)

    @staticmethod
    def of(network: Network) -> "Inputs":
        sizes = [
            2 * len(network.leg_nodes),
            2 * network.emf.size,
            len(network.regulators),
            len(network.capacitors),
            2 * len(network.ungrounded_zones),
            2 * network.mislabelled_loads[1].size,
            2 * len(network.branches),
        ]
        edges = np.cumsum([0, *sizes]).tolist()
        return Inputs(*(slice(*edges[k : k + 2]) for k in range(len(sizes))))


def real_rows(columns: Sparse) -> Sparse:
    """Split complex rows into real and imaginary ones, for columns that stand for real inputs."""
    return real_form(columns).tocsc()[:, ::2]


class Linearisation:
    """How node voltages and PMU channels respond to the inputs."""

    def __init__(
        self,
        network: Network,
        channels: Channels,
        setting: Setting,
        emf: Complexes,
        leg_currents: Complexes,
    ) -> None:
        self.network, self.channels, self.setting = network, channels, setting
        self.emf, self.leg_currents = emf, leg_currents
        self.inputs = Inputs.of(network)
        primitive, admittance = network.primitive(setting), network.admittance(setting)
        driven = network.source_injection @ emf - network.leg_incidence.T @ leg_currents
        self.voltages: Complexes = factorise(network, admittance).solve(driven)
        self.leg_voltages = network.leg_voltages(self.voltages)
        self.leg_response = leg_currents / np.conj(self.leg_voltages)
        tangent = jacobian(network, admittance, self.leg_response)
        self.factor = Factor(network, tangent)

        sensing = channels.node_rows + channels.conductor_rows @ primitive @ network.incidence
        self.predicted: Complexes = sensing @ self.voltages
        ends = network.incidence @ self.voltages
        settings, impedances = self._conductor_currents(ends, primitive @ ends)
        self.injection: Sparse = sparse.hstack(
            [
                real_form(-network.leg_incidence.T),
                real_form(network.source_injection),
                real_rows(-network.incidence.T @ settings),
                real_form(self._zone_currents(admittance)),
                real_form(-network.mislabelled_loads[0].T),
                real_form(-network.incidence.T @ impedances),
            ],
            format="csr",
        )
        """Real nodal currents by inputs."""
        rows = real_form(sensing)
        self.sensitivity: Floats = np.empty((self.inputs.count, rows.shape[0]))
        """Inputs by real channels."""
        for batch in self._batches(rows.shape[0]):
            adjoint = self.factor.solve(rows[batch].T.toarray("C"), transposed=True)
            self.sensitivity[:, batch] = self.injection.T @ adjoint.T
        direct = real_rows(channels.conductor_rows @ settings).T.toarray()
        self.sensitivity[self.inputs.taps.start : self.inputs.closed.stop] += direct
        direct = real_form(channels.conductor_rows @ impedances).T.tocoo()
        self.sensitivity[self.inputs.impedance][direct.row, direct.col] += direct.data

    @staticmethod
    def at_model(network: Network, channels: Channels, setting: Setting) -> "Linearisation":
        """Linearise at the model's own loads."""
        currents = np.conj(network.leg_powers / network.leg_voltages(network.voltages))
        return Linearisation(network, channels, setting, network.emf, currents)

    def respond(self, inputs: Floats) -> Complexes:
        """Return the change of the node voltages for each row of `inputs`."""
        return self.solve(self.injection @ inputs.T)

    def respond_to_many(self, mixing: Sparse, amounts: Floats | Sparse) -> Complexes:
        """Like `respond`, in single precision, for the columns of `mixing @ amounts`."""
        injection = (self.injection @ mixing).tocsr()
        changes = np.empty((amounts.shape[1], self.voltages.size), np.complex64)
        for batch in self._batches(len(changes)):
            currents = injection @ amounts[:, batch]
            changes[batch] = self.solve(
                currents.toarray("C") if sparse.issparse(currents) else currents
            )
        return changes

    def _batches(self, count: int) -> Iterator[slice]:
        return cached_slices(count, self.voltages.size // 8, least=32)

    def moved(self, inputs: Floats) -> "Linearisation":
        """Linearise again where one vector of inputs leads."""
        change = self.network.leg_incidence @ self.respond(inputs[None])[0]
        added = as_complex(inputs[self.inputs.legs]) - self.leg_response * np.conj(change)
        setting = Setting(
            np.clip(self.setting.taps + inputs[self.inputs.taps], 0.7, 1.3),
            np.clip(self.setting.closed + inputs[self.inputs.closed], 0, 1),
            self.setting.impedance_error,
        )
        emf = self.emf + as_complex(inputs[self.inputs.emf])
        return Linearisation(self.network, self.channels, setting, emf, self.leg_currents + added)

    def solve(self, currents: Floats) -> Complexes:
        """Return rows of voltage changes for columns of real nodal currents."""
        return as_complex(self.factor.solve(currents))

    def _conductor_currents(self, ends: Complexes, currents: Complexes) -> tuple[Sparse, Sparse]:
        """Return d(conductor currents) by taps and capacitor steps, and by impedance errors."""
        network, error = self.network, self.setting.impedance_error
        changes = []
        for regulator, tap in zip(network.regulators, self.setting.taps, strict=True):
            u = regulator.tap / tap
            slope = -(regulator.linear + 2 * u * regulator.square) * u / tap
            changes.append((regulator.branch, slope / (1 + error[regulator.branch])))
        changes += [(capacitor.branch, capacitor.full) for capacitor in network.capacitors]
        settings = np.zeros((len(changes), ends.size), complex)
        for row, (branch, slope) in enumerate(changes):
            settings[row, network.conductors(branch)] = slope @ ends[network.conductors(branch)]
        owner = network.conductor_branch
        scaled = -currents * (network.has_impedance / (1 + error))[owner]
        shape = (ends.size, len(network.branches))
        impedances = sparse.csr_array((scaled, (np.arange(ends.size), owner)), shape=shape)
        return sparse.csr_array(settings.T), impedances

    def _zone_currents(self, admittance: Sparse) -> Sparse:
        """Return the nodal currents that lift each ungrounded zone by its base voltage."""
        zones, base = self.network.ungrounded_zones, self.network.base_volts
        lifted = sparse.dok_array((len(zones), base.size))
        for row, zone in enumerate(zones):
            lifted[row, zone] = base[zone].max()
        return admittance @ lifted.T.tocsr()
