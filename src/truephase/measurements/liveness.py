"""Find values that measure nothing: a de-energised terminal's noise, and values that are held."""

import numpy as np

from truephase.arrays import Bools, Complexes, Floats, Ints, last_known
from truephase.measurements.channels import Channels

_RESTLESS = 0.05
"""No live voltage changes by this share of itself in frame after frame. Pure noise does so 19
times in 20."""
_RESTLESS_SIGMAS = 6.0  # The same, for PMUs that are stated to be very noisy.
_RESTLESS_SHARE = 0.6  # Of the frames. A spike makes two of the four that a lone frame is given.
_INTERRUPTION = 0.1  # IEEE 1159: an interruption leaves under 10% of the voltage.


def de_energised(phasors: Complexes, edges: Ints, channels: Channels, scatter: Floats) -> Bools:
    """Return frames by PMUs: whether all the PMU's voltages are only noise.

    A line that is out of service reads small random phasors, and not zeros. With no model its usual
    voltage is unknown, so it is told by its magnitudes, which jump about. Each window is judged by
    its own frames, three before and one after. The windows lie between `edges`.
    """
    size, by_pmu = np.abs(phasors[:, channels.is_voltage]), channels.voltages_by_pmu
    least = np.maximum(_RESTLESS, _RESTLESS_SIGMAS * scatter[channels.is_voltage])
    change = np.abs(np.diff(size, axis=0))
    restless = change > least.astype(size.dtype) * size[1:]
    dead = np.zeros((len(size), len(channels.pmu_names)), bool)
    if not (columns := np.flatnonzero(restless.any(axis=0))).size:
        return dead
    marks = np.array([restless[:, columns], np.isfinite(change[:, columns])])
    sums = np.pad(np.cumsum(marks, axis=1), ((0, 0), (1, 0), (0, 0)))
    starts, stops = edges[:-1], edges[1:]
    moves, known = sums[:, np.minimum(stops, len(change))] - sums[:, np.maximum(starts - 3, 0)]
    window = np.maximum(np.searchsorted(starts, np.arange(len(size)), side="right") - 1, 0)
    own = size[:, columns]
    largest = np.fmax.reduceat(own[: stops[-1]], starts)[window]
    # A terminal may die, or come back, within a window.
    is_low = (moves >= 3)[window] & (own < _INTERRUPTION * largest)
    lows = np.add.reduceat(is_low[: stops[-1]] * 1, starts)
    has_a_level = (2 * lows > (stops - starts)[:, None])[window]
    is_noise = ((moves >= 3) & (moves > _RESTLESS_SHARE * known))[window] & ~has_a_level
    noise = np.zeros(size.shape, bool)
    noise[:, columns] = is_low | is_noise
    return np.asarray((by_pmu(noise) > 0) & (by_pmu((size > 0) & ~noise) == 0))


def held(phasors: Complexes, channels: Channels) -> Bools:
    """Mark the values that repeat the last to the last bit, while other magnitudes move.

    Concentrators fill in lost frames so, and a channel may freeze. A coarse channel repeats itself
    now and then by chance, so one repeat counts only if all the PMU's channels make it.
    """
    same = np.zeros(phasors.shape, bool)
    same[1:] = phasors[1:] == phasors[:-1]
    if not (columns := np.flatnonzero(same.any(axis=0))).size:
        return same
    size = np.abs(phasors)
    moving = (np.abs(np.diff(size, axis=0)) > 1e-6 * size[1:]).any(axis=1, keepdims=True)
    is_large = size > 10 * channels.floor
    same[1:, columns] = (phasors[1:, columns] == last_known(phasors[:-1, columns])) & moving
    same &= is_large
    beside = np.pad(same, ((1, 1), (0, 0)))
    all_of_pmu = channels.by_pmu(is_large & ~same) == 0
    return np.asarray(same & (beside[:-2] | beside[2:] | all_of_pmu[:, channels.pmu]))
