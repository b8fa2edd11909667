"""What the tracker can detect, from the very variances that it tests against."""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import Floats
from truephase.estimation.reference import sigmas_for
from truephase.tracking.assumptions import LEAST_SIGMA_RAD
from truephase.tracking.evidence import Criteria
from truephase.tracking.noise import LEVELS, ROW, SPANS, WHITE_SHARE

MISS_RATE = 0.01
_DAY_S = 86400.0


@dataclass(frozen=True, eq=False)
class Limits:
    """By PMU, at an ordinary operating point."""

    sigma_rad: Floats
    """Of one window's offset."""
    window_rad: Floats
    """The least step that its first window shows 99 times in 100."""
    lasting_rad: Floats
    """The least step that is found in the end, as often as not."""
    drift_rad: Floats
    """The most that an attack too slow for those tests can reach in a day."""


def limits_of(criteria: Criteria) -> Limits:
    baseline = criteria.baseline
    leverage = np.where(np.isfinite(baseline.usual_leverage), baseline.usual_leverage, 0)
    variance = criteria.bound + criteria.long_run_variance * leverage[:, None] + LEAST_SIGMA_RAD**2
    variance[LEVELS] += baseline.anchor_noise * criteria.bound[0] / WHITE_SHARE[0]
    variance += criteria.drift.flow_variance(np.zeros(1))
    reach = criteria.limit * np.sqrt(variance)
    sure = reach + sigmas_for(2 * MISS_RATE) * np.sqrt(criteria.likeliest)
    drift = criteria.drift.variance(np.array(_DAY_S)) + criteria.bound[-1]
    return Limits(
        np.sqrt(criteria.likeliest[ROW]),
        sure[SPANS == 1].min(axis=0),
        reach.min(axis=0),
        criteria.limit * np.sqrt(drift + baseline.origin_variance) + reach[LEVELS].min(axis=0) / 2,
    )
