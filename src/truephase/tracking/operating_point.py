"""Split the variables into each PMU's angle, y, and the operating point, x, that no clock moves."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from truephase._kernels import split_variables
from truephase.arrays import Bools, Floats, equal_rows, row_median, unit, wrap
from truephase.measurements.spec import Flows
from truephase.tracking import priors
from truephase.tracking.variables import Variables
from truephase.tracking.witnesses.kinds import Kind
from truephase.tracking.witnesses.tree import Tree

StatedFlows = Flows | Literal["feeder"]
"""The site file's word; or, where there is a model, only that the grid is not a wide area."""

_LEAST_SPREAD_RAD = 1e-4
"""A variable that has stood still may yet move while it is lost, by about 2% of a current."""
_SHRINKAGE = 0.02  # Of each variable's variance, which the others are never taken to explain.


class OperatingPoint:
    """Made from the rows of one estimate. Each part of x is scaled by its weight's prior size."""

    def __init__(
        self,
        variables: Variables,
        values: Floats,
        stated: StatedFlows | None,
        erratic: Bools | None = None,
        surveyed: Callable[[Floats, float], Kind] | None = None,
    ) -> None:
        """Angles are measured from their first values, if possible where not `erratic`.

        `surveyed` gives the kind of grid from the standing angles and the unbalance.
        """
        self.variables, known = variables, np.isfinite(values)
        count = known.sum(axis=0)
        self._origin = np.nansum(values, axis=0) / np.where(count > 0, count, np.nan)
        angles = values[:, variables.angles]
        self._origin[variables.angles] = origin = _first_angles(variables, angles)
        if erratic is not None and erratic.any():
            sound = np.where(erratic[:, variables.pmu[variables.angles]], np.nan, angles)
            sound = _first_angles(variables, sound)
            self._origin[variables.angles] = np.where(np.isnan(sound), origin, sound)
        self.kind: Kind = "far" if stated == "wide-area" else "feeder"
        if stated is None and surveyed is not None:
            apart_rad = np.where(np.isnan(self._steps_rad), np.nan, self.apart_rad)
            self.kind = surveyed(apart_rad, variables.unbalance(self._origin, values))
        self.is_wide = self.kind != "feeder"
        """Whether each PMU is judged by its witnesses, and not by x."""
        self.blindness = _blindness(variables, self._origin, stated) * (not self.is_wide)
        """How much of what unmeasured flows may do applies to each PMU, from 0 to 1."""
        self._used = variables.lends & np.isfinite(self._origin) & (not self.is_wide)
        self._used[variables.currents.stop :] = False
        self._scale = self._weights(values)[self._used]
        part = np.zeros(len(variables))
        part[variables.currents] = np.repeat([1, 2], len(part[variables.currents]) // 2)
        common = part[self._used, None] == [1, 2]
        common = common / np.sqrt(np.maximum(common.sum(axis=0), 1))
        self.prior = np.eye(len(common)) + (priors.COMMON_WEIGHT_RATIO**2 - 1) * common @ common.T
        """The covariance of the lasting part of the weights."""
        self._mean = np.zeros(self._scale.size)
        known = np.isfinite(x := self._observed(values)[1])
        count = np.maximum(known.sum(axis=0), 1)
        self._mean = np.nansum(x, axis=0) / count
        spread = np.where(known, x - self._mean, 0) / np.sqrt(count)
        self._covariance = spread.T @ spread
        own = _SHRINKAGE * self._covariance.diagonal() + _LEAST_SPREAD_RAD**2
        self._covariance += np.diag(own)
        self._fillers: dict[bytes, tuple[Floats, ...]] = {}

    @property
    def _steps_rad(self) -> Floats:
        """Each PMU's angle from the mean one's, less windings' steps of 30 degrees; or NaN."""
        steps = self.variables.sums(np.nan_to_num(unit(12 * self._origin[self.variables.angles])))
        return np.where(steps == 0, np.nan, np.angle(steps * np.conj(steps.sum())) / 12)

    @property
    def apart_rad(self) -> Floats:
        """The size of that, from the median PMU's."""
        return np.asarray(np.nan_to_num(np.abs(self._steps_rad - row_median(self._steps_rad))))

    def apart_in(self, tree: Tree) -> Floats:
        """Return the same for each node, from its siblings'."""
        return np.asarray(np.abs(wrap(12 * tree.contrasts(self._steps_rad[None])[0])) / 12)

    def has_news(self, values: Floats) -> Bools:
        """Mark the rows that hold a variable of which nothing is known yet."""
        return np.asarray(np.isfinite(values[:, np.isnan(self._origin)]).any(axis=1))

    def split(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Return y (rows by PMUs), x, and the variance that x's lost parts add to y.

        A lost part of x is put at its likeliest value, given the other parts.
        """
        angles, x, is_whole = self._observed(values)
        doubt, gaps = np.zeros(angles.shape), np.flatnonzero(~is_whole)
        for alike in equal_rows(known := np.isfinite(x[gaps])):
            rows, is_known = gaps[alike], known[alike[0]]
            filler, seen_mean, bias, doubt[rows] = self._filler(is_known)
            x[rows] = (np.where(is_known, x[rows] + self._mean, 0) - seen_mean) @ filler
            angles[rows] -= (x[rows] + self._mean) @ bias
        return angles, x, doubt

    def _observed(self, values: Floats) -> tuple[Floats, Floats, Bools]:
        """Return y, x from its mean with NaN where it is lost, and which rows of x are whole."""
        layout = self.variables.pmus, self.variables.angle_pmu, np.flatnonzero(self._used)
        return split_variables(values, self._origin, *layout, self._scale, self._mean)

    def _phase_means(self, known: Bools) -> tuple[Floats, Floats]:
        """Return two of x by PMUs: ones on each PMU's known angles, and weights for their mean."""
        is_angle = np.flatnonzero(self._used) < self.variables.angles.stop
        owner = self.variables.pmu[self._used, None] == np.arange(self.variables.pmus)
        ones = 1.0 * (owner & (is_angle & known)[:, None])
        return ones, ones / np.maximum(ones.sum(axis=0), 1)

    def _seen(self, known: Bools) -> Floats:
        """Return the map from a whole x to what is seen of it: angles are from the known ones'."""
        ones, means = self._phase_means(known)
        return np.asarray(np.diag(1.0 * known) - means @ ones.T)

    def _filler(self, known: Bools) -> tuple[Floats, ...]:
        if (key := known.tobytes()) not in self._fillers:
            seen, covariance = self._seen(known), self._covariance
            shared = seen.T @ covariance
            ridge = 1e-6 * np.diag(covariance.diagonal())  # Only makes the matrix invertible.
            filler = np.linalg.solve(shared @ seen + ridge, shared)
            left = covariance - shared.T @ filler
            bias = self._phase_means(known)[1] / self._scale[:, None]
            variance = np.trace(left) + np.einsum("vp,vp->p", bias, left @ bias)
            self._fillers[key] = filler, self._mean @ seen, bias, np.maximum(variance, 0)
        return self._fillers[key]

    def _weights(self, values: Floats) -> Floats:
        """Return the prior standard deviation of an angle's dependence on each variable."""
        variables, blind = self.variables, float(self.blindness.mean())
        usual = priors.MAGNITUDE_WEIGHT
        weights = np.full(
            len(variables), usual + blind * (priors.UNMEASURED.magnitude_weight - usual)
        )
        size = np.hypot(*np.split(np.nan_to_num(values[:, variables.currents]), 2, axis=1))
        siemens = np.full(variables.pmus, 1e-12)
        owner = variables.pmu[variables.currents]
        np.maximum.at(siemens, owner[: size.shape[1]], size.max(axis=0, initial=0))
        weights[variables.currents] = priors.CURRENT_WEIGHT_RAD / siemens[owner]
        return weights


def _first_angles(variables: Variables, angles_rad: Floats) -> Floats:
    """Return each angle as it stood, or would have, when its PMU's steadiest was first seen."""
    known, pmu = np.isfinite(angles_rad), variables.pmu[variables.angles]
    lead = np.lexsort((-known.sum(axis=0), pmu))[np.searchsorted(pmu, pmu)]
    apart = np.nan_to_num(unit(angles_rad - angles_rad[:, lead])).sum(axis=0)
    first = angles_rad[known.argmax(axis=0)[lead], lead]
    own = angles_rad[known.argmax(axis=0), np.arange(lead.size)]
    lead_then = angles_rad[known.argmax(axis=0), lead]
    # Each angle keeps the whole turns that it was stored with.
    stored = np.nan_to_num(own - lead_then)
    return np.where(apart != 0, first + stored + wrap(np.angle(apart) - stored), np.nan)


def _blindness(variables: Variables, usual: Floats, stated: StatedFlows | None) -> Floats:
    is_live, known = np.zeros(variables.pmus, bool), np.isfinite(usual)
    is_live[variables.pmu[variables.magnitudes][known[variables.magnitudes]]] = True
    if stated in ("measured", "unmeasured") or not is_live.any():
        return np.full(variables.pmus, float(stated != "measured"))
    owners = variables.pmu[variables.currents][known[variables.currents]]
    currents = np.bincount(owners, minlength=variables.pmus) / 2
    blind = np.where(currents > 0, 0.0 if currents.max() > 1 else priors.ONE_CURRENT_SHARE, 1.0)
    return np.where(is_live, blind, blind[is_live].mean())
