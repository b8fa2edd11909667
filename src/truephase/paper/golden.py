"""The single-attack rival: a golden-section search over each PMU in turn (equation 31)."""

import numpy as np

from truephase.arrays import Bools, Floats, wrap
from truephase.paper.branch_current import Snapshot
from truephase.paper.snapshots import SnapshotMethod, corrected_estimate, suspects

_RATIO = (5**0.5 - 1) / 2
_BRACKETS = 8  # J is close to one cosine, so a few would do.
_TOLERANCE_RAD = 1e-5  # A hundredth of the noise.


def golden_section(snapshot: Snapshot) -> tuple[Floats, Floats]:
    """Return each PMU's best shift with all others at zero (31), and J_corr (26) there.

    J_corr has one minimum on the circle but not on [0, 2 pi), so a coarse scan brackets it first.

    Returns:
        Two arrays by PMU: radians, and J, which is infinite for a trusted PMU.

    Example:
        >>> shifts, residual_sums = paper.golden_section(snapshot)
        >>> print(residual_sums.argmin(), shifts[2].round(1))
        2 0.5
    """
    directions = np.eye(snapshot.model.channels.trusted.size)[suspects(snapshot)]

    def cost(angles: Floats) -> Floats:
        return corrected_estimate(snapshot, angles[:, None] * directions).residual_sum

    step = 2 * np.pi / _BRACKETS
    scan = np.array([cost(np.full(len(directions), k * step)) for k in range(_BRACKETS)])
    low = (scan.argmin(axis=0) - 1) * step
    high = low + 2 * step
    inner = low + _RATIO * (high - low)
    inner_cost = cost(inner)
    while (np.abs(high - low) > _TOLERANCE_RAD).any():
        # `inner` lies nearer `high`; its mirror image is tried, and the worse becomes an end.
        mirror = high - _RATIO * (high - low)
        mirror_cost = cost(mirror)
        keep = inner_cost < mirror_cost
        low, high = np.where(keep, high, low), np.where(keep, mirror, inner)
        inner, inner_cost = np.where(keep, inner, mirror), np.minimum(inner_cost, mirror_cost)
    return wrap(inner) @ directions, np.where(
        directions.any(axis=0), inner_cost @ directions, np.inf
    )


class Golden(SnapshotMethod):
    """It assumes one attack at most, and accuses the PMU whose shift lowers J_corr most."""

    def solve(self, snapshot: Snapshot, time_ns: int) -> tuple[Floats, Bools]:
        if not (suspect := suspects(snapshot)).any():
            return np.zeros(suspect.size), suspect
        shifts, costs = golden_section(snapshot)
        best = np.arange(shifts.size) == costs.argmin()
        gain = corrected_estimate(snapshot, 0 * shifts).residual_sum - costs.min()
        return shifts * best, best & (gain > self.limit**2)
