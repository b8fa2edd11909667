"""Fit the simplest course that some changes allow.

Each change begins a segment with an offset, a rise and a bend of its own. Constraints then take
away every freedom that the data does not ask for: the segment is straight, or level, or starts at
zero, or carries on the offset or the rate of the one before.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from truephase.arrays import Bools, Floats, wrap
from truephase.tracking.course import TERMS, Change, Course, Holds, Segments
from truephase.tracking.model import Model

CHANGE_COST = 6.0
"""Costs are in units of -2 ln probability, as chi-square is. This is for choosing a change's time
from among the twenty or so that the data can tell apart near it: 2 ln 20."""

WRONG_COST = 4.0
"""For each segment in which a clock is wrong: odds of 7 to 1 that a change ends an episode."""

EPISODE_COST = 6.0
"""For a clock that comes to zero and leaves it again, which few of its changes do: 2 ln 20. The
same odds are against a clock that changes having been wrong already at the first frame."""

_RISE_COST = 1.0  # One row fits a level as well as a ramp, and a level is likelier.
_LEAST_BENT_ROWS = 6  # Twice a segment's parameters.
_SLOPE_SHARE = 1 / 8  # The error of a slope within a window. It is plain from four sigmas up.
_WIDE_RAD = 30.0  # A prior on offsets and rises that only keeps those with no data finite.


def simplest_course(
    model: Model, changes: set[Change], limit: float, resetting: frozenset[int] = frozenset()
) -> Course:
    """Fit the course with these changes, and drop those that are not needed.

    A lone step or ramp is kept if it stands out by `limit` sigmas.
    """
    segments = Segments(model, changes)
    evidence = np.einsum("rk,kr->k", segments.basis, model.weighed_by_node[segments.owner])
    gram = model.gram(segments.basis, segments.owner)
    course = _decided(segments, resetting, gram, evidence, model.lone_jumps[2], limit)
    if (needed := _needed(course)) != changes:
        return simplest_course(model, needed, limit, resetting)
    return _priced(course, limit)


def refitted(
    base: Course, clocks: set[int], changes: set[Change], limit: float, resetting: frozenset[int]
) -> Course:
    """Fit only these `clocks` afresh, to their part of `changes`; the others stay as in `base`.

    The cost of a fit grows with the cube of its changes, and this one's does not. Its `factor` is
    only rough, until it is `polished`.
    """
    old, model = base.segments, base.segments.model
    new = Segments(model, {change for change in changes if change.clock in clocks})
    is_old, count = np.isin(old.owner, list(clocks)), new.owner.size
    basis, owner = (
        np.hstack([new.basis, old.basis[:, is_old]]),
        np.append(new.owner, old.owner[is_old]),
    )
    gram = model.gram(basis, owner)
    evidence = np.einsum("rk,kr->k", basis, model.tree.under[owner] @ base.weighed)
    jumps_rad = model.lone_jumps[2] - old.at_jumps @ (old.steps @ (base.parameters * ~is_old))
    given_back = evidence[:count] + gram[:count, count:] @ base.parameters[is_old]
    part = _decided(new, resetting, gram[:count, :count], given_back, jumps_rad, limit)
    if (needed := _needed(part)) != set(new.changes):
        return refitted(base, clocks, needed, limit, resetting)
    moved = np.append(part.parameters, -base.parameters[is_old])
    both = Segments(model, {*new.changes, *(own for own in old.changes if own.clock not in clocks)})
    order = np.argsort(np.append(new.owner, old.owner[~is_old]), kind="stable")
    course = Course(
        both,
        resetting,
        np.append(part.parameters, base.parameters[~is_old])[order],
        linalg.block_diag(part.free, base.free[np.ix_(~is_old, ~is_old)])[np.ix_(order, order)],
        np.hstack([part.holds, base.holds[:, ~is_old[::TERMS]]])[:, order[::TERMS] // TERMS],
        np.zeros((order.size, 0)),
        base.misfit - 2 * moved @ evidence + moved @ gram @ moved,
    )
    return _priced(course, limit)


def polished(course: Course, limit: float) -> Course:
    """Fit all the freedoms of a course together, under the constraints that it has."""
    segments, model = course.segments, course.segments.model
    shares, axes = np.linalg.eigh(course.free)
    free, gram = axes[:, shares > 1 / 2], model.gram(segments.basis, segments.owner)
    evidence = np.einsum(
        "rk,kr->k", segments.basis, model.tree.under[segments.owner] @ course.weighed
    )
    information, evidence = _with_frames(
        segments, gram, evidence + gram @ course.parameters, model.lone_jumps[2]
    )
    factor = free @ _root_of_inverse(free.T @ information @ free)
    parameters = course.parameters + factor @ (
        factor.T @ (evidence - information @ course.parameters)
    )
    _make_exact(parameters, course.holds)
    return _priced(replace(course, parameters=parameters, factor=factor, misfit=np.nan), limit)


def _with_frames(
    segments: Segments, gram: Floats, evidence: Floats, jumps_rad: Floats
) -> tuple[Floats, Floats]:
    """Add to the rows' information and evidence what only the frames within them show."""
    model, first = segments.model, segments.first
    # A lone jump measures a step directly, whatever the rows beside it show.
    jumps, weight = segments.at_jumps @ segments.steps, 1 / model.lone_jumps[3]
    information = gram + jumps.T * weight @ jumps + np.eye(len(gram)) / _WIDE_RAD**2
    evidence = evidence + jumps.T @ (weight * jumps_rad)
    # The mean of a segment's only row says nothing of its rise, but the slope within it does.
    leads = np.array([model.tree.members[clock][0] for clock in segments.clock.tolist()], int)
    rise_rad = model.slopes[first, leads] * segments.span_s
    weight = ((rise_rad != 0) & (segments.stop == first + 1)) / (
        _SLOPE_SHARE * rise_rad + 1e-30
    ) ** 2
    information[1::TERMS, 1::TERMS] += np.diag(weight)
    evidence[1::TERMS] += weight * rise_rad
    return information, evidence


def _decided(
    segments: Segments,
    resetting: frozenset[int],
    gram: Floats,
    evidence: Floats,
    jumps_rad: Floats,
    limit: float,
) -> Course:
    """Return the course with its constraints chosen, and no cost yet."""
    model, (is_inner, is_opening) = segments.model, _inner_and_opening(segments)
    # Every clock is taken as right when it is first seen, unless something vouches for its level.
    is_zero = model.first_used[segments.clock] >= model.vouched + segments.first
    is_zero |= np.isin(segments.clock, list(resetting))
    # The cost of a segment's starting at zero, which is negative where that is the likelier.
    zero_cost = np.where(is_zero, -np.inf, EPISODE_COST * (1.0 * is_inner - is_opening))
    # With so few rows, a bend would fit what is rather a step or a corner.
    bend_cost = np.where(segments.stop - segments.first < _LEAST_BENT_ROWS, -np.inf, 0)
    costs = np.array([zero_cost, np.full(is_zero.size, -_RISE_COST), bend_cost])
    fit = _with_frames(segments, gram, evidence, jumps_rad)
    parameters, free, holds, factor = _constrained(
        *fit, _constraints(segments), costs, _freedom_cost(limit)
    )
    _make_exact(parameters, holds)
    return Course(segments, resetting, parameters, free, holds[: len(Holds)], factor, np.nan)


def _make_exact(parameters: Floats, holds: Bools) -> None:
    """Rounding must not leave a level with a rate."""
    for term in (Holds.NO_RISE, Holds.NO_BEND):
        parameters[term::TERMS][holds[term]] = 0


def _needed(course: Course) -> set[Change]:
    runs_on = course.holds[Holds.NO_STEP :].all(axis=0)
    return {course.changes[k] for k in np.flatnonzero(~runs_on)}


def _freedom_cost(limit: float) -> float:
    return limit**2 - CHANGE_COST - WRONG_COST


def _inner_and_opening(segments: Segments) -> tuple[Bools, Bools]:
    """Mark the segments that have others on both sides, and those that open the recording."""
    goes_on = segments.stop < len(segments.model.own_rows)
    return segments.follows & goes_on, (segments.first == 0) & goes_on


def _priced(course: Course, limit: float) -> Course:
    segments, holds, model = course.segments, course.holds, course.segments.model
    misfit, tree = course.misfit, model.tree
    if np.isnan(misfit):
        misfit = float(np.vdot(course.left_rad, course.weighed))
    _, _, jumps_rad, variance = model.lone_jumps
    left_rad = wrap(jumps_rad - segments.at_jumps @ (segments.steps @ course.parameters))
    is_inner, is_opening = _inner_and_opening(segments)
    cost = misfit + (left_rad**2 / variance).sum() + _freedom_cost(limit) * np.trace(course.free)
    cost += CHANGE_COST * len(course.changes) + WRONG_COST * (~course.is_right).sum()
    from_zero, steps = holds[Holds.FROM_ZERO], ~holds[Holds.NO_STEP]
    cost += EPISODE_COST * ((is_inner & from_zero & steps) | (is_opening & ~from_zero)).sum()
    # Other things being equal, fewer PMUs are wrong; and never all that can be compared.
    cost += np.log([len(tree.members[clock]) for clock in segments.clock[~course.is_right]]).sum()
    is_wrong = ~course.is_right_at(segments.start_ns)
    is_believed = ~is_wrong & model.used[:, model.vouched + segments.first].T
    cost += limit**2 * (is_wrong & ((tree.under @ is_believed.T)[tree.area].T == 0)).any()
    course.misfit, course.cost = misfit, float(cost)
    return course


def _constraints(segments: Segments) -> Floats:
    """Return `Holds` by segments by parameters.

    Steps that lone jumps measure may be a staircase's, so a further kind makes each like the last.
    """
    (offset, rise, bend), steps, span_s = segments.terms, segments.steps, segments.span_s[:, None]
    first_rate, last_rate = ((rise + sign * 4 * bend) / span_s for sign in (1, -1))
    ageing, is_measured = bend / span_s**2, segments.at_jumps.any(axis=0)
    table = [offset, rise, bend, steps]
    table += [first_rate - segments.before(last_rate), ageing - segments.before(ageing)]
    if (is_stair := segments.follows & is_measured & np.roll(is_measured, 1)).any():
        table.append((steps - segments.before(steps)) * is_stair[:, None])
    return np.asarray(table / np.maximum(np.linalg.norm(table, axis=2, keepdims=True), 1e-300))


def _root_of_inverse(information: Floats) -> Floats:
    sizes, axes = np.linalg.eigh(information)
    return np.asarray(axes / np.sqrt(np.maximum(sizes, 1 / _WIDE_RAD**2)))


def _constrained(
    information: Floats,
    evidence: Floats,
    table: Floats,
    zero_costs: Floats,
    freedom_cost: float,
) -> tuple[Floats, Floats, Bools, Floats]:
    """Impose constraints, the most rewarding first, while each saves more than it costs in fit.

    `zero_costs` is `TERMS` by segments: the cost of each being zero, besides its fit.

    Return the `parameters`, `free`, `holds` and `factor` of a `Course`.
    """
    count = table.shape[1]
    constraints = table.reshape(len(table) * count, TERMS * count)
    factor = _root_of_inverse(information)
    parameters = factor @ (factor.T @ evidence)
    # Whether a constraint holds is kept apart from its variance, which rounding would blur.
    open_part, spread = constraints.copy(), constraints @ factor
    order = np.arange(TERMS * count).reshape(TERMS, count).T.ravel()  # The first kinds are axes.
    is_offset, _, is_bend = np.arange(len(table)).repeat(count) == np.arange(TERMS)[:, None]
    while True:
        is_settled = np.einsum("ck,ck->c", open_part, open_part) < 1e-18
        value = constraints @ parameters
        value -= 2 * np.pi * np.rint(value / (2 * np.pi)) * is_offset  # A whole turn is no offset.
        holds = (is_settled & (np.abs(value) < 1e-6)).reshape(len(table), count)
        variance = np.einsum("cf,cf->c", spread, spread)
        # The last constraint that makes a segment right, or a change needless, saves its cost too.
        saving = np.full(holds.shape, freedom_cost)
        at_zero, runs_on = holds[:TERMS], holds[TERMS : len(Holds)]
        saving[:TERMS] += WRONG_COST / (1 + (~at_zero).sum(axis=0) - ~at_zero) - zero_costs
        saving[TERMS : len(Holds)] += CHANGE_COST * ((~runs_on).sum(axis=0) == 1)
        gain = np.where(is_settled, -1, saving.ravel() - value**2 / np.maximum(variance, 1e-30))
        if not (gain > 0).any():
            return parameters, open_part[: TERMS * count][order], holds, factor
        # Bends go first, or one could stand in for a weak rise that was taken away.
        best = int((np.where(is_bend, gain, 0) if (gain[is_bend] > 0).any() else gain).argmax())
        unit = spread[best] / np.sqrt(variance[best])
        parameters = parameters - factor @ unit * value[best] / np.sqrt(variance[best])
        # Householder's reflection makes this direction the last freedom, which is then dropped.
        unit[-1] += np.copysign(1, unit[-1])
        unit *= np.sqrt(2 / (unit @ unit))
        factor, spread = (m[:, :-1] - np.outer(m @ unit, unit[:-1]) for m in (factor, spread))
        axis = open_part[best] / np.linalg.norm(open_part[best])
        open_part -= np.outer(open_part @ axis, axis)
