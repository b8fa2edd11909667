"""What an estimate says of windows; and how far each angle stands from the believed ones."""

from dataclasses import dataclass, replace

import numpy as np

from truephase import _kernels
from truephase.arrays import Bools, Floats, Ints
from truephase.tracking.witnesses.tree import Tree


@dataclass(frozen=True, eq=False)
class Judgement:
    """Windows by PMUs. Angles are against the believed clocks, and NaN where there is none."""

    offset_rad: Floats
    """As measured. Inside an episode it has the whole turns that a ramp has passed through."""
    variance: Floats
    deviation_rad: Floats
    """The offset less the accepted course."""
    deviation_variance: Floats
    noise: Floats
    """The part of that variance which averages away."""
    is_wrong: Bools
    since_ns: Ints
    """When the episode began, where the clock is wrong."""
    applied_rad: Floats
    rate_rad_per_s: Floats
    bound_rad: Floats
    believed: Bools
    unexplained_rad: Floats
    """Each angle less what the weights explain, with its drift and wander, and a common phase."""
    area: Ints
    """A label that synchronous PMUs share."""
    may_swing: Bools
    """Whether a slope within the window is likelier to be the grid's than the clock's."""
    is_disturbed: Bools
    """Windows only: whether a wide area is swinging."""
    is_adrift: Bools
    """Whether the PMU is out of step with the largest synchronous area."""

    def excusing(self, pmus: Bools) -> "Judgement":
        """Return this with nothing held against these PMUs."""
        return replace(
            self,
            is_wrong=self.is_wrong & ~pmus,
            applied_rad=self.applied_rad * ~pmus,
            rate_rad_per_s=self.rate_rad_per_s * ~pmus,
        )


def from_the_believed(
    tree: Tree, left_rad: Floats, usable: Bools, doubted: Bools, trusted: Bools
) -> tuple[Floats, Bools]:
    """Return windows by PMUs: each angle from the believed clocks of its area, and which they are.

    They are the trusted clocks that are sound, or else all that are, or else all.
    """
    deviation, believed = np.empty(left_rad.shape), np.empty(left_rad.shape, bool)
    for pmus in (tree.members[root] for root in np.unique(tree.area)):
        own = left_rad[:, pmus], usable[:, pmus], doubted[:, pmus], trusted[pmus]
        deviation[:, pmus], believed[:, pmus] = _kernels.from_the_believed(*own)
    return deviation, believed


def with_the_believed(variance: Floats, believed: Bools) -> Floats:
    """Add the believed clocks' mean variance to each PMU's own."""
    count = np.maximum(believed.sum(axis=1, keepdims=True), 1)
    return np.asarray(variance + (variance * believed).sum(axis=1, keepdims=True) / count)
