"""Write the repaired recording: a copy of the input where that can be, or the standard table."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from truephase.arrays import Bools, Complexes, Floats, Ints, unit, wrap
from truephase.cycles.corrections import Corrections, ShiftIndex
from truephase.cycles.retiming import Retiming, source_span
from truephase.engine import corrected
from truephase.errors import listed
from truephase.formats.files import Format
from truephase.formats.recordings.binding import Binder
from truephase.formats.recordings.recording import Recording
from truephase.formats.recordings.rewriting import polar, write_standard
from truephase.formats.recordings.stream import ALWAYS, Span
from truephase.formats.recordings.tabular import WideTable
from truephase.formats.tables.dates import NO_TIME
from truephase.formats.tables.numbers import is_text
from truephase.formats.tables.writing import TableWriter, number_cells
from truephase.measurements.frames import Frames
from truephase.threads import ahead

_DECIMALS = 7


def corrected_name(recording: Recording) -> str:
    textual = all(s.file.format in (Format.TEXT, Format.XLSX) for s in recording.streams)
    return "corrected.csv" if textual else "corrected.parquet"


def write_corrected(
    recording: Recording, corrections: Corrections, path: Path, span: Span = ALWAYS
) -> None:
    """Copy wide tables of one layout cell for cell; write anything else in the standard layout.

    With a `span`, write that part alone, which `can_split` must allow.
    """
    is_first = span[0] == ALWAYS[0]
    if not (tables := _copied_tables(recording, corrections)):
        write_frames(path, recording, _repaired(recording, corrections, span), header=is_first)
        return
    first = tables[0].table
    schema = pa.schema([(n, pa.string()) for n in first.header]) if first.is_text else first.schema
    delimiter = first.text.heading.delimiter.replace(" ", ",") if first.is_text else ","
    with TableWriter(path, schema, delimiter, header=is_first) as writer:
        for row in first.text.heading.subheads if first.is_text and is_first else ():  # Its units.
            writer.write([pa.array([cell]) for cell in row[: len(first.header)]])
        for stream in sorted(tables, key=lambda stream: stream.outline.first_ns):
            if rows := _rows_beginning_in(stream, span):
                for columns in ahead(_Copier(recording, stream, corrections).batches(rows)):
                    writer.write(columns)


def can_split(recording: Recording) -> bool:
    """Tell whether the repaired recording is its spans' parts, end to end."""
    outlines = sorted((s.outline for s in recording.streams), key=lambda own: own.first_ns)
    in_a_row = all(a.last_ns < b.first_ns for a, b in pairwise(outlines))
    is_plain = in_a_row and all(own.rises for own in outlines) and not recording.is_staggered
    return is_plain or not _copied_tables(recording, None)


def _rows_beginning_in(stream: WideTable, span: Span) -> range:
    """Return the rows of the blocks that begin in `span`. They may reach into the next."""
    if span == ALWAYS:
        return range(2**62)
    starts = [0, *(row for row, _ in stream.outline.marks[1:]), 2**62]
    first, stop = np.searchsorted([time_ns for _, time_ns in stream.outline.marks], span)
    return range(starts[first], starts[stop])


def reach_of(recording: Recording, span: Span) -> int:
    """Return the time before which all that is written for `span` lies."""
    reaches = [span[1]]
    for stream in _copied_tables(recording, None):
        times = [*(time_ns for _, time_ns in stream.outline.marks), stream.outline.last_ns + 1]
        if times[0] < span[1]:
            reaches.append(next((own for own in times if own >= span[1]), times[-1]))
    return max(reaches)


def write_frames(
    path: Path, recording: Recording, blocks: Iterable[Frames], *, header: bool = True
) -> int:
    """Write a recording's frames in the standard layout; return the number of rows."""
    site, flagged = recording.site, recording.unlocked_pmus
    names, values = [site.pmu_names[pmu] for pmu in flagged], polar(blocks, flagged)
    return write_standard(path, site.channel_names, values, flagged=names, header=header)


def left_alone(recording: Recording, corrections: Corrections) -> list[str]:
    """Return a warning that names the copied columns which a wrong clock may have left wrong."""
    turned = np.asarray(corrections.offset_rad.any(axis=0))
    if not (turned.any() and (tables := _copied_tables(recording, corrections))):
        return []
    binder, bounds = Binder(recording.site), recording.bounds[0]
    names = [
        column.name
        for column, bound in zip(tables[0].columns, bounds, strict=True)
        if bound is None and not column.role and column.part != "mag"
        if (pmu := binder.owner(column, bounds)) is None or turned[pmu]
    ]
    text = "These columns were copied as they are, and any angle in them is not repaired: "
    return [f"{text}{listed(names, 24)}."] * bool(names)


def _copied_tables(recording: Recording, corrections: Corrections | None) -> list[WideTable]:
    tables = [stream for stream in recording.streams if isinstance(stream, WideTable)]
    same = len(tables) == len(recording.streams) and all(
        _layout(table) == _layout(tables[0]) and bounds == recording.bounds[0]
        for table, bounds in zip(tables, recording.bounds, strict=True)
    )
    is_retimed = recording.is_staggered and corrections and corrections.shifts
    return tables if same and not is_retimed else []


def _layout(stream: WideTable) -> object:
    table = stream.table
    kinds = stream.numbers.decimal if table.is_text else table.schema.remove_metadata()
    return table.names, kinds, stream.times.zone


def _repaired(recording: Recording, corrections: Corrections, within: Span) -> Iterator[Frames]:
    for frames in recording.frames(within):
        around = None
        if span := source_span(corrections.shifts, frames.time_ns):
            around = Frames.joined(list(recording.frames(span)))
        repaired = corrected(recording.site, frames, corrections, around=around)
        yield replace(repaired, unlocked=frames.unlocked)


@dataclass(frozen=True)
class _Phasor:
    """Two of a stream's columns: magnitude and angle, or real and imaginary part."""

    pmu: int
    first: int | None
    second: int
    rad_per_unit: float | None
    """None if it is rectangular."""


class _Copier:
    def __init__(self, recording: Recording, stream: WideTable, corrections: Corrections) -> None:
        self.recording, self.stream, self.corrections = recording, stream, corrections
        self.shifts = ShiftIndex(corrections.shifts)
        placed = [
            ((own.pmu, stream.columns[k].signal if own.channel is None else own.channel), k, own)
            for k, own in enumerate(recording.bounds[0])
            if own
        ]
        firsts = {key: index for key, index, bound in placed if bound.part in ("mag", "re")}
        self.phasors = [
            _Phasor(b.pmu, firsts.get(key), index, np.radians(b.scale) if b.part == "ang" else None)
            for key, index, b in placed
            if b.part == "ang" or (b.part == "im" and key in firsts)
        ]
        owners = recording.owners[0].items()
        self.frequencies = {k: pmu for k, pmu in owners if stream.columns[k].role == "frequency"}
        angles = [k for _, k, own in placed if own.part == "ang" and own.channel is not None]
        self.from_zero = _counts_from_zero(stream, angles)

    def batches(self, rows: range) -> Iterator[list[pa.Array]]:
        stream, decimal = self.stream, self.stream.numbers.decimal
        for start, batch in stream.table.batches(None, rows):
            time_ns = stream.times.batch([batch[k] for k in stream.times.columns], start)
            for index, values, where in self._changes(batch, start, time_ns):
                position = stream.positions[index]
                batch[position] = _replaced(batch[position], values, where, decimal)
            yield batch

    def _changes(
        self, batch: list[pa.Array], start: int, time_ns: Ints
    ) -> Iterator[tuple[int, Floats, Bools]]:
        """Yield (column, new values, where they go)."""

        def read(index: int | None) -> Floats:
            assert index is not None
            position = self.stream.positions[index]
            return self.stream.numbers.read(batch[position], position, start)

        angles = np.ascontiguousarray(self.corrections.at(time_ns).T)
        for pmu in range(len(angles)) if self.recording.is_staggered else ():
            angles[pmu] = self.corrections.at(self.recording.instants(pmu, time_ns))[:, pmu]
        moved = np.count_nonzero(angles, axis=1)
        for phasor in (phasor for phasor in self.phasors if moved[phasor.pmu]):
            angle, second = angles[phasor.pmu], read(phasor.second)
            if phasor.rad_per_unit is None:
                values = (read(phasor.first) + 1j * second) * np.exp(-1j * angle)
                for index, part in self._parts(phasor, values):
                    yield index, part, (angle != 0) & np.isfinite(part)
            else:
                part = self._angle(phasor, second * phasor.rad_per_unit - angle)
                yield phasor.second, part, (angle != 0) & np.isfinite(part)
        if self.frequencies and moved.any():
            errors = self.corrections.frequency_error_hz(time_ns)
            for index, pmu in self.frequencies.items():
                values = read(index) - errors[:, pmu]
                yield index, values, (errors[:, pmu] != 0) & np.isfinite(values)
        timed = time_ns[time_ns != NO_TIME]
        shifts = self.shifts.reaching(timed.min(), timed.max()) if timed.size else []
        if shifts and (span := source_span(shifts, timed)):
            yield from self._retimed(np.where(time_ns == NO_TIME, 0, time_ns), span)

    def _retimed(self, time_ns: Ints, span: tuple[int, int]) -> Iterator[tuple[int, Floats, Bools]]:
        near = self.shifts.reaching(*span)
        for pmu in {shift.pmu for shift in near}:
            phasors = [phasor for phasor in self.phasors if phasor.pmu == pmu]
            frequencies = [index for index, owner in self.frequencies.items() if owner == pmu]
            chosen = [k for own in phasors for k in (own.first, own.second) if k is not None]
            source_ns, source = self._source(chosen + frequencies, span)
            shifts = [shift for shift in near if shift.pmu == pmu]
            retiming = Retiming.of(shifts, time_ns, source_ns, self.recording.site.frequency_hz)
            new = []
            for phasor in phasors:
                first = 1.0 if phasor.first is None else source[phasor.first]
                second, scale = source[phasor.second], phasor.rad_per_unit
                values = first + 1j * second if scale is None else first * unit(scale * second)
                new += self._parts(phasor, retiming.phasors(values))
            for index in frequencies:
                error = self.corrections.frequency_error_hz(source_ns)[:, pmu]
                new.append((index, retiming.numbers(source[index] - np.nan_to_num(error))))
            for index, part in new:
                whole = np.full(len(time_ns), np.nan)
                whole[retiming.replaced] = part
                yield index, whole, retiming.replaced

    def _source(self, chosen: list[int], span: tuple[int, int]) -> tuple[Ints, dict[int, Floats]]:
        """Read some columns over a span, which may reach into the files before and after."""
        with ExitStack() as stack:
            blocks: list[tuple[Ints, Floats]] = []
            for stream in self.recording.streams:
                if stream.outline.first_ns < span[1] and stream.outline.last_ns >= span[0]:
                    stack.enter_context(stream.uncounted())
                    blocks += stream.blocks(chosen, span)
        times, values = map(np.concatenate, zip(*blocks, strict=True))
        time_ns, rows = np.unique(times, return_index=True)
        return time_ns, dict(zip(chosen, values[rows].astype(float).T, strict=True))

    def _parts(self, phasor: _Phasor, values: Complexes) -> list[tuple[int, Floats]]:
        first, second = values.real, values.imag
        if phasor.rad_per_unit is not None:
            first, second = np.abs(values), self._angle(phasor, np.angle(values))
        pairs = ((phasor.first, first), (phasor.second, second))
        return [(index, part) for index, part in pairs if index is not None]

    def _angle(self, phasor: _Phasor, angle_rad: Floats) -> Floats:
        assert phasor.rad_per_unit is not None
        angle_rad = angle_rad % (2 * np.pi) if self.from_zero else wrap(angle_rad)
        return np.asarray(angle_rad / phasor.rad_per_unit)


def _counts_from_zero(stream: WideTable, angles: list[int]) -> bool:
    """Tell whether the table's angles run from 0 to a full turn."""
    positions = [stream.positions[index] for index in angles]
    values = [stream.numbers.read(stream.table.sample[k], k) for k in positions]
    every = np.concatenate([np.zeros(1), *values])
    return bool(np.nanmin(every) >= 0 and np.nanmax(every) > (181 if np.nanmax(every) > 7 else 3.2))


def _replaced(column: pa.Array, values: Floats, where: Bools, decimal: str) -> pa.Array:
    """Put `values` in, in the column's own type. NaN becomes an empty cell."""
    lost = np.isnan(values)
    if is_text(column):
        text = number_cells(pa.array(np.round(values, _DECIMALS), mask=lost))
        new = (text if decimal == "." else pc.replace_substring(text, ".", ",")).cast(column.type)
    else:
        values = np.nan_to_num(np.rint(values) if pa.types.is_integer(column.type) else values)
        new = pa.array(values, mask=lost).cast(column.type, safe=False)
    return pc.if_else(where, new, column)
