"""How each load and generator moves about its modelled power."""

import numpy as np

from truephase.arrays import NS, Floats
from truephase.grid.network import Network
from truephase.simulation.households import Households, Solar
from truephase.simulation.scenario import Scenario

_WAVES = 6
_FASTEST_S, _SLOWEST_S = 45.0, 2400.0


class Demand:
    """Each device follows the day, a wander shared by all, a wander of its own, and any steps."""

    def __init__(
        self, network: Network, scenario: Scenario, margin_s: float, random: np.random.Generator
    ) -> None:
        """`factors` can be asked for as far as `margin_s` outside the simulated time."""
        self.scenario, self.device_index = scenario, network.device_index
        shape = (3, len(network.devices), _WAVES)  # Shared, own size, own power factor.
        self._speed = (
            2 * np.pi / np.exp(random.uniform(np.log(_FASTEST_S), np.log(_SLOWEST_S), shape))
        )
        self._phase = random.uniform(0, 2 * np.pi, shape)
        self._speed[0], self._phase[0] = self._speed[0, :1], self._phase[0, :1]
        self._start_s = scenario.start_ns / NS
        span_s = (
            self._start_s - scenario.baseline_s - margin_s,
            self._start_s + scenario.seconds + margin_s,
        )
        self._is_load = np.array([device.sign > 0 for device in network.devices], bool)
        kw = np.array([network.leg_powers[d.legs].real.sum() / 1e3 for d in network.devices])
        self._households = Households(kw, span_s, random) if scenario.households else None
        roofs = self._is_load & (random.random(kw.size) < scenario.solar_loads)
        peak = roofs * scenario.solar_size * random.uniform(0.5, 1.5, kw.size)
        self._solar = Solar(peak, span_s, random) if roofs.any() else None

    @property
    def moves(self) -> bool:
        scenario = self.scenario
        return bool(
            scenario.load_wander
            or scenario.daily_swing
            or scenario.households
            or scenario.heating
            or self._solar
        )

    def factors(self, seconds: float, *, solar: bool = True) -> Floats:
        """Return the factors on P and on Q, shape (2, devices), net of rooftop `solar`."""
        scenario = self.scenario
        waves = np.sin(self._speed * seconds + self._phase).sum(axis=2) * np.sqrt(2 / _WAVES)
        shared, separate, reactive = scenario.load_wander / 3 * waves
        day = 1 - scenario.daily_swing * np.sin(np.pi * seconds / 86400) ** 2
        active = day * np.maximum(1 + 0.7 * shared + separate, 0.05)
        if self._households:
            active *= np.where(self._is_load, self._households.at(self._start_s + seconds), 1)
        for step in scenario.load_steps:
            if step.start_s <= seconds < step.end_s:
                active[self.device_index[step.element.lower()] if step.element else ...] *= (
                    step.factor
                )
        made = self._solar.at(self._start_s + seconds) if self._solar and solar else 0
        return np.stack([active - made, active * (1 + 0.3 * reactive)])
