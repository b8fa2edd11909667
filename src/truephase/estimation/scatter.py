"""Measure each channel's noise from the changes between neighbouring frames."""

import numpy as np

from truephase.arrays import Complexes, Floats
from truephase.measurements.channels import Channels

_LEAST_PAIRS = 10  # Fewer leave a sigma unsure by over a third.


def measure_scatter(phasors: Complexes, channels: Channels) -> tuple[Floats, Floats]:
    """Return each channel's relative magnitude noise and angle noise (rad); NaN without data.

    Real changes from frame to frame count as noise, which errs on the safe side.
    """
    size = np.abs(phasors)
    scale = np.hypot(size[1:], channels.floor)
    magnitude = _spread(np.diff(size, axis=0) / scale) / np.sqrt(2)
    # All angles turn together off nominal frequency; the mean over the voltages is taken off.
    advance = phasors[1:] * np.conj(phasors[:-1]) / channels.typical.astype(size.dtype) ** 2
    voters = channels.is_voltage & np.isfinite(magnitude)
    common = np.nansum(advance[:, voters], axis=1)
    turned = np.angle(advance * np.conj(common)[:, None]) * size[1:] / scale
    # One PMU's spike moves that mean, and so shows on every channel.
    turned[(np.abs(turned) > 5 * _spread(turned))[:, voters].any(axis=1)] = np.nan
    variance = _spread(turned) ** 2 / 2
    count = int(voters.sum())
    if count > 2:
        shared = variance[voters].sum() / (count * (count - 1))
        unshared = (variance - shared) / np.where(voters, 1 - 2 / count, 1)
        variance = np.maximum(unshared, variance / 2)
    else:
        variance = variance * np.where(voters, 2, 1)
    unknown = np.isnan(magnitude + variance)
    return np.where(unknown, np.nan, magnitude), np.where(unknown, np.nan, np.sqrt(variance))


def _spread(changes: Floats) -> Floats:
    """A standard deviation from the 90th percentile: blind to spikes, unmoved by quantisation."""
    spread = np.full(changes.shape[1], np.nan)
    for column, values in enumerate(changes.T):
        values = np.abs(values[np.isfinite(values)])
        if values.size >= _LEAST_PAIRS:
            spread[column] = np.quantile(values, 0.9) / 1.645
    return spread
