"""How far a right clock's angle may drift from what the weights foretell.

Heat moves every angle a little. Flows move it far more, and the currents that the PMUs measure
explain that on a feeder. Voltages alone do not: a magnitude shows RP + XQ, and the angle XP - RQ.
Nor do local currents on a transmission grid, where the angles follow the dispatch of far plants.
"""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import Bools, Floats
from truephase.measurements.spec import Flows
from truephase.tracking import assumptions
from truephase.tracking.assumptions import UnmeasuredFlows
from truephase.tracking.baseline import Baseline
from truephase.tracking.signature import Signature


def _blindness(currents: Floats) -> Floats:
    """Return how much of the flows each PMU misses, from 0 to 1, given its count of currents."""
    lends = np.isfinite(currents)
    if not lends.any():
        return np.zeros_like(currents)
    by_phase = currents[lends].max() > 1
    blind = np.where(currents > 0, 0.0 if by_phase else assumptions.ONE_CURRENT_SHARE, 1.0)
    return np.where(lends, blind, blind[lends].mean())  # The others rely on those that lend.


@dataclass(frozen=True, eq=False)
class Drift:
    """Standard deviations, by PMU."""

    heat_rad: Floats
    flow_rad: Floats
    """From the flows that nothing measures; 0 if there are none."""
    flows: UnmeasuredFlows
    share: Floats
    """How far each PMU's angle from the reference is open to those flows, from 0 to 1."""

    @staticmethod
    def of(
        signature: Signature, baseline: Baseline, trusted: Bools, stated: Flows | None
    ) -> "Drift":
        """`stated` is by the site file."""
        anchor, angle_rad = baseline.anchor, baseline.angle_rad
        heat = np.hypot(assumptions.DAILY_DRIFT_RAD, assumptions.DAILY_DRIFT_SHARE * angle_rad)
        high = signature.volts(anchor) > assumptions.TRANSMISSION_VOLTS
        if stated is None and high.sum() > 1 and not baseline.has_model:
            stated = "wide-area"
        share = np.full_like(heat, stated != "measured")
        if stated is None:
            blind = _blindness(signature.currents_seen(anchor))
            share = np.maximum(blind, blind[trusted].mean() if trusted.any() else blind.mean())
        flows = assumptions.WIDE_AREA if stated == "wide-area" else assumptions.ON_A_FEEDER
        return Drift(heat, share * np.hypot(flows.rad, flows.share * angle_rad), flows, share)

    @property
    def is_wide(self) -> bool:
        """Whether the PMUs are spread over a transmission grid."""
        return self.flows is assumptions.WIDE_AREA

    def flow_variance(self, age_s: Floats) -> Floats:
        """Return what unmeasured flows may do in this time, in rad^2."""
        moved = self.flow_rad * np.expm1(-age_s / self.flows.time_s)
        return np.asarray(moved**2 + (self.share * self.flows.sudden_rad) ** 2)

    def heat_variance(self, age_s: Floats) -> Floats:
        """Likewise for heat, which drifts smoothly, and the seasons, which walk at random."""
        daily = self.heat_rad * np.expm1(-age_s / assumptions.DAILY_DRIFT_S)
        seasons = -np.expm1(-age_s / assumptions.SEASONAL_DRIFT_S)
        return np.asarray(daily**2 + assumptions.SEASONAL_DRIFT_RAD**2 * seasons)

    def followed_variance(self, age_s: Floats) -> Floats:
        """Return the part that a level keeps up with. On a feeder, more would take in ramps too."""
        return self.variance(age_s) if self.is_wide else self.heat_variance(age_s)

    def variance(self, age_s: Floats) -> Floats:
        return np.asarray(self.heat_variance(age_s) + self.flow_variance(age_s))
