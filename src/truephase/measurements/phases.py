"""Each PMU's own voltage angle, frame by frame: the grid's phase as that PMU's clock has it."""

from dataclasses import dataclass

import numpy as np

from truephase._kernels import phase_integral, phase_means
from truephase.arrays import NS, Bools, Floats, Ints, unit
from truephase.measurements.channels import Channels
from truephase.measurements.frames import Frames

_STEP_RAD = np.pi / 6  # Phases and windings put a PMU's voltages whole steps of this apart.
_LONGEST_BRIDGE_S = 0.5  # Over a longer gap the phase strays from a straight line by a milliradian.


@dataclass(frozen=True, eq=False)
class Phases:
    time_ns: Ints
    angle_rad: Floats
    """Frames by PMUs; NaN where a PMU lacks a voltage that it had a moment away."""

    @staticmethod
    def none(pmus: int) -> "Phases":
        return Phases(np.zeros(0, np.int64), np.zeros((0, pmus), np.float32))

    @staticmethod
    def of(frames: Frames, channels: Channels) -> "Phases":
        volts, owner = frames.phasors[:, channels.is_voltage], channels.pmu[channels.is_voltage]
        by_pmu, lost = channels.voltages_by_pmu, np.isnan(volts)
        if lost.any():
            volts = np.where(lost, 0, volts)
        some = volts[:: 1 + len(volts) // 64]
        first = np.searchsorted(owner, owner)
        apart = np.angle((some * np.conj(some[:, first])).sum(axis=0))
        total = by_pmu(volts * unit(-_STEP_RAD * np.round(apart / _STEP_RAD)).astype(volts.dtype))
        partial = by_pmu(lost & _seen_near(frames.time_ns, ~lost) if lost.any() else lost) > 0
        angle = np.where(partial | (total == 0), np.nan, np.angle(total))
        return Phases(frames.time_ns, angle.astype(np.float32))

    def between(self, first_ns: int, last_ns: int) -> "Phases":
        start, stop = np.searchsorted(self.time_ns, [first_ns, last_ns + 1])
        return Phases(self.time_ns[start:stop], self.angle_rad[start:stop])

    def followed_by(self, *later: "Phases") -> "Phases":
        """Frames that came already are left out."""
        parts, last_ns = [self], self.time_ns[-1:]
        for part in later:
            start = np.searchsorted(part.time_ns, last_ns, side="right").sum()
            parts.append(Phases(part.time_ns[start:], part.angle_rad[start:]))
            last_ns = part.time_ns[-1:] if start < len(part.time_ns) else last_ns
        return Phases(
            np.concatenate([part.time_ns for part in parts]),
            np.concatenate([part.angle_rad for part in parts]),
        )


def _seen_near(time_ns: Ints, seen: Bools) -> Bools:
    """Mark the frames within `_LONGEST_BRIDGE_S` of one in which that channel was seen."""
    count, reach_ns = np.cumsum(np.vstack([0 * seen[:1], seen]), axis=0), _LONGEST_BRIDGE_S * NS
    reach_ns = round(max(reach_ns, 1.5 * np.diff(time_ns[:2]).sum()))
    first, stop = np.searchsorted(time_ns, [time_ns - reach_ns, time_ns + reach_ns + 1])
    return np.asarray(count[stop] > count[first])


class MeanPhase:
    """One PMU's mean angle over any span of time, unwrapped."""

    def __init__(self, phases: Phases, pmu: int, origin_ns: int, since_ns: int = 0) -> None:
        """Times are in seconds from `origin_ns`. Frames before `since_ns` are left out."""
        angle_rad = phases.angle_rad[np.searchsorted(phases.time_ns, since_ns) :, pmu]
        time_s = (phases.time_ns - origin_ns) / NS
        self._integral = phase_integral(time_s, angle_rad, _LONGEST_BRIDGE_S)
        self.period_s = float(self._integral[2][2])

    def over(self, first_s: Floats, last_s: Floats) -> Floats:
        """Return the mean of frames at these times and between; NaN where they are not all had."""
        return phase_means(*self._integral, first_s.ravel(), last_s.ravel()).reshape(first_s.shape)
