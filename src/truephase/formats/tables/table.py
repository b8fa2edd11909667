"""One interface to a table's header and batches of rows."""

import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date, time
from functools import cached_property
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from truephase.errors import InputError
from truephase.formats.files import TABLES, Format, InputFile
from truephase.formats.tables.dialect import (
    MAX_COLUMNS,
    clean_name,
    is_unit_row,
    plain_text,
    write_rows,
)
from truephase.formats.unpacking import check_expansion

BATCH_CELLS = 1 << 20
_SHEET_ROWS = 1 << 20  # As many as Excel has.
_TEXT_TYPES = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


class Table:
    """A table with cleaned column names. Text tables give every cell as a string."""

    def __init__(self, file: InputFile, time_names: Sequence[str] = ()) -> None:
        if file.format not in TABLES:
            raise file.error(
                f"a {file.format.value}, where a table is needed. Check the file's name."
            )
        self.file = file
        self.dropped: Counter[str] = Counter()
        self.is_text = file.format != Format.PARQUET
        with self._errors():
            if self.is_text:
                source = _sheet_as_text(file) if file.format == Format.XLSX else file.content
                self.text = plain_text(file, source, time_names, self.dropped)
                self.header: list[str] = self.text.header
            else:
                with self._parquet() as parquet:
                    self.schema = parquet.schema_arrow
                    self._check_size(parquet.metadata)
                self.header = self.schema.names
        if len(self.header) > MAX_COLUMNS:
            raise file.error(f"more than {MAX_COLUMNS:,} columns. Export only those you need.")
        self.names = [clean_name(name) for name in self.header]
        self.titles = (
            [clean_name(c) for row in self.text.titles for c in row] if self.is_text else []
        )
        """The cells above the header."""
        rows = filter(is_unit_row, self.text.subheads if self.is_text else ())
        self.units = [cell.strip(" ()[]") for cell in next(rows, [""] * len(self.names))]
        """What a row under the header says of each column."""

    def place(self, row: int, column: int) -> str:
        """Say where a cell is, for a message; `row` counts data rows from 0."""
        return f"data row {row + 1}, column {self.names[column]!r}"

    def batches(
        self, columns: Sequence[int] | None = None, rows: range | None = None
    ) -> Iterator[tuple[int, list[pa.Array]]]:
        """Yield (first row, columns) for batches that cover at least `rows`."""
        chosen = list(range(len(self.names)) if columns is None else columns)
        with self._errors():
            for start, batch in (self.text.batches if self.is_text else self._typed)(chosen, rows):
                if rows is not None and start >= rows.stop:
                    return
                if len(batch[0]) and (rows is None or start + len(batch[0]) > rows.start):
                    yield start, batch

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
        for _, batch in self.batches():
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
        if not coded:
            return batch
        sizes = (pc.binary_length(column.dictionary).take(column.indices) for column in coded)
        check_expansion(self.file.path, sum(pc.sum(size).as_py() or 0 for size in sizes))
        return batch.cast(pa.schema([self.schema.field(name) for name in batch.schema.names]))

    def _typed(
        self, columns: list[int], rows: range | None
    ) -> Iterator[tuple[int, list[pa.Array]]]:
        names = [self.header[column] for column in columns]
        size = max(256, BATCH_CELLS // len(self.names))
        texts = [f.name for f in self.schema if f.type in _TEXT_TYPES]
        with self._parquet(texts) as parquet:
            start = 0
            for group in range(parquet.num_row_groups):
                count = parquet.metadata.row_group(group).num_rows
                if rows is None or start + count > rows.start:
                    at = start
                    for batch in parquet.iter_batches(size, [group], list(dict.fromkeys(names))):
                        whole = self._spelled_out(batch) if texts else batch
                        yield at, [whole.column(name) for name in names]
                        at += batch.num_rows
                start += count

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, KeyError, UnicodeError) as error:
            reason = " ".join(str(error).split())[:200]
            raise self.file.error(
                f"not a readable {self.file.format.value} ({reason}). Export it again."
            ) from error


def _sheet_as_text(file: InputFile) -> Path:
    """Copy a workbook's fullest sheet to a CSV file."""
    import openpyxl  # Slow to import.

    try:
        with zipfile.ZipFile(file.content) as archive:
            check_expansion(file.path, sum(entry.file_size for entry in archive.infolist()))
        with file.content.open("rb") as handle, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(handle, read_only=True, data_only=True)
            sheet = max(
                book.worksheets, key=lambda column: (column.max_row or 1) * (column.max_column or 1)
            )
            sheet.reset_dimensions()
            rows = islice(sheet.iter_rows(values_only=True), _SHEET_ROWS)
            return write_rows(file, ([_cell_text(cell) for cell in row] for row in rows))
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in openpyxl in too many ways to list.
        raise file.error(
            f"not a readable Excel workbook ({type(error).__name__}). Save it again as .xlsx or "
            ".csv."
        ) from error


def _cell_text(cell: object) -> str:
    return "" if cell is None else cell.isoformat() if isinstance(cell, date | time) else str(cell)
