"""The angles to take off each PMU, as a straight line for each stretch of time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from truephase.arrays import NS, Floats, Ints


@dataclass(frozen=True, eq=False)
class Corrections:
    """Rows are stretches of time in which some PMU is turned back; columns are PMUs."""

    first_ns: Ints
    last_ns: Ints
    offset_rad: Floats
    """At the middle of the stretch; 0 leaves the PMU alone."""
    drift_rad_per_s: Floats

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

    @staticmethod
    def joined(parts: Sequence["Corrections"]) -> "Corrections":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Corrections(*map(np.concatenate, columns))
