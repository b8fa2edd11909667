"""A radial feeder in the branch-current form of Zhang, Wang and Liu (equations 6, 12, 13).

The paper's branch is a line. Here a branch is everything that feeds one bus from its parent
(lines, regulators, transformers of any connection) with the shunts at that bus, and its current
is what it delivers to the bus's nodes. The slack is the source's EMF. Vectors are complex, which
is the paper's rectangular form; the last axis is the state's, and others are a batch.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from truephase.arrays import Bools, Complexes, Sparse, equal_rows
from truephase.errors import MeshedFeederError, listed
from truephase.grid.network import Network
from truephase.grid.powerflow import factorise
from truephase.grid.topology import bus_tree
from truephase.measurements.site import Site

_DENSE_LEGS = 400  # Up to here a dense product is quicker than a sparse solve.


class BranchModel:
    """The state is the slack voltages, then one branch current for each node (6).

    Raises:
        MeshedFeederError: the feeder has a loop or a second source.
    """

    def __init__(self, site: Site) -> None:
        self.site, self.channels = site, site.channels
        network = self.network = site.network
        self.slacks = network.emf.size
        receiving = (
            sparse.diags_array(_receiving_conductors(network).astype(float)) @ network.incidence
        )
        sending = network.incidence - receiving
        primitive = network.primitive(network.setting)
        dead = sparse.diags_array((~network.live).astype(float))
        self_admittance, coupling = (
            receiving.T @ primitive @ receiving + dead,
            receiving.T @ primitive @ sending,
        )
        self._drop = self_admittance + coupling
        self._forward = factorise(network, self._drop)
        passing = -(sending.T @ primitive @ receiving) @ _block_inverse(self_admittance)
        self._charging = sending.T @ primitive @ sending + passing @ coupling
        self._balance = sparse.eye_array(self_admittance.shape[0]) - passing
        self._backward = factorise(network, self._balance.astype(complex))
        self._nodal = factorise(network, network.admittance(network.setting))
        self.sensing: Sparse = (
            self.channels.node_rows + self.channels.conductor_rows @ primitive @ network.incidence
        )
        """Channels by nodes."""
        self._driving = sparse.hstack([network.source_injection, -network.leg_incidence.T]).tocsr()
        adjoint = self._nodal.solve(self.sensing.T.toarray().astype(complex), trans="T")
        self.channel_gain: Complexes = self._driving.T @ adjoint
        """Gives the channels from the slack voltages and leg currents, when every node balances."""

    def forward_sweep(self, state: Complexes) -> Complexes:
        """Return the node voltages, from the slack outward (12)."""
        slack, currents = state[..., : self.slacks], state[..., self.slacks :]
        return np.asarray(
            self._forward.solve(self.network.source_injection @ slack.T - currents.T).T
        )

    def backward_sweep(self, leg_currents: Complexes, voltages: Complexes) -> Complexes:
        """Return the branch currents that supply the legs and the shunts, from the ends inward."""
        drawn = self.network.leg_incidence.T @ leg_currents.T + self._charging @ voltages.T
        return np.asarray(self._backward.solve(drawn).T)

    def node_currents(self, state: Complexes) -> Complexes:
        """Return the current left at each node: what comes in less what goes out (13)."""
        voltages = self.forward_sweep(state)
        return np.asarray(
            (self._balance @ state[..., self.slacks :].T - self._charging @ voltages.T).T
        )

    def jacobian(self) -> Complexes:
        """Return the constant H (7, 8, 12, 13): rows for the channels, then for every node."""
        states = np.eye(self.slacks + len(self.network.node_names), dtype=complex)
        return np.vstack(
            [self.sensing @ self.forward_sweep(states).T, self.node_currents(states).T]
        )

    def state_from(self, supply: Complexes) -> Complexes:
        """Return the state with these slack voltages and leg currents, and no other injection."""
        slack = supply[..., : self.slacks]
        currents = (
            self.network.source_injection @ slack.T - self._drop @ self.voltages_from(supply).T
        )
        return np.concatenate([slack, currents.T], axis=-1)

    def voltages_from(self, supply: Complexes) -> Complexes:
        """The forward sweep of `state_from`, in one step."""
        return np.asarray(self._nodal.solve(self._driving @ supply.T).T)

    def leg_voltages_from(self, supply: Complexes) -> Complexes:
        if supply.shape[-1] <= _DENSE_LEGS:
            return np.asarray(supply @ self._leg_gain)
        return np.asarray((self.network.leg_incidence @ self.voltages_from(supply).T).T)

    @cached_property
    def _leg_gain(self) -> Complexes:
        voltages = self.voltages_from(np.eye(self._driving.shape[1], dtype=complex))
        return np.ascontiguousarray((self.network.leg_incidence @ voltages.T).T)

    @cached_property
    def flat_voltages(self) -> Complexes:
        """The slack voltage at every node (14): the same per unit, turned by any transformers."""
        network = self.network
        idle = np.concatenate([network.emf, np.zeros(len(network.node_names), complex)])
        root = network.branches[network.sources[0].branch].nodes[0, 0]
        per_unit = abs(network.emf[0]) / network.base_volts[root]
        return np.asarray(
            per_unit
            * network.base_volts
            * np.exp(1j * np.angle(self.forward_sweep(idle)))
            * (network.node_phase <= 3)
        )


def _receiving_conductors(network: Network) -> Bools:
    """Mark every conductor but those at the source end of a feeding branch."""
    tree = bus_tree(network)
    if tree.loops or len(network.sources) > 1:
        culprits = [*tree.loops, *(source.branch for source in network.sources[1:])]
        raise MeshedFeederError(
            f"{network.script}: the feeder is meshed "
            f"({listed([network.branches[k].name for k in culprits], 3)} closes a loop), and the "
            "branch-current estimator needs a radial one. Use --method joint."
        )
    receiving = np.ones(network.conductor_node.size, bool)
    for bus, parent in tree.parent.items():
        for branch in tree.feeding[bus]:
            nodes = network.branches[branch].nodes.ravel()
            receiving[network.conductors(branch)] = [network.node_bus[n] != parent for n in nodes]
    # A winding's floating star point is on the parent's bus, but nothing there feeds it.
    return np.asarray(
        receiving | ~np.isin(network.conductor_node, network.conductor_node[receiving])
    )


def _block_inverse(matrix: Sparse) -> Sparse:
    """Invert a matrix that falls into small independent blocks."""
    matrix = matrix.tocsr()
    label = connected_components(abs(matrix), directed=False)[1]
    blocks = list(equal_rows(label[:, None]))
    order = np.concatenate(blocks)
    inverse = sparse.block_diag(
        [np.linalg.pinv(matrix[block][:, block].toarray()) for block in blocks], "csr"
    )
    back = np.argsort(order)
    return inverse[back][:, back]
