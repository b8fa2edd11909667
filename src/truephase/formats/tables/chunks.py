"""Cut a text table into chunks of whole rows, any of which can be read alone."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

CHUNK_BYTES = 1 << 22
_FIRST_CELL_BYTES = 48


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
            # NumPy finds a common byte several times faster than bytes.count does.
            codes = np.frombuffer(data, np.uint8)
            firsts = np.append(codes[0], codes[1:][codes[:-1] == ord("\n")])
            rows, gaps = firsts.size, np.count_nonzero(codes == ord(delimiter))
            has_returns = b"\r" in data and data.count(b"\r") != data.count(b"\r\n")
            if has_returns or b"\0" in data or b"\x1a" in data or not data.isascii():
                return ()
            is_plain = b'"' not in data and gaps == rows * (width - 1)
            if (mark or not is_plain or (firsts > ord("9")).any()) and header.search(b"\n" + data):
                return ()
            try:
                rows = rows if is_plain else len(parsed(data, delimiter, width, [0])[0])
            except pa.ArrowException:
                return ()
            if not is_plain and (data.count(b'"') % 2 or b' "' in data):
                return ()
            chunks.append(Chunk(source.tell() - len(data), len(data), firsts.size, rows))
    return tuple(chunks)


def parsed(data: bytes, delimiter: str, width: int, columns: Sequence[int]) -> list[pa.Array]:
    """Return some columns of a chunk, as text."""
    names = list(map(str, range(width)))
    table = arrow_csv.read_csv(
        pa.py_buffer(data),
        arrow_csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
        arrow_csv.ParseOptions(delimiter=delimiter, quote_char='"' * (b'"' in data) or False),
        arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            include_columns=[names[column] for column in columns],
        ),
    )
    return [own.chunk(0) if own.num_chunks == 1 else own.combine_chunks() for own in table.columns]


def first_cells(data: bytes, delimiter: str) -> pa.Array | None:
    """Return a chunk's first column without parsing the others; None if it is not short."""
    ends = np.flatnonzero(np.frombuffer(data, np.uint8)[:-1] == ord("\n")) + 1
    offsets = np.concatenate([[0], ends, [len(data)]]).astype(np.int32)
    lines = pa.Array.from_buffers(
        pa.binary(), offsets.size - 1, [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    )
    halves = pc.split_pattern(pc.binary_slice(lines, 0, _FIRST_CELL_BYTES), delimiter, max_splits=1)
    if pc.min(pc.list_value_length(halves)).as_py() < 2 or b'"' in data:
        return None
    return pc.list_element(halves, 0).cast(pa.string())
