"""Read a meter table batch by batch, whatever its layout."""

import re
from collections import Counter
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa

from truephase.arrays import NS, Floats, Ints
from truephase.errors import listed
from truephase.formats.files import InputFile
from truephase.formats.meters.columns import Measure, MeterColumns, phase_number
from truephase.formats.meters.registers import Gathering, Register, Rows, Sense, Unit
from truephase.formats.tables.dates import DAY_NS, NO_TIME
from truephase.formats.tables.names import DENIED_FAULT, squeezed
from truephase.formats.tables.numbers import Keys, Numbers, labels
from truephase.formats.tables.stamps import Stamps
from truephase.formats.tables.table import Table, read_tables
from truephase.formats.tables.time_columns import side_by_side
from truephase.formats.tables.times import Times

_BAD_QUALITY = re.compile(r"(?i)missing|no ?data|invalid|not valid|bad|error|null|fail|reject")
_SCALED = re.compile(r"(?i)(?<![a-z])[x\u00d7*/] ?10+\b|\b10+ ?[x\u00d7]|\b0[.,]0*1\b|1e[-+]?\d|%")
_BARE_UNIT = r"(?i)[km]?(w|var)h?"
_OTHER_QUANTITY, _DISOWNED = -1, -2


def table_rows(file: InputFile, into: Gathering) -> list[Rows]:
    """Return the readings of each sheet, section and block of a table."""
    spec, notes = into.spec, into.notes

    def read(table: Table) -> list[MeterTable]:
        blocks = side_by_side(table, spec.time_names, "meters", into.names.is_of_a_meter)
        return [MeterTable(block, into) for block in blocks]

    tables = [own for found in read_tables(file, spec.time_names, notes, read) for own in found]
    daily = [own for own in tables if own.times.is_daily and not own.layout.measures[0].slot_ns]
    parts = []
    for own in tables:
        if own in daily and len(daily) < len(tables):
            notes.dropped_rows["sums over a day or more, beside intervals"] += own.table.rows
        else:
            parts.append(own.rows())
            notes.add(own.notes)
    return parts


class MeterTable:
    def __init__(self, table: Table, into: Gathering) -> None:
        self.table, self.into, file, spec, names = table, into, table.file, into.spec, into.names
        self.spec, self.notes, self.times = spec, table.notes, Times(table, spec, "meters")
        self.layout = layout = MeterColumns(table, self.times, spec, names)
        self.numbers = Numbers(table, [own.column for own in layout.measures], spec, "meters")
        book = file.path.parent.stem if file.is_sheet else file.stem
        called = [file.stem, *table.titles, *(re.split(r": ?", t)[-1] for t in table.titles), book]
        self._meter, self._fates = names.chosen(called, book), Counter[str]()
        self._phase = None if layout.counts_phases() else layout.phase
        keys = (layout.element, self._phase, layout.multiplier, layout.quality)
        self._key_columns = [k for k in (*keys, *layout.descriptions) if k is not None]
        self._keys = Keys(table, self._key_columns)
        self._unit_columns = [
            k for k in layout.descriptions if any(map(Unit.within, layout.texts(k)))
        ]
        if any(measure.reactive and not measure.slot_ns for measure in layout.measures):
            self._unit_columns = []  # A row's unit cannot be that of both its kW and its kvar.
        self._several = len({own.label for own in layout.measures if not own.reactive}) > 1
        self._known: list[list[int]] = []
        self._senses: dict[str, Sense] = {}
        self._describing = [k for k in (*keys[1:], *layout.descriptions) if k is not None]
        self._kinds: dict[tuple[str, ...], list[Register | int]] = {}

    def rows(self) -> Rows:
        """Return the readings that are wanted, and count those that cannot be used."""
        layout, parts = self.layout, []
        used = {*self.times.columns, *self._key_columns, *(own.column for own in layout.measures)}
        columns = [k for k in used | {layout.duration} if k is not None]
        for start, batch in self.table.batches(columns):
            parts += self._batch(dict(zip(columns, batch, strict=True)), start)
        stamps = Stamps.joined([piece for piece, _, _ in parts])
        register, values = (np.concatenate([piece[k] for piece in parts]) for k in (1, 2))
        if layout.measures[0].slot_ns:  # Each register's rows must be in the order of time.
            order = np.argsort(stamps.written_ns, kind="stable")
            stamps, register, values = stamps[order], register[order], values[order]
        at_start = self.times.side == "start" or bool(layout.measures[0].slot_ns)
        time_ns = self.times.in_utc(stamps, register)
        self._report(at_start)
        return Rows(register, time_ns, np.full(len(values), at_start), stamps.length_ns, values)

    def _batch(self, cells: dict[int, pa.Array], start: int) -> list[tuple[Stamps, Ints, Floats]]:
        layout, notes = self.layout, self.notes
        stamps = self.times.written([cells[k] for k in self.times.columns], start)
        if layout.duration is not None:
            texts, codes = labels(self.table, cells[layout.duration])
            header = self.table.names[layout.duration]
            lengths = np.array([_length_ns(text, header) for text in texts])[codes]
            stamps = replace(stamps, length_ns=np.where(lengths > 0, lengths, stamps.length_ns))
        timed = stamps.base_ns != NO_TIME
        notes.drop("no time", ~timed)
        rows = np.flatnonzero(timed)
        rows = rows[self.into.wanted(stamps[rows].written_ns)]
        self._fates["with no time"] += int((~timed).sum()) * len(layout.measures)
        self._fates["far from the recording"] += int(timed.sum() - rows.size) * len(layout.measures)
        stamps, parts = stamps[rows], []
        numbered = self._registers({k: cells[k].take(rows) for k in self._key_columns}, len(rows))
        for measure, register in zip(layout.measures, numbered, strict=True):
            values = self.numbers.read(cells[measure.column], measure.column, start)[rows]
            kept, slot_stamps = (register >= 0) & np.isfinite(values), stamps
            self._fates["read"] += int(kept.sum())
            is_spare = bool(measure.slot_ns and measure.slot_ns[0] >= DAY_NS)
            for cause, marks in (
                ("not electric power", register == _OTHER_QUANTITY),
                ("marked as bad", register == _DISOWNED),
                ("empty reading", (register >= 0) & ~kept),
            ):
                self._fates[cause] += int(marks.sum())
                notes.drop(cause, marks & (not measure.reactive and not is_spare))
            if measure.slot_ns:
                after_ns, length_ns = (np.full(len(rows), ns) for ns in measure.slot_ns)
                slot_stamps = replace(stamps, after_ns=after_ns, length_ns=length_ns)
            if self.spec.timezone and not measure.slot_ns:
                kept = register >= 0  # An empty row still shows which pass of an hour the next is.
            parts.append((slot_stamps[kept], register[kept], values[kept].astype(float)))
        return parts

    def _registers(self, cells: dict[int, pa.Array], count: int) -> Ints:
        """Return measures by rows: each reading's register, or why it has none."""
        rows = self._keys.numbers(cells, count)
        for texts in list(self._keys.texts)[len(self._known) :]:
            row = dict(zip(self._key_columns, texts, strict=True))
            if (said := tuple(row[k] for k in self._describing)) not in self._kinds:
                self._kinds[said] = [self._register(row, m) for m in self.layout.measures]
            meter = self._meter if self.layout.element is None else row[self.layout.element]
            self._known.append([self._number(kind, meter) for kind in self._kinds[said]])
        return np.array(self._known, int).reshape(-1, len(self.layout.measures)).T[:, rows]

    def _number(self, kind: Register | int, meter: str) -> int:
        if isinstance(kind, int):
            return kind
        return self.into.number(kind if kind.meter else replace(kind, meter=meter))

    def _register(self, row: dict[int, str], measure: Measure) -> Register | int:
        """Thousands of meters share this, so it names one only if the column's header does."""
        layout = self.layout

        def cell(column: int | None) -> str:
            return "" if column is None else row[column]

        if _BAD_QUALITY.search(DENIED_FAULT.sub("", cell(layout.quality))):
            return _DISOWNED
        unit_texts = [row[k] for k in self._unit_columns if row[k]]
        unit = next(filter(None, map(Unit.within, unit_texts)), None)
        if unit_texts and unit is None:
            self.into.others[unit_texts[0]] = None
            return _OTHER_QUANTITY
        told = [
            row[k]
            for k in layout.descriptions
            if layout.is_key(k) or Unit.within(row[k]) or self._sense(row[k]).flow
        ]
        # With a column for each direction the header tells which it is; otherwise the row does.
        header = [self.table.names[measure.column], measure.label] * (measure.meter is None)
        header = header or [measure.label]
        sense = Sense()
        for text in (*header, *told) if self._several else (*told, *header):
            sense = sense.refined(self._sense(text))
        if (phase := phase_number(cell(self._phase))) is None:
            remedy = "Write A, B or C, and leave the cell empty for a total."
            problem = f"{cell(layout.phase)!r} is not a phase. {remedy}"
            raise self.table.error(problem, layout.phase or 0)
        plain = [text for text in told if squeezed(text) and not re.fullmatch(_BARE_UNIT, text)]
        label = ", ".join([measure.label] * (self._several or not plain) + plain)
        unit, factor = unit or self._unit(measure), self._multiplier(cell(layout.multiplier))
        return Register(measure.meter or "", phase or measure.phase, label, unit, sense, factor)

    def _sense(self, text: str) -> Sense:
        if text not in self._senses:
            self._senses[text] = Sense.of(text, self.spec.registers)
        return self._senses[text]

    def _unit(self, measure: Measure) -> Unit:
        """The site file's unit comes first, since a header such as 'kw' may be only a label."""
        bare = (title for title in self.table.titles if re.fullmatch(_BARE_UNIT, title))
        texts = chain([self.spec.unit or "", measure.label], bare)
        if (stated := next(filter(None, map(Unit.within, texts)), None)) is None:
            raise self.table.file.error(
                f"the unit of the column {self.table.names[measure.column]!r} is not stated. Put "
                'it in the header, or set unit = "kW" or "kWh" in the site file\'s [meters].'
            )
        return replace(stated, reactive=measure.reactive)

    def _multiplier(self, text: str) -> float:
        try:
            factor = float(text.replace(",", "." if self.numbers.decimal == "," else "") or 1)
        except ValueError:
            factor = 0.0
        if not 0 < factor < 1e9:
            problem = f"{text[:40]!r} is not a multiplier. Write a number above 0, or nothing."
            raise self.table.error(problem, self.layout.multiplier or 0)
        return factor

    def _report(self, at_start: bool) -> None:
        notes, path, layout, table = self.notes, self.table.file.path, self.layout, self.table
        notes.account(path, "Cells of readings", table.rows * len(layout.measures), self._fates)
        naming = {layout.element, layout.phase, layout.duration, layout.multiplier, layout.quality}
        describing = len(naming - {None}) + len(layout.descriptions)
        self.times.account_for_columns(len(layout.measures), describing, layout.unused)
        evidence = "the headers, or the site file" if self.times.side or at_start else "assumed"
        side = "start" if at_start else "end"
        notes.decide(path, "Stamps", f"{side}s of intervals", evidence, "stamp")
        if layout.phase is not None and self._phase is None:
            notes.decide(path, "Phases", "a count of them", "there is 3, and no 2", "columns.phase")
        said = {own.label for own in layout.measures} | set(table.units)
        if odd := sorted(filter(_SCALED.search, said)):
            notes.warn(
                f"{path.name}: a factor in {listed(list(map(repr, odd)), 3)} was not applied. If "
                "it must be, set multipliers in the site file's [meters]."
            )


def _length_ns(text: str, header: str) -> int:
    """Read `15`, `900`, `15 min`, `PT1H` or `00:15:00`. Anything else is 0, for unknown."""
    if clock := re.fullmatch(r"(\d{1,2}):(\d\d)(?::(\d\d))?", text):
        return (3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3] or 0)) * NS
    if not (found := re.fullmatch(r"(?i)(?:PT)?(\d{1,7}(?:\.\d*)?) ?(?:([hms])[a-z]*)?", text)):
        return 0
    number, named = float(found[1]), re.search(r"(?i)(m)in|(s)ec|\b(s)\b", header)
    letter = found[2] or (named and named[named.lastindex or 0]) or ""
    # Meters count up to 240 minutes or a day of them; from 300 on, a bare number is of seconds.
    bare = 60 if number <= 240 or number == 1440 else 1
    return round(number * {"h": 3600, "m": 60, "s": 1}.get(letter.lower(), bare) * NS)
