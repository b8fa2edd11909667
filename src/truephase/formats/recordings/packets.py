"""Take the TCP and UDP payloads out of a pcap or pcapng file, in order."""

from collections import Counter
from collections.abc import Iterator
from ipaddress import ip_address
from typing import Any, NamedTuple

import dpkt

from truephase.formats.files import InputFile
from truephase.formats.recordings.capture_files import DAMAGE, link_frames
from truephase.formats.recordings.layers import TCP, Peeler

_MAX_HELD = 256


class Flow(NamedTuple):
    """One direction of one connection."""

    protocol: str
    source: bytes
    source_port: int
    destination: bytes
    destination_port: int

    @property
    def address(self) -> str | None:
        """The sender's, as people write it."""
        return str(ip_address(self.source)) if len(self.source) in (4, 16) else None


class _Reassembly:
    """Puts one TCP direction's segments in order, and gives up on a gap that stays open."""

    def __init__(self, sequence: int) -> None:
        self.next = sequence
        self.held: dict[int, bytes] = {}

    def add(self, sequence: int, data: bytes) -> Iterator[bytes]:
        start = self.next + (sequence - self.next + 2**31) % 2**32 - 2**31
        if len(data) > len(self.held.get(start, b"")):
            self.held[start] = data
        yield from self.drain(_MAX_HELD)

    def drain(self, most_held: int) -> Iterator[bytes]:
        while self.held and ((start := min(self.held)) <= self.next or len(self.held) > most_held):
            data = self.held.pop(start)
            if fresh := data[max(self.next - start, 0) :]:
                self.next = start + len(data)
                yield fresh


def payloads(file: InputFile, skipped: Counter[str]) -> Iterator[tuple[Flow, bytes]]:
    """Yield every flow's bytes; what cannot be read is counted in `skipped`."""
    streams: dict[Flow, _Reassembly] = {}
    for flow, segment in _segments(file, skipped):
        if flow.protocol == "UDP":
            yield flow, bytes(segment.data)
            continue
        opens = bool(segment.flags & dpkt.tcp.TH_SYN)
        if opens and flow in streams:
            yield from ((flow, data) for data in streams.pop(flow).drain(0))
        if opens or segment.data:
            stream = streams.setdefault(flow, _Reassembly(segment.seq + opens))
            yield from (
                (flow, data) for data in stream.add(segment.seq + opens, bytes(segment.data))
            )
    for flow, stream in streams.items():
        yield from ((flow, data) for data in stream.drain(0))


def _segments(file: InputFile, skipped: Counter[str]) -> Iterator[tuple[Flow, Any]]:
    peeler = Peeler(skipped)
    for link, frame in link_frames(file, skipped):
        try:
            if (found := peeler.segment(link, frame)) is None:
                continue
            name, kind = ("TCP", dpkt.tcp.TCP) if found.protocol == TCP else ("UDP", dpkt.udp.UDP)
            segment = kind(found.data)
        except DAMAGE:
            skipped["damaged packets"] += 1
            continue
        yield Flow(name, found.source, segment.sport, found.destination, segment.dport), segment
    peeler.finish()
