"""Peel a captured frame down to its TCP or UDP segment, through tags, tunnels and fragments."""

import struct
from collections import Counter
from typing import NamedTuple

_IPV4, _IPV6, _ETHERNET, _MPLS, _GRE = 0x0800, 0x86DD, 0x6558, 0x8847, -47
_ANY_IP, _ERSPAN, _ERSPAN_3 = -4, 0x88BE, 0x22EB
TCP, UDP = 6, 17
_LINKS: dict[int, tuple[int | None, int]] = {
    # For each link type: where its EtherType is, if it has one, and its header's length.
    1: (12, 14),
    113: (14, 16),  # Linux cooked, and its second version.
    276: (0, 20),
    **dict.fromkeys((0, 108), (None, 4)),  # BSD loopback.
    **dict.fromkeys((12, 14, 101, 228, 229), (None, 0)),  # Raw IP.
}
_SHIMS = {0x8100: 4, 0x88A8: 4, 0x9100: 4, 0x892F: 6, _ETHERNET: 14}
"""Headers that end in the next EtherType: VLAN tags, HSR's, and Ethernet's own."""
_TUNNELS = {4: _IPV4, 41: _IPV6, 47: _GRE}
_VXLAN = (4789).to_bytes(2) + b"\x08"  # Its port, and its header's first byte.
_MOST_LAYERS = 24
_MOST_HELD = 256


class Segment(NamedTuple):
    protocol: int
    source: bytes
    destination: bytes
    data: bytes


class Peeler:
    """Whatever yields no segment is counted in `skipped`, by cause."""

    def __init__(self, skipped: Counter[str]) -> None:
        self.skipped = skipped
        self._pieces: dict[bytes, dict[int, tuple[bytes, bool]]] = {}

    def segment(self, link: int, data: bytes) -> Segment | None:
        if link not in _LINKS:
            self.skipped[f"packets of link type {link}, which is not read"] += 1
            return None
        place, size = _LINKS[link]
        kind, data = (
            _ANY_IP if place is None else int.from_bytes(data[place : place + 2]),
            data[size:],
        )
        for _ in range(_MOST_LAYERS):
            if kind in (_IPV4, _IPV6, _ANY_IP):
                found = self._ipv6(data) if data[0] >> 4 == 6 else self._ipv4(data)
                if found is None:
                    return None
                if found.protocol == UDP and found.data[2:4] + found.data[8:9] == _VXLAN:
                    kind, data = _ETHERNET, found.data[16:]
                elif found.protocol in (TCP, UDP):
                    return found
                else:
                    kind, data = _TUNNELS.get(found.protocol, 0), found.data
            elif (inner := _inside(kind, data)) is not None:
                kind, data = inner
            else:
                break
        self.skipped["packets of other traffic"] += 1
        return None

    def finish(self) -> None:
        self.skipped["fragments of packets that never came whole"] += sum(
            map(len, self._pieces.values())
        )

    def _ipv4(self, data: bytes) -> Segment | None:
        length, place, protocol = struct.unpack_from(">2xH2xHxB", data)
        # A card that segments TCP by itself leaves the length at 0.
        payload: bytes | None = self._cut(data, 4 * (data[0] & 15), length or len(data))
        if place & 0x3FFF:
            key = data[12:20] + data[4:6] + data[9:10]
            payload = self._joined(key, 8 * (place & 0x1FFF), bool(place & 0x2000), payload or b"")
        return None if payload is None else Segment(protocol, data[12:16], data[16:20], payload)

    def _ipv6(self, data: bytes) -> Segment | None:
        length, protocol = struct.unpack_from(">4xHB", data)
        payload: bytes | None = self._cut(data, 40, 40 + length if length else len(data))
        while payload is not None and protocol in (0, 43, 44, 60):  # Extension headers.
            is_fragment, protocol = protocol == 44, payload[0]
            if is_fragment:
                place, key = int.from_bytes(payload[2:4]), data[8:40] + payload[4:8]
                payload = self._joined(key, place & 0xFFF8, bool(place & 1), payload[8:])
            else:
                payload = payload[8 * payload[1] + 8 :]
        return None if payload is None else Segment(protocol, data[8:24], data[24:40], payload)

    def _cut(self, data: bytes, start: int, stop: int) -> bytes:
        self.skipped["packets cut short by the capture's snapshot length"] += stop > len(data)
        return data[start:stop]

    def _joined(self, key: bytes, offset: int, more: bool, data: bytes) -> bytes | None:
        """Join the fragments in which a long frame over UDP travels."""
        pieces = self._pieces.setdefault(key, {})
        pieces[offset] = data, more
        whole, more = b"", True
        while more and len(whole) in pieces and pieces[len(whole)][0]:
            data, more = pieces[len(whole)]
            whole += data
        if not more:
            del self._pieces[key]
            return whole
        if len(self._pieces) > _MOST_HELD or len(pieces) > _MOST_HELD:
            lost = self._pieces.pop(next(iter(self._pieces)))
            self.skipped["fragments of packets that never came whole"] += len(lost)
        return None


def _inside(kind: int, data: bytes) -> tuple[int, bytes] | None:
    """Take one header off; return what follows it."""
    if size := _SHIMS.get(kind):
        return int.from_bytes(data[size - 2 : size]), data[size:]
    if kind == _MPLS:
        return _ANY_IP if data[2] & 1 else _MPLS, data[4:]
    if kind == _GRE:
        flags, inner = struct.unpack_from(">BxH", data)
        data = data[4 + 4 * (flags & 0xB0).bit_count() :]  # A checksum, a key and a sequence.
        # ERSPAN's first type has no sequence number, and no header of its own.
        return _ETHERNET if inner == _ERSPAN and not flags & 0x10 else inner, data
    if kind in (_ERSPAN, _ERSPAN_3):
        return _ETHERNET, data[8 if kind == _ERSPAN else 12 + 8 * (data[11] & 1) :]
    return None
