"""The power flow: constant-power legs on the nodal admittance matrix, by Newton's method."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from truephase import _kernels
from truephase.arrays import Complexes, Floats, Ints, Sparse, as_complex, as_real
from truephase.errors import FeederError
from truephase.grid.network import Network, Setting

_TOLERANCE_PU = 1e-8
_ROUNDING_PU = 3e-4
_MAX_ITERATIONS = 40


def power_flow(
    network: Network, *, leg_powers: Complexes | None = None, taps: Floats | None = None
) -> Complexes:
    """Return every node's voltage to ground, in volts, in the order of `network.node_names`.

    `leg_powers` (VA drawn, one for each leg) and `taps` (ratios, one for each of
    `network.regulators`) default to the model's. The iteration starts from the no-load solution.

    Raises:
        FeederError: the loads are more than the feeder can carry.

    Example:
        >>> network = truephase.load_feeder("ieee34")
        >>> lighter = truephase.power_flow(network, leg_powers=network.leg_powers / 2)
        >>> bool(abs(lighter[-1]) > abs(truephase.power_flow(network)[-1]))
        True
    """
    powers = network.leg_powers if leg_powers is None else leg_powers
    model = network.setting
    setting = Setting(model.taps if taps is None else taps, model.closed, model.impedance_error)
    admittance = network.admittance(setting)
    norton = network.source_injection @ network.emf
    voltages: Complexes = factorise(network, admittance).solve(norton)
    last_pu = np.inf
    for _ in range(_MAX_ITERATIONS):
        across = network.leg_voltages(voltages)
        currents: Complexes = np.conj(powers / across)
        mismatch = norton - admittance @ voltages - network.leg_incidence.T @ currents
        tangent = factorise(network, jacobian(network, admittance, currents / np.conj(across)))
        step = as_complex(tangent.solve(as_real(mismatch)))
        voltages = voltages + step
        step_pu = np.abs(without_zero_sequence(network, step) / network.base_volts).max()
        # Behind a floating neutral, rounding alone keeps the steps from shrinking further.
        if step_pu < _TOLERANCE_PU or last_pu <= step_pu < _ROUNDING_PU:
            return voltages
        last_pu = step_pu
    raise FeederError(
        f"{network.script}: the power flow does not converge: the loads are more than the feeder "
        "can carry at these taps. Check the loads' sizes and units."
    )


def jacobian(network: Network, admittance: Sparse, leg_response: Complexes) -> Sparse:
    """Return d(current drawn)/d(voltage), with real and imaginary parts in turn.

    A constant-power leg's current changes by -`leg_response` conj(dV), where the response is its
    current over its conjugate voltage.
    """
    legs = network.leg_incidence
    mirrored = -legs.T @ sparse.diags_array(leg_response) @ legs
    return real_form(admittance) + real_form(mirrored, conjugate=True)


def real_form(matrix: Sparse, *, conjugate: bool = False) -> Sparse:
    """Return the real matrix of x -> matrix x, or matrix conj(x), for vectors from `as_real`."""
    blocks = sparse.csr_array(matrix)
    re, im = blocks.data.real, blocks.data.imag
    entries = [re, im, im, -re] if conjugate else [re, -im, im, re]
    data = np.stack(entries, axis=1).reshape(-1, 2, 2)
    shape = (2 * blocks.shape[0], 2 * blocks.shape[1])
    return sparse.bsr_array((data, blocks.indices, blocks.indptr), shape=shape).tocsr()


def factorise(network: Network, matrix: Sparse) -> Any:
    """Return a sparse LU factorisation, ordered for a matrix of symmetric pattern."""
    try:
        return splu(
            matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1, relax=1, panel_size=1
        )
    except RuntimeError as error:
        raise FeederError(
            f"{network.script}: the admittance matrix is singular. Look for a conductor or a "
            "neutral that is connected to nothing, and ground or remove it."
        ) from error


class Factor:
    """A real sparse matrix's factors, laid out for the kernels to solve many cases at once."""

    def __init__(self, network: Network, matrix: Sparse) -> None:
        self._lu = factorise(network, matrix)

    @cached_property
    def parts(self) -> tuple[Any, ...]:
        """The rows of L and then of U, their inverse diagonals, and the two permutations."""
        return _laid_out(self._lu.L.tocsr(), self._lu.U.tocsr(), self._lu.perm_r, self._lu.perm_c)

    @cached_property
    def _transposed_parts(self) -> tuple[Any, ...]:
        return _laid_out(self._lu.U.T, self._lu.L.T, self._lu.perm_c, self._lu.perm_r)

    def solve(self, columns: Floats, *, transposed: bool = False) -> Floats:
        """Return a row of solutions for each of the `columns`."""
        return _kernels.solve(*self._transposed_parts if transposed else self.parts, columns)


def _laid_out(lower: Sparse, upper: Sparse, row_place: Ints, column_place: Ints) -> tuple[Any, ...]:
    sizes = np.append(np.diff(lower.indptr), np.diff(upper.indptr))
    columns, entries = np.append(lower.indices, upper.indices), np.append(lower.data, upper.data)
    is_diagonal = columns == np.repeat(np.arange(sizes.size) % row_place.size, sizes)
    starts = np.append(0, np.cumsum(sizes - 1)).astype(np.int32)
    beside = columns[~is_diagonal].astype(np.int32), entries[~is_diagonal]
    places = row_place.astype(np.int64), column_place.astype(np.int64)
    return starts, *beside, 1 / entries[is_diagonal], *places


def without_zero_sequence(network: Network, voltages: Complexes) -> Complexes:
    """Remove each ungrounded zone's mean, which leaves its line-to-line voltages."""
    voltages = voltages.copy()
    for zone in network.ungrounded_zones:
        voltages[..., zone] -= voltages[..., zone].mean(axis=-1, keepdims=True)
    return voltages
