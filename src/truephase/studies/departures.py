"""`probing` with one thing changed at a time, to see what sets its errors below the paper's."""

from collections.abc import Iterator

import numpy as np

from truephase.arrays import Floats
from truephase.measurements.windows import Windows
from truephase.paper.branch_current import Snapshot, closed_form_estimate, make_snapshot
from truephase.paper.probing import Identification, Probing, swarm_shifts
from truephase.paper.swarm import MOST_STEPS, particle_swarm

_FEW_STEPS = 5


class PaperWeights(Probing):
    """Weighs each measurement by section IV alone, with nothing from our own error model."""

    def snapshots(self, windows: Windows) -> Iterator[Snapshot]:
        for phasors, ours in zip(windows.phasors, super().snapshots(windows), strict=True):
            yield make_snapshot(self.model, phasors, ours.leg_powers)


class ClosedForm(PaperWeights):
    """Also corrects with the closed form (19), which puts every load at the slack voltage."""

    def correct(self, snapshot: Snapshot, identification: Identification, seed: int) -> Floats:
        def residual_sums(shifts_rad: Floats) -> Floats:
            return closed_form_estimate(snapshot, snapshot.turned(-shifts_rad)).residual_sum

        random = np.random.default_rng(seed)
        return particle_swarm(residual_sums, *identification.bounds_rad, random, MOST_STEPS)


class ShortSwarm(PaperWeights):
    """Also stops the swarm early."""

    def correct(self, snapshot: Snapshot, identification: Identification, seed: int) -> Floats:
        return swarm_shifts(snapshot, identification, seed, _FEW_STEPS)


VARIANTS = {
    "paper_weights": f"{__name__}:PaperWeights",
    "closed_form": f"{__name__}:ClosedForm",
    "five_steps": f"{__name__}:ShortSwarm",
}
"""Each column's name, and its method."""
