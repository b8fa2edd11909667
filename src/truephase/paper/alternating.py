"""The alternating rival: minimise over the state and over the shifts in turn."""

import numpy as np

from truephase.arrays import Bools, Floats
from truephase.paper.branch_current import Snapshot
from truephase.paper.snapshots import SnapshotMethod, shift_covariance, suspects


def alternating_minimisation(
    snapshot: Snapshot, *, tolerance_rad: float = 1e-6, most_iterations: int = 2000
) -> Floats:
    """Minimise J_corr (26) from zero shifts, after Risbud and others (the paper's reference 13).

    With the shifts fixed, the state is one step of the estimator (4, 10). With the state fixed,
    each PMU's shift is the angle that best turns its estimated channels onto the measured ones.

    Returns:
        Each PMU's shift, in radians.

    Example:
        >>> print(paper.alternating_minimisation(snapshot)[2].round(1))
        0.5
    """
    model, suspect = snapshot.model, suspects(snapshot)
    weighted = (
        (snapshot.phasors / snapshot.phasor_variance)[:, None] * model.channels.membership * suspect
    )
    shifts, across = np.zeros(suspect.size), snapshot.starting_leg_voltages
    for _ in range(most_iterations):
        supply, _ = snapshot.solve(snapshot.turned(-shifts), across)
        across = snapshot.leg_voltages(supply)
        before, shifts = shifts, np.angle(np.conj(supply @ model.channel_gain) @ weighted) * suspect
        if np.abs(np.sin((shifts - before) / 2)).max() < tolerance_rad / 2:
            break
    return np.asarray(shifts)


class Alternating(SnapshotMethod):
    def solve(self, snapshot: Snapshot, time_ns: int) -> tuple[Floats, Bools]:
        shifts = alternating_minimisation(snapshot)
        return shifts, shifts**2 > self.limit**2 * shift_covariance(snapshot, shifts)[1].diagonal()
