"""Join tables that were written in parts, by copying their bytes.

A Parquet file is its row groups, and then a footer that says where each lies. PyArrow can join
files only by decoding them, so here the footers are joined, with their offsets moved. A footer is
a Thrift structure in the compact protocol; the field numbers are those of parquet.thrift.
"""

import io
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

Struct: TypeAlias = dict[int, list[Any]]
"""Each field's type and value, by its number."""

_MAGIC = b"PAR1"
_TRUE, _FALSE, _BYTE, _DOUBLE, _BINARY, _LIST, _STRUCT = 1, 2, 3, 7, 8, 9, 12
_FILE_ROWS, _FILE_GROUPS = 3, 4
_GROUP_COLUMNS, _GROUP_OFFSET, _GROUP_ORDINAL = 1, 5, 7
_COLUMN_OFFSET, _COLUMN_METADATA = 2, 3
_PAGE_OFFSETS = (9, 10, 11)  # Of the data, the index and the dictionary.


def join_parts(parts: Sequence[Path], target: Path) -> None:
    """Write `target` from files that `TableWriter` wrote; of CSV, only the first has a header."""
    with target.open("wb") as sink:
        if target.suffix.lower() != ".parquet":
            for part in parts:
                with part.open("rb") as source:
                    _append(source, 0, part.stat().st_size, sink)
            return
        sink.write(_MAGIC)
        footers = [_copy_row_groups(part, sink) for part in parts]
        groups = [group for footer in footers for group in footer[_FILE_GROUPS][1][1]]
        footers[0][_FILE_ROWS][1] = sum(footer[_FILE_ROWS][1] for footer in footers)
        footers[0][_FILE_GROUPS][1] = _STRUCT, groups
        encoded = _encoded(_STRUCT, footers[0])
        sink.write(encoded + len(encoded).to_bytes(4, "little") + _MAGIC)


def _append(source: io.BufferedReader, start: int, stop: int, sink: io.BufferedWriter) -> None:
    """Copy some bytes. Linux can do that without handing them to this process."""
    sink.flush()
    with suppress(OSError):  # Not every file system can.
        while sys.platform == "linux" and (
            copied := os.copy_file_range(source.fileno(), sink.fileno(), stop - start, start)
        ):
            start += copied
    sink.seek(0, io.SEEK_END)
    source.seek(start)
    while data := source.read(min(stop - source.tell(), 1 << 22)):
        sink.write(data)


def _copy_row_groups(part: Path, sink: io.BufferedWriter) -> Struct:
    """Return the part's footer, as it must be for where they now lie."""
    shift = sink.tell() - len(_MAGIC)
    with part.open("rb") as source:
        source.seek(-8, io.SEEK_END)
        footer_size = int.from_bytes(source.read(4), "little")
        stop = source.seek(-8 - footer_size, io.SEEK_END)
        footer: Struct = _decoded(_STRUCT, io.BytesIO(source.read(footer_size)))
        _append(source, len(_MAGIC), stop, sink)
    for group in footer[_FILE_GROUPS][1][1]:
        group.pop(_GROUP_ORDINAL, None)
        offsets = [group.get(_GROUP_OFFSET)]
        for column in group[_GROUP_COLUMNS][1][1]:
            offsets += [
                column.get(_COLUMN_OFFSET),
                *map(column[_COLUMN_METADATA][1].get, _PAGE_OFFSETS),
            ]
        for offset in filter(None, offsets):
            offset[1] += shift * (offset[1] > 0)  # 0 stands for none.
    return footer


def _varint(source: io.BytesIO) -> int:
    number = shift = 0
    while True:
        byte = source.read(1)[0]
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            return number
        shift += 7


def _decoded(kind: int, source: io.BytesIO) -> Any:
    if kind == _STRUCT:
        fields: Struct = {}
        number = 0
        while head := source.read(1)[0]:
            number = number + (head >> 4) if head >> 4 else _varint(source) >> 1
            field_kind = head & 15  # A flag's value is in its type.
            fields[number] = [
                field_kind,
                None if field_kind in (_TRUE, _FALSE) else _decoded(field_kind, source),
            ]
        return fields
    if kind == _LIST:
        head = source.read(1)[0]
        count = head >> 4 if head >> 4 < 15 else _varint(source)
        return head & 15, [_decoded(head & 15, source) for _ in range(count)]
    if kind in (_TRUE, _FALSE, _BYTE, _DOUBLE, _BINARY):
        return source.read(_varint(source) if kind == _BINARY else 8 if kind == _DOUBLE else 1)
    zigzag = _varint(source)
    return zigzag >> 1 ^ -(zigzag & 1)


def _as_varint(number: int) -> bytes:
    found = bytearray()
    while number >= 0x80:
        found.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*found, number])


def _encoded(kind: int, value: Any) -> bytes:
    if kind == _STRUCT:
        parts, last = [], 0
        for number, (inner_kind, content) in value.items():
            near = 0 < number - last < 16
            parts.append(
                bytes([number - last << 4 | inner_kind])
                if near
                else bytes([inner_kind]) + _as_varint(2 * number)
            )
            parts.append(b"" if content is None else _encoded(inner_kind, content))
            last = number
        return b"".join(parts) + b"\0"
    if kind == _LIST:
        inner_kind, items = value
        head = bytes([min(len(items), 15) << 4 | inner_kind]) + _as_varint(len(items)) * (
            len(items) >= 15
        )
        return head + b"".join(_encoded(inner_kind, item) for item in items)
    if isinstance(value, bytes):
        return _as_varint(len(value)) * (kind == _BINARY) + value
    return _as_varint(value << 1 ^ value >> 63)
