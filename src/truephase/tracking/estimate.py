"""The model and the clocks' course, fitted to some rows; and what they say of any window."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from truephase.arrays import NS, STANDARD_LIMIT_RAD, Bools, Floats, Ints, row_median, wrap
from truephase.events.episodes import LEAST_FRAMES
from truephase.tracking import priors
from truephase.tracking.bound import bound_rad, foretold_variance, unseen_rad
from truephase.tracking.changes import MOST_CHANGES, search
from truephase.tracking.course import Change
from truephase.tracking.hypotheses import Hypotheses
from truephase.tracking.model import Model, Noise
from truephase.tracking.operating_point import OperatingPoint, StatedFlows
from truephase.tracking.pooling import Rows
from truephase.tracking.revision import (
    blamed_by_jumps,
    feeder_changes,
    with_erratic_rows,
    with_switching,
)
from truephase.tracking.variables import Variables

_GROSS = 3.0
"""A change of this many times the limit needs three frames to count, but not three windows. It must
be half the standard's limit too, since a load can make less for a window."""

_SHORTEST_NS = 6 * NS // 100
"""From an episode's first frame to its last: three frames at 30 a second. A PMU's own filter
smears any transient over that long."""

Changes = list[tuple[int, int]]
"""Each change's PMU and time. Unlike row numbers, these hold when rows are pooled anew."""


@dataclass(frozen=True, eq=False)
class Setup:
    """What the site and the settings say."""

    variables: Variables
    trusted: Bools
    flows: StatedFlows | None
    limit: float
    """In sigmas."""
    frame_variance: Floats
    """Of each PMU's angle in one frame, as stated."""


@dataclass(frozen=True, eq=False)
class Judgement:
    """Windows by PMUs. Angles are against the believed clocks, and NaN where there is none."""

    offset_rad: Floats
    """As measured. Inside an episode it has the whole turns that a ramp has passed through."""
    variance: Floats
    deviation_rad: Floats
    """The offset less the accepted course."""
    deviation_variance: Floats
    noise: Floats
    """The part of that variance which averages away."""
    is_wrong: Bools
    since_ns: Ints
    """When the episode began, where the clock is wrong."""
    applied_rad: Floats
    rate_rad_per_s: Floats
    bound_rad: Floats
    believed: Bools
    unexplained_rad: Floats
    """Each angle less what the weights explain, with its drift and wander, and a common phase."""


class Estimate:
    def __init__(
        self, setup: Setup, vouched: Rows, rows: Rows, changes: Changes, noise: Noise
    ) -> None:
        """`changes` and `noise` are where the search starts. `vouched` rows have right clocks."""
        self.setup = setup
        every = Rows.joined([vouched, rows])
        point = OperatingPoint(setup.variables, every.values, setup.flows, every.erratic)
        at = np.searchsorted(rows.last_ns, [time_ns for _, time_ns in changes]).tolist()
        start = {Change(p, row) for (p, _), row in zip(changes, at, strict=True) if row < len(rows)}
        settled: set[int] = set()
        while True:
            self.rows = rows
            self.model = Model(Rows.joined([vouched, rows]), len(vouched), point, noise)
            self._hypotheses = Hypotheses(self.model)
            again: set[Change] | None = start
            while again is not None:
                self.course, self._tests = search(
                    self._hypotheses, again, setup.trusted, setup.limit
                )
                again = blamed_by_jumps(rows, self.course, settled)
            if switched := feeder_changes(rows, self.course):
                rows, start = with_switching(rows, self.course, switched)
            elif np.bincount(self.course.pmu).max(initial=0) >= MOST_CHANGES:
                rows, start = with_erratic_rows(rows, self.course)
            else:
                break
        self._own = slice(self.model.vouched, None)
        self._unseen = np.full((3, *rows.erratic.shape), np.nan)
        self.scatter = np.full(rows.erratic.shape, np.inf)
        """Rows by PMUs: the most variance that a row's own windows leave room for, if known."""

    @property
    def changes(self) -> Changes:
        return list(zip(self.course.pmu.tolist(), self.course.start_ns.tolist(), strict=True))

    @property
    def is_wide(self) -> bool:
        """Whether the PMUs are taken to be far apart on a transmission grid."""
        return self.model.point.flows is priors.WIDE_AREA

    @cached_property
    def noise(self) -> Noise:
        """The noise to start the next estimate from."""
        return replace(self.model.noise, scales=self.model.likelier_scales(self.course.weighed))

    @cached_property
    def _feeder_rad(self) -> Floats:
        """Rows by PMUs: the likeliest angles with right clocks, but for the common phase."""
        signals = (self.model.signal(p) @ own for p, own in enumerate(self.course.weighed))
        return np.array(list(signals)).T[self._own]

    @cached_property
    def weight_covariance(self) -> tuple[Floats, Floats]:
        """That of a middling PMU's weights, and each PMU's factor on it."""
        passing = self.model.noise.scales[1]
        count = self.model.used.sum(axis=1)
        seen = np.flatnonzero(count >= np.sort(count)[-2] / 2)
        pair = seen[np.argsort(passing[seen])[seen.size // 2 - 1 :][:2]].tolist()
        return self.model.weight_covariance(*pair), np.maximum(passing / passing[pair].mean(), 1)

    @property
    def step_sigma_rad(self) -> Floats:
        """Of a step of the least known clock into each row; infinite where one was accepted."""
        return np.asarray(np.sqrt(self._tests.variance[:, : len(self.rows)].max(axis=0)))

    def weights(self, row: int) -> Floats:
        """Return PMUs by weights."""
        return self.model.weights(self.course.weighed, self.model.vouched + row)

    @property
    def is_pending(self) -> bool:
        """Whether a clock is off in the last row, but not yet for long enough to be no spike."""
        return bool((self.since_ns[-1] < 0).any())

    @cached_property
    def since_ns(self) -> Ints:
        """Rows by PMUs: when the episode that holds each row began.

        It is 0 where the clock is right, and -1 where it is off too briefly for an episode.
        """
        rows, course = self.rows, self.course
        segment = course.segments(rows.first_ns)
        ends = np.abs(wrap(np.array([course.at(t)[0] for t in (rows.first_ns, rows.last_ns)])))
        size = ends.max(axis=0) * self.model.used.T[self._own]
        peak = np.zeros(len(course.changes) + 1)
        np.maximum.at(peak, segment, size)
        wrong = (peak[segment] > priors.CLOCK_TOLERANCE_RAD) | rows.erratic
        least = self.setup.limit * np.sqrt(2 * self.model.white.T[self._own])
        is_gross = rows.erratic | (size > np.maximum(_GROSS * least, STANDARD_LIMIT_RAD / 2))
        present = self.model.present.T[self._own] | rows.erratic
        since_ns = -wrong.astype(np.int64)
        for pmu in np.flatnonzero(wrong.any(axis=0)):
            edges = np.flatnonzero(np.diff(wrong[:, pmu], prepend=False, append=False))
            for run in (slice(*pair) for pair in edges.reshape(-1, 2).tolist()):
                seen = rows[run][np.flatnonzero(present[run, pmu])]
                count = (seen.frames if is_gross[run, pmu].any() else seen.windows).sum()
                if count >= LEAST_FRAMES and seen.last_ns[-1] - seen.first_ns[0] >= _SHORTEST_NS:
                    since_ns[run, pmu] = rows.first_ns[run.start]
        return since_ns

    @cached_property
    def _leaves_zero(self) -> Bools:
        """Rows by PMUs: whether the row is in the first segment of an episode that eases in."""
        course = self.course
        is_small = np.abs(course.parameters[::2]) < priors.CLOCK_TOLERANCE_RAD
        start_ns = np.append(np.where(is_small, course.start_ns, -2), -2)
        return np.asarray(start_ns[course.segments(self.rows.first_ns)] == self.since_ns)

    @cached_property
    def _erratic_variance(self) -> Floats:
        """Rows by PMUs: of an offset that rests on the feeder's angle alone."""
        model, variance = self.model, np.zeros(self.model.used.T.shape)
        other = int((model.used.sum(axis=1) * (1 + self.setup.trusted)).argmax())
        for pmu in np.flatnonzero(self.rows.erratic.any(axis=0)).tolist():
            erratic = model.rows.erratic[:, pmu]
            variance[erratic, pmu] = foretold_variance(model, pmu, other, erratic)
        return variance[self._own]

    def unseen_rad(self, rows: Ints) -> Floats:
        """Return `bound.unseen_rad` for these rows. It is worked out only where it is needed."""
        if np.isnan(self._unseen[:, rows]).any():
            span = slice(int(rows.min()), int(rows.max()) + 1)
            known = self._hypotheses, self.course, self._tests, self.setup.trusted
            self._unseen[:, span] = unseen_rad(*known, span)
        return np.asarray(self._unseen[:, rows])

    def judge(self, windows: Rows, moved: Floats | float = 0.0, *, bound: bool = True) -> Judgement:
        """Judge windows within the rows, or after them.

        `moved` is each window's sum of the squared moves of the flows since the last row.
        """
        rows, model = self.rows, self.model
        row = np.maximum(np.searchsorted(rows.first_ns, windows.first_ns, side="right") - 1, 0)
        angles, x, lost = model.point.split(windows.values)
        unexplained, row_x = angles.copy(), model.x[row - len(rows)]
        x -= row_x
        clock, rate, clock_variance = self.course.at(windows.middle_ns)
        left: Floats = angles - self._feeder_rad[row] - clock
        for own in np.unique(row).tolist():
            inside, weights = row == own, self.weights(own).T
            left[inside] -= x[inside] @ weights
            unexplained[inside] -= (x[inside] + row_x[inside]) @ weights
        erratic = rows.erratic[row] | windows.erratic
        # A ramp is dated from where it left zero, but is wrong only from where it passes the
        # tolerance, since that date is less sure than the ramp is.
        is_early = self._leaves_zero[row] & (np.abs(clock) < priors.CLOCK_TOLERANCE_RAD)
        is_wrong = ((self.since_ns[row] > 0) & ~is_early) | erratic
        believed = _believed(np.isfinite(left) & ~erratic, is_wrong | windows.unlocked, self.setup)
        pivot = np.take_along_axis(left, believed.argmax(axis=1)[:, None], axis=1)
        left = wrap(left - pivot)
        deviation = wrap(left - row_median(np.where(believed, left, np.nan))[:, None])
        deviation[np.isfinite(deviation).sum(axis=1) < 2] = np.nan  # One clock alone shows nothing.

        covariance, factor = self.weight_covariance
        leverage = np.maximum(np.einsum("rw,rw->r", x @ covariance, x), 0)
        white = model.noise.white(windows)
        variance = white + lost + leverage[:, None] * factor
        variance += model.growth(np.abs(windows.middle_ns - rows.middle_ns[row]) / NS)
        variance += priors.UNEXPLAINED_SHARE**2 * np.reshape(moved, (-1, 1))
        count = np.maximum(believed.sum(axis=1, keepdims=True), 1)
        white, variance = (
            own + (own * believed).sum(axis=1, keepdims=True) / count for own in (white, variance)
        )
        variance = np.clip(self.scatter[row], white, variance)
        # A window that has plainly left the course is turned as it was measured.
        on_course = ~(deviation**2 > self.setup.limit**2 * variance) & ~erratic
        offset = clock + deviation
        applied = np.where(on_course, clock, np.nan_to_num(offset)) * is_wrong
        total = variance + clock_variance + self._erratic_variance[row]
        unseen = self.unseen_rad(row) if bound else np.zeros(3)
        return Judgement(
            offset,
            total,
            deviation,
            variance,
            white,
            is_wrong,
            np.where(self.since_ns[row] > 0, self.since_ns[row], windows.first_ns[:, None]),
            applied,
            rate * (is_wrong & on_course),
            bound_rad(unseen, wrap(offset - applied), total),
            believed,
            unexplained,
        )

    def repaired_rows(self) -> Rows:
        """Return the rows as right clocks would have given them, to vouch for in a later run."""
        turn_rad = -self.course.at(self.rows.middle_ns)[0]
        return replace(self.rows, values=self.setup.variables.turned(self.rows.values, turn_rad))


def _believed(usable: Bools, doubted: Bools, setup: Setup) -> Bools:
    """Return windows by PMUs: the trusted clocks that are sound, or else all that are, or all."""
    believed = usable
    for better in (usable & ~doubted, usable & ~doubted & setup.trusted):
        believed = np.where(better.any(axis=1, keepdims=True), better, believed)
    return believed
