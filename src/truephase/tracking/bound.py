"""The most by which each clock may still be off, given all that the tests could not rule out.

It is what satellite navigation calls a protection level. Suppose that one hypothesis is true,
though it was not accepted. Its size is then within `BOUND_SIGMAS` of its estimate, and what the
repair leaves is that size times the part of its shape which the accepted course does not take up.
The bound is the largest of these over all the hypotheses. `docs/estimator.md` gives the rest.
"""

import numpy as np

from truephase.arrays import Bools, Floats, row_median
from truephase.tracking.course import Course
from truephase.tracking.hypotheses import Hypotheses, Tests
from truephase.tracking.model import Model

BOUND_SIGMAS = 4.4
"""A Gaussian error passes this, either way, once in 100,000 times."""


def unseen_rad(
    hypotheses: Hypotheses, course: Course, tests: Tests, trusted: Bools, rows: slice
) -> Floats:
    """Return three by rows by PMUs, of the changes that were not accepted.

    First come the estimate and the sigma of what the worst of them may leave, and then the largest
    estimate of any.
    """
    model, tree = hypotheses.model, course.tree
    used = model.used[:, model.vouched :]
    # Every clock is taken as right when it is first seen.
    start, peak, _ = hypotheses.corners.T
    first = (tree.under[tree.clocks] @ used > 0).argmax(axis=1)[:, None]
    possible = np.isfinite(tests.variance) & ((start > first) | ((start == first) & (peak > start)))
    size, variance = (np.where(possible, v, np.nan) for v in (tests.size_rad, tests.variance))
    alone = np.nan_to_num([np.abs(size), np.sqrt(variance)])
    # If several clocks move together, part of that shows as the believed ones moving the other way.
    believed = trusted & used.any(axis=1)
    if believed.any():
        their_size, their_variance = (
            row_median(v[: tree.pmus][believed].T) for v in (size, variance)
        )
        seen = np.any(used[believed][:, rows, None], axis=0)
    else:
        their_size, their_variance, seen = row_median(size[: tree.pmus].T), np.zeros(1), np.True_
    with_others = np.nan_to_num([np.abs(size - their_size), np.sqrt(variance + their_variance)])
    reach = np.array([1, BOUND_SIGMAS])
    is_worse = np.tensordot(reach, with_others - alone, 1) > 0
    taken_up = course.by_pmu(course.factor)[:, model.vouched :]
    found = []
    for pmu in range(len(used)):
        # Where a clock is erratic it is repaired as measured, from the level that it last had.
        own = np.flatnonzero(used[pmu]) if used[pmu].any() else np.zeros(1, int)
        at = np.arange(used.shape[1])[rows]
        at = np.where(used[pmu, at], at, own[np.maximum(np.searchsorted(own, at) - 1, 0)])
        places, parts = [pmu, *np.flatnonzero(tree.clocks == tree.shared[pmu])], []
        for place in places:
            left = np.abs(hypotheses.shapes[at] - taken_up[pmu, at] @ tests.overlap[place].T)
            both = with_others[:, place, None], alone[:, place, None]
            parts.append(np.where(seen & is_worse[place], *both) * left)
        either = np.concatenate(parts, axis=2) if places[1:] else parts[0]
        worst = np.tensordot(reach, either, 1).argmax(axis=1)
        found.append([*either[:, np.arange(len(at)), worst], either[0].max(axis=1)])
    return np.transpose(found, (1, 2, 0))


def bound_rad(unseen: Floats, left_rad: Floats, variance: Floats) -> Floats:
    """Add what is seen to be left in a window, and the variance of the feeder's part of that.

    The window's own error is independent of an unseen change's, so their variances add.
    """
    size, sigma, largest = unseen
    worst = size + BOUND_SIGMAS * np.sqrt(sigma**2 + variance)
    return np.asarray(
        np.abs(left_rad) + np.maximum(worst, largest + BOUND_SIGMAS * np.sqrt(variance))
    )


def foretold_variance(model: Model, pmu: int, rows: Bools, trusted: Bools) -> Floats:
    """Return the variance of a PMU's angle from its best witness's, in rows where it is not used."""
    tree, merit = model.tree, model.used[:, rows].mean(axis=1) * (1 + trusted)
    nearness = 1 + tree.under[tree.path(pmu)].sum(axis=0)
    other = int((merit * nearness * (tree.area == tree.area[pmu])).argmax())
    shared, prior = np.zeros((*model.used.shape, int(rows.sum()))), np.zeros(rows.sum())
    ours, theirs = set(tree.path(pmu)), set(tree.path(other))
    for node in sorted(ours ^ theirs):
        own = model.signal(node)
        shared[tree.members[node]] += own[:, rows] * (1 if node in ours else -1)
        prior += own.diagonal()[rows]
    return np.asarray(np.maximum(prior - np.einsum("prc,prc->c", shared, model.weigh(shared)), 0))
