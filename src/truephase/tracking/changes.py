"""Accept changes of the clocks, the most telling first, until none would lower the cost."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from truephase.arrays import NS, Bools
from truephase.tracking.course import Change, Course
from truephase.tracking.hypotheses import Hypotheses, Tests
from truephase.tracking.model import Model
from truephase.tracking.simplest import polished, refitted, simplest_course
from truephase.tracking.witnesses.tree import Tree

MOST_CHANGES = 32
"""Of one clock. The cost of a fit grows with the cube, and a clock that needs more is erratic."""

_MOST_ROUNDS = 60  # Each round lowers the cost, so this only limits the time.
_RIVAL_SHARE, _MOST_RIVALS = 0.9, 3  # Tests as telling as this share of the best are tried with it.
_LEAST_GAIN, _LEAST_CROWDED_GAIN = 0.1, 3.0  # In chi-square. Less is not worth another round.
_MOST_HIDDEN = 2  # Resets in a row. A disturbance lasts some seconds, and so does a tooth.
_WORTH_A_TRY = 3.0  # In chi-square. Moving a change, or ending an episode, may cost almost nothing.


Proposal = tuple[set[Change], frozenset[int]]
"""Changes, and the clocks that are to be `resetting`."""


def search(
    hypotheses: Hypotheses, changes: set[Change], trusted: Bools, limit: float
) -> tuple[Course, Tests]:
    """Return the best course that can be reached from these changes, and the tests of any more."""
    model, clocks = hypotheses.model, hypotheses.model.tree.clocks
    course = _first_course(model, changes, limit)
    for _ in range(_MOST_ROUNDS):
        tests = hypotheses.test(course)
        counts = np.bincount(course.segments.clock, minlength=len(model.tree))[clocks]
        if counts.max() >= MOST_CHANGES:
            return course, tests
        best = tests.score.max(axis=1)
        worth = np.flatnonzero(best > np.where(counts > 0, _WORTH_A_TRY, limit**2))
        places = worth[np.argsort(-best[worth], kind="stable")].tolist()
        accepted, resetting = set(course.changes), course.resetting
        additions = (_proposed(hypotheses, course, tests, k, trusted, limit) for k in places)
        others = chain((accepted | more for more in additions), _rearranged(course))
        proposals = chain(((own, resetting) for own in others), _as_sawteeth(course))
        if _is_crowded(accepted):
            better = _after_each(course, proposals, limit)
        else:
            # Where PMUs have only each other, a change of one fits as the opposite of the rest's.
            rivals = min(int((best[worth] > _RIVAL_SHARE * best.max()).sum()), _MOST_RIVALS)
            better = _first_better(course, proposals, rivals, limit)
        if better is course:
            return course, tests
        course = better
    return course, hypotheses.test(course)


def _is_crowded(changes: set[Change]) -> bool:
    """Tell whether the changes are too many to fit all at once, time and again."""
    return len(changes) > MOST_CHANGES and len({change.clock for change in changes}) > 1


def _first_course(model: Model, changes: set[Change], limit: float) -> Course:
    if not _is_crowded(changes):
        return simplest_course(model, changes, limit)
    course = simplest_course(model, set(), limit)
    # The first sweep sees each clock with the later ones still wrong.
    for clock in sorted({change.clock for change in changes}) * 2:
        course = refitted(course, {clock}, changes, limit, frozenset())
    return polished(course, limit)


def _first_better(
    course: Course, proposals: Iterator[Proposal], rivals: int, limit: float
) -> Course:
    """Return the best of the first `rivals` proposals, or else the first that lowers the cost."""
    model, present = course.segments.model, (set(course.changes), course.resetting)
    for some in chain([list(islice(proposals, rivals))], ([one] for one in proposals)):
        tried = [simplest_course(model, own[0], limit, own[1]) for own in some if own != present]
        if (
            tried
            and (best := min(tried, key=lambda one: one.cost)).cost < course.cost - _LEAST_GAIN
        ):
            return best
    return course


def _after_each(course: Course, proposals: Iterator[Proposal], limit: float) -> Course:
    """Take every proposal that lowers the cost, fitting only the clocks that it concerns."""
    accepted, latest, done = set(course.changes), course, set[int]()
    for changes, resetting in proposals:
        clocks = {change.clock for change in changes ^ accepted} | (resetting ^ course.resetting)
        pmus = {pmu for clock in clocks for pmu in course.segments.model.tree.members[clock]}
        # A proposal was made for the old course, so it is stale once a near clock has changed.
        if clocks and not pmus & done:
            resetting = latest.resetting - clocks | resetting & clocks
            tried = refitted(latest, clocks, changes, limit, resetting)
            if tried.cost < latest.cost - _LEAST_CROWDED_GAIN:
                tree, latest = course.segments.model.tree, tried
                done |= {pmu for clock in clocks for pmu in tree.members[tree.parent[clock]]}
    return course if latest is course else polished(latest, limit)


def as_shared(tree: Tree, changes: set[Change], least: int | None = None) -> set[Change]:
    """Make one change of those that all the PMUs of a shared clock have, or `least` of them."""
    found: dict[Change, set[Change]] = {}
    for change in changes:
        if change.clock < tree.pmus and tree.shared[change.clock] >= 0:
            found.setdefault(Change(int(tree.shared[change.clock]), change.row), set()).add(change)
    for shared, own in found.items():
        if len(own) >= (least or len(tree.members[shared.clock])):
            changes = changes - own | {shared}
    return changes


def _as_sawteeth(course: Course) -> Iterator[Proposal]:
    """Yield each clock with several changes as one that drifts and is reset; or as one that is not.

    The resets may be plain while the drift between them is not, and then they pass for a staircase.
    """
    model = course.segments.model
    first_ns = model.own_rows.first_ns
    resets = model.tree.under @ np.bincount(model.lone_jumps[1], minlength=model.tree.pmus)
    for clock in np.flatnonzero(
        (np.bincount(course.segments.clock, minlength=resets.size) > 2) & (resets > 2)
    ).tolist():
        start_ns = course.segments.start_ns[course.segments.clock == clock]
        # The first tooth has no reset before it, and a disturbance may hide any other's.
        period_ns = np.median(np.diff(start_ns))
        counts = np.rint(np.diff(start_ns) / period_ns).astype(int)
        teeth_ns = [start_ns[0] - period_ns]
        for since_ns, until_ns, count in zip(start_ns, start_ns[1:], counts, strict=False):
            teeth_ns += list(
                np.linspace(since_ns, until_ns, min(count, _MOST_HIDDEN + 1) + 1)[1:-1]
            )
        teeth = {Change(clock, int(np.abs(first_ns - own).argmin())) for own in teeth_ns}
        yield {*course.changes, *teeth}, course.resetting ^ {clock}


def _rearranged(course: Course) -> Iterator[set[Change]]:
    """Yield changes that may fit as well as the accepted ones, so that no test can ask for them."""
    accepted, (offsets, rises, _) = set(course.changes), course.terms
    lengths = course.segments.stop - course.segments.first
    # A ramp of two rows fits any step between them exactly.
    short = np.flatnonzero((lengths == 2) & (rises != 0))
    yield accepted | {Change(course.changes[k].clock, course.changes[k].row + 1) for k in short}
    # PMUs that change together may share a clock; or a shared change may be one PMU's.
    yield as_shared(course.segments.model.tree, accepted, least=2)
    for change in course.changes:
        if change.clock >= course.segments.model.tree.pmus:
            yield accepted - {change} | {
                Change(p, change.row) for p in course.segments.model.tree.members[change.clock]
            }
    # If every clock is wrong at once, a change of most of them was rather one of the others.
    everyone, rows = set(range(len(course.weighed))), [change.row for change in course.changes]
    if (~course.is_right_at(course.segments.start_ns)).all(axis=1).any():
        for row in sorted({row for row in rows if 2 * rows.count(row) > len(everyone)}):
            yield accepted ^ {Change(pmu, row) for pmu in everyone}
    # Segments that lie along one line may be one ramp that was cut up.
    rates, ends = rises / course.segments.span_s, offsets + rises
    for k in np.flatnonzero(rates).tolist():
        line = offsets[k] + rates[k] * (course.segments.start_ns - course.segments.start_ns[k]) / NS
        row_rad = abs(rises[k]) / lengths[k]
        on_line = (
            np.abs(line + rates[k] * course.segments.span_s / 2 - (offsets + ends) / 2) < row_rad
        )
        breaks = np.flatnonzero(~(on_line & (course.segments.clock == course.segments.clock[k])))
        first = breaks[breaks < k].max(initial=-1) + 1
        inner = course.changes[first + 1 : breaks[breaks > k].min(initial=len(rates))]
        yield accepted - set(inner)
        # A ramp that begins with a step of one row's rise may have begun a row earlier.
        clock, row = course.changes[k]
        step_rad = offsets[k] - ends[k - 1] * (k > 0 and course.segments.clock[k - 1] == clock)
        if row and abs(step_rad - rises[k] / lengths[k]) < row_rad / 2:
            yield accepted - {course.changes[k]} | {Change(clock, row - 1)}
    # The first row sets the levels, so it fits whether or not a drift had begun in it.
    yield {Change(clock, 0 if row == 1 else row) for clock, row in accepted}


def _proposed(
    hypotheses: Hypotheses, course: Course, tests: Tests, place: int, trusted: Bools, limit: float
) -> set[Change]:
    """Return the changes for a clock's best hypothesis, and for other steps as plain as that."""
    rows, score = hypotheses.model.own_rows, tests.score[place]
    clock = int(course.segments.model.tree.clocks[place])
    steps = np.pad(score[: len(rows)], 1)
    peaks = (steps[1:-1] > np.maximum(steps[:-2], steps[2:])) & (steps[1:-1] > limit**2)
    plain = np.flatnonzero(peaks & (4 * steps[1:-1] > score.max()))
    chosen = {int(score.argmax()), *plain[np.argsort(-score[plain])][: MOST_CHANGES // 4].tolist()}
    start, peak, end = hypotheses.corners.T
    # A step may be the end of a drift that was too slow to find, so the likeliest is tried too.
    for row in [change.row for change in course.changes if change.clock == clock][:1]:
        earlier = score * ((start < peak) & (peak <= row + 1) & (end > len(rows)))
        chosen |= {int(earlier.argmax())} if earlier.max() > _WORTH_A_TRY else set()
        # Or it may follow a step that was hidden by a gap or a disturbance.
        hidden = np.nan_to_num(tests.variance[place, 1:row], posinf=0)
        if hidden.size and hidden.max() > limit**2 * np.median(hidden):
            chosen.add(1 + int(hidden.argmax()))
    tree = hypotheses.model.tree
    own = tree.children[clock] if clock in tree.wider else [clock]
    proposed, used = set(), hypotheses.model.used[:, hypotheses.model.vouched :]
    for corners in hypotheses.corners[sorted(chosen)].tolist():
        at = [row for row in corners if row < len(rows)]
        is_right = course.is_right_at(rows.first_ns[at]).all(axis=0)
        believed = trusted & is_right & ~rows.unlocked[at[0]] & used[:, at[0]]
        # If the last trusted clock seems to have moved, it was all the others that did.
        is_last = 0 < believed.sum() == believed[course.segments.model.tree.members[clock]].sum()
        others = ~believed & (
            course.segments.model.tree.area
            == course.segments.model.tree.area[course.segments.model.tree.members[clock][0]]
        )
        others[course.segments.model.tree.members[clock]] = False
        movers = np.flatnonzero(others).tolist() if is_last else own
        proposed |= {Change(p, row) for p in movers for row in at}
    return proposed
