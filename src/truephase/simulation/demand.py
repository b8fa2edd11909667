"""How each load and generator moves about its modelled power."""

import numpy as np

from truephase.arrays import Floats
from truephase.grid.network import Network
from truephase.simulation.scenario import Scenario

_WAVES = 6
_FASTEST_S, _SLOWEST_S = 45.0, 2400.0


class Demand:
    """Each device follows the day, a wander shared by all, a wander of its own, and any steps."""

    def __init__(self, network: Network, scenario: Scenario, random: np.random.Generator) -> None:
        self.scenario, self.device_index = scenario, network.device_index
        shape = (3, len(network.devices), _WAVES)  # Shared, own size, own power factor.
        self._speed = (
            2 * np.pi / np.exp(random.uniform(np.log(_FASTEST_S), np.log(_SLOWEST_S), shape))
        )
        self._phase = random.uniform(0, 2 * np.pi, shape)
        self._speed[0], self._phase[0] = self._speed[0, :1], self._phase[0, :1]

    @property
    def moves(self) -> bool:
        return bool(self.scenario.load_wander or self.scenario.daily_swing)

    def factors(self, seconds: float) -> Floats:
        """Return the factors on P and on Q, shape (2, devices)."""
        scenario = self.scenario
        waves = np.sin(self._speed * seconds + self._phase).sum(axis=2) * np.sqrt(2 / _WAVES)
        shared, own, reactive = scenario.load_wander / 3 * waves
        day = 1 - scenario.daily_swing * np.sin(np.pi * seconds / 86400) ** 2
        active = day * np.maximum(1 + 0.7 * shared + own, 0.05)
        for step in scenario.load_steps:
            if step.start_s <= seconds < step.end_s:
                active[self.device_index[step.element.lower()] if step.element else ...] *= (
                    step.factor
                )
        return np.stack([active, active * (1 + 0.3 * reactive)])
