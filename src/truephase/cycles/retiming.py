"""Put the values of a PMU whose clock was far off back at their true instants."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from truephase.arrays import NS, STANDARD_LIMIT_RAD, Bools, Complexes, Floats, Ints, unit
from truephase.cycles.corrections import Shift, lateness_s

_NEIGHBOURS = 2.5  # In frame periods: one lost frame is bridged, and no more.
_LARGEST_STEP = STANDARD_LIMIT_RAD / 2  # The rest of the limit is for the offset's own error.
_SAME_INSTANT_S = 5e-5  # Twice the standard's limit, so that a shift's own error is within it.
_STEP_RATIO = 3.0  # Over the four changes around it. Noise passes that in 1 frame of 700.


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
        replaced, late_s = np.abs(lateness_s(shifts, time_ns)) > 0, lateness_s(shifts, source_ns)
        late_s[late_s == 0] = np.nan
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
        values = values[self._source]
        known = np.isfinite(values)
        return self._between(self._true_s[known], values[known], np.zeros(0, int))

    def phasors(self, values: Complexes) -> Complexes:
        """Likewise, turned back, and interpolated in magnitude and angle.

        Between the two frames of a step, nothing says which of them holds, so that is NaN too.
        """
        values = values[self._source] * unit(-self._turn_rad)
        known = np.isfinite(values)
        true_s, size = self._true_s[known], np.abs(values[known])
        angle = np.unwrap(np.angle(values[known]).astype(float))
        steps = _steps(true_s, size, angle)
        size, angle = (self._between(true_s, part, steps) for part in (size, angle))
        return np.asarray(size * np.exp(1j * angle))

    def _between(self, true_s: Floats, values: Floats, steps: Ints) -> Floats:
        time_s = self._time_s
        if not true_s.size:
            return np.full(len(time_s), np.nan)
        after = np.searchsorted(true_s, time_s)
        before_s, after_s = np.append(-np.inf, true_s)[after], np.append(true_s, np.inf)[after]
        on_a_frame = np.minimum(time_s - before_s, after_s - time_s) < _SAME_INSTANT_S
        bridged = (after_s - before_s < _NEIGHBOURS * self._period_s) & ~np.isin(after, steps)
        return np.where(on_a_frame | bridged, np.interp(time_s, true_s, values), np.nan)


def _steps(time_s: Floats, size: Floats, angle_rad: Floats) -> Ints:
    """Return the frames at which a phasor steps: far, and far more than in the frames around."""
    if time_s.size < 3:
        return np.zeros(0, int)
    elapsed_s = np.maximum(np.diff(time_s), 1e-9)
    growth, speed = np.diff(np.log(size + 1e-30)), np.diff(angle_rad) / elapsed_s
    # Off nominal frequency every angle turns, which interpolating follows.
    usual = np.median(sliding_window_view(np.pad(speed, 2, mode="reflect"), 5), axis=1)
    change = np.hypot(growth, (speed - usual) * elapsed_s)
    around = sliding_window_view(np.pad(change, 2), 5)[:, [0, 1, 3, 4]].max(axis=1)
    return 1 + np.flatnonzero(change > np.maximum(_LARGEST_STEP, _STEP_RATIO * around))
