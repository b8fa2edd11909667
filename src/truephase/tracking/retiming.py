"""Put the values of a PMU whose clock was far off back at their true instants."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from truephase.arrays import NS, Bools, Complexes, Floats, Ints, unit
from truephase.tracking.corrections import Shift

_NEIGHBOURS = 2.5  # In frame periods: one lost frame is bridged, and no more.


def source_span(shifts: Sequence[Shift], time_ns: Ints) -> tuple[int, int] | None:
    """Return the stamps from which the values of these times come; None if none is shifted."""
    first_ns, last_ns = int(time_ns.min()), int(time_ns.max())
    lates_s = [
        shift.late_s + shift.drift_s_per_s * (at_ns - shift.first_ns) / NS
        for shift in shifts
        if shift.first_ns <= last_ns and shift.last_ns >= first_ns
        for at_ns in (max(shift.first_ns, first_ns), min(shift.last_ns, last_ns))
    ]
    if not lates_s:
        return None
    # A neighbouring shift may be a little larger, and interpolating needs the frame beyond.
    reach_ns = round((1.1 * max(map(abs, lates_s)) + 15) * NS)
    return first_ns - reach_ns, last_ns + reach_ns


def _late_s(shifts: Sequence[Shift], time_ns: Ints) -> Floats:
    """Return how late each stamp was measured; NaN where it is not shifted."""
    ends = np.array([(shift.first_ns, shift.last_ns) for shift in shifts], np.int64)
    line = np.array([(shift.late_s, shift.drift_s_per_s) for shift in shifts])
    row = np.searchsorted(ends[:, 0], time_ns, side="right") - 1
    late = line[row, 0] + line[row, 1] * (time_ns - ends[row, 0]) / NS
    return np.where((row >= 0) & (time_ns <= ends[row, 1]), late, np.nan)


@dataclass(frozen=True, eq=False)
class Retiming:
    """For one PMU: from which of its frames each time's value comes."""

    replaced: Bools
    """The times whose own frames were shifted. The others stay as they are."""
    _time_s: Floats
    _source: Ints
    _true_s: Floats
    _turn_rad: Floats
    _period_s: float

    @staticmethod
    def of(
        shifts: Sequence[Shift], time_ns: Ints, source_ns: Ints, frequency_hz: float
    ) -> "Retiming":
        """`shifts` are one PMU's, in time order; `source_ns` stamp the frames at hand."""
        replaced, late_s = np.isfinite(_late_s(shifts, time_ns)), _late_s(shifts, source_ns)
        origin_ns = int(source_ns[0])
        true_s = (source_ns - origin_ns) / NS + late_s
        source = np.argsort(true_s, kind="stable")[: np.isfinite(true_s).sum()]
        return Retiming(
            replaced,
            (time_ns[replaced] - origin_ns) / NS,
            source,
            true_s[source],
            2 * np.pi * np.remainder(frequency_hz * late_s[source], 1),
            float(np.median(np.diff(source_ns))) / NS if len(source_ns) > 1 else 0.0,
        )

    def numbers(self, values: Floats) -> Floats:
        """Return the source's `values` at the replaced times; NaN where none was measured."""
        return self._between(values[self._source])

    def phasors(self, values: Complexes) -> Complexes:
        """Likewise, turned back, and interpolated in magnitude and angle."""
        values = values[self._source] * unit(-self._turn_rad)
        angle, known = np.full(len(values), np.nan), np.isfinite(values)
        angle[known] = np.unwrap(np.angle(values[known]).astype(float))
        return np.asarray(self._between(np.abs(values)) * np.exp(1j * self._between(angle)))

    def _between(self, values: Floats) -> Floats:
        known = np.isfinite(values)
        if not known.any():
            return np.full(len(self._time_s), np.nan)
        true_s, time_s = self._true_s[known], self._time_s
        after = np.searchsorted(true_s, time_s)
        before_s, after_s = np.append(-np.inf, true_s)[after], np.append(true_s, np.inf)[after]
        on_a_frame = np.minimum(time_s - before_s, after_s - time_s) < self._period_s / 100
        covered = on_a_frame | (after_s - before_s < _NEIGHBOURS * self._period_s)
        return np.where(covered, np.interp(time_s, true_s, values[known]), np.nan)
