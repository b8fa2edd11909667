"""Keep the count of one wrong clock's cycles through its episode."""

import math
from collections import deque
from functools import cache

import numpy as np

from truephase.arrays import NS, STANDARD_LIMIT_RAD, Floats, Ints
from truephase.measurements.phases import MeanPhase, Phases
from truephase.tracking import cycles
from truephase.tracking.corrections import Shift
from truephase.tracking.cycles import RIGHT, Line, Run
from truephase.tracking.dating import Change, Grid, date_change
from truephase.tracking.following import Follower, Sample, is_shift
from truephase.tracking.memory import Memory

KEPT_ROWS = 200  # Those that a count may use: over the two minutes in which it is due.
_TRY_EVERY_ROWS = (4, 16)  # While in doubt, at first; and once counted.
_USUAL_WAIT_ROWS = 48  # Twice the median wait in benchmarks/cycles.py.
_PATIENT_TRIES = 24  # Two minutes' worth. What is not counted by then seldom is, so tries thin out.
_TRIES_A_CHOICE = 4  # The PMU that suits best seldom changes, so all are tried only this often.
_MOST_OTHERS = 6  # PMUs to compare with. Each costs a search, and near ones serve alike.
_JUMP_RATIO = 8.0  # Over the PMU's usual largest jump in a row.
_LEAST_CHANGE_RAD = STANDARD_LIMIT_RAD  # A smaller change of course is simply followed.
_LARGEST_LOAD_STEP_RAD = 0.04  # Capacitors and load steps turn a PMU by less.
_LONGEST_ROW_S = 5.0  # Between sparser frames the grid's phase cannot be interpolated.


def _is_right(line: Line | None, sample: Sample) -> bool:
    """After a shift, what is left within the standard's limit is taken for the level's error."""
    return line is not None and abs(line.at(sample.middle_ns)) < _LEAST_CHANGE_RAD


class CycleCounter:
    """The count itself is the follower's `line`, which outlives a restart."""

    def __init__(self, pmu: int, follower: Follower, memory: Memory) -> None:
        self.pmu, self.follower = pmu, follower
        self._usual_jump_rad = memory.rows[: memory.judged + 1].usual_jump_rad
        self._rows: deque[tuple[Sample, Floats]] = deque(maxlen=KEPT_ROWS)
        self._count, self._due, self._doubted_until = 0, cycles.LEAST_ROWS + 2, 0
        self._other: int | None = None
        self._tries = 0
        self._rough: Line | None = None
        self._lost = RIGHT, memory.shifted_until_ns.get(pmu, 0)
        """The clock's last known error, and since when it had been so."""
        self._since_ns = follower.episode.start_ns
        """When the present one began."""
        self._shifted_until_ns = 0
        self.shifts: list[Shift] = []
        """Where the rows belong, until the caller takes them."""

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
            self._note_shift(sample.first_ns, sample.last_ns, grid)

    def recall(self, rows: list[tuple[Sample, Floats]], grid: Grid, limit: float) -> bool:
        """Count over rows that were called clean; tell whether the clock was shifted in them."""
        self._rows.extend(rows)
        self._count, last = len(rows), rows[-1][0]
        self._try(grid, limit)
        if shifted := self.follower.is_shifted(last):
            self.follower.episode.frames += sum(sample.frames for sample, _ in rows[:-1])
            self.follower.take_shifted(last)
        return shifted

    def _note_shift(self, first_ns: int, last_ns: int, grid: Grid) -> None:
        line, self._shifted_until_ns = self.follower.line, last_ns
        assert line is not None
        late_s, drift = line.at(first_ns) / grid.speed, line.drift_rad_per_s / grid.speed
        self.shifts.append(Shift(self.pmu, first_ns, last_ns, late_s, drift))

    @property
    def is_counting(self) -> bool:
        """Whether the offsets may hold grid wander, for want of a count that is due."""
        soon = self._count < _USUAL_WAIT_ROWS or bool(self.follower.episode.rough_s)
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
        if self.follower.line is not None:
            self._lost = self.follower.line, self._since_ns
        self.follower.lose_count(sample, limit)
        self._rows.clear()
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
        self._tries += 1
        if is_plain:
            self._rough, follower.episode.rough_s = rough, rough.offset_rad / grid.speed
        elif not rough.offset_rad and self._end_rough(grid, others[0], last, limit):
            return
        others = [pmu for pmu in others if pmu in grid.witnesses(self.pmu)][:_MOST_OTHERS]
        if self._tries % (_TRIES_A_CHOICE if self._tries < _PATIENT_TRIES else 16) != 1:
            others = others[:1]
        if found := {pmu: cycles.counted_line(run, phase_of(pmu), rough) for pmu in others}:
            self._other = min(found, key=lambda pmu: found[pmu][1])
            if (line := found[self._other][0]) is not None:
                self._gain(line, grid, self._other, last)

    def _check(
        self, line: Line, run: Run, phase: MeanPhase, grid: Grid, other: int, limit: float
    ) -> None:
        """Fit the line again, unless the last rows have left it or show another count."""
        follower, last = self.follower, self._rows[-1][0]
        counted = cycles.latest_count(run, phase, line)
        deviation = run.clock_rad(phase, line) - run.speed * run.shift_s(line)
        deviation = (np.abs(deviation) - limit * np.sqrt(run.variance))[np.isfinite(deviation)]
        strayed = deviation.size > 3 and deviation[-3:].min() > _LEAST_CHANGE_RAD
        if not (
            strayed or (counted and abs(counted.offset_rad - line.at(counted.time_ns)) > np.pi)
        ):
            follower.line = cycles.fitted_line(run, phase, line) or line
            return
        right = follower.seems_right(last, limit) or _is_right(counted, last)
        was_shifted = follower.is_shifted(last)
        self._start_again(last, limit)
        if right and was_shifted:
            self._withdraw(self._dated(grid, other, (line, RIGHT), last), grid, last)

    def _gain(self, line: Line, grid: Grid, other: int, last: Sample) -> None:
        """Take a new count, which holds for the rows in doubt and perhaps for some before."""
        follower, (lost, lost_since_ns) = self.follower, self._lost
        since_ns, was_shifted = self._rows[0][0].first_ns, is_shift(lost.at(last.last_ns))
        back = was_shifted and _is_right(line, last)
        if back and self._withdraw(self._dated(grid, other, (lost, RIGHT), last), grid, last):
            return
        if abs(line.at(since_ns) - lost.at(since_ns)) < _LEAST_CHANGE_RAD:
            self._since_ns = lost_since_ns  # It was the feeder that jumped.
            since_ns = min(since_ns, self._shifted_until_ns + 1) if was_shifted else since_ns
        else:
            if was_shifted or is_shift(line.at(since_ns)):
                change = self._dated(grid, other, (lost, line), last)
                # The cycles were counted over the rows since, so the change was not much later.
                if change and change.earliest_ns <= self._rows[1][0].last_ns:
                    since_ns = self._take_date(change)
            self._since_ns = since_ns
        follower.gain_count(line, since_ns, last)
        if follower.is_shifted(last) or since_ns <= self._shifted_until_ns:
            self._note_shift(since_ns, last.last_ns, grid)

    def _end_rough(self, grid: Grid, other: int, last: Sample, limit: float) -> bool:
        """End a shift that was never counted, now that the PMU keeps step again."""
        if self._rough is None or last.offset_rad**2 > limit**2 * last.variance:
            return False
        if self._rough.time_ns < (jumped_ns := self._rows[0][0].first_ns):
            return self._withdraw(Change(jumped_ns, jumped_ns, jumped_ns), grid, last)
        return self._withdraw(self._dated(grid, other, (self._rough, RIGHT), last), grid, last)

    def _withdraw(self, change: Change | None, grid: Grid, last: Sample) -> bool:
        """End the episode where the clock came right, if that can be shown to have been."""
        if change is None or change.latest_ns >= last.first_ns:
            return False
        since_ns = self._take_date(change)
        self.shifts.append(Shift(self.pmu, since_ns, last.last_ns, 0.0, 0.0))
        before_ns = grid.before(since_ns - 1).time_ns[-1:]
        self.follower.end_at(int(before_ns[0]) if before_ns.size else since_ns, last)
        return True

    def _dated(
        self, grid: Grid, other: int, lines: tuple[Line, Line], last: Sample
    ) -> Change | None:
        return date_change(grid, self.pmu, other, lines, (self._lost[1], last.last_ns))

    def _take_date(self, change: Change) -> int:
        self.shifts.append(Shift(self.pmu, change.earliest_ns, change.latest_ns - 1, math.nan, 0.0))
        return change.likeliest_ns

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
