"""Times that are written as one number."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from truephase.arrays import NS, Floats, Ints
from truephase.formats.tables.dates import NO_TIME

_EARLIEST_S, _LATEST_S = 10**8, 4 * 10**9  # 1973 and 2096.
_SERIAL_1970, SERIAL_DAYS = 25569, (32874, 71589)  # From 1990 to 2096.
_COUNTERS = (
    # Nanoseconds a count, and the count in 1970. The later ones win where the ranges overlap:
    # read as nanoseconds, they would be of 1974 and 1990, before there were PMUs to record.
    (NS, 0),
    (10**6, 0),
    (10**3, 0),
    (1, 0),
    (100, 11_644_473_600 * 10**7),  # Windows file times, from 1601.
    (100, 62_135_596_800 * 10**7),  # .NET ticks, from the year 1.
)


def from_timestamps(column: pa.Array) -> Ints:
    scale = {"s": NS, "ms": 10**6, "us": 10**3, "ns": 1}[column.type.unit]
    ticks = pc.fill_null(column.cast(pa.int64()), -1).to_numpy()
    return np.where((ticks >= 0) & (ticks < _LATEST_S * NS // scale), ticks * scale, NO_TIME)


def from_counts(column: pa.Array) -> Ints:
    """Read counts of seconds to nanoseconds, or of ticks, which are told apart by their size."""
    values = pc.fill_null(column, 0).to_numpy()
    times = np.full(len(values), NO_TIME)
    for scale, zero in _COUNTERS:
        in_range = values >= zero + _EARLIEST_S * NS // scale
        in_range &= values < zero + _LATEST_S * NS // scale
        if not in_range.any():
            continue
        if values.dtype.kind != "f":
            times[in_range] = (values[in_range].astype(np.int64) - zero) * scale
        elif values.dtype == np.float64:  # A double holds a time only to the microsecond.
            times[in_range] = (
                np.rint((values[in_range] - zero) * (scale / 1000)).astype(np.int64) * 1000
            )
    return times


def from_serial_days(days: Floats, step_ns: int) -> Ints:
    """Read a spreadsheet's count of days. Its 15 digits give only some 10 us, so it is rounded."""
    good = (days > SERIAL_DAYS[0]) & (days < SERIAL_DAYS[1])
    steps = np.rint(np.where(good, days - _SERIAL_1970, 0) * (86400 * NS / step_ns))
    return np.where(good, steps.astype(np.int64) * step_ns, NO_TIME)


def from_written_counts(text: pa.Array) -> Ints:
    text = pc.replace_substring_regex(text, r"[.,]0*$", "")
    whole = pc.match_substring_regex(text, r"^(\d{9,18}|[1-8]\d{18})$")
    broken = pc.match_substring_regex(text, r"^\d{9,19}[.,]\d*$")
    decimals = pc.if_else(broken, pc.replace_substring(text, ",", "."), None).cast(pa.float64())
    return np.maximum(
        from_counts(pc.if_else(whole, text, None).cast(pa.int64())), from_counts(decimals)
    )
