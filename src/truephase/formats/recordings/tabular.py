"""Phasor tables: wide (a column for each part of each channel) or long (a row for each)."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from truephase.arrays import Floats, Ints
from truephase.formats.c37.data import is_unusable
from truephase.formats.files import InputFile
from truephase.formats.notes import Notes
from truephase.formats.recordings.spellings import has_phases_last, parse_column
from truephase.formats.recordings.spill import Spill, SpilledStream
from truephase.formats.recordings.status_words import StatusColumn
from truephase.formats.recordings.stream import BLOCK_CELLS, Column, Stream
from truephase.formats.tables.dates import NO_TIME
from truephase.formats.tables.headers import MAX_COLUMNS
from truephase.formats.tables.names import find_column, squeezed, unit_named
from truephase.formats.tables.numbers import Keys, Numbers, labels
from truephase.formats.tables.stamps import Stamps
from truephase.formats.tables.table import Table, read_tables
from truephase.formats.tables.time_columns import side_by_side
from truephase.formats.tables.times import Times
from truephase.measurements.spec import RecordingSpec

_SPELLINGS = {
    "station": "pmu station stationname pmuname pmuid device devicename",
    "channel": "channel channelname signal signalname phasor phasorname tag pointtag point "
    "measurement variable name signalreference tagname stream streamname measurementkey key "
    "pointid historianid signalid uuid id",
    "phase": "phase ph phaseid phasename",
    "part": "part component quantity type",
    "unit": "unit units",
    "value": "value val reading",
    "status": "stat status statusword flags stateflags quality",
}


class WideTable(Stream):
    """Streams a table batch by batch."""

    def __init__(self, table: Table, times: Times, spec: RecordingSpec) -> None:
        self.table, self.times = table, times
        self.positions = [k for k, n in enumerate(table.names) if n and k not in times.named]
        """Where each of `columns` lies in the table."""
        phase_last = has_phases_last(table.names)
        columns = [self._column(k, phase_last) for k in self.positions]
        super().__init__(table.file, columns)
        placed = list(zip(self.positions, columns, strict=True))
        phasors = [k for k, column in placed if column.part]
        self.numbers = Numbers(table, phasors or self.positions, spec, "recording")
        self.notes = table.notes
        self._status = {k: StatusColumn(table, k) for k, own in placed if own.role == "stat"}

    def _column(self, position: int, phase_last: bool) -> Column:
        name, stem = self.table.names[position], self.table.file.stem
        # In a file for one channel, the file's name says which.
        is_value = squeezed(name) in _SPELLINGS["value"].split()
        unit = unit_named(said := self.table.units[position])
        name += f" ({said})" * bool(said and not unit and parse_column(name).part)
        column = parse_column(stem if is_value else name, unit, phase_last=phase_last)
        column = column if is_value else replace(column, name=self.table.names[position])
        return replace(column, signal=column.signal or stem)

    def head(self, chosen: list[int]) -> tuple[Ints, Floats]:
        with self.uncounted():
            columns = self.times.columns + [self.positions[k] for k in chosen]
            times, values = self._converted(chosen, [self.table.sample[k] for k in columns], 0)
        return times[times != NO_TIME], values[times != NO_TIME]

    def read(self, chosen: list[int], rows: range | None) -> Iterator[tuple[int, Ints, Floats]]:
        wanted = [self.positions[k] for k in chosen]
        for start, batch in self.table.batches(self.times.columns + wanted, rows):
            yield start, *self._converted(chosen, batch, start)

    def _converted(
        self, chosen: list[int], batch: list[pa.Array], start: int
    ) -> tuple[Ints, Floats]:
        timing, positions = len(self.times.columns), (self.positions[k] for k in chosen)
        columns = [
            self._status[k].read(cells) if k in self._status else self.numbers.read(cells, k, start)
            for cells, k in zip(batch[timing:], positions, strict=True)
        ]
        values = np.stack(columns).T if columns else np.zeros((len(batch[0]), 0))
        return self.times.batch(batch[:timing], start), values


def table_streams(file: InputFile, spec: RecordingSpec) -> list[Stream]:
    def read(table: Table) -> list[Stream]:
        blocks = side_by_side(table, spec.time_names, "recording", lambda n: parse_column(n).part)
        return [stream for block in blocks for stream in _streams(block, spec)]

    notes = Notes()
    streams = [own for found in read_tables(file, spec.time_names, notes, read) for own in found]
    streams[0].notes.add(notes)
    return streams


def _streams(table: Table, spec: RecordingSpec) -> list[Stream]:
    file, wide = table.file, WideTable(table, Times(table, spec, "recording"), spec)
    wide.head([])  # A sheet that is no recording fails here.
    keys = {key: find_column(table.names, names) for key, names in _SPELLINGS.items()}
    for key, name in spec.columns.items():
        keys[key] = find_column(table.names, squeezed(name))
    if (phase := keys["phase"]) is not None and "phase" not in spec.columns:  # It may be an angle.
        cells = labels(table, table.sample[phase])[0]
        if len(cells) > 8 or re.search(r"\d[.,]\d|\d\d", " ".join(cells)):
            keys["phase"] = None
    # A table with names in its header is wide, even with a column such as 'station' beside them.
    named = sum(bool(c.part) and c.signal != file.stem for c in wide.columns)
    named *= keys["value"] is None or keys["channel"] is None
    parts = {k for k in wide.positions if parse_column(table.names[k]).part} - {*keys.values()}
    values = [k for k in wide.positions if k == keys["value"] or k in parts]
    is_keyed = keys["station"] is not None or keys["phase"] is not None
    if named > 24 or not (is_keyed or (not named and keys["channel"] is not None and values)):
        wide.times.account_for_columns(len(wide.positions), 0, [])
        return [wide]
    if not values:
        raise file.error(
            "no phasor columns. Name them 'magnitude' and 'angle', or 'value'; or set "
            "columns.value in the site file's [recording]."
        )
    keys["channel"] = None if named else keys["channel"]
    return _long_streams(wide, keys, values)


def _long_streams(
    wide: WideTable, keys: dict[str, int | None], positions: list[int]
) -> list[Stream]:
    """Sort the rows by signal into a temporary file, and make a stream of each signal."""
    table, times, flagged = wide.table, wide.times, keys["status"]
    naming = [keys[key] for key in ("station", "channel", "phase", "part", "unit")]
    signals, spill = Keys(table, naming), Spill(table.file, len(positions) + (flagged is not None))
    status = None if flagged is None else StatusColumn(table, flagged)
    used = sorted({*times.columns, *positions, *(k for k in (*naming, flagged) if k is not None)})
    zoned = False
    for start, batch in table.batches(used):
        cells = dict(zip(used, batch, strict=True))
        series = signals.numbers(cells, len(batch[0]))
        if len(signals.texts) > MAX_COLUMNS:
            problem = f"more than {MAX_COLUMNS:,} signals. Export only those you need."
            raise table.file.error(problem)
        values = np.stack([wide.numbers.read(cells[k], k, start) for k in positions], 1)
        if status is not None and flagged is not None:
            stat = status.read(cells[flagged])
            bad = is_unusable(np.nan_to_num(stat).astype(int))
            wide.notes.flag("rows whose status says that they are bad, taken as lost", bad)
            values = np.where(bad[:, None], np.nan, np.column_stack([values, stat]))
        stamps = times.written([cells[k] for k in times.columns], start)
        zoned |= times.zone is not None and bool(stamps.is_local.any())
        spill.add(series, stamps.written_ns, stamps.is_local, values)
    streams: list[Stream] = []
    phase_last = has_phases_last([*table.names, *(own[1] for own in signals.texts)])
    for number, (station, *signal, unit) in enumerate(signals.texts):
        if zoned:
            records = np.concatenate([block for _, block in spill.blocks(number, BLOCK_CELLS)])
            stamps = Stamps.of(records["time"], records["local"])
            spill.retime(number, times.in_utc(stamps, np.zeros(len(records), int)))
        headers = ["" if k == keys["value"] else table.names[k] for k in positions]
        columns = [_long_column(station, signal, header, unit, phase_last) for header in headers]
        if status is not None:
            columns.append(Column.of_status(columns[0].name, columns[0].station))
        size = BLOCK_CELLS // (len(signals.texts) * len(columns))
        streams.append(SpilledStream(table.file, columns, spill, number, size))
    streams[0].notes = wide.notes
    unused = [table.names[k] for k in wide.positions if k not in used]
    others = len(wide.positions) - len(unused) - len(positions)
    times.account_for_columns(len(positions), others, unused)
    return streams


def _long_column(
    station: str, signal: list[str], header: str, unit: str, phase_last: bool
) -> Column:
    channel, phase, part = signal
    name = ".".join(filter(None, [channel, part, header]))
    column = parse_column(name, unit_named(unit), station or None, phase_last=phase_last)
    if phase := {"1": "A", "2": "B", "3": "C"}.get(phase, phase):
        column = replace(column, name=f"{column.name}.{phase}", signal=f"{column.signal}_{phase}")
    # A row's unit is its magnitude's, if it holds the angle too.
    is_of_magnitude = column.part == "ang" and column.unit not in ("deg", "rad")
    return replace(column, unit=None) if is_of_magnitude else column
