"""Dates and times written as text."""

import re
import time
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from truephase.arrays import NS, Bools, Ints

NO_TIME = np.iinfo(np.int64).min

DAY_NS = 86400 * NS
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_PATTERN = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<b>\d{1,2}|[a-z]{3,9})[-/., ]+(?P<c>\d{1,4})"
    r"(?:(?:T|[_, ]+|\. )(?P<hour>\d{1,2})[:.h](?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d)(?:[.,:](?P<fraction>\d{1,9})\d*)?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?)?"
    r"\s*(?P<zone>Z|UTC|GMT)?(?:(?P<sign>[-+])"
    r"(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?(?: UTC)?$"
)
_COMPACT = {
    r"^((?:19|20)\d\d)(\d\d)(\d\d)[T_ ]?(\d\d):?(\d\d):?(\d\d)": r"\1-\2-\3T\4:\5:\6",
    r"^(20\d\d)([01]\d)([0-3]\d)[T_ ]?([0-2]\d)([0-5]\d)$": r"\1-\2-\3T\4:\5",
    r"^((?:19|20)\d\d)(\d\d)(\d\d)($|[T ])": r"\1-\2-\3\4",
}
_OPEN_DATE = (
    r"^\W*(?:[A-Za-z]{3,9},? )?(?P<a>\d{1,2})(?P<mark>[-/. ]) ?\d{1,2}[-/., ]+(?P<c>\d{1,4})"
)
_UNBROKEN_NS = 2 * 3600 * NS  # Rows that run through a midnight lie no further apart than this.


class Ambiguous(Exception):
    """Times that can be read in two ways. `[]` in the text stands for the site file's section."""


def has_open_dates(text: pa.Array) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, _OPEN_DATE)).as_py())


def date_order(batches: Iterable[pa.Array], name: str) -> tuple[str, str, str | None]:
    """Try each order on all the dates of the file `name`, and return the one that fits.

    Also return the evidence, and what the first date would be in another order that fits too.
    """
    days = dict[str, set[int]]()
    valid, unbroken, example = Counter[str](), set[str](), ""
    for text in filter(has_open_dates, batches):
        if not example:
            example = text.filter(pc.match_substring_regex(text, _OPEN_DATE))[0].as_py()
            first = re.match(_OPEN_DATE, example)
            assert first is not None
            # Nobody writes the month first with dots.
            days = {order: set() for order in ("day-first", "month-first", "year-first")}
            days.pop("month-first" * (first["mark"] == "."), None)
            days.pop("year-first" * (len(first["c"]) > 2), None)
        for order, seen in days.items():
            times = read_dates(text, order)[0]
            valid[order] += int((times != NO_TIME).sum())
            times = np.unique(times[times != NO_TIME])
            seen.update(np.unique(times // DAY_NS).tolist())
            if ((np.diff(times // DAY_NS) > 0) & (np.diff(times) <= _UNBROKEN_NS)).any():
                unbroken.add(order)

    def is_named(order: str) -> bool:
        return any(str(np.datetime64(day, "D")).replace("-", "") in digits for day in days[order])

    digits, tomorrow = re.sub(r"\D", "", name), time.time_ns() // DAY_NS + 1
    fitting, evidence = list(days), "the dates' form"
    tests: dict[str, Callable[[str], bool]] = {
        "no other order gives real dates": lambda order: valid[order] == max(valid.values()),
        "the rows then run on through midnight": unbroken.__contains__,
        "the file's name has that date": is_named,
        "another order gives dates to come": lambda order: (
            max(days[order], default=0) <= tomorrow or "year-first" not in fitting
        ),
    }
    for reason, test in tests.items():
        if 0 < len(passed := list(filter(test, fitting))) < len(fitting):
            fitting, evidence = passed, reason
    rivals = [order for order in fitting[1:] if days[order] != days[fitting[0]]]
    # The year seldom comes first, so that order stands in the way only if it is the more recent.
    if rivals == ["year-first"] and max(days["year-first"]) < max(days[fitting[0]]):
        other = str(np.datetime64(min(days["year-first"]), "D"))
        return fitting[0], "the more recent of two readings", other
    if rivals:
        parts = " or the ".join(order.removesuffix("-first") for order in [fitting[0], *rivals])
        keys = " or ".join(f'"{order}"' for order in [fitting[0], *rivals])
        raise Ambiguous(
            f"{example!r} may have the {parts} first. In the site file's [], set date_order = "
            f"{keys}."
        )
    return fitting[0], evidence, None


def read_dates(text: pa.Array, order: str | None) -> tuple[Ints, Bools]:
    """Return nanoseconds since 1970 (`NO_TIME` if unreadable), and which have no zone."""
    text = pc.replace_substring_regex(text, "[\\s\u00a0\u202f]+", " ")
    spaced = text
    for compact, spelled in _COMPACT.items():
        spaced = pc.replace_substring_regex(spaced, compact, spelled)
    fields = pc.extract_regex(spaced, _PATTERN)
    matched = fields.is_valid().to_numpy(zero_copy_only=False)

    def field(name: str) -> pa.Array:
        return pc.utf8_lower(pc.fill_null(pc.struct_field(fields, name), ""))

    def number(cells: pa.Array) -> Ints:
        return np.asarray(pc.if_else(pc.ascii_is_decimal(cells), cells, "0").cast(pa.int64()))

    def holds(name: str, value: str) -> Bools:
        return np.asarray(pc.equal(field(name), value))

    def month_named(name: str) -> Ints:
        found = pc.index_in(pc.utf8_slice_codeunits(field(name), 0, 3), pa.array(_MONTHS))
        return np.asarray(pc.add(pc.fill_null(found, -1), 1))

    a, b, c, hour, minute, second = (
        number(field(n)) for n in ["a", "b", "c", "hour", "minute", "second"]
    )
    month_a, month_b = month_named("a"), month_named("b")
    year_first = (a > 31) | ((order == "year-first") & (month_a == 0) & (c <= 31))
    day_first = order != "month-first"
    year = np.where(year_first, a, c)
    year += 2000 * (year < 100)
    month = np.select([month_a > 0, month_b > 0, year_first | day_first], [month_a, month_b, b], a)
    day = np.select([year_first, month_a > 0, (month_b > 0) | day_first], [c, b, a], b)
    twelve_hours = ~holds("half", "")
    good = matched & (year >= 1970) & (year < 2096) & (month >= 1) & (month <= 12) & (day >= 1)
    good &= (hour <= np.where(twelve_hours, 12, 24)) & (minute < 60) & (second <= 60)
    hour = np.where(twelve_hours, hour % 12 + 12 * holds("half", "p"), hour)
    months = (good * ((year - 1970) * 12 + month - 1)).astype("M8[M]")
    days = months.astype("M8[D]").astype(np.int64) + day - 1
    good &= days.astype("M8[D]").astype("M8[M]") == months
    east = (number(field("zone_hour")) * 60 + number(field("zone_minute"))) * (
        1 - 2 * holds("sign", "-")
    )
    seconds = ((days * 24 + hour) * 60 + minute - east) * 60 + second
    times = seconds * NS + number(pc.utf8_rpad(field("fraction"), 9, "0"))
    return np.where(good, times, NO_TIME), good & holds("zone", "") & holds("sign", "")
