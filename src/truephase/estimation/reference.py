"""From the PMUs' rotations to offsets against the trusted clock."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from truephase.arrays import Bools, Floats, Ints, equal_rows, wrap
from truephase.estimation.fit import Fit
from truephase.estimation.weights import Weights

USELESS_SIGMA_RAD = 0.3  # Three of these are a radian, where the linear model ends.
_DISAGREEMENT_RATE = 4e-8  # For two sound clocks: about once a year, at a window a second.


def sigmas_for(rate: float) -> float:
    """Return the two-sided normal limit that is passed with probability `rate`."""
    return float(-special.ndtri(rate / 2))


def tie(covariance: Floats, members: Bools) -> Floats:
    """Return the map from free rotations to the best ones in which `members` share one clock."""
    identity = np.eye(members.size)
    if members.sum() < 2:
        return identity
    apart = identity[members][1:] - identity[members][0]
    gain = np.linalg.solve(apart @ covariance @ apart.T, apart @ covariance).T
    return np.asarray(identity - gain @ apart)


def pair_sigmas(covariance: Floats) -> Floats:
    """Return the standard deviation of the difference between each two PMUs' rotations."""
    variance = covariance.diagonal()
    return np.asarray(np.sqrt(np.maximum(variance + variance[:, None] - 2 * covariance, 0)))


def usable_pmus(weights: Weights) -> Bools:
    """Mark the PMUs whose data says something about their clocks."""
    return np.asarray(weights.covariance.diagonal() < USELESS_SIGMA_RAD**2) & weights.present


@dataclass(frozen=True, eq=False)
class Referred:
    """Rows of one fit that share their reference."""

    rows: Ints
    """Positions within the fit."""
    members: Bools
    """The trusted PMUs that make up the reference; none if there is no reference."""
    clock: int
    """The PMU against which `relative_rad` is taken."""
    relative_rad: Floats
    contrast: Floats
    """PMUs by PMUs: maps rotations to offsets."""

    @property
    def offset_rad(self) -> Floats:
        if self.members.sum() < 2:
            return self.relative_rad
        return wrap(self.relative_rad @ self.contrast.T)

    def sigma_rad(self, covariance: Floats) -> Floats:
        """Return the offsets' standard deviations for a covariance of the rotations."""
        variance = (self.contrast @ covariance * self.contrast).sum(axis=1)
        return np.asarray(np.sqrt(np.maximum(variance, 0)))


def refer(fit: Fit, trusted: Bools) -> Iterator[Referred]:
    """Group the rows of a fit by which trusted PMUs can serve as their reference."""
    covariance, usable = fit.weights.covariance, usable_pmus(fit.weights)
    members = _agreeing(fit, trusted & usable, usable)
    for rows in equal_rows(members):
        reference = members[rows[0]]
        clock = int(reference.argmax() if reference.any() else covariance.diagonal().argmin())
        rotation = fit.rotation_rad[rows]
        tied = tie(covariance, reference)
        yield Referred(
            rows, reference, clock, wrap(rotation - rotation[:, [clock]]), tied - tied[clock]
        )


def _agreeing(fit: Fit, candidates: Bools, usable: Bools) -> Bools:
    """Where trusted clocks disagree, believe those that most other PMUs agree with."""
    if candidates.sum() < 2:
        return np.broadcast_to(candidates, fit.rotation_rad.shape)
    apart = wrap(fit.rotation_rad[:, None, :] - fit.rotation_rad[:, candidates, None])
    limit = sigmas_for(_DISAGREEMENT_RATE) * pair_sigmas(fit.weights.covariance)[candidates]
    agrees = (np.abs(apart) <= limit) & usable
    votes = agrees.sum(axis=2)
    members = agrees[np.arange(len(fit)), votes.argmax(axis=1)] & candidates
    contested = ((votes == votes.max(axis=1, keepdims=True)) & ~members[:, candidates]).any(axis=1)
    return np.asarray(members & ~contested[:, None])
