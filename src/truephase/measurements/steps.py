"""Find where a short series of angles steps, by binary segmentation."""

from itertools import pairwise

import numpy as np

from truephase.arrays import Floats, robust_sigma, wrap

STEP_SIGMAS = 5.5  # Noise passes it in 1 frame of 26 million: ten days at 30 a second.
LEAST_STEP_RAD = 2e-3  # A fifth of the standard's limit. A smaller one is left to the bound.
LEAST_SAMPLES = 6  # With fewer, the two bends of a step leave none to show the noise.
_SMOOTH = 8.0
"""A series that moves this many times its sharpest bend is a swing or a ramp. A step bends it by
all of its size, or by a third where the PMU's filter spreads it."""
_SHARP = 8.0  # Times the mean of the other bends: six sigmas of noise. A swing bends all along.
_MAX_CUTS = 16  # More steps than this in one window are noise, or a clock with no course.


def find_steps(time_s: Floats, angle_rad: Floats, variance: float) -> tuple[list[int], list[int]]:
    """Return the first index after each step, and the indices of one-sample blips.

    `variance` is that of one sample's noise; the series' own is used where it is larger.
    A steady slope or a swing is not a step, but the corner at which a ramp begins counts as one.
    """
    angles = np.unwrap(angle_rad.astype(float))
    if angles.size > 8:
        variance = max(variance, robust_sigma(np.diff(angles)) ** 2 / 3)
    limit = STEP_SIGMAS**2 * variance
    around = wrap(angles[2:] - angles[:-2])
    away = wrap(angles[1:-1] - angles[:-2] - around / 2)
    blip = np.zeros(angles.size, bool)
    blip[1:-1] = (away**2 > limit) & (np.abs(around) < np.abs(away) / 2)
    kept = np.flatnonzero(~blip)
    times, angles = time_s[kept].astype(float), np.unwrap(angles[kept])
    sharp, is_smooth = _sharp_bend(times, angles)
    cuts, spans = kept[sharp].tolist(), list(pairwise([0, *sharp, kept.size])) * (not is_smooth)
    while spans and len(cuts) < _MAX_CUTS:
        start, stop = spans.pop()
        if cut := _best_cut(times[start:stop], angles[start:stop], limit):
            cuts.append(int(kept[start + cut]))
            spans += [(start, start + cut), (start + cut, stop)]
    return cuts, np.flatnonzero(blip).tolist()


def _sharp_bend(times: Floats, angles: Floats) -> tuple[list[int], bool]:
    """Return the index after a bend that stands alone, if any; and whether the series is smooth."""
    if angles.size < LEAST_SAMPLES:
        return [], False
    step_s = np.diff(times)
    speed = np.diff(angles) / step_s
    bends = np.abs(np.diff(speed)) * np.maximum(step_s[1:], step_s[:-1])
    sharpest, is_smooth = bends.max(), bool(np.ptp(angles) > _SMOOTH * bends.max())
    if sharpest < _SHARP * np.sort(bends)[:-2].mean():
        return [], is_smooth
    # A step bends the series on both sides, so it is the quicker of the two moves that meet there.
    at = int(bends.argmax())
    moves = np.abs(speed[at : at + 2] - np.median(speed)) * step_s[at : at + 2]
    at += 1 if is_smooth else int(moves.argmax())
    return [at + 1] * bool(is_smooth or sharpest > LEAST_STEP_RAD), is_smooth


def _best_cut(times: Floats, angles: Floats, limit: float) -> int:
    """Return the index that best splits the series, or 0 if a straight line serves as well."""
    count = angles.size
    if count < 2:
        return 0
    times, angles = times - times.mean(), angles - angles.mean()
    before = np.arange(1, count)
    room = before * (count - before) / count
    summed, summed_times = np.cumsum(angles)[:-1], np.cumsum(times)[:-1]
    step_gain = summed**2 / room
    lever = max(float(times @ times), 1e-18)
    slope = times @ angles / lever
    line_gain = slope**2 * lever if count > 3 else 0.0
    if step_gain.max() > max(limit, line_gain):
        return int(step_gain.argmax()) + 1
    # A step on top of a slope, or the edge of a pulse.
    left = np.maximum(room - summed_times**2 / lever, 1e-9)
    extra_gain = (summed - slope * summed_times) ** 2 / left * (count > 3)
    if extra_gain.max() > limit:
        return int(extra_gain.argmax()) + 1
    edges = np.diff(angles) - slope * np.diff(times) * (count > 3)
    return int(np.abs(edges).argmax()) + 1 if (edges**2).max() > 2 * limit else 0
