"""Write CSV and Parquet tables batch by batch. In a CSV file, text stays text."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from truephase._kernels import short_decimals
from truephase.arrays import Floats, Ints

# What a spreadsheet would run: a leading = or @, or a sign that does not begin a plain number.
_FORMULA = r"^\s*[=@]|^[\t\r]|^\s*[-+].*[^-+\d.,eE\s]|^\s*[-+].*[\d.][-+]"


def time_array(time_ns: Ints) -> pa.Array:
    return pa.array(time_ns, pa.timestamp("ns", "UTC"))


def number_array(values: Floats) -> pa.Array:
    """NaN becomes an empty cell."""
    return pa.array(np.ascontiguousarray(values), from_pandas=True)


def text_array(offsets: Ints, cells: Ints, valid: pa.Buffer | None = None) -> pa.Array:
    buffers = pa.py_buffer(offsets), pa.py_buffer(cells[: offsets[-1]])
    return pa.StringArray.from_buffers(offsets.size - 1, *buffers, valid)


def text_parts(text: pa.Array) -> tuple[Ints, Ints]:
    """Undo `text_array`."""
    _, offsets, cells = text.buffers()
    offsets = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset)
    return offsets, np.frombuffer(cells or b"", np.uint8)


def number_cells(column: pa.Array) -> pa.Array:
    """Write numbers as text. Those that were rounded take a tenth of the time that Arrow needs."""
    if column.type == pa.float64() and not column.offset:
        offsets, cells, are_short = short_decimals(column.to_numpy(zero_copy_only=False))
        if are_short:
            return text_array(offsets, cells, column.buffers()[0])
    return column.cast(pa.string())


def csv_lines(columns: Sequence[pa.Array], delimiter: str = ",") -> bytes:
    """Return rows as CSV text, quoted only where they must be."""
    if not len(columns[0]):
        return b""
    cells = [_cells(column, delimiter) for column in columns]
    lines = pc.binary_join_element_wise(*cells, delimiter, null_handling="replace")
    whole = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
    return b"".join([whole[0].as_buffer(), b"\n"])


def csv_header(names: Sequence[str], delimiter: str = ",") -> bytes:
    return csv_lines([pa.array([name]) for name in names], delimiter)


def _cells(column: pa.Array, delimiter: str) -> pa.Array:
    if pa.types.is_timestamp(column.type):
        coded = column.dictionary_encode()  # A table of offsets has each time once for each PMU.
        ticks = coded.dictionary.cast(pa.timestamp("ns", column.type.tz)).cast(pa.int64())
        # Whole microseconds suit most readers; finer times keep their nanoseconds.
        exact = not pc.any(pc.not_equal(pc.multiply(pc.divide(ticks, 1000), 1000), ticks)).as_py()
        text = ticks.cast(pa.timestamp("ns")).cast(pa.timestamp("us" if exact else "ns"))
        text = pc.replace_substring(text.cast(pa.string()), " ", "T")
        return pc.binary_join_element_wise(text, "Z", "").take(coded.indices)
    if pa.types.is_dictionary(column.type):
        return _cells(column.dictionary, delimiter).take(column.indices)
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return number_cells(column)
    offsets, codes = text_parts(text := column.cast(pa.string()))
    codes = codes[offsets[0] : offsets[-1]]
    if not codes.size or (codes.min() >= ord("-") and codes.max() <= ord("9")):  # Only numbers.
        return text
    formula = pc.match_substring_regex(text, _FORMULA)
    text = pc.if_else(formula, pc.binary_join_element_wise("'", text, ""), text)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(text, f'["\r\n{delimiter}]'), quoted, text)


class TableWriter:
    """Writes Parquet if the name ends in .parquet, and CSV otherwise."""

    def __init__(
        self, path: Path, schema: pa.Schema, delimiter: str = ",", *, header: bool = True
    ) -> None:
        """A CSV file without its `header` is a later part of a table."""
        self.schema, self.delimiter = schema, delimiter
        self._parquet = None
        if path.suffix.lower() == ".parquet":
            # Noisy floats neither repeat nor compress, and trying costs most of the time.
            others = [field.name for field in schema if not pa.types.is_floating(field.type)]
            codecs = {name: "snappy" if name in others else "none" for name in schema.names}
            timed = [field.name for field in schema if pa.types.is_timestamp(field.type)]
            self._parquet = pq.ParquetWriter(
                path, schema, use_dictionary=others, compression=codecs, write_statistics=timed
            )
        else:
            self._text = path.open("wb")
            self._text.write(csv_header(schema.names, delimiter) * header)

    def write(self, columns: Sequence[pa.Array]) -> None:
        if self._parquet is not None:
            self._parquet.write_batch(pa.RecordBatch.from_arrays(list(columns), schema=self.schema))
        else:
            self._text.write(csv_lines(columns, self.delimiter))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *problem: object) -> None:
        (self._parquet or self._text).close()


def write_table(path: Path, columns: dict[str, pa.Array]) -> None:
    """Write a whole table at once."""
    with TableWriter(path, pa.table(columns).schema) as writer:
        writer.write(list(columns.values()))


def write_records(path: Path, schema: pa.Schema, rows: Sequence[Sequence[object]]) -> None:
    with TableWriter(path, schema) as writer:
        writer.write([pa.array([row[k] for row in rows], own.type) for k, own in enumerate(schema)])
