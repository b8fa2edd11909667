"""Judge each window from the windows before it, as a monitor must.

The past is kept as rows that grow longer with age, so there are never many. The estimate is made
afresh from them at intervals, and as soon as a window departs from it. Those times depend on the
data alone, so the result does not depend on how the windows arrive.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from truephase.arrays import NS, Floats, Ints
from truephase.events.episodes import LEAST_FRAMES
from truephase.tracking import priors
from truephase.tracking.estimate import Changes, Estimate, Setup
from truephase.tracking.judgement import Judgement
from truephase.tracking.model import Noise
from truephase.tracking.pooling import Rows
from truephase.tracking.scatter import noise_to_allow, window_noise
from truephase.tracking.witnesses.survey import Survey

_ALARM_SIGMAS = 4.0  # Under the limit for a change, since a false alarm costs only an estimate.
_FEW_PMUS = 8  # As on the larger of the paper's feeders.
_ALARM_SPANS = (1, 4, 16)  # Windows in each mean. One is always within a factor of 2 of the best.
_MOST_WINDOWS, _MOST_S = 128, 900.0
"""Between estimates, while nothing departs from the last. Each costs as much as many windows."""
_NOISE_WINDOWS = 66  # They give the 32 samples beyond which noise is taken as no better known.
_AGE_OVER_LENGTH = 12
"""Of a row. A day of windows a second apart then takes about 150 rows, and a year 250."""
_KEPT_EDGES = 24  # The latest gaps and switchings, across which rows are not pooled.
_FAR_S = priors.HOUR_S
"""A sign that the PMUs stand far apart holds this long. The last minute's windows may be calm, and
to take a grid for a feeder gives false alarms."""
_FIRST_WINDOWS = 4  # Judged at once after an estimate: a new episode's cycles are due no sooner.


@dataclass(eq=False)
class Memory:
    """All that the filter carries from one window to the next. `state.py` stores it."""

    rows: Rows
    """Those of the last estimate,"""
    latest: Rows
    """and the last windows, as they came."""
    unused: int = 0
    """How many of those the last estimate did not have."""
    changes: Changes = field(default_factory=list)
    noise: Noise | None = None


class Filter:
    def __init__(self, setup: Setup, memory: Memory) -> None:
        self.setup, self.memory = setup, memory
        self.estimate: Estimate | None = None
        self.accepted_ns: Ints = np.zeros(setup.variables.pmus, np.int64)
        """By PMU: its angles from before this time are remembered, but not used."""
        self._is_stale = self._may_look_further = False
        self._far_ns = 0
        """When the PMUs last seemed to stand far apart, with all their clocks right."""
        self._seen_ahead = 0
        """How many windows that are still to be judged the estimate has had."""

    def advance(self, windows: Rows, vouched: Rows, most: int, *, last: bool) -> Judgement | None:
        """Judge from one to `most` of these windows; return None to wait for later ones.

        The next call must begin with the first window that was not judged.
        """
        memory = self.memory
        if not len(memory.rows):
            self._estimate(windows[:1], vouched)
        if (
            self._seen_ahead
            and self._may_look_further
            and self.estimate
            and self.estimate.is_pending
        ):
            # Whether that window is a spike shows only in those after it.
            if len(windows) < LEAST_FRAMES and not last:
                return None
            self._estimate(windows[1:LEAST_FRAMES], vouched)
            self._seen_ahead, self._may_look_further = self._seen_ahead + 1, False
        if self._seen_ahead:
            return self._judge_those_seen(windows[: min(self._seen_ahead, most)])
        if self.estimate is None:  # As it was before a restart.
            assert memory.noise is not None
            self.estimate = self._fitted(memory.rows, vouched, memory.noise)
        if self._is_stale or not self._windows_until_due(windows):
            self._estimate(windows[:0], vouched)
        most = min(most, self._windows_until_due(windows))
        due, unused = windows[: most if memory.unused else min(most, _FIRST_WINDOWS)], memory.unused
        both = Rows.joined([memory.latest[len(memory.latest) - unused :], due])
        judged = self.estimate.judge(both, _moved(both))
        score = _departures(judged, both)[unused:]
        score[self.estimate.has_news(due)] = np.inf
        score[(due.erratic != memory.rows.erratic[-1]).any(axis=1)] = np.inf
        score[np.isfinite(due.step[:, :, 0]).any(axis=1)] = np.inf
        # With more PMUs the limit is raised, so that chance brings no more estimates than with few.
        limit = _ALARM_SIGMAS**2 + 2 * np.log(max(self.setup.variables.pmus / _FEW_PMUS, 1))
        if count := int(np.append(score > limit, True).argmax()):
            self._remember(due[:count])
            return Judgement(*(own[unused : unused + count] for own in vars(judged).values()))
        self._estimate(windows[:1], vouched)
        return self.advance(windows, vouched, most, last=last)

    def revise(self, change: Callable[[Rows], Rows]) -> None:
        """Change the rows that are remembered, as when a clock proves to have been shifted."""
        memory = self.memory
        memory.rows, memory.latest, self._is_stale = (
            change(memory.rows),
            change(memory.latest),
            True,
        )

    def accept(self, accepted_ns: Ints, vouched: Rows) -> None:
        """Take each PMU as first seen at these times. Nothing is lost, so it can be undone."""
        if (accepted_ns != self.accepted_ns).any():
            self.accepted_ns, memory = accepted_ns, self.memory
            if self.estimate is not None and memory.noise is not None:
                self.estimate = self._fitted(memory.rows, vouched, memory.noise)
                self._is_stale = True

    def latest_estimate(self, vouched: Rows) -> Estimate | None:
        """Return the estimate from every window so far, leaving the filter as it is."""
        if not len(self.memory.rows):
            return None
        aside = Filter(self.setup, replace(self.memory))
        aside.estimate, aside.accepted_ns = self.estimate, self.accepted_ns
        aside._far_ns = self._far_ns
        aside._estimate(self.memory.rows[:0], vouched)
        return aside.estimate

    def judged_memory(self) -> Memory:
        """Return the memory less any windows still to be judged, which a restart sends again."""
        memory, ahead = self.memory, self._seen_ahead
        rows, latest = (own[: len(own) - ahead] for own in (memory.rows, memory.latest))
        return replace(memory, rows=rows, latest=latest)

    def _judge_those_seen(self, windows: Rows) -> Judgement:
        assert self.estimate is not None
        self._seen_ahead -= len(windows)
        return self.estimate.judge(windows)

    def _windows_until_due(self, windows: Rows) -> int:
        """Return how many of these may be judged by the present estimate. It soon ages at first."""
        rows, unused = self.memory.rows, self.memory.unused
        most = int(np.clip(rows.windows.sum() // 3, 1, _MOST_WINDOWS))
        in_time = int(np.searchsorted(windows.first_ns, rows.last_ns[-1] + _MOST_S * NS))
        return max(min(most - unused, max(in_time, _ALARM_SPANS[-1] - unused)), 0)

    def _remember(self, windows: Rows) -> None:
        memory = self.memory
        memory.unused += len(windows)
        memory.latest = Rows.joined([memory.latest, windows])[-max(memory.unused, _NOISE_WINDOWS) :]

    def _estimate(self, ahead: Rows, vouched: Rows) -> None:
        """Make the estimate afresh, with the windows that are judged and those `ahead` of them."""
        setup, memory = self.setup, self.memory
        self._remember(ahead)
        rows = Rows.joined([memory.rows, memory.latest[len(memory.latest) - memory.unused :]])
        rows = rows.pooled(_starts(rows, memory.changes, self.accepted_ns))
        frames = float(np.median(memory.latest.frames))
        window = noise_to_allow(setup, *window_noise(setup, memory.latest, self.estimate), frames)
        known = self.estimate.noise if self.estimate else memory.noise
        memory.noise = Noise(window, known.scales if known else np.ones((2, window.size)), frames)
        estimate = self.estimate = self._fitted(rows, vouched, memory.noise)
        void = [change for change in memory.changes if change[1] < self.accepted_ns[change[0]]]
        memory.rows = replace(
            estimate.rows, values=rows.values, jump_rad=rows.jump_rad, step=rows.step
        )
        memory.unused, memory.changes = 0, estimate.changes + void
        self._is_stale, self._seen_ahead, self._may_look_further = False, len(ahead), True

    def _fitted(self, rows: Rows, vouched: Rows, noise: Noise) -> Estimate:
        # A model's word on a PMU is no older than the window that it was taken from.
        given = np.flatnonzero((vouched.first_ns <= rows.last_ns[-1]) | vouched.is_measured)
        latest = self.memory.latest
        latest = latest[: max(np.searchsorted(latest.last_ns, rows.last_ns[-1], side="right"), 1)]
        sample = Rows.joined([rows[: np.searchsorted(rows.last_ns, latest.first_ns[0])], latest])
        survey = Survey(self.setup.variables, sample)
        accepted_ns, variables = self.accepted_ns, self.setup.variables
        changes = [change for change in self.memory.changes if change[1] >= accepted_ns[change[0]]]
        vouched = vouched[given].without_angles(accepted_ns > 0, variables.angle_pmu)
        rows = rows.without_angles(rows.first_ns[:, None] < accepted_ns, variables.angle_pmu)
        # A PMU that has since been set aside may have been all that seemed far.
        then = rows.last_ns[:-1].searchsorted(self._far_ns)
        was_far = rows.last_ns[-1] - self._far_ns < _FAR_S * NS and not rows.erratic[then].any()
        estimate = Estimate(self.setup, vouched, rows, changes, noise, survey, was_far=was_far)
        if estimate.seems_far and not (estimate.since_ns[-1].any() or estimate.areas.adrift.any()):
            self._far_ns = int(rows.last_ns[-1])
        return estimate


def _moved(windows: Rows) -> Floats:
    """Return for each window the sum of the squared moves up to it, which fade as wander does."""
    ages_s = np.maximum(windows.first_ns[:, None] - windows.first_ns, 0) / NS
    return np.asarray(np.tril(np.exp(-2 * ages_s / priors.WANDER_S)) @ windows.move_rad**2)


def _departures(judged: Judgement, windows: Rows) -> Floats:
    """Return for each window the largest squared sigmas of any PMU's deviation, or of its step."""
    known = np.isfinite(judged.deviation_rad) & ~windows.erratic
    weight = known / judged.noise
    sums = np.cumsum([weight, weight * np.where(known, judged.deviation_rad, 0)], axis=1)
    lasting, score = judged.deviation_variance - judged.noise, np.zeros(len(windows))
    for span in _ALARM_SPANS:
        weight, total = sums - np.pad(sums, ((0, 0), (span, 0), (0, 0)))[:, : len(windows)]
        mean, white = total / np.maximum(weight, 1), 1 / np.maximum(weight, 1)
        # The estimate fits the windows that it had, so before these the deviation was zero.
        step = mean - np.pad(mean, ((span, 0), (0, 0)))[: len(windows)]
        least = (priors.CLOCK_TOLERANCE_RAD / _ALARM_SIGMAS) ** 2
        both = np.maximum(mean**2 / (white + lasting), step**2 / (2 * white + least))
        score = np.maximum(score, (known * both).max(axis=1))
    return score


def _starts(rows: Rows, changes: Changes, accepted_ns: Ints) -> Ints:
    """Return the first of each run of rows that is to become one."""
    kept = {*np.flatnonzero(rows.edges)[-_KEPT_EDGES:].tolist()}
    kept |= {*np.searchsorted(rows.last_ns, [time_ns for _, time_ns in changes]).tolist()}
    kept |= {*np.searchsorted(rows.first_ns, accepted_ns).tolist()}
    # What a model says of a step holds only for the two windows beside it.
    modelled = kept & {*np.flatnonzero(rows.is_modelled).tolist()}
    kept |= {row + side for row in modelled for side in (-1, 1)}
    starts, age, length, windows = [], 0, 0, rows.windows.tolist()
    for row in range(len(rows) - 1, -1, -1):
        length += windows[row]
        if row == 0 or row in kept or _AGE_OVER_LENGTH * (length + windows[row - 1]) > age:
            starts.append(row)
            age, length = age + length, 0
    return np.array(starts[::-1])
