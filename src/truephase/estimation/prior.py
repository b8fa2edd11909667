"""The prior on the inputs, as independent unit causes, and what it implies for the channels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from truephase.arrays import (
    Complexes,
    Floats,
    Sparse,
    as_complex,
    as_real,
    paired,
    squared,
)
from truephase.estimation import assumptions
from truephase.estimation.covariance import compressed
from truephase.estimation.instruments import ErrorModel
from truephase.estimation.linear import Linearisation
from truephase.estimation.loads import LoadBeliefs, LoadModel
from truephase.grid.network import Capacitor, Regulator

_TESTED_METERS = 8  # The largest, since a small one cannot fail the residual test.


@dataclass(frozen=True)
class Equipment:
    """What is taken as known of taps and capacitors: (lower-case name, value) pairs."""

    known: tuple[tuple[str, float], ...] = ()
    held: bool = False
    """Whether the known values are exact, or only the likeliest."""


class LoadEffects:
    """How meter points act at one linearisation."""

    def __init__(self, point: Linearisation, loads: LoadModel) -> None:
        self.point, self.loads = point, loads
        self._amps_per_va = 1 / np.conj(point.leg_voltages)
        by_power = np.outer(loads.leg_share, [1, 1j]), 2 * loads.leg_point[:, None] + [0, 1]
        causes = self._causes([(np.arange(loads.leg_point.size), *by_power)], 2 * len(loads))
        self.sensitivity: Floats = causes.T @ point.sensitivity[point.inputs.legs]
        """P and Q of each meter point, by real channels."""
        reach = squared(as_complex(self.sensitivity))
        self._reach = ((reach[::2] + reach[1::2]) / 2).astype(np.float32)

    def channel_variance(self, beliefs: LoadBeliefs) -> Floats:
        """Roughly how uncertain the loads leave each channel, to tell when a prior still serves."""
        return np.asarray(beliefs.variance @ self._reach)

    def input_factor(self, beliefs: LoadBeliefs) -> Sparse:
        """Return leg inputs by unit causes for one epoch."""
        loads, power = self.loads, beliefs.power_va.astype(complex)
        along = np.exp(1j * np.angle(power + 1e-3 * loads.nominal_va))
        wander_va = beliefs.own_sigma_va * along
        rotation_jacobian = (
            1j * wander_va * np.where(loads.is_load, assumptions.POWER_FACTOR_SHARE, 0.5)
        )
        meter = loads.spec.accuracy.meter / 3
        least = (0.01 * meter + 1e-5) * beliefs.size_va
        unread = assumptions.UNREAD_KVAR * beliefs.size_va * ~beliefs.has_kvar
        # The two-by-two covariance of P and Q, then its Cholesky factor.
        pp = wander_va.real**2 + rotation_jacobian.real**2 + (meter * power.real) ** 2 + least**2
        qq = (
            wander_va.imag**2
            + rotation_jacobian.imag**2
            + (meter * power.imag) ** 2
            + least**2
            + unread**2
        )
        pq = wander_va.real * wander_va.imag + rotation_jacobian.real * rotation_jacobian.imag
        first = np.sqrt(pp) + 1j * pq / np.sqrt(pp)
        second = 1j * np.sqrt(np.maximum(qq - pq**2 / pp, 0))
        common = (
            assumptions.LOADS_TOGETHER * np.minimum(beliefs.wander, 0.6) * beliefs.size_va * along
        )
        together = np.stack(
            [
                common * loads.is_load,
                common * ~loads.is_load,
                1j * assumptions.POWER_FACTOR_SHARE * common * loads.is_load,
                0.5j * unread,
            ],
            axis=1,
        )
        legs, points = np.arange(loads.leg_point.size), len(loads)
        powers = np.column_stack([first, second, together])[loads.leg_point]
        columns = np.broadcast_to(2 * points + np.arange(-2, 4), powers.shape).copy()
        columns[:, :2] = loads.leg_point[:, None] + [0, points]
        # A meter gives a total; power may move between the legs under it.
        leg, mover, column, share = loads.splits
        sigma = np.hypot(assumptions.EVEN_SPLIT, 0.5 * beliefs.wander) * beliefs.size_va
        moved = np.outer(share * sigma[loads.leg_point[mover]], [1, 1j])
        parts = [
            (legs, loads.leg_share[:, None] * powers, columns),
            (leg, moved, 2 * (points + 2 + column[:, None]) + [0, 1]),
        ]
        return self._causes(parts, 2 * (points + 2 + column.max(initial=-1) + 1))

    @cached_property
    def source_causes(self) -> Sparse:
        """Each source's magnitude and unbalance; its angle too, except for the first source's."""
        blocks = []
        for index, source in enumerate(self.point.network.sources):
            ways = [1, 1j] if index else [1]
            together = assumptions.SOURCE_MAGNITUDE * np.outer(source.emf, ways)
            apart = assumptions.SOURCE_UNBALANCE * np.diag(source.emf)
            blocks.append(sparse.csc_array(as_real(np.hstack([together, apart, 1j * apart]).T).T))
        return _block_diagonal(blocks)

    def _causes(self, parts: Sequence[tuple[Any, Any, Any]], count: int) -> Sparse:
        """Return leg inputs by causes. A part is some legs, and a row of VA and causes for each."""
        amps, rows, columns = list[Any](), list[Any](), list[Any]()
        for legs, power_va, causes in parts:
            amps.append((np.conj(power_va) * self._amps_per_va[legs, None]).ravel().view(float))
            rows.append(paired(np.repeat(legs, causes.shape[1])))
            columns.append(np.repeat(causes, 2))
        values, row, column = map(np.concatenate, (amps, rows, columns))
        kept, shape = values != 0, (2 * self._amps_per_va.size, count)
        return sparse.csc_array((values[kept], (row[kept], column[kept])), shape=shape)


def _block_diagonal(blocks: list[Sparse]) -> Sparse:
    """Join matrices that are stored by columns, in a tenth of the time that SciPy's takes."""
    rows, entries = np.cumsum([(0, 0), *((own.shape[0], own.nnz) for own in blocks)], axis=0).T
    data = np.concatenate([own.data for own in blocks])
    indices = np.concatenate([own.indices + rows[k] for k, own in enumerate(blocks)])
    starts = np.concatenate([[0], *(own.indptr[1:] + entries[k] for k, own in enumerate(blocks))])
    return sparse.csc_array((data, indices, starts), shape=(rows[-1], starts.size - 1))


class Prior:
    """The inputs' mean (loads aside) and covariance at one linearisation."""

    def __init__(
        self,
        effects: LoadEffects,
        beliefs: LoadBeliefs,
        errors: ErrorModel,
        equipment: Equipment,
        loose: bool,
    ) -> None:
        """`loose` takes the feeder to differ from its model by more than the site file says."""
        point = self.point = effects.point
        self.effects, self.equipment, self.loose = effects, equipment, loose
        self.channel_variance = effects.channel_variance(beliefs)[0]
        network, inputs = point.network, point.inputs
        impedance = effects.loads.spec.accuracy.impedance / 3
        known = dict(equipment.known)
        tap_mean, tap_sigma = self._settings(
            known, network.regulators, network.setting.taps, assumptions.TAP_RATIO
        )
        closed_mean, closed_sigma = self._settings(
            known, network.capacitors, network.setting.closed, assumptions.CAPACITOR_STEP
        )
        self.mean = np.zeros(inputs.count)
        self.mean[inputs.emf] = as_real(network.emf - point.emf)
        self.mean[inputs.taps] = tap_mean - point.setting.taps
        self.mean[inputs.closed] = closed_mean - point.setting.closed
        self.shift: Complexes = as_complex(self.mean @ point.sensitivity)
        self.expected: Complexes = point.predicted + self.shift
        """The channels at the mean, loads aside."""

        zones = np.full(
            2 * len(network.ungrounded_zones), assumptions.ZERO_SEQUENCE * (impedance > 0)
        )
        branches = np.outer(
            network.has_impedance, [impedance, assumptions.IMPEDANCE_ANGLE_SHARE * impedance]
        ).ravel()
        load_causes = effects.input_factor(beliefs[0])
        strays = np.repeat(network.mislabelled_loads[1], 2) * assumptions.LOOSE_PHASE * loose
        plain = np.concatenate([tap_sigma, closed_sigma, zones, strays, branches])
        kept = np.flatnonzero(plain > 0)
        others = sparse.csc_array(
            (plain[kept], kept, np.arange(kept.size + 1)), shape=(plain.size, kept.size)
        )
        causes = _block_diagonal([load_causes, effects.source_causes, others])
        first_branch = causes.shape[1] - np.count_nonzero(branches)
        widening = np.ones(causes.shape[1])
        if loose:
            widening[: load_causes.shape[1]], widening[first_branch:] = (
                assumptions.LOOSE_LOADS,
                assumptions.LOOSE_IMPEDANCES,
            )
            causes.data *= np.repeat(widening, np.diff(causes.indptr))
            widening[first_branch - np.count_nonzero(strays) : first_branch] = np.inf
        self.input_factor: Sparse = causes
        """Inputs by unit causes."""
        self.channel_factor: Floats = self.input_factor.T @ point.sensitivity
        """Unit causes by real channels."""
        # A learned branch's standing error is in the error model. What is left of it here is
        # that its current, and so its effect, is not quite that of the linearisation.
        learned = np.zeros(branches.size, bool)
        learned[paired(errors.learned_branches)] = not loose  # Heat undoes what was learned.
        learned = learned[branches > 0]
        self.channel_factor[first_branch:][learned] *= assumptions.LOAD_CHANGE
        self._is_slow = np.append(np.ones(first_branch, bool), learned)
        self._widening = widening
        self.sketched_changes: Complexes | None = None
        """Kept here for `state`: how the causes change the node voltages."""
        self._voltage_gain: Floats | None = None
        self._states_asked = 0

    @cached_property
    def slow_factor(self) -> Floats:
        """The causes that come and go with the loads, by real channels."""
        return compressed(self.channel_factor[self._is_slow])

    @cached_property
    def standing_factor(self) -> Floats:
        """The others, which are the impedances' errors."""
        return compressed(self.channel_factor[~self._is_slow])

    @cached_property
    def factor(self) -> Floats:
        """Both together."""
        return compressed(np.concatenate([self.slow_factor, self.standing_factor]))

    @cached_property
    def tight_factor(self) -> Floats:
        """What `factor` would be without loosening."""
        kept = np.isfinite(self._widening)
        return compressed(self.channel_factor[kept] / self._widening[kept, None])

    def _settings(
        self,
        known: Mapping[str, float],
        elements: Sequence[Regulator | Capacitor],
        model: Floats,
        sigma: float,
    ) -> tuple[Floats, Floats]:
        branches = self.point.network.branches
        names = [branches[element.branch].name.lower() for element in elements]
        mean = np.array([known.get(name, value) for name, value in zip(names, model, strict=True)])
        held = np.array([self.equipment.held and name in known for name in names], bool)
        return mean, sigma * ~held

    @cached_property
    def setting_covariance(self) -> tuple[Floats, Floats]:
        """Taps and capacitor steps: their prior variances, and covariances with the channels."""
        inputs = self.point.inputs
        rows = self.input_factor[inputs.taps.start : inputs.closed.stop].toarray()
        return (rows * rows).sum(axis=1), rows @ self.channel_factor

    @cached_property
    def meter_factor(self) -> Floats:
        """The two causes of each of the meter points that matter most, by real channels."""
        count = len(self.effects.loads)
        pairs = (
            self.channel_factor[: 2 * count]
            .reshape(2, count, self.channel_factor.shape[1])
            .transpose(1, 0, 2)
        )
        share = (pairs**2).sum(axis=1) @ (1 / np.maximum((self.slow_factor**2).sum(axis=0), 1e-30))
        return np.asarray(pairs[np.argsort(-share)[:_TESTED_METERS]])

    @cached_property
    def centre(self) -> Complexes:
        """The node voltages at the mean, loads aside."""
        change = self.point.respond(self.mean[None])[0]
        return np.asarray(self.point.voltages + change, np.complex64)

    def voltage_changes(self, weighted_residual: Floats, coming: int, out: Complexes) -> None:
        """Put in `out` how rows of weighted residuals move the nodes; `coming` rows are due.

        Each takes a sparse solve, until so many are asked for that a solve a channel is less.
        """
        self._states_asked += len(weighted_residual)
        if self._voltage_gain is None:
            if max(self._states_asked, coming) < self.channel_factor.shape[1] / 2:
                out[:] = self.point.respond(self.inputs_from(weighted_residual))
                return
            changes = self.point.respond_to_many(self.input_factor, self.channel_factor)
            self._voltage_gain = as_real(changes)
        np.matmul(weighted_residual.astype(np.float32), self._voltage_gain, out=as_real(out))

    def inputs_from(self, weighted_residual: Floats) -> Floats:
        """Return the inputs' departure from their mean, for rows of weighted residuals."""
        return np.asarray((self.input_factor @ (self.channel_factor @ weighted_residual.T)).T)
