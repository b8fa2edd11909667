"""Configuration frames: CFG-1, CFG-2 and CFG-3, which may come in fragments."""

import math
import struct
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from truephase.errors import listed
from truephase.formats.c37.framing import (
    MAX_FRAME,
    OVERHEAD,
    FrameError,
    Kind,
    encode_frame,
    id_code_of,
    kind_of,
    payload_of,
)
from truephase.text import decode

MAX_CONFIG_BYTES = 1 << 22
_LAST_FRAGMENT = 0xFFFF
PHASE_ADJUSTED = 0x0100
"""The modification flag of a phasor whose angle has been corrected."""
_UNDESCRIBED = struct.pack(">fffcii", math.inf, math.inf, math.inf, b" ", 0, 0)
"""Infinity is the code for an unknown place. The service class has none, so it is left blank."""


@dataclass(frozen=True)
class Phasor:
    name: str
    is_current: bool = False
    scale: float = 1.0
    """Volts or amperes a count. For floating-point phasors, see `Station.scales_floats`."""
    adjustment_rad: float = 0.0
    """Taken off the angle; CFG-3 only."""
    component: int | None = None
    """CFG-3's code: 0, 1 and 2 are the zero, positive and negative sequences, 4 to 6 the phases."""
    modifications: int = 0
    """CFG-3's flags for what has been done to it, such as filtering."""
    user_flags: int = 0


@dataclass(frozen=True)
class Analog:
    name: str
    unit_word: int = 0
    """CFG-2's ANUNIT, which users define; analogs pass through unscaled."""
    scale: tuple[float, float] | None = None
    """CFG-3's factor and offset."""

    @property
    def factor_and_offset(self) -> tuple[float, float]:
        """As stated, or from ANUNIT's signed 24 bits."""
        return self.scale or (float((self.unit_word + (1 << 23) & 0xFFFFFF) - (1 << 23) or 1), 0.0)

    @property
    def word(self) -> int:
        return self.unit_word or (round(self.scale[0]) & 0xFFFFFF if self.scale else 0)


@dataclass(frozen=True)
class Digital:
    names: tuple[str, ...] = ("",) * 16
    masks: int = 0


@dataclass(frozen=True)
class Station:
    name: str
    id_code: int
    phasors: tuple[Phasor, ...]
    analogs: tuple[Analog, ...] = ()
    digitals: tuple[Digital, ...] = ()
    nominal_hz: int = 60
    polar: bool = True
    float_phasors: bool = True
    float_analogs: bool = True
    float_frequency: bool = True
    changes: int = 0
    scales_floats: bool = False
    """Whether its floating-point phasors are to be scaled, as by CFG-3 and never by CFG-2."""
    global_id: bytes = bytes(16)
    description: bytes = _UNDESCRIBED
    """CFG-3's latitude, longitude, elevation, service class, window and group delay, as sent."""

    @property
    def label(self) -> str:
        """Its name, or for a station without one, its ID code."""
        return self.name or f"ID{self.id_code}"


@dataclass(frozen=True)
class Config:
    id_code: int
    stations: tuple[Station, ...]
    rate: int
    """Frames a second, or if negative, seconds a frame."""
    time_base: int = 1_000_000

    @property
    def period_s(self) -> float:
        return 1 / self.rate if self.rate > 0 else float(-self.rate or 1)


def scaling_warnings(config: Config) -> list[str]:
    """Floats that are ready for use must declare no factors in CFG-3, but readers differ."""
    floats = [(s, p) for s in config.stations if s.float_phasors for p in s.phasors]
    turned = [f"{s.label}.{p.name}" for s, p in floats if p.adjustment_rad]
    scaled = [f"{s.label}.{p.name}" for s, p in floats if s.scales_floats and p.scale not in (0, 1)]
    return [
        f"CFG-3 declares an angle adjustment for {listed(turned)}, which was taken off as it is "
        "for integers. If the device has applied it already, declare 0 there."
    ] * bool(turned) + [
        f"CFG-3 declares a scale for the floating-point {listed(scaled)}, which was applied as "
        "C37.118.2 says. Some readers pass over it. If the device or 'pt_ratio' and 'ct_ratio' "
        "apply it already, declare 1 there, or divide those keys by it."
    ] * bool(scaled)


def short_names(names: Sequence[str]) -> list[str]:
    """Return names in CFG-2's 16 bytes. Those that only cutting makes alike are numbered."""

    def cut(name: str, size: int) -> str:
        return name.encode()[:size].decode(errors="ignore")

    counts = Counter(cut(name, 16) for name in set(names))
    return [
        cut(name, 16) if counts[cut(name, 16)] == 1 else f"{cut(name, 12)}~{number}"
        for number, name in enumerate(names, 1)
    ]


def encode_config(
    config: Config, kind: Kind = Kind.CFG2, *, second: int = 0, most_bytes: int = MAX_FRAME
) -> bytes:
    """Return the frame; or for a CFG-3 longer than `most_bytes`, its fragments end to end."""
    modern = kind == Kind.CFG3
    names = [station.name for station in config.stations]
    stations = b"".join(
        _encode_station(replace(station, name=name), modern)
        for station, name in zip(
            config.stations, names if modern else short_names(names), strict=True
        )
    )
    body = struct.pack(">IH", config.time_base, len(config.stations))
    body += stations + struct.pack(">h", config.rate)
    if not modern:
        return encode_frame(kind, config.id_code, body, second=second)
    room = most_bytes - OVERHEAD - 2
    pieces = [body[start : start + room] for start in range(0, len(body), room)]
    numbers = [*range(1, len(pieces)), _LAST_FRAGMENT] if len(pieces) > 1 else [0]
    return b"".join(
        encode_frame(kind, config.id_code, number.to_bytes(2) + piece, second=second)
        for number, piece in zip(numbers, pieces, strict=True)
    )


def _encode_station(station: Station, modern: bool) -> bytes:
    def name(text: str) -> bytes:
        raw = text.encode()[: 255 if modern else 16].decode(errors="ignore").encode()
        return bytes([len(raw)]) + raw if modern else raw.ljust(16)

    flags = (station.polar, station.float_phasors, station.float_analogs, station.float_frequency)
    counts = map(len, (station.phasors, station.analogs, station.digitals))
    parts = [name(station.name), station.id_code.to_bytes(2), station.global_id * modern]
    parts.append(struct.pack(">4H", sum(flag << bit for bit, flag in enumerate(flags)), *counts))
    parts += [name(channel.name) for channel in station.phasors]
    parts += [name(channel.name) for channel in station.analogs]
    parts += [name(text) for word in station.digitals for text in word.names]
    if modern:
        for p in station.phasors:
            kind = 8 * p.is_current + (p.component or 0)
            parts.append(struct.pack(">HBB", p.modifications, kind, p.user_flags))
            is_scaled = station.scales_floats or not station.float_phasors
            parts.append(struct.pack(">ff", p.scale if is_scaled else 1, p.adjustment_rad))
        parts += [struct.pack(">ff", *analog.factor_and_offset) for analog in station.analogs]
    else:
        parts += [
            (p.is_current << 24 | min(round(p.scale * 1e5), 0xFFFFFF)).to_bytes(4)
            for p in station.phasors
        ]
        parts += [analog.word.to_bytes(4) for analog in station.analogs]
    parts += [word.masks.to_bytes(4) for word in station.digitals]
    if modern:
        parts.append(station.description)
    parts.append(struct.pack(">HH", station.nominal_hz == 50, station.changes))
    return b"".join(parts)


class ConfigDecoder:
    """Decodes one stream's configuration frames, joining CFG-3 fragments."""

    def __init__(self) -> None:
        self._fragments: list[bytes] = []
        self._size = 0

    def feed(self, frame: bytes) -> Config | None:
        """Return the configuration that `frame` completes, if it does.

        Raises:
            FrameError: the content is malformed, or a fragment is out of order.
        """
        body, modern = payload_of(frame), kind_of(frame) == Kind.CFG3
        if modern:
            number, body = int.from_bytes(body[:2]), body[2:]
            if number <= 1:
                self._fragments, self._size = [], 0
            elif not self._fragments or number not in (len(self._fragments) + 1, _LAST_FRAGMENT):
                self._fragments = []
                raise FrameError(f"CFG-3 fragment {number} is out of order. Request it again.")
            self._fragments.append(body)
            self._size += len(body)
            if self._size > MAX_CONFIG_BYTES:
                self._fragments = []
                raise FrameError(f"CFG-3 is over {MAX_CONFIG_BYTES:,} bytes. Send fewer channels.")
            if number not in (0, _LAST_FRAGMENT):
                return None
            body, self._fragments = b"".join(self._fragments), []
        try:
            return _Body(body, modern).config(id_code_of(frame))
        except struct.error as error:
            raise FrameError("a configuration frame ends too soon. Request it again.") from error


class _Body:
    def __init__(self, data: bytes, modern: bool) -> None:
        self.data, self.modern, self.at = data, modern, 0

    def take(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(">" + layout, self.data, self.at)
        self.at += struct.calcsize(">" + layout)
        return values

    def name(self) -> str:
        size = self.take("B")[0] if self.modern else 16
        return decode(self.take(f"{size}s")[0].partition(b"\0")[0]).strip()

    def config(self, id_code: int) -> Config:
        time_base, count = self.take("IH")
        stations = tuple(self.station() for _ in range(count))
        rate = self.take("h")[0]
        if not time_base & 0xFFFFFF or not stations or self.at != len(self.data):
            raise FrameError("a configuration frame is malformed. Request it again.")
        return Config(id_code, stations, rate, time_base & 0xFFFFFF)

    def station(self) -> Station:
        name = self.name()
        [id_code] = self.take("H")
        [global_id] = self.take("16s") if self.modern else [bytes(16)]
        flags, *counts = self.take("4H")
        phasor_names, analog_names = ([self.name() for _ in range(n)] for n in counts[:2])
        digital_names = [tuple(self.name() for _ in range(16)) for _ in range(counts[2])]
        phasors = tuple(map(self.phasor, phasor_names))
        analogs = tuple(map(self.analog, analog_names))
        digitals = tuple(Digital(names, *self.take("I")) for names in digital_names)
        [description] = self.take("21s") if self.modern else [_UNDESCRIBED]
        fifty, changes = self.take("HH")
        polar, float_phasors, float_analogs, float_frequency = (
            bool(flags >> bit & 1) for bit in range(4)
        )
        scales = self.modern and float_phasors and any(p.scale not in (0, 1) for p in phasors)
        return Station(
            name, id_code, phasors, analogs, digitals, 50 if fifty & 1 else 60,
            polar, float_phasors, float_analogs, float_frequency, changes,
            scales, global_id, description,
        )  # fmt: skip

    def analog(self, name: str) -> Analog:
        if not self.modern:
            return Analog(name, *self.take("I"))
        factor, offset = self.take("ff")
        stated = math.isfinite(factor + offset) and (factor, offset) != (1, 0)
        return Analog(name, 0, (factor, offset) if stated else None)

    def phasor(self, name: str) -> Phasor:
        if not self.modern:
            word = self.take("I")[0]
            return Phasor(name, bool(word >> 24 & 1), (word & 0xFFFFFF) / 1e5)
        modifications, kind, user_flags, scale, adjustment = self.take("HBBff")
        if not (math.isfinite(scale) and math.isfinite(adjustment)):
            raise FrameError(f"the phasor {name!r} has no valid scale. Correct it in the device.")
        component = kind & 7 or None
        return Phasor(name, bool(kind & 8), scale, adjustment, component, modifications, user_flags)
