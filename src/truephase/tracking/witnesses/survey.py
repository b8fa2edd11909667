"""Measure how restless the angles between PMUs are, in ways that no clock's error can spoil.

Second differences have no ramp in them, and medians ignore steps. What they show says whether the
PMUs stand on one feeder or far apart on a grid, and which of them are near each other.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from truephase.arrays import Bools, Floats, Ints, row_median
from truephase.tracking import priors
from truephase.tracking.pooling import Rows
from truephase.tracking.variables import Variables
from truephase.tracking.witnesses.moves import Moves

_POOLED = 4  # Rows. In their means the flows stand out from the noise four times further.
_LEAST_ROWS = 4 * _POOLED  # With fewer, the sizes of a wide area are assumed.
_MOST_BENDS = 96  # For each pair of PMUs, whose number grows with the square.
_CLIP_SIGMAS = 4.0  # A larger move is taken for a step.
_JUMP_SIGMAS = 2.0  # Of a frame's noise: a jump is no less, and a window's largest is more.
_JUMPED = 2.0  # Times a window's usual largest jump, which is itself over two sigmas.
_MEDIAN_SIGMAS = 0.6745  # The median size of a Gaussian.
_LEAST_LOG_VOLTS = 1e-5  # The least usual move of a log voltage. The quietest PMUs make twice this.
_LEAST_SPEED_RAD_PER_S = 1e-3  # The same of the frequency: a tenth of what a large grid makes.
_SAME_PLACE_RAD = 1e-4  # No nearer witness is needed: it is a sixth of a sound clock's own error.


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

    def _without_steps(self, moves: Floats, kept_share: float = 1.0) -> Floats:
        """Cut each move that stands out from those beside it to a share of the limit."""
        most = _CLIP_SIGMAS * self.usual(moves) * np.sqrt(self.moves.step_s[:, None])
        steady = self.moves.steady(moves, 5)  # Two steps close together leave its median alone.
        away = moves - steady
        return np.asarray(
            steady + np.where(np.abs(away) > most, np.sign(away) * most * kept_share, away)
        )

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

    def walk_limits(
        self, moves: Floats, most_noise: Floats | float = np.nan
    ) -> tuple[Floats, Floats]:
        """Return the most and the least that each PMU's random walk from the median PMU may be.

        The first takes all its moves for the walk. The second takes off twice its white noise.
        """
        moves = moves - row_median(moves)[:, None]
        bends, noise = self._bends(self._without_steps(moves))
        # A clock may curve, but smoothly, so only the bends' own changes count here.
        most = _sigma(bends[_POOLED:] - bends[:-_POOLED]) / np.sqrt(3)
        white = np.fmin(self.restlessness(moves).window_rad, most_noise)
        return most, np.sqrt(np.maximum(most**2 - 2 * noise * white**2, 0))

    @property
    def frame_noise_rad(self) -> Floats:
        """The most that the noise of its frames adds to each PMU's angle in a window.

        Swings look like noise from window to window, but not from frame to frame.
        """
        frames = np.median(self._rows.frames / self._rows.windows)
        return np.asarray(_sigma(self._rows.jump_rad) / np.sqrt(frames) / _JUMP_SIGMAS)

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def margin(self) -> float:
        """A factor for how well the ratio of two walks is known."""
        return float(1 + np.sqrt(_LEAST_ROWS / len(self._rows)))

    def shaken(self, moves: Moves, least: float, least_rad: float = priors.SWITCHING_RAD) -> Bools:
        """Mark the rows in which a disturbance moved the angles further than a feeder's would move.

        The frequency, or several PMUs' magnitudes or currents, must make `least` usual moves, and
        the angles `least_rad`.
        """
        least_moves, usual = least * np.sqrt(moves.step_s), self.usual_moves
        is_stirred = np.abs(moves.local) > least_moves[:, None, None] * usual.local
        is_disturbed = is_stirred.any(axis=2).sum(axis=1) > 1
        is_disturbed |= np.abs(moves.speed_rad_per_s) > least_moves * usual.speed_rad_per_s
        angles, sizes = (
            np.fmax.reduce(own, axis=1) - np.fmin.reduce(own, axis=1)
            for own in (moves.angles_rad, moves.local[:, :, 0])
        )
        feeder = np.maximum(priors.FEEDER_ANGLE_FOR_MAGNITUDE * sizes, least_rad)
        return np.asarray(is_disturbed & (angles > feeder) & (not self.is_thin))

    def have_jumped(self, rows: Rows) -> Bools:
        """Mark the rows in which most PMUs' own angles jumped, as only switching makes them."""
        usual_rad = np.fmax(row_median(np.abs(self._rows.jump_rad).T), priors.LEAST_NOISE_RAD)
        return np.asarray(
            2 * (np.abs(rows.jump_rad) > _JUMPED * usual_rad).sum(axis=1)
            > np.isfinite(rows.jump_rad).sum(axis=1)
        )

    @cached_property
    def usual_moves(self) -> Moves:
        """The usual size of each, over the root of its time. Angles are from the median PMU's."""
        angles = self.moves.angles_rad - row_median(self.moves.angles_rad)[:, None]
        local, sizes = self.usual(self.moves.local), self.usual(angles)
        local[:, 0] = np.maximum(local[:, 0], _LEAST_LOG_VOLTS)
        # Currents have no natural floor, so each part is held to a share of the other's.
        local[:, 1:] = np.maximum(
            local[:, 1:], local[:, 1:].max(axis=1, keepdims=True) / 10 + 1e-30
        )
        sizes = np.fmax(sizes, np.fmax(row_median(sizes) / 2, priors.LEAST_NOISE_RAD))
        speed = np.fmax(self.usual(self.moves.speed_rad_per_s), _LEAST_SPEED_RAD_PER_S)
        return Moves(np.ones(1), self.moves.least_s, sizes, local, speed)

    @cached_property
    def distance(self) -> Floats:
        """PMUs by PMUs: the usual bend of the angle between two. Far, where it is not known."""
        moves = self.moves.angles_rad - row_median(self.moves.angles_rad)[:, None]
        bends = self._bends(self._without_steps(moves, kept_share=0))[0] * np.sqrt(_POOLED)
        bends = bends[:: 1 + len(bends) // _MOST_BENDS].T.astype(np.float32, order="C")
        found: Floats = np.full((len(bends), len(bends)), np.nan)
        for pmu in range(len(bends)) if bends.size else ():
            found[pmu, pmu:] = found[pmu:, pmu] = row_median(np.abs(bends[pmu:] - bends[pmu]))
        found[:] = np.hypot(found / _MEDIAN_SIGMAS, _SAME_PLACE_RAD)
        found[np.isnan(found)] = np.fmax.reduce(found, axis=None, initial=10 * _SAME_PLACE_RAD)
        return np.asarray(found)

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
