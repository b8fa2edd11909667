"""Record which instants one wrong clock's frames belong to, as its counts come and go."""

import math

from truephase.arrays import NS, STANDARD_LIMIT_RAD
from truephase.cycles.corrections import Shift
from truephase.cycles.counting import RIGHT, Line
from truephase.cycles.dating import DATED_S, KEPT_S, Change, Grid, date_change
from truephase.tracking.following import Follower, Sample, is_shift
from truephase.tracking.memory import Memory

STRAY_SIGMAS = 3.0  # Of one row, since the errors of a level do not average away.
_SLACK_NS = 2 * NS  # A change is dated by frames a second apart, and needs some either side.
_WHOLE_SECOND_CYCLES = 0.6  # A count from a level that means nothing is right to half a cycle.


def is_right(line: Line | None, sample: Sample) -> bool:
    """After a shift, what is left within the standard's limit is taken for the level's error.

    So is what the level may have strayed by, while the shift hid it.
    """
    reach_rad = STANDARD_LIMIT_RAD + STRAY_SIGMAS * math.sqrt(sample.variance)
    return line is not None and abs(line.at(sample.middle_ns)) < reach_rad


class Timeline:
    """In each method, `last` is the row in hand and `other` is the sound PMU to go by."""

    def __init__(self, pmu: int, follower: Follower, memory: Memory) -> None:
        self.pmu, self.follower = pmu, follower
        self.shifts: list[Shift] = []
        """Until the caller takes them. One that is NaN seconds late marks frames in doubt."""
        self._lost, self._lost_since_ns = RIGHT, memory.shifted_until_ns.get(pmu, 0)
        """The clock's last known error, and since when it had been so."""
        self._since_ns = follower.episode.start_ns
        """When the present one began."""
        self._noted_until_ns = 0
        vouched = memory.baseline.has_model or pmu in memory.in_step or follower.episode.by_own_jump
        early = follower.episode.found_ns < memory.baseline.origin_ns + KEPT_S * NS
        self._learned_ns = memory.baseline.origin_ns if early and not vouched else None
        """When the PMU's level was learned, if nothing shows that its clock was right then."""

    def note(self, first_ns: int, last_ns: int, grid: Grid) -> None:
        """Put these frames on the follower's line."""
        line, self._noted_until_ns = self.follower.line, last_ns
        assert line is not None
        late_s, drift = line.at(first_ns) / grid.speed, line.drift_rad_per_s / grid.speed
        self.shifts.append(Shift(self.pmu, first_ns, last_ns, late_s, drift))

    def lose(self, last: Sample, limit: float) -> None:
        """Give up the count."""
        if self.follower.line is not None:
            self._lost, self._lost_since_ns = self.follower.line, self._since_ns
        self.follower.lose_count(last, limit)

    def gain(self, line: Line, since_ns: int, grid: Grid, other: int, last: Sample) -> None:
        """Take a count over the rows since a time. It may hold for some before them too."""
        follower, lost = self.follower, self._lost
        was_shifted, is_back = is_shift(lost.at(last.last_ns)), is_right(line, last)
        if was_shifted and is_back and self.end(lost, grid, other, last):
            return
        if abs(line.at(since_ns) - lost.at(since_ns)) < STANDARD_LIMIT_RAD:
            self._since_ns = self._lost_since_ns  # It was the feeder that jumped.
            since_ns = min(since_ns, self._noted_until_ns + 1) if was_shifted else since_ns
        else:
            if was_shifted or is_shift(line.at(since_ns)):
                since_ns = self._onset(line, since_ns, grid, other, last)
            self._since_ns = since_ns
        if follower.episode.from_the_start:
            seconds = line.at(last.last_ns) / grid.speed
            if abs(seconds - round(seconds)) * grid.frequency_hz > _WHOLE_SECOND_CYCLES:
                follower.episode.begin_at(since_ns)
                self.shifts.append(Shift(self.pmu, since_ns, last.last_ns, math.nan, 0.0))
                follower.episode.rough_s = round(seconds, 2)
                return
            line = Line(0, round(seconds) * grid.speed, 0.0)
        follower.gain_count(line, since_ns, last)
        if follower.is_shifted(last) or since_ns <= self._noted_until_ns:
            self.note(since_ns, last.last_ns, grid)

    def end(self, left: Line, grid: Grid, other: int, last: Sample) -> bool:
        """End the episode where the clock came right from this line, if that can be shown."""
        span_ns = self._lost_since_ns, last.last_ns
        change = date_change(grid, self.pmu, other, (left, RIGHT), span_ns)
        if change is None or change.latest_ns >= last.first_ns:
            return False
        self.end_at(self._dated(change), grid, last)
        return True

    def end_at(self, right_ns: int, grid: Grid, last: Sample) -> None:
        """End the episode before this frame, and withdraw what was said of those since."""
        self.shifts.append(Shift(self.pmu, right_ns, last.last_ns, 0.0, 0.0))
        before_ns = grid.before(right_ns - 1).time_ns[-1:]
        self.follower.end_at(int(before_ns[0]) if before_ns.size else right_ns, last)

    def _onset(self, line: Line, since_ns: int, grid: Grid, other: int, last: Sample) -> int:
        span_ns = self._lost_since_ns, last.last_ns
        change = date_change(grid, self.pmu, other, (self._lost, line), span_ns)
        # The cycles were counted over the rows since then, so the change was not much later.
        if change is None or change.earliest_ns > since_ns + _SLACK_NS:
            return since_ns
        if self._learned_ns is not None and self._lost is RIGHT:
            first_ns = max(self._learned_ns, last.last_ns - round(DATED_S * NS))
            self.follower.episode.from_the_start |= change.earliest_ns <= first_ns + _SLACK_NS
        return change.earliest_ns if self.follower.episode.from_the_start else self._dated(change)

    def _dated(self, change: Change) -> int:
        if change.earliest_ns < change.latest_ns:
            doubt = Shift(self.pmu, change.earliest_ns, change.latest_ns - 1, math.nan, 0.0)
            self.shifts.append(doubt)
        return change.likeliest_ns
