"""Cut a text table into chunks of whole rows, any of which can be read alone."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.csv as arrow_csv

from truephase._kernels import count_marks, split_cells
from truephase.formats.tables.writing import text_array

CHUNK_BYTES = 1 << 22


class Chunk(NamedTuple):
    offset: int
    size: int
    """In bytes."""
    lines: int
    rows: int


def regular_chunks(
    path: Path, skipped: int, delimiter: str, width: int, mark: bytes | None
) -> tuple[Chunk, ...]:
    """Return the chunks after `skipped` lines; or none, unless all is ASCII of the one `width`.

    No line may be another header: one that begins with `mark`, or if that is None, with no digit.
    """
    chunks, header = [], re.compile(rb'\n"?[^\d\s"]' if mark is None else b"\n" + re.escape(mark))
    with path.open("rb") as source:
        head = b"".join(source.readline(CHUNK_BYTES) for _ in range(skipped))
        if b"\r" in head.replace(b"\r\n", b"") or b"\0" in head or delimiter == " " or width < 2:
            return ()
        while data := source.read(CHUNK_BYTES) + source.readline(CHUNK_BYTES):
            lines, gaps, quotes, worded, odd = count_marks(data, ord(delimiter)).tolist()
            is_plain = not quotes and gaps == lines * (width - 1)
            if odd or ((mark or worded or not is_plain) and header.search(b"\n" + data)):
                return ()
            try:
                rows = lines if is_plain else len(parsed(data, delimiter, lines, width, [0])[0])
            except pa.ArrowException:
                return ()
            if not is_plain and (quotes % 2 or b' "' in data):
                return ()
            chunks.append(Chunk(source.tell() - len(data), len(data), lines, rows))
    return tuple(chunks)


def parsed(
    data: bytes, delimiter: str, rows: int, width: int, columns: Sequence[int]
) -> list[pa.Array]:
    """Return some columns of a chunk, as text. Arrow reads quotes and passes over empty lines."""
    if b'"' not in data:
        offsets, cells, is_regular = split_cells(data, ord(delimiter), rows, width, columns)
        if is_regular:
            return [text_array(own, cells) for own in offsets]
    names = list(map(str, range(width)))
    table = arrow_csv.read_csv(
        pa.py_buffer(data),
        arrow_csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
        arrow_csv.ParseOptions(delimiter=delimiter),
        arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            include_columns=[names[column] for column in columns],
        ),
    )
    return [own.chunk(0) if own.num_chunks == 1 else own.combine_chunks() for own in table.columns]
