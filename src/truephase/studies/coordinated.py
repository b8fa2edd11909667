"""Coordinated attacks: the largest shifts that still pass the estimator's residual test."""

import numpy as np
from scipy import special

from truephase.arrays import Floats
from truephase.measurements.site import Site
from truephase.paper.branch_current import iterative_estimate
from truephase.paper.snapshots import shift_covariance
from truephase.studies.probe_size import trial_snapshots
from truephase.studies.trials import draw_trials

TEST_RATE = 0.01
"""How often the chi-square test on J (2) rejects clean data."""


def coordinated_shifts(site: Site, passing: float) -> Floats:
    """Return each PMU's shift in radians, for the largest attack that passes with this chance.

    Small shifts s add s' P^-1 s to the mean of J, where P is the covariance of their estimates. So
    the attack lies along P's leading eigenvector, and J is then a noncentral chi-square. It passes
    somewhat more often, since the weights allow for more meter error than the trials have.
    """
    [snapshot] = trial_snapshots(draw_trials(site, np.zeros(len(site.pmu_names)), 1, 0))
    variances, directions = np.linalg.eigh(
        shift_covariance(snapshot, np.zeros(len(site.pmu_names)))[1]
    )
    direction = np.where(site.channels.trusted, 0, directions[:, -1])
    dof, limit = _test(site)
    size = np.sqrt(variances[-1] * special.chndtrinc(limit, dof, passing))
    return np.asarray(size * direction * np.sign(direction.sum()))


def share_that_passes(site: Site, shifts_rad: Floats, trials: int, seed: int) -> float:
    """Return the share of attacked snapshots whose residual sum passes the test."""
    snapshots = trial_snapshots(draw_trials(site, shifts_rad, trials, seed))
    limit = _test(site)[1]
    return float(np.mean([iterative_estimate(one).residual_sum < limit for one in snapshots]))


def _test(site: Site) -> tuple[int, float]:
    """The meters fix all of the state but the slack, so the other PMU channels are redundant."""
    dof = 2 * (len(site.channels) - site.network.emf.size)
    return dof, float(special.chdtri(dof, TEST_RATE))
