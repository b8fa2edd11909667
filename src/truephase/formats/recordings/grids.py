"""The reporting grid that a source's stamps should lie on, and what to do when they do not."""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import NS, Floats, Ints

_LEAST_RATE_HZ = 5
"""Below this an angle may turn too far between frames for it to be carried to another instant."""
_RATE_SLACK = 0.1
_LEAST_STEPS = 8


@dataclass(frozen=True)
class Grid:
    """Instants at a whole rate, `phase_ns` after those that begin with each second."""

    rate_hz: int
    phase_ns: int = 0

    @property
    def period_ns(self) -> int:
        return NS // self.rate_hz

    def nearest(self, time_ns: Ints) -> Ints:
        second, within = np.divmod(time_ns - self.phase_ns, NS)
        slot = (within * self.rate_hz + NS // 2) // NS
        return np.asarray(
            second * NS + (slot * NS + self.rate_hz // 2) // self.rate_hz + self.phase_ns
        )

    def lag_ns(self, time_ns: Ints) -> int:
        """Return how far the stamps usually lie after the grid, by their mean on the circle."""
        turns = (time_ns - self.nearest(time_ns)) / self.period_ns
        return int(np.angle(np.exp(2j * np.pi * turns).sum()) / (2 * np.pi) * self.period_ns)


def measured_rate_hz(time_ns: Ints) -> float | None:
    """Return the rate of stamps that are in order, counting lost frames, if there are enough."""
    steps = np.diff(time_ns)
    if steps.size < _LEAST_STEPS:
        return None
    periods = np.maximum(np.rint(steps / np.median(steps)), 1)
    return float(NS * periods[periods < 4].sum() / steps[periods < 4].sum())


def rates_agree(first_hz: float, second_hz: float) -> bool:
    return abs(first_hz / second_hz - 1) < _RATE_SLACK


def grid_of(time_ns: Ints, declared_hz: float | None) -> Grid | None:
    """Return the grid of the rate that is declared and borne out, or else that the stamps show."""
    if (rate := measured_rate_hz(time_ns)) is None:
        return None
    rate = declared_hz if declared_hz and rates_agree(rate, declared_hz) else rate
    whole = round(rate)
    return Grid(whole) if whole >= _LEAST_RATE_HZ and abs(rate / whole - 1) < 0.02 else None


def squeezed_into_s(time_ns: Ints) -> float | None:
    """Return the part of each second that holds all its stamps, if that is well short of it.

    That is what FRACSEC looks like when it is counted in another TIME_BASE than is declared.
    """
    fractions = time_ns % NS
    if np.unique(time_ns // NS).size < 3 or np.unique(fractions).size < _LEAST_RATE_HZ:
        return None
    reach = float(fractions.max() + np.median(np.diff(time_ns))) / NS
    return reach if reach < 0.75 and fractions.min() < 0.1 * NS else None


def carried(angle_deg: Floats, time_ns: Ints, lag_ns: Ints) -> Floats:
    """Return angles (rows by columns) as they were `lag_ns` before their stamps.

    Off the nominal frequency they turn steadily. A running median keeps a step out of that rate.
    """
    from scipy.ndimage import median_filter  # Slow to import, and seldom needed.

    if len(time_ns) < 2:
        return angle_deg
    turn = (np.diff(angle_deg, axis=0) + 180) % 360 - 180
    rate = median_filter(np.nan_to_num(turn) / np.diff(time_ns)[:, None], (9, 1), mode="mirror")
    return np.asarray(angle_deg - np.vstack([rate, rate[-1:]]) * lag_ns[:, None])
