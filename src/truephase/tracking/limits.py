"""What the tracker can detect, from the very variances that it tests against."""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import Bools, Floats
from truephase.estimation.reference import sigmas_for
from truephase.tracking import priors
from truephase.tracking.bound import BOUND_SIGMAS
from truephase.tracking.model import Model

MISS_RATE = 0.01
_SPANS = 4.0 ** np.arange(6)  # Windows either side of a step. One is always near the best.


@dataclass(frozen=True, eq=False)
class Limits:
    """By PMU, at an ordinary operating point whose weights have been learned."""

    sigma_rad: Floats
    """Of one window's offset."""
    window_rad: Floats
    """The least step that its first window shows 99 times in 100."""
    lasting_rad: Floats
    """The least step that is found in the end, as often as not."""
    drift_rad: Floats
    """The most that an attack too slow to be found can reach in a day."""
    bound_rad: Floats
    """The usual bound in a recording of a day."""


def limits_of(model: Model, trusted: Bools, limit: float, spacing_s: float) -> Limits:
    """`limit` is in sigmas, and `spacing_s` is the time between windows."""

    tree = model.tree

    def sigma(variance: Floats) -> Floats:
        """Of an angle against its witnesses', from the variance of each node's own."""
        if model.swings is not None:
            return np.sqrt(tree.testimony(np.zeros((len(variance), tree.pmus)), variance)[1])
        variance = variance[..., : tree.pmus]
        believed = variance[..., trusted] if trusted.any() else variance
        return np.asarray(np.sqrt(variance + believed.mean(axis=-1, keepdims=True)))

    white = np.pad(model.noise.window, (0, len(tree) - tree.pmus))
    white = white if model.swings is None else model.swings.window_rad**2
    # Means over a time either side of a step differ by two thirds of the change in that time.
    steps = sigma(2 * white / _SPANS[:, None] + model.growth(_SPANS * spacing_s) * 2 / 3)
    window, day = sigma(white + model.growth(np.array([spacing_s, priors.DAY_S])))
    lasting = np.maximum(limit * steps.min(axis=0), priors.CLOCK_TOLERANCE_RAD)
    sure = np.maximum((limit + sigmas_for(2 * MISS_RATE)) * window, lasting)
    bound = BOUND_SIGMAS * np.hypot(day, window)  # The worst hypothesis is a ramp all day long.
    return Limits(window, sure, lasting, (limit + sigmas_for(2 * MISS_RATE)) * day, bound)
