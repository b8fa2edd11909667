"""A table's times, in any common spelling, as nanoseconds since 1970 in UTC."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from truephase.arrays import NS, Floats, Ints, iso_time
from truephase.errors import listed
from truephase.formats.tables import dates, epochs
from truephase.formats.tables.dates import DAY_NS, NO_TIME, Ambiguous, has_open_dates, read_dates
from truephase.formats.tables.numbers import is_text
from truephase.formats.tables.stamps import Stamps, in_utc, interval_lengths
from truephase.formats.tables.table import Table
from truephase.formats.tables.time_columns import (
    CLOCK,
    SPAN,
    Kind,
    Side,
    TimeColumns,
    TimePart,
    as_text,
)
from truephase.formats.tables.zones import ever_agree, zone_within
from truephase.measurements.spec import MeterSpec, TableSpec

_TIME_BASES = (10**3, 10**4, 10**5, 10**6, 2**20, 10**7, 2**24, 10**9)
_MOST_FRAMES_A_SECOND = 1000
_DATED_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)(?!\d)"
)
_BARE_END = rf"^(\S+\d)[T ]({CLOCK})\s*(?:to|-)\s*({CLOCK})$"
_SECONDS = r"(:\d\d):[\d.,:]+"
_ZONE_LETTERS = r"\s*\b[A-Z]{1,3}[SDE]T$"  # Such as EST or CEST, which name no zone for sure.
_SPEAKS_OF_A_ZONE = re.compile(r"\b[A-Z]{1,3}[SDE]T\b|(?i:local|zone|utc|gmt)")


class Times:
    """Finds the columns that make up a row's time, and reads them.

    A row without a readable time gets `NO_TIME`. Times without a zone are in `zone`,
    or else in UTC. A meter's row that has a start and an end is given its start and its length.
    """

    def __init__(self, table: Table, spec: TableSpec, section: str) -> None:
        self.table, self.spec, self.section = table, spec, section
        found = TimeColumns(table, spec.time_names, section)
        both = found.interval() if isinstance(spec, MeterSpec) else None
        self._parts, self._end_parts = both or (found.instant(), [])
        self.columns = sorted({part.column for part in self._parts + self._end_parts})
        timely = (part.column for part in found.parts if part.kind <= Kind.DATE)
        self.named = sorted({*self.columns, *timely})
        """Those and any other columns that hold times."""
        headers = listed([repr(table.names[k]) for k in self.columns])
        evidence = "the site file" if spec.time_names else "the headers and cells"
        self._decide("Times", f"from {headers}", evidence, "time_column")
        self.zone, self._zone_evidence = self._stated_zone()
        self._is_serial = self._holds_serial_days()
        self._date_order: str | None = spec.date_order
        kinds = [part.kind for part in self._parts]
        self._is_numbered = kinds[0] == Kind.ORDINAL and Kind.AMOUNT not in kinds
        self._is_numbered &= not self._is_serial

    @property
    def side(self) -> Side | None:
        """Which end of an interval the times are, if the header or the site file says."""
        if self._end_parts or (self._is_numbered and self._numbering):
            return "start"
        return getattr(self.spec, "stamp", None) or self._parts[0].side or self._day_side

    @property
    def _day_side(self) -> Side | None:
        """A bare date stands for the day that it begins."""
        first = as_text(self.table.sample[self._parts[0].column][:1])[0].as_py()
        return "start" if self.is_daily and ":" not in first else None

    @property
    def is_daily(self) -> bool:
        return self._parts[0].kind >= Kind.DATE

    def account_for_columns(self, values: int, naming: int, unused: list[str]) -> None:
        """Check that every column has a part: these counts, or the time's."""
        table, of_meters = self.table, " of the meter file" * (self.section == "meters")
        fates = {"of the time": len(self.columns), "of values": values, "naming a row": naming}
        fates["further times, not used"] = len(self.named) - len(self.columns)
        fates["with no name"] = sum(not n for k, n in enumerate(table.names) if k not in self.named)
        fates["not used"] = len(unused)
        table.notes.account(table.file.path, "Columns", len(table.names), fates)
        if unused:
            table.notes.warn(f"Columns{of_meters} that were not used: {listed(unused)}.")

    def batch(self, columns: list[pa.Array], start: int) -> Ints:
        """Return the times of a batch that holds `self.columns` and begins at data row `start`."""
        if "_all" not in vars(self):
            stamps = self.written(columns, start)
            if not (self.zone and stamps.is_local.any()):
                return stamps.written_ns
        return self._all[start : start + len(columns[0])]

    @cached_property
    def _all(self) -> Ints:
        return self.whole()

    def whole(self, series: Ints | None = None) -> Ints:
        """Return every row's time. `series` numbers the meters or PMUs of a long table."""
        parts = [self.written(batch, start) for start, batch in self.table.batches(self.columns)]
        stamps = Stamps.joined(parts)
        return self.in_utc(stamps, np.zeros(stamps.base_ns.size, int) if series is None else series)

    def in_utc(self, stamps: Stamps, series: Ints) -> Ints:
        """Finish what `written` began, for rows that are in the file's order."""
        with self._errors():
            return in_utc(stamps, self.zone, series)

    def written(self, columns: list[pa.Array], start: int) -> Stamps:
        """Read a batch that holds `self.columns`, as far as that needs no look at other rows."""
        cells = dict(zip(self.columns, columns, strict=True))
        with self._errors():
            stamps = self._sum(self._parts, cells, start)
            if self._end_parts:
                ends = self._sum(self._end_parts, cells, start)
                stamps = replace(stamps, length_ns=interval_lengths(stamps, ends))
        if stamps.is_local.any():
            self._tell_of_zone()
        return stamps

    def _decide(self, subject: str, reading: str, evidence: str, key: str) -> None:
        self.table.notes.decide(self.table.file.path, subject, reading, evidence, key)

    def _stated_zone(self) -> tuple[str | None, str]:
        """A header's zone comes first. But an offset may stand for a zone that has summer time."""
        table, key = self.table, self.spec.timezone
        headers = " ".join(f"{table.names[k]} {table.units[k]}" for k in self.columns)
        titles = " ".join(line for line in table.title_lines if re.search("(?i)zone", line))
        if zone := zone_within(headers) or (not key and zone_within(titles)):
            if key and zone.startswith(("UTC+", "UTC-")) and ever_agree(zone, key):
                return key, "the site file, which the header bears out"
            return None if zone == "UTC" else zone, "the header"
        return key, "the site file" * bool(key)

    def _tell_of_zone(self) -> None:
        table, evidence = self.table, self._zone_evidence
        self._decide("Time zone", self.zone or "UTC", evidence or "assumed", "timezone")
        texts = [] if evidence else [*(table.names[k] for k in self.columns), *table.title_lines]
        said = [repr(text[:80]) for text in texts if _SPEAKS_OF_A_ZONE.search(text)]
        if said or (not evidence and self.section == "meters"):
            cause = f"{said[0]} names no zone for sure" if said else "its times have no zone"
            table.notes.warn(
                f"{table.file.path.name}: {cause}, and {'its times ' * bool(said)}were taken as "
                f"UTC. If they are local, set timezone in the site file's [{self.section}]."
            )

    def _holds_serial_days(self) -> bool:
        """No PMU reports a thousand times a second, and no meter several times a second."""
        part, *others = self._parts
        is_bare = not (part.unit_s or others or self.spec.start)
        if not (is_bare and part.kind in (Kind.ELAPSED, Kind.ORDINAL)):
            return False
        numbers = np.unique(_numbers(self.table.sample[self._parts[0].column]))
        numbers, most = numbers[np.isfinite(numbers)], 1 if self.section == "meters" else 1e-3
        fits = numbers.size > 1 and epochs.SERIAL_DAYS[0] < numbers[0] < epochs.SERIAL_DAYS[1]
        if is_serial := bool(fits and np.median(np.diff(numbers)) <= most):
            evidence = "as seconds, they would come too fast"
            self._decide("Times", "a spreadsheet's serial days", evidence, "start")
        return is_serial

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except Ambiguous as error:
            problem = str(error).replace("[]", f"[{self.section}]")
            raise self.table.error(problem, self._parts[0].column) from error

    def _sum(self, parts: list[TimePart], cells: dict[int, pa.Array], start: int) -> Stamps:
        leading, kinds = parts[0], {part.kind: part for part in parts}
        if self._is_serial:
            step_ns = NS if self.section == "meters" else NS // 10**4
            times = epochs.from_serial_days(_numbers(cells[leading.column]), step_ns)
            self._check(leading, as_text(cells[leading.column]), times, start)
            return Stamps.of(times, True)
        if leading.kind == Kind.WHOLE or leading.kind == Kind.DATE:
            stamps = self._dated(leading, cells[leading.column], start)
        elif Kind.DATE in kinds:
            stamps = self._dated(kinds[Kind.DATE], cells[kinds[Kind.DATE].column], start)
        elif {Kind.DAY, Kind.MONTH, Kind.YEAR} <= kinds.keys():
            pieces = (as_text(cells[kinds[k].column]) for k in (Kind.YEAR, Kind.MONTH, Kind.DAY))
            stamps = self._dated(leading, pc.binary_join_element_wise(*pieces, "-"), start)
        else:
            stamps = Stamps.of(np.full(len(cells[leading.column]), self._start_ns(leading)))
            stamps = replace(stamps, is_local=stamps.is_local | (leading.kind != Kind.ELAPSED))
        base_ns, after_ns = stamps.base_ns, stamps.after_ns
        if leading.kind in (Kind.CLOCK, Kind.ORDINAL, Kind.ELAPSED) and Kind.DATE in kinds:
            base_ns = np.where(base_ns == NO_TIME, NO_TIME, base_ns - base_ns % DAY_NS)
        for part in parts:
            if part.kind in (Kind.CLOCK, Kind.ORDINAL, Kind.ELAPSED, Kind.AMOUNT):
                addend = self._addend(part, cells[part.column], start)
                base_ns = np.where(addend.base_ns == NO_TIME, NO_TIME, base_ns)
                after_ns = after_ns + np.where(addend.base_ns == NO_TIME, 0, addend.base_ns)
                length_ns = stamps.length_ns + addend.length_ns
                stamps = Stamps(base_ns, after_ns, stamps.is_local & addend.is_local, length_ns)
        return stamps

    def _dated(self, part: TimePart, column: pa.Array, start: int, before: str = "") -> Stamps:
        if not (before or part.is_span) and (quick := _quick(column)) is not None:
            return quick
        text = as_text(column)
        encoded = text.dictionary_encode()
        distinct, rows = self._spelled(part, encoded.dictionary), encoded.indices.to_numpy()
        if before:
            distinct = pc.replace_substring_regex(distinct, r"^(\d)", rf"{before}\1")
        if self._date_order is None and has_open_dates(distinct):
            self._date_order = self._found_order(part)
        times, is_local = read_dates(distinct, self._date_order)
        if (times == NO_TIME).any():
            times = np.where(times == NO_TIME, epochs.from_written_counts(distinct), times)
        self._check(part, text, times[rows], start)
        return Stamps.of(times[rows], is_local[rows])

    def _spelled(self, part: TimePart, text: pa.Array) -> pa.Array:
        """Return the cells' half that is meant, less a zone's letters if the zone is known."""
        if part.is_span:
            # An end that is only a clock has the start's date.
            text = pc.replace_substring_regex(text, _BARE_END, r"\1 \2 to \1 \3")
            half = pc.struct_field(pc.extract_regex(text, SPAN), part.side or "end")
            text = pc.coalesce(half, text)
        return pc.replace_substring_regex(text, _ZONE_LETTERS, "") if self.zone else text

    def _found_order(self, part: TimePart) -> str:
        """Each minute is tried once, since a recording has thousands of stamps in one."""
        table = self.table
        texts = (as_text(cells).unique() for _, (cells,) in table.batches([part.column]))
        spelled = (self._spelled(part, own) for own in texts)
        minutes = (pc.replace_substring_regex(own, _SECONDS, r"\1").unique() for own in spelled)
        order, evidence, other = dates.date_order(minutes, table.file.path.name)
        self._decide("Dates", order, evidence, "date_order")
        if other:
            table.notes.warn(
                f"{table.file.path.name}: its dates were taken as {order}. With the year first it "
                f"would begin on {other}. Set date_order in the site file's [{self.section}]."
            )
        return order

    def _addend(self, part: TimePart, column: pa.Array, start: int) -> Stamps:
        """Read what is added to a date or a start, as if that were 1970."""
        if part.kind == Kind.CLOCK:
            return self._dated(part, column, start, before="1970-01-01 ")
        values, length_s = _numbers(column), 0.0
        if part.kind == Kind.ORDINAL and self._is_numbered:
            if self._numbering:
                first, length_s = self._numbering
                seconds = (values - first) * length_s
            else:  # A clock without its colon, such as 1130.
                seconds = values // 100 * 3600 + values % 100 * 60
        elif part.kind == Kind.AMOUNT and part.unit_s is None:
            seconds = _counts(values) / self._time_base(part)
        else:
            seconds = values * (part.unit_s or 1.0)
        good = np.abs(seconds) < 1e9
        times = np.where(good, np.rint(np.where(good, seconds, 0) * NS).astype(np.int64), NO_TIME)
        if not good.all():
            self._check(part, as_text(column), times, start)
        return replace(Stamps.of(times, True), length_ns=np.full(times.size, round(length_s * NS)))

    @cached_property
    def _numbering(self) -> tuple[int, float] | None:
        """The number of a day's first interval, and their length; None for clocks such as 1130."""
        part = self._parts[0]
        seen: Floats = np.zeros(0)
        for _, (column,) in self.table.batches([part.column]):
            seen = np.unique(np.append(seen, _numbers(column)))[:3000]
        seen = seen[np.isfinite(seen)]
        if not seen.size:
            return None
        if 100 <= seen.max() <= 2400 and (seen % 100 < 60).all() and 1 not in np.diff(seen):
            return None
        length_s = part.unit_s or getattr(self.spec, "interval_s", 0) or 3600.0
        if seen.max() * length_s > 25 * 3600:
            raise Ambiguous(
                f"its numbers reach {seen.max():g}, which is more intervals of {length_s:g} s than "
                "a day has. Set interval_s in the site file's []."
            )
        side = getattr(self.spec, "stamp", None) or part.side
        if seen.max() * length_s >= 24 * 3600 or side == "end":
            return 1, length_s
        if seen.min() == 0 or side == "start":
            return 0, length_s
        raise Ambiguous(
            'its numbers may count from 0 or from 1. In the site file\'s [], set stamp = "end" if '
            'a day begins with 1, or "start" if with 0.'
        )

    def _time_base(self, part: TimePart) -> float:
        """The least usual TIME_BASE at which the fractions step by a whole rate's period."""
        seen = np.unique(_counts(_numbers(self.table.sample[part.column])))
        seen = seen[np.isfinite(seen)]
        if self.spec.time_base or not seen.size or seen.max() < 1:
            return self.spec.time_base or (1 if seen.any() else 10**6)
        step = float(np.median(np.diff(seen))) if seen.size > 1 else 0
        if step == 1 and seen.max() < _MOST_FRAMES_A_SECOND:  # The frame's number in its second.
            return float(seen.max() + 1)
        for base in _TIME_BASES if step else ():
            rate = base / step
            is_whole = abs(rate - round(rate)) < rate / step + 0.01
            if is_whole and base > seen.max() >= base - 3 * step:
                return base
        raise Ambiguous(
            f"{self.table.names[part.column]!r} counts parts of a second, but of what size is not "
            "clear. Set time_base, the counts in a second, in the site file's []."
        )

    def _start_ns(self, leading: TimePart) -> int:
        """Where elapsed times count from: the site file's start, or else the file's name."""
        text, first = self.spec.start, as_text(self.table.sample[leading.column])[0].as_py()
        is_elapsed = leading.kind == Kind.ELAPSED
        from_zero = is_elapsed and abs(_numbers(pa.array([first]))[0]) < 60
        if text is None and from_zero and (dated := _DATED_NAME.search(self.table.file.path.name)):
            text = "{}-{}-{} {}:{}:{}".format(*dated.groups())
        if text is None:
            raise self.table.error(
                f"{first[:60]!r} is not a date with a time. If it counts from a start, or its date "
                f'is elsewhere, set start (such as "2026-03-02T{"12" if is_elapsed else "00"}:00'
                f":00Z\") or list the columns in time_column, in the site file's [{self.section}].",
                leading.column,
                0,
            )
        written = pa.array([text])
        order: str | None = self.spec.date_order
        if order is None and has_open_dates(written):
            order = dates.date_order([written], "")[0]
        stamps = Stamps.of(*read_dates(written, order))
        if stamps.base_ns[0] == NO_TIME:
            raise Ambiguous(f"its start, {text!r}, is not a time. Set start in the site file's [].")
        if not is_elapsed:
            return int(stamps.base_ns[0] - stamps.base_ns[0] % DAY_NS)
        start_ns = int(in_utc(stamps, self.zone, np.zeros(1, int))[0])
        if self.spec.start is None:
            self._decide("Times", f"counted from {iso_time(start_ns)}", "the file's name", "start")
            self.table.notes.warn(
                f"{self.table.file.path.name}: its times count from a start, which was taken from "
                f"its name as {iso_time(start_ns)}."
            )
        return start_ns

    def _check(self, part: TimePart, text: pa.Array, times: Ints, start: int) -> None:
        """A few rows of units, totals or remarks are dropped; anything like a time must be one."""
        unread = (times == NO_TIME) & (pc.utf8_length(text).to_numpy() > 0)
        if not unread.any():
            return
        numeric = pc.match_substring_regex(text, r"^\W*\d").to_numpy(zero_copy_only=False)
        numeric[-1] &= len(text) == 1 and not start  # The last row may have been cut off.
        wrong = unread & numeric if start or (times != NO_TIME).any() else unread
        if wrong.any():
            cell = text[row := int(wrong.argmax())].as_py()
            remedy = "Write times as 2026-03-02T12:00:00Z, or as seconds since 1970."
            if re.search(_ZONE_LETTERS, cell) and self.zone is None:
                remedy = f"Set timezone in the site file's [{self.section}]."
            problem = f"{cell[:60]!r} is not a date with a time. {remedy}"
            raise self.table.error(problem, part.column, start + row)


def _quick(column: pa.Array) -> Stamps | None:
    """Read what Arrow can: ISO 8601, timestamps, and counts from an epoch."""
    if (was_text := is_text(column)) and len(column):
        for kind in (pa.timestamp("ns", "UTC"), pa.int64(), pa.float64(), pa.timestamp("ns")):
            try:
                column[:1].cast(pa.string()).cast(kind)  # A cast that fails costs as much as any.
                column = column.cast(pa.string()).cast(kind)
                break
            except pa.ArrowInvalid:
                continue
    if pa.types.is_timestamp(column.type):
        return Stamps.of(epochs.from_timestamps(column), column.type.tz is None)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        times = epochs.from_counts(column)
        blunt = was_text and pa.types.is_floating(column.type) and pc.max(column).as_py() > 2**53
        compact = pc.any(pc.starts_with(column[:1].cast(pa.string()), "20")).as_py()
        if (times != NO_TIME).sum() == len(column) - column.null_count and not (compact or blunt):
            return Stamps.of(times)
    return None


def _numbers(column: pa.Array) -> Floats:
    text = pc.replace_substring(as_text(column), ",", ".")
    good = pc.match_substring_regex(text, r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d\d?)?$")
    return np.asarray(pc.if_else(good, text, None).cast(pa.float64()).to_numpy(False))


def _counts(fractions: Floats) -> Floats:
    """FRACSEC's top byte is the time quality, which takes few values, and no part of the count."""
    tops = np.unique(fractions[np.isfinite(fractions)] // 2**24)
    return fractions % 2**24 if tops.size <= 3 else fractions
