"""The one test: how well would each further change of each clock explain the angles?

It is the generalised likelihood ratio test of Willsky and Jones. A hypothesis is a shape s on one
clock. With e the angles that the accepted course leaves, its likeliest size is s'Qe / s'Qs and the
variance of that is 1 / s'Qs, once the accepted course has been allowed to adjust.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from truephase._kernels import shape_information
from truephase.arrays import NS, Floats, Ints
from truephase.threads import mapped
from truephase.tracking.course import Course
from truephase.tracking.model import Model
from truephase.tracking.pooling import Rows
from truephase.tracking.priors import DAY_S

_NARROWEST = 4  # Rows. A narrower ramp is as good as a step.
_LEAST_SHARED_ROWS = 200  # With fewer, starting threads costs as much as they save.
_DAILY_PHASES = 12  # Two hours apart, so the nearest fits any daily error to within 3%.
_DAILY_SAMPLES = 8  # In each row, for its mean.


@lru_cache(maxsize=8)
def _corners(count: int) -> Ints:
    """Return hypotheses by three: the rows at which each leaves zero, peaks, and is back at zero.

    First come a step and a ramp at every row. Then come ramps that stop and stay, and ramps that
    turn back, of widths a factor of two apart. `count + 1` stands for never.
    """
    rows, never = np.arange(count), np.full(count, count + 1)
    parts = [np.array([rows, rows, never]), np.array([rows, never - 1, never])]
    width = _NARROWEST
    while width < count:
        starts = np.arange(0, count - width, width // 2)
        parts.append(np.array([starts, starts + width, never[starts]]))
        parts.append(np.array([starts, starts + width, np.minimum(starts + 2 * width, count)]))
        width *= 2
    return np.hstack(parts).T.copy()


def _daily_shapes(rows: Rows) -> Floats:
    """Return rows by hypotheses: errors that come back each day, as the sun's height does.

    The weights can learn such an error from a feeder's solar panels, and then no one day stands
    out. They begin with the recording, or with its last half, its last quarter and so on.
    """
    first, last = (np.array([rows.first_ns, rows.last_ns]) - rows.first_ns[0]) / NS / DAY_S
    days = np.linspace(first, last, _DAILY_SAMPLES)[:, :, None]
    phases = np.arange(_DAILY_PHASES) / _DAILY_PHASES
    shapes, length = [np.zeros((len(rows), 0))], last[-1]
    while length > 1:
        onset = last[-1] - length
        sun, at_first = (np.maximum(np.sin(2 * np.pi * (own - phases)), 0) for own in (days, onset))
        shapes.append(((sun - at_first) * (days >= onset)).mean(axis=0))
        length /= 2
    return np.hstack(shapes)


@dataclass(frozen=True, eq=False)
class Tests:
    """The tree's `clocks` by hypotheses."""

    size_rad: Floats
    variance: Floats
    """Infinite where the data, or the accepted course, leaves nothing to test."""
    overlap: dict[int, Floats]
    """Hypotheses by freedoms: how much of each shape the accepted course would take up. It is kept
    for the clocks whose PMUs have changes, by their places among the `clocks`."""
    straight: int
    """How many of the hypotheses have corners. The others serve only the bound."""

    @cached_property
    def score(self) -> Floats:
        """The fall in chi-square that each of the `straight` ones would bring."""
        return np.asarray(self.size_rad**2 / self.variance)[:, : self.straight]


class Hypotheses:
    def __init__(self, model: Model) -> None:
        self.model, rows = model, model.own_rows
        self.corners = _corners(len(rows))
        edges_ns = np.append(rows.first_ns, [rows.last_ns[-1] + 1, rows.last_ns[-1] + 2])
        self._times_ns = rows.middle_ns - edges_ns[0] + 0.5, (edges_ns - edges_ns[0]).astype(float)
        time_ns, (start, peak, end) = self._times_ns[0][:, None], self._times_ns[1][self.corners.T]
        rise = np.clip((time_ns - start) / np.maximum(peak - start, 0.25), 0, 1)
        fall = np.clip((time_ns - peak) / np.maximum(end - peak, 1), 0, 1)
        straight = rise - fall * (self.corners[:, 2] <= len(rows))
        self.shapes: Floats = np.hstack([straight, _daily_shapes(rows)])
        """The rows that are not vouched for, by hypotheses. Those with `corners` come first."""
        share_out = mapped if len(rows) > _LEAST_SHARED_ROWS else map
        self._information = np.array(list(share_out(self._of_clock, model.tree.clocks.tolist())))

    def _of_clock(self, clock: int) -> Floats:
        """Return s'Qs for each shape on one clock."""
        own = slice(self.model.vouched, None)
        block, daily = self.model.own_block(clock)[own, own], self.shapes[:, len(self.corners) :]
        straight = shape_information(block, *self._times_ns, self.corners)
        return np.append(straight, np.einsum("rh,rh->h", block @ daily, daily))

    def test(self, course: Course) -> Tests:
        own = slice(self.model.vouched, None)
        tree, information = self.model.tree, self._information.copy()
        overlap: dict[int, Floats] = {}
        under = tree.under[tree.clocks]
        if course.factor.size:
            taken = self.model.weigh(course.segments.by_pmu(course.factor))[:, own]
            has_changes = under @ tree.under[course.segments.clock].sum(axis=0) > 0
            for place, clock in enumerate(tree.clocks.tolist()):
                share = self.shapes.T @ taken[tree.members[clock]].sum(axis=0)
                information[place] -= np.einsum("hf,hf->h", share, share)
                overlap |= {place: share} if has_changes[place] else {}
        testable = information > 1e-6 * self._information + 1e-2  # Less is rounding.
        variance = np.where(testable, 1 / np.where(testable, information, 1), np.inf)
        size = under @ course.weighed[:, own] @ self.shapes * np.where(testable, variance, 0)
        return Tests(size, variance, overlap, len(self.corners))
