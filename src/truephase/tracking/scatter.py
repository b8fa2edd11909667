"""Measure each PMU's white noise from the second differences of its windows, which no ramp has."""

import numpy as np
from scipy import special

from truephase._kernels import median_of_the_others
from truephase.arrays import Floats, row_median, wrap
from truephase.tracking import priors
from truephase.tracking.estimate import Estimate, Setup
from truephase.tracking.pooling import Rows

_CLIP_MEDIANS = 30.0  # Of the squares: 3.7 sigmas, so that steps and spikes hardly count.
_LEAST_WINDOWS = 12  # With fewer, one pulse makes most of them, and passes for noise.
_MOST_SAMPLES = 32.0
"""Noise is neither white nor steady, so it is never taken as better known than from this many. That
raises its variance by half, which also covers a correlation of 0.3 from one frame to the next."""


def window_noise(setup: Setup, windows: Rows, estimate: Estimate | None) -> tuple[Floats, Floats]:
    """Return each PMU's mean square, and how many windows it rests on.

    What the `estimate`'s weights explain is not noise.
    """
    variables, fitted = setup.variables, 0.0
    if len(windows) < 3:
        return np.zeros(variables.pmus), np.zeros(variables.pmus)
    if estimate is None:
        moves = variables.by_pmu(wrap(np.diff(windows.values[:, variables.angles], axis=0)))
    else:
        moves = wrap(np.diff(estimate.unexplained_rad(windows), axis=0))
        unknown = np.linalg.solve(estimate.model.point.prior, estimate.weight_covariance[0])
        learned = len(unknown) - np.trace(unknown)
        fitted = np.clip(learned / estimate.model.rows.windows.sum(), 0, 0.75)
    moves -= np.nan_to_num(windows.step[1:, :, 0])
    # Windows that were cut are uneven in time, so each move is foretold by the last one's rate.
    elapsed_ns = np.maximum(np.diff(windows.middle_ns), 1)[:, None]
    ratio = elapsed_ns[1:] / elapsed_ns[:-1]
    bends = wrap(moves[1:] - ratio * moves[:-1]) / np.sqrt(1 + (1 + ratio) ** 2 + ratio**2)
    bends[windows.erratic[1:-1]] = np.nan
    squares = (bends - median_of_the_others(bends)) ** 2
    count = np.isfinite(squares).sum(axis=0)
    clipped = np.minimum(squares, _CLIP_MEDIANS * row_median(squares.T))
    return np.nansum(clipped, axis=0) / np.maximum(count, 1) / (1 - fitted), count


def noise_to_allow(setup: Setup, mean_square: Floats, count: Floats, frames: float) -> Floats:
    """Return the variance to test against: by Student's limit, or as stated if that is less.

    Noise that is plainly above the stated is taken as measured.
    """
    samples = np.clip(count / 2, 1, _MOST_SAMPLES)  # Neighbouring differences share windows.
    margin = (special.stdtrit(samples, special.ndtr(-setup.limit)) / setup.limit) ** 2
    least = np.maximum(mean_square, priors.LEAST_NOISE_RAD**2)
    stated = setup.frame_variance / frames
    stated = np.maximum(stated, np.minimum(margin, 2) * least * (count >= _LEAST_WINDOWS))
    return np.asarray(np.where(count > 1, np.minimum(margin * least, stated), stated))
