"""A table's times, in any common spelling, as nanoseconds since 1970 in UTC."""

import re
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from truephase.arrays import NS, Bools, Ints
from truephase.formats.tables.dates import NO_TIME, Ambiguous, read_dates
from truephase.formats.tables.names import is_time_name, squeezed, words
from truephase.formats.tables.numbers import is_text
from truephase.formats.tables.table import Table
from truephase.formats.tables.zones import to_utc
from truephase.measurements.spec import TableSpec

_EARLIEST_S, _LATEST_S = 10**8, 4 * 10**9


class Times:
    """Finds the time column (or a date and a time column) and reads it.

    A row without a readable time gets `NO_TIME`. Times without a zone are in `spec.timezone`,
    or else in UTC.
    """

    def __init__(self, table: Table, spec: TableSpec, section: str) -> None:
        self.table, self.spec, self.section = table, spec, section
        self.named = [k for k, n in enumerate(table.names) if is_time_name(n, spec.time_column)]
        self.columns = self._choose()
        self.assumed_utc = False

    @property
    def marks_start(self) -> bool:
        """Whether the header says that times are the starts of intervals."""
        said = {word for column in self.columns for word in words(self.table.names[column])}
        return bool(said & {"start", "starting", "beginning", "from"})

    def _choose(self) -> list[int]:
        table, named = self.table, self.named
        if self.spec.time_column is not None:
            named = [
                k for k in named if squeezed(table.names[k]) == squeezed(self.spec.time_column)
            ]
        elif not named and not table.is_text:
            named = [k for k, field in enumerate(table.schema) if pa.types.is_timestamp(field.type)]
        if not named:
            raise table.file.error(
                f"no time column among {', '.join(map(repr, table.names[:6]))}. Name it 'time', or "
                f"set time_column in the site file's [{self.section}]."
            )
        # Prefer UTC to local time, and the end of an interval to its start.
        named.sort(key=lambda k: [w not in words(table.names[k]) for w in ("utc", "end")])
        dates = [
            k for k in self.named if self._looks_like(k, r"\w+[-/. ]\w+[-/., ]+\d+(T00:00:00)?")
        ]
        clocks = [k for k in named if self._looks_like(k, r"(?i)\d{1,2}:\d\d[\d:.,]* ?([ap]m|z)?")]
        whole = [k for k in named if k not in dates and k not in clocks]
        if dates and clocks and not whole:
            alike = [
                k for k in dates if set(words(table.names[k])) & set(words(table.names[clocks[0]]))
            ]
            return [(alike or dates)[0], clocks[0]]
        return (whole or named)[:1]

    def _looks_like(self, column: int, pattern: str) -> bool:
        cells = [text for text in _as_text(self.table.sample[column][:20]).to_pylist() if text]
        return 2 * sum(bool(re.fullmatch(pattern, text.strip()[:64])) for text in cells) > len(
            cells
        )

    def batch(self, columns: list[pa.Array], start: int) -> Ints:
        """Return the times of a batch that holds `self.columns` and begins at data row `start`."""
        if self._streams and (quick := self._quick(columns[0])) is not None:
            return quick
        return self._all[start : start + len(columns[0])]

    @cached_property
    def _streams(self) -> bool:
        return (
            len(self.columns) == 1 and self._quick(self.table.sample[self.columns[0]]) is not None
        )

    @cached_property
    def _all(self) -> Ints:
        return self.whole()

    def _quick(self, column: pa.Array) -> Ints | None:
        """Read what needs no look at other rows: times with their zone, and epoch numbers."""
        if is_text(column):
            for kind in (pa.timestamp("ns", "UTC"), pa.int64(), pa.float64(), pa.timestamp("ns")):
                try:
                    column = column.cast(pa.string()).cast(kind)
                    break
                except pa.ArrowInvalid:
                    continue
        if pa.types.is_timestamp(column.type):
            if column.type.tz is None and self.spec.timezone is not None:
                return None
            self.assumed_utc |= column.type.tz is None
            return _ticks(column)
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            times = _from_epoch(column)
            return times if (times != NO_TIME).sum() == len(column) - column.null_count else None
        return None

    def whole(self, series: Ints | None = None) -> Ints:
        """Return every row's time. `series` numbers the meters or PMUs of a long table."""
        columns = self.table.whole(self.columns)
        if len(columns) == 1 and (quick := self._quick(columns[0])) is not None:
            return quick
        parts = [pc.utf8_trim(_as_text(column), " \t\u00a0\"='") for column in columns]
        if len(parts) == 2:
            parts[0] = pc.replace_substring(parts[0], "T00:00:00", "")
        text = pc.utf8_trim_whitespace(pc.binary_join_element_wise(*parts, " "))
        encoded = text.dictionary_encode()
        distinct, rows = encoded.dictionary, encoded.indices.to_numpy()
        try:
            times, is_local = read_dates(distinct, self.spec.date_order)
            times = np.where(times == NO_TIME, _epoch_text(distinct), times)[rows]
            self._check(text, times)
            return self._localised(times, is_local[rows], series)
        except Ambiguous as error:
            place = f"column {self.table.names[self.columns[0]]!r}"
            raise self.table.file.error(
                str(error).replace("[]", f"[{self.section}]"), place
            ) from error

    def _localised(self, times: Ints, is_local: Bools, series: Ints | None) -> Ints:
        if is_local.any() and "utc" not in words(self.table.names[self.columns[0]]):
            self.assumed_utc = self.spec.timezone is None
            if self.spec.timezone is not None:
                own = np.zeros(times.size, int) if series is None else series
                times[is_local] = to_utc(times[is_local], self.spec.timezone, own[is_local])
        return times

    def _check(self, text: pa.Array, times: Ints) -> None:
        """A few rows of units, totals or remarks are dropped; anything like a time must be one."""
        unread = (times == NO_TIME) & (pc.utf8_length(text).to_numpy() > 0)
        numeric = pc.match_substring_regex(text, r"^\W*\d").to_numpy(zero_copy_only=False)
        numeric[-1] &= len(text) == 1  # The last row may have been cut off.
        wrong = unread & numeric if (times != NO_TIME).any() else unread
        if wrong.any():
            row = int(wrong.argmax())
            raise self.table.file.error(
                f"{text[row].as_py()[:60]!r} is not a date with a time. Write times as "
                "2026-03-02T12:00:00Z, or as seconds since 1970.",
                self.table.place(row, self.columns[0]),
            )


def _as_text(column: pa.Array) -> pa.Array:
    try:
        return pc.fill_null(column.cast(pa.string()), "")
    except pa.ArrowException:
        return pa.array(["?"] * len(column))


def _ticks(column: pa.Array) -> Ints:
    scale = {"s": NS, "ms": 10**6, "us": 10**3, "ns": 1}[column.type.unit]
    ticks = pc.fill_null(column.cast(pa.int64()), -1).to_numpy()
    return np.where((ticks >= 0) & (ticks < _LATEST_S * NS // scale), ticks * scale, NO_TIME)


def _from_epoch(column: pa.Array) -> Ints:
    """Seconds, milliseconds, microseconds or nanoseconds since 1970, told apart by their size."""
    values = pc.fill_null(column, 0).to_numpy()
    times = np.full(len(values), NO_TIME)
    for scale in (NS, 10**6, 10**3, 1):
        own = (values >= _EARLIEST_S * NS // scale) & (values < _LATEST_S * NS // scale)
        if values.dtype.kind != "f":
            times[own] = values[own].astype(np.int64) * scale
        elif values.dtype == np.float64:  # A double holds a time only to the microsecond.
            times[own] = np.rint(values[own] * (scale / 1000)).astype(np.int64) * 1000
    return times


def _epoch_text(text: pa.Array) -> Ints:
    numeric = pc.match_substring_regex(text, r"^\d{9,19}([.,]\d*)?$")
    return _from_epoch(
        pc.if_else(numeric, pc.replace_substring(text, ",", "."), None).cast(pa.float64())
    )
