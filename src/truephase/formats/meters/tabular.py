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
from truephase.formats.meters.naming import MeterNames
from truephase.formats.meters.registers import Register, Registers, Rows, Sense, Unit, Wanted
from truephase.formats.notes import Notes
from truephase.formats.tables.dates import NO_TIME
from truephase.formats.tables.names import DENIED_FAULT, squeezed
from truephase.formats.tables.numbers import Keys, Labels, Numbers
from truephase.formats.tables.stamps import Stamps
from truephase.formats.tables.table import Table, read_tables
from truephase.formats.tables.time_columns import side_by_side
from truephase.formats.tables.times import Times
from truephase.measurements.spec import MeterSpec

_BAD_QUALITY = re.compile(r"(?i)missing|no ?data|invalid|not valid|bad|error|null|fail|reject")
_SCALED = re.compile(r"(?i)(?<![a-z])[x\u00d7*/] ?10+\b|\b10+ ?[x\u00d7]|\b0[.,]0*1\b|1e[-+]?\d|%")
_BARE_UNIT = r"(?i)[km]?(w|var)h?"
_OTHER_QUANTITY, _DISOWNED = -1, -2


def table_rows(
    file: InputFile,
    spec: MeterSpec,
    names: MeterNames,
    notes: Notes,
    registers: Registers,
    wanted: Wanted,
) -> list[Rows]:
    """Return the readings of each sheet, section and block of a table."""

    def read(table: Table) -> list[MeterTable]:
        blocks = [table] if spec.time_names else side_by_side(table, "meters", names.is_of_a_meter)
        return [MeterTable(block, spec, names) for block in blocks]

    tables = [own for found in read_tables(file, spec.time_names, notes, read) for own in found]
    daily = [own for own in tables if own.times.is_daily and not own.layout.measures[0].slot_ns]
    parts = []
    for own in tables:
        if own in daily and len(daily) < len(tables):
            notes.dropped_rows["sums over a day or more, beside intervals"] += own.table.rows
        else:
            parts.append(own.rows(registers, wanted))
            notes.add(own.notes)
    return parts


class MeterTable:
    def __init__(self, table: Table, spec: MeterSpec, names: MeterNames) -> None:
        self.table, file = table, table.file
        self.spec, self.notes, self.times = spec, table.notes, Times(table, spec, "meters")
        self.layout = layout = MeterColumns(table, self.times, spec, names)
        self.numbers = Numbers(
            table, [measure.column for measure in layout.measures], spec, "meters"
        )
        book = file.path.parent.stem if file.is_sheet else file.stem
        called = [file.stem, *table.titles, *(re.split(r": ?", t)[-1] for t in table.titles), book]
        self._meter, self._fates = names.chosen(called, book), Counter[str]()
        self._phase = None if layout.counts_phases() else layout.phase
        keys = (layout.element, self._phase, layout.multiplier, layout.quality)
        self._key_columns = [k for k in (*keys, *layout.descriptions) if k is not None]
        self._keys = Keys(table, self._key_columns)
        self._durations = Labels(table)
        self._unit_columns = [
            k for k in layout.descriptions if any(map(Unit.within, layout.texts(k)))
        ]
        if any(measure.reactive and not measure.slot_ns for measure in layout.measures):
            self._unit_columns = []  # A row's unit cannot be that of both its kW and its kvar.
        self._several = (
            len({measure.label for measure in layout.measures if not measure.reactive}) > 1
        )
        self._known: list[list[int]] = []
        self._senses: dict[str, Sense] = {}
        self._others: dict[str, None] = {}

    def rows(self, registers: Registers, wanted: Wanted) -> Rows:
        """Return the readings that are `wanted`, and count those that cannot be used."""
        layout, parts = self.layout, []
        extra = [] if layout.duration is None else [layout.duration]
        columns = list(
            {*self.times.columns, *self._key_columns, *extra, *(m.column for m in layout.measures)}
        )
        for start, batch in self.table.batches(columns):
            parts += self._batch(dict(zip(columns, batch, strict=True)), start, registers, wanted)
        stamps = Stamps.joined([piece for piece, _, _ in parts])
        register, values = (np.concatenate([piece[k] for piece in parts]) for k in (1, 2))
        if layout.measures[0].slot_ns:  # Each register's rows must be in the order of time.
            order = np.argsort(stamps.written_ns, kind="stable")
            stamps, register, values = stamps[order], register[order], values[order]
        at_start = self.times.side == "start" or bool(layout.measures[0].slot_ns)
        time_ns = self.times.in_utc(stamps, register)
        self._report(at_start)
        return Rows(register, time_ns, np.full(len(values), at_start), stamps.length_ns, values)

    def _batch(
        self, cells: dict[int, pa.Array], start: int, registers: Registers, wanted: Wanted
    ) -> list[tuple[Stamps, Ints, Floats]]:
        layout, dropped = self.layout, self.notes.dropped_rows
        stamps = self.times.written([cells[k] for k in self.times.columns], start)
        if layout.duration is not None:
            codes = self._durations.codes(cells[layout.duration])
            header = self.table.names[layout.duration]
            lengths = np.array([_length_ns(text, header) for text in self._durations.index])[codes]
            stamps = replace(stamps, length_ns=np.where(lengths > 0, lengths, stamps.length_ns))
        timed = stamps.base_ns != NO_TIME
        dropped["no time"] += int((~timed).sum())
        rows = np.flatnonzero(timed)
        rows = rows[wanted(stamps[rows].written_ns)]
        self._fates["with no time"] += int((~timed).sum()) * len(layout.measures)
        self._fates["far from the recording"] += int(timed.sum() - rows.size) * len(layout.measures)
        stamps, parts = stamps[rows], []
        numbered = self._registers(
            {k: cells[k].take(rows) for k in self._key_columns}, len(rows), registers
        )
        for measure, register in zip(layout.measures, numbered, strict=True):
            values, slot_stamps = (
                self.numbers.read(cells[measure.column], measure.column, start)[rows],
                stamps,
            )
            kept = (register >= 0) & np.isfinite(values)
            self._fates.update(
                {
                    "read": int(kept.sum()),
                    "of other quantities": int((register == _OTHER_QUANTITY).sum()),
                    "marked as bad": int((register == _DISOWNED).sum()),
                    "empty": int(np.isnan(values[register >= 0]).sum()),
                }
            )
            if not measure.reactive:
                dropped["not electric power"] += int((register == _OTHER_QUANTITY).sum())
                dropped["marked as bad"] += int((register == _DISOWNED).sum())
                spare = bool(measure.slot_ns and measure.slot_ns[0] >= 86400 * NS)
                dropped["empty reading"] += int(((register >= 0) & ~kept).sum()) * (not spare)
            if measure.slot_ns:
                after_ns, length_ns = (np.full(len(rows), ns) for ns in measure.slot_ns)
                slot_stamps = replace(stamps, after_ns=after_ns, length_ns=length_ns)
            if self.spec.timezone and not measure.slot_ns:
                kept = register >= 0  # An empty row still shows which pass of an hour the next is.
            parts.append((slot_stamps[kept], register[kept], values[kept].astype(float)))
        return parts

    def _registers(self, cells: dict[int, pa.Array], count: int, registers: Registers) -> Ints:
        """Return measures by rows: each reading's register, or why it has none."""
        rows = self._keys.numbers(cells, count)
        for texts in self._keys.texts[len(self._known) :]:
            row = dict(zip(self._key_columns, texts, strict=True))
            self._known.append([self._register(row, m, registers) for m in self.layout.measures])
        return np.array(self._known, int).reshape(-1, len(self.layout.measures)).T[:, rows]

    def _register(self, row: dict[int, str], measure: Measure, registers: Registers) -> int:
        layout = self.layout

        def cell(column: int | None) -> str:
            return "" if column is None else row[column]

        if _BAD_QUALITY.search(DENIED_FAULT.sub("", cell(layout.quality))):
            return _DISOWNED
        unit_texts = [row[k] for k in self._unit_columns if row[k]]
        unit = next(filter(None, map(Unit.within, unit_texts)), None)
        if unit_texts and unit is None:
            self._others[unit_texts[0]] = None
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
            raise self.table.file.error(
                f"{cell(layout.phase)!r} is not a phase. Write A, B or C, and leave the cell empty "
                "for a total.",
                f"column {self.table.names[layout.phase or 0]!r}",
            )
        meter = measure.meter or (self._meter if layout.element is None else cell(layout.element))
        plain = [text for text in told if squeezed(text) and not re.fullmatch(_BARE_UNIT, text)]
        label = ", ".join([measure.label] * (self._several or not plain) + plain)
        unit, factor = unit or self._unit(measure), self._multiplier(cell(layout.multiplier))
        return registers.number(Register(meter, phase or measure.phase, label, unit, sense, factor))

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
            raise self.table.file.error(
                f"{text[:40]!r} is not a multiplier. Write a number above 0, or leave it empty.",
                f"column {self.table.names[self.layout.multiplier or 0]!r}",
            )
        return factor

    def _report(self, at_start: bool) -> None:
        notes, path, layout, table = self.notes, self.table.file.path, self.layout, self.table
        notes.account(path, "Cells of readings", table.rows * len(layout.measures), self._fates)
        naming = {layout.element, layout.phase, layout.duration, layout.multiplier, layout.quality}
        fates = {
            "of times": len(self.times.named),
            "of readings": len(layout.measures),
            "describing a row": len(naming - {None}) + len(layout.descriptions),
            "not used": len(layout.unused),
            "with no name": sum(
                not n and k not in self.times.named for k, n in enumerate(table.names)
            ),
        }
        notes.account(path, "Columns", len(table.names), fates)
        evidence = "the headers, or the site file" if self.times.side or at_start else "assumed"
        notes.decide(
            path, "Stamps", f"{'start' if at_start else 'end'}s of intervals", evidence, "stamp"
        )
        if layout.phase is not None and self._phase is None:
            notes.decide(
                path, "Phases", "a count of them", "3 is there, and never 2", "columns.phase"
            )
        labels = {own.label for own in layout.measures} | set(table.units)
        if odd := sorted(filter(_SCALED.search, labels)):
            notes.warn(
                f"{path.name}: a factor in {listed(list(map(repr, odd)), 3)} was not applied. If "
                "it must be, set multipliers in the site file's [meters]."
            )
        if self.layout.unused:
            notes.warn(
                f"Columns of the meter file that were not used: {listed(self.layout.unused)}."
            )
        if self._others:
            notes.warn(f"Readings of other quantities were left out: {listed(list(self._others))}.")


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
