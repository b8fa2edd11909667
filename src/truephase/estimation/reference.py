"""From the PMUs' rotations to offsets against the trusted clock."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from truephase.arrays import Bools, Floats, Ints, equal_rows, wrap
from truephase.estimation.fit import Fit
from truephase.estimation.weights import Weights, kept_with_weights

USELESS_SIGMA_RAD = 0.3  # Three of these are a radian, where the linear model ends.
_DISAGREEMENT_RATE = 4e-8  # For two sound clocks: about once a year, at a window a second.


def sigmas_for(rate: float) -> float:
    """Return the two-sided normal limit that is passed with probability `rate`."""
    return float(-special.ndtri(rate / 2))


@kept_with_weights
def tie(weights: Weights, members: Bools) -> Floats:
    """Return the map from free rotations to the best ones in which `members` share one clock."""
    identity, covariance = np.eye(members.size), weights.covariance
    if members.sum() < 2:
        return identity
    apart = identity[members][1:] - identity[members][0]
    gain = np.linalg.solve(apart @ covariance @ apart.T, apart @ covariance).T
    return np.asarray(identity - gain @ apart)


def pair_sigmas(covariance: Floats) -> Floats:
    """Return the standard deviation of the difference between each two PMUs' rotations."""
    variance = covariance.diagonal()
    return np.asarray(np.sqrt(np.maximum(variance + variance[:, None] - 2 * covariance, 0)))


@kept_with_weights
def usable_pmus(weights: Weights) -> Bools:
    """Mark the PMUs whose data says something about their clocks."""
    return np.asarray(weights.covariance.diagonal() < USELESS_SIGMA_RAD**2) & weights.present


@dataclass(frozen=True, eq=False)
class Reference:
    """What follows from the choice of the clocks that offsets are taken against."""

    members: Bools
    """The trusted PMUs that make it up; none if there is no reference."""
    clock: int
    """The PMU against which rotations are first taken."""
    contrast: Floats
    """PMUs by PMUs: maps rotations to offsets."""
    variance: Floats
    """The offsets'."""

    def variance_for(self, covariance: Floats) -> Floats:
        """Return the offsets' variances for a covariance of the rotations."""
        return np.asarray(np.maximum((self.contrast @ covariance * self.contrast).sum(axis=1), 0))

    @cached_property
    def sigma_rad(self) -> Floats:
        return np.sqrt(self.variance)


@kept_with_weights
def reference_of(weights: Weights, members: Bools) -> Reference:
    clock = int(members.argmax() if members.any() else weights.covariance.diagonal().argmin())
    contrast = tie(weights, members) - tie(weights, members)[clock]
    variance = (contrast @ weights.covariance * contrast).sum(axis=1)
    return Reference(members.copy(), clock, contrast, np.maximum(variance, 0))


@dataclass(frozen=True, eq=False)
class Referred:
    """Rows of one fit that share their reference."""

    rows: Ints
    """Positions within the fit."""
    reference: Reference
    relative_rad: Floats
    """The rotations against the reference's `clock`."""
    offset_rad: Floats


def refer(fit: Fit, trusted: Bools) -> Iterator[Referred]:
    """Group the rows of a fit by which trusted PMUs can serve as their reference."""
    usable = usable_pmus(fit.weights)
    candidates = trusted & usable
    groups: list[tuple[Ints, Bools]] = [(np.arange(len(fit)), candidates)]
    if several := np.count_nonzero(candidates) > 1:
        members = _agreeing(fit, candidates, usable)
        groups = [(rows, members[rows[0]]) for rows in equal_rows(members)]
    for rows, own in groups:
        reference = reference_of(fit.weights, own)
        rotation = fit.rotation_rad[rows] if several else fit.rotation_rad
        relative = wrap(rotation - rotation[:, reference.clock, None])
        offset = wrap(relative @ reference.contrast.T) if several and own.sum() > 1 else relative
        yield Referred(rows, reference, relative, offset)


def _agreeing(fit: Fit, candidates: Bools, usable: Bools) -> Bools:
    """Where trusted clocks disagree, believe those that most other PMUs agree with."""
    apart = wrap(fit.rotation_rad[:, None, :] - fit.rotation_rad[:, candidates, None])
    limit = sigmas_for(_DISAGREEMENT_RATE) * pair_sigmas(fit.weights.covariance)[candidates]
    agrees = (np.abs(apart) <= limit) & usable
    votes = agrees.sum(axis=2)
    members = agrees[np.arange(len(fit)), votes.argmax(axis=1)] & candidates
    contested = ((votes == votes.max(axis=1, keepdims=True)) & ~members[:, candidates]).any(axis=1)
    return np.asarray(members & ~contested[:, None])
