"""The one model of the angles. For PMU p, in a row at time t:

    y[p] = phase[parent of p] + w[p]' x + drift[p] + wander[p] + noise[p] + clock[p]
    clock[p] = offset + rate (t - t0) + ageing (t - t0)^2, from each change at t0; zero before

On a feeder every PMU has one parent, the grid's own phase, of which nothing is assumed. On a meshed
grid the parents form a tree, each with a drift, a wander and swings of its own in place of w' x:
see `witnesses/`. All these terms are Gaussian, and independent between nodes. So each node's rows
have one covariance matrix, and this module builds it. `course.py` fits the clocks.
`docs/estimator.md` gives the derivation.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from truephase.arrays import NS, Bools, Floats, Ints
from truephase.stored import Stored
from truephase.tracking import priors
from truephase.tracking.operating_point import OperatingPoint
from truephase.tracking.pooling import Rows
from truephase.tracking.precision import Precision
from truephase.tracking.witnesses.swings import Swings
from truephase.tracking.witnesses.tree import Tree


@dataclass(frozen=True, eq=False)
class Noise:
    """The sizes that are learned from the data, by PMU."""

    window: Stored
    """The variance of the white noise in a window of `frames` frames, in rad^2."""
    scales: Stored
    """Two by PMUs: the variances of the wander and of the passing weights, over their priors'."""
    frames: float

    def white(self, rows: Rows) -> Floats:
        """Return rows by PMUs. A longer window is no quieter, since loads move within it."""
        windows = np.minimum(rows.frames / self.frames, rows.windows)
        return np.asarray(self.window / windows[:, None])


class Model:
    """The covariance of some rows. The first `vouched` of them are of clocks known to be right.

    A step that the feeder's model gives is one more vouched row: it measures the difference between
    two rows, with no clock in it. Those come first of all.

    Attributes:
        angles_rad: PMUs by rows: y, or zero where it is not `used`.
        used: PMUs by rows.
        x: rows by weights, without the model's steps.
    """

    def __init__(
        self,
        rows: Rows,
        vouched: int,
        point: OperatingPoint,
        noise: Noise,
        tree: Tree,
        swings: Swings | None = None,
    ) -> None:
        self.tree, self.swings, pmus = tree, swings, tree.pmus
        if swings is not None:  # They take the place of all that follows a feeder's flows.
            rows = replace(rows, move_rad=0 * rows.move_rad, switched_rad=0 * rows.move_rad)
            noise = Noise(swings.window_rad[:pmus] ** 2, np.ones((2, pmus)), noise.frames)
        is_single = rows.windows == 1
        steps = 1 + np.flatnonzero(rows.is_modelled[1:] & is_single[1:] & is_single[:-1])
        self._steps = steps = steps[steps > vouched]
        self.rows = Rows.joined([rows[steps], rows]) if steps.size else rows
        self.own_rows = rows[vouched:]
        """Those that are not vouched for."""
        self.vouched, self.point = steps.size + vouched, point
        angles, self.x, self._lost = point.split(rows.values)
        angles = np.vstack([rows.modelled_rad[steps], angles])
        self.present: Bools = np.isfinite(angles).T
        self.used: Bools = self.present & ~self.rows.erratic.T
        self.angles_rad: Floats = np.where(self.used, angles.T, 0)
        self.white = np.vstack([rows.modelled_variance[steps], noise.white(rows) + rows.doubt]).T
        time_s = (rows.middle_ns - rows.middle_ns[-1]) / NS
        apart_s = np.abs(time_s - time_s[:, None])
        wander, decays = _wander(rows, vouched)
        epoch = np.cumsum(rows.switched_rad > 0)  # Switching draws the passing weights afresh.
        self._passing = priors.PASSING_WEIGHT_SHARE**2 * np.exp(
            -apart_s / priors.PASSING_WEIGHT_S - np.abs(epoch - epoch[:, None])
        )
        products, lasting = self.x @ self.x.T, np.cumsum(rows.switched_rad**2)
        fading = decays * priors.UNEXPLAINED_SHARE * rows.move_rad
        self._shared = priors.LEVEL_RAD**2 + self.x @ point.prior @ self.x.T + fading @ fading.T
        self._shared += np.minimum(lasting, lasting[:, None])
        self._learned = np.array([wander, products * self._passing])
        last = priors.UNMEASURED.drift if swings is None else priors.DISPATCH
        drifts = (*priors.DRIFTS, priors.SEASONS, last)
        self._drift_times_s = np.array([drift.time_s for drift in drifts])
        self._drifts = _smooth(apart_s / self._drift_times_s[:, None, None])
        apart_rad, quiet = point.apart_rad * (swings is None), priors.MEASURED.wander_rad
        sizes, self._variances = np.zeros((len(drifts), len(tree))), np.zeros((2, len(tree)))
        sizes[:, :pmus] = [np.hypot(drift.rad, drift.share * apart_rad) for drift in drifts]
        sizes[-1, :pmus] *= point.blindness
        wander_rad = quiet + point.blindness * (priors.UNMEASURED.wander_rad - quiet)
        self._variances[:, :pmus] = noise.scales * [wander_rad**2, np.ones(pmus)]
        if swings is not None:
            sizes[-1] = swings.drift_rad
            self._variances[0] += swings.walk**2 * priors.WANDER_S / 2
        self.noise, self._drift_variance = noise, sizes.T**2
        # What is filled in for a lost variable is wrong in the same way while it stays lost.
        kind = np.unique(self._lost[:, 0], return_inverse=True)[1]
        self._gaps = (kind == kind[:, None]) * np.exp(-apart_s / priors.PASSING_WEIGHT_S)
        self._blocks: dict[int, Floats] = {}
        self._precision = Precision(tree, self.used, self._with_noise)

    def signal(self, node: int) -> Floats:
        """Return the covariance of what the grid does to a node's own step, rows by rows."""
        covariance = np.tensordot(self._drift_variance[node], self._drifts, 1)
        covariance += np.tensordot(self._variances[:, node], self._learned, 1)
        if self.swings is not None:
            covariance += self.swings.covariance(node)
        if node < self.tree.pmus:
            covariance += self._shared
            if (lost := np.sqrt(self._lost[:, node])).any():
                covariance += self._gaps * np.outer(lost, lost)
        elif self.swings is not None:
            covariance += priors.LEVEL_RAD**2 + np.diag(self.node_white(self.rows, [node])[:, 0])
        return self._both_with_steps(covariance)

    def _with_noise(self, node: int) -> Floats:
        covariance = self.signal(node)
        if node < self.tree.pmus:
            covariance[np.diag_indices_from(covariance)] += self.white[node]
        return covariance

    def node_white(self, rows: Rows, nodes: slice | list[int] = slice(None)) -> Floats:
        """Return rows by nodes: the variance of a wide area's quick swings, or of a PMU's noise."""
        assert self.swings is not None
        return replace(self.noise, window=self.swings.window_rad[nodes] ** 2).white(rows)

    def _both_with_steps(self, covariance: Floats) -> Floats:
        return self._with_steps(self._with_steps(covariance).T)

    def _with_steps(self, by_row: Floats) -> Floats:
        """Put the differences at the model's steps before the rows."""
        if not self._steps.size:
            return np.asarray(by_row)
        return np.concatenate([by_row[self._steps] - by_row[self._steps - 1], by_row])

    def _without_steps(self, weighed: Floats) -> Floats:
        """Lay the steps' part of some PMUs' weighed angles on their rows: the transposed map."""
        of_steps, of_rows = weighed[:, : self._steps.size], weighed[:, self._steps.size :].copy()
        of_rows[:, self._steps] += of_steps
        of_rows[:, self._steps - 1] -= of_steps
        return of_rows

    def weigh(self, angles_rad: Floats) -> Floats:
        """Return Q times `angles_rad`, which is PMUs by rows by any columns.

        Q is the inverse covariance of all the PMUs' rows, with the inner nodes eliminated.
        """
        return self._precision.weigh(angles_rad)

    @cached_property
    def weighed_by_node(self) -> Floats:
        """Nodes by rows: Q times the angles, summed over each node's PMUs."""
        return np.asarray(
            self.tree.under @ self.weigh(self.centred(self.angles_rad)[..., None])[..., 0]
        )

    @cached_property
    def lone_jumps(self) -> tuple[Ints, Ints, Floats, Floats]:
        """The row, PMU, size and variance of each. Rows are counted from the first not vouched for.

        A PMU that may share the clock which jumped, and whose angles ran on, has a jump of zero.
        """
        rows, shared = self.own_rows, self.tree.shared
        step = np.where(rows.has_lone_jump[:, :, None], rows.step, np.nan).astype(float)
        for row, pmu in np.argwhere(rows.has_lone_jump & (shared >= 0)).tolist():
            ran_on = np.abs(rows.jump_rad[row]) < abs(step[row, pmu, 0]) / 4
            step[row, ran_on & (shared == shared[pmu])] = 0, 4 * step[row, pmu, 1]
        at, pmus = np.nonzero(np.isfinite(step[:, :, 0]))
        return at, pmus, step[at, pmus, 0], step[at, pmus, 1]

    @cached_property
    def slopes(self) -> Floats:
        """The same rows by PMUs: each plain slope within a window, against the witnesses'; or 0."""
        own, nothing = (
            np.nan_to_num(self.own_rows.drift_rad_per_s),
            np.zeros((len(self.own_rows), len(self.tree))),
        )
        theirs = self.tree.testimony(np.where(self.used.T[self.vouched :], own, np.nan), nothing)[0]
        least = np.abs(theirs)
        if self.swings is not None:  # An angle that swings always has some slope.
            least = np.maximum(least, priors.DISTURBED_MOVES * self.swings.move[: self.tree.pmus])
        return np.where(np.abs(own - theirs) > least, own - theirs, 0)

    @cached_property
    def first_used(self) -> Ints:
        """The first row in which each node has an angle."""
        return np.asarray((self.tree.under @ self.used > 0).argmax(axis=1))

    def centred(self, angles_rad: Floats) -> Floats:
        """Take each area's mean off. Q ignores it, but only to rounding, which radians outweigh."""
        sums, counts = (self.tree.under @ own for own in (angles_rad * self.used, self.used * 1.0))
        return np.asarray(angles_rad - (sums / np.maximum(counts, 1))[self.tree.area])

    def own_block(self, node: int) -> Floats:
        """Return the part of Q that joins the rows of a node's PMUs to each other."""
        if self.swings is not None:  # Each is needed once, and there may be thousands.
            return self._precision.block(node)
        if node not in self._blocks:
            self._blocks[node] = self._precision.block(node)
        return self._blocks[node]

    def gram(self, shapes: Floats, nodes: Ints) -> Floats:
        """Return S' Q S, where each column of `shapes` is on the one of `nodes` in its place."""
        return self._precision.gram(shapes, nodes)

    def likelier_scales(self, weighed: Floats) -> Floats:
        """Return `Noise.scales` after one of MacKay's steps towards the likeliest.

        `weighed` is Q times the angles that the clocks leave, PMUs by rows.
        """
        learned = np.array([self._both_with_steps(own) for own in self._learned])
        variances = self._variances[:, : len(weighed)]
        found = variances * np.einsum("kpr,pr->kp", weighed @ learned, weighed)
        traces = [np.tensordot(learned, self.own_block(p)) for p in range(len(weighed))]
        samples = variances * np.transpose(traces) + priors.PRIOR_SAMPLES
        likeliest = (self.noise.scales * found + priors.PRIOR_SAMPLES) / samples
        return np.asarray(np.minimum(likeliest, priors.MOST_OVER_PRIOR**2))

    @cached_property
    def _lasting(self) -> Floats:
        return np.asarray(self.x @ self.point.prior)

    def weights(self, weighed: Floats, row: int) -> Floats:
        """Return the likeliest weights at a row, PMUs by weights."""
        passing = np.outer(self.noise.scales[1], self._passing[row - self._steps.size])
        weighed = self._without_steps(weighed)
        return np.asarray(weighed @ self._lasting + (passing * weighed) @ self.x)

    def weight_covariance(self, pmu: int, other: int) -> Floats:
        """Return half of what is unknown of the difference of two PMUs' weights, at the last row.

        That is one PMU's share. What all the weights have in common is never learned or needed.
        """
        passing = np.outer(self.noise.scales[1, [pmu, other]], self._passing[-1])
        shared = self.x @ self.point.prior + self.x * passing[:, :, None]
        ours, theirs = map(self._with_steps, shared)
        prior = 2 * self.point.prior + passing[:, -1].sum() * np.eye(self.x.shape[1])
        count = self.x.shape[1]
        gram = self.gram(np.hstack([ours, -theirs]), np.repeat([pmu, other], count))
        learned = gram.reshape(2, count, 2, count).sum(axis=(0, 2))
        return np.asarray((prior - learned) / 2)

    def growth(self, age_s: Floats) -> Floats:
        """Return ages by nodes: the variance of the change that drift and wander make in a time."""
        drifted = 1 - _smooth(age_s[:, None] / self._drift_times_s)
        wandered = -np.expm1(-age_s[:, None] / priors.WANDER_S) * self._variances[0]
        return np.asarray(2 * (drifted @ self._drift_variance.T + wandered))


def _smooth(lag: Floats) -> Floats:
    """Return the correlation of a critically damped second-order process: Matern's, of 3/2."""
    return np.asarray((1 + np.sqrt(3) * lag) * np.exp(-np.sqrt(3) * lag))


def _wander(rows: Rows, vouched: int) -> tuple[Floats, Floats]:
    """Return the correlation between the rows' means of a first-order Gauss-Markov process.

    Also return, rows by rows, the mean in the first of a kick at the start of the second.
    """
    ends_ns = np.array([rows.first_ns, rows.last_ns]) - rows.first_ns[-1]
    first, last = ends_ns / NS / priors.WANDER_S
    length = np.maximum(last - first, 1e-4)
    mean = -np.expm1(-length) / length
    is_vouched = np.arange(len(rows)) < vouched
    later = np.tri(len(rows), dtype=bool) & (is_vouched == is_vouched[:, None])
    below = later * np.exp(-np.abs(first[:, None] - last)) * np.outer(mean, mean)
    correlation = below + below.T
    np.fill_diagonal(correlation, 2 * (1 - mean) / length)
    return correlation, later * np.exp(-np.abs(first[:, None] - first)) * mean[:, None]
