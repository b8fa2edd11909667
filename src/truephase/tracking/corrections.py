"""The angles to take off each PMU, as a straight line for each stretch of time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from truephase.arrays import NS, Floats, Ints, wrap

_LEAST_FREQUENCY_HZ = 2e-4  # Less is noise, and a twenty-fifth of the standard's limit.


@dataclass(frozen=True)
class Shift:
    """Frames of one PMU that were measured half a cycle or more from their stamps."""

    pmu: int
    first_ns: int
    last_ns: int
    """By their stamps."""
    late_s: float
    """How much later than its stamp the first was measured."""
    drift_s_per_s: float


def merged_shifts(shifts: Iterable[Shift]) -> tuple[Shift, ...]:
    """Join each PMU's shifts that follow on along one line."""
    merged: list[Shift] = []
    for shift in sorted(shifts, key=lambda shift: (shift.pmu, shift.first_ns)):
        if merged and (last := merged[-1]).pmu == shift.pmu:
            late_s = last.late_s + last.drift_s_per_s * (shift.first_ns - last.first_ns) / NS
            on_line = (
                last.drift_s_per_s == shift.drift_s_per_s and abs(late_s - shift.late_s) < 1e-9
            )
            if on_line:
                merged[-1] = replace(last, last_ns=max(shift.last_ns, last.last_ns))
                continue
        merged.append(shift)
    return tuple(merged)


@dataclass(frozen=True, eq=False)
class Corrections:
    """Rows are stretches of time in which some PMU is turned back; columns are PMUs."""

    first_ns: Ints
    last_ns: Ints
    offset_rad: Floats
    """At the middle of the stretch; 0 leaves the PMU alone."""
    drift_rad_per_s: Floats
    shifts: tuple[Shift, ...] = ()
    """Where turning is not enough. One may reach back into earlier blocks, whose cycles were then
    in doubt, so join the blocks' corrections before repairing."""

    def at(self, time_ns: Ints) -> Floats:
        """Return times by PMUs: the angle, in radians, to subtract from each PMU's phasors."""
        angles = np.zeros((len(time_ns), self.offset_rad.shape[1]))
        if not len(self.first_ns):
            return angles
        row = np.searchsorted(self.first_ns, time_ns, side="right") - 1
        inside = (row >= 0) & (time_ns <= self.last_ns[row])
        row = row[inside]
        from_middle_s = (time_ns[inside] - (self.first_ns[row] + self.last_ns[row]) // 2) / NS
        angles[inside] = self.offset_rad[row] + self.drift_rad_per_s[row] * from_middle_s[:, None]
        return angles

    def frequency_error_hz(self, time_ns: Ints) -> Floats:
        """Return times by PMUs: what a clock that ramps adds to its PMU's frequency."""
        if len(self.first_ns) < 2:
            return np.zeros((len(time_ns), self.offset_rad.shape[1]))
        row = np.searchsorted(self.first_ns, time_ns, side="right") - 1
        inside = (row >= 0) & (time_ns <= self.last_ns[row])
        middle_ns, slopes = (self.first_ns + self.last_ns) // 2, [self.drift_rad_per_s[row]]
        for other in (np.maximum(row - 1, 0), np.minimum(row + 1, len(middle_ns) - 1)):
            elapsed_s = np.where(other == row, np.inf, (middle_ns[other] - middle_ns[row]) / NS)
            slopes.append(wrap(self.offset_rad[other] - self.offset_rad[row]) / elapsed_s[:, None])
        error = np.median(slopes, axis=0) / (2 * np.pi)  # A step shows in only one of the three.
        turned = inside[:, None] & (self.offset_rad[row] != 0)
        return np.asarray(error * (turned & (np.abs(error) > _LEAST_FREQUENCY_HZ)))

    def within(self, first_ns: int, stop_ns: int) -> "Corrections":
        """Return what bears on these times: the shifts, their rows, and a row either side."""
        start, stop = np.searchsorted(self.last_ns, [first_ns, stop_ns])
        rows = slice(max(start - 2, 0), stop + 2)
        first, last = self.first_ns[rows], self.last_ns[rows]
        offset, drift = self.offset_rad[rows], self.drift_rad_per_s[rows]
        return Corrections(first, last, offset, drift, self.shifts)

    @staticmethod
    def joined(parts: Sequence["Corrections"]) -> "Corrections":
        *columns, shifts = zip(*(vars(part).values() for part in parts), strict=True)
        first, last, offset, drift = map(np.concatenate, columns)
        return Corrections(first, last, offset, drift, merged_shifts(chain(*shifts)))
