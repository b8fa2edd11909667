"""Phasor tables: wide (a column for each part of each channel) or long (a row for each)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from truephase.arrays import Floats, Ints, equal_rows
from truephase.formats.files import InputFile
from truephase.formats.recordings.spellings import parse_column, unit_named
from truephase.formats.recordings.stream import Column, MemoryStream, Stream
from truephase.formats.tables.dialect import MAX_COLUMNS
from truephase.formats.tables.names import find_column, squeezed
from truephase.formats.tables.numbers import Numbers, labels
from truephase.formats.tables.table import Table
from truephase.formats.tables.times import Times
from truephase.measurements.spec import RecordingSpec

_STATION = "pmu station stationname pmuname pmuid device devicename"
_CHANNEL = (
    "channel channelname signal signalname phasor phasorname tag pointtag point measurement "
    "variable name"
)
_VALUE = ("value", "val", "reading")


class WideTable(Stream):
    """Streams a table batch by batch."""

    def __init__(self, table: Table, times: Times, spec: RecordingSpec) -> None:
        self.table, self.times = table, times
        self.positions = [
            k for k, n in enumerate(table.names) if n and k not in times.named + times.columns
        ]
        """Where each of `columns` lies in the table."""
        names = [table.names[k] for k in self.positions]
        # In a file for one channel, the file's name says which.
        columns = [parse_column(table.file.stem if squeezed(n) in _VALUE else n) for n in names]
        super().__init__(
            table.file, [replace(c, signal=c.signal or table.file.stem) for c in columns]
        )
        phasors = [k for k, column in zip(self.positions, columns, strict=True) if column.part]
        self.numbers = Numbers(table, phasors or self.positions, spec.decimal, "recording")
        self.notes.dropped_rows, self.notes.flags = table.dropped, self.numbers.unreadable

    def read(self, chosen: list[int], rows: range | None) -> Iterator[tuple[int, Ints, Floats]]:
        timing, wanted = len(self.times.columns), [self.positions[k] for k in chosen]
        for start, batch in self.table.batches(self.times.columns + wanted, rows):
            columns = [
                self.numbers.read(c, k, start) for c, k in zip(batch[timing:], wanted, strict=True)
            ]
            values = np.stack(columns).T if columns else np.zeros((len(batch[0]), 0))
            yield start, self.times.batch(batch[:timing], start), values


def table_streams(file: InputFile, spec: RecordingSpec) -> list[Stream]:
    table = Table(file, spec.time_column)
    times = Times(table, spec, "recording")
    station, channel = (find_column(table.names, names) for names in (_STATION, _CHANNEL))
    wide = WideTable(table, times, spec)
    # A table with names in its header is wide, even with a column such as 'station' beside them.
    named = sum(bool(c.part) and c.signal != file.stem for c in wide.columns)
    if (station is None and channel is None) or (named and (station is None or named > 24)):
        return [wide]
    return _long_streams(wide, station, None if named else channel)


def _long_streams(wide: WideTable, station: int | None, channel: int | None) -> list[Stream]:
    table = wide.table
    keys = (
        station,
        channel,
        *(find_column(table.names, n) for n in ("part component quantity type", "unit units")),
    )
    blank = ([""], np.zeros(1, int))
    texts, codes = zip(
        *(blank if k is None else labels(table, table.whole([k])[0]) for k in keys), strict=True
    )
    positions = [
        k
        for k in wide.positions
        if k not in keys
        and (parse_column(table.names[k]).part or squeezed(table.names[k]) in _VALUE)
    ]
    if not positions:
        raise table.file.error("no phasor columns. Name them 'magnitude' and 'angle', or 'value'.")
    values = np.stack(
        [wide.numbers.read(c, k) for c, k in zip(table.whole(positions), positions, strict=True)], 1
    )
    key_table = np.stack(np.broadcast_arrays(*codes), axis=1)
    groups = sorted(equal_rows(key_table), key=lambda rows: rows[0])
    if len(groups) > MAX_COLUMNS:
        raise table.file.error(f"more than {MAX_COLUMNS:,} signals. Export only those you need.")
    series = np.zeros(len(values), int)
    for number, rows in enumerate(groups):
        series[rows] = number
    time_ns = wide.times.whole(series)
    streams: list[Stream] = []
    for rows in groups:
        own, *signal, unit = (
            text[code] for text, code in zip(texts, key_table[rows[0]], strict=True)
        )
        columns = [_long_column(own, signal, table.names[k], unit) for k in positions]
        streams.append(MemoryStream(table.file, columns, time_ns[rows], values[rows]))
    streams[0].notes = wide.notes
    return streams


def _long_column(station: str, signal: list[str], header: str, unit: str) -> Column:
    name = ".".join(filter(None, [*signal, "" if squeezed(header) in _VALUE else header]))
    column = parse_column(name, unit_named(unit), station or None)
    # A row's unit is its magnitude's, if it holds the angle too.
    return (
        replace(column, unit=None)
        if column.part == "ang" and column.unit not in ("deg", "rad")
        else column
    )
