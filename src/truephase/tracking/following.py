"""Follow one PMU's offset through an episode, until its clock is right again."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from truephase.tracking.assumptions import LEAST_FRAMES, LEAST_SIGMA_RAD
from truephase.tracking.episodes import Episode

_STEADY_ROWS = 3
_LULL_AFTER_STEP = 3  # As for an episode's start: fewer may be spikes.
_LULL_OTHERWISE = 32
"""Rows for which a ramp, a sawtooth or a glitch that rings may stay near zero and yet go on."""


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


@dataclass
class Course:
    """The straight line that a wrong clock has been keeping to."""

    time_s: float = 0.0
    offset_rad: float = math.nan
    drift_rad_per_s: float = 0.0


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
    course: Course = field(default_factory=Course)

    @property
    def is_steady(self) -> bool:
        return self.averaged >= _STEADY_ROWS and not self.episode.slope_rad_per_s()

    @property
    def is_over(self) -> bool:
        return self.lull_rows >= (_LULL_AFTER_STEP if self.was_steady else _LULL_OTHERWISE)

    @property
    def held_rad(self) -> float:
        """The angle to take off where there is nothing to judge by."""
        return 0.0 if self.lull_rows else self.applied_rad

    @property
    def steady_rad(self) -> float:
        """The offset if it stands still, or else NaN."""
        return 0.0 if self.lull_rows else self.level_rad if self.is_steady else math.nan

    def steered(self) -> Course:
        """Return the course, with the slope that the episode now shows."""
        self.course.drift_rad_per_s = 0.0 if self.lull_rows else self.episode.slope_rad_per_s()
        return self.course

    def hold(self, sample: Sample) -> float:
        """Take a row that could not be judged; return the angle to take off it."""
        if not self.lull_rows:
            self.episode.extend(sample.last_ns, 0)
        return self.held_rad

    def take(self, sample: Sample, limit: float) -> bool:
        """Return whether the row is part of the episode; `limit` is in sigmas."""
        change = math.remainder(sample.offset_rad - self.level_rad, math.tau)
        noise = sample.noise + LEAST_SIGMA_RAD**2
        spread = noise * (1 + 1 / max(self.averaged, 1)) + sample.step_unlearned
        # Where the feeder is in a new state, the offset is better held than measured.
        worth = min(1.0, 4 * noise / max(sample.unlearned, 1e-30))
        if stepped := change**2 > limit**2 * spread:
            self.stepped_back = sample.offset_rad**2 < min(
                self.level_rad**2 / 4, limit**2 * sample.variance
            )
            if not self.lull_rows:
                self.was_steady = self.stepped_back and self.is_steady
            self.averaged, worth = 0.0, 1.0
        elif not self.averaged:
            worth = 1.0
        self.applied_rad = self.level_rad + worth * change
        self.averaged = min(self.averaged + worth, self.memory)
        self.level_rad += worth * change / self.averaged
        variance = sample.variance - sample.noise * (1 - 1 / max(self.averaged, 1))
        if self.stepped_back:
            back = math.remainder(self.level_rad, math.tau) ** 2 < limit**2 * variance
        else:
            reach = limit**2 * variance * (1 if self.lull_rows else 1 / 4)
            back = self.level_rad**2 < min(reach, self.episode.peak_rad**2 / 4)
            self.was_steady &= not back
        if back and self.episode.frames:
            self.lull_rows += 1
            return False
        if self.lull_rows and not stepped:
            self.was_steady = False
        self.lull_rows, self.stepped_back = 0, False
        self.episode.extend(sample.last_ns, sample.frames, sample.unlocked)
        middle_ns = (sample.first_ns + sample.last_ns) // 2
        self.episode.add_point(middle_ns, self.applied_rad, noise + sample.unlearned)
        lone = self.averaged * sample.frames < LEAST_FRAMES  # It may be a spike; others go first.
        sigma_rad = math.sqrt(noise / self.averaged + sample.unlearned)
        self.episode.note_level(self.level_rad, sigma_rad + math.pi * lone)
        return True
