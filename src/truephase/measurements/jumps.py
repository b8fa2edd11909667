"""Jumps of each PMU's own angles from one frame to the next, against no other PMU's.

The grid's phase is continuous unless the network is switched, and then magnitudes and currents jump
with it. So a jump of one PMU's angles with nothing else changed is a step of its clock, however far
it stands from the others. That is called a lone jump here.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from truephase.arrays import NS, Bools, Complexes, Floats, Ints, row_median, unit, wrap
from truephase.measurements.channels import Channels

FRAMES_BEFORE = 3
"""How many earlier frames a frame's screening looks at; it looks at one later frame."""

_LONE_SIGMAS = 8.0  # Of the window's own scatter, which rests on few frames.
_LEAST_RAD = 2e-3  # A fifth of the standard's limit. Distant switching makes less, unseen.
_MOST_RAD = 2.0  # Nearer to half a turn, the direction of a jump is in doubt.
_WORTH_A_LOOK = 4.0  # Times the window's mean jump. Two steps in ten frames still reach it.
_CONTINUOUS_NS = NS // 5  # Between frames. In a longer time a load or a cloud can make a jump.
_SMEAR_S, _MOST_SMEAR = 0.06, 2
"""A PMU's filter spreads a step this far each way, or over so many frames if that is less."""
_BASE = 3  # Frames beyond those, whose median speed shows how the angle would have run on.
_NEGLIGIBLE = 0.02  # Of a jump. Real noise has tails, and switching moves a neighbour by more.
_SETS_SWINGING, _KINK_RATIO = 0.1, 4.0
"""A line that opens sets the machines beside it swinging. So across a clock's step, the advance in
a frame may change by only this share of the jump, or this many times its earlier changes."""
_NONE = 0.25  # Of a jump: less than this counts as none.
_ANGLE_FOR_VOLTAGE, _ANGLE_FOR_CURRENT = 30.0, 0.5
"""The most radians that switching makes for a relative change of 1. Lines have up to 20 times more
reactance than resistance, and are seldom run with over 30 degrees across them."""


class LoneJump(NamedTuple):
    frame: int
    pmu: int
    size_rad: float
    variance: float


def advances(phasors: Complexes, channels: Channels) -> Floats:
    """Return the angle by which each PMU's voltages turned into each frame but the first."""
    volts = phasors[:, channels.is_voltage]
    product = volts[1:] * np.conj(volts[:-1])
    product[np.isnan(product)] = 0
    total = channels.voltages_by_pmu(product)
    return np.where(total == 0, np.float32(np.nan), np.angle(total))


def jumps_in(time_ns: Ints, advance_rad: Floats) -> Floats:
    """Return frames by PMUs: how far each PMU's angle jumped into the frame.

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


def lone_jumps(
    time_ns: Ints, phasors: Complexes, jumps_rad: Floats, edges: Ints, channels: Channels
) -> Iterator[LoneJump]:
    """Yield those in the windows that lie between `edges`. `jumps_rad` is from `jumps_in`."""
    size, starts = np.nan_to_num(np.abs(jumps_rad[: edges[-1]])), edges[:-1]
    if not (size > _LEAST_RAD / 2).any():
        return
    mean = np.add.reduceat(size, starts) / np.diff(edges)[:, None].astype(np.float32)
    least = np.maximum(_WORTH_A_LOOK * mean, _LEAST_RAD / 2)
    size[1:] = np.maximum(size[1:], size[:-1])  # A step that is spread may peak a frame later.
    stands_out = (size[edges[0] :] > np.repeat(least, np.diff(edges), axis=0)).any(axis=1)
    frames = edges[0] + np.flatnonzero(stands_out)
    frames = frames[time_ns[frames] - time_ns[frames - 1] <= _CONTINUOUS_NS]
    window_of = np.searchsorted(edges, frames, side="right")
    for window in np.unique(window_of).tolist():
        first = max(int(edges[window - 1]) - FRAMES_BEFORE, 0)
        span = slice(first, edges[window] + 1)
        own = _Window(time_ns[span], phasors[span], channels)
        for frame in frames[window_of == window].tolist():
            yield from (LoneJump(frame, *found) for found in own.measured(frame - first))


class _Window:
    """Each advance is compared with the mean of two bases: the median speeds before and after."""

    def __init__(self, time_ns: Ints, phasors: Complexes, channels: Channels) -> None:
        self.phasors, self.channels = phasors, channels
        advance, step_s = advances(phasors, channels), np.diff(time_ns)[:, None] / NS
        self.reach = reach = min(round(_SMEAR_S / float(np.median(step_s))), _MOST_SMEAR)
        padded = np.pad(advance / step_s, ((reach + _BASE,) * 2, (0, 0)), constant_values=np.nan)
        medians = row_median(sliding_window_view(padded, _BASE, axis=0))
        bases = np.stack([medians[: len(advance)], medians[-len(advance) :]], axis=-1)
        self.advance, self.excess = advance, wrap(advance - row_median(bases) * step_s)
        kinks, self.sigma = np.diff(bases)[:, :, 0] * step_s, _scatter(self.excess) + 1e-6
        # At a window's edge there is only one base, which lags or leads a swing.
        self.lag = np.nan_to_num(_scatter(kinks) / 2) * np.isnan(kinks)
        self.kinks = np.abs(kinks - row_median(kinks)[:, None])

    def measured(self, frame: int) -> Iterator[tuple[int, float, float]]:
        """Yield the PMU, size and variance of each lone jump into this frame."""
        at, reach = frame - 1, self.reach
        near = slice(max(at - reach, 0), at + reach + 1)
        excess, sigma = self.excess[near], np.hypot(self.sigma, self.lag[near].max(axis=0))
        beside = np.where(np.abs(excess) > 3 * sigma, excess, 0)
        beside[at - near.start] = 0
        size, smear = self.excess[at] + beside.sum(axis=0), np.abs(beside).sum(axis=0)
        jumped = np.abs(size) > np.maximum(_LONE_SIGMAS * sigma, np.maximum(smear, _LEAST_RAD))
        # At the last frame, or beside a lost one, it may be a spike.
        if at + 1 == len(self.excess) or not jumped.any():
            return
        jumped &= np.isfinite(excess).all(axis=0) & (np.abs(size) < _MOST_RAD)
        jumped &= np.abs(np.nan_to_num(excess)).argmax(axis=0) == at - near.start
        # Beside a lost frame a base rests on too few speeds, and a larger jump among them moves it.
        based_on = self.excess[max(at - reach - _BASE, 0) : at + reach + _BASE + 1]
        jumped &= np.abs(size) > np.fmax.reduce(np.abs(based_on)) * 2 / 3
        earlier = np.fmax.reduce(self.kinks[: max(at - reach - _BASE, 0)], initial=np.nan)
        least = np.maximum(_KINK_RATIO * np.maximum(earlier, sigma), _SETS_SWINGING * np.abs(size))
        if not (jumped := jumped & ~(self.kinks[at] > least)).any():
            return
        jumped &= ~_changed(self.phasors, self.advance, near, size, self.channels)
        for pmu in np.flatnonzero(jumped).tolist():
            ran_on = np.maximum(np.abs(size), sigma) < _NONE * abs(size[pmu])
            common = np.median(size[ran_on]) if ran_on.any() else np.nan
            # Switching moves every PMU by its own angle. Here each ran on, or jumped with this one.
            unlike = np.minimum(np.abs(size - common), np.abs(size - size[pmu]) - smear[pmu])
            unlike /= np.hypot(sigma, _NEGLIGIBLE * size[pmu])
            squares = np.maximum(unlike[np.isfinite(unlike)], 0) ** 2
            # Of several that jumped alike, one may seem plain by the chance of a small scatter.
            alike = np.abs(size - size[pmu]) < _NONE * abs(size[pmu])
            is_sure = abs(size[pmu]) > _LONE_SIGMAS * row_median(sigma[alike])
            if is_sure and ran_on.any() and squares.sum() < 2 * squares.size + _LONE_SIGMAS**2 / 2:
                variance = sigma[pmu] ** 2 + (smear[pmu] / 2) ** 2 + common**2
                yield pmu, float(size[pmu]), float(variance)


def _scatter(excess: Floats) -> Floats:
    """Return each column's sigma. No PMU is taken to be twice as quiet as the median one.

    Coarse angles often do not change at all, so a median would be too small. The mean of the lesser
    four fifths of the sizes, which no jump reaches, is 0.56 sigmas.
    """
    sizes, kept = np.sort(np.abs(excess), axis=0), np.isfinite(excess).sum(axis=0) * 4 // 5
    sums = np.nansum(sizes * (np.arange(len(sizes))[:, None] < kept), axis=0)
    sigma = sums / 0.56 / np.where(kept > 1, kept, np.nan)
    return np.asarray(np.maximum(sigma, row_median(sigma) / 2))


def _changed(
    phasors: Complexes, advance_rad: Floats, near: slice, size_rad: Floats, channels: Channels
) -> Bools:
    """Mark the PMUs whose jumps a change of magnitudes or currents could account for."""
    turned = phasors[1:] * unit(-advance_rad)[:, channels.pmu]
    change = (turned - phasors[:-1]) * unit(-np.angle(turned))
    change *= 1 / np.maximum(np.abs(turned), channels.floor)
    # In a swing the sizes change at every frame, which is no noise. So look past that rate too.
    padded = np.pad(change, ((_MOST_SMEAR + 1,) * 2, (0, 0)), mode="edge")
    steady = (padded[: len(change)] + padded[-len(change) :]) / 2
    # The median of such a distance is 1.2 sigmas, so this takes off nearly five.
    beyond = np.fmax(
        *(
            np.fmax.reduce(own[near]) - 4 * row_median(own.T)
            for own in (np.abs(change), np.abs(change - steady))
        )
    )
    worth_rad = beyond * np.where(channels.is_voltage, _ANGLE_FOR_VOLTAGE, _ANGLE_FOR_CURRENT)
    # A capacitor may turn one PMU, and leave its mark on the magnitudes of others.
    anywhere = np.fmax.reduce(beyond[channels.is_voltage]) > np.abs(size_rad)
    return np.asarray((channels.by_pmu(worth_rad > np.abs(size_rad)[channels.pmu]) > 0) | anywhere)
