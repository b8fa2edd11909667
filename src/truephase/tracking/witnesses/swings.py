"""What the flows of a wide area do to each node's phase, against its parent's.

Three terms are added to the model, and their sizes are the node's own, as surveyed:

- a wander, and a drift as plants ramp, both in proportion to its usual random walk;
- swings. A node may move by as many of its usual moves as the things that no clock can touch have
  moved by theirs: its own PMUs' magnitudes and currents, the other PMUs' angles, and the frequency.
  Its weights on those pass within a minute or so. An oscillation therefore comes back to where it
  began, and a trip leaves a lasting step.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from truephase.arrays import NS, Bools, Floats, Ints, row_median
from truephase.tracking import priors
from truephase.tracking.pooling import Rows
from truephase.tracking.witnesses.moves import Moves
from truephase.tracking.witnesses.survey import Survey
from truephase.tracking.witnesses.tree import Tree

_OTHERS_SIGMAS = 3.0
"""No angle counts for over this many times the median one, so that a wrong clock is no swing."""
_MOST_SIGMAS = 1.5  # In a disturbance, no one move of a node is taken to be more unlikely.
_MOST_RATIO = 100.0  # Times what was expected, so that a gross step of a clock still shows.
_SWITCHED_STIR = 25.0  # Jumps at most PMUs count as signs of five usual moves.
_STEADY_ROWS = 15  # Longer than the slowest swings, which last some 4 s each way.
_STIRRED_S = 5.0  # Swings die away in about this time.


@dataclass(frozen=True, eq=False)
class _Signs:
    """Moves that no one clock makes, each over its usual size; zero where not known."""

    local: Floats
    """Rows by PMUs by three."""
    angles: Floats
    """Rows by PMUs."""
    speed: Floats


class Swings:
    def __init__(self, survey: Survey, tree: Tree, rows: Rows, apart_rad: Floats) -> None:
        """`apart_rad` is each node's standing angle from its siblings."""
        self.tree, sample = tree, survey.moves
        sizes = survey.restlessness(tree.contrasts(sample.angles_rad))

        def allowed(measured: Floats, least: float) -> Floats:
            floor = np.where(np.isnan(measured) | survey.is_thin, priors.WIDE_WALK, least)
            return np.asarray(np.fmax(measured, floor) * (tree.parent >= 0))

        self.walk = allowed(sizes.walk, 0.0)
        """By node, in radians over the root of a second."""
        self.move = allowed(sizes.move, priors.LEAST_NOISE_RAD)
        """The same, of all its usual moves and not only those that last."""
        self.window_rad = allowed(sizes.window_rad, priors.LEAST_NOISE_RAD) * priors.WHITE_MARGIN
        self.drift_rad = np.hypot(
            priors.DISPATCH_FOR_WALK * self.walk, priors.DISPATCH.share * np.nan_to_num(apart_rad)
        )
        self._survey, self._usual = survey, survey.usual_moves
        self._locals = tree.under @ np.isfinite(self._usual.local).sum(axis=1)
        self._others = np.maximum(tree.pmus - tree.under.sum(axis=1), 1)

        self._areas = [tree.members[root] for root in np.unique(tree.area)]
        moves = self._by_area(Moves.into(survey.variables, rows, bridged=True))
        self._is_shaken = survey.shaken(moves, priors.DISTURBED_MOVES)
        self._signs = signs = self._signs_of(moves)
        self._shared = signs.angles @ signs.angles.T
        apart_s = np.abs(rows.middle_ns - rows.middle_ns[:, None]) / NS
        self._passing = (1 - priors.SWING_FRESH_SHARE**2) * np.exp(-apart_s / priors.SWING_WEIGHT_S)
        # What switching does follows no weights that swings could teach.
        self._is_switched = survey.have_jumped(rows)
        self._passing *= np.outer(~self._is_switched, ~self._is_switched)
        np.fill_diagonal(self._passing, 1)
        self._energy = self._energy_of(signs)
        self._scale = self.move * self._excess(moves, rows, apart_s)
        """Rows by nodes: the move for a unit move of the signs."""

    def _excess(self, moves: Moves, rows: Rows, apart_s: Floats) -> Floats:
        """Return rows by nodes: how many times further each moved in a disturbance than expected.

        A line that opens beside a node moves it further than its usual moves would suggest.
        """
        # The plainer the disturbance, the more it may do. It may straddle two rows, either way.
        stir = np.maximum(
            self._energy / moves.step_s[:, None], _SWITCHED_STIR * self._is_switched[:, None]
        )
        stir = sliding_window_view(np.pad(stir, ((1, 1), (0, 0))), 3, axis=0).max(axis=2)
        own = self.tree.contrasts(np.where(rows.erratic, np.nan, moves.angles_rad))
        # A steady rate is a clock's, and no part of a disturbance.
        own = np.nan_to_num(np.fmin(own**2, (own - moves.steady(own, _STEADY_ROWS)) ** 2))
        near = np.exp(-apart_s / _STIRRED_S)
        expected = (self._energy + moves.step_s[:, None]) * self.move**2 + 1e-30
        own *= stir > priors.STIRRED_MOVES**2
        ratio = np.sqrt(
            np.maximum(near @ own / (near @ expected), own / expected / _MOST_SIGMAS**2)
        )
        return np.asarray(np.maximum(np.minimum(ratio, np.minimum(stir, _MOST_RATIO)), 1))

    def _by_area(self, moves: Moves) -> Moves:
        """Take each angle's move from the median one's in its own synchronous area."""
        angles = moves.angles_rad.copy()
        for pmus in self._areas:
            angles[:, pmus] -= row_median(angles[:, pmus])[:, None]
        return replace(moves, angles_rad=angles)

    def _signs_of(self, moves: Moves) -> _Signs:
        angles = moves.angles_rad / self._usual.angles_rad
        for pmus in self._areas:
            most = _OTHERS_SIGMAS * row_median(np.abs(angles[:, pmus]))[:, None] * (len(pmus) > 2)
            angles[:, pmus] = np.clip(angles[:, pmus], -most, most)
        every = (
            moves.local / self._usual.local,
            angles,
            moves.speed_rad_per_s / self._usual.speed_rad_per_s,
        )
        return _Signs(*map(np.nan_to_num, every))

    def _energy_of(self, signs: _Signs) -> Floats:
        """Return rows by nodes: the diagonal of `_products`."""
        local, angles = (signs.local**2).sum(axis=2), signs.angles**2
        others = angles.sum(axis=1, keepdims=True) - (self.tree.under @ angles.T).T
        local = (self.tree.under @ local.T).T / np.maximum(self._locals, 1)
        return np.asarray(
            (local + np.maximum(others, 0) / self._others + signs.speed[:, None] ** 2) / 3
        )

    def _products(self, node: int) -> Floats:
        """Return rows by rows: the mean product of the signs that speak for a node."""
        signs, members = self._signs, self.tree.members[node]
        local, angles = (
            signs.local[:, members].reshape(len(signs.speed), -1),
            signs.angles[:, members],
        )
        own = np.column_stack([local / np.sqrt(max(self._locals[node], 1)), signs.speed])
        return np.asarray(
            (own @ own.T + (self._shared - angles @ angles.T) / self._others[node]) / 3
        )

    def covariance(self, node: int) -> Floats:
        """Return that of the swings alone, rows by rows."""
        scale = self._scale[:, node]
        moves = self._products(node) * self._passing * np.outer(scale, scale)
        total = np.cumsum(np.cumsum(moves, axis=0), axis=1)
        # Machines swing out of phase with what is measured, so the rows beside a move are off too.
        quick = np.pad(np.maximum(moves.diagonal(), 0), 1)
        quick = np.maximum(quick[1:-1], np.maximum(quick[:-2], quick[2:]))
        return np.asarray(total + np.diag(priors.SWING_WHITE_SHARE**2 * quick))

    def within(self, rows: Rows, row: Ints, windows: Rows) -> tuple[Floats, Bools]:
        """Return how far the swings may have carried each window from its one of the last `rows`.

        That is a variance, as windows by nodes. Also mark the windows that a disturbance shook.
        """
        survey, place = self._survey, row - len(rows)
        moves = self._by_area(survey.moves.between(survey.variables, rows[row], windows))
        is_shaken = self._is_shaken[place] & (rows.first_ns[row] == windows.first_ns)
        is_shaken |= survey.shaken(moves, priors.DISTURBED_MOVES)
        return self._energy_of(self._signs_of(moves)) * self._scale[place] ** 2, is_shaken
