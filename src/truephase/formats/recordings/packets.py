"""Take the TCP and UDP payloads out of a pcap or pcapng file, in order."""

import struct
from collections import Counter
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import dpkt

from truephase.formats.files import InputFile

_MAX_RECORD_BYTES = 1 << 24
_MAX_HELD = 256
_LINK_HEADERS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0, 113: 16, 276: 20}
_ETHERNET = 1
# dpkt lets damaged input surface as any of these.
_DAMAGE = (
    dpkt.Error,
    struct.error,
    ValueError,
    IndexError,
    KeyError,
    AttributeError,
    TypeError,
    OverflowError,
    RecursionError,
)


class Flow(NamedTuple):
    """One direction of one connection."""

    protocol: str
    source: bytes
    source_port: int
    destination: bytes
    destination_port: int


class _Bounded:
    """A file that will not read the gigabytes that a damaged length asks for."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.name, self.seek, self.fileno = file, file.name, file.seek, file.fileno

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_RECORD_BYTES:
            raise ValueError("a record's length is damaged")
        return self._file.read(size)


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
    for packet in _whole_packets(_ip_packets(file, skipped)):
        segment = packet.data
        if not isinstance(segment, dpkt.tcp.TCP | dpkt.udp.UDP):
            continue
        is_tcp = isinstance(segment, dpkt.tcp.TCP)
        flow = Flow(
            "TCP" if is_tcp else "UDP", packet.src, segment.sport, packet.dst, segment.dport
        )
        if not is_tcp:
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


def _ip_packets(file: InputFile, skipped: Counter[str]) -> Iterator[Any]:
    with file.content.open("rb") as handle:
        try:
            reader = dpkt.pcap.UniversalReader(_Bounded(handle))
            link = reader.datalink()
        except _DAMAGE as error:
            raise file.error(
                "the capture's header is damaged. Save it again from Wireshark."
            ) from error
        if link != _ETHERNET and link not in _LINK_HEADERS:
            raise file.error(
                f"link type {link} is not supported. Capture on an Ethernet interface."
            )
        try:
            for _, raw in reader:
                try:
                    if link == _ETHERNET:
                        packet = dpkt.ethernet.Ethernet(raw).data
                    else:
                        raw = raw[_LINK_HEADERS[link] :]
                        packet = (dpkt.ip6.IP6 if raw[0] >> 4 == 6 else dpkt.ip.IP)(raw)
                except _DAMAGE:
                    skipped["damaged packets"] += 1
                    continue
                if isinstance(packet, dpkt.ip.IP | dpkt.ip6.IP6):
                    yield packet
        except _DAMAGE:
            skipped["captures that end in a damaged record"] += 1


def _whole_packets(packets: Iterator[Any]) -> Iterator[Any]:
    """Join IPv4 fragments, in which a long frame over UDP travels."""
    pieces: dict[tuple[bytes, bytes, int], dict[int, tuple[bytes, bool]]] = {}
    for packet in packets:
        if not isinstance(packet, dpkt.ip.IP) or not (packet.mf or packet.offset):
            yield packet
            continue
        if packet.p != dpkt.ip.IP_PROTO_UDP:
            continue
        key = (packet.src, packet.dst, packet.id)
        own = pieces.setdefault(key, {})
        own[8 * packet.offset] = bytes(packet.data), bool(packet.mf)
        whole, more = b"", True
        while more and len(whole) in own and own[len(whole)][0]:
            data, more = own[len(whole)]
            whole += data
        if not more and len(whole) >= 8:
            packet.data = dpkt.udp.UDP(whole)
            del pieces[key]
            yield packet
        elif len(pieces) > _MAX_HELD or len(own) > _MAX_HELD:
            del pieces[next(iter(pieces))]
