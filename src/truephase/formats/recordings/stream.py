"""A stream: numeric columns over time, from one file or one sender within it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from truephase.arrays import NS, Bools, Floats, Ints, iso_time, merge_rows
from truephase.formats.files import InputFile
from truephase.formats.notes import Notes, balance
from truephase.formats.tables.dates import NO_TIME
from truephase.measurements.spec import Label

Part = Literal["mag", "ang", "re", "im"]
Span = tuple[int, int]
"""From a time, up to but not including another, in nanoseconds."""
ALWAYS: Span = (NO_TIME + 1, 2**63 - 1)

BLOCK_CELLS = 1 << 20
MAX_UNSORTED_CELLS = 1 << 29
HEAD_ROWS = 2000


@dataclass(frozen=True)
class Column:
    """One real part of one phasor, or another number that a PMU sends."""

    name: str
    """As in the file."""
    signal: str
    """The name without its part and unit, such as `Austin_V1LPM`."""
    part: Part | None
    """None if the name does not say; the site file may."""
    unit: str | None = None
    """V, kV, A, kA, deg or rad, where the file says."""
    station: str | None = None
    """Where the format keeps it apart; `signal` then begins with it."""
    label: Label | None = None
    """Where the format says which phase it is."""
    role: Literal["stat", "frequency"] | None = None
    """For what is no phasor: C37.118's STAT word, or the frequency in hertz."""
    id_code: int | None = None
    """Its station's, in C37.118."""
    address: str | None = None
    """Its sender's, in a capture."""
    is_current: bool | None = None
    """Where a tag says so, and gives no unit."""
    pair: tuple[str, str] | None = None
    """The names of its phasor's two columns, if only their values showed them to be one."""
    remark: str | None = None
    """What else its header says in brackets."""

    @staticmethod
    def of_status(owner: str, station: str | None, id_code: int | None = None) -> "Column":
        name = f"{owner}.STAT"
        return Column(name, name, None, None, station, role="stat", id_code=id_code)


@dataclass
class Outline:
    """What one pass over a stream's times shows."""

    rows: int = 0
    first_ns: int = ALWAYS[1]
    last_ns: int = ALWAYS[0]
    period_ns: int = 0
    rises: bool = True
    marks: list[tuple[int, int]] = field(default_factory=list)
    """(row, its time) at the start of each block."""
    head_ns: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The distinct times of the first rows, in order."""


class Stream(ABC):
    """Subclasses read rows in file order; this class puts them in time order."""

    def __init__(self, file: InputFile, columns: list[Column]) -> None:
        self.file, self.columns, self.notes = file, columns, Notes()
        self.called = file.path
        """The file, or else the folder, whose name is the station's where no column says."""
        self.nominal_hz: float | None = None
        self.rate_hz: float | None = None
        """The grid's frequency and the frames a second, where the format declares them."""

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Look at rows that will be read again, without counting their faults twice."""
        counters = self.notes.dropped_rows, self.notes.flags
        before = [counter.copy() for counter in counters]
        try:
            yield
        finally:
            for counter, counts in zip(counters, before, strict=True):
                counter.clear()
                counter.update(counts)

    @abstractmethod
    def read(self, chosen: list[int], rows: range | None) -> Iterator[tuple[int, Ints, Floats]]:
        """Yield (first row, times, values of the `chosen` columns), covering at least `rows`."""

    def head(self, chosen: list[int]) -> tuple[Ints, Floats]:
        """Return the times and values of the first rows, as they stand in the file."""
        with self.uncounted():
            nothing = 0, np.zeros(0, np.int64), np.zeros((0, len(chosen)))
            _, times, values = next(self.read(chosen, None), nothing)
        timed = np.flatnonzero(times[:HEAD_ROWS] != NO_TIME)
        return times[timed], values[timed]

    @cached_property
    def outline(self) -> Outline:
        outline, periods = Outline(), []
        for start, times, _ in self.read([], None):
            known = times[times != NO_TIME]
            self.notes.dropped_rows["no time"] += times.size - known.size
            if not known.size:
                continue
            steps = np.diff(known)
            if not outline.rows:
                outline.head_ns = np.unique(known[:HEAD_ROWS])
            outline.rises &= bool(known[0] > outline.last_ns and (steps > 0).all())
            outline.rows += known.size
            outline.first_ns = min(outline.first_ns, int(known.min()))
            outline.last_ns = max(outline.last_ns, int(known.max()))
            outline.marks.append((start, int(known[0])))
            if (steps := steps if outline.rises else np.diff(np.unique(known))).size:
                periods.append(np.median(steps))
        outline.period_ns = int(np.median(periods)) if periods else 0
        return outline

    def blocks(self, chosen: list[int], span: Span = ALWAYS) -> Iterator[tuple[Ints, Floats]]:
        """Yield (times, values) with strictly rising times."""
        for times, values in self._in_order(chosen, span):
            inside = (times >= span[0]) & (times < span[1])
            if inside.all():
                yield times, values
            elif inside.any():
                yield times[inside], values[inside]

    def rows_of(self, span: Span) -> range | None:
        """Return rows that include all of `span`, or None if any row may be in it."""
        if not self.outline.rises:
            return None
        start = max((row for row, time in self.outline.marks if time <= span[0]), default=0)
        stop = min((row for row, time in self.outline.marks if time >= span[1]), default=2**62)
        return range(start, stop)

    def _in_order(self, chosen: list[int], span: Span) -> Iterator[tuple[Ints, Floats]]:
        outline = self.outline
        if outline.rises:
            count = 0
            for _, times, values in self.read(chosen, self.rows_of(span)):
                count += int(np.count_nonzero(times != NO_TIME))
                yield times, values
            if span == ALWAYS:
                balance(self.file.path, "Rows with a time", outline.rows, {"used": count})
            return
        if outline.rows * len(chosen) > MAX_UNSORTED_CELLS:
            raise self.file.error("too large to sort in memory. Sort it by time, or split it.")
        parts = list(self.read(chosen, None))
        times, values = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
        if (inserted := _leap_seconds(times)).any():
            self.notes.drop("in a leap second", inserted & (times >= span[0]) & (times < span[1]))
            times = np.where(inserted, NO_TIME, times)
        order = np.argsort(times, kind="stable")[(times == NO_TIME).sum() :]
        times, values = times[order], values[order]
        starts = np.flatnonzero(np.diff(times, prepend=-1))
        times, (values, clash) = times[starts], merge_rows(values, starts)
        counted = (times >= span[0]) & (times < span[1])
        repeats = np.diff(starts, append=order.size) - 1
        fates = {"used": times.size, "repeated": int(repeats.sum()), "leap": int(inserted.sum())}
        balance(self.file.path, "Rows with a time", outline.rows, fates)
        self.notes.drop("repeated time", repeats[counted])
        self.notes.flag("times with conflicting values, taken as lost", clash[counted])
        if clash.sum() > max(0.2 * times.size, 1):
            raise self.file.error(
                f"{iso_time(times[clash.argmax()])} and most other times have several rows with "
                "different values. Export the times with their fractions of a second. If a column "
                "has those, list it in time_column; if one tells the rows apart, name it in "
                "columns.channel; both are of the site file's [recording]."
            )
        size = max(256, BLOCK_CELLS // max(len(chosen), 1))
        for start in range(0, times.size, size):
            yield times[start : start + size], values[start : start + size]


def overlap(streams: Iterable[Stream]) -> bool:
    """Tell whether there is a time at which all of them run."""
    outlines = [stream.outline for stream in streams]
    return max(own.first_ns for own in outlines) < min(own.last_ns for own in outlines)


def _leap_seconds(times: Ints) -> Bools:
    """Mark the rows of 23:59:60, which bear the stamps of the second before it or after it."""
    inserted, second = np.zeros(times.size, bool), times // NS
    back = np.flatnonzero((np.diff(second) == 0) & (times[1:] < times[:-1] - NS // 3)) + 1
    for row in back[np.isin(second[back] % 86400, (0, 86399))]:
        in_second = np.flatnonzero(second == second[row])
        if (np.diff(times[in_second]) < 0).sum() == 1:
            inserted[in_second[(in_second >= row) == bool(second[row] % 86400)]] = True
    return inserted
