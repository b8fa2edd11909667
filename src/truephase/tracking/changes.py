"""Accept changes of the clocks, the most telling first, until none would lower the cost."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from truephase.arrays import NS, Bools
from truephase.tracking.course import Change, Course, simplest_course
from truephase.tracking.hypotheses import Hypotheses, Tests

MOST_CHANGES = 32
"""Of one clock. The cost of a fit grows with the cube, and a clock that needs more is erratic."""

_MOST_ROUNDS = 60  # Each round lowers the cost, so this only limits the time.
_WORTH_A_TRY = 3.0  # In chi-square. Moving a change, or ending an episode, may cost almost nothing.


def search(
    hypotheses: Hypotheses, changes: set[Change], trusted: Bools, limit: float
) -> tuple[Course, Tests]:
    """Return the best course that can be reached from these changes, and the tests of any more."""
    model = hypotheses.model
    course = simplest_course(model, changes, limit)
    for _ in range(_MOST_ROUNDS):
        tests = hypotheses.test(course)
        score, counts = tests.score, np.bincount(course.pmu, minlength=trusted.size)
        best = score.max(axis=1)
        if counts.max() >= MOST_CHANGES:
            return course, tests
        worth = np.flatnonzero(best > np.where(counts > 0, _WORTH_A_TRY, limit**2))
        additions = (
            _proposed(hypotheses, course, tests, pmu, trusted, limit)
            for pmu in worth[np.argsort(-best[worth], kind="stable")].tolist()
        )
        accepted = set(course.changes)
        for other in chain((accepted | more for more in additions), _rearranged(course)):
            if other == accepted:
                continue
            tried = simplest_course(model, other, limit)
            if tried.cost < course.cost - 0.1:
                course = tried
                break
        else:
            return course, tests
    return course, hypotheses.test(course)


def _rearranged(course: Course) -> Iterator[set[Change]]:
    """Yield changes that may fit as well as the accepted ones, so that no test can ask for them."""
    accepted, offsets, rises = set(course.changes), course.parameters[::2], course.parameters[1::2]
    lengths = course.basis[:, ::2].sum(axis=0)
    # A ramp of two rows fits any step between them exactly.
    short = np.flatnonzero((lengths == 2) & (rises != 0))
    yield accepted | {Change(course.changes[k].pmu, course.changes[k].row + 1) for k in short}
    # If every clock is wrong at once, a change of most of them was rather one of the others.
    everyone, rows = set(range(len(course.weighed))), [change.row for change in course.changes]
    if np.append(~course.is_right, False)[course.segments(course.start_ns)].all(axis=1).any():
        for row in sorted({row for row in rows if 2 * rows.count(row) > len(everyone)}):
            yield accepted ^ {Change(pmu, row) for pmu in everyone}
    # Segments that lie along one line may be one ramp that was cut up.
    rates, ends = rises / course.span_s, offsets + rises
    for k in np.flatnonzero(rates).tolist():
        line = offsets[k] + rates[k] * (course.start_ns - course.start_ns[k]) / NS
        row_rad = abs(rises[k]) / lengths[k]
        on_line = np.abs(line + rates[k] * course.span_s / 2 - (offsets + ends) / 2) < row_rad
        breaks = np.flatnonzero(~(on_line & (course.pmu == course.pmu[k])))
        first = breaks[breaks < k].max(initial=-1) + 1
        inner = course.changes[first + 1 : breaks[breaks > k].min(initial=len(rates))]
        yield accepted - set(inner)
        # A ramp that begins with a step of one row's rise may have begun a row earlier.
        pmu, row = course.changes[k]
        step_rad = offsets[k] - ends[k - 1] * (k > 0 and course.pmu[k - 1] == pmu)
        if row and abs(step_rad - rises[k] / lengths[k]) < row_rad / 2:
            yield accepted - {course.changes[k]} | {Change(pmu, row - 1)}


def _proposed(
    hypotheses: Hypotheses, course: Course, tests: Tests, pmu: int, trusted: Bools, limit: float
) -> set[Change]:
    """Return the changes for a PMU's best hypothesis, and for any other steps as plain as that."""
    rows, score = hypotheses.model.rows[hypotheses.model.vouched :], tests.score[pmu]
    steps = np.pad(score[: len(rows)], 1)
    peaks = (steps[1:-1] > np.maximum(steps[:-2], steps[2:])) & (steps[1:-1] > limit**2)
    plain = np.flatnonzero(peaks & (4 * steps[1:-1] > score.max()))
    chosen = {int(score.argmax()), *plain[np.argsort(-score[plain])][: MOST_CHANGES // 4].tolist()}
    start, peak, end = hypotheses.corners.T
    # A step may be the end of a drift that was too slow to find, so the likeliest is tried too.
    for row in [change.row for change in course.changes if change.pmu == pmu][:1]:
        earlier = score * ((start < peak) & (peak <= row + 1) & (end > len(rows)))
        chosen |= {int(earlier.argmax())} if earlier.max() > _WORTH_A_TRY else set()
    proposed, used = set(), hypotheses.model.used[:, hypotheses.model.vouched :]
    for corners in hypotheses.corners[sorted(chosen)].tolist():
        at = [row for row in corners if row < len(rows)]
        is_right = np.append(course.is_right, True)[course.segments(rows.first_ns[at])].all(axis=0)
        believed = trusted & is_right & ~rows.unlocked[at[0]] & used[:, at[0]]
        # If the last trusted clock seems to have moved, it was all the others that did.
        is_last = believed[pmu] and believed.sum() == 1
        movers = np.flatnonzero(~believed).tolist() if is_last else [pmu]
        proposed |= {Change(p, row) for p in movers for row in at}
    return proposed
