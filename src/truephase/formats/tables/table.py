"""One interface to a table's header and batches of rows."""

import re
import warnings
import zipfile
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from datetime import date, time
from functools import cached_property
from itertools import accumulate, islice, pairwise
from typing import TypeVar

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from truephase.errors import InputError, listed
from truephase.formats.files import TABLES, Format, InputFile
from truephase.formats.notes import Notes, balance
from truephase.formats.tables.dialect import PlainText, sections_of, write_rows
from truephase.formats.tables.headers import MAX_COLUMNS, are_alike, clean_name, is_unit_row
from truephase.formats.unpacking import check_expansion

BATCH_CELLS = 1 << 20
_HELD_BATCHES = 4  # A batch, one either side for retiming, and the one that ended the reading.
_PAUSED_READINGS = 4  # Of different columns: the fit's, the copy's, and retimed PMUs'.
_SHEET_ROWS = 1 << 20  # As many as Excel has.
_TEXT_TYPES = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
_SCALING = re.compile(
    r"(?i)multipl|scal(e|ing)|factor|\bratio|secondary|per.unit|radians|\b[x\u00d7*] ?10|cumulative"
)
_Read = TypeVar("_Read")
_Batch = tuple[int, list[pa.Array]]


class Table:
    """A table with cleaned column names. Text tables give every cell as a string."""

    def __init__(self, file: InputFile, text: PlainText | None) -> None:
        self.file, self.notes, self.is_text = file, Notes(), text is not None
        if text is not None:
            self.text, self.rows = text, text.rows
            self.header: list[str] = text.heading.header
        else:
            with _errors(file), self._parquet() as parquet:
                self.schema, self.rows = parquet.schema_arrow, parquet.metadata.num_rows
                self._check_size(metadata := parquet.metadata)
            counts = (metadata.row_group(k).num_rows for k in range(metadata.num_row_groups))
            self._groups = [range(*ends) for ends in pairwise(accumulate(counts, initial=0))]
            for k, own in enumerate(self.schema):  # Polars writes a type that few functions take.
                if pa.types.is_string_view(own.type):
                    self.schema = self.schema.set(k, own.with_type(pa.string()))
            self.header = self.schema.names
            self._paused: dict[tuple[int, ...], tuple[range, deque[_Batch], Iterator[_Batch]]] = {}
        if len(self.header) > MAX_COLUMNS:
            raise file.error(f"more than {MAX_COLUMNS:,} columns. Export only those you need.")
        self.names, self._first = [clean_name(name) for name in self.header], 0
        above = [list(map(clean_name, row)) for row in text.heading.titles] if text else []
        self.titles = [cell for row in above for cell in row]
        """The cells above the header."""
        self.title_lines = [" ".join(filter(None, row)) for row in above if any(row)]
        rows = filter(is_unit_row, text.heading.subheads if text else ())
        self.units = [cell.strip(" ()[]") for cell in next(rows, [])]
        """What a row under the header says of each column."""
        self.units += [""] * (len(self.names) - len(self.units))

    def part(self, columns: slice) -> "Table":
        """Return some neighbouring columns as a table of their own."""
        own = copy(self)
        own.header, own.names, own.units = (
            whole[columns] for whole in (self.header, self.names, self.units)
        )
        own.sample, own._first, own.notes = self.sample[columns], columns.start, Notes()
        return own

    def error(self, text: str, column: int, row: int | None = None) -> InputError:
        """Say what is wrong with a column or a cell; `row` counts data rows from 0."""
        place = "" if row is None else f"data row {row + 1}, "
        return self.file.error(text, f"{place}column {self.names[column]!r}")

    def batches(
        self, columns: Sequence[int] | None = None, rows: range | None = None
    ) -> Iterator[_Batch]:
        """Yield (first row, columns) for batches that cover at least `rows`."""
        chosen = [self._first + k for k in (range(len(self.names)) if columns is None else columns)]
        count = 0
        with _errors(self.file):
            for start, batch in (self.text.batches if self.is_text else self._typed)(chosen, rows):
                if rows is not None and start >= rows.stop:
                    return
                if len(batch[0]) and (rows is None or start + len(batch[0]) > rows.start):
                    count += len(batch[0])
                    yield start, batch
        if rows is None:
            balance(self.file.path, "Rows", self.rows, {"read": count})

    def whole(self, columns: Sequence[int]) -> list[pa.Array]:
        """Read some columns to their end."""
        parts = [batch for _, batch in self.batches(columns)]
        if not parts:
            raise self.file.error("there is a header, but no rows. Export it again.")
        return [pa.concat_arrays(list(column)) for column in zip(*parts, strict=True)]

    @cached_property
    def sample(self) -> list[pa.Array]:
        """The first rows of every column."""
        if not len((columns := self.first_rows())[0]):
            raise self.file.error("there is a header, but no rows. Export it again.")
        return columns

    def first_rows(self) -> list[pa.Array]:
        """Like `sample`, but empty if there are none."""
        for _, batch in self.batches() if self.rows else ():
            return [column[:2000] for column in batch]
        return [pa.array([], pa.string())] * max(len(self.names), 1)

    def _parquet(self, texts: Sequence[str] = ()) -> pq.ParquetFile:
        return pq.ParquetFile(
            self.file.content, read_dictionary=texts, buffer_size=1 << 16, pre_buffer=False
        )

    def _check_size(self, metadata: pq.FileMetaData) -> None:
        """Repeated values take no room even before compression, so each counts as a double."""
        groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
        cells = sum(group.num_rows for group in groups) * metadata.num_columns
        check_expansion(
            self.file.path, max(8 * cells, sum(group.total_byte_size for group in groups))
        )

    def _spelled_out(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Texts are read as dictionaries, so that their size is known before it is taken."""
        coded = [column for column in batch.columns if pa.types.is_dictionary(column.type)]
        sizes = (pc.binary_length(column.dictionary).take(column.indices) for column in coded)
        check_expansion(self.file.path, sum(pc.sum(size).as_py() or 0 for size in sizes))
        return batch.cast(pa.schema([self.schema.field(name) for name in batch.schema.names]))

    def _typed(self, columns: list[int], rows: range | None) -> Iterator[_Batch]:
        """A row group can only be decoded from its start, and may hold hours. So a reading of
        some rows is paused where it ends, and the next goes on from there if it can."""
        if rows is None:
            yield from self._decoded(columns, 0)
            return
        reach, held, rest = self._paused.pop(key := tuple(columns), (range(0), deque(), iter(())))
        if rows.start not in reach:
            held, rest = deque(maxlen=_HELD_BATCHES), self._decoded(columns, rows.start)
        try:
            yield from [(start, list(batch)) for start, batch in held]
            for start, batch in rest:
                held.append((start, batch))
                yield start, list(batch)
        except GeneratorExit:
            stop = next(group.stop for group in self._groups if held[-1][0] < group.stop)
            if len(self._paused) < _PAUSED_READINGS:
                self._paused[key] = range(held[0][0], stop), held, rest

    def _decoded(self, columns: list[int], first_row: int) -> Iterator[_Batch]:
        names = [self.schema.names[column] for column in columns]
        size = max(256, BATCH_CELLS // len(self.names))
        texts = [f.name for f in self.schema if f.type in _TEXT_TYPES]
        with self._parquet(texts) as parquet:
            for group, rows in enumerate(self._groups):
                if rows.stop > first_row:
                    at = rows.start
                    for batch in parquet.iter_batches(size, [group], list(dict.fromkeys(names))):
                        whole = self._spelled_out(batch) if texts else batch
                        yield at, [whole.column(name) for name in names]
                        at += batch.num_rows


@contextmanager
def _errors(file: InputFile) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, KeyError, UnicodeError) as error:
        reason = " ".join(str(error).split())[:200]
        problem = f"not a readable {file.format.value} ({reason}). Export it again."
        raise file.error(problem) from error


def read_tables(
    file: InputFile, time_names: Sequence[str], notes: Notes, read: Callable[[Table], _Read]
) -> list[_Read]:
    """Give `read` each sheet and each section of a file, and name those that it refuses.

    Raises:
        InputError: it refused them all, or one whose header is like that of one that it took.
    """
    if file.format not in TABLES:
        raise file.error(f"a {file.format.value}, where a table is needed. Check the file's name.")
    sheets = _sheets(file, notes) if file.format == Format.XLSX else [file]
    found, headers, refused = [], [], list[tuple[Table | None, InputError]]()
    for sheet in sheets:
        texts: Sequence[PlainText | None] = [None]
        try:
            if file.format != Format.PARQUET:
                with _errors(sheet):
                    texts = sections_of(sheet, time_names, notes)
        except InputError as error:
            texts, refused = [], [*refused, (None, error)]
        for table in (Table(sheet, text) for text in texts):
            try:
                found.append(read(table))
            except InputError as error:
                refused += [(table, error)] * bool(table.rows or len(texts) == 1)
                continue
            headers.append(table.names)
            _report_titles(table, notes)
    refused.sort(key=lambda own: -own[0].rows * len(own[0].names) if own[0] else 0)
    for own, problem in refused:
        if not found or (own and own.rows and any(are_alike(own.names, h) for h in headers)):
            raise problem
        notes.warn(f"A sheet or a section was left out: {problem}")
    if not found:
        raise file.error("there is a header, but no rows. Export it again.")
    return found


def only_table(file: InputFile, time_names: Sequence[str], notes: Notes) -> Table:
    """Return a file's fullest table, where only one can be used."""
    tables = read_tables(file, time_names, notes, lambda table: table)
    if len(tables) > 1:
        notes.warn(f"{file.path.name}: only the fullest of its {len(tables)} tables was read.")
    return max(tables, key=lambda table: table.rows * len(table.names))


def _report_titles(table: Table, notes: Notes) -> None:
    if table.title_lines:
        shown = listed([repr(line[:60]) for line in table.title_lines], 4)
        notes.decide(table.file.path, "Above the header", shown, "only a zone or a name is used")
    if odd := [repr(line[:80]) for line in table.title_lines if _SCALING.search(line)]:
        notes.warn(
            f"{table.file.path.name}: {listed(odd, 3)} above the header was not understood. If "
            "it scales the values, say so in the site file."
        )


def _sheets(file: InputFile, notes: Notes) -> list[InputFile]:
    """Copy a workbook's sheets to CSV files. Several go by their names, as files in a folder do."""
    import openpyxl  # Slow to import.

    found = []
    try:
        with zipfile.ZipFile(file.content) as archive:
            check_expansion(file.path, sum(entry.file_size for entry in archive.infolist()))
        with file.content.open("rb") as handle, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(handle, read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()
                rows = islice(sheet.iter_rows(values_only=True), _SHEET_ROWS)
                texts = ([_cell_text(cell) for cell in row] for row in rows)
                content = write_rows(file.scratch.new_path(), texts)
                with content.open("rb") as copied:
                    if any(line.strip(b',"\n') for line in copied):
                        path = file.path / sheet.title
                        found.append(replace(file, path=path, content=content, is_sheet=True))
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in openpyxl in too many ways to list.
        raise file.error(
            f"not a readable Excel workbook ({type(error).__name__}). Save it again as .xlsx or "
            ".csv."
        ) from error
    fates = {"with cells": len(found), "empty": len(book.sheetnames) - len(found)}
    notes.account(file.path, "Sheets", len(book.sheetnames), fates)
    return [replace(found[0], path=file.path, is_sheet=False)] if len(found) == 1 else found


def _cell_text(cell: object) -> str:
    return "" if cell is None else cell.isoformat() if isinstance(cell, date | time) else str(cell)
