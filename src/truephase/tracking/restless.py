"""What hindsight does about a clock that a few segments cannot follow.

It shows as a PMU of a feeder with many changes, or with far more wander than the others have. On a
grid an angle's own moves would hide it.
"""

from collections.abc import Iterable

import numpy as np

from truephase.arrays import Bools, Floats, row_median
from truephase.tracking.estimate import Estimate
from truephase.tracking.pooling import Rows
from truephase.tracking.sawteeth import LEAST_RESETS, Sawtooth, find_sawteeth

_MOST_WANDER = 2.0
"""Times the wander's prior variance, or the median PMU's if that is more. Right clocks on simulated
feeders seldom pass 1.3."""
_LEAST_RIGHT_SHARE = 0.05  # Of the windows: ten of the smoother's even rows.


def _signs(estimate: Estimate) -> Bools:
    """Return two by PMUs: whether it has many changes, and whether it has too much wander."""
    wander = estimate.noise.scales[0]
    changes = np.bincount([pmu for pmu, _ in estimate.changes], minlength=wander.size)
    signs = changes >= LEAST_RESETS, wander > _MOST_WANDER * max(np.median(wander), 1)
    return np.array(signs) & (not estimate.is_wide)


def sawteeth_of(estimate: Estimate, chunks: Iterable[Rows]) -> list[Sawtooth]:
    """Look for them on the PMUs with either sign, against those of the others that are trusted."""
    is_restless = _signs(estimate).any(axis=0)
    trusted = estimate.setup.trusted & ~is_restless
    believed = trusted if trusted.any() else ~is_restless
    if not (is_restless.any() and believed.any()):
        return []

    def offsets(windows: Rows) -> tuple[Rows, Floats]:
        angles = np.where(windows.erratic, np.nan, estimate.unexplained_rad(windows))
        theirs = angles[:, believed] - row_median(angles[:, believed].T)
        return windows, angles - row_median(theirs)[:, None]

    return find_sawteeth(map(offsets, chunks), np.flatnonzero(is_restless))


def without_a_course(estimate: Estimate) -> Bools:
    """Return rows by PMUs: the wrong rows of each clock that has both signs.

    That wander is the clock's, so it is repaired as measured, if right rows can give the weights.
    """
    is_wrong, windows = estimate.since_ns > 0, estimate.rows.windows
    can_learn = windows @ ~is_wrong > _LEAST_RIGHT_SHARE * windows.sum()
    return np.asarray(is_wrong & _signs(estimate).all(axis=0) & can_learn)
