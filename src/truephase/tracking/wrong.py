"""The clocks that are in an episode: follow them, and foretell what they add to the angles."""

from dataclasses import dataclass, field

import numpy as np

from truephase.arrays import Bools, Floats, wrap
from truephase.cycles.corrections import Shift
from truephase.cycles.dating import Grid
from truephase.events.episodes import Episode
from truephase.tracking.counting import CycleCounter
from truephase.tracking.following import Bearing, Follower
from truephase.tracking.memory import Memory

_ELSEWHEN_ROWS = 0.25  # A PMU that is further off in time shows another operating point.


@dataclass(eq=False)
class WrongClocks:
    pmus: int
    followers: dict[int, Follower] = field(default_factory=dict)
    """The open episodes, by PMU."""
    shifts: list[Shift] = field(default_factory=list)
    """Rows whose values belong to other times, until the caller takes them."""
    _counters: dict[int, CycleCounter] = field(default_factory=dict)

    @property
    def marked(self) -> Bools:
        """By PMU."""
        return np.isin(np.arange(self.pmus), list(self.followers))

    @property
    def held_rad(self) -> Floats:
        """Each PMU's last offset in an open episode, or 0."""
        held = np.zeros(self.pmus)
        held[list(self.followers)] = [follower.held_rad for follower in self.followers.values()]
        return held

    def counters(self, memory: Memory) -> dict[int, CycleCounter]:
        """Return each episode's, making those that are lacking, as after a restart."""
        kept = {
            pmu: c for pmu, c in self._counters.items() if c.follower is self.followers.get(pmu)
        }
        self._counters = {
            pmu: kept.get(pmu) or CycleCounter(pmu, follower, memory)
            for pmu, follower in self.followers.items()
        }
        return self._counters

    def open(self, counters: dict[int, CycleCounter], memory: Memory) -> None:
        """Take up new episodes. Nothing is learned from their PMUs' rows since they began."""
        for pmu, counter in counters.items():
            self.followers[pmu], episode = counter.follower, counter.follower.episode
            if not (episode.shifted or episode.from_the_start):  # Those are dated already.
                episode.earliest_ns = memory.clear_since_ns[pmu]
            since = np.searchsorted(memory.rows.last_ns[: memory.judged], episode.start_ns)
            memory.rows.suspended[since : memory.judged, pmu] = True
            for lesson in memory.baseline.waiting:
                lesson.weight[pmu] *= lesson.last_ns < episode.start_ns
        self._counters |= counters
        self._take_shifts()

    def note_together(self) -> None:
        """All but the trusted clocks are off alike, so it may be those that are."""
        for follower in self.followers.values():
            follower.episode.together = not follower.episode.by_own_jump

    def close(self, memory: Memory) -> list[Episode]:
        """Return the episodes that the last rows have ended."""
        self._take_shifts()
        ended, doubt = [], memory.baseline.anchor_doubt
        for pmu in [pmu for pmu, follower in self.followers.items() if follower.is_over]:
            follower = self.followers.pop(pmu)
            if follower.stepped_back:  # What is left is the level's error, and no new event.
                doubt[pmu] = max(doubt[pmu], wrap(follower.level_rad) ** 2 / 4)
            ended.append(follower.episode)
            memory.clear_since_ns[pmu] = follower.episode.end_ns + 1
            if follower.episode.shifted:
                memory.shifted_until_ns[pmu] = follower.episode.end_ns + 1
        return ended

    def _take_shifts(self) -> None:
        for counter in self._counters.values():
            self.shifts += counter.timeline.shifts
            counter.timeline.shifts = []

    def elsewhen(self, memory: Memory, frequency_hz: float) -> list[int]:
        """Return the PMUs that are so far off in time that they show another operating point."""
        far_rad = _ELSEWHEN_ROWS * memory.baseline.spacing_s * 2 * np.pi * frequency_hz
        return [
            pmu for pmu, follower in self.followers.items() if abs(follower.shift_rad) > far_rad
        ]

    def bearings(self, memory: Memory, grid: Grid) -> dict[int, Bearing]:
        """Return what each is expected to add to the rows not yet studied."""
        rows, bearings = memory.rows[memory.studied : memory.judged], {}
        elsewhen = self.elsewhen(memory, grid.frequency_hz)
        for pmu, counter in self.counters(memory).items():
            follower = counter.follower
            hidden = follower.shift_rad or counter.is_counting
            grid_rad = np.full(len(rows), np.nan if hidden else 0.0)
            if follower.shift_rad and len(rows) and pmu not in elsewhen:
                grid_rad = counter.grid_part(grid, rows.first_ns, rows.last_ns)
            bearings[pmu] = Bearing(follower.steered(), grid_rad)
        return bearings

    def expected_rad(self, memory: Memory, grid: Grid) -> Floats:
        """Return each PMU's offset in the last rows if it is wrong and that can be foretold."""
        expected = np.full(self.pmus, np.nan)
        for pmu, (_, grid_rad) in self.bearings(memory, grid).items():
            follower, known = self.followers[pmu], grid_rad[np.isfinite(grid_rad)]
            line, passing = follower.line, follower.lull_rows and follower.may_go_on
            if not (passing and self._counters[pmu].is_counting):
                expected[pmu] = follower.steady_rad
            if follower.shift_rad and line and not line.drift_rad_per_s and known.size:
                expected[pmu] = wrap(line.offset_rad + known[-3:].mean())
        return expected
