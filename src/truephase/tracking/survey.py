"""Measure how restless the angles between PMUs are, in ways that no clock's error can spoil.

Second differences have no ramp in them, and medians ignore steps. What they show says whether the
PMUs stand on one feeder or far apart on a grid, and which of them are near each other.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from truephase.arrays import NS, Bools, Floats, Ints, last_known, row_median
from truephase.tracking import priors
from truephase.tracking.pooling import Rows
from truephase.tracking.variables import Variables

Kind = Literal["feeder", "near", "far"]
"""One feeder; or a meshed grid, on which the PMUs may be near each other, or are plainly far."""

_POOLED = 4  # Rows. In their means the flows stand out from the noise four times further.
_LEAST_ROWS = 4 * _POOLED  # With fewer, the sizes of a wide area are assumed.
_MOST_BENDS = 96  # For each pair of PMUs, whose number grows with the square.
_CLIP_SIGMAS = 4.0  # A larger move is taken for a step.
_JUMP_SIGMAS = 2.0  # Of a frame's noise: a jump is no less, and a window's largest is more.
_MEDIAN_SIGMAS = 0.6745  # The median size of a Gaussian.
_LEAST_LOG_VOLTS = 1e-5  # The least usual move of a log voltage. The quietest PMUs make twice this.
_LEAST_SPEED_RAD_PER_S = 1e-3  # The same of the frequency: a tenth of what a large grid makes.
_SAME_PLACE_RAD = 1e-4  # No nearer witness is needed: it is a sixth of a sound clock's own error.


@dataclass(frozen=True, eq=False)
class Moves:
    """What changed into each row. NaN where that is not known."""

    elapsed_s: Floats
    least_s: float
    """The usual time between rows. Noise makes as large a move in any shorter time."""
    angles_rad: Floats
    """Rows by PMUs, less the lone jumps."""
    local: Floats
    """Rows by PMUs by three: the log voltage, the conductance and the susceptance."""
    speed_rad_per_s: Floats
    """The grid's frequency."""

    @cached_property
    def step_s(self) -> Floats:
        return np.maximum(self.elapsed_s, self.least_s)

    @staticmethod
    def into(variables: Variables, rows: Rows, *, bridged: bool = False) -> "Moves":
        """What no clock changes is measured from when it was last seen; if `bridged`, angles too."""
        step_s = np.maximum(np.diff(rows.middle_ns, prepend=rows.middle_ns[:1]) / NS, 1e-3)
        table = np.column_stack([rows.values, rows.speed_rad_per_s])
        change = table - np.vstack([table[:1] * np.nan, last_known(table)[:-1]])
        angles = change[:, variables.angles]
        if not bridged:
            angles = np.diff(rows.values[:, variables.angles], axis=0, prepend=np.nan)
        angles = variables.by_pmu(angles) - np.nan_to_num(rows.step[:, :, 0])
        least_s = float(np.quantile(step_s, 0.25))
        return Moves(step_s, least_s, angles, variables.local(change[:, :-1]), change[:, -1])

    def between(self, variables: Variables, rows: Rows, later: Rows) -> "Moves":
        """Return the moves from each of `rows` to the one of `later` in its place."""
        change, step_s = later.values - rows.values, np.abs(later.middle_ns - rows.middle_ns) / NS
        angles = variables.by_pmu(change[:, variables.angles])
        speed = later.speed_rad_per_s - rows.speed_rad_per_s
        return Moves(step_s, self.least_s, angles, variables.local(change), speed)


@dataclass(frozen=True, eq=False)
class Restlessness:
    """Of some series of angles, as robust standard deviations."""

    window_rad: Floats
    """The part that is white from one row to the next: noise, and quick swings."""
    move: Floats
    """Of a move, over the root of its time in seconds."""
    walk: Floats
    """The same, of the part that lasts: a random walk."""


class Survey:
    def __init__(self, variables: Variables, sample: Rows) -> None:
        """`sample` is any rows in order. Runs of single windows serve best."""
        frames, jumps_rad = sample.frames / sample.windows, np.nan_to_num(sample.step[:, :, 0])
        values = variables.turned(sample.values, -np.cumsum(jumps_rad, axis=0))
        sample = replace(sample, values=values, step=np.nan * sample.step)
        # The short pieces of windows that were cut are noisier than the rest.
        self._rows = rows = sample[np.flatnonzero(frames >= np.quantile(frames, 0.75) / 2)]
        self.variables = variables
        self.moves = Moves.into(variables, rows)
        self.moves.angles_rad[rows.erratic] = np.nan
        self.is_thin = len(rows) < _LEAST_ROWS

    def usual(self, moves: Floats) -> Floats:
        """Return each column's usual move over the root of its time."""
        step_s = self.moves.step_s[1:].reshape(-1, *[1] * (moves.ndim - 1))
        return _sigma(self._surprises(moves) / np.sqrt(2 * step_s))

    def _surprises(self, moves: Floats) -> Floats:
        """Return each move but the first, less what the rate of the one before foretold."""
        elapsed_s = self.moves.elapsed_s.reshape(-1, *[1] * (moves.ndim - 1))
        return np.asarray(moves[1:] - moves[:-1] * elapsed_s[1:] / elapsed_s[:-1])

    def restlessness(self, moves_rad: Floats) -> Restlessness:
        """`moves_rad` is the sample's rows by any columns."""
        is_single = self._rows.windows[1:] == self._rows.windows.min()
        window = _sigma(self._surprises(moves_rad)[is_single]) / np.sqrt(6)
        bends, noise = self._bends(self._without_steps(moves_rad))
        both = _sigma(bends)
        # A walk that is a third of the noise cannot be told from none.
        walk = np.sqrt(np.fmax(both**2 - noise * window**2, both**2 / 9))
        move = self.usual(moves_rad)
        return Restlessness(
            np.where(np.isnan(window), move * np.sqrt(self.moves.least_s), window), move, walk
        )

    def _without_steps(self, moves: Floats) -> Floats:
        most = _CLIP_SIGMAS * self.usual(moves) * np.sqrt(self.moves.step_s[:, None])
        elapsed_s = self.moves.elapsed_s[:, None]
        rates = np.pad(moves / elapsed_s, ((2, 2), (0, 0)), constant_values=np.nan)
        steady = row_median(sliding_window_view(rates, 5, axis=0)) * elapsed_s
        return np.asarray(steady + np.clip(moves - steady, -most, most))

    def _bends(self, moves: Floats) -> tuple[Floats, float]:
        """Return second differences of pooled rows, scaled so that a unit random walk gives 1.

        Also return the variance that white noise of 1 in each row gives.
        """
        if len(moves) < 3 * _POOLED:
            return moves[:0], 0.0
        table = np.column_stack([self.moves.elapsed_s, np.isnan(moves), np.nan_to_num(moves)])
        sums = np.cumsum(np.vstack([0 * table[:1], np.cumsum(table, axis=0)]), axis=0)
        means = (sums[_POOLED:] - sums[:-_POOLED]) / _POOLED
        change = means[_POOLED:] - means[:-_POOLED]
        time_s, (lost, moved) = change[:, :1], np.split(change[:, 1:], 2, axis=1)
        speed = np.where(lost > 1 / 2, np.nan, moved) / time_s
        scale = np.sqrt((time_s[_POOLED:] + time_s[:-_POOLED]) / 2)
        noise = 6 / _POOLED / float(np.median(scale)) ** 2
        return (speed[_POOLED:] - speed[:-_POOLED]) * scale, noise

    @cached_property
    def from_the_median(self) -> Floats:
        """The sample's moves of each angle from the median PMU's."""
        return np.asarray(self.moves.angles_rad - row_median(self.moves.angles_rad)[:, None])

    @cached_property
    def _angles_and_magnitudes(self) -> tuple[Floats, Floats]:
        """By PMU: the random walks of its angle and log magnitude from the median PMU's, or NaN."""
        volts, frames = self.moves.local[:, :, 0], np.median(self._rows.frames / self._rows.windows)
        # Swings look like noise from window to window, but not from frame to frame.
        most_rad, found = _sigma(self._rows.jump_rad) / np.sqrt(frames) / _JUMP_SIGMAS, []
        # An island, or a clock that is a second off, moves ten times further than any flows do.
        is_wild = self.usual(self.from_the_median) > 10 * priors.WIDE_WALK
        is_wild &= 2 * is_wild.sum() < is_wild.size
        for moves in (np.where(is_wild, np.nan, own) for own in (self.moves.angles_rad, volts)):
            moves = moves - row_median(moves)[:, None]
            bends, noise = self._bends(self._without_steps(moves))
            # A clock may curve, but smoothly, so only the bends' own changes count here.
            rough = _sigma(bends[_POOLED:] - bends[:-_POOLED]) / np.sqrt(3)
            white = np.fmin(self.restlessness(moves).window_rad, np.nan if found else most_rad)
            found += [rough, np.sqrt(np.maximum(rough**2 - 2 * noise * white**2, 0))]
        return np.array(found[:2]), np.array(found[2:])

    def _is_restless(self, apart_rad: Floats) -> bool:
        """Tell whether the angles move more than a feeder's do: most, or one that is far `apart`."""
        (_, angles), (magnitudes, _) = self._angles_and_magnitudes
        feeder = priors.FEEDER_ANGLE_FOR_MAGNITUDE * magnitudes
        feeder = np.where(self._has_currents, feeder, np.minimum(feeder, priors.FEEDER_WALK))
        is_restless = np.where(np.isnan(angles + feeder), np.nan, angles > self._margin * feeder)
        is_one = (is_restless > 0) & (apart_rad > 3 * priors.FEEDER_APART_RAD)
        return bool(row_median(is_restless) >= 1 / 2 or is_one.any())

    def shaken(self, moves: Moves, least: float) -> Bools:
        """Mark the rows in which a disturbance moved the angles further than a feeder's would move.

        The frequency, or several PMUs' magnitudes or currents, must make `least` usual moves.
        """
        least_moves, usual = least * np.sqrt(moves.step_s), self.usual_moves
        is_stirred = np.abs(moves.local) > least_moves[:, None, None] * usual.local
        is_disturbed = is_stirred.any(axis=2).sum(axis=1) > 1
        is_disturbed |= np.abs(moves.speed_rad_per_s) > least_moves * usual.speed_rad_per_s
        angles, sizes = (
            np.fmax.reduce(own, axis=1) - np.fmin.reduce(own, axis=1)
            for own in (moves.angles_rad, moves.local[:, :, 0])
        )
        feeder = np.maximum(priors.FEEDER_ANGLE_FOR_MAGNITUDE * sizes, priors.SWITCHING_RAD)
        return np.asarray(is_disturbed & (angles > feeder) & (not self.is_thin))

    @cached_property
    def usual_moves(self) -> Moves:
        """The usual size of each, over the root of its time. Angles are from the median PMU's."""
        local, angles = self.usual(self.moves.local), self.usual(self.from_the_median)
        local[:, 0] = np.maximum(local[:, 0], _LEAST_LOG_VOLTS)
        # Currents have no natural floor, so each part is held to a share of the other's.
        local[:, 1:] = np.maximum(
            local[:, 1:], local[:, 1:].max(axis=1, keepdims=True) / 10 + 1e-30
        )
        angles = np.fmax(angles, np.fmax(row_median(angles) / 2, priors.LEAST_NOISE_RAD))
        speed = np.fmax(self.usual(self.moves.speed_rad_per_s), _LEAST_SPEED_RAD_PER_S)
        return Moves(np.ones(1), self.moves.least_s, angles, local, speed)

    def kind(self, apart_rad: Floats, unbalance: float, moves: Moves) -> Kind:
        """Return what the PMUs stand on.

        `apart_rad` is each one's angle from the median PMU's. `unbalance` is that of a typical PMU's
        currents, or NaN. `moves` are those of the whole recording.
        """
        if row_median(apart_rad) > priors.FEEDER_APART_RAD:
            return "far"
        if unbalance > priors.FEEDER_UNBALANCE:
            return "feeder"
        if self._is_restless(apart_rad):
            return "far"
        is_balanced = unbalance <= priors.FEEDER_UNBALANCE and not self._is_resistive
        is_shaken = self.shaken(moves, 2 * priors.STIRRED_MOVES).any()
        return "near" if is_balanced or is_shaken else "feeder"

    @property
    def _is_resistive(self) -> bool:
        """Tell whether the magnitudes plainly move further than the angles, as on a feeder."""
        (angles, _), (_, magnitudes) = self._angles_and_magnitudes
        lead = np.where(self._has_currents, magnitudes - self._margin * angles, np.nan)
        return bool(row_median(lead) > 0)

    @property
    def _has_currents(self) -> Bools:
        return np.asarray(np.isfinite(self.moves.local[:, :, 1]).any(axis=0))

    @property
    def _margin(self) -> float:
        """For how well the ratio of two walks is known."""
        return float(1 + np.sqrt(_LEAST_ROWS / len(self._rows)))

    @cached_property
    def distance(self) -> Floats:
        """PMUs by PMUs: the usual bend of the angle between two. Far, where it is not known."""
        bends = self._bends(self.moves.angles_rad)[0] * np.sqrt(_POOLED)
        bends = bends[:: 1 + len(bends) // _MOST_BENDS].T.astype(np.float32, order="C")
        found = np.full((len(bends), len(bends)), np.nan)
        for pmu in range(len(bends)) if bends.size else ():
            found[pmu, pmu:] = found[pmu:, pmu] = row_median(np.abs(bends[pmu:] - bends[pmu]))
        found = np.hypot(found / _MEDIAN_SIGMAS, _SAME_PLACE_RAD)
        return np.where(np.isnan(found), np.fmax.reduce(found, axis=None, initial=1e-3), found)

    @staticmethod
    def places(count: int) -> Ints:
        """Return which of a recording's windows to survey: eight runs of 64, evenly spread."""
        firsts = np.linspace(0, max(count - 64, 0), 8).astype(int)
        return np.unique(np.minimum(firsts[:, None] + np.arange(64), count - 1))


def _sigma(values: Floats) -> Floats:
    """Return each column's standard deviation about zero, from its median size; or NaN."""
    if not len(values):
        return np.full(values.shape[1:], np.nan)
    return np.asarray(row_median(np.moveaxis(np.abs(values), 0, -1)) / _MEDIAN_SIGMAS)
