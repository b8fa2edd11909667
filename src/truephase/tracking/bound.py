"""The most by which each clock may still be off, given all that the tests could not rule out.

It is what satellite navigation calls a protection level. Suppose that one hypothesis is true,
though it was not accepted. Its size is then within `BOUND_SIGMAS` of its estimate, and what the
repair leaves is that size times the part of its shape which the accepted course does not take up.
The bound is the largest of these over all the hypotheses. `docs/estimator.md` gives the rest.
"""

from functools import cache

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
    model, tree = hypotheses.model, hypotheses.model.tree
    used = model.used[:, model.vouched :]
    # Every clock is taken as right when it is first seen.
    start, peak, _ = hypotheses.corners.T
    is_seen = tree.under[tree.clocks] @ used > 0
    first = is_seen.argmax(axis=1)[:, None]
    possible = np.isfinite(tests.variance)
    possible[:, : tests.straight] &= (start > first) | ((start == first) & (peak > start))
    possible &= is_seen.sum(axis=1, keepdims=True) > 1  # A ramp in the only row is in its spread.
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
    taken_up, every = (
        course.segments.by_pmu(course.factor)[:, model.vouched :],
        np.arange(used.shape[1]),
    )

    def worst(place: int, left: Floats) -> Floats:
        """Return three by rows, for one of the tree's clocks. `left` is rows by hypotheses."""
        both = with_others[:, place, None], alone[:, place, None]
        size, sigma = np.where(seen & is_worse[place], *both) * left
        at = np.arange(len(left)), (size + BOUND_SIGMAS * sigma).argmax(axis=1)
        return np.array([size[at], sigma[at], size.max(axis=1)])

    found, plain = [], cache(lambda place: worst(place, np.abs(hypotheses.shapes[rows])))
    for pmu in range(len(used)):
        places = [
            pmu,
            *np.flatnonzero(np.isin(tree.clocks, [tree.shared[pmu], tree.wider[pmu]])).tolist(),
        ]
        if pmu in tests.overlap or model.rows.erratic[:, pmu].any():
            # Where a clock is erratic it is repaired as measured, from the level that it last had.
            own = np.flatnonzero(used[pmu]) if used[pmu].any() else np.zeros(1, int)
            at = own[np.maximum(np.searchsorted(own, every[rows], side="right") - 1, 0)]
            taken = (
                taken_up[pmu, at] @ tests.overlap[k].T if k in tests.overlap else 0 for k in places
            )
            parts = [
                worst(k, np.abs(hypotheses.shapes[at] - own))
                for k, own in zip(places, taken, strict=True)
            ]
        else:
            parts = list(map(plain, places))
        each = np.array(parts)
        either = each[(reach @ each[:, :2]).argmax(axis=0), :2, np.arange(each.shape[2])].T
        found.append([*either, each[:, 2].max(axis=0)])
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
    """Return the variance of a PMU's angle from its best witness's, in rows that do not use it."""
    tree, merit = model.tree, model.used[:, rows].mean(axis=1) * (1 + trusted)
    other = int((merit * tree.nearness(pmu)).argmax())
    ours, count = set(tree.path(pmu)), int(rows.sum())
    nodes = sorted(ours ^ set(tree.path(other)))
    if not nodes:
        return np.zeros(count)
    signals = [model.signal(node)[:, rows] for node in nodes]
    shared = [own if node in ours else -own for node, own in zip(nodes, signals, strict=True)]
    gram = model.gram(np.hstack(shared), np.repeat(nodes, count))
    explained = np.einsum("arbr->r", gram.reshape(len(nodes), count, len(nodes), count))
    return np.asarray(np.maximum(sum(own[rows].diagonal() for own in signals) - explained, 0))
