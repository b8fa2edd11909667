"""Rows: windows, or the means of runs of windows. They are all that the tracker remembers."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from truephase._kernels import interpolated_mean
from truephase.arrays import NS, Bools, ByRow, Floats, Ints, row_median
from truephase.stored import Stored

GAP_SPACINGS = 10
"""A time with no windows is a gap if it is this many times the usual."""

_LEAST_PRESENT = 0.75
"""A value that is known in fewer of a run's windows would be mostly interpolated, so it is lost."""


@dataclass(frozen=True, eq=False)
class Rows(ByRow):
    """In time order. Each array has one entry for each row, and some have columns too."""

    first_ns: Stored
    last_ns: Stored
    middle_ns: Stored
    """The mean time of the row's frames."""
    windows: Stored
    frames: Stored
    values: Stored
    """Rows by `Variables`, with the grid's common phase taken off the angles; NaN where lost."""
    move_rad: Stored
    """How far the flows moved into the row's first window, as an angle: see `Variables.moves`."""
    switched_rad: Stored
    """The standard deviation of the lasting step that switching made there in each angle, or 0."""
    jump_rad: Stored
    """Rows by PMUs: how far the PMU's own angles jumped in that window; NaN if it is not known."""
    unlocked: Stored
    """Rows by PMUs: whether the PMU admitted that its clock had lost its lock."""
    erratic: Stored
    """Rows by PMUs: whether the clock was wrong and kept no course, so that its angle says nothing
    of the feeder."""
    doubt: Stored
    """Rows by PMUs: a variance in rad^2 besides the noise, where an angle was not measured, or
    not in all the frames."""
    modelled_rad: Stored
    """Rows by PMUs: the step that the feeder's model gives the angle, from the window before into
    the row's first. It is NaN unless the flows moved far there."""
    modelled_variance: Stored
    step: Stored
    """Rows by PMUs by two: the size and variance of a lone jump into the first frame, or NaN."""
    drift_rad_per_s: Stored
    """Rows by PMUs: the angle's slope within a single window, if that is plain; or NaN."""
    speed_rad_per_s: Stored
    """2 pi times the grid's frequency, less the nominal; or NaN."""

    @staticmethod
    def at(time_ns: Ints, values: Floats, pmus: int) -> "Rows":
        """Return rows of one frame each, of which nothing is known but their values."""
        count, shape = len(time_ns), (len(time_ns), pmus)
        return Rows(
            first_ns=time_ns.copy(),
            last_ns=time_ns.copy(),
            middle_ns=time_ns.copy(),
            windows=np.ones(count, np.int64),
            frames=np.ones(count, np.int64),
            values=values,
            move_rad=np.zeros(count),
            switched_rad=np.zeros(count),
            jump_rad=np.full(shape, np.nan),
            unlocked=np.zeros(shape, bool),
            erratic=np.zeros(shape, bool),
            doubt=np.zeros(shape),
            modelled_rad=np.full(shape, np.nan),
            modelled_variance=np.zeros(shape),
            step=np.full((*shape, 2), np.nan, np.float32),
            drift_rad_per_s=np.full(shape, np.nan, np.float32),
            speed_rad_per_s=np.full(count, np.nan),
        )

    @staticmethod
    def none(variables: int, pmus: int) -> "Rows":
        return Rows.at(np.zeros(0, np.int64), np.zeros((0, variables)), pmus)

    @property
    def is_measured(self) -> Bools:
        """Whether each vouched row's angles are the PMUs' own, and not a model's."""
        return np.asarray(~self.doubt.any(axis=1))

    @property
    def follows_a_gap(self) -> Bools:
        gap_ns = np.append(0, self.first_ns[1:] - self.last_ns[:-1])
        return np.asarray(gap_ns > GAP_SPACINGS * max(np.median(gap_ns), NS))

    @property
    def edges(self) -> Bools:
        """Mark the rows that are unlike those before: at a gap, switching or erratic clock."""
        is_edge = self.follows_a_gap
        is_edge[1:] |= np.diff(self.erratic, axis=0).any(axis=1)
        return np.asarray(is_edge | (self.switched_rad > 0))

    @property
    def has_lone_jump(self) -> Bools:
        """Rows by PMUs. One counts only where the clock keeps a course on both sides of it."""
        is_lost = self.erratic | np.vstack([np.ones_like(self.erratic[:1]), self.erratic[:-1]])
        return np.asarray(np.isfinite(self.step[:, :, 0]) & ~is_lost)

    @property
    def is_modelled(self) -> Bools:
        return np.asarray(np.isfinite(self.modelled_rad).any(axis=1))

    def without_angles(self, void: Bools, angle_pmu: Ints) -> "Rows":
        """Return these rows with no angle of the PMUs that `void` marks, row by row or in all.

        `angle_pmu` is the PMU of each of the first variables, which are the angles.
        """
        if not void.any():
            return self
        values, void = self.values.copy(), np.broadcast_to(void, self.erratic.shape)
        values[:, : angle_pmu.size][void[:, angle_pmu]] = np.nan
        return replace(
            self,
            values=values,
            jump_rad=np.where(void, np.nan, self.jump_rad),
            step=np.where(void[:, :, None], np.nan, self.step),
        )

    def mean(self) -> "Rows":
        """Return these rows as one. Lost values are interpolated, so all have one mean time."""
        first = self[np.zeros(1, int)]  # A copy, since a view would keep all the rows in memory.
        if len(self) == 1:
            return first
        weight = self.frames / self.frames.sum()
        time_ns = (self.middle_ns - self.middle_ns[0]).astype(float)
        mean = interpolated_mean(self.values, weight, time_ns, _LEAST_PRESENT)
        return replace(
            first,
            last_ns=self.last_ns[[-1]],
            middle_ns=first.middle_ns + round(weight @ time_ns),
            windows=self.windows.sum(keepdims=True),
            frames=self.frames.sum(keepdims=True),
            values=mean[None],
            unlocked=self.unlocked.max(axis=0, keepdims=True),
            erratic=self.erratic.max(axis=0, keepdims=True),
            doubt=(weight**2 @ self.doubt)[None],
            drift_rad_per_s=first.drift_rad_per_s * np.nan,
            speed_rad_per_s=row_median(self.speed_rad_per_s[None]),
        )

    def pooled(self, starts: Ints) -> "Rows":
        """Return the mean of each run of rows that begins at one of `starts`."""
        pooled, edges = self[starts], [*starts.tolist(), len(self)]
        for place, (start, stop) in enumerate(pairwise(edges)):
            if stop - start > 1:
                mean = self[start:stop].mean()
                for column, value in zip(vars(pooled).values(), vars(mean).values(), strict=True):
                    column[place] = value[0]
        return pooled


def runs_of(blocks: Iterable[Rows], starts: Ints) -> Iterator[Rows]:
    """Cut a stream of blocks anew, into runs that begin at the row numbers `starts`."""
    held, first = list[Rows](), 0
    for block in blocks:
        cuts = starts[(starts >= max(first, 1)) & (starts < first + len(block))] - first
        start = 0
        for stop in cuts.tolist():
            yield Rows.joined([*held, block[start:stop]]) if held else block[start:stop]
            held, start = [], stop
        held.append(block[start:])
        first += len(block)
    if held:
        yield Rows.joined(held)
