"""Each PMU's own voltage angle, frame by frame: the grid's phase as that PMU's clock has it."""

from dataclasses import dataclass

import numpy as np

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

    def followed_by(self, later: "Phases") -> "Phases":
        """Frames that these have already are left out of `later`."""
        start = np.searchsorted(later.time_ns, self.time_ns[-1:], side="right").sum()
        return Phases(
            np.concatenate([self.time_ns, later.time_ns[start:]]),
            np.concatenate([self.angle_rad, later.angle_rad[start:]]),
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
        first = np.searchsorted(phases.time_ns, since_ns)
        time_s, angle = (phases.time_ns - origin_ns) / NS, phases.angle_rad[first:, pmu]
        steps_s = np.diff(time_s[:256])
        self.period_s = float(np.median(steps_s)) if steps_s.size else 1.0
        self._first_s, self._step_s, self._integral = 0.0, 1.0, np.zeros(1)
        self._gaps: Floats | None = None
        seen_s, angle = time_s[first:][np.isfinite(angle)], angle[np.isfinite(angle)].astype(float)
        if seen_s.size > 1:
            count = round((seen_s[-1] - seen_s[0]) / self.period_s) + 1
            even_s, step_s = np.linspace(seen_s[0], seen_s[-1], max(count, 2), retstep=True)
            angle[1:] -= 2 * np.pi * np.cumsum(np.rint(np.diff(angle) / (2 * np.pi)))
            self._first_s, self._step_s = seen_s[0] - step_s / 2, float(step_s)
            self._integral = np.append(0, np.cumsum(np.interp(even_s, seen_s, angle)) * step_s)
            if (long := np.diff(seen_s) > max(_LONGEST_BRIDGE_S, 1.5 * self.period_s)).any():
                edges_s = self._first_s + step_s * np.arange(self._integral.size)
                self._gaps = np.interp(edges_s, seen_s, np.append(0, np.cumsum(long)))

    def over(self, first_s: Floats, last_s: Floats) -> Floats:
        """Return the mean of frames at these times and between; NaN where they are not all had."""
        # In steps from the first edge, which are even, so that nothing need be searched for.
        start = (first_s - self.period_s / 2 - self._first_s) / self._step_s
        stop = (last_s + self.period_s / 2 - self._first_s) / self._step_s
        count, slack = self._integral.size - 1, self.period_s / 100 / self._step_s
        inside = (start > -slack) & (stop < count + slack) & (count > 0)
        # Within the slack, what lies past an edge is left out of the mean.
        start, stop = np.clip(start, 0, count), np.clip(stop, 0, count)
        if self._gaps is not None:
            inside &= _at(self._gaps, stop) - _at(self._gaps, start) < 1e-6
        total = _at(self._integral, stop) - _at(self._integral, start)
        return np.where(inside, total / np.maximum((stop - start) * self._step_s, 1e-9), np.nan)


def _at(values: Floats, places: Floats) -> Floats:
    """Interpolate at fractional indices."""
    whole = places.astype(int)
    below = values.take(whole)
    return np.asarray(below + (places - whole) * (values.take(whole + 1, mode="clip") - below))
