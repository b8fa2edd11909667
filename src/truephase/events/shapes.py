"""Name the shape of a clock's error, from which a failing clock can often be told from an attack.

Points are rows of [seconds from the episode's start, offset in rad, 1 over its variance].
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from truephase.arrays import Floats

_SIGMAS = 5.0  # Over 512 points, noise passes it in 1 episode of 3,000.


@dataclass
class Shape:
    kind: Literal["step", "ramp", "sawtooth", "glitch", "irregular"]
    drift_rad_per_s: float = 0.0
    time_s: float = 0.0
    """When a ramp left zero; a sawtooth's period; how long a glitch took to fall to half."""


def shape_of(points: Floats) -> Shape:
    if len(points) < 4:
        return Shape("step")
    return _sawtooth(points) or _glitch(points) or _ramp(points) or _steps(points)


def _ramp(points: Floats) -> Shape | None:
    """Fit the rise with a line."""
    size = np.abs(points[:, 1])
    top = float((size - 2 / np.sqrt(points[:, 2])).max())
    time, offset, weight = points[: int((size >= 0.95 * top).argmax()) + 1].T
    if len(time) < 4:
        return None
    middle, level = np.average(time, weights=weight), np.average(offset, weights=weight)
    lever = weight @ (time - middle) ** 2
    slope = weight @ ((time - middle) * offset) / lever
    left = weight @ (offset - level - slope * (time - middle)) ** 2
    explained = slope**2 * lever
    # Two steps in a row are no ramp: a line leaves much of them unexplained.
    straight = left < 3 * len(time) + explained / 50
    rises = abs(slope) * (time[-1] - time[0]) > 0.3 * top and slope * level > 0
    if explained > _SIGMAS**2 and straight and rises:
        return Shape("ramp", float(slope), float(middle - level / slope))
    return None


def _changes(points: Floats) -> tuple[Floats, Floats]:
    """Return the change from each point to the next, and the least that noise cannot explain."""
    return np.diff(points[:, 1]), _SIGMAS * np.sqrt(1 / points[1:, 2] + 1 / points[:-1, 2])


def _sawtooth(points: Floats) -> Shape | None:
    """A steady climb, taken back by resets at even intervals."""
    change, noise = _changes(points)
    slope = float(np.median(change / np.maximum(np.diff(points[:, 0]), 1e-9)))
    fall = -np.sign(slope) * change
    resets = (fall > np.maximum(noise / 2, np.ptp(points[:, 1]) / 3)) & (fall > 0)
    periods = np.diff(points[1:, 0][resets])
    if not periods.size:
        return None
    period, depth = float(np.median(periods)), float(np.median(fall[resets]))
    even = (np.abs(periods - period) < period / 4).mean() > 0.6
    if (
        even
        and depth > np.abs(points[:, 1]).max() / 4  # Less is noise on a step.
        and 0.5 < abs(slope) * period / depth < 3
        and period > 2 * np.median(np.diff(points[:, 0]))
    ):
        return Shape("sawtooth", slope, period)
    return None


def _glitch(points: Floats) -> Shape | None:
    """A jump that dies away bit by bit, as a receiver steers its oscillator back."""
    time, size = points[:, 0], np.abs(points[:, 1])
    top, still = int(size.argmax()), np.maximum.accumulate(size[::-1])[::-1]
    low = np.flatnonzero(still < size[top] / 2)
    clear = size[top] * np.sqrt(points[top, 2]) > 2 * _SIGMAS
    if not clear or not low.size or 3 * top > low[0] or size[: top + 1].min() < size[top] / 2:
        return None
    between = size[top : low[0] + 1] / size[top]
    gradual = np.unique(np.floor(6 * between[between < 1])).size > 2
    return Shape("glitch", 0.0, float(time[low[0]] - time[top])) if gradual else None


def _steps(points: Floats) -> Shape:
    change, noise = _changes(points)
    return Shape(
        "irregular" if (np.abs(change) > noise).mean() > 0.25 and change.size > 7 else "step"
    )
