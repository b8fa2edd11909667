"""Clock errors of random shape, onset and size, for the integrity benchmark."""

from dataclasses import dataclass

import numpy as np

SHAPES = ("step", "ramp", "staircase", "eased", "sun", "holdover", "sawtooth")
LARGEST_US = 2000.0
"""Up to this size a clock's error only turns the phasors, so it can be put on afterwards."""


@dataclass(frozen=True)
class ClockError:
    shape: str
    late_us: np.ndarray
    """One value for each frame."""
    us_per_minute: float = 0.0
    """The slope of a ramp."""
    is_covered: bool = False
    """Whether it begins in a gap, or at switching."""

    @property
    def is_quick(self) -> bool:
        """Whether it is a step, or a ramp of 1 us a minute or more."""
        return self.shape == "step" or (self.shape == "ramp" and self.us_per_minute >= 1)


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def draw_error(
    random: np.random.Generator, seconds: np.ndarray, hour: np.ndarray, onsets_s: list[float]
) -> ClockError:
    """Draw one error. Half of them begin at one of `onsets_s`, which are gaps and switchings."""
    shape, length_s = str(random.choice(SHAPES)), float(seconds[-1])
    start_s = random.uniform(0.03, 0.8) * length_s
    if onsets_s and random.random() < 0.5:
        start_s = float(random.choice(onsets_s))
    elif shape not in ("step", "staircase") and random.random() < 0.3:
        start_s = 0.0
    left_s, since_s = length_s - start_s, np.maximum(seconds - start_s, 0)
    lasts_s, size_us = random.uniform(0.2, 0.9) * left_s, log_uniform(random, 3, 500)
    returns, slope = random.random() < 0.4, 0.0
    if shape == "step":
        late_us = np.full(seconds.size, size_us)
    elif shape == "ramp":
        slope = log_uniform(random, max(0.005, 180 / left_s), min(600, 60 * LARGEST_US / left_s))
        late_us = slope * since_s / 60
    elif shape == "staircase":
        stairs = int(random.integers(3, 30))
        late_us = size_us * np.minimum(np.floor(stairs * since_s / lasts_s) + 1, stairs) / stairs
    elif shape == "eased":
        late_us = size_us * (1 - np.cos(np.pi * np.minimum(since_s / lasts_s, 1))) / 2
        returns = False
    elif shape == "sun":
        sun = np.maximum(np.sin(np.pi * (hour - 6) / 12), 0)
        late_us, returns = size_us * (sun - np.interp(start_s, seconds, sun)), False
    elif shape == "holdover":  # An oscillator that is left alone has a rate, and ages.
        ageing = random.random()
        late_us = size_us * ((1 - ageing) * since_s / lasts_s + ageing * (since_s / lasts_s) ** 2)
        returns = True
    else:
        period_s = log_uniform(random, left_s / 100, left_s / 3)
        period_s = max(period_s, 5 * float(np.median(np.diff(seconds))), 1.0)
        late_us = size_us * (since_s % period_s) / period_s
    during = (seconds >= start_s) & (since_s < (lasts_s if returns else np.inf))
    return ClockError(shape, random.choice([-1, 1]) * late_us * during, slope, start_s in onsets_s)
