"""The grid's own phase, and what each PMU's clock does against it."""

import numpy as np

from truephase.arrays import Floats
from truephase.measurements.site import Site
from truephase.simulation.scenario import Attack, Scenario, pmu_index

_WAVES = 48
_WANDER_PERIODS_S = (2.0, 3000.0)
_WANDER_MEMORY_S = 100.0  # Governors and load-frequency control pull the frequency back in this.


class GridPhase:
    """The system's angle against nominal frequency, which can be read at any instant."""

    def __init__(self, scenario: Scenario, random: np.random.Generator) -> None:
        self._offset_hz = scenario.frequency_offset_hz
        shortest, longest = np.log(_WANDER_PERIODS_S).tolist()
        self._speed = 2 * np.pi / np.exp(random.uniform(shortest, longest, _WAVES))
        self._start = random.uniform(0, 2 * np.pi, _WAVES)
        # A first-order spectrum, sampled evenly in the logarithm of the period.
        power = self._speed / (1 + (self._speed * _WANDER_MEMORY_S) ** 2)
        self._swing_hz = scenario.frequency_wander_hz * np.sqrt(2 * power / power.sum())

    def at(self, seconds: Floats) -> Floats:
        """Return radians. The mean frequency offset itself swings by half, every five minutes."""
        speed = 2 * np.pi / 300
        cycles = self._offset_hz * (seconds + 0.5 * np.sin(speed * seconds) / speed)
        if self._swing_hz.any():
            waves = np.sin(np.multiply.outer(seconds, self._speed) + self._start)
            cycles = cycles + waves @ (self._swing_hz / self._speed)
        return np.asarray(2 * np.pi * cycles)


def _shaped(attack: Attack, size: float, slope: float, seconds: Floats) -> Floats:
    since = np.maximum(seconds - attack.start_s, 0)
    since_reset = since if attack.sawtooth_s is None else (since + 1e-7) % attack.sawtooth_s
    value = size + slope * since_reset
    if attack.decay_s is not None:
        value = value * np.exp(-since / attack.decay_s)
    if attack.ring_s is not None:
        value = value * np.cos(2 * np.pi * since / attack.ring_s)
    return np.asarray(value * attack.covers(seconds))


def clock_errors(site: Site, scenario: Scenario, seconds: Floats) -> tuple[Floats, Floats]:
    """Return frames by PMUs: how late each measures, in seconds; and any pure turn, in radians."""
    late_s, turn_rad = np.zeros((2, seconds.size, len(site.pmu_names)))
    for attack in scenario.attacks:
        pmu = pmu_index(site, attack.pmu)
        late_s[:, pmu] += _shaped(attack, attack.offset_s, 1e-6 * attack.ramp_us_per_s, seconds)
        turn_rad[:, pmu] += _shaped(attack, attack.offset_rad, 0.0, seconds)
    return late_s, turn_rad


def true_offsets(site: Site, scenario: Scenario, seconds: Floats) -> Floats:
    """Return frames by PMUs: each clock's error as an angle at nominal frequency, not wrapped."""
    late_s, turn_rad = clock_errors(site, scenario, seconds)
    return np.asarray(turn_rad + 1e6 * late_s / site.microseconds(1.0))
