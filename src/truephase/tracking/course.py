"""The clocks' course: straight segments between changes, and the simplest that fits the angles.

Each change begins a segment with an offset and a rise of its own. Constraints then take away every
freedom that the data does not ask for: the segment is level, or starts at zero, or carries on the
offset or the rate of the one before. A clock that has returned is level and at zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from truephase.arrays import NS, Bools, Floats, Ints, wrap
from truephase.tracking.model import Model
from truephase.tracking.witnesses.tree import Tree

CHANGE_COST = 6.0
"""Costs are in units of -2 ln probability, as chi-square is. This is for choosing a change's time
from among the twenty or so that the data can tell apart near it: 2 ln 20."""

WRONG_COST = 4.0
"""For each segment in which a clock is wrong: odds of 7 to 1 that a change ends an episode."""

EPISODE_COST = 6.0
"""For a clock that comes to zero and leaves it again, which few of its changes do: 2 ln 20. The
same odds are against a clock that changes having been wrong already at the first frame."""

_SLOPE_SHARE = 1 / 8  # The error of a slope within a window. It is plain from four sigmas up.
_WIDE_RAD = 30.0  # A prior on offsets and rises that only keeps those with no data finite.


class Change(NamedTuple):
    clock: int
    """A node of the tree: a PMU, or PMUs that share a clock. A PMU's error is the sum of both."""
    row: int
    """The first row of the new segment, among those that are not vouched for."""


@dataclass(frozen=True, eq=False)
class Course:
    """Arrays have an entry for each segment. Parameters are each one's offset and rise in turn."""

    changes: tuple[Change, ...]
    resetting: frozenset[int]
    """The clocks that were made to start every segment from zero, as a sawtooth does."""
    tree: Tree
    clock: Ints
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
        return _by_pmu(self.tree, self.basis, self.clock, parameters)

    def segments(self, time_ns: Ints) -> Ints:
        """Return two by times by PMUs: the segment of its own clock, and of a shared one; or -1."""
        return _segments(self.tree, self.clock, self.start_ns, time_ns)

    def is_right_at(self, time_ns: Ints) -> Bools:
        """Return times by PMUs."""
        return np.asarray(np.append(self.is_right, True)[self.segments(time_ns)].all(axis=0))

    def at(self, time_ns: Ints) -> tuple[Floats, Floats, Floats]:
        """Return times by PMUs: each clock's offset, its rate, and the offset's variance."""
        segment = self.segments(time_ns)
        found, cells = np.zeros((3, *segment.shape)), np.nonzero(segment >= 0)
        own = segment[cells]
        share = (time_ns[cells[1]] - self.start_ns[own]) / NS / self.span_s[own]
        found[0][cells] = self.parameters[2 * own] + share * self.parameters[2 * own + 1]
        found[1][cells] = self.parameters[2 * own + 1] / self.span_s[own]
        first, rise = self.factor[::2], self.factor[1::2]
        a, b, c = ((u * v).sum(axis=1)[own] for u, v in ((first,) * 2, (first, rise), (rise,) * 2))
        found[2][cells] = np.maximum(a + 2 * b * share + c * share**2, 0)
        offset, rate, variance = found.sum(axis=1)
        return offset, rate, variance


def simplest_course(
    model: Model, changes: set[Change], limit: float, resetting: frozenset[int] = frozenset()
) -> Course:
    """Fit the course with these changes, and drop those that are not needed.

    A lone step or ramp is kept if it stands out by `limit` sigmas.
    """
    ordered, rows = sorted(changes), model.rows[model.vouched :]
    clock, first = np.array(ordered, int).reshape(-1, 2).T
    follows, tree = np.diff(clock, prepend=-1) == 0, model.tree
    stop = np.where(np.append(follows[1:], False)[: clock.size], np.roll(first, -1), len(rows))
    edges_ns = np.append(rows.first_ns, rows.last_ns[-1] + 1)
    start_ns, span_s = edges_ns[first], (edges_ns[stop] - edges_ns[first]) / NS
    place = np.arange(len(model.rows))[:, None] - model.vouched
    inside = (place >= first) & (place < stop)
    share = (model.rows.middle_ns[:, None] - start_ns) / NS / span_s
    basis = np.stack([inside, inside * share], axis=2).reshape(len(place), -1)
    owner, table = np.repeat(clock, 2), _constraints(follows, span_s)

    # A lone jump measures a step directly, whatever the rows beside it show.
    at, pmus, jump_rad, variance = model.lone_jumps
    is_theirs = (clock == pmus[:, None]) | (clock == tree.shared[pmus, None])
    jumps = (is_theirs & (first == at[:, None])) @ table[2] / np.sqrt(variance)[:, None]
    # Steps so well measured may be a staircase's, all alike. A sawtooth's rates may be alike too.
    is_measured = (is_theirs & (first == at[:, None])).any(axis=0)
    is_stair = follows & is_measured & np.roll(is_measured, 1)
    if is_stair.any():
        table = np.append(table, [(table[2] - np.roll(table[2], 1, 0)) * is_stair[:, None]], axis=0)
    table /= np.maximum(np.linalg.norm(table, axis=2, keepdims=True), 1e-300)
    information = model.gram(basis, owner) + jumps.T @ jumps + np.eye(owner.size) / _WIDE_RAD**2
    evidence = np.einsum("rk,kr->k", basis, model.weighed_by_node[owner])
    evidence += jumps.T @ (jump_rad / np.sqrt(variance))
    # The mean of a segment's only row says nothing of its rise, but the frames within it do.
    leads = np.array([tree.members[own][0] for own in clock.tolist()], int)
    rise_rad = np.nan_to_num(rows.drift_rad_per_s[first, leads] * span_s) * (stop == first + 1)
    weight = (rise_rad != 0) / (_SLOPE_SHARE * rise_rad + 1e-30) ** 2
    information[1::2, 1::2] += np.diag(weight)
    evidence[1::2] += weight * rise_rad
    freedom_cost = limit**2 - CHANGE_COST - WRONG_COST
    # Every clock is taken as right when it is first seen, unless something vouches for its level.
    is_first = model.first_used[clock] >= model.vouched + first
    # The cost of a segment's starting at zero, which is negative where that is the likelier.
    goes_on = stop < len(rows)
    is_first |= np.isin(clock, list(resetting))
    is_inner, is_opening = follows & goes_on, (first == 0) & goes_on
    zero_cost = np.where(is_first, -np.inf, EPISODE_COST * (1.0 * is_inner - is_opening))
    parameters, factor, holds = _constrained(
        information,
        evidence,
        table,
        zero_cost,
        freedom_cost,
    )
    parameters[1::2][holds[1]] = 0  # Rounding must not leave a level with a rate.
    is_right, is_needed = holds[0] & holds[1], ~(holds[2] & holds[3])
    if not is_needed.all():
        return simplest_course(
            model, {ordered[k] for k in np.flatnonzero(is_needed)}, limit, resetting
        )
    left = model.centred(
        model.angles_rad - _by_pmu(tree, basis, clock, parameters[:, None])[..., 0]
    )
    weighed = model.weigh(left[:, :, None])[:, :, 0]
    cost = np.vdot(left, weighed) + freedom_cost * factor.shape[1]
    cost += (wrap(jump_rad - jumps @ parameters * np.sqrt(variance)) ** 2 / variance).sum()
    cost += CHANGE_COST * len(ordered) + WRONG_COST * (~is_right).sum()
    cost += EPISODE_COST * ((is_inner & holds[0] & ~holds[2]) | (is_opening & ~holds[0])).sum()
    # Other things being equal, fewer PMUs are wrong; and never all that can be compared.
    cost += np.log(tree.under.sum(axis=1)[clock[~is_right]]).sum()
    is_wrong = ~np.append(is_right, True)[_segments(tree, clock, start_ns, start_ns)].all(axis=0)
    is_believed = ~is_wrong & model.used[:, model.vouched + first].T
    cost += limit**2 * (is_wrong & ((tree.under @ is_believed.T)[tree.area].T == 0)).any()
    fitted = parameters, factor, is_right, basis, weighed, float(cost)
    return Course(tuple(ordered), resetting, tree, clock, start_ns, span_s, *fitted)


def _by_pmu(tree: Tree, basis: Floats, clock: Ints, parameters: Floats) -> Floats:
    added, owner = np.zeros((tree.pmus, len(basis), parameters.shape[1])), np.repeat(clock, 2)
    for own in np.unique(clock):
        added[tree.members[own]] += basis[:, owner == own] @ parameters[owner == own]
    return added


def _segments(tree: Tree, clock: Ints, start_ns: Ints, time_ns: Ints) -> Ints:
    found = np.full((2, len(time_ns), tree.pmus), -1)
    for own in np.unique(clock).tolist():
        segments = np.flatnonzero(clock == own)
        place = np.searchsorted(start_ns[segments], time_ns, side="right")
        found[int(own >= tree.pmus)][:, tree.members[own]] = np.append(-1, segments)[place, None]
    return found


def _constraints(follows: Bools, span_s: Floats) -> Floats:
    """Return four by segments by parameters: zero offset, no rise, no step, no change of rate."""
    count = follows.size
    offset, rise = np.eye(2 * count)[::2], np.eye(2 * count)[1::2]
    before = np.eye(count, k=-1) * follows[:, None]
    rate = rise / span_s[:, None]
    return np.array([offset, rise, offset - before @ (offset + rise), rate - before @ rate])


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
    constraints = table.reshape(len(table) * count, 2 * count)
    sizes, axes = np.linalg.eigh(information)
    factor = axes / np.sqrt(np.maximum(sizes, 1 / _WIDE_RAD**2))
    parameters = factor @ (factor.T @ evidence)
    # Whether a constraint holds is kept apart from its variance, which rounding would blur.
    open_part, spread = constraints.copy(), constraints @ factor
    is_offset = np.arange(len(constraints)) < count
    while True:
        is_settled = np.einsum("ck,ck->c", open_part, open_part) < 1e-18
        value = constraints @ parameters
        value -= 2 * np.pi * np.rint(value / (2 * np.pi)) * is_offset  # A whole turn is no offset.
        holds = (is_settled & (np.abs(value) < 1e-6)).reshape(len(table), count)
        variance = np.einsum("cf,cf->c", spread, spread)
        saving = freedom_cost + np.concatenate(
            [WRONG_COST * (1 + holds[1::-1]) / 2, CHANGE_COST * holds[3:1:-1], 0 * holds[4:]]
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
