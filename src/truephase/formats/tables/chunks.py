"""Cut a text table with no quotes into chunks of whole lines, any of which can be read alone."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

CHUNK_BYTES = 1 << 22
_FIRST_CELL_BYTES = 48


class Chunk(NamedTuple):
    offset: int
    size: int
    """In bytes."""
    first_row: int
    rows: int


def plain_chunks(
    path: Path, skipped: int, delimiter: str, width: int, mark: bytes | None
) -> tuple[Chunk, ...]:
    """Return the chunks after `skipped` lines; or none, unless all is ASCII of the one `width`.

    No line may be another header: one that begins with `mark`, or if that is None, with no digit.
    """
    chunks, row = [], 0
    with path.open("rb") as source:
        head = b"".join(source.readline(CHUNK_BYTES) for _ in range(skipped))
        if b"\r" in head.replace(b"\r\n", b"") or b"\0" in head:
            return ()
        while data := source.read(CHUNK_BYTES) + source.readline(CHUNK_BYTES):
            # NumPy finds a common byte several times faster than bytes.count does.
            codes = np.frombuffer(data, np.uint8)
            firsts = np.append(codes[0], codes[1:][codes[:-1] == ord("\n")])
            lines, gaps = firsts.size, np.count_nonzero(codes == ord(delimiter))
            if (firsts > ord("9")).any() if mark is None else mark and b"\n" + mark in data:
                return ()
            is_odd = b'"' in data or b"\0" in data or b"\x1a" in data or not data.isascii()
            has_returns = b"\r" in data and data.count(b"\r") != data.count(b"\r\n")
            if is_odd or has_returns or gaps != lines * (width - 1) or width < 2:
                return ()
            chunks.append(Chunk(source.tell() - len(data), len(data), row, lines))
            row += lines
    return tuple(chunks)


def first_cells(data: bytes, delimiter: str) -> pa.Array | None:
    """Return a chunk's first column without parsing the others; None if it is not short."""
    ends = np.flatnonzero(np.frombuffer(data, np.uint8)[:-1] == ord("\n")) + 1
    offsets = np.concatenate([[0], ends, [len(data)]]).astype(np.int32)
    lines = pa.Array.from_buffers(
        pa.binary(), offsets.size - 1, [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    )
    halves = pc.split_pattern(pc.binary_slice(lines, 0, _FIRST_CELL_BYTES), delimiter, max_splits=1)
    if pc.min(pc.list_value_length(halves)).as_py() < 2:
        return None
    return pc.list_element(halves, 0).cast(pa.string())
