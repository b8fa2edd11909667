"""Keep the count of one wrong clock's cycles through its episode."""

import math
from collections import deque
from dataclasses import dataclass
from functools import cache

import numpy as np

from truephase.arrays import NS, STANDARD_LIMIT_RAD, Floats, Ints
from truephase.measurements.phases import MeanPhase, Phases
from truephase.tracking import cycles
from truephase.tracking.corrections import Shift
from truephase.tracking.cycles import Run
from truephase.tracking.following import Follower, Sample

KEPT_S = 2 * cycles.REACH_S + 130
"""How much of the grid's phase a count may look back over."""

KEPT_ROWS = 200  # Those that a count may use: over the two minutes in which it is due.
_TRY_EVERY_ROWS = (4, 16)  # While in doubt, at first; and once counted.
_USUAL_WAIT_ROWS = 48  # Twice the median wait in benchmarks/cycles.py.
_PATIENT_TRIES = 24  # Two minutes' worth. What is not counted by then seldom is, so tries thin out.
_TRIES_A_CHOICE = 4  # The PMU that suits best seldom changes, so all are tried only this often.
_CHECKED_ROWS = 24  # Few, so that a change of whole cycles with no jump soon shows.
_MOST_OTHERS = 6  # PMUs to compare with. Each costs a search, and near ones serve alike.
_JUMP_RATIO = 8.0  # Over the PMU's usual largest jump in a row.
_LEAST_CHANGE_RAD = STANDARD_LIMIT_RAD  # A smaller change of course is simply followed.
_LONGEST_ROW_S = 5.0  # Between sparser frames the grid's phase cannot be interpolated.


@dataclass(eq=False)
class Grid:
    """The grid's recent phase, as the PMUs showed it."""

    phases: Phases
    frequency_hz: float
    sound_since_ns: dict[int, int]
    """The PMUs whose clocks are right, and since when."""


class CycleCounter:
    """The count itself is the follower's `line`, which outlives a restart."""

    def __init__(self, pmu: int, follower: Follower, usual_jump_rad: float) -> None:
        self.pmu, self.follower, self._usual_jump_rad = pmu, follower, usual_jump_rad
        self._rows: deque[tuple[Sample, Floats]] = deque(maxlen=KEPT_ROWS)
        self._count, self._due = 0, cycles.LEAST_ROWS + 2
        self._other: int | None = None
        self._tries = 0
        self._needed = 0  # The rows that the count took.
        self._shifted_until_ns = 0

    def take(self, sample: Sample, loading: Floats, grid: Grid, limit: float) -> None:
        """Take a row that was judged, before the follower does."""
        follower, jump = self.follower, abs(sample.jump_rad)
        jumped = jump > max(_JUMP_RATIO * self._usual_jump_rad, _LEAST_CHANGE_RAD / 2)
        if math.isfinite(jump):
            self._usual_jump_rad += (
                min(jump, 3 * self._usual_jump_rad + 1e-4) - self._usual_jump_rad
            ) / 16
        if follower.line is not None and not follower.is_shifted(sample):
            deviation = math.remainder(
                sample.offset_rad - follower.line.at(sample.middle_ns), math.tau
            )
            jumped |= abs(deviation) > _LEAST_CHANGE_RAD + limit * math.sqrt(sample.variance)
        if jumped and (self._rows or follower.line):
            self._start_again(sample, limit)
        self._rows.append((sample, loading))
        self._count += 1
        if self._count >= self._due:
            self._try(grid, limit)
            wait = _TRY_EVERY_ROWS[1] if follower.line else _TRY_EVERY_ROWS[0]
            if not follower.is_shifted(sample):  # Nothing hangs on it, so it need not be hurried.
                late = self._tries > _PATIENT_TRIES or follower.line is not None
                wait = max(wait, min(self._count // (3 if late else 16), KEPT_ROWS))
            self._due = self._count + wait

    def shift(self, sample: Sample, speed: float) -> Shift:
        """Return where a row belongs, with any before it that were in doubt until now."""
        line = self.follower.line
        assert line is not None
        first_ns = sample.first_ns
        if not self._shifted_until_ns and self._rows:
            first_ns = self._rows[0][0].first_ns
        self._shifted_until_ns = sample.last_ns
        return Shift(
            self.pmu,
            first_ns,
            sample.last_ns,
            line.at(first_ns) / speed,
            line.drift_rad_per_s / speed,
        )

    @property
    def is_counting(self) -> bool:
        """Whether a count may yet come soon. Until it does, the offsets may hold grid wander."""
        return self.follower.line is None and self._count < _USUAL_WAIT_ROWS

    def grid_part(self, grid: Grid, first_ns: Ints, last_ns: Ints) -> Floats:
        """Return what the grid's wander adds to these rows' offsets; NaN where it is not known."""
        line, other, origin_ns = self.follower.line, self._other, int(last_ns[-1])
        if line is None or other not in grid.sound_since_ns:
            return np.full(len(first_ns), np.nan)
        if abs(math.remainder(line.at(origin_ns), math.tau)) < _LEAST_CHANGE_RAD:
            # Off by whole cycles only, it may be right again by now with no jump to show it.
            return np.full(len(first_ns), np.nan)
        assert other is not None
        phases = grid.phases.between(int(first_ns[0]) - NS, origin_ns)
        phase = MeanPhase(phases, other, origin_ns, grid.sound_since_ns[other])
        first_s, last_s = (first_ns - origin_ns) / NS, (last_ns - origin_ns) / NS
        shift_s = (line.at(origin_ns) + line.drift_rad_per_s * first_s) / (
            math.tau * grid.frequency_hz
        )
        return np.asarray(
            phase.over(first_s + shift_s, last_s + shift_s) - phase.over(first_s, last_s)
        )

    def _start_again(self, sample: Sample, limit: float) -> None:
        self.follower.lose_count(sample, limit)
        self._rows.clear()
        self._count, self._due, self._shifted_until_ns = 0, cycles.LEAST_ROWS + 2, 0

    def _try(self, grid: Grid, limit: float) -> None:
        follower, last = self.follower, self._rows[-1][0]
        phases = grid.phases.between(last.last_ns - round(KEPT_S * NS), last.last_ns)
        others = sorted(grid.sound_since_ns, key=lambda pmu: pmu != self._other)[:_MOST_OTHERS]
        if not others or (run := self._run(phases, grid.frequency_hz)) is None:
            return

        @cache
        def phase_of(pmu: int) -> MeanPhase:
            return MeanPhase(phases, pmu, run.origin_ns, grid.sound_since_ns[pmu])

        first = phase_of(others[0])
        if (line := follower.line) is not None:
            counted = cycles.counted_line(run.last(max(self._needed, _CHECKED_ROWS)), first, line)[
                0
            ]
            deviation = run.clock_rad(first, line) - run.speed * run.shift_s(line)
            deviation = (np.abs(deviation) - limit * np.sqrt(run.variance))[np.isfinite(deviation)]
            strayed = deviation.size > 3 and deviation[-3:].min() > _LEAST_CHANGE_RAD
            if strayed or (counted and abs(counted.offset_rad - line.at(counted.time_ns)) > np.pi):
                self._start_again(last, limit)
            else:
                follower.line = cycles.fitted_line(run, first, line) or line
        elif (rough := cycles.rough_line(run, first)) is not None:
            self._tries += 1
            if self._tries % (_TRIES_A_CHOICE if self._tries < _PATIENT_TRIES else 16) != 1:
                others = others[:1]
            found = {pmu: cycles.counted_line(run, phase_of(pmu), rough) for pmu in others}
            self._other = min(found, key=lambda pmu: found[pmu][1])
            if (line := found[self._other][0]) is not None:
                self._needed = len(run.first_s)
                follower.gain_count(line, self._rows[0][0].first_ns, last)

    def _run(self, phases: Phases, frequency_hz: float) -> Run | None:
        """Return the rows that are whole, if the grid's phase can be followed through them."""
        table = np.array([sample[:3] for sample, _ in self._rows], np.int64)
        origin_ns = int(table[-1, 1])
        first_s, last_s = ((table[:, :2] - origin_ns) / NS).T
        if len(phases.time_ns) < 2 or np.median(np.diff(phases.time_ns)) > _LONGEST_ROW_S * NS:
            return None
        mean_angle = MeanPhase(phases, self.pmu, origin_ns, int(table[0, 0])).over(first_s, last_s)
        rows = np.isfinite(mean_angle) & (2 * table[:, 2] > np.median(table[:, 2]))
        if rows.sum() <= cycles.LEAST_ROWS:
            return None
        offset, variance = np.array([(s.offset_rad, s.variance) for s, _ in self._rows]).T
        loading = np.array([variables for _, variables in self._rows])[rows]
        return Run(
            origin_ns,
            first_s[rows],
            last_s[rows],
            offset[rows],
            variance[rows],
            mean_angle[rows],
            np.nan_to_num(loading - loading[0]),
            2 * np.pi * frequency_hz,
        )
