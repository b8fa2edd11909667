"""Follow one PMU's offset through an episode, until its clock is right again."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from truephase.arrays import Floats
from truephase.cycles.counting import Line
from truephase.events.episodes import Episode
from truephase.tracking.assumptions import LEAST_FRAMES, LEAST_SIGMA_RAD

_STEADY_ROWS = 3  # Two rows cannot tell a level from a ramp.
_TREND_ROWS, _HELD_ROWS = 3, 16  # The second is about how long a new state takes to learn.
_RETURN_SIGMA_RAD = 3e-4
"""What the baseline may be off by after a time with nothing to learn from: a day's drift."""
_LULL_AFTER_STEP = 3  # As for an episode's start: fewer may be spikes.
_LULL_OTHERWISE = 32
"""Rows for which a ramp, a sawtooth or a glitch that rings may stay near zero and yet go on."""


def is_shift(offset_rad: float) -> bool:
    """Tell whether an error is so large that the values are another instant's, and not only turned.

    A PMU averages over a cycle or more, so within a quarter of one its magnitudes hardly change.
    """
    return abs(offset_rad) > math.pi / 2


class Sample(NamedTuple):
    """One row of one PMU."""

    first_ns: int
    last_ns: int
    frames: int
    offset_rad: float
    variance: float
    """Of the offset, as the tests take it."""
    noise: float
    """The part of that which averages away."""
    unlearned: float
    """The part that comes from an operating point not seen before."""
    step_unlearned: float
    """Likewise, of the change since the rows before."""
    drift_rad_per_s: float
    unlocked: bool
    jump_rad: float
    """Of the PMU's own angles."""

    @property
    def middle_ns(self) -> int:
        return (self.first_ns + self.last_ns) // 2


@dataclass
class Course:
    """Where a wrong clock last stood, and how fast it is moving."""

    offset_rad: float = math.nan
    drift_rad_per_s: float = 0.0


class Bearing(NamedTuple):
    """What a wrong clock is expected to add to some rows."""

    course: Course
    grid_rad: Floats
    """What the grid's wander adds besides, if the clock is far off; NaN where it is not known."""


@dataclass
class Follower:
    """Plain values only, so that it can be stored and carried on after a restart.

    The level is a running mean that starts afresh at each step. The clock is back when the level
    is nearer zero than the least offset that could be flagged, which is where the likelihood
    ratio of the two is 1. After a step towards zero it is enough that nothing would be flagged,
    since the step is evidence itself and the baseline may be a little off.
    """

    episode: Episode
    level_rad: float
    """Not wrapped: it counts the cycles that a ramp has passed through."""
    memory: int
    """The most rows that the level averages: enough to show what opened the episode."""
    averaged: float = 0.0
    applied_rad: float = 0.0
    stepped_back: bool = False
    was_steady: bool = True
    lull_rows: int = 0
    has_resumed: bool = False
    course: Course = field(default_factory=Course)
    recent_rad: list[float] = field(default_factory=list)
    line: Line | None = None
    """The clock's whole error, while its cycles are counted."""
    shift_rad: float = 0.0
    """The last that was a shift, until it is known to be less."""

    @property
    def is_steady(self) -> bool:
        return self.averaged >= _STEADY_ROWS and not self.episode.slope_rad_per_s()

    @property
    def is_over(self) -> bool:
        return self.lull_rows >= (_LULL_OTHERWISE if self.may_go_on else _LULL_AFTER_STEP)

    @property
    def may_go_on(self) -> bool:
        """Whether an offset near zero may be only passing through it."""
        return not self.was_steady

    @property
    def is_in_doubt(self) -> bool:
        """Whether a lull may be no more than the grid's wander hiding whole cycles."""
        return self.may_go_on and self.episode.shifted and self.line is None

    @property
    def held_rad(self) -> float:
        """The angle to take off where there is nothing to judge by."""
        return 0.0 if self.lull_rows else self.applied_rad

    @property
    def steady_rad(self) -> float:
        """The offset if it stands still, or else NaN."""
        if self.episode.shifted and self.may_go_on:
            return math.nan
        return 0.0 if self.lull_rows else self.level_rad if self.is_steady else math.nan

    def steered(self) -> Course:
        """Return the course, with the slope that the episode now shows."""
        if self.shift_rad and self.line is not None:
            self.course.drift_rad_per_s = self.line.drift_rad_per_s
        else:
            self.course.drift_rad_per_s = 0.0 if self.lull_rows else self.episode.slope_rad_per_s()
        return self.course

    def is_shifted(self, sample: Sample) -> bool:
        """Tell whether the clock is known to be that far off."""
        return self.line is not None and is_shift(self.line.at(sample.middle_ns))

    @staticmethod
    def seems_right(sample: Sample, limit: float) -> bool:
        """Tell whether a row's angle is as a right clock's would be, after a time unlearned."""
        return sample.offset_rad**2 < limit**2 * (sample.noise + _RETURN_SIGMA_RAD**2)

    def total_rad(self, sample: Sample) -> float:
        """Return the last row's offset with its whole cycles, or NaN while they are in doubt."""
        if self.line is None:
            return math.nan
        total = self.line.at(sample.middle_ns)
        near = math.remainder(self.applied_rad - total, math.tau)
        return total if self.is_shifted(sample) else total + near

    def gain_count(self, line: Line, since_ns: int, sample: Sample) -> None:
        self.line, self.shift_rad, self.episode.rough_s = line, 0.0, 0.0
        if self.is_shifted(sample):
            self.course = Course(line.offset_rad, line.drift_rad_per_s)
            self.episode.recount(
                since_ns, sample.first_ns, *map(line.at, (since_ns, sample.first_ns))
            )

    def lose_count(self, sample: Sample, limit: float) -> None:
        """The PMU's angle has jumped: with the feeder, or with its clock, perhaps back to right."""
        if self.is_shifted(sample):
            near = self.seems_right(sample, limit)
            self.level_rad, self.stepped_back = sample.offset_rad, True
            self.was_steady = near and sample.offset_rad**2 < self.applied_rad**2 / 4
        self.line = None

    def end_at(self, last_ns: int, sample: Sample) -> None:
        """Close the episode in hindsight, on taking this row."""
        self.episode.end_ns = max(last_ns, self.episode.start_ns)
        self.level_rad, self.stepped_back = sample.offset_rad, True
        self.was_steady, self.lull_rows = True, _LULL_AFTER_STEP

    def take_shifted(self, sample: Sample) -> None:
        """Take a row whose offset is mostly the grid's wander: its angle says nothing new."""
        total = self.total_rad(sample)
        self.level_rad = self.applied_rad = sample.offset_rad
        self.averaged, self.lull_rows, self.was_steady = 0.0, 0, False
        self.episode.shifted, self.shift_rad = True, total
        self.episode.extend(sample.last_ns, sample.frames, sample.unlocked)
        self.episode.add_point(sample.middle_ns, total, sample.variance)
        self.episode.note_level(total, 0.0)

    def hold(self, sample: Sample) -> float:
        """Take a row that could not be judged; return the angle to take off it."""
        if not self.lull_rows:
            self.episode.extend(sample.last_ns, 0)
        return self.held_rad

    def _lag_rad(self) -> float:
        """Return how far a held offset would fall behind a clock that has been moving steadily."""
        steps = [math.remainder(b - a, math.tau) for a, b in pairwise(self.recent_rad)]
        one_way = len(steps) == _TREND_ROWS and min(steps) * max(steps) > 0
        return _HELD_ROWS * min(map(abs, steps)) if one_way else 0.0

    def take(self, sample: Sample, limit: float, *, counting: bool) -> bool:
        """Return whether the row is part of the episode; `limit` is in sigmas.

        While `counting` cycles, the grid's wander may move the offset, though never by a jump.
        """
        if self.is_over:
            return False
        change = math.remainder(sample.offset_rad - self.level_rad, math.tau)
        noise = sample.noise + LEAST_SIGMA_RAD**2
        spread = noise * (1 + 1 / max(self.averaged, 1)) + sample.step_unlearned
        # Where the feeder is in a new state, the offset is better held than measured.
        worth = min(1.0, (4 * noise + self._lag_rad() ** 2) / max(sample.unlearned, 1e-30))
        self.recent_rad = [*self.recent_rad[-_TREND_ROWS:], sample.offset_rad]
        if stepped := change**2 > limit**2 * spread:
            self.stepped_back = sample.offset_rad**2 < min(
                self.level_rad**2 / 4, limit**2 * sample.variance
            )
            if not self.lull_rows or self.episode.shifted:
                wandered = counting and abs(sample.jump_rad) < abs(change) / 2
                self.was_steady = self.stepped_back and self.is_steady and not wandered
            self.averaged, worth = 0.0, 1.0
        elif not self.averaged:
            worth = 1.0
        self.applied_rad = self.level_rad + worth * change
        self.averaged = min(self.averaged + worth, self.memory)
        self.level_rad += worth * change / self.averaged
        variance = sample.variance - sample.noise * (1 - 1 / max(self.averaged, 1))
        if self.has_resumed:  # It has come back from zero before, so less evidence will do.
            variance = min(variance, noise + (sample.unlearned + _RETURN_SIGMA_RAD**2) / 4)
        if self.stepped_back:
            back = math.remainder(self.level_rad, math.tau) ** 2 < limit**2 * variance
        else:
            reach = limit**2 * variance * (1 if self.lull_rows else 1 / 4)
            back = self.level_rad**2 < min(reach, self.episode.peak_rad**2 / 4)
            self.was_steady &= not back
        # Values from another instant can be at the right angle, and the count must end those.
        if (
            back
            and self.episode.frames
            and not (self.episode.from_the_start or self.episode.rough_s)
        ):
            self.lull_rows += 1
            return False
        self.has_resumed |= self.lull_rows > 0 and stepped
        if self.lull_rows and not stepped:
            self.was_steady = False
        self.lull_rows, self.stepped_back = 0, False
        self.episode.extend(sample.last_ns, sample.frames, sample.unlocked)
        self.episode.note_drift(sample.drift_rad_per_s)
        self.episode.add_point(sample.middle_ns, self.applied_rad, noise + sample.unlearned)
        lone = self.averaged * sample.frames < LEAST_FRAMES  # It may be a spike; others go first.
        sigma_rad = math.sqrt(noise / self.averaged + sample.unlearned)
        self.episode.note_level(self.level_rad, sigma_rad + math.pi * lone)
        return True
