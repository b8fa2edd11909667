"""The clocks' course: straight segments between changes, and the simplest that fits the angles.

Each change begins a segment with an offset and a rise of its own. Constraints then take away every
freedom that the data does not ask for: the segment is level, or starts at zero, or carries on the
offset or the rate of the one before. A clock that has returned is level and at zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from truephase.arrays import NS, Bools, Floats, Ints
from truephase.tracking.model import Model

CHANGE_COST = 6.0
"""Costs are in units of -2 ln probability, as chi-square is. This is for choosing a change's time
from among the twenty or so that the data can tell apart near it: 2 ln 20."""

WRONG_COST = 4.0
"""For each segment in which a clock is wrong: odds of 7 to 1 that a change ends an episode."""

EPISODE_COST = 6.0
"""For a clock that comes to zero and leaves it again, which few of its changes do: 2 ln 20. The
same odds are against a clock that changes having been wrong already at the first frame."""

_WIDE_RAD = 30.0  # A prior on offsets and rises that only keeps those with no data finite.


class Change(NamedTuple):
    pmu: int
    row: int
    """The first row of the new segment, among those that are not vouched for."""


@dataclass(frozen=True, eq=False)
class Course:
    """Arrays have an entry for each segment. Parameters are each one's offset and rise in turn."""

    changes: tuple[Change, ...]
    pmu: Ints
    start_ns: Ints
    span_s: Floats
    parameters: Floats
    factor: Floats
    """Parameters by freedoms: F, where F F' is their covariance."""
    is_right: Bools
    """Whether the segment is held at zero."""
    basis: Floats
    """The model's rows by parameters."""
    weighed: Floats
    """PMUs by rows: Q times the angles that the clocks leave."""
    cost: float
    """Chi-square, and the costs of the freedoms, the changes and the wrong segments."""

    def by_pmu(self, parameters: Floats) -> Floats:
        """Return what columns of parameters add to the angles: PMUs by rows by columns."""
        return _by_pmu(self.basis, self.pmu, parameters, len(self.weighed))

    def segments(self, time_ns: Ints) -> Ints:
        """Return times by PMUs: the segment that holds each, or -1 before the first change."""
        found = np.full((len(time_ns), len(self.weighed)), -1)
        for segment, pmu in enumerate(self.pmu):
            found[time_ns >= self.start_ns[segment], pmu] = segment
        return found

    def at(self, time_ns: Ints) -> tuple[Floats, Floats, Floats]:
        """Return times by PMUs: each clock's offset, its rate, and the offset's variance."""
        segment = self.segments(time_ns)
        offset, rate, variance = np.zeros((3, *segment.shape))
        rows, pmus = np.nonzero(segment >= 0)
        own = segment[rows, pmus]
        share = (time_ns[rows] - self.start_ns[own]) / NS / self.span_s[own]
        offset[rows, pmus] = self.parameters[2 * own] + share * self.parameters[2 * own + 1]
        rate[rows, pmus] = self.parameters[2 * own + 1] / self.span_s[own]
        first, rise = self.factor[::2], self.factor[1::2]
        a, b, c = ((u * v).sum(axis=1)[own] for u, v in ((first,) * 2, (first, rise), (rise,) * 2))
        variance[rows, pmus] = np.maximum(a + 2 * b * share + c * share**2, 0)
        return offset, rate, variance


def simplest_course(model: Model, changes: set[Change], limit: float) -> Course:
    """Fit the course with these changes, and drop those that are not needed.

    A lone step or ramp is kept if it stands out by `limit` sigmas.
    """
    ordered, rows = sorted(changes), model.rows[model.vouched :]
    pmu, first = np.array(ordered, int).reshape(-1, 2).T
    follows = np.diff(pmu, prepend=-1) == 0
    stop = np.where(np.append(follows[1:], False)[: pmu.size], np.roll(first, -1), len(rows))
    edges_ns = np.append(rows.first_ns, rows.last_ns[-1] + 1)
    start_ns, span_s = edges_ns[first], (edges_ns[stop] - edges_ns[first]) / NS
    place = np.arange(len(model.rows))[:, None] - model.vouched
    inside = (place >= first) & (place < stop)
    share = (model.rows.middle_ns[:, None] - start_ns) / NS / span_s
    basis = np.stack([inside, inside * share], axis=2).reshape(len(place), -1)
    owner = np.repeat(pmu, 2)

    weighed = model.weigh(model.angles_rad[:, :, None])[:, :, 0]
    information = model.gram(basis, owner) + np.eye(owner.size) / _WIDE_RAD**2
    evidence = np.einsum("rk,kr->k", basis, weighed[owner])
    freedom_cost = limit**2 - CHANGE_COST - WRONG_COST
    # Every clock is taken as right when it is first seen, unless something vouches for its level.
    is_first = model.used.argmax(axis=1)[pmu] >= model.vouched + first
    # The cost of a segment's starting at zero, which is negative where that is the likelier.
    goes_on = stop < len(rows)
    is_inner, is_opening = follows & goes_on, (first == 0) & goes_on
    zero_cost = np.where(is_first, -np.inf, EPISODE_COST * (1.0 * is_inner - is_opening))
    parameters, factor, holds = _constrained(
        information, evidence, _constraints(follows, span_s), zero_cost, freedom_cost
    )
    parameters[1::2][holds[1]] = 0  # Rounding must not leave a level with a rate.
    left = model.angles_rad - _by_pmu(basis, pmu, parameters[:, None], len(weighed))[:, :, 0]
    # Q ignores what all the PMUs share, but only to rounding, which many radians would outweigh.
    left -= (left * model.used).sum(axis=0) / np.maximum(model.used.sum(axis=0), 1)
    weighed = model.weigh(left[:, :, None])[:, :, 0]
    is_right, is_needed = holds[0] & holds[1], ~(holds[2] & holds[3])
    if not is_needed.all():
        return simplest_course(model, {ordered[k] for k in np.flatnonzero(is_needed)}, limit)
    cost = np.vdot(left, weighed) + freedom_cost * factor.shape[1]
    cost += CHANGE_COST * len(ordered) + WRONG_COST * (~is_right).sum()
    cost += EPISODE_COST * ((is_inner & holds[0] & ~holds[2]) | (is_opening & ~holds[0])).sum()
    fitted = parameters, factor, is_right, basis, weighed, float(cost)
    return Course(tuple(ordered), pmu, start_ns, span_s, *fitted)


def _by_pmu(basis: Floats, pmu: Ints, parameters: Floats, pmus: int) -> Floats:
    added, owner = np.zeros((pmus, len(basis), parameters.shape[1])), np.repeat(pmu, 2)
    for own in np.unique(pmu):
        added[own] = basis[:, owner == own] @ parameters[owner == own]
    return added


def _constraints(follows: Bools, span_s: Floats) -> Floats:
    """Return four by segments by parameters: zero offset, no rise, no step, no change of rate."""
    count = follows.size
    offset, rise = np.eye(2 * count)[::2], np.eye(2 * count)[1::2]
    before = np.eye(count, k=-1) * follows[:, None]
    rate = rise / span_s[:, None]
    table = np.array([offset, rise, offset - before @ (offset + rise), rate - before @ rate])
    return np.asarray(table / np.linalg.norm(table, axis=2, keepdims=True))


def _constrained(
    information: Floats,
    evidence: Floats,
    table: Floats,
    zero_cost: Floats,
    freedom_cost: float,
) -> tuple[Floats, Floats, Bools]:
    """Impose constraints, the most rewarding first, while each saves more than it costs in fit.

    Return the parameters, the factor of their covariance, and which constraints hold.
    """
    count = table.shape[1]
    constraints = table.reshape(4 * count, 2 * count)
    sizes, axes = np.linalg.eigh(information)
    factor = axes / np.sqrt(np.maximum(sizes, 1 / _WIDE_RAD**2))
    parameters = factor @ (factor.T @ evidence)
    # Whether a constraint holds is kept apart from its variance, which rounding would blur.
    open_part, spread = constraints.copy(), constraints @ factor
    is_offset = np.arange(4 * count) < count
    while True:
        is_settled = np.einsum("ck,ck->c", open_part, open_part) < 1e-18
        value = constraints @ parameters
        value -= 2 * np.pi * np.rint(value / (2 * np.pi)) * is_offset  # A whole turn is no offset.
        holds = (is_settled & (np.abs(value) < 1e-6)).reshape(4, count)
        variance = np.einsum("cf,cf->c", spread, spread)
        saving = freedom_cost + np.concatenate(
            [WRONG_COST * (1 + holds[1::-1]) / 2, CHANGE_COST * holds[:1:-1]]
        )
        saving[1] += 1  # One row fits a level as well as a ramp, and a level is likelier.
        saving[0] -= zero_cost
        gain = np.where(is_settled, -1, saving.ravel() - value**2 / np.maximum(variance, 1e-30))
        if not (gain > 0).any():
            return parameters, factor, holds
        best = int(gain.argmax())
        unit = spread[best] / np.sqrt(variance[best])
        parameters = parameters - factor @ unit * value[best] / np.sqrt(variance[best])
        # Householder's reflection makes this direction the last freedom, which is then dropped.
        unit[-1] += np.copysign(1, unit[-1])
        unit *= np.sqrt(2 / (unit @ unit))
        factor, spread = (m[:, :-1] - np.outer(m @ unit, unit[:-1]) for m in (factor, spread))
        axis = open_part[best] / np.linalg.norm(open_part[best])
        open_part -= np.outer(open_part @ axis, axis)
