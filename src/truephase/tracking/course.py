"""The clocks' course: segments between changes, each with an offset, a rise and a bend.

At the share u of its way through a segment, a clock is off by offset + rise u + bend 4 u (1 - u).
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from truephase.arrays import NS, Bools, Floats, Ints
from truephase.tracking.model import Model

TERMS = 3
"""A segment's parameters: its offset, its rise and its bend. Those are how oscillators are
specified too, as a time error, a frequency error and ageing."""


def _terms_at(share: Floats) -> Floats:
    return np.stack([np.ones_like(share), share, 4 * share * (1 - share)], axis=-1)


class Change(NamedTuple):
    clock: int
    """A node of the tree: a PMU, or PMUs that share a clock. A PMU's error is the sum of both."""
    row: int
    """The first row of the new segment, among those that are not vouched for."""


class Holds(IntEnum):
    """The constraints that a segment may be under. The first three set one of its `TERMS` to 0."""

    FROM_ZERO = 0
    NO_RISE = 1
    NO_BEND = 2
    NO_STEP = 3
    SAME_RATE = 4
    """It begins with the rate at which the one before ended."""
    SAME_BEND = 5
    """Its rate changes as fast as that one's did."""


class Segments:
    """Where some changes put the segments. Parameters are each one's `TERMS` in turn."""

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
        self.owner: Ints = np.repeat(self.clock, TERMS)
        """Each parameter's clock."""

    @cached_property
    def basis(self) -> Floats:
        """The model's rows by parameters."""
        rows = self.model.rows
        place = np.arange(len(rows))[:, None] - self.model.vouched
        inside = (place >= self.first) & (place < self.stop)
        share = (rows.middle_ns[:, None] - self.start_ns) / NS / self.span_s
        return np.reshape(inside[:, :, None] * _terms_at(share), (len(place), -1))

    @cached_property
    def terms(self) -> Floats:
        """`TERMS` by segments by parameters: picks out each parameter."""
        count = self.owner.size
        return np.asarray(np.eye(count).reshape(self.clock.size, TERMS, count).swapaxes(0, 1))

    def before(self, by_segment: Floats) -> Floats:
        """Return for each segment the row of the one that it follows, or zeros."""
        return np.asarray(np.roll(by_segment, 1, axis=0) * self.follows[:, None])

    @cached_property
    def steps(self) -> Floats:
        """Segments by parameters: gives the step with which each begins."""
        offset, rise, _ = self.terms
        return np.asarray(offset - self.before(offset + rise))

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
    """`Holds` by segments: whether each of those constraints holds."""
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
        return np.asarray(self.holds[:TERMS].all(axis=0))

    @property
    def terms(self) -> Floats:
        """The segments' offsets, rises and bends."""
        return self.parameters.reshape(-1, TERMS).T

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
        terms, (_, rise, bend) = _terms_at(share), self.terms[:, own]
        found[0][cells] = np.einsum("ck,kc->c", terms, self.terms[:, own])
        found[1][cells] = (rise + 4 * bend * (1 - 2 * share)) / span_s[own]
        factor = self.factor.reshape(len(span_s), TERMS, self.factor.shape[1])
        covariance = (factor @ factor.swapaxes(1, 2))[own]
        found[2][cells] = np.maximum(np.einsum("ck,ckl,cl->c", terms, covariance, terms), 0)
        offset, rate, variance = found.sum(axis=1)
        return offset, rate, variance
