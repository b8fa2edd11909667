"""Dates and times written as text."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from truephase.arrays import NS, Bools, Ints

NO_TIME = np.iinfo(np.int64).min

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
_NUMERIC_DATE = r"^\W*(?:[A-Za-z]{3,9},? )?(?P<a>\d{1,2})[-/. ] ?(?P<b>\d{1,2})[-/., ]+\d"


class Ambiguous(Exception):
    """Times that can be read in two ways. `[]` in the text stands for the site file's section."""


def shown_order(text: pa.Array) -> str | None:
    """Return whether the day or the month comes first, if any of the dates shows it."""
    fields = pc.extract_regex(text, _NUMERIC_DATE).drop_null()
    for name, order in (("a", "day-first"), ("b", "month-first")):
        numbers = pc.struct_field(fields, name).cast(pa.int64()).to_numpy()
        if ((numbers > 12) & (numbers <= 31)).any():
            return order
    return None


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
    year_first = a > 31
    open_order = matched & ~year_first & (month_a == 0) & (month_b == 0)
    day_first = _is_day_first(text, a, b, open_order, holds("mark", "."), order)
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


def _is_day_first(
    text: pa.Array, a: Ints, b: Ints, open_order: Bools, dotted: Bools, order: str | None
) -> bool:
    if order is not None:
        return order == "day-first"
    if (open_order & ((a > 12) | (b > 12))).any():
        return bool((open_order & (a > 12)).any())
    unsure = open_order & (a != b) & ~dotted  # Nobody writes the month first with dots.
    if unsure.any():
        raise Ambiguous(
            f"{text[int(unsure.argmax())].as_py()!r} may have the day or the month first. In the "
            'site file\'s [], set date_order = "day-first" or "month-first".'
        )
    return True
