"""Add up series that make one whole: a meter's registers, or the meters on one load.

Series that share their times must all have a reading for the sum to be known. Series that take
turns need not: day and night tariffs, or a meter and the one that replaced it.
"""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import Bools, ByRow, Floats, Ints

_MOST_PIECES = 96  # A reading is spread over its companions' shorter intervals up to a day's worth.


@dataclass(frozen=True, eq=False)
class Series(ByRow):
    """Mean powers, one entry a reading; each `owner` has one at most for any time."""

    owner: Ints
    end_ns: Ints
    length_ns: Ints
    values: Floats
    """A row for each reading."""


def summed(series: Series, whole_of: Ints) -> tuple[Series, Ints]:
    """Return the sums by whole and time, and the whole of each reading that had to be dropped."""
    if not len(series):
        return series, series.owner
    count = whole_of.max() + 1
    members = np.bincount(whole_of[np.unique(series.owner)], minlength=count)
    if members.max() > 1:
        series = _on_one_grid(series, whole_of[series.owner], count)
    series = series[np.lexsort((series.end_ns, whole_of[series.owner]))]
    whole = whole_of[series.owner]
    starts = np.flatnonzero(np.diff(whole, prepend=-1) | np.diff(series.end_ns, prepend=0))
    present = np.diff(starts, append=len(series))
    complete, wholes = present == members[whole[starts]], whole[starts]
    for lacking in np.unique(wholes[~complete]):
        first, last = np.searchsorted(wholes, [lacking, lacking + 1])
        owners = series.owner[starts[first] : starts[first] + present[first:last].sum()]
        complete[first:last] = _is_complete(owners, present[first:last])
    sums = Series(
        wholes,
        series.end_ns[starts],
        series.length_ns[starts],
        np.add.reduceat(series.values, starts),
    )
    return sums[complete], np.repeat(wholes, present * ~complete)


def _on_one_grid(series: Series, whole: Ints, count: int) -> Series:
    """Cut a reading into the shorter intervals of another series of its whole, while that runs."""
    shortest = np.full(count, np.iinfo(np.int64).max)
    np.minimum.at(shortest, whole, np.maximum(series.length_ns, 1))
    fine = series.length_ns == shortest[whole]
    first, last = np.full(count, np.iinfo(np.int64).max), np.zeros(count, np.int64)
    np.minimum.at(first, whole[fine], series.end_ns[fine])
    np.maximum.at(last, whole[fine], series.end_ns[fine])
    pieces, rest = np.divmod(series.length_ns, shortest[whole])
    beside = (series.end_ns >= first[whole]) & (series.end_ns - series.length_ns < last[whole])
    pieces = np.where(beside & (rest == 0) & (pieces > 1) & (pieces <= _MOST_PIECES), pieces, 1)
    if pieces.max() == 1:
        return series
    rows = np.repeat(np.arange(len(series)), pieces)
    cut, length_ns = series[rows], series.length_ns[rows] // pieces[rows]
    to_come = np.cumsum(pieces)[rows] - 1 - np.arange(rows.size)
    return Series(cut.owner, cut.end_ns - to_come * length_ns, length_ns, cut.values)


def _is_complete(owners: Ints, present: Ints) -> Bools:
    """Mark the times at which each set of series that take turns has a reading."""
    member = np.unique(owners, return_inverse=True)[1]
    has = np.zeros((member.max() + 1, present.size), np.float32)
    has[member, np.repeat(np.arange(present.size), present)] = 1
    shared = has @ has.T
    # The interval in which a meter is exchanged may have a part from each.
    apart = shared < np.minimum(np.minimum.outer(shared.diagonal(), shared.diagonal()), 2)
    turns: list[list[int]] = []
    for ordinal in np.argsort(has.argmax(axis=1), kind="stable").tolist():
        fitting = (
            [others for others in turns if apart[ordinal, others].all()]
            if apart[ordinal].any()
            else []
        )
        if fitting:
            max(fitting, key=lambda others: has[others].sum()).append(ordinal)
        else:
            turns.append([ordinal])
    return np.asarray(np.all([has[others].any(axis=0) for others in turns], axis=0))
