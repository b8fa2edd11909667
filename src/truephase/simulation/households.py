"""Loads as sums of households, and rooftop solar under passing clouds.

Neither is Gaussian, nor anything like the estimator's prior: that is their purpose. Both are
tables over the simulated time, in shares of each load's modelled kW.
"""

from itertools import accumulate

import numpy as np

from truephase.arrays import Floats

_HOUSE_KW = 4.0  # A house's share of a feeder's peak.
_APPLIANCE_KW = 1.5
_STANDING_SHARE = 0.2  # Fridges and stand-by, of the modelled load.
_APPLIANCE_MINUTES = 8.0
_CLOUD_STEP_S = 5.0
_CLOUD_S = 240.0  # How long a cloud or a clearing lasts.
_CLOUD_CROSSING_S = 120.0  # How long a shadow takes to cross the feeder.
_SHADED_SHARE = 0.25


def _hour(utc_s: Floats | float) -> Floats:
    return np.asarray(np.remainder(utc_s, 86400.0) / 3600)


class Households:
    """Appliances that come on at random, most often at breakfast and in the evening."""

    def __init__(self, kw: Floats, span_s: tuple[float, float], random: np.random.Generator):
        """`span_s` is in seconds since 1970; the feeder's local time is taken to be UTC."""
        self._start_s = span_s[0]
        hour = _hour(np.arange(span_s[0], span_s[1] + 120, 60.0))
        busy = np.full(hour.size, 0.08) + sum(
            height * np.exp(-0.5 * ((hour - peak) / width) ** 2)
            for height, peak, width in ((0.35, 7.5, 1.2), (0.2, 13, 3.0), (0.55, 19.5, 2.0))
        )
        size = np.maximum(np.abs(kw), _HOUSE_KW) / _APPLIANCE_KW
        staying = np.exp(-1 / _APPLIANCE_MINUTES)
        running = random.poisson(busy[0] * size)
        self._table = np.empty((hour.size, kw.size), np.float32)
        for minute, share in enumerate(busy.tolist()):
            started = random.poisson(share * size * (1 - staying))
            running = random.binomial(running, staying) + started
            self._table[minute] = _STANDING_SHARE + running / size
        self._second = random.uniform(0, 60, kw.size)  # Each load's minutes have their own start.

    def at(self, utc_s: float) -> Floats:
        minute = ((utc_s - self._start_s + self._second) // 60).astype(int)
        rows = np.clip(minute, 0, len(self._table) - 1)
        return np.asarray(self._table[rows, np.arange(rows.size)], float)


class Solar:
    """Each roof sees the same clouds, a little earlier or later."""

    def __init__(self, peak: Floats, span_s: tuple[float, float], random: np.random.Generator):
        """`peak` is each load's output at a clear noon."""
        self._peak = peak
        self._times = np.arange(span_s[0] - _CLOUD_CROSSING_S, span_s[1] + 10, _CLOUD_STEP_S)
        kept = np.exp(-_CLOUD_STEP_S / _CLOUD_S)
        gusts = random.standard_normal(self._times.size) * np.sqrt(1 - kept**2)
        cover = np.array(list(accumulate(gusts.tolist(), lambda old, new: kept * old + new)))
        self._light = _SHADED_SHARE + (1 - _SHADED_SHARE) / (1 + np.exp(6 * cover - 2))
        self._delay_s = random.uniform(0, _CLOUD_CROSSING_S, peak.size)

    def at(self, utc_s: float) -> Floats:
        sun = max(float(np.sin(np.pi * (_hour(utc_s) - 6) / 12)), 0.0)
        return np.asarray(
            self._peak * sun * np.interp(utc_s - self._delay_s, self._times, self._light)
        )
