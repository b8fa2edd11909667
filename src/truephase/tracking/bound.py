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
    model = hypotheses.model
    used = model.used[:, model.vouched :]
    # Every clock is taken as right when it is first seen.
    start, peak, _ = hypotheses.corners.T
    first = used.argmax(axis=1)[:, None]
    possible = np.isfinite(tests.variance) & ((start > first) | ((start == first) & (peak > start)))
    size, variance = (np.where(possible, v, np.nan) for v in (tests.size_rad, tests.variance))
    alone = np.nan_to_num([np.abs(size), np.sqrt(variance)])
    # If several clocks move together, part of that shows as the believed ones moving the other way.
    believed = trusted & used.any(axis=1)
    if believed.any():
        their_size, their_variance = (row_median(v[believed].T) for v in (size, variance))
        seen = np.any(used[believed][:, rows, None], axis=0)
    else:
        their_size, their_variance, seen = row_median(size.T), np.zeros(1), np.True_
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
        left = np.abs(hypotheses.shapes[at] - taken_up[pmu, at] @ tests.overlap[pmu].T)
        either = (
            np.where(seen & is_worse[pmu], with_others[:, pmu, None], alone[:, pmu, None]) * left
        )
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


def foretold_variance(model: Model, pmu: int, other: int, rows: Bools) -> Floats:
    """Return the variance of the angle between two PMUs, in rows where the first's is not used."""
    shared = np.zeros((*model.used.shape, int(rows.sum())))
    own, theirs = model.signal(pmu), model.signal(other)
    shared[pmu], shared[other] = own[:, rows], -theirs[:, rows]
    explained = np.einsum("prc,prc->c", shared, model.weigh(shared))
    return np.asarray(np.maximum((own + theirs).diagonal()[rows] - explained, 0))
