"""Find lone spikes and sudden changes from each frame's neighbours."""

import numpy as np

from truephase._kernels import far_values
from truephase.arrays import Bools, Complexes, Floats, Ints, squared, unit
from truephase.measurements.channels import Channels

_SPIKE_SIGMAS = 4.0  # Against both neighbours. A false one costs only that value.
_SAG = 0.1  # As IEEE 1159 defines one.
_MOST_EDGES = 12  # Three shots of a recloser.
_GROSS_VOLTAGE, _GROSS_CURRENT = 0.03, 0.4  # More than a tap or an ordinary load does at once.
_LEAST_POWER = 0.01  # Of the largest on any phase. A smaller change of current moves no angle.


def spikes_and_breaks(
    phasors: Complexes, channels: Channels, scatter: Floats
) -> tuple[Bools, Bools]:
    """Mark the values that are spikes, and the frames at which a channel changes grossly.

    A spike is far from both its neighbours, which agree. A break stays. `scatter` is each channel's
    relative RMS noise.
    """
    breaks = np.zeros(len(phasors), bool)
    spike = np.zeros(phasors.shape, bool)
    if len(phasors) < 3:
        return spike, breaks
    # Off nominal frequency all angles turn, so frames are compared relative to one voltage.
    voltages = np.flatnonzero(channels.is_voltage)
    size = np.abs(phasors[:, voltages])
    healthy = (size > 0.3 * channels.typical[voltages]).mean(axis=0)
    best = int(np.argmax(healthy + 0.1 * channels.trusted[channels.pmu[voltages]]))
    turn = unit(np.angle(phasors[:, voltages[best]]))
    limit = 2 * _SPIKE_SIGMAS**2 * (scatter**2 + scatter[voltages[best]] ** 2)
    is_far = far_values(phasors, turn, channels.floor**2, limit)
    rows, columns = np.divmod(np.flatnonzero(is_far), len(channels))
    around = np.maximum(rows + np.c_[-1:3], 0)
    steady = phasors[around, columns] * np.conj(turn[around])
    before, into, out_of = squared(np.diff(steady, axis=0))
    gross = np.where(channels.is_voltage, _GROSS_VOLTAGE, _GROSS_CURRENT)[columns]
    scale = np.maximum(squared(steady[1]), (0.2 * channels.typical[columns]) ** 2)
    # Beside a lost frame a jump may be half of a spike, so it is left to the search for steps.
    neighbours = np.maximum(out_of, before)
    at = np.flatnonzero((into > gross**2 * scale) & (neighbours <= into / 9))
    breaks[rows[at[_matters(phasors, channels, rows[at], columns[at], into[at])]] + 1] = True
    smaller = np.minimum(into, out_of)
    lone = squared(steady[3] - steady[1]) < smaller / 4
    lone &= smaller > limit[columns] * (squared(steady[1]) + channels.floor[columns] ** 2)
    rows, columns = rows[lone] + 1, columns[lone]
    spike[rows, columns] = True
    # A spike on a voltage may be the clock's, and then the PMU's whole frame is wrong.
    whole = channels.is_voltage[columns]
    np.logical_or.at(spike, rows[whole], channels.pmu == channels.pmu[columns[whole], None])
    # If most PMUs jump at once, the spike is on the voltage that they are compared with.
    rows = np.unique(rows[whole])
    others = voltages[channels.pmu[voltages] != channels.pmu[voltages[best]]]
    cells = np.ix_(rows, others)
    spike[rows[2 * spike[cells].sum(axis=1) > np.isfinite(phasors[cells]).sum(axis=1)]] = True
    return spike, breaks


def _matters(
    phasors: Complexes, channels: Channels, rows: Ints, columns: Ints, squared_change: Floats
) -> Bools:
    """Mark the changes of a voltage, or of a current that is not just an open line's noise."""
    frames, place = np.unique(rows, return_inverse=True)
    size = np.nan_to_num(np.abs(phasors[frames]))
    volts = channels.largest_of_pmu(size * channels.is_voltage)
    largest = (size * volts * ~channels.is_voltage).max(axis=1, initial=0)
    power = np.sqrt(squared_change) * volts[place, columns]
    return np.asarray(channels.is_voltage[columns] | (power > _LEAST_POWER * largest[place]))


def sag_edges(phasors: Complexes, starts: Ints, channels: Channels) -> Ints:
    """Return the frames at which a voltage sag begins or ends within a window.

    A PMU's filter spreads an edge over a few frames, so it is no lone jump.
    """
    size = np.abs(phasors[:, channels.is_voltage])
    high, low = np.fmax.reduceat(size, starts), np.fmin.reduceat(size, starts)
    sagged = (low < (1 - _SAG) * high) & (high > 0.3 * channels.typical[channels.is_voltage])
    stops, edges = np.append(starts[1:], len(size)), [starts[:0]]
    for row in np.flatnonzero(sagged.any(axis=1)).tolist():
        relative = size[starts[row] : stops[row], sagged[row]] / high[row, sagged[row]]
        share = np.fmin.reduce(relative, axis=1)
        depth = np.digitize(share[~np.isnan(share)], [1 - _SAG, 1 - _SAG / 4])
        changes = np.flatnonzero(~np.isnan(share))[1:][np.diff(depth) != 0]
        edges.append(starts[row] + changes[:_MOST_EDGES])
    return np.concatenate(edges)
