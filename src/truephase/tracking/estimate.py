"""The model and the clocks' course, fitted to some rows; and what they say of any window."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from truephase.arrays import NS, STANDARD_LIMIT_RAD, Bools, Floats, Ints, wrap
from truephase.cycles.watch import CycleWatch
from truephase.events.episodes import LEAST_FRAMES
from truephase.tracking import priors
from truephase.tracking.bound import bound_rad, foretold_variance, unseen_rad
from truephase.tracking.changes import MOST_CHANGES, as_shared, search
from truephase.tracking.course import Change
from truephase.tracking.hypotheses import Hypotheses
from truephase.tracking.judgement import Judgement, from_the_believed, with_the_believed
from truephase.tracking.model import Model, Noise
from truephase.tracking.operating_point import OperatingPoint, StatedFlows
from truephase.tracking.pooling import Rows
from truephase.tracking.revision import (
    blamed_by_jumps,
    feeder_changes,
    with_erratic_rows,
    with_switching,
)
from truephase.tracking.sawteeth import Sawtooth, sawteeth_at
from truephase.tracking.variables import Variables
from truephase.tracking.witnesses.areas import areas_of
from truephase.tracking.witnesses.kinds import Kind, kind_of
from truephase.tracking.witnesses.moves import Moves
from truephase.tracking.witnesses.survey import Survey
from truephase.tracking.witnesses.swings import Swings
from truephase.tracking.witnesses.tree import tree_of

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
    clock: Ints
    """PMUs with one number are stated to share a clock; -1 where nothing is stated."""


class Estimate:
    def __init__(
        self,
        setup: Setup,
        vouched: Rows,
        rows: Rows,
        changes: Changes,
        noise: Noise,
        survey: Survey | None = None,
        sawteeth: Sequence[Sawtooth] = (),
        *,
        was_far: bool = False,
    ) -> None:
        """`changes` and `noise` are where the search starts. `vouched` rows have right clocks.

        The `sawteeth` have been taken off the `rows`, but not off the windows that are judged.
        `was_far` says that earlier windows showed the PMUs to stand far apart.
        """
        self.sawteeth = sawteeth
        self.setup, self._first_noise, variables = setup, noise, setup.variables
        survey = Survey(variables, rows) if survey is None else survey
        moves = Moves.into(variables, rows)
        moves.angles_rad[rows.erratic] = np.nan  # Such a clock shows nothing of the grid.
        self.areas, self.seems_far = areas_of(moves, rows, setup.frame_variance), False
        """Whether these rows themselves show that the PMUs stand far apart."""

        def kind(apart_rad: Floats, unbalance: float) -> Kind:
            found = kind_of(survey, moves, apart_rad, unbalance)
            self.seems_far = found == "far"
            return "far" if was_far else found

        every = Rows.joined([vouched, self._without(rows, self.areas.alone)])
        point = OperatingPoint(variables, every.values, setup.flows, every.erratic, kind)
        tree = tree_of(self.areas.label, setup.clock, survey.distance if point.is_wide else None)
        at = np.searchsorted(rows.last_ns, [time_ns for _, time_ns in changes]).tolist()
        start = {Change(p, row) for (p, _), row in zip(changes, at, strict=True) if row < len(rows)}
        jumps = np.argwhere(rows.has_lone_jump).tolist()
        start = as_shared(tree, start | {Change(pmu, row) for row, pmu in jumps})
        settled: set[int] = set()
        while True:
            self.rows = rows
            every = Rows.joined([vouched, self._without(rows, self.areas.alone)])
            swings = Swings(survey, tree, every, point.apart_in(tree)) if point.is_wide else None
            self.model = Model(every, len(vouched), point, noise, tree, swings)
            self._hypotheses = Hypotheses(self.model)
            again: set[Change] | None = start
            while again is not None:
                self.course, self._tests = search(
                    self._hypotheses, again, setup.trusted, setup.limit
                )
                again = blamed_by_jumps(rows, self.course, settled)
            if not point.is_wide and (switched := feeder_changes(rows, self.course)):
                rows, start = with_switching(rows, self.course, switched)
            elif np.bincount(self.course.segments.clock).max(initial=0) >= MOST_CHANGES:
                rows, start = with_erratic_rows(rows, self.course)
            else:
                break
        self._own = slice(self.model.vouched, None)
        self._unseen = np.full((3, *rows.erratic.shape), np.nan)
        self.scatter = np.full(rows.erratic.shape, np.inf)
        """Rows by PMUs: the most variance that a row's own windows leave room for, if known."""

    def _without(self, rows: Rows, pmus: Bools) -> Rows:
        """Return the rows with nothing known of these PMUs, which are marked row by row."""
        if not pmus.any():
            return rows
        values = np.where(pmus[:, self.setup.variables.pmu], np.nan, rows.values)
        return replace(rows, values=values, step=np.where(pmus[:, :, None], np.nan, rows.step))

    @property
    def changes(self) -> Changes:
        pairs = zip(
            self.course.segments.clock.tolist(), self.course.segments.start_ns.tolist(), strict=True
        )
        return [
            (pmu, time_ns) for clock, time_ns in pairs for pmu in self.model.tree.members[clock]
        ]

    @property
    def is_wide(self) -> bool:
        """Whether the PMUs are taken to be on a meshed grid, and not on one feeder."""
        return self.model.point.is_wide

    def has_news(self, windows: Rows) -> Bools:
        """Mark the later windows that hold a variable of which nothing is known yet."""
        alone = np.broadcast_to(self.areas.alone[-1], windows.erratic.shape)
        return self.model.point.has_news(self._without(windows, alone).values)

    def brief(self, cycles: CycleWatch) -> None:
        """Tell the count of cycles how the PMUs stand to each other."""
        cycles.is_wide, cycles.nearness = self.model.point.kind == "far", self.model.tree.nearness

    @cached_property
    def noise(self) -> Noise:
        """The noise to start the next estimate from."""
        if self.is_wide:  # Its sizes are surveyed afresh each time.
            return self._first_noise
        return replace(self.model.noise, scales=self.model.likelier_scales(self.course.weighed))

    @cached_property
    def _feeder_rad(self) -> Floats:
        """Rows by PMUs: the likeliest angles with right clocks, but for the common phase."""
        under = self.model.tree.under
        steps = [
            self.model.signal(node) @ own for node, own in enumerate(under @ self.course.weighed)
        ]
        return np.asarray(under.T @ np.array(steps)).T[self._own]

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

    def unexplained_rad(self, windows: Rows) -> Floats:
        """Return windows by PMUs: each angle less what the weights at their middle explain."""
        row = np.searchsorted(self.rows.first_ns[1:], windows.middle_ns[len(windows) // 2])
        angles, x, _ = self.model.point.split(windows.values)
        return np.asarray(angles - x @ self.weights(int(row)).T)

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
        pair = 1 + course.segments.holding(rows.first_ns)
        segment = np.unique(pair[0] * (pair.max() + 1) + pair[1], return_inverse=True)[1]
        segment = segment.reshape(pair[0].shape)
        ends = np.abs(wrap(np.array([course.at(t)[0] for t in (rows.first_ns, rows.last_ns)])))
        size = ends.max(axis=0) * self.model.used.T[self._own]
        peak = np.zeros(segment.max() + 1)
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
        is_small = np.abs(course.terms[0]) < priors.CLOCK_TOLERANCE_RAD
        segment = course.segments.holding(self.rows.first_ns)
        is_first = np.append(course.segments.start_ns, 0)[segment] == self.since_ns
        return np.asarray((np.append(is_small, False)[segment] & is_first).any(axis=0))

    @cached_property
    def _erratic_variance(self) -> Floats:
        """Rows by PMUs: of an offset that rests on the feeder's angle alone."""
        model, variance = self.model, np.zeros(self.model.used.T.shape)
        for pmu in np.flatnonzero(self.rows.erratic.any(axis=0)).tolist():
            erratic = model.rows.erratic[:, pmu]
            variance[erratic, pmu] = foretold_variance(model, pmu, erratic, self.setup.trusted)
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
        windows = self._without(windows, self.areas.alone[row])
        angles, x, lost = model.point.split(windows.values)
        unexplained = angles.copy()
        clock, rate, clock_variance = self.course.at(windows.middle_ns)
        # A ramp is dated from where it left zero, but is wrong only from where it passes the
        # tolerance, since that date is less sure than the ramp is.
        is_early = self._leaves_zero[row] & (np.abs(clock) < priors.CLOCK_TOLERANCE_RAD)
        since_ns = np.maximum(self.since_ns[row], 0)
        is_wrong = (since_ns > 0) & ~is_early
        if self.sawteeth:
            tooth_rad, tooth_rate, tooth_ns = sawteeth_at(self.sawteeth, windows)
            clock, rate, is_wrong = clock + tooth_rad, rate + tooth_rate, is_wrong | (tooth_ns > 0)
            since_ns = np.where(since_ns > 0, since_ns, tooth_ns)
        left: Floats = angles - self._feeder_rad[row] - clock
        for own in np.unique(row).tolist() if x.size else ():
            inside, weights = slice(*np.searchsorted(row, [own, own + 1])), self.weights(own).T
            x[inside] -= (row_x := model.x[own - len(rows)])
            left[inside] -= (explained := x[inside] @ weights)
            unexplained[inside] -= explained + row_x @ weights
        erratic = rows.erratic[row] | windows.erratic
        is_wrong |= erratic
        usable, doubted = np.isfinite(left) & ~erratic, is_wrong | windows.unlocked
        deviation, believed = from_the_believed(
            model.tree, left, usable, doubted, self.setup.trusted
        )
        growth = model.growth(np.abs(windows.middle_ns - rows.middle_ns[row]) / NS)
        if model.swings is None:
            covariance, factor = self.weight_covariance
            leverage = np.maximum(np.einsum("rw,rw->r", x @ covariance, x), 0)
            white, is_disturbed = model.noise.white(windows) + windows.doubt, np.zeros(len(x), bool)
            variance = white + lost + leverage[:, None] * factor + growth[:, : model.tree.pmus]
            variance += priors.UNEXPLAINED_SHARE**2 * np.reshape(moved, (-1, 1))
            white, variance = (with_the_believed(own, believed) for own in (white, variance))
        else:
            witnesses, white = np.where(usable, deviation, np.nan), model.node_white(windows)
            swung, is_disturbed = model.swings.within(rows, row, windows)
            theirs, variance = model.tree.testimony(witnesses, white + growth + swung)
            white = model.tree.testimony(witnesses, white)[1] + windows.doubt
            deviation, variance = deviation - np.nan_to_num(theirs), variance + windows.doubt
        variance = np.clip(self.scatter[row], white, variance)
        # A window that has plainly left the course is turned as it was measured.
        on_course = ~(deviation**2 > self.setup.limit**2 * variance) & ~erratic
        offset = clock + deviation
        applied = np.where(on_course, clock, np.nan_to_num(offset)) * is_wrong
        total = variance + clock_variance + self._erratic_variance[row]
        half_s = (windows.last_ns - windows.first_ns)[:, None] / NS / 2
        unseen = self.unseen_rad(row) if bound else np.zeros(3)
        return Judgement(
            offset,
            total,
            deviation,
            variance,
            white,
            is_wrong,
            np.where(since_ns > 0, since_ns, windows.first_ns[:, None]),
            applied,
            rate * (is_wrong & on_course),
            bound_rad(
                unseen, np.abs(wrap(offset - applied)) + np.abs(rate * ~is_wrong) * half_s, total
            ),
            believed,
            unexplained,
            np.broadcast_to(model.tree.area, left.shape),
            on_course & self.is_wide,
            is_disturbed,
            self.areas.adrift[row],
        )

    def repaired_rows(self) -> Rows:
        """Return the rows as right clocks would have given them, to vouch for in a later run."""
        turn_rad = -self.course.at(self.rows.middle_ns)[0]
        rows = self._without(self.rows, self.areas.adrift)
        values = self.setup.variables.turned(rows.values, turn_rad)
        return replace(rows, values=values, doubt=0 * rows.doubt, step=np.nan * rows.step)
