"""The prior on the inputs, as independent unit causes, and what it implies for the channels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from truephase.arrays import (
    Complexes,
    Floats,
    Sparse,
    as_complex,
    as_real,
    cached_slices,
    paired,
    squared,
)
from truephase.estimation import assumptions
from truephase.estimation.covariance import compressed
from truephase.estimation.instruments import ErrorModel
from truephase.estimation.linear import Linearisation, real_rows
from truephase.estimation.loads import LoadBeliefs, LoadModel
from truephase.grid.network import Capacitor, Regulator
from truephase.grid.powerflow import real_form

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
        legs = np.arange(loads.leg_point.size)
        self.sharing: Sparse = sparse.csr_array(
            (loads.leg_share, (legs, loads.leg_point)), shape=(legs.size, len(loads))
        )
        self.per_va: Sparse = real_form(
            sparse.diags_array(1 / np.conj(point.leg_voltages)), conjugate=True
        )
        """Leg inputs by leg powers."""
        self.sensitivity: Floats = (self.per_va @ real_form(self.sharing)).T @ point.sensitivity[
            point.inputs.legs
        ]
        """P and Q of each meter point, by real channels."""
        reach = squared(as_complex(self.sensitivity))
        self._reach = ((reach[::2] + reach[1::2]) / 2).astype(np.float32)

    def channel_variance(self, beliefs: LoadBeliefs) -> Floats:
        """Roughly how uncertain the loads leave each channel, to tell when a prior still serves."""
        meter = self.loads.spec.accuracy.meter / 3
        variance = np.empty((len(beliefs), self._reach.shape[1]), np.float32)
        for rows in cached_slices(len(variance), len(self.loads), least=16):
            batch = beliefs[rows]
            share = meter**2 + np.float32(assumptions.UNREAD_KVAR**2) * ~batch.has_kvar
            variance[rows] = (batch.own_sigma_va**2 + batch.size_va**2 * share) @ self._reach
        return variance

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
        totals = sparse.hstack([sparse.diags_array(first), sparse.diags_array(second), together])
        splits = real_form(self._splits(beliefs))
        return self.per_va @ sparse.hstack([real_rows(self.sharing @ totals), splits])

    def _splits(self, beliefs: LoadBeliefs) -> Sparse:
        """A meter gives a total; power may move between the legs under it."""
        member = (self.sharing != 0).astype(float)
        count = member.sum(axis=0)
        sigma = np.hypot(assumptions.EVEN_SPLIT, 0.5 * beliefs.wander) * beliefs.size_va / count
        moving = sparse.eye_array(member.shape[0]) - (member / count) @ member.T
        shared = np.flatnonzero(count[self.loads.leg_point] > 1)
        return (moving @ sparse.diags_array(sigma[self.loads.leg_point])).tocsc()[:, shared]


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

        zones = np.full(
            2 * len(network.ungrounded_zones), assumptions.ZERO_SEQUENCE * (impedance > 0)
        )
        branches = np.outer(
            network.has_impedance, [impedance, assumptions.IMPEDANCE_ANGLE_SHARE * impedance]
        ).ravel()
        load_causes, source_causes = effects.input_factor(beliefs[0]), self._source_causes()
        strays = np.repeat(network.mislabelled_loads[1], 2) * assumptions.LOOSE_PHASE * loose
        plain = np.concatenate([tap_sigma, closed_sigma, zones, strays, branches])
        causes = sparse.block_diag(
            [load_causes, source_causes, sparse.diags_array(plain).tocsc()[:, plain > 0]],
            format="csc",
        )
        first_branch = causes.shape[1] - np.count_nonzero(branches)
        widening = np.ones(causes.shape[1])
        if loose:
            widening[: load_causes.shape[1]], widening[first_branch:] = (
                assumptions.LOOSE_LOADS,
                assumptions.LOOSE_IMPEDANCES,
            )
            causes = causes @ sparse.diags_array(widening)
            widening[first_branch - np.count_nonzero(strays) : first_branch] = np.inf
        self.input_factor: Sparse = causes.tocsc()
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

    def _source_causes(self) -> Sparse:
        """Each source's magnitude and unbalance; its angle too, except for the first source's."""
        blocks = []
        for index, source in enumerate(self.point.network.sources):
            together = assumptions.SOURCE_MAGNITUDE * np.outer(
                source.emf, [1, 1j] if index else [1]
            )
            apart = assumptions.SOURCE_UNBALANCE * np.diag(source.emf)
            blocks.append(real_rows(np.hstack([together, apart, 1j * apart])))
        return sparse.block_diag(blocks)

    @cached_property
    def setting_covariance(self) -> tuple[Floats, Floats]:
        """Taps and capacitor steps: their prior variances, and covariances with the channels."""
        inputs = self.point.inputs
        rows = self.input_factor.tocsr()[inputs.taps.start : inputs.closed.stop]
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

    def voltage_changes(self, weighted_residual: Floats, coming: int) -> Complexes:
        """Return how rows of weighted residuals move the node voltages; `coming` rows are due.

        Each takes a sparse solve, until so many are asked for that a solve a channel is less.
        """
        self._states_asked += len(weighted_residual)
        if self._voltage_gain is None:
            if max(self._states_asked, coming) < self.channel_factor.shape[1] / 2:
                return self.point.respond_to_many(
                    self.input_factor, self.channel_factor @ weighted_residual.T
                )
            self._voltage_gain = as_real(
                self.point.respond_to_many(self.input_factor, self.channel_factor)
            )
        return as_complex(weighted_residual @ self._voltage_gain)

    def inputs_from(self, weighted_residual: Floats) -> Floats:
        """Return the inputs' departure from their mean, for rows of weighted residuals."""
        return np.asarray((self.input_factor @ (self.channel_factor @ weighted_residual.T)).T)
