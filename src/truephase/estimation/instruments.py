"""What is known of the instruments' errors and the model's standing errors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from truephase.arrays import Complexes, Floats, Ints
from truephase.grid.network import Network
from truephase.measurements.site import Site

LEAST_SIGMA = 1e-5
"""No relative error is taken to be smaller; single-precision phasors support no less."""

_LOAD_STEP = 1e-3
"""Ordinary loads move a voltage by this much from frame to frame, however quiet the PMU is."""


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """Standard deviations and estimates, from the site file alone or from a calibration."""

    magnitude_sigma: Floats
    """Each channel's relative noise in one frame."""
    angle_sigma_rad: Floats
    gain: Complexes
    """What each channel reports over the truth."""
    impedance_error: Complexes
    """Each branch's relative impedance error."""
    learned_branches: Ints
    standing_factor: Floats
    """F F' is the covariance of what is left of the standing errors: ratio and angle of each
    channel, then real and imaginary part of each learned branch's impedance error."""
    wander_rad: Floats
    """Each PMU's slow angle error that nothing else explains."""
    unlike_model: bool = False
    """Whether the feeder is known to differ from its model by more than the site file says. The
    stated prior may then still pass the tests at times, but only by bending the state."""

    @cached_property
    def standing_parts(self) -> tuple[Floats, Floats]:
        """The standing errors as two rows of variances, of each channel's own ratio and angle;
        and as causes (rows of `standing_factor`'s length) that move more than one."""
        factor, count = self.standing_factor, 2 * self.gain.size
        shared = (np.count_nonzero(factor[:count], axis=0) > 1) | factor[count:].any(axis=0)
        alone = (factor[:count, ~shared] ** 2).sum(axis=1).reshape(-1, 2).T
        return alone, np.ascontiguousarray(factor[:, shared].T)

    @cached_property
    def standing_variance(self) -> Floats:
        """The larger of each channel's standing variances, in ratio and in angle."""
        factor = self.standing_factor[: 2 * self.gain.size]
        return np.asarray(np.einsum("ij,ij->i", factor, factor).reshape(-1, 2).max(axis=1))

    @property
    def scatter(self) -> Floats:
        """Each channel's relative RMS noise."""
        return np.asarray(np.hypot(self.magnitude_sigma, self.angle_sigma_rad))

    @property
    def screening_sigmas(self) -> tuple[Floats, Floats]:
        """Each channel's angle noise and scatter, as spikes and steps are looked for."""
        return np.maximum(self.angle_sigma_rad, _LOAD_STEP), np.maximum(self.scatter, _LOAD_STEP)

    def carried_over(self, before: Network, after: Network) -> "ErrorModel":
        """Return this model for the same feeder after switching, which may add branches."""
        names = [before.branches[branch].name.lower() for branch in self.learned_branches]
        learned = np.array([after.branch_index[name] for name in names], int)
        error = np.zeros(len(after.branches), complex)
        error[learned] = self.impedance_error[self.learned_branches]
        return replace(self, impedance_error=error, learned_branches=learned)

    @staticmethod
    def stated(site: Site) -> "ErrorModel":
        """Take the site file's accuracies as three standard deviations."""
        accuracy, count = site.spec.accuracy, len(site.channels)
        standing = np.tile([accuracy.instrument_ratio, accuracy.instrument_angle], count) / 3
        return ErrorModel(
            magnitude_sigma=np.full(count, max(accuracy.pmu_magnitude / 3, LEAST_SIGMA)),
            angle_sigma_rad=np.full(count, max(accuracy.pmu_angle / 3, LEAST_SIGMA)),
            gain=np.ones(count, complex),
            impedance_error=np.zeros(len(site.network.branches) if site.has_model else 0, complex),
            learned_branches=np.zeros(0, int),
            standing_factor=np.diag(standing),
            wander_rad=np.zeros(len(site.pmu_names)),
        )
