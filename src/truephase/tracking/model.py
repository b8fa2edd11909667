"""The one model of the angles. For PMU p, in a row at time t:

    y[p] = common + w[p]' x + drift[p] + wander[p] + noise[p] + clock[p]
    clock[p] = offset + rate (t - t0), from each change at t0 to the next; zero before the first

`common` is the grid's own phase, of which nothing is assumed. The weights, drift, wander and noise
are Gaussian, and independent between PMUs. So each PMU's rows have one covariance matrix, and this
module builds it. `course.py` fits the clocks. `docs/estimator.md` gives the derivation.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from truephase.arrays import NS, Bools, Floats
from truephase.stored import Stored
from truephase.tracking import priors
from truephase.tracking.operating_point import OperatingPoint
from truephase.tracking.pooling import Rows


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

    def __init__(self, rows: Rows, vouched: int, point: OperatingPoint, noise: Noise) -> None:
        is_single = rows.windows == 1
        steps = 1 + np.flatnonzero(rows.is_modelled[1:] & is_single[1:] & is_single[:-1])
        self._steps = steps = steps[steps > vouched]
        self.rows = Rows.joined([rows[steps], rows]) if steps.size else rows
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
        drifts = (*priors.DRIFTS, priors.SEASONS, point.flows.drift)
        self._drift_times_s = np.array([drift.time_s for drift in drifts])
        self._drifts = _smooth(apart_s / self._drift_times_s[:, None, None])
        sizes = np.array([np.hypot(d.rad, d.share * point.apart_rad) for d in drifts])
        sizes[-1] *= point.blindness
        self._drift_variance = sizes.T**2
        quiet = priors.MEASURED.wander_rad
        wander_rad = quiet + point.blindness * (point.flows.wander_rad - quiet)
        self.noise, self._variances = noise, noise.scales * [wander_rad**2, np.ones(len(sizes.T))]
        # What is filled in for a lost variable is wrong in the same way while it stays lost.
        kind = np.unique(self._lost[:, 0], return_inverse=True)[1]
        self._gaps = (kind == kind[:, None]) * np.exp(-apart_s / priors.PASSING_WEIGHT_S)
        self._own_blocks: dict[int, Floats] = {}
        self._factorise()

    def signal(self, pmu: int) -> Floats:
        """Return the covariance of what the feeder does to one PMU's angle, rows by rows."""
        covariance = self._shared + np.tensordot(self._drift_variance[pmu], self._drifts, 1)
        covariance += np.tensordot(self._variances[:, pmu], self._learned, 1)
        if (lost := np.sqrt(self._lost[:, pmu])).any():
            covariance += self._gaps * np.outer(lost, lost)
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

    def _factorise(self) -> None:
        """Invert each PMU's covariance, W, and their sum, which gives the common phase."""
        self._precision = np.zeros((*self.used.shape, len(self.rows)))
        for pmu, used in enumerate(self.used):
            covariance = self.signal(pmu) + np.diag(self.white[pmu])
            if used.all():
                self._precision[pmu] = _inverse(covariance)
            elif used.any():
                cells = np.ix_(used, used)
                self._precision[pmu][cells] = _inverse(covariance[cells])
        self._common = _inverse(self._precision.sum(axis=0) + np.diag(1.0 * ~self.used.any(axis=0)))

    def weigh(self, angles_rad: Floats) -> Floats:
        """Return Q times `angles_rad`, which is PMUs by rows by any columns.

        Q is the inverse covariance of all the PMUs' rows, with the common phase eliminated.
        """
        own = self._precision @ angles_rad
        return np.asarray(own - self._precision @ (self._common @ own.sum(axis=0)))

    def own_block(self, pmu: int) -> Floats:
        """Return the part of Q that joins one PMU's rows to each other."""
        if pmu not in self._own_blocks:
            own = self._precision[pmu]
            self._own_blocks[pmu] = own - own @ self._common @ own
        return self._own_blocks[pmu]

    def gram(self, shapes: Floats, pmus: Floats) -> Floats:
        """Return S' Q S, where each column of `shapes` is on the one of `pmus` in its place."""
        weighed = np.zeros(shapes.shape)
        for pmu in np.unique(pmus):
            weighed[:, pmus == pmu] = self._precision[pmu] @ shapes[:, pmus == pmu]
        own = shapes.T @ weighed * (pmus == pmus[:, None])
        return np.asarray(own - weighed.T @ self._common @ weighed)

    def likelier_scales(self, weighed: Floats) -> Floats:
        """Return `Noise.scales` after one of MacKay's steps towards the likeliest.

        `weighed` is Q times the angles that the clocks leave, PMUs by rows.
        """
        learned = np.array([self._with_steps(self._with_steps(own).T) for own in self._learned])
        found = self._variances * np.einsum("kpr,pr->kp", weighed @ learned, weighed)
        traces = [np.tensordot(learned, self.own_block(p)) for p in range(len(weighed))]
        samples = self._variances * np.transpose(traces) + priors.PRIOR_SAMPLES
        likeliest = (self.noise.scales * found + priors.PRIOR_SAMPLES) / samples
        return np.asarray(np.minimum(likeliest, priors.MOST_OVER_PRIOR**2))

    def weights(self, weighed: Floats, row: int) -> Floats:
        """Return the likeliest weights at a row, PMUs by weights."""
        passing = np.outer(self.noise.scales[1], self._passing[row - self._steps.size])
        weighed = self._without_steps(weighed)
        return np.asarray(weighed @ self.x @ self.point.prior + (passing * weighed) @ self.x)

    def weight_covariance(self, pmu: int, other: int) -> Floats:
        """Return half of what is unknown of the difference of two PMUs' weights, at the last row.

        That is one PMU's share. What all the weights have in common is never learned or needed.
        """
        passing = np.outer(self.noise.scales[1, [pmu, other]], self._passing[-1])
        shared = self.x @ self.point.prior + self.x * passing[:, :, None]
        ours, theirs = map(self._with_steps, shared)
        prior = 2 * self.point.prior + passing[:, -1].sum() * np.eye(self.x.shape[1])
        weighed = self._precision[pmu] @ ours, self._precision[other] @ theirs
        common = weighed[0] - weighed[1]
        learned = ours.T @ weighed[0] + theirs.T @ weighed[1] - common.T @ self._common @ common
        return np.asarray((prior - learned) / 2)

    def growth(self, age_s: Floats) -> Floats:
        """Return ages by PMUs: the variance of the change that drift and wander make in a time."""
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


def _inverse(matrix: Floats) -> Floats:
    """Invert a covariance matrix by Cholesky's method, or failing that by elimination."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return np.asarray(np.linalg.inv(matrix))
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    return np.asarray(lower + np.tril(lower, -1).T)
