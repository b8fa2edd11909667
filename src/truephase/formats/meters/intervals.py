"""How long each reading's interval is: as its row says, or as its meter's spacing shows."""

from dataclasses import replace

import numpy as np

from truephase.arrays import NS, Bools, Ints, group_quantile
from truephase.formats.meters.registers import Rows

_SLACK = 0.1  # Stamps that are a few seconds out make no other interval.
_ENOUGH_STEPS = 4
_REGULAR = 0.8  # The share of its steps that a register with a rhythm of its own keeps to.
_LONG_RUN = 12  # With half of all readings lost, so many equal gaps in a row come once in 1e7.


def steps_before(rows: Rows) -> Ints:
    """Return the time since the register's last reading, or 0. Rows are by register and time."""
    same = np.diff(rows.register, prepend=-1) == 0
    return np.asarray(np.diff(rows.time_ns, prepend=rows.time_ns[:1]) * same)


def spacings_ns(rows: Rows, meter: Ints, stated_ns: int) -> Ints:
    """Return each register's spacing. `meter` numbers the meter that each belongs to.

    One that is written only when it has something, such as the export, has its meter's.
    """
    by_register = _spacings_ns(rows, meter.size, stated_ns)
    if np.unique(meter).size == meter.size:
        return by_register
    steps = _snapped(steps_before(rows), stated_ns)
    kept_to = np.bincount(rows.register, steps == by_register[rows.register], meter.size)
    regular = kept_to >= np.maximum(_REGULAR * np.bincount(rows.register, None, meter.size), 3)
    if regular.all():
        return by_register
    merged = replace(rows, register=meter[rows.register])
    merged = merged[np.lexsort((merged.time_ns, merged.register))]
    return np.where(regular, by_register, _spacings_ns(merged, meter.size, stated_ns)[meter])


def _spacings_ns(rows: Rows, count: int, stated_ns: int) -> Ints:
    """Lost readings only lengthen steps, so take the lower quartile; or with few, the file's."""
    steps = _snapped(steps_before(rows), stated_ns)
    owner, steps = rows.register[steps > 0], steps[steps > 0]
    if not steps.size:
        return np.full(count, stated_ns)
    usual = int(np.quantile(steps, 0.25, method="lower"))
    spacing = np.nan_to_num(group_quantile(steps, owner, count, 0.25)).astype(np.int64)
    # A few readings far apart are the meter's own rhythm if they are on its marks from end to end.
    first, last = (
        np.nan_to_num(
            group_quantile(rows.time_ns - rows.time_ns.min(), rows.register, count, share)
        )
        for share in (0, 1)
    )
    off_marks = rows.time_ns % np.maximum(spacing, 1)[rows.register] != 0
    rhythmic = (first <= spacing) & (last >= np.ptp(rows.time_ns) - spacing)
    rhythmic &= np.bincount(rows.register, off_marks, count) == 0
    enough = np.bincount(owner, minlength=count) >= _ENOUGH_STEPS
    return np.where((spacing > 0) & (enough | rhythmic | (spacing < usual)), spacing, usual)


def lengths_ns(rows: Rows, spacing_ns: Ints, stated_ns: int, by_spacing: Bools) -> Ints:
    """Return each reading's interval. Registers that go not `by_spacing` take the stated one."""
    before = _snapped(steps_before(rows), stated_ns)
    step = np.where(rows.at_start, np.append(before[1:], 0), before)
    # A meter may be set to another interval part-way.
    run = np.cumsum(np.diff(step, prepend=-1) != 0)
    steady = (step > 0) & (np.bincount(run)[run] >= _LONG_RUN)
    shown = np.where(steady, step, spacing_ns[rows.register])
    shown = np.where((step > 0) & (step < shown), step, shown)
    shown = np.where(by_spacing[rows.register], shown, stated_ns)
    # No interval reaches into the next, as one seems to when the clocks change within it.
    written = np.where((step > 0) & (rows.length_ns > (1 - _SLACK) * step), step, rows.length_ns)
    return np.where(rows.length_ns > 0, written, shown)


def _snapped(steps_ns: Ints, stated_ns: int) -> Ints:
    minutes = np.rint(steps_ns / (60 * NS)).astype(np.int64)
    steps_ns = np.where(minutes >= 5, minutes * 60 * NS, steps_ns)
    return np.where(np.abs(steps_ns - stated_ns) <= _SLACK * stated_ns, stated_ns, steps_ns)
