"""Keep the count of one wrong clock's cycles through its episode."""

import math
from collections import deque
from functools import cache

import numpy as np

from truephase.arrays import NS, STANDARD_LIMIT_RAD, Floats, Ints
from truephase.cycles import counting as cycles
from truephase.cycles.counting import Line, Run
from truephase.cycles.dating import Grid
from truephase.measurements.phases import MeanPhase, Phases
from truephase.tracking.following import Follower, Sample
from truephase.tracking.memory import Memory
from truephase.tracking.timeline import STRAY_SIGMAS, Timeline, is_right

KEPT_ROWS = 200  # Those that a count may use: over the two minutes in which it is due.
_TRY_EVERY_ROWS = (4, 16)  # While in doubt, at first; and once counted.
_USUAL_WAIT_ROWS = 48  # Twice the median wait in benchmarks/cycles.py.
_LONG_WAIT_ROWS = 96  # Nearly all counts there have come by then.
_PATIENT_TRIES = 24  # Two minutes' worth. What is not counted by then seldom is, so tries thin out.
_TRIES_A_CHOICE = 4  # The PMU that suits best seldom changes, so all are tried only this often.
_MOST_OTHERS = 6  # PMUs to compare with. Each costs a search, and near ones serve alike.
_JUMP_RATIO = 8.0  # Over the PMU's usual largest jump in a row.
_LEAST_CHANGE_RAD = STANDARD_LIMIT_RAD  # A smaller change of course is simply followed.
_LARGEST_LOAD_STEP_RAD = 0.04  # Capacitors and load steps turn a PMU by less.
_LONGEST_ROW_S = 5.0  # Between sparser frames the grid's phase cannot be interpolated.


class CycleCounter:
    """The count itself is the follower's `line`, which outlives a restart."""

    def __init__(self, pmu: int, follower: Follower, memory: Memory) -> None:
        self.pmu, self.follower = pmu, follower
        self._usual_jump_rad = memory.rows[: memory.judged + 1].usual_jump_rad
        self._rows: deque[tuple[Sample, Floats]] = deque(maxlen=KEPT_ROWS)
        self._count, self._due, self._doubted_until = 0, cycles.LEAST_ROWS + 2, 0
        self._other: int | None = None
        self._tries = self._started_again_ns = 0
        self._variance = math.inf
        """Of the rows that the line rests on."""
        self.timeline = Timeline(pmu, follower, memory)

    def take(self, sample: Sample, loading: Floats, grid: Grid, limit: float) -> None:
        """Take a row that was judged, before the follower does."""
        follower, jump = self.follower, abs(sample.jump_rad)
        sudden = jump > max(_JUMP_RATIO * self._usual_jump_rad, _LEAST_CHANGE_RAD / 2)
        jumped = sudden and jump > _LARGEST_LOAD_STEP_RAD
        if math.isfinite(jump):
            self._usual_jump_rad += (
                min(jump, 3 * self._usual_jump_rad + 1e-4) - self._usual_jump_rad
            ) / 16
        if sudden and follower.is_shifted(sample):  # A load may have done it, so look first.
            self._due = min(self._due, self._count + _TRY_EVERY_ROWS[0] + 1)
            self._doubted_until = self._count + _USUAL_WAIT_ROWS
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
        self.hold(sample, grid)

    def hold(self, sample: Sample, grid: Grid) -> None:
        """Let the count stand for a row, which may be one that could not be judged."""
        if self.follower.is_shifted(sample):
            self.timeline.note(sample.first_ns, sample.last_ns, grid)

    def recall(self, rows: list[tuple[Sample, Floats]], grid: Grid, limit: float) -> bool:
        """Count over rows that were called clean; tell whether the clock was shifted in them."""
        self._rows.extend(rows)
        self._count, last = len(rows), rows[-1][0]
        self._try(grid, limit)
        self.follower.episode.frames += sum(sample.frames for sample, _ in rows[:-1])
        if shifted := self.follower.is_shifted(last):
            self.follower.take_shifted(last)
        return shifted or self.follower.episode.from_the_start

    @property
    def is_counting(self) -> bool:
        """Whether the offsets may hold grid wander, for want of a count that is due."""
        soon = self._count < _LONG_WAIT_ROWS or bool(self.follower.episode.rough_s)
        return self.follower.line is None and soon

    def total_rad(self, sample: Sample, limit: float) -> float:
        """Return the follower's, or NaN if a small jump may just have put the clock right."""
        doubted = self._count < self._doubted_until and self.follower.seems_right(sample, limit)
        return math.nan if doubted else self.follower.total_rad(sample)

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
        shift_s = (line.at(origin_ns) + line.drift_rad_per_s * first_s) / grid.speed
        return np.asarray(
            phase.over(first_s + shift_s, last_s + shift_s) - phase.over(first_s, last_s)
        )

    def _start_again(self, sample: Sample, limit: float) -> None:
        self.timeline.lose(sample, limit)
        self._rows.clear()
        self._started_again_ns = sample.first_ns
        self._count, self._due, self._doubted_until = 0, cycles.LEAST_ROWS + 2, 0

    def _try(self, grid: Grid, limit: float) -> None:
        follower, last = self.follower, self._rows[-1][0]
        phases = grid.before(last.last_ns)
        others = sorted(grid.sound_since_ns, key=lambda pmu: pmu != self._other)
        if not others or (run := self._run(phases, grid.frequency_hz)) is None:
            return

        @cache
        def phase_of(pmu: int) -> MeanPhase:
            return MeanPhase(phases, pmu, run.origin_ns, grid.sound_since_ns[pmu])

        first = phase_of(others[0])
        if (line := follower.line) is not None:
            self._check(line, run, first, grid, others[0], limit)
            return
        rough, is_plain = cycles.rough_line(run, first)
        if rough is None:
            return
        self._tries, late_s = self._tries + 1, rough.offset_rad / grid.speed
        if is_plain:
            self._started_again_ns = 0
            if abs(late_s - follower.episode.rough_s) > cycles.COARSE_S:
                follower.episode.rough_s = late_s
        elif self._end_uncounted(late_s, grid, others[0], last, limit):
            return
        others = [pmu for pmu in others if pmu in grid.witnesses(self.pmu)][:_MOST_OTHERS]
        if self._tries % (_TRIES_A_CHOICE if self._tries < _PATIENT_TRIES else 16) != 1:
            others = others[:1]
        if found := {pmu: cycles.counted_line(run, phase_of(pmu), rough) for pmu in others}:
            self._other = min(found, key=lambda pmu: found[pmu][1])
            if (line := found[self._other][0]) is not None:
                self._variance = float(np.median(run.variance))
                self.timeline.gain(line, self._rows[0][0].first_ns, grid, self._other, last)

    def _check(
        self, line: Line, run: Run, phase: MeanPhase, grid: Grid, other: int, limit: float
    ) -> None:
        """Fit the line again, unless the last rows have left it or show another count."""
        follower, last = self.follower, self._rows[-1][0]
        counted = cycles.latest_count(run, phase, line)
        # Against a level that means nothing, a count may be half a cycle off.
        left = counted and abs(counted.offset_rad - line.at(counted.time_ns)) > 1.5 * np.pi
        if not follower.episode.from_the_start:
            deviation = run.clock_rad(phase, line) - run.speed * run.shift_s(line)
            deviation = (np.abs(deviation) - limit * np.sqrt(run.variance))[np.isfinite(deviation)]
            left = left or (deviation.size > 3 and deviation[-3:].min() > _LEAST_CHANGE_RAD)
            if not left:
                self._refit(line, run, phase)
        if left:
            right = follower.seems_right(last, limit) or is_right(counted, last)
            was_shifted = follower.is_shifted(last)
            self._start_again(last, limit)
            if right and was_shifted:
                self.timeline.end(line, grid, other, last)

    def _refit(self, line: Line, run: Run, phase: MeanPhase) -> None:
        """Follow the clock, but not the errors of rows that are far less sure than earlier ones."""
        if (fitted := cycles.fitted_line(run, phase, line)) is not None:
            variance = float(np.median(run.variance[-cycles.LEAST_ROWS :]))
            moved = (fitted.offset_rad - line.at(fitted.time_ns)) ** 2 > STRAY_SIGMAS**2 * variance
            if moved or line.drift_rad_per_s or variance < 4 * self._variance:
                self.follower.line = fitted
                self._variance = variance if moved else min(variance, self._variance)

    def _end_uncounted(
        self, now_s: float, grid: Grid, other: int, last: Sample, limit: float
    ) -> bool:
        """End a shift whose offsets cannot show its end, if the PMU keeps step again.

        `now_s` is the rough shift of the last rows.
        """
        episode = self.follower.episode
        late_s = episode.rough_s or episode.from_the_start * self.follower.shift_rad / grid.speed
        small = episode.from_the_start or last.offset_rad**2 < limit**2 * last.variance
        if abs(late_s) <= max(cycles.COARSE_S, 2 * abs(now_s)) or not small:
            return False
        if (jumped_ns := self._rows[0][0].first_ns) == self._started_again_ns:
            self.timeline.end_at(jumped_ns, grid, last)
            return True
        return self.timeline.end(Line(0, late_s * grid.speed, 0.0), grid, other, last)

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
