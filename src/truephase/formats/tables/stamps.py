"""Rows' times as they are written, and the step from there to UTC."""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import NS, Bools, ByRow, Ints
from truephase.formats.tables.dates import DAY_NS, NO_TIME
from truephase.formats.tables.zones import to_utc

HOUR_NS = 3600 * NS


@dataclass(frozen=True, eq=False)
class Stamps(ByRow):
    """A time is `base_ns + after_ns`: a date and its clock, say, or a whole time and nothing."""

    base_ns: Ints
    """Nanoseconds since 1970 on the table's own clock; `NO_TIME` where there is none."""
    after_ns: Ints
    is_local: Bools
    """Where no zone is written."""
    length_ns: Ints
    """Of the row's interval; 0 where the row does not say."""

    @staticmethod
    def of(time_ns: Ints, is_local: Bools | bool = False) -> "Stamps":
        nothing = np.broadcast_to(np.int64(0), time_ns.shape)
        return Stamps(time_ns, nothing, np.broadcast_to(is_local, time_ns.shape), nothing)

    @property
    def written_ns(self) -> Ints:
        return np.where(self.base_ns == NO_TIME, NO_TIME, self.base_ns + self.after_ns)


def in_utc(stamps: Stamps, zone: str | None, series: Ints) -> Ints:
    """Return the times in UTC. Each `series` is one meter's or PMU's rows, in the file's order.

    Raises:
        Ambiguous: a local time does not exist, or happened twice and the order does not tell.
    """
    times = _past_midnight(stamps, series)
    local = stamps.is_local & (times != NO_TIME)
    if zone is None or not local.any():
        return times
    counted = local & _counts_hours(stamps, zone, local)
    times[local & ~counted] = to_utc(times[local & ~counted], zone, series[local & ~counted])
    if counted.any():
        midnight = to_utc(stamps.base_ns[counted], zone, series[counted])
        times[counted] = midnight + stamps.after_ns[counted]
    return times


def _past_midnight(stamps: Stamps, series: Ints) -> Ints:
    """A day's last interval may end at 00:00 and still bear that day's date."""
    times = stamps.written_ns
    if not (stamps.after_ns.any() and (at_midnight := stamps.after_ns == 0).any()):
        return times
    order = np.argsort(series, kind="stable")
    date, clock, owner = stamps.base_ns[order], stamps.after_ns[order], series[order]
    same_day = (date[1:] == date[:-1]) & (owner[1:] == owner[:-1]) & (date[1:] != NO_TIME)
    steps = np.diff(clock)
    if (steps[same_day] > 0).sum() >= (steps[same_day] < 0).sum():
        late = order[1:][same_day & (clock[:-1] >= DAY_NS - HOUR_NS)]
    else:
        late = order[:-1][same_day & (clock[1:] >= DAY_NS - HOUR_NS)]
    times[late[at_midnight[late]]] += DAY_NS
    return times


def _counts_hours(stamps: Stamps, zone: str, local: Bools) -> Bools:
    """Mark the days of 23 or 25 hours whose intervals are numbered through, to that length."""
    counted = np.zeros(local.size, bool)
    rows = np.flatnonzero(local & (stamps.length_ns > 0) & (stamps.base_ns % DAY_NS == 0))
    if rows.size and stamps.after_ns[rows].any():
        dates, date = np.unique(stamps.base_ns[rows], return_inverse=True)
        nobody = np.arange(dates.size)
        true_ns = to_utc(dates + DAY_NS, zone, nobody) - to_utc(dates, zone, nobody)
        reach_ns = np.zeros(dates.size, np.int64)
        np.maximum.at(reach_ns, date, stamps.after_ns[rows] + stamps.length_ns[rows])
        counted[rows] = ((reach_ns == true_ns) & (true_ns != DAY_NS))[date]
    return counted


def interval_lengths(start: Stamps, end: Stamps) -> Ints:
    """Return end less start, across midnight. An end of 11:14 or 11:14:59 stands for 11:15."""
    known = (start.base_ns != NO_TIME) & (end.base_ns != NO_TIME)
    length = np.where(known, end.written_ns - np.where(known, start.written_ns, end.written_ns), 0)
    length += DAY_NS * ((length < 0) & (length > -DAY_NS))
    for short_ns in (60 * NS, NS, NS // 1000):
        length += short_ns * ((length > 0) & ((length + short_ns) % (300 * NS) == 0))
    return np.asarray(np.maximum(length, 0))
