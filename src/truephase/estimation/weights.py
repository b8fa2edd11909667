"""Generalised least squares for the PMUs' rotations, with every other unknown eliminated."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
from scipy import special

from truephase._kernels import are_near, largest_pairs, residuals
from truephase.arrays import (
    Bools,
    Complexes,
    Floats,
    Ints,
    as_complex,
    as_real,
    paired,
    squared,
)
from truephase.estimation import assumptions
from truephase.estimation.covariance import Covariance, Ellipses, Precision
from truephase.estimation.instruments import LEAST_SIGMA, ErrorModel
from truephase.estimation.prior import Prior

NEAR = 0.3
"""Weights serve while every phasor stays within this share of the one they were made for."""

_TESTABLE = 1e-7  # Of a weight. Less is rounding: the rotations explain that direction wholly.
_KEPT_RESULTS = 32  # A few functions, for a few sets of sound clocks.
_MAX_TURNS = 8  # The rotations start within the noise, so one or two are usual.


_Function = TypeVar("_Function", bound=Callable[..., Any])


def kept_with_weights(function: _Function) -> _Function:
    """Work out a function of some weights and some arrays once, for as long as the weights last."""

    @wraps(function)
    def kept(weights: "Weights", *arrays: Bools) -> Any:
        key = function, *(own.tobytes() for own in arrays)
        if (found := weights.derived.get(key)) is None:
            if len(weights.derived) >= _KEPT_RESULTS:
                weights.derived.clear()
            found = weights.derived[key] = function(weights, *arrays)
        return found

    return cast("_Function", kept)


class Weights:
    """The inverse covariance of the channels, for one prior, frame count and set of channels."""

    def __init__(
        self, prior: Prior, errors: ErrorModel, phasors: Complexes, counts: Floats, rescaled: Bools
    ) -> None:
        """`phasors` set the size of relative errors; `rescaled` channels have an unknown ratio."""
        self.prior, self.counts, self.derived = prior, counts, dict[object, Any]()
        point, channels = prior.point, prior.point.channels
        self.used: Bools = counts > 0
        self.phasors = np.where(self.used, phasors, 0).astype(complex)
        self.present: Bools = self.used @ channels.membership > 0
        self.dof = int(2 * self.used.sum() - self.present.sum())
        self._reach = NEAR**2 * (squared(self.phasors) + (3 * channels.floor) ** 2)
        self._reach[~self.used] = np.inf

        # A current may point a little differently from the one that these weights were made for.
        stray, size = 0.2 * ~channels.is_voltage, squared(self.phasors)
        polar = np.stack([errors.magnitude_sigma, errors.angle_sigma_rad]) ** 2
        polar = (polar + stray**2 * polar[::-1] / 2) / np.maximum(counts, 1)
        self.random = Ellipses.polar(self.phasors, *polar) + channels.floor**2 * polar.max(axis=0)
        """The noise."""

        alone, shared = errors.standing_parts
        unsure = errors.standing_variance * (stray**2 * size + channels.floor**2)
        unsure += LEAST_SIGMA**2 * (size + channels.floor**2)
        self._learned = point.sensitivity[point.inputs.impedance][paired(errors.learned_branches)]
        looseness = (
            np.where(channels.is_voltage, assumptions.LOOSE_VOLTAGE, assumptions.LOOSE_CURRENT)
            * prior.loose
        )
        added = looseness**2 * (size + channels.floor**2)
        ratio = Ellipses.polar(self.phasors, assumptions.UNKNOWN_RATIO**2 * rescaled, 0 * size)
        self.unsure = ratio + (unsure + added)
        """What neither averages away nor can be learned."""
        self.own_errors = self.random + self.unsure + Ellipses.polar(self.phasors, *alone)
        self.shared_errors = self.standing_effect(shared)
        """With `own_errors`, the covariance of everything but the prior's causes."""
        self.error_variance: Floats = (
            self.own_errors + Ellipses.of_causes(self.shared_errors)
        ).mean
        """Of each channel's real or imaginary part."""
        causes = np.concatenate([self.shared_errors, prior.factor])
        total = Covariance(self.own_errors, causes, self.used)
        self.inverse: Precision = total.inverse()
        self.loosening = 0.0
        """What the loose prior costs in -2 ln likelihood, by spreading itself more thinly."""
        if prior.loose:
            causes = np.concatenate([self.shared_errors, prior.tight_factor])
            tight = Covariance(self.own_errors + -added, causes, self.used)
            self.loosening = total.log_determinant - tight.log_determinant

        self.rotation_jacobian: Floats = as_real(1j * self.phasors * channels.membership.T).T
        """Real channels by PMUs: how a small rotation moves them."""
        self.weighted_jacobian = self.inverse.times(self.rotation_jacobian.T).T
        information = self.rotation_jacobian.T @ self.weighted_jacobian
        self._wander = np.diag(errors.wander_rad**2)
        root = np.linalg.inv(np.linalg.cholesky(information + np.eye(len(information)) / np.pi**2))
        fitted = root.T @ root
        self.covariance: Floats = fitted + self._wander
        """Of the PMUs' rotations."""
        self.gain: Floats = self.weighted_jacobian @ fitted
        self.projected: Precision = self.inverse.less(root @ self.weighted_jacobian.T)
        """The inverse covariance with the rotations eliminated."""
        spread = np.diag(fitted)
        self._settled = 0.2 * np.sqrt(np.maximum(spread - fitted.min(), 0.02 * spread))

    def standing_effect(self, errors: Floats) -> Floats:
        """Return how rows of standing errors, as `ErrorModel` orders them, move the channels."""
        count = 2 * self.phasors.size
        instruments = as_real(as_complex(errors[:, :count]) * self.phasors)
        return np.asarray(instruments + errors[:, count:] @ self._learned)

    def serves(self, turned: Complexes, rows: Ints) -> Bools:
        """Tell which of these rows of phasors, with their rotations taken off, are near enough."""
        return are_near(turned, rows, self.phasors, self._reach)

    def solve(
        self, turned: Complexes, expected: Complexes, rows: Ints, epoch: Ints
    ) -> tuple[Floats, Floats, Floats]:
        """Return each PMU's further rotation in `rows`, the residuals after it, and their pull."""
        known, pmu = (turned, expected, rows, epoch), self.prior.point.channels.pmu
        further = residuals(*known, np.zeros((rows.size, self.present.size)), pmu) @ self.gain
        for _ in range(_MAX_TURNS):
            left = residuals(*known, further, pmu)
            step = left @ self.gain
            further += step
            if (np.abs(step) < self._settled).all():
                break
        return further, left, self.projected.times(left)

    @cached_property
    def misfit_limit(self) -> float:
        return self.chi_square_limit()

    def chi_square_limit(self, rate: float = assumptions.MISFIT_RATE) -> float:
        return float(special.chdtri(max(self.dof, 1), rate))

    @cached_property
    def residual_limit(self) -> float:
        """The limit on the largest of `normalised_residuals`."""
        return float(-2 * np.log(assumptions.MISFIT_RATE / max(self.used.sum(), 1)))

    def normalised_residuals(self, weighted_residual: Floats) -> Floats:
        """Return how much chi-square would fall without each channel, then each large meter."""
        channels, meters = self._whitening
        whitened = [
            channels.times(weighted_residual),
            weighted_residual @ meters,
        ]
        return squared(as_complex(np.concatenate(whitened, axis=1)))

    def largest_residual(self, weighted_residual: Floats) -> Floats:
        """Return each row's largest of those."""
        channels, meters = self._whitening
        of_channels = largest_pairs(channels.times(weighted_residual))
        return np.maximum(of_channels, largest_pairs(weighted_residual @ meters))

    @cached_property
    def _whitening(self) -> tuple[Ellipses, Floats]:
        """Maps weighted residuals to pairs of unit normals: each channel's, and each meter's."""
        usual = self.inverse.diagonal.mean
        pairs = self.prior.meter_factor
        flat = pairs.reshape(-1, pairs.shape[-1])
        gram = self.projected.times(flat).reshape(pairs.shape) @ pairs.transpose(0, 2, 1)
        values, vectors = np.linalg.eigh(gram)
        largest = (flat**2 @ np.repeat(usual, 2)).reshape(-1, 2).max(axis=1, keepdims=True)
        testable = values > _TESTABLE * largest
        scale = testable / np.sqrt(np.where(testable, values, 1))
        meters = (vectors * scale[:, None, :]).transpose(0, 2, 1) @ pairs
        return self.projected.diagonal.power(-0.5, _TESTABLE * usual), meters.reshape(flat.shape).T

    @cached_property
    def random_covariance(self) -> Floats:
        """The part of `covariance` that shrinks with more frames."""
        return np.asarray(self.random.times(self.gain.T) @ self.gain)

    @cached_property
    def slow_covariance(self) -> Floats:
        """The part of `covariance` that comes and goes with the loads."""
        effect = self.prior.slow_factor @ self.gain
        return np.asarray(effect.T @ effect + self._wander)

    @cached_property
    def setting_sigma(self) -> Floats:
        """The posterior standard deviations of taps and capacitor steps."""
        variance, cross = self.prior.setting_covariance
        explained = (self.projected.times(cross) * cross).sum(axis=1)
        return np.asarray(np.sqrt(np.maximum(variance - explained, 0)))
