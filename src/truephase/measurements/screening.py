"""Find lone spikes, frozen channels and sudden changes from each frame's neighbours."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from truephase.arrays import Bools, Complexes, Floats, Ints, squared, unit, wrap
from truephase.measurements.channels import Channels

FRAMES_BEFORE = 3
"""How many earlier frames a frame's screening looks at; it looks at one later frame."""

_SPIKE_SIGMAS = 4.0  # Against both neighbours. A false one costs only that value.
_SAG = 0.1  # As IEEE 1159 defines one.
_MOST_EDGES = 12  # Three shots of a recloser.
_GROSS_VOLTAGE, _GROSS_CURRENT = 0.03, 0.4  # More than a tap or an ordinary load does at once.


@dataclass(frozen=True, eq=False)
class Screened:
    """Frames by channels."""

    spike: Bools
    frozen: Bools
    breaks: Bools
    """Frames only: those at which some channel changes grossly, and stays changed."""


def screen(phasors: Complexes, channels: Channels, scatter: Floats) -> Screened:
    """Mark the values to leave out. `scatter` is each channel's relative RMS noise."""
    frozen = _frozen(phasors, channels)
    spike, breaks = _jumps(phasors, channels, scatter)
    if frozen.any():
        breaks[1:] |= ((frozen[1:] != frozen[:-1]) & np.isfinite(phasors[1:] + phasors[:-1])).any(1)
    return Screened(spike, frozen, breaks)


def _jumps(phasors: Complexes, channels: Channels, scatter: Floats) -> tuple[Bools, Bools]:
    """A spike is far from both its neighbours, which agree. A break is a lone jump."""
    breaks = np.zeros(len(phasors), bool)
    spike = np.zeros(phasors.shape, bool)
    if len(phasors) < 3:
        return spike, breaks
    # Off nominal frequency all angles turn, so frames are compared relative to one voltage.
    voltages = np.flatnonzero(channels.is_voltage)
    size = np.abs(phasors[:, voltages])
    healthy = (size > 0.3 * channels.typical[voltages]).mean(axis=0)
    best = int(np.argmax(healthy + 0.1 * channels.trusted[channels.pmu[voltages]]))
    steady = phasors * unit(-np.angle(phasors[:, voltages[best]]))[:, None]
    jump = squared(np.diff(steady, axis=0))
    limit = 2 * _SPIKE_SIGMAS**2 * (scatter**2 + scatter[voltages[best]] ** 2)
    expected = squared(steady[:-2])
    expected += (channels.floor**2).astype(expected.dtype)
    expected *= limit.astype(expected.dtype)
    rows, columns = np.nonzero(jump[:-1] > expected)
    into, out_of = jump[rows, columns], jump[rows + 1, columns]
    gross = np.where(channels.is_voltage, _GROSS_VOLTAGE, _GROSS_CURRENT)[columns]
    scale = np.maximum(squared(steady[rows, columns]), (0.2 * channels.typical[columns]) ** 2)
    # Beside a lost frame a jump may be half of a spike, so it is left to the search for steps.
    neighbours = np.maximum(out_of, np.where(rows > 0, jump[rows - 1, columns], 0))
    breaks[rows[(into > gross**2 * scale) & (neighbours <= into / 9)] + 1] = True
    smaller = np.minimum(into, out_of)
    lone = squared(steady[rows + 2, columns] - steady[rows, columns]) < smaller / 4
    lone &= smaller > expected[rows, columns]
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


def _frozen(phasors: Complexes, channels: Channels) -> Bools:
    """A frozen channel repeats itself to the last bit while other magnitudes move."""
    frozen = np.zeros(phasors.shape, bool)
    same = phasors[1:] == phasors[:-1]
    if not same.any():
        return frozen
    size = np.abs(phasors)
    moving: Any = (np.abs(np.diff(size, axis=0)) > 1e-6 * size[1:]).any(axis=1)
    same &= moving[:, None] & (size[1:] > 10 * channels.floor)
    twice = same[1:] & same[:-1]
    for column in np.flatnonzero(twice.any(axis=0)):
        frozen[:, column] = np.isin(phasors[:, column], phasors[2:, column][twice[:, column]])
    return frozen


def own_jumps(time_ns: Ints, phasors: Complexes, channels: Channels) -> Floats:
    """Return frames by PMUs: how far each PMU's angle jumped into the frame, against no other's."""
    volts = phasors[:, channels.is_voltage]
    product = volts[1:] * np.conj(volts[:-1])
    product[np.isnan(product)] = 0
    total = channels.voltages_by_pmu(product)
    return jumps_in(time_ns, np.where(total == 0, np.float32(np.nan), np.angle(total)))


def jumps_in(time_ns: Ints, advance_rad: Floats) -> Floats:
    """Likewise, given the angle that each PMU advanced by from each frame to the next.

    The grid's phase runs on smoothly, so each advance is compared with the two before it, and the
    lesser difference is taken: one of them may have held a jump itself. NaN where it is not known.
    """
    jumps = np.full((len(time_ns), advance_rad.shape[1]), np.nan, np.float32)
    if len(time_ns) > FRAMES_BEFORE:
        step = np.diff(time_ns).astype(np.float32)[:, None]
        speed = advance_rad / step
        near, far = (advance_rad[2:] - earlier * step[2:] for earlier in (speed[1:-1], speed[:-2]))
        jumps[3:] = wrap(np.where((np.abs(near) < np.abs(far)) | np.isnan(far), near, far))
    return jumps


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
