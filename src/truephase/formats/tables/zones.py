"""Local clock times to UTC, across daylight-saving changes."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from truephase.arrays import NS, Bools, Ints, iso_time
from truephase.formats.tables.dates import Ambiguous
from truephase.formats.tables.names import OFFSET, words

_QUARTER_HOUR_NS = 900 * NS
_REGIONS = ("Afri", "Amer", "Asia", "Atla", "Aust", "Etc/", "Euro", "Indi", "Paci")


def zone_within(text: str) -> str | None:
    """Return the zone that a header states: an offset, a name such as Europe/Paris, or UTC."""
    if named := [own for own in re.findall(r"\w+/[\w/+-]+", text) if own[:4] in _REGIONS]:
        return named[0] if named[0] in available_timezones() else None
    if (offset := OFFSET.search(text)) and int(offset[2]) <= 14:
        sign = "+" if offset[1] == "+" else "-"
        return f"UTC{sign}{int(offset[2]):02}:{offset[3] or '00'}"
    return "UTC" if {"utc", "gmt"} & set(words(text)) else None


def ever_agree(offset_zone: str, other: str) -> bool:
    """Tell whether a zone has a fixed offset's time in winter or in summer."""
    days = datetime(2025, 1, 15), datetime(2025, 7, 15)
    return _zone(offset_zone).utcoffset(days[0]) in map(_zone(other).utcoffset, days)


def _zone(name: str) -> tzinfo:
    if offset := OFFSET.fullmatch(name):
        east = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(east if offset[1] == "+" else -east)
    return ZoneInfo(name)


def to_utc(local_ns: Ints, zone_name: str, series: Ints) -> Ints:
    """Convert times in file order. The repeated hour is resolved within each `series`."""
    if not local_ns.size:
        return local_ns
    zone = _zone(zone_name)
    quarters, index = np.unique(local_ns // _QUARTER_HOUR_NS, return_inverse=True)
    clocks = [
        datetime(1970, 1, 1, tzinfo=zone) + timedelta(minutes=15 * q) for q in quarters.tolist()
    ]
    offsets = [[clock.replace(fold=fold).utcoffset() for clock in clocks] for fold in (0, 1)]
    early, late = np.array(offsets, "m8[us]").astype(np.int64)[:, index] * 1000
    # A meter may stamp the interval that ends at the change with the hour that is then skipped.
    skipped = np.flatnonzero(early < late)
    skipped = skipped[local_ns[skipped] % (3600 * NS) != 0]
    if skipped.size:
        raise Ambiguous(
            f"{iso_time(local_ns[skipped[0]])[:19]} does not exist in {zone_name}, where the "
            "clocks jumped forward. Correct 'timezone' in the site file's []; for standard time "
            "all year, use a zone such as 'Etc/GMT+5'."
        )
    second_time = np.zeros(local_ns.size, bool)
    twice = early > late
    day = local_ns // (86400 * NS)
    for date in np.unique(day[twice]):
        near = np.flatnonzero(np.abs(day - date) <= 1)
        near = near[np.argsort(series[near], kind="stable")]
        for rows in np.split(near, np.flatnonzero(np.diff(series[near])) + 1):
            if local_ns[rows[0]] > local_ns[rows[-1]]:
                rows = rows[::-1]
            if (ambiguous := twice[rows]).any():
                second_time[rows[ambiguous]] = _second_pass(local_ns[rows], ambiguous, zone_name)
    return np.asarray(local_ns - np.where(second_time, late, early))


def _second_pass(local_ns: Ints, twice: Bools, zone_name: str) -> Bools:
    """Mark the times of the repeated hour that belong to its second passing."""
    times = local_ns[twice]
    steps = np.diff(times, prepend=times[0] - 1)
    if (steps < 0).sum() == 1:
        return np.cumsum(steps < 0) > 0
    if (steps >= 0).all() and (steps == 0).any():  # Sorted by the clock, so each stands twice.
        return np.asarray(steps == 0)
    before, after = (local_ns < times.min()).any(), (local_ns > times.max()).any()
    if (steps > 0).all() and (before or after):
        return np.full(times.size, not before)
    raise Ambiguous(
        f"{iso_time(times[0])[:19]} happened twice in {zone_name}, and the order of the rows does "
        "not tell which is meant. Export the times in UTC, or with their offsets."
    )
