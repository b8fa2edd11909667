"""Average frames over windows, whatever each PMU's clock does.

Each frame of a PMU is split into its *turn*, the angle common to its channels, and its *shape*,
which no clock affects. Shapes are averaged as they are. Turns are averaged relative to one PMU's,
the anchor's, which removes off-nominal frequency. A window in which a turn steps is cut there.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from truephase._kernels import frame_turns, turn_deviations
from truephase.arrays import (
    NS,
    Bools,
    ByRow,
    Complexes,
    Floats,
    Ints,
    Scalar,
    row_median,
    unit,
)
from truephase.measurements.channels import Channels
from truephase.measurements.frames import Frames
from truephase.measurements.steps import LEAST_SAMPLES, LEAST_STEP_RAD, STEP_SIGMAS, find_steps

_HEALTHY_PU = 0.3  # Below this a voltage is faulted or dead, and its angle is the fault's.
_WEAK_VOTE = 1e-3  # Currents set a PMU's turn only where it has no voltage.
_JUMP_MEDIANS = 10.0  # Of the PMUs' changes into one frame. A false cut costs only a row.
_MOST_SLIP_RAD = 1.5  # In a window. The mean advance of a step, however large, makes under 1.1.
_LEAST_RISE_RAD = 2e-3  # In a window: a fifth of the standard's limit. Loads seldom make more.
GRID_SLACK_NS = 500_000
"""A frame stamped this much before a window's start still belongs to it."""


@dataclass(frozen=True, eq=False)
class Windows(ByRow):
    """Mean phasors of runs of frames. A row is a window, or one piece of a window that was cut."""

    first_ns: Ints
    last_ns: Ints
    frames: Ints
    phasors: Complexes
    """Rows by channels, on the anchor's clock at the first frame; zero where lost."""
    counts: Floats
    """Rows by channels: how many frames' worth of noise reduction each mean has."""
    drift_rad_per_s: Floats
    """Rows by PMUs: the slope of the turn against the anchor's, or zero if not significant."""
    start_sigma_rad: Floats
    """The uncertainty added by referring the mean to the first frame."""
    spread_rad: Floats
    """Rows by PMUs: how far the turn of any one frame lies from the mean and the slope."""


def window_starts(time_ns: Ints, window_s: float) -> Ints:
    """Return the first frame of each window. Windows lie on a grid that starts at 1970."""
    if window_s == 0:
        return np.arange(len(time_ns))
    number = (time_ns + GRID_SLACK_NS) // max(round(window_s * NS), 1)
    return np.flatnonzero(np.diff(number, prepend=number[:1] - 1))


def summarise(
    frames: Frames, starts: Ints, channels: Channels, angle_sigma_rad: Floats
) -> tuple[Windows, Ints]:
    """Average the windows that begin at `starts`; also return the first frame of each row."""
    if len(starts) == len(frames):
        return _single_frames(frames, channels), starts
    turns = _Turns(frames, starts, channels, angle_sigma_rad)
    cuts, blips = turns.steps()
    if cuts or blips:
        phasors = frames.phasors.copy()
        for row, pmu in blips:
            phasors[row, channels.pmu == pmu] = np.nan
        starts = np.union1d(starts, np.array(cuts, int))
        turns = _Turns(Frames(frames.time_ns, phasors), starts, channels, angle_sigma_rad)
    return turns.windows(), starts


def _single_frames(frames: Frames, channels: Channels) -> Windows:
    valid = np.isfinite(frames.phasors)
    count = len(frames)
    return Windows(
        frames.time_ns,
        frames.time_ns,
        np.ones(count, int),
        frames.phasors if valid.all() else np.where(valid, frames.phasors, 0),
        valid.astype(np.float32),
        np.zeros((count, len(channels.pmu_names)), np.float32),
        np.zeros(count),
        np.zeros((count, len(channels.pmu_names)), np.float32),
    )


def _direction(values: Complexes) -> Complexes:
    """Scale to magnitude one; zero stays zero."""
    return np.asarray(values * (1 / np.maximum(np.abs(values), 1e-30)))


class _Sums(NamedTuple):
    """Windows by PMUs, over the frames that both the PMU and the anchor have."""

    frames: Floats
    middle_s: Floats
    """Their mean time, from the window's first."""
    lever: Floats
    """The sum of the squared times from that,"""
    moment: Floats
    """of the times by the deviations,"""
    squares: Floats
    """and of the squared deviations."""
    evidence: Floats
    """The most of those squares that one step or one frame accounts for."""
    changes: Floats
    """The sum of the squared changes of the deviation from frame to frame,"""
    largest_change: Floats
    """and the largest of them."""


class _Turns:
    def __init__(self, frames: Frames, starts: Ints, channels: Channels, sigma: Floats) -> None:
        self.time_ns, self.starts, self.channels = frames.time_ns, starts, channels
        self.sizes = np.diff(starts, append=len(frames))
        layout = channels.trusted, channels.pmu, channels.is_voltage, channels.typical
        self.turn, anchor, healthy, self.shape, self.seen = frame_turns(
            frames.phasors, starts, *layout, _HEALTHY_PU, _WEAK_VOTE
        )
        self.anchor_turn = self.turn[np.arange(len(frames)), self.spread(anchor)]
        relative = self.turn * np.conj(self.anchor_turn)[:, None]
        self.present = (relative != 0).astype(np.float32)
        self.count = self.total(self.present)
        self.slip_rad_per_s = np.zeros(self.count.shape, np.float32)
        if (np.abs(self.total(relative)) < np.sinc(_MOST_SLIP_RAD / 2 / np.pi) * self.count).any():
            relative = self._without_slip(relative)
        self.deviation, self.mean_turn, sums = turn_deviations(relative, starts, self.elapsed_s)
        self.sums, voices = _Sums(*sums), channels.by_pmu(healthy)
        pmu_variance = np.where(voices > 0, channels.by_pmu(healthy * sigma**2), np.inf)
        pmu_variance /= np.maximum(voices, 1) ** 2
        self.anchor_variance = pmu_variance[np.arange(len(starts)), anchor]
        self.variance = pmu_variance + self.anchor_variance[:, None]

    def _without_slip(self, relative: Complexes) -> Complexes:
        """Refer an island's turns to their window's middle, since they run round and round."""
        advance = relative * np.conj(np.roll(relative, 1, axis=0))
        advance[self.starts] = 0
        length_s = self.elapsed_s[self.starts + self.sizes - 1, None]
        slip_rad = np.angle(self.total(advance)) * (self.sizes[:, None] - 1)
        slip_rad *= (np.abs(slip_rad) > _MOST_SLIP_RAD) & (self.count >= LEAST_SAMPLES)
        self.slip_rad_per_s[:] = slip_rad / np.maximum(length_s, 1e-9)
        since_s = self.elapsed_s[:, None] - self.spread(length_s / 2)
        return np.asarray(relative * unit(-self.spread(self.slip_rad_per_s) * since_s))

    def total(self, values: NDArray[Scalar]) -> NDArray[Scalar]:
        return np.add.reduceat(values, self.starts)

    def spread(self, values: NDArray[Scalar]) -> NDArray[Scalar]:
        return np.repeat(values, self.sizes, axis=0)

    @cached_property
    def elapsed_s(self) -> Floats:
        return np.asarray(
            ((self.time_ns - self.spread(self.time_ns[self.starts])) / NS).astype(np.float32)
        )

    def steps(self) -> tuple[list[int], list[tuple[int, int]]]:
        """Return the frames at which a turn steps, and the (frame, PMU) of each one-frame blip."""
        is_uneven = self.sums.evidence > STEP_SIGMAS**2 * self.variance
        cuts: list[int] = []
        blips: list[tuple[int, int]] = []
        is_uneven |= self._has_one_change(cuts)
        for row, pmu in zip(*np.nonzero(is_uneven), strict=True):
            start = self.starts[row]
            seen_frames = start + np.flatnonzero(self.present[start : start + self.sizes[row], pmu])
            found, lone = find_steps(
                self.elapsed_s[seen_frames],
                self.deviation[seen_frames, pmu],
                float(self.variance[row, pmu]),
            )
            cuts += [
                self._placed(seen_frames[after - 1], seen_frames[after], pmu) for after in found
            ]
            blips += [(frame, pmu) for frame in seen_frames[lone].tolist()]
        return cuts, blips

    def _has_one_change(self, cuts: list[int]) -> Bools:
        """Mark the turns that changed mostly at one frame: PMUs may be quieter than was stated.

        A window of a few frames cannot show its own noise, so the other PMUs' is taken, and the
        frame is added to `cuts` at once.
        """
        is_large = self.sums.largest_change > LEAST_STEP_RAD**2
        if (is_short := self.sizes < LEAST_SAMPLES).any() and is_large[is_short].any():
            change = self.deviation - np.roll(self.deviation, 1, axis=0)
            change[self.starts] = 0
            # A step of the anchor shows as everyone else's, until the median is taken off.
            pairs = self.present * np.roll(self.present, 1, axis=0)
            own = (change - row_median(change)[:, None]) ** 2 * pairs
            usual = row_median(np.where(own > 0, own, np.nan))
            limit = np.maximum(_JUMP_MEDIANS**2 * usual, LEAST_STEP_RAD**2)
            cuts += np.flatnonzero((own.max(axis=1) > limit) & self.spread(is_short)).tolist()
        is_most = 3 * self.sums.largest_change > self.sums.changes
        return np.asarray(is_large & is_most & ~is_short[:, None])

    def _placed(self, before: int, after: int, pmu: int) -> int:
        """If the anchor lost frames just at a step, the PMU's own turn tells where it is."""
        rows = before + np.flatnonzero(self.turn[before : after + 1, pmu])
        turn = self.turn[rows, pmu]
        whole = np.angle(self.anchor_turn[after] * np.conj(self.anchor_turn[before]))
        advance = np.angle(turn[1:] * np.conj(turn[:-1])) - whole * np.diff(rows) / (after - before)
        return int(rows[1 + np.abs(advance).argmax()])

    def windows(self) -> Windows:
        pmu, seen = self.channels.pmu, self.seen
        start, start_sigma = self._start_turn()
        phasors = self.shape / np.maximum(seen, 1) * (self.mean_turn * start[:, None])[:, pmu]
        # A PMU that misses frames is compared with the anchor over its own frames only.
        most = np.maximum(seen.max(axis=1, keepdims=True), 1)
        counts = np.maximum(seen / (2 - seen / most), 0)
        drift, spread = self._drift_and_spread()
        return Windows(
            self.time_ns[self.starts],
            self.time_ns[self.starts + self.sizes - 1],
            self.sizes,
            phasors,
            counts,
            drift,
            start_sigma,
            spread,
        )

    def _drift_and_spread(self) -> tuple[Floats, Floats]:
        lever = np.maximum(self.sums.lever, 1e-12)
        slope = self.sums.moment / lever
        explained = slope**2 * lever
        # PMUs may be quieter than was stated. A line takes up only three quarters of a step.
        is_straight = (explained > 0.9 * self.sums.squares) & (self.count > 4)
        is_straight &= explained > self.count * _LEAST_RISE_RAD**2 / 12
        drift = np.where(is_straight | (explained > 16 * self.variance), slope, 0)
        centred = (self.elapsed_s[:, None] - self.spread(self.sums.middle_s)) * self.present
        left = np.abs(self.deviation - centred * self.spread(drift))
        spread = np.maximum.reduceat(left, self.starts)
        # The anchor's own departures show only as everyone else's.
        drift = np.where(self.slip_rad_per_s != 0, self.slip_rad_per_s + slope, drift)
        return drift, np.maximum(spread, row_median(spread)[:, None])

    def _start_turn(self) -> tuple[Complexes, Floats]:
        """Fit the anchor's turn with a steady frequency, and read it at the first frame."""
        turn, elapsed = self.anchor_turn, self.elapsed_s
        there = (turn != 0).astype(np.float32)
        count = np.maximum(self.total(there), 1)
        advance = turn * np.conj(np.roll(turn, 1))
        advance[self.starts] = 0
        spacing = elapsed[self.starts + self.sizes - 1] / np.maximum(self.sizes - 1, 1)
        speed = np.angle(self.total(advance)) / np.maximum(spacing, 1e-9)
        stilled = turn * unit(-self.spread(speed) * elapsed)
        centre = _direction(self.total(stilled))
        left = np.angle(stilled * self.spread(np.conj(centre))) * there
        middle, level = self.total(elapsed * there) / count, self.total(left) / count
        centred = (elapsed - self.spread(middle)) * there
        lever = np.maximum(self.total(centred**2), 1e-12)
        slope = self.total(centred * left) / lever
        scatter = self.total(left**2) / count - level**2 - slope**2 * lever / count
        variance = np.minimum(self.anchor_variance, 1.0)
        first = turn[self.starts]
        steady = (scatter < 4 * variance) | (first == 0)
        start = np.where(steady, centre * unit(level - slope * middle), first)
        added = np.where(steady, np.maximum(variance, scatter) * middle**2 / lever, variance)
        return start, np.sqrt(np.minimum(added, np.pi**2 / 3))
