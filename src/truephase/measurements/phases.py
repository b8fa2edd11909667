"""Each PMU's own voltage angle, frame by frame: the grid's phase as that PMU's clock has it."""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import NS, Floats, Ints, unit
from truephase.measurements.channels import Channels
from truephase.measurements.frames import Frames

_STEP_RAD = np.pi / 6  # Phases and windings put a PMU's voltages whole steps of this apart.
_LONGEST_BRIDGE_S = 0.5  # Over a longer gap the phase strays from a straight line by a milliradian.


@dataclass(frozen=True, eq=False)
class Phases:
    time_ns: Ints
    angle_rad: Floats
    """Frames by PMUs; NaN where a PMU lacks any of its usual voltages."""

    @staticmethod
    def none(pmus: int) -> "Phases":
        return Phases(np.zeros(0, np.int64), np.zeros((0, pmus), np.float32))

    @staticmethod
    def of(frames: Frames, channels: Channels) -> "Phases":
        volts, owner = frames.phasors[:, channels.is_voltage], channels.pmu[channels.is_voltage]
        membership = channels.membership[channels.is_voltage]
        lost = np.isnan(volts)
        if lost.any():
            volts = np.where(lost, 0, volts)
        some = volts[:: 1 + len(volts) // 64]
        first = np.searchsorted(owner, owner)
        apart = np.angle((some * np.conj(some[:, first])).sum(axis=0))
        total = volts @ (
            unit(-_STEP_RAD * np.round(apart / _STEP_RAD))[:, None] * membership
        ).astype(volts.dtype)
        partial = (lost & ~lost.all(axis=0)).astype(np.float32) @ membership > 0
        angle = np.where(partial | (total == 0), np.nan, np.angle(total))
        return Phases(frames.time_ns, angle.astype(np.float32))

    def between(self, first_ns: int, last_ns: int) -> "Phases":
        start, stop = np.searchsorted(self.time_ns, [first_ns, last_ns + 1])
        return Phases(self.time_ns[start:stop], self.angle_rad[start:stop])

    def followed_by(self, later: "Phases") -> "Phases":
        """Frames that these have already are left out of `later`."""
        start = np.searchsorted(later.time_ns, self.time_ns[-1:], side="right").sum()
        return Phases(
            np.concatenate([self.time_ns, later.time_ns[start:]]),
            np.concatenate([self.angle_rad, later.angle_rad[start:]]),
        )


class MeanPhase:
    """One PMU's mean angle over any span of time, unwrapped."""

    def __init__(self, phases: Phases, pmu: int, origin_ns: int, since_ns: int = 0) -> None:
        """Times are in seconds from `origin_ns`. Frames before `since_ns` are left out."""
        time_s, angle = (phases.time_ns - origin_ns) / NS, phases.angle_rad[:, pmu].astype(float)
        known = np.isfinite(angle) & (phases.time_ns >= since_ns)
        self.period_s = float(np.median(np.diff(time_s))) if time_s.size > 1 else 1.0
        self._edges_s = self._integral = self._gaps = np.zeros(1)
        if known.sum() > 1:
            seen_s = time_s[known]
            count = round((seen_s[-1] - seen_s[0]) / self.period_s) + 1
            even_s, step_s = np.linspace(seen_s[0], seen_s[-1], max(count, 2), retstep=True)
            even = np.interp(even_s, seen_s, np.unwrap(angle[known]))
            self._edges_s = np.append(even_s, even_s[-1] + step_s) - step_s / 2
            self._integral = np.append(0, np.cumsum(even) * step_s)
            long = np.diff(seen_s) > max(_LONGEST_BRIDGE_S, 1.5 * self.period_s)
            self._gaps = np.interp(self._edges_s, seen_s, np.append(0, np.cumsum(long)))

    def over(self, first_s: Floats, last_s: Floats) -> Floats:
        """Return the mean of frames at these times and between; NaN where they are not all had."""
        start_s, stop_s = first_s - self.period_s / 2, last_s + self.period_s / 2
        total, gaps = (
            np.interp(stop_s, self._edges_s, own) - np.interp(start_s, self._edges_s, own)
            for own in (self._integral, self._gaps)
        )
        slack_s = self.period_s / 100
        inside = (start_s > self._edges_s[0] - slack_s) & (stop_s < self._edges_s[-1] + slack_s)
        # Within the slack, what lies past an edge is left out of the mean.
        width_s = np.minimum(stop_s, self._edges_s[-1]) - np.maximum(start_s, self._edges_s[0])
        return np.where(inside & (gaps < 1e-6), total / np.maximum(width_s, 1e-9), np.nan)
