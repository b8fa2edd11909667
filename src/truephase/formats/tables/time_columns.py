"""Find the columns that make up a table's time, and what each adds to it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import pairwise
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

from truephase.errors import suggestion
from truephase.formats.tables.names import (
    CLERICAL,
    ENDS,
    STARTS,
    is_time_name,
    mentions_time,
    squeezed,
    time_words,
    words,
)
from truephase.formats.tables.table import Table

Side = Literal["start", "end"]

CLOCK = r"\d{1,2}:\d\d[\d:.,]* ?(?:[aApP]\.?[mM]\.?|[zZ])?"
_DATE = r"\w+[-/. ]\w+[-/., ]+\d+([T ]00:00:00(\.0*)?)?|(19|20)\d\d[01]\d[0-3]\d"
_EVIDENT = rf"\d{{1,4}}[-/.]\w{{1,9}}[-/.]\d{{2,4}}([T ].*)?|{CLOCK}"
_SERIAL = r"[3-7]\d{4}([.,]\d+)?"  # A spreadsheet's count of days.
_DASH = "[-\N{EN DASH}]"
SPAN = rf"^(?P<start>.*?{CLOCK})(?:\s+to\s+|\s*{_DASH}\s*)(?P<end>.*{CLOCK})$"
_SECONDS_IN = {
    "minute minutes min": 60.0,
    "second seconds sec secs s": 1.0,
    "ms msec millis millisecond milliseconds": 1e-3,
    "us \u03bcs usec micros microsecond microseconds": 1e-6,
    "ns nsec nanos nanosecond nanoseconds": 1e-9,
}
_FRACTIONS = "fracsec fracsecs fraction frac fos fractionofsecond subsecond subseconds"
_ORDINALS = {"hour", "hr", "he", "hora", "heure", "interval", "period"}
_COUNTING = _ORDINALS | STARTS | ENDS | {"number", "no", "index"}
_COUNTING |= {"trading", "settlement", "delivery"}


class Kind(IntEnum):
    """What a column's cells are. Of two ways to a time, the earlier in this list is taken."""

    WHOLE = 0
    """A date with a time, or a count from an epoch."""
    CLOCK = 1
    ORDINAL = 2
    """An hour's or an interval's number within its day."""
    ELAPSED = 3
    """Time since a start that is given elsewhere."""
    DATE = 4
    DAY = 5
    MONTH = 6
    YEAR = 7
    AMOUNT = 8
    """Minutes, seconds or parts of a second, to be added."""


@dataclass(frozen=True)
class TimePart:
    column: int
    kind: Kind
    side: Side | None = None
    """Which end of an interval the header says that it is."""
    unit_s: float | None = None
    """Of a number, where the header says."""
    is_span: bool = False
    """Each cell holds both ends, as in `11:00-11:15`."""


def as_text(column: pa.Array) -> pa.Array:
    try:
        text = pc.fill_null(column.cast(pa.string()), "")
    except pa.ArrowException:
        return pa.array(["?"] * len(column))
    return pc.utf8_trim(pc.replace_substring(text, "\u00a0", " "), " \t\"='")


class TimeColumns:
    """`stated` are the headers that the site file gives, and `section` is where it does."""

    def __init__(self, table: Table, stated: tuple[str, ...], section: str) -> None:
        self.table, known = table, [squeezed(name) for name in table.names]
        for name in stated:
            if squeezed(name) not in known:
                raise table.file.error(
                    f"no time column {name!r}.{suggestion(name, table.names)} Correct time_column "
                    f"in the site file's [{section}]."
                )
        self._stated = [known.index(squeezed(name)) for name in stated]
        self.parts = [part for k in range(len(known)) if (part := self._part(k))]
        """Every column that is a time, or a piece of one."""
        if not any(part.kind <= Kind.ELAPSED for part in self.parts):
            # Names in other languages tell nothing, but cells that are dates or clocks do.
            parts = (self._part(k, by_cells=k < 12) for k in range(len(known)))
            self.parts = [part for part in parts if part]
        chosen = [part for part in self.parts if part.column in self._stated] or self.parts
        if not any(part.kind <= Kind.DAY for part in chosen):
            raise table.file.error(
                f"no time column among {', '.join(map(repr, table.names[:6]))}. Name it 'time', or "
                f"set time_column in the site file's [{section}]."
            )
        self.leading = min(chosen, key=self._rank)
        has_date = any(part.kind == Kind.DATE for part in self.parts)
        if has_date and self.leading.kind == Kind.ELAPSED and self.leading.unit_s is None:
            self.leading = replace(self.leading, kind=Kind.ORDINAL)  # Such as 1130, for 11:30.

    def instant(self) -> list[TimePart]:
        """Return the parts that add up to a row's time, the leading one first."""
        return self._around(self.leading)

    def interval(self) -> tuple[list[TimePart], list[TimePart]] | None:
        """Return the parts of a row's start and of its end, if it has both."""
        leading = self.leading
        if leading.is_span:
            start, end = replace(leading, side="start"), replace(leading, side="end")
            return self._around(start), self._around(end)
        sided = [part for part in self.parts if part.side not in (None, leading.side)]
        others = [part for part in sided if part.kind <= Kind.CLOCK]
        if leading.side is None or leading.kind > Kind.CLOCK or not others:
            return None
        pair = self._around(leading), self._around(min(others, key=self._rank))
        return pair if leading.side == "start" else pair[::-1]

    def _rank(self, part: TimePart) -> tuple[float, bool, bool, bool]:
        """Prefer a plain name, UTC to local time, and the end of an interval to its start."""
        name = self.table.names[part.column]
        vague = not is_time_name(name)
        kind = Kind.ORDINAL + 0.5 if vague and part.kind == Kind.WHOLE else part.kind
        return kind, vague, "utc" not in words(name), part.side != "end"

    def _around(self, leading: TimePart) -> list[TimePart]:
        pool = [part for part in self.parts if part.column != leading.column]
        if len(self._stated) > 1 and leading.column in self._stated:
            pool = [part for part in pool if part.column in self._stated]
        found = [leading]
        if leading.kind in (Kind.CLOCK, Kind.ORDINAL, Kind.DAY):
            dates = [part for part in pool if part.kind == Kind.DATE]
            dates.sort(key=lambda p: (p.side != leading.side, p.side is not None, self._rank(p)))
            found += dates[:1] or [p for p in pool if Kind.DAY <= p.kind <= Kind.YEAR][:3]
        if leading.kind == Kind.ELAPSED:
            found += [part for part in pool if part.kind == Kind.DATE][:1]
        # A piece counts only where the leading column does not hold it already.
        cells = as_text(self.table.sample[leading.column]).to_pylist()
        fine = any(re.search(r"[.,]\d*[1-9]\d*\D*([-+][\d:]+)?$|^\d{12}", c) for c in cells)
        most_s = 60 if leading.kind == Kind.ORDINAL else 0 if fine else 0.5
        amounts = [p for p in pool if p.kind == Kind.AMOUNT]
        is_finer = {part: (part.unit_s or 1e-9) <= most_s for part in amounts}
        return found + [part for part in amounts if part.column in self._stated or is_finer[part]]

    def _part(self, column: int, *, by_cells: bool = False) -> TimePart | None:
        name, sample = self.table.names[column], self.table.sample[column]
        said, key, stated = set(time_words(name)), squeezed(name[:100]), column in self._stated
        side: Side | None = "start" if said & STARTS else "end" if said & ENDS else None
        unit_s = _unit_s(words(f"{name[:100]} {self.table.units[column]}"))
        plain = stated or is_time_name(name) or pa.types.is_timestamp(sample.type)
        if not name and not column:  # A data frame's index.
            plain = bool(re.search(r"\d:\d\d", as_text(sample[:1])[0].as_py()))
        piece = key in _FRACTIONS.split() or _unit_s([key]) is not None
        named = plain or piece or mentions_time(name) or said & {"year", "month", "hr", "elapsed"}
        if not (named or (by_cells and not (self.parts and CLERICAL.search(name.lower())))):
            return None
        cells = [own[:80] for own in as_text(sample[:: 1 + len(sample) // 40]).to_pylist() if own]

        def mostly(pattern: str) -> bool:
            return 2 * sum(bool(re.fullmatch(pattern, cell)) for cell in cells) > len(cells)

        if not (named or mostly(_EVIDENT) or mostly(SPAN)):
            return None
        zoned = mostly(r".*:\d\d[.,\d]* ?[-+]\d\d:\d\d") and mostly(r"\S*\d[-/.]\w+[-/.]\d.*")
        # A zone has two offsets at most; more are the ends of intervals.
        if mostly(SPAN) and not (zoned and len({cell[-5:] for cell in cells}) <= 2):
            kind = Kind.CLOCK if mostly(rf"{CLOCK}\W.*") else Kind.WHOLE
            return TimePart(column, kind, None, None, is_span=True)
        for kind, pattern in ((Kind.DATE, _DATE), (Kind.CLOCK, CLOCK)):
            if mostly(pattern):
                return TimePart(column, kind, side) if not said & {"duration", "length"} else None
        if piece and not mostly(r"[1-3]\d{9}([.,]\d*)?" if unit_s == 1 else r"\d{12,}"):
            alone = unit_s is not None and self._stated == [column]
            return TimePart(column, Kind.ELAPSED if alone else Kind.AMOUNT, None, unit_s)
        if not mostly(r"[-+]?\d{1,8}([.,]\d*)?([eE][-+]?\d+)?"):
            whole = plain or mostly(r".*\d:\d\d.*|\d{9,19}([.,]\d*)?")
            vague = not is_time_name(name) and not stated and said & {"duration", "length"}
            return TimePart(column, Kind.WHOLE, side) if whole and not vague else None
        if key in ("day", "month", "year"):
            return TimePart(column, Kind[key.upper()])
        counts = said & _ORDINALS and len(set(cells)) > 1 and mostly(r"\d+") and said <= _COUNTING
        if counts or (said & _ORDINALS and plain):
            hourly = bool(said & _ORDINALS - {"interval", "period"})
            return TimePart(column, Kind.ORDINAL, side, 3600.0 if hourly else None)
        if stated and len(self._stated) > 1 and column != self._stated[0]:
            after_date = self._part(self._stated[0])
            if after_date and after_date.kind == Kind.DATE and unit_s is None:
                return TimePart(column, Kind.ORDINAL, side)
            return TimePart(column, Kind.AMOUNT, None, unit_s)
        plain |= "elapsed" in said or bool(said & {"time", "timestamp"} and mostly(_SERIAL))
        return TimePart(column, Kind.ELAPSED, side, unit_s) if plain else None


def side_by_side(
    table: Table, stated: tuple[str, ...], section: str, holds_values: Callable[[str], object]
) -> list[Table]:
    """Cut a table whose blocks of columns each have their own times, if those ever differ."""
    parts = [] if stated else TimeColumns(table, (), section).parts
    timed = [part.column for part in parts if part.kind in (Kind.WHOLE, Kind.ELAPSED)]
    timed = [k for k in timed if k - 1 not in timed]
    width = len(table.names)
    is_last = timed[-1:] == [width - 1] and timed[0] > 0
    edges = [0, *(k + 1 for k in timed[:-1]), width] if is_last else [0, *timed[1:], width]
    blocks = [slice(*pair) for pair in pairwise(edges)]
    if len(blocks) < 2 or not all(any(map(holds_values, table.names[own])) for own in blocks):
        return [table]
    if all(own.equals(batch[0]) for _, batch in table.batches(timed) for own in batch):
        return [table]
    tables = [table.part(block) for block in blocks]
    reading = f"{len(tables):,} blocks side by side, each with its own times"
    tables[0].notes.decide(table.file.path, "Layout", reading, "their times differ", "time_column")
    return tables


def _unit_s(said: list[str]) -> float | None:
    return next((unit for names, unit in _SECONDS_IN.items() if {*said} & {*names.split()}), None)
