"""The clocks' course: straight segments between changes, each with an offset and a rise."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from truephase.arrays import NS, Bools, Floats, Ints
from truephase.tracking.model import Model


class Change(NamedTuple):
    clock: int
    """A node of the tree: a PMU, or PMUs that share a clock. A PMU's error is the sum of both."""
    row: int
    """The first row of the new segment, among those that are not vouched for."""


class Segments:
    """Where some changes put the segments. Parameters are each one's offset and rise in turn."""

    def __init__(self, model: Model, changes: set[Change]) -> None:
        self.model, self.changes, rows = model, tuple(sorted(changes)), model.own_rows
        self.clock, self.first = np.array(self.changes, int).reshape(-1, 2).T
        self.follows: Bools = np.diff(self.clock, prepend=-1) == 0
        """Whether the segment has another of the same clock before it."""
        is_followed = np.append(self.follows[1:], False)[: self.clock.size]
        self.stop: Ints = np.where(is_followed, np.roll(self.first, -1), len(rows))
        edges_ns = np.append(rows.first_ns, rows.last_ns[-1] + 1)
        self.start_ns: Ints = edges_ns[self.first]
        self.span_s: Floats = (edges_ns[self.stop] - self.start_ns) / NS
        self.owner: Ints = np.repeat(self.clock, 2)
        """Each parameter's clock."""

    @cached_property
    def basis(self) -> Floats:
        """The model's rows by parameters."""
        rows = self.model.rows
        place = np.arange(len(rows))[:, None] - self.model.vouched
        inside = (place >= self.first) & (place < self.stop)
        share = (rows.middle_ns[:, None] - self.start_ns) / NS / self.span_s
        return np.stack([inside, inside * share], axis=2).reshape(len(place), -1)

    @cached_property
    def steps(self) -> Floats:
        """Segments by parameters: gives the step with which each begins."""
        count = self.clock.size
        steps, later = np.eye(2 * count)[::2], np.flatnonzero(self.follows)
        steps[later, 2 * later - 1] = steps[later, 2 * later - 2] = -1
        return steps

    @cached_property
    def at_jumps(self) -> Bools:
        """The model's lone jumps by segments: whether the segment begins with the jump."""
        at, pmus, _, _ = self.model.lone_jumps
        is_theirs = (self.clock == pmus[:, None]) | (
            self.clock == self.model.tree.shared[pmus, None]
        )
        return np.asarray(is_theirs & (self.first == at[:, None]))

    def by_pmu(self, parameters: Floats) -> Floats:
        """Return what columns of parameters add to the angles: PMUs by rows by columns."""
        tree = self.model.tree
        added = np.zeros((tree.pmus, len(self.basis), parameters.shape[1]))
        for clock in np.unique(self.clock):
            own = self.owner == clock
            added[tree.members[clock]] += self.basis[:, own] @ parameters[own]
        return added

    def holding(self, time_ns: Ints) -> Ints:
        """Return two by times by PMUs: the segment of its own clock, and of a shared one; or -1."""
        tree = self.model.tree
        found = np.full((2, len(time_ns), tree.pmus), -1)
        for clock in np.unique(self.clock).tolist():
            own = np.flatnonzero(self.clock == clock)
            place = np.searchsorted(self.start_ns[own], time_ns, side="right")
            found[int(clock >= tree.pmus)][:, tree.members[clock]] = np.append(-1, own)[place, None]
        return found


@dataclass(eq=False)
class Course:
    segments: Segments
    resetting: frozenset[int]
    """The clocks that were made to start every segment from zero, as a sawtooth does."""
    parameters: Floats
    free: Floats
    """Parameters by parameters: the projection on what the constraints leave free."""
    holds: Bools
    """Four by segments: whether it starts at zero, is level, has no step, and no change of rate."""
    factor: Floats
    """Parameters by freedoms: F, where F F' is their covariance."""
    misfit: float
    """The chi-square of the rows."""
    cost: float = np.inf
    """That, the lone jumps', and the costs of the freedoms, the changes and the wrong segments."""

    @property
    def changes(self) -> tuple[Change, ...]:
        return self.segments.changes

    @property
    def is_right(self) -> Bools:
        """Whether each segment is held at zero."""
        return np.asarray(self.holds[0] & self.holds[1])

    @cached_property
    def left_rad(self) -> Floats:
        """PMUs by rows: the angles that the clocks leave."""
        model, added = self.segments.model, self.segments.by_pmu(self.parameters[:, None])
        return model.centred(model.angles_rad - added[..., 0])

    @cached_property
    def weighed(self) -> Floats:
        """Q times those."""
        return self.segments.model.weigh(self.left_rad[:, :, None])[:, :, 0]

    def is_right_at(self, time_ns: Ints) -> Bools:
        """Return times by PMUs."""
        return np.asarray(
            np.append(self.is_right, True)[self.segments.holding(time_ns)].all(axis=0)
        )

    def at(self, time_ns: Ints) -> tuple[Floats, Floats, Floats]:
        """Return times by PMUs: each clock's offset, its rate, and the offset's variance."""
        segment, span_s = self.segments.holding(time_ns), self.segments.span_s
        found, cells = np.zeros((3, *segment.shape)), np.nonzero(segment >= 0)
        own = segment[cells]
        share = (time_ns[cells[1]] - self.segments.start_ns[own]) / NS / span_s[own]
        found[0][cells] = self.parameters[2 * own] + share * self.parameters[2 * own + 1]
        found[1][cells] = self.parameters[2 * own + 1] / span_s[own]
        first, rise = self.factor[::2], self.factor[1::2]
        a, b, c = ((u * v).sum(axis=1)[own] for u, v in ((first,) * 2, (first, rise), (rise,) * 2))
        found[2][cells] = np.maximum(a + 2 * b * share + c * share**2, 0)
        offset, rate, variance = found.sum(axis=1)
        return offset, rate, variance
