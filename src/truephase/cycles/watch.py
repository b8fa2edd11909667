"""Count the cycles of every clock that is wrong, and watch the others for slips."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from truephase.arrays import NS, STANDARD_LIMIT_RAD, Bools, Floats, Ints, row_median, wrap
from truephase.cycles.corrections import Shift
from truephase.cycles.counter import SHIFT_RAD, Counter, Findings
from truephase.cycles.dating import KEPT_S, Grid
from truephase.cycles.recent import KEPT_WINDOWS, Recent
from truephase.cycles.slips import find_slip
from truephase.measurements.phases import Phases

_WATCH_EVERY_WINDOWS = 64  # The sign test needs about as many to show one cycle.
_LEAST_JUMP_RAD = STANDARD_LIMIT_RAD / 2  # A change of count with less is left to the checks.
_JUMP_RATIO = 8.0  # Over the usual largest jump in a window.
_MOST_MISSES = 3  # If so many of a group that seemed to slip have not, it was the flows.
_USUAL_WAIT_WINDOWS = 48  # Twice the median wait for a count in benchmarks/cycles.py.


@dataclass(frozen=True, eq=False)
class Counts:
    """Windows by PMUs."""

    total_rad: Floats
    """The offset with its whole cycles; NaN while they are in doubt."""
    shifted: Bools
    """Whether the values are known to be another instant's, even if not of which."""
    rough_s: Floats
    """How far off they are, where that is plain but cycles cannot be counted; or 0."""


@dataclass(eq=False)
class CycleWatch:
    trusted: Bools
    frequency_hz: float
    is_vouched: bool
    """Whether a model or a calibration shows where the angles stand with right clocks."""
    is_wide: bool = False
    """Whether the PMUs are far apart, so that flows may follow the frequency as a shift does."""
    counters: dict[int, Counter] = field(default_factory=dict)
    in_step: set[int] = field(default_factory=set)
    """The PMUs whose angles have been seen not to follow the frequency."""
    shifts: list[Shift] = field(default_factory=list)
    rough: list[Shift] = field(default_factory=list)
    doubts: list[Shift] = field(default_factory=list)
    """All the counters' `Findings`, until the caller takes them."""
    from_the_start: set[int] = field(default_factory=set)

    def __post_init__(self) -> None:
        self._phases, self._recent = Phases.none(self.trusted.size), list[Recent]()
        self._sound_since_ns = np.zeros(self.trusted.size, np.int64)
        self._shifted_until_ns = np.zeros(self.trusted.size, np.int64)
        self._windows = self._first_ns = 0
        self._least_jump_rad = _LEAST_JUMP_RAD
        self.nearness: Callable[[int], Ints] = lambda _: np.ones(self.trusted.size, int)
        """As `Grid` has it."""

    def hear(self, phases: Phases) -> None:
        """Take the frames' own angles, before their windows come."""
        kept_ns = int(self._recent[0].last_ns[-1]) - round(KEPT_S * NS) if self._recent else 0
        self._phases = self._phases.between(kept_ns, 2**62).followed_by(phases)

    @property
    def windows_until_due(self) -> int:
        """After this many more, what is known of the cycles may change."""
        waits = [max(counter.due - counter.windows, 1) for counter in self.counters.values()]
        return min([_WATCH_EVERY_WINDOWS - self._windows % _WATCH_EVERY_WINDOWS, *waits])

    def late_s(self, first_ns: Ints, jump_rad: Floats) -> Floats:
        """Return coming windows by PMUs: how late each is known to be, if that is a shift; or 0.

        NaN marks a clock whose offset wanders, so that its count may well show a shift.
        """
        late_s = np.zeros(jump_rad.shape)
        for pmu, counter in self.counters.items():
            stands = np.cumsum(np.abs(jump_rad[:, pmu]) > self._least_jump_rad) == 0
            if counter.is_shifted(int(first_ns[0])):
                known_s = counter.line.at(int(first_ns[0])) / self._speed if counter.line else 0.0
                late_s[stands, pmu] = counter.rough_s or known_s
            elif counter.wanders and not (counter.line or counter.idle):
                stands[max(_USUAL_WAIT_WINDOWS - counter.windows, 0) :] = False
                late_s[stands, pmu] = np.nan
        return late_s

    def overrule(self, before_ns: Ints) -> None:
        """Drop each PMU's count if it began before its one of these times."""
        self.counters = {
            pmu: own for pmu, own in self.counters.items() if own.since_ns >= before_ns[pmu]
        }

    def frame_before(self, time_ns: int) -> int:
        """Return the stamp of the last frame before this time, or the time if none is kept."""
        earlier_ns = self._phases.between(0, time_ns - 1).time_ns
        return int(earlier_ns[-1]) if earlier_ns.size else time_ns

    @property
    def _speed(self) -> float:
        return 2 * np.pi * self.frequency_hz

    def feed(self, windows: Recent) -> Counts:
        shape = windows.offset_rad.shape
        counts = Counts(windows.offset_rad.copy(), np.zeros(shape, bool), np.zeros(shape))
        self._first_ns, start = self._first_ns or int(windows.first_ns[0]), 0
        while start < len(windows):
            self._open_and_close(windows[start : start + 1])
            part = windows[start : start + self.windows_until_due]
            counted = np.isin(np.arange(shape[1]), list(self.counters))
            changes = (np.abs(part.jump_rad[1:]) > self._least_jump_rad) & counted
            changes |= np.diff(part.is_wrong, axis=0) | np.diff(part.is_alone, axis=0)
            stop = start + 1 + int(np.append(changes.any(axis=1), True).argmax())
            self._take(windows[start:stop], Counts(*(v[start:stop] for v in vars(counts).values())))
            start = stop
        return counts

    def _open_and_close(self, window: Recent) -> None:
        now_ns, is_suspect = int(window.first_ns[0]), window.is_suspect[0]
        if (np.abs(window.jump_rad[0, list(self.counters)]) > self._least_jump_rad).any():
            self._measure_jumps()  # What is usual may not have been known yet.
        jumped = np.abs(window.jump_rad[0]) > self._least_jump_rad
        for pmu, counter in list(self.counters.items()):
            if jumped[pmu]:
                counter.start_again(now_ns)
            # The count goes on a while, since the grid's wander may take a shift through zero.
            waits = counter.line is None and counter.idle < _USUAL_WAIT_WINDOWS
            if not (is_suspect[pmu] or counter.is_shifted(now_ns) or waits):
                del self.counters[pmu]
        for pmu in np.flatnonzero(is_suspect).tolist():
            if pmu not in self.counters:
                self.counters[pmu] = self._counter(pmu, now_ns, now_ns)
                self._measure_jumps()

    def _counter(self, pmu: int, since_ns: int, now_ns: int) -> Counter:
        counter = Counter(pmu, since_ns, known_since_ns=int(self._shifted_until_ns[pmu]))
        if not (self.is_vouched or pmu in self.in_step) and now_ns < self._first_ns + KEPT_S * NS:
            counter.unvouched_ns = self._first_ns
        return counter

    def _take(self, windows: Recent, counts: Counts) -> None:
        """Take windows within which no counter opens, closes or falls due."""
        recent = Recent.joined([*self._recent[:1], windows])
        self._recent, self._windows = [recent[-KEPT_WINDOWS:]], self._windows + len(windows)
        first_ns, now_ns = int(windows.first_ns[0]), int(windows.last_ns[-1])
        is_far = windows.is_wrong & (np.abs(wrap(windows.offset_rad)) > STANDARD_LIMIT_RAD)
        latest_ns = np.where(is_far | windows.is_alone, windows.last_ns[:, None] + 1, 0).max(axis=0)
        self._sound_since_ns = np.maximum(self._sound_since_ns, latest_ns)
        grid = self._grid(windows.unlocked[-1], now_ns)
        for pmu, counter in self.counters.items():
            counter.windows += len(windows)
            counter.idle = (counter.idle + len(windows)) * (not windows.is_suspect[0, pmu])
            offset, line = windows.offset_rad[:, pmu], counter.line
            # An offset that wanders passes through zero, and the clock is no more right for that.
            in_doubt = windows.is_wrong[0, pmu] or counter.wanders
            total = np.full(len(windows), np.nan) if in_doubt else offset
            if line is not None:
                total = (
                    line.at(first_ns) + line.drift_rad_per_s * (windows.middle_ns - first_ns) / NS
                )
                if (far := np.abs(total) > SHIFT_RAD).any():
                    span = windows[np.flatnonzero(far)]
                    counter.note(int(span.first_ns[0]), int(span.last_ns[-1]), grid)
                counts.shifted[:, pmu] = far
                total = np.where(far, total, total + wrap(offset - total))
            counts.total_rad[:, pmu] = np.where(np.isfinite(offset), total, np.nan)
            counts.rough_s[:, pmu] = counter.rough_s
            if counter.rough_s:
                counts.shifted[:, pmu] = True
                self.rough.append(Shift(pmu, first_ns, now_ns, counter.rough_s, 0.0))
            elif line is None and abs(counter.known.at(now_ns)) > SHIFT_RAD:
                counts.shifted[:, pmu] = windows.is_wrong[:, pmu]
            if counts.shifted[-1, pmu]:
                self._sound_since_ns[pmu] = self._shifted_until_ns[pmu] = now_ns + 1
            if counter.windows >= counter.due:
                counter.count(self._recent[0], grid)
        if not self._windows % _WATCH_EVERY_WINDOWS:
            self._watch(grid, now_ns)
        for pmu, counter in self.counters.items():
            self.shifts += counter.findings.shifts
            self.rough += counter.findings.rough
            self.doubts += counter.findings.doubts
            counter.findings = Findings()
            self.from_the_start |= {pmu} if counter.from_the_start else set()

    def _grid(self, unlocked: Bools, now_ns: int) -> Grid:
        sound = np.flatnonzero((self._sound_since_ns <= now_ns) & ~unlocked).tolist()
        since_ns = {p: int(self._sound_since_ns[p]) for p in sound if p not in self.counters}
        in_step = set(self.in_step) if self.is_wide else None
        return Grid(self._phases, self.frequency_hz, since_ns, in_step, self.nearness)

    def _measure_jumps(self) -> None:
        for recent in self._recent:
            usual_rad = np.nan_to_num(row_median(np.abs(recent.jump_rad).ravel()))
            self._least_jump_rad = max(_LEAST_JUMP_RAD, _JUMP_RATIO * float(usual_rad))

    def _watch(self, grid: Grid, now_ns: int) -> None:
        """Look for a slip among the clocks that were called clean, and let a count decide."""
        recent = self._recent[0]
        self._measure_jumps()
        if (slip := find_slip(recent, grid, self.trusted, self.in_step)) is None:
            return
        (moved, since_ns), misses = slip, 0
        grid.sound_since_ns = {p: t for p, t in grid.sound_since_ns.items() if p not in moved}
        for pmu in moved:
            counter = self._counter(pmu, since_ns, now_ns)
            counter.due = 0
            counter.count(recent, grid)
            if counter.is_shifted(now_ns) and (counter.line or counter.from_the_start):
                self.counters[pmu] = counter
            elif (misses := misses + 1) == _MOST_MISSES:
                break
