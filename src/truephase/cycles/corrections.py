"""The angles to take off each PMU, as a straight line for each stretch of time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from truephase.arrays import NS, Floats, Ints, wrap

_LEAST_FREQUENCY_HZ = 2e-4  # Less is noise, and a twenty-fifth of the standard's limit.


@dataclass(frozen=True)
class Shift:
    """Frames of one PMU that were measured a quarter of a cycle or more from their stamps."""

    pmu: int
    first_ns: int
    last_ns: int
    """By their stamps."""
    late_s: float
    """How much later than its stamp the first was measured."""
    drift_s_per_s: float

    @property
    def withdraws(self) -> bool:
        """Whether it says that frames which were taken to be wrong were right after all."""
        return not (self.late_s or self.drift_s_per_s)


class MergedShifts:
    """Joins each PMU's shifts that follow on along one line. Each overrules those given before."""

    def __init__(self) -> None:
        self._by_pmu: dict[int, list[Shift]] = {}

    def add(self, shifts: Iterable[Shift]) -> None:
        for shift in shifts:
            merged = self._by_pmu.setdefault(shift.pmu, [])
            while merged and merged[-1].first_ns >= shift.first_ns:
                merged.pop()
            if merged:
                last = merged[-1]
                late_s = last.late_s + last.drift_s_per_s * (shift.first_ns - last.first_ns) / NS
                on_line = last.drift_s_per_s == shift.drift_s_per_s and not shift.withdraws
                if on_line and abs(late_s - shift.late_s) < 1e-9:
                    merged[-1] = replace(last, last_ns=shift.last_ns)
                    continue
                merged[-1] = replace(last, last_ns=min(last.last_ns, shift.first_ns - 1))
            merged.append(shift)

    def in_order(self) -> list[Shift]:
        """By PMU, and then by time."""
        return [shift for pmu in sorted(self._by_pmu) for shift in self._by_pmu[pmu]]


def merged_shifts(shifts: Iterable[Shift]) -> tuple[Shift, ...]:
    (merged := MergedShifts()).add(shifts)
    return tuple(merged.in_order())


class ShiftIndex:
    """Finds the few shifts that reach into a block. A long ramp leaves thousands."""

    def __init__(self, shifts: Sequence[Shift]) -> None:
        self._shifts = shifts
        self._ends = np.array([[own.first_ns for own in shifts], [own.last_ns for own in shifts]])

    def reaching(self, first_ns: int, last_ns: int) -> list[Shift]:
        inside = (self._ends[0] <= last_ns) & (self._ends[1] >= first_ns)
        return [self._shifts[k] for k in np.flatnonzero(inside).tolist()]


def lateness_s(shifts: Sequence[Shift], time_ns: Ints) -> Floats:
    """Return how late each of these frames was measured, by one PMU's merged shifts; or NaN."""
    ends = np.array([(shift.first_ns, shift.last_ns) for shift in shifts], np.int64)
    line = np.array([(shift.late_s, shift.drift_s_per_s) for shift in shifts])
    row = np.searchsorted(ends[:, 0], time_ns, side="right") - 1
    late = line[row, 0] + line[row, 1] * (time_ns - ends[row, 0]) / NS
    return np.where((row >= 0) & (time_ns <= ends[row, 1]), late, np.nan)


@dataclass(frozen=True, eq=False)
class Corrections:
    """Rows are stretches of time in which some PMU is turned back; columns are PMUs."""

    first_ns: Ints
    last_ns: Ints
    offset_rad: Floats
    """At the middle of the stretch; 0 leaves the PMU alone."""
    drift_rad_per_s: Floats
    shifts: tuple[Shift, ...] = ()
    """Where turning is not enough. One may reach back into earlier blocks and overrule them, since
    whole cycles take time to show, so join the blocks' corrections before repairing."""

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
        merged = merged_shifts(chain(*shifts))
        for shift in (shift for shift in merged if shift.withdraws):
            rows = (last >= shift.first_ns) & (first <= shift.last_ns)
            offset[rows, shift.pmu] = drift[rows, shift.pmu] = 0
        return Corrections(first, last, offset, drift, merged)
