"""The packets of a pcap or pcapng file, each with its interface's link type."""

import struct
from collections import Counter
from collections.abc import Iterator
from typing import BinaryIO

import dpkt

from truephase.formats.files import InputFile

_MAX_RECORD_BYTES = 1 << 24
_SECTION, _INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 0x0A0D0D0A, 1, 2, 3, 6
DAMAGE = (dpkt.Error, struct.error, ValueError, IndexError, KeyError, AttributeError, TypeError)
"""What reading a damaged packet raises."""


class _Bounded:
    """A file that will not read the gigabytes that a damaged length asks for."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.name, self.seek, self.fileno = file, file.name, file.seek, file.fileno

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_RECORD_BYTES:
            raise ValueError("a record's length is damaged")
        return self._file.read(size)


def link_frames(file: InputFile, skipped: Counter[str]) -> Iterator[tuple[int, bytes]]:
    """Yield (link type, bytes). A capture that ends badly is counted in `skipped`."""
    with file.content.open("rb") as handle:
        is_next_generation, count = handle.read(4) == _SECTION.to_bytes(4), 0
        handle.seek(0)
        try:
            for frame in (_pcapng if is_next_generation else _pcap)(_Bounded(handle)):
                count += 1
                yield frame
        except DAMAGE as error:
            if not count:
                raise file.error(
                    "the capture's header is damaged. Save it again from Wireshark."
                ) from error
            skipped["captures that end in a damaged record"] += 1


def _pcap(source: _Bounded) -> Iterator[tuple[int, bytes]]:
    reader = dpkt.pcap.Reader(source)
    link = reader.datalink() & 0xFFFF  # The upper bits tell of a frame check sequence.
    return ((link, raw) for _, raw in reader)


def _pcapng(source: _Bounded) -> Iterator[tuple[int, bytes]]:
    """dpkt's reader knows only the first interface of the first section."""
    order, links = "<", list[int]()
    while head := source.read(12):
        if head[:4] == _SECTION.to_bytes(4):
            order, links = "<" if head[8:] == b"\x4d\x3c\x2b\x1a" else ">", []
        kind, size = struct.unpack_from(order + "II", head)
        body = head[8:] + source.read(size - 12)
        if body[-4:] != head[4:8]:
            raise ValueError("a block's two lengths differ")
        if kind == _INTERFACE:
            links.append(struct.unpack_from(order + "H", body)[0])
        elif kind in (_PACKET, _OLD_PACKET):
            interface, length = struct.unpack_from(
                order + ("I8xI" if kind == _PACKET else "H10xI"), body
            )
            yield links[interface], body[20 : 20 + length]
        elif kind == _SIMPLE_PACKET:
            yield links[0], body[4:-4]
