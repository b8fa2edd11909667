"""Keep the count of one wrong clock's cycles, and say which instants its frames belong to."""

import math
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from truephase.arrays import NS, STANDARD_LIMIT_RAD, row_median, wrap
from truephase.cycles import counting
from truephase.cycles.corrections import Shift
from truephase.cycles.counting import MIMICKED_S, RIGHT, Line, Run
from truephase.cycles.dating import DATED_S, Change, Grid, date_change
from truephase.cycles.recent import KEPT_WINDOWS, Recent
from truephase.measurements.phases import MeanPhase

SHIFT_RAD = math.pi / 2
"""Beyond this error, the values are another instant's and not only turned. A PMU averages over a
cycle or more, so within a quarter of one its magnitudes hardly change."""

FIRST_LOOK_WINDOWS = 6  # Enough for a median of the offsets' bends. A count needs more.
_FIRST_TRY_WINDOWS = counting.LEAST_ROWS + 2
_TRY_EVERY_WINDOWS = (4, 16)  # While in doubt; and once counted.
_PATIENT_TRIES = 24  # Two minutes' worth. What is not counted by then seldom is, so tries thin out.
_TRIES_A_CHOICE = 4  # The PMU that suits best seldom changes, so all are tried only this often.
_MOST_OTHERS = 6  # PMUs to compare with. Each costs a search, and near ones serve alike.
_LONGEST_WINDOW_S = 5.0  # Between sparser frames the grid's phase cannot be interpolated.
_STRAY_SIGMAS = 4.0  # Of one window's offset, whose errors do not average away.
_SLACK_NS = 2 * NS  # A change is dated by frames a second apart, and needs some either side.
_WHOLE_SECOND_CYCLES = 0.6  # A count from a level that means nothing is right to half a cycle.


@dataclass
class Findings:
    """Frames whose instants the counts have learned of, until the caller takes them."""

    shifts: list[Shift] = field(default_factory=list)
    rough: list[Shift] = field(default_factory=list)
    """Those that are plainly about this late, though their cycles are not counted."""
    doubts: list[Shift] = field(default_factory=list)
    """Those that may lie on either side of a change of count. Their lateness is NaN."""


@dataclass
class Counter:
    """Plain values only, so that a count outlives a restart."""

    pmu: int
    since_ns: int
    """The first window in which the clock has not jumped since."""
    line: Line | None = None
    """The clock's whole error, while its cycles are counted."""
    known: Line = RIGHT
    known_since_ns: int = 0
    """The last error that was counted, and when it began."""
    rough_s: float = 0.0
    """How far off the clock plainly is, to a quarter of a second, while cycles are in doubt."""
    unvouched_ns: int | None = None
    """When the PMU's level was learned, if nothing shows that its clock was right then."""
    from_the_start: bool = False
    """Whether the shift was there at that time, so that the level means nothing."""
    windows: int = 0
    due: int = FIRST_LOOK_WINDOWS
    """The number of `windows` at which the next count is tried."""
    tries: int = 0
    wanders: bool = False
    """Whether its first offsets wandered as the grid's phase does, so that a shift is likely."""
    idle: int = 0
    """The windows since the tracker last held the clock to be wrong."""
    variance: float = math.inf
    """Of the windows that the line rests on."""
    other: int | None = None
    findings: Findings = field(default_factory=Findings)

    def is_shifted(self, time_ns: int) -> bool:
        return bool(self.rough_s) or (self.line is not None and _is_shift(self.line, time_ns))

    def start_again(self, since_ns: int) -> None:
        """Give up the count: the PMU's angle has jumped, with its clock or with the feeder."""
        self.known = self.line or self.known
        self.line, self.rough_s, self.since_ns = None, 0.0, since_ns
        self.windows, self.due, self.tries, self.wanders = 0, FIRST_LOOK_WINDOWS, 0, False

    def note(self, first_ns: int, last_ns: int, grid: Grid) -> None:
        """Put these frames on the line."""
        assert self.line is not None
        late_s, drift = self.line.at(first_ns) / grid.speed, self.line.drift_rad_per_s / grid.speed
        self.findings.shifts.append(Shift(self.pmu, first_ns, last_ns, late_s, drift))

    def count(self, recent: Recent, grid: Grid) -> None:
        """Try to count the cycles, or check the count, and set the time of the next try."""
        recent = recent[int(np.searchsorted(recent.first_ns, self.since_ns)) :]
        if self.due == FIRST_LOOK_WINDOWS:
            bends = np.abs(wrap(np.diff(recent.offset_rad[:, self.pmu], 2)))
            # The median of such bends is 1.7 sigmas where they are only noise.
            noise_rad = _STRAY_SIGMAS * np.sqrt(row_median(recent.variance[:, self.pmu]))
            self.wanders = bool(row_median(bends) > np.fmax(STANDARD_LIMIT_RAD / 2, noise_rad))
            self.due = _FIRST_TRY_WINDOWS
            return
        others = grid.sound_near(self.pmu, self.other)
        if others and len(recent) and (run := self._run(recent, grid)) is not None:
            (self._find if self.line is None else self._check)(run, grid, others)
        wait = _TRY_EVERY_WINDOWS[self.line is not None]
        if not (len(recent) and self.is_shifted(int(recent.last_ns[-1]))):  # Nothing hangs on it.
            late = self.tries > _PATIENT_TRIES or self.line is not None or not self.tries
            wait = max(wait, min(self.windows // (3 if late else 16), KEPT_WINDOWS))
        self.due = max(self.due, self.windows + wait)

    def _find(self, run: Run, grid: Grid, others: list[int]) -> None:
        @cache
        def phase_of(pmu: int) -> MeanPhase:
            return grid.phase(pmu, run.origin_ns)

        rough, is_plain = counting.rough_line(run, phase_of(others[0]))
        if rough is None:
            return
        self.tries, late_s = self.tries + 1, rough.offset_rad / grid.speed
        if run.was_adrift and not (is_plain or self.rough_s):
            return
        is_new = is_plain and self._proves_from_the_start(late_s, run, grid, others[0])
        if is_new or (is_plain and abs(late_s - self.rough_s) > counting.COARSE_S):
            self.rough_s, since_ns = late_s, self.unvouched_ns if self.from_the_start else None
            shift = Shift(self.pmu, since_ns or self.since_ns, run.origin_ns, late_s, 0.0)
            self.findings.rough.append(shift)
        elif abs(self.rough_s) > max(counting.COARSE_S, 2 * abs(late_s)):
            self.known = Line(0, self.rough_s * grid.speed, 0.0)
            self._end(run.origin_ns, grid, others[0])
            return
        if not self.from_the_start:  # Such a count must come to whole seconds, which bears it out.
            others = grid.witnesses(self.pmu, others)
        others = others[:_MOST_OTHERS]
        if self.tries % (_TRIES_A_CHOICE if self.tries < _PATIENT_TRIES else 16) != 1:
            others = others[:1]
        if self.from_the_start:
            rough = Line(0, round(late_s * grid.frequency_hz) * 2 * np.pi, 0.0)
        count = partial(counting.counted_line, run, near=rough, has_level=not self.from_the_start)
        if found := {pmu: count(phase_of(pmu)) for pmu in others}:
            self.other = min(found, key=lambda pmu: found[pmu][1])
            if (line := found[self.other][0]) is not None:
                self._gain(line, run, grid, self.other)

    def _proves_from_the_start(self, late_s: float, run: Run, grid: Grid, other: int) -> bool:
        """Tell whether a rough shift now proves to have been there when the level was learned."""
        may_be_flows = grid.in_step is not None and abs(late_s) < MIMICKED_S + counting.COARSE_S
        if self.from_the_start or self.unvouched_ns is None or self.known != RIGHT or may_be_flows:
            return False
        if self.since_ns <= self.unvouched_ns + _SLACK_NS:
            self.from_the_start = True
        elif not self.rough_s:
            self._onset(Line(0, late_s * grid.speed, 0.0), run.origin_ns, grid, other)
        return self.from_the_start

    def _check(self, run: Run, grid: Grid, others: list[int]) -> None:
        """Fit the line again, unless the last windows have left it or show another count."""
        line, phase, now_ns = self.line, grid.phase(others[0], run.origin_ns), run.origin_ns
        assert line is not None
        counted = counting.latest_count(run, phase, line)
        # Against a level that means nothing, a count may be half a cycle off.
        left = counted and abs(counted.offset_rad - line.at(counted.time_ns)) > 1.5 * np.pi
        if not self.from_the_start and _is_shift(line, now_ns):
            away = run.clock_rad(phase, line) - run.speed * run.shift_s(line)
            away = (np.abs(away) - _STRAY_SIGMAS * np.sqrt(run.variance))[np.isfinite(away)]
            left = left or (away.size > 3 and away[-3:].min() > STANDARD_LIMIT_RAD)
        if left:
            is_back = _is_near_zero(counted.at(now_ns) if counted else run.offset_rad[-1], run)
            self.start_again(now_ns + 1)
            if is_back and _is_shift(line, now_ns):
                self._end(now_ns, grid, others[0])
        elif not self.from_the_start:
            self._follow(counting.fitted_line(run, phase, line) or line, line, run)

    def _follow(self, fitted: Line, line: Line, run: Run) -> None:
        """Follow the clock, but not the errors of windows far less sure than earlier ones."""
        variance = float(row_median(run.variance[-counting.LEAST_ROWS :]))
        moved = (fitted.offset_rad - line.at(fitted.time_ns)) ** 2 > _STRAY_SIGMAS**2 * variance
        if moved or line.drift_rad_per_s or variance < 4 * self.variance:
            self.line, self.variance = fitted, variance if moved else min(variance, self.variance)

    def _gain(self, line: Line, run: Run, grid: Grid, other: int) -> None:
        """Take a count over the run. It may hold for some windows before it too."""
        now_ns, since_ns = run.origin_ns, self.since_ns
        if line.drift_rad_per_s and not _is_shift(self.known, now_ns):
            # A ramp that left zero since the last jump was not on this line before then.
            zero_ns = line.time_ns - round(NS * line.offset_rad / line.drift_rad_per_s)
            since_ns = zero_ns if since_ns < zero_ns < now_ns else since_ns
        was_shifted, self.rough_s = _is_shift(self.known, now_ns), 0.0
        if was_shifted and _is_near_zero(line.at(now_ns), run) and self._end(now_ns, grid, other):
            return
        if abs(line.at(since_ns) - self.known.at(since_ns)) > STANDARD_LIMIT_RAD:
            if was_shifted or _is_shift(line, since_ns):
                since_ns = self._onset(line, now_ns, grid, other)
            self.known_since_ns = since_ns
        if self.from_the_start:
            seconds = line.at(now_ns) / grid.speed
            if abs(seconds - round(seconds)) * grid.frequency_hz > _WHOLE_SECOND_CYCLES:
                self.rough_s = round(seconds, 2)
                self.findings.rough.append(Shift(self.pmu, since_ns, now_ns, self.rough_s, 0.0))
                return
            line = Line(0, round(seconds) * grid.speed, 0.0)
        self.line, self.variance = line, float(row_median(run.variance))
        if _is_shift(line, now_ns) or was_shifted:
            self.note(since_ns, now_ns, grid)

    def _end(self, now_ns: int, grid: Grid, other: int) -> bool:
        """Find where the clock came right, and withdraw what was said of the frames since."""
        lines, span_ns = (self.known, RIGHT), (self.known_since_ns, now_ns)
        if (change := date_change(grid, self.pmu, other, lines, span_ns)) is None:
            return False
        if change.latest_ns >= now_ns - NS:
            return False
        self.known_since_ns = self._dated(change)
        self.findings.shifts.append(Shift(self.pmu, self.known_since_ns, now_ns, 0.0, 0.0))
        self.line, self.known, self.rough_s, self.from_the_start = RIGHT, RIGHT, 0.0, False
        return True

    def _onset(self, line: Line, now_ns: int, grid: Grid, other: int) -> int:
        lines, span_ns = (self.known, line), (self.known_since_ns, now_ns)
        change = date_change(grid, self.pmu, other, lines, span_ns)
        if change and self.unvouched_ns is not None and self.known == RIGHT:
            first_ns = max(self.unvouched_ns, now_ns - round(DATED_S * NS))
            self.from_the_start |= change.earliest_ns <= min(first_ns, self.since_ns) + _SLACK_NS
        if self.from_the_start:
            return self.unvouched_ns or 0
        # The cycles were counted over the windows since then, so the change was not much later.
        if change is None or change.earliest_ns > self.since_ns + _SLACK_NS:
            return self.since_ns
        return self._dated(change)

    def _dated(self, change: Change) -> int:
        if change.earliest_ns < change.latest_ns:
            doubt = Shift(self.pmu, change.earliest_ns, change.latest_ns - 1, math.nan, 0.0)
            self.findings.doubts.append(doubt)
        return change.likeliest_ns

    def _run(self, recent: Recent, grid: Grid) -> Run | None:
        """Return the windows that are whole, if the grid's phase can be followed through them."""
        origin_ns, pmu = int(recent.last_ns[-1]), self.pmu
        phases = grid.before(origin_ns)
        if len(phases.time_ns) < 2 or row_median(np.diff(phases.time_ns)) > _LONGEST_WINDOW_S * NS:
            return None
        first_s, last_s = (np.array([recent.first_ns, recent.last_ns]) - origin_ns) / NS
        own = MeanPhase(phases, pmu, origin_ns, int(recent.first_ns[0])).over(first_s, last_s)
        rows = np.isfinite(own) & (np.isfinite(recent.offset_rad[:, pmu]) | recent.is_alone[:, pmu])
        rows &= 2 * recent.frames > row_median(recent.frames)
        if rows.sum() <= counting.LEAST_ROWS:
            return None
        loading = recent.loading[rows, pmu]
        measured = recent.offset_rad[rows, pmu], recent.variance[rows, pmu], own[rows]
        return Run(
            origin_ns, first_s[rows], last_s[rows], *measured, loading - loading[0], grid.speed
        )


def _is_shift(line: Line, time_ns: int) -> bool:
    return abs(line.at(time_ns)) > SHIFT_RAD


def _is_near_zero(offset_rad: float, run: Run) -> bool:
    """After a shift, what is left within the standard's limit is taken for the level's error."""
    return bool(abs(offset_rad) < STANDARD_LIMIT_RAD + _STRAY_SIGMAS * math.sqrt(run.variance[-1]))
