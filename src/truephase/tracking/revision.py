"""What a search can show besides: others moved, the feeder changed, or a clock is erratic.

The search is then made again.
"""

from dataclasses import replace

import numpy as np

from truephase.arrays import NS, wrap
from truephase.tracking import priors
from truephase.tracking.changes import MOST_CHANGES
from truephase.tracking.course import Change, Course
from truephase.tracking.pooling import Rows

_ALIKE_SHARE = 0.1  # Clocks that one spoofer holds step alike, but for the weights' own errors.
_JUMP_MARGIN = 3.0  # A jump counts as seen, or as absent, within this share of the step's size.


def blamed_by_jumps(rows: Rows, course: Course, settled: set[int]) -> set[Change] | None:
    """Return the changes with one step laid to other clocks, if their own jumps show that.

    The angles between PMUs cannot tell whose clock stepped. But the grid's phase is continuous, so
    a PMU whose own angles ran on did not. Rows that were looked at are added to `settled`.
    """
    known = np.abs(rows.jump_rad[np.isfinite(rows.jump_rad)])
    least_rad = _JUMP_MARGIN * np.quantile(known, 0.75) if known.size and course.changes else np.inf
    # A step within a window begins there in part, so the change may be a row either side of it.
    near = {change.row + side for change in course.changes for side in (-1, 0, 1)}
    for row in sorted(near & {*range(1, len(rows))} - settled):
        jumps, after = rows.jump_rad[row], min(row + 1, len(rows) - 1)
        size = np.fmax.reduce(np.abs(jumps))
        ran_on, jumped = np.abs(jumps) < size / _JUMP_MARGIN, np.abs(jumps) > size / 2
        sides_ns = np.array([rows.last_ns[row - 1], rows.first_ns[after]])
        offsets, rates, _ = course.at(sides_ns)
        # A clock that drifts as far in that time shows nothing, since its step is its own doing.
        ran_on &= np.abs(rates[0]) * np.ptp(sides_ns) / NS < size / _JUMP_MARGIN
        if not (size > least_rad and ran_on.any()):
            continue
        steps = wrap(offsets[1] - offsets[0])
        common = steps[ran_on][np.abs(steps[ran_on]).argmin()]
        # A load may have made a PMU jump in the same window, so it is enough that most agree.
        # A clock that jumps may drift on within the window, so its step may be the larger.
        along = wrap(steps - common) * np.sign(jumps)
        moved = (along > size / 2) & (along < _JUMP_MARGIN * size)
        agrees = (np.abs(wrap(steps - common - jumps)) < size / 2) | (jumped & moved)
        jumped &= agrees
        if abs(common) > size / 2 and jumped.any() and 2 * agrees.sum() > np.isfinite(jumps).sum():
            settled.add(row)
            # What was laid to the others since then may be the same clock's, so it is sought again.
            kept = {
                c
                for c in course.changes
                if jumped[course.segments.model.tree.members[c.clock]].all() or c.row < row - 2
            }
            return kept | {
                Change(p, r) for p in np.flatnonzero(jumped).tolist() for r in (row, after)
            }
    return None


def feeder_changes(rows: Rows, course: Course) -> dict[int, float]:
    """Return the rows at which the steps are better laid to the feeder, and their sigmas.

    One change of the feeder is simpler than steps of different sizes on several clocks, or than a
    step of a clock whose own angles ran on. The flows must have moved far enough in the same window
    to account for them.
    """
    found, is_gap = {}, rows.follows_a_gap
    for row in sorted({change.row for change in course.changes}):
        before, after = course.at(rows.first_ns[row] + np.array([-1, 0]))[0]
        steps = wrap(after - before)
        # It is no surprise that a clock which was wrong already steps again.
        counts = (np.abs(steps) > priors.CLOCK_TOLERANCE_RAD / 2) & (
            np.abs(wrap(before)) < priors.CLOCK_TOLERANCE_RAD
        )
        steps, switched_rad = steps[counts], rows.switched_rad[row]
        largest = float(np.abs(steps).max(initial=0))
        ran_on = (np.abs(rows.jump_rad[row, counts]) < np.abs(steps) / _JUMP_MARGIN).any()
        ran_on &= not np.isfinite(rows.modelled_rad[row, counts]).all()  # The model knows better.
        # In a gap the flows move as a matter of course, and two clocks have time to go wrong.
        most_clocks = 1 + is_gap[row]
        differ = steps.size > most_clocks and (
            switched_rad or np.ptp(steps) > _ALIKE_SHARE * largest
        )
        could_be = 4 * switched_rad < largest < priors.LARGEST_EFFECT * rows.move_rad[row]
        if could_be and (differ or (switched_rad and ran_on)):
            found[row] = largest / 2
    return found


def with_switching(
    rows: Rows, course: Course, switched: dict[int, float]
) -> tuple[Rows, set[Change]]:
    """Let every PMU's angle step at these rows, with the given standard deviation."""
    switched_rad = rows.switched_rad.copy()
    switched_rad[list(switched)] = list(switched.values())
    modelled_rad = rows.modelled_rad.copy()
    modelled_rad[list(switched)] = np.nan  # The feeder's model did not foresee it.
    kept = {change for change in course.changes if change.row not in switched}
    return replace(rows, switched_rad=switched_rad, modelled_rad=modelled_rad), kept


def with_erratic_rows(rows: Rows, course: Course) -> tuple[Rows, set[Change]]:
    """Give up the shorter half of the segments of each clock that has too many."""
    segment, erratic = course.segments.holding(rows.first_ns), rows.erratic.copy()
    kept, offset_rad = set(course.changes), wrap(course.at(rows.middle_ns)[0])
    is_wrong = (np.abs(offset_rad) > priors.CLOCK_TOLERANCE_RAD) & ~rows.erratic
    for clock in np.flatnonzero(np.bincount(course.segments.clock) >= MOST_CHANGES):
        # The first ties the others to a time when the clock was right. The last has only begun.
        own = np.flatnonzero(course.segments.clock == clock)[1:-1]
        for short in own[np.argsort(course.segments.span_s[own], kind="stable")][: own.size // 2]:
            cells = (segment == short).any(axis=0)
            erratic |= cells & (cells & is_wrong).any()
            kept.remove(course.changes[short])
    return replace(rows, erratic=erratic), kept
