"""Generalised least squares for the PMUs' rotations, with every other unknown eliminated."""

from functools import cached_property

import numpy as np
from scipy import linalg, special

from truephase.arrays import Bools, Complexes, Floats, as_complex, as_real, paired, squared, unit
from truephase.estimation.instruments import LEAST_SIGMA, ErrorModel
from truephase.estimation.prior import Prior

MISFIT_RATE = 1e-6
"""How often a sound window fails the chi-square test, and likewise the residual test."""

NEAR = 0.3
"""Weights serve while every phasor stays within this share of the one they were made for."""

_UNKNOWN_RATIO = 0.3
# Under the loose prior, a PT may be a class worse than stated, and a CT at light load several.
_LOOSE_VOLTAGE, _LOOSE_CURRENT = 0.002, 0.01
_MAX_TURNS = 8
_COARSE_SIGMA = 3e-4


def phasor_blocks(phasors: Complexes) -> Floats:
    """Return the real matrix that turns each channel's (ratio, angle) error into volts or amps."""
    return np.asarray(
        np.kron(np.diag(phasors.real), np.eye(2))
        + np.kron(np.diag(phasors.imag), [[0, -1], [1, 0]])
    )


class Weights:
    """The inverse covariance of the channels, for one prior, frame count and set of channels."""

    def __init__(
        self, prior: Prior, errors: ErrorModel, phasors: Complexes, counts: Floats, rescaled: Bools
    ) -> None:
        """`phasors` set the size of relative errors; `rescaled` channels have an unknown ratio."""
        self.prior, self.counts = prior, counts
        point, channels = prior.point, prior.point.channels
        self.used: Bools = counts > 0
        self.phasors = np.where(self.used, phasors, 0).astype(complex)
        self.present: Bools = self.used @ channels.membership > 0
        self.dof = int(2 * self.used.sum() - self.present.sum())
        self._reach = NEAR**2 * (squared(self.phasors) + (3 * channels.floor) ** 2)
        self._reach[~self.used] = np.inf

        self.blocks = phasor_blocks(self.phasors)
        # A current may point a little differently from the one that these weights were made for.
        stray = 0.2 * ~channels.is_voltage
        polar = np.stack([errors.magnitude_sigma, errors.angle_sigma_rad], axis=1) ** 2
        polar = (polar + stray[:, None] ** 2 * polar[:, ::-1] / 2) / np.maximum(counts, 1)[:, None]
        least = channels.floor**2 * polar.max(axis=1)
        self.random: Floats = self.blocks * polar.ravel() @ self.blocks.T
        self.random += np.diag(np.repeat(least, 2))

        learned = point.sensitivity[point.inputs.impedance][paired(errors.learned_branches)]
        standing = np.hstack([self.blocks, learned.T]) @ errors.standing_factor
        own = (errors.standing_factor[: 2 * len(channels)] ** 2).sum(axis=1).reshape(-1, 2).max(1)
        size = squared(self.phasors)
        unsure = own * (stray**2 * size + channels.floor**2)
        unsure += LEAST_SIGMA**2 * (size + channels.floor**2)
        looseness = np.where(channels.is_voltage, _LOOSE_VOLTAGE, _LOOSE_CURRENT) * prior.loose
        added = looseness**2 * (size + channels.floor**2)
        unsure += added
        ratio = self.blocks[:, ::2] * (_UNKNOWN_RATIO * rescaled)
        self.unsure: Floats = np.diag(np.repeat(unsure, 2)) + ratio @ ratio.T
        self.errors: Floats = self.random + standing @ standing.T + self.unsure
        """The covariance of everything but the prior's causes."""
        total = self.errors + prior.slow_covariance + prior.standing_covariance
        self.inverse, log_volume = _inverse(total, np.repeat(self.used, 2))
        self.loosening = 0.0
        """What the loose prior costs in -2 ln likelihood, by spreading itself more thinly."""
        if prior.loose:
            tight = total - prior.added_covariance - np.diag(np.repeat(added, 2))
            self.loosening = log_volume - _inverse(tight, np.repeat(self.used, 2))[1]

        self.turning: Floats = self.blocks[:, 1::2] @ channels.membership
        """Real channels by PMUs: how a small rotation moves them."""
        self.weighted_turning = self.inverse @ self.turning
        information = self.turning.T @ self.weighted_turning
        self._wander = np.diag(errors.wander_rad**2)
        fitted = np.linalg.inv(information + np.eye(len(information)) / np.pi**2)
        self.covariance: Floats = fitted + self._wander
        """Of the PMUs' rotations."""
        self.gain: Floats = self.weighted_turning @ fitted
        self.projected: Floats = self.inverse - self.gain @ self.weighted_turning.T
        """The inverse covariance with the rotations eliminated."""
        # Single precision is twice as fast, and enough unless the channels are very accurate.
        least_variance = (self.errors.diagonal() / np.repeat(size + channels.floor**2, 2)).min()
        self._real = np.float32 if least_variance > _COARSE_SIGMA**2 else np.float64
        spread = np.diag(fitted)
        self._settled = 0.2 * np.sqrt(np.maximum(spread - fitted.min(), 0.02 * spread))

    def serves(self, turned: Complexes) -> Bools:
        """Tell which rows of phasors, with their rotations taken off, are near enough."""
        away = squared(turned - self.phasors.astype(turned.dtype))
        return np.asarray((away <= self._reach.astype(away.dtype)).all(axis=1))

    def solve(self, turned: Complexes, expected: Complexes) -> tuple[Floats, Floats, Floats]:
        """Return each PMU's further rotation by row, the residuals after it, and their pull."""
        pmu, gain = self.prior.point.channels.pmu, self.gain.astype(self._real)
        precision = np.result_type(self._real, np.complex64)
        turned, expected = (own.astype(precision, copy=False) for own in (turned, expected))
        further = as_real(turned - expected) @ gain
        for _ in range(_MAX_TURNS):
            left = unit(-further).take(pmu, axis=1)
            left *= turned
            left -= expected
            step = as_real(left) @ gain
            further += step
            if (np.abs(step) < self._settled).all():
                break
        return further, as_real(left), as_real(left) @ self.projected.astype(self._real, copy=False)

    def chi_square_limit(self, rate: float = MISFIT_RATE) -> float:
        return float(special.chdtri(max(self.dof, 1), rate))

    @cached_property
    def residual_limit(self) -> float:
        """The limit on the largest of `normalised_residuals`."""
        return float(-2 * np.log(MISFIT_RATE / max(self.used.sum(), 1)))

    def normalised_residuals(self, pull: Floats) -> Floats:
        """Return how much chi-square would fall without each channel, then each large meter."""
        return squared(as_complex(pull @ self._whitening))

    @cached_property
    def _whitening(self) -> Floats:
        """Maps weighted residuals to pairs of unit normals, a pair for each thing tested."""
        size = len(self.projected)
        pairs = np.concatenate([np.eye(size).reshape(-1, 2, size), self.prior.meter_reach])
        flat, turned = pairs.reshape(-1, size), pairs.transpose(0, 2, 1)
        values, vectors = np.linalg.eigh((flat @ self.projected).reshape(pairs.shape) @ turned)
        largest = (flat**2 @ self.inverse.diagonal()).reshape(-1, 2).max(axis=1, keepdims=True)
        testable = values > 1e-9 * largest
        scale = testable / np.sqrt(np.where(testable, values, 1))
        whitened = (vectors * scale[:, None, :]).transpose(0, 2, 1) @ pairs
        return np.ascontiguousarray(whitened.reshape(-1, size).T, self._real)

    @cached_property
    def random_covariance(self) -> Floats:
        """The part of `covariance` that shrinks with more frames."""
        return np.asarray(self.gain.T @ self.random @ self.gain)

    @cached_property
    def slow_covariance(self) -> Floats:
        """The part of `covariance` that comes and goes with the loads."""
        return np.asarray(self.gain.T @ self.prior.slow_covariance @ self.gain + self._wander)

    @cached_property
    def setting_sigma(self) -> Floats:
        """The posterior standard deviations of taps and capacitor steps."""
        variance, cross = self.prior.setting_covariance
        return np.asarray(
            np.sqrt(np.maximum(variance - (cross @ self.projected * cross).sum(1), 0))
        )


def _inverse(covariance: Floats, used: Bools) -> tuple[Floats, float]:
    """Invert over the used rows, with zeros elsewhere; also return the log determinant."""
    inverse, log_determinant = np.zeros_like(covariance), 0.0
    if used.any():
        block = np.ix_(used, used)
        scale = 1 / np.sqrt(covariance.diagonal()[used])
        scaled = covariance[block] * scale * scale[:, None] + 1e-13 * np.eye(scale.size)
        root, _ = linalg.lapack.dtrtri(np.linalg.cholesky(scaled), lower=1)
        root *= scale
        inverse[block] = root.T @ root
        log_determinant = -2 * float(np.log(root.diagonal()).sum())
    return inverse, log_determinant
