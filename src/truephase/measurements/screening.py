"""Find lone spikes and frozen channels by comparing each frame with its neighbours."""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import Bools, Complexes, Floats, squared
from truephase.measurements.channels import Channels

FRAMES_BEFORE = 2
"""How many earlier frames a frame's screening looks at; it looks at one later frame."""

_SPIKE_SIGMAS = 4.0


@dataclass(frozen=True, eq=False)
class Screened:
    """Frames by channels."""

    spike: Bools
    frozen: Bools


def screen(phasors: Complexes, channels: Channels, scatter: Floats) -> Screened:
    """Mark the values to leave out. `scatter` is each channel's relative RMS noise."""
    return Screened(_spikes(phasors, channels, scatter), _frozen(phasors, channels))


def _spikes(phasors: Complexes, channels: Channels, scatter: Floats) -> Bools:
    """A spike is far from both its neighbours, which agree with each other."""
    spike = np.zeros(phasors.shape, bool)
    if len(phasors) < 3:
        return spike
    # Off nominal frequency all angles turn, so frames are compared relative to one voltage.
    voltages = np.flatnonzero(channels.is_voltage)
    size = np.abs(phasors[:, voltages])
    healthy = (size > 0.3 * channels.typical[voltages]).mean(axis=0)
    best = int(np.argmax(healthy + 0.1 * channels.trusted[channels.pmu[voltages]]))
    with np.errstate(invalid="ignore", divide="ignore"):
        steady = phasors * (np.conj(phasors[:, voltages[best]]) / size[:, best])[:, None]
    jump = squared(np.diff(steady, axis=0))
    limit = 2 * _SPIKE_SIGMAS**2 * (scatter**2 + scatter[voltages[best]] ** 2)
    expected = squared(steady[:-2])
    expected += (channels.floor**2).astype(expected.dtype)
    expected *= limit.astype(expected.dtype)
    smaller = np.minimum(jump[:-1], jump[1:])
    rows, columns = np.nonzero(smaller > expected)
    lone = squared(steady[rows + 2, columns] - steady[rows, columns]) < smaller[rows, columns] / 4
    rows, columns = rows[lone] + 1, columns[lone]
    spike[rows, columns] = True
    # A spike on a voltage may be the clock's, and then the PMU's whole frame is wrong.
    whole = channels.is_voltage[columns]
    np.logical_or.at(spike, rows[whole], channels.pmu == channels.pmu[columns[whole], None])
    return spike


def _frozen(phasors: Complexes, channels: Channels) -> Bools:
    """A frozen channel repeats itself to the last bit while other magnitudes move."""
    frozen = np.zeros(phasors.shape, bool)
    same = phasors[1:] == phasors[:-1]
    if not same.any():
        return frozen
    size = np.abs(phasors)
    moving = (np.abs(np.diff(size, axis=0)) > 1e-6 * size[1:]).any(axis=1)
    same &= moving[:, None] & (size[1:] > 10 * channels.floor)
    twice = same[1:] & same[:-1]
    frozen[1:-1] |= twice
    frozen[2:] |= twice
    return frozen
