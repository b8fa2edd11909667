"""Data frames, decoded and encoded in blocks through NumPy."""

from dataclasses import dataclass
from enum import IntFlag

import numpy as np

from truephase.arrays import NS, Bools, ByRow, Floats, Ints, wrap
from truephase.formats.c37.config import Config
from truephase.formats.c37.framing import HEAD, MAX_FRAME, FrameError, check_word

_ABSENT = -0x8000


class Stat(IntFlag):
    """Bits of a station's STAT word."""

    ERROR = 0xC000
    """01 PMU error, 10 test mode or absent data, 11 do not use."""
    ABSENT = 0x8000
    SYNC_LOST = 0x2000
    BY_ARRIVAL = 0x1000
    TRIGGER = 0x0800
    CONFIG_CHANGE = 0x0400
    MODIFIED = 0x0200
    TIME_QUALITY = 0x01C0
    UNLOCKED = 0x0030


_POOR_PMU_TIME = 4  # STAT's time quality from this code up: the error may be over 10 us.
POOR_MESSAGE_TIME = 6  # Likewise FRACSEC's.
_TIME_QUALITY_S = 10.0 ** np.arange(-7, -1)


def time_quality_of(error_s: Floats) -> Ints:
    """Return STAT's time-quality bits for a largest error: 1 is under 100 ns, 6 under 10 ms."""
    codes = 1 + np.searchsorted(_TIME_QUALITY_S, error_s, side="right")
    return np.asarray(codes << 6, np.uint16)


def is_unusable(stat: Ints) -> Bools:
    """Mark the STAT words of data that is flagged as bad, or stamped with its time of arrival."""
    return np.asarray(stat & int(Stat.ERROR | Stat.BY_ARRIVAL) != 0)


def is_unlocked(stat: Ints) -> Bools:
    """Mark the STAT words in which a PMU admits a bad clock, in any of the three ways."""
    poor = (stat & int(Stat.TIME_QUALITY)) >> 6 >= _POOR_PMU_TIME
    return np.asarray(poor | (stat & int(Stat.SYNC_LOST | Stat.UNLOCKED) != 0))


@dataclass(frozen=True, eq=False)
class DataBlock(ByRow):
    """Rows are frames. Columns are stations, or all their channels of one kind in order."""

    time_ns: Ints
    time_quality: Ints
    """FRACSEC's top byte: leap-second flags and the message time quality."""
    stat: Ints
    magnitude: Floats
    """Volts or amperes; NaN where absent."""
    angle_rad: Floats
    frequency_hz: Floats
    rocof_hz_per_s: Floats
    analogs: Floats
    digitals: Ints

    @property
    def unusable(self) -> Bools:
        """Frames by stations: flagged as bad, or stamped with their time of arrival."""
        return is_unusable(self.stat)

    def whole_stat(self, *, one_clock: bool) -> Ints:
        """Return STAT, with a poor message time quality put into bit 13 if that has `one_clock`.

        A concentrator's is the worst of its PMUs', so it says nothing of any one.
        """
        poor = (self.time_quality & 15 >= POOR_MESSAGE_TIME) & one_clock
        return np.asarray(self.stat | poor[:, None] * np.uint16(Stat.SYNC_LOST))


class _Fields:
    """The byte positions of a set of numbers, each a float or a 16-bit integer."""

    def __init__(self, places: list[tuple[int, bool]], integer: str = ">i2") -> None:
        start = np.array([place for place, _ in places], int)
        self.is_float = np.array([is_float for _, is_float in places], bool)
        self._groups = [
            (
                np.flatnonzero(in_format),
                (start[in_format, None] + np.arange(int(dtype[-1]))).ravel(),
                dtype,
            )
            for in_format, dtype in ((self.is_float, ">f4"), (~self.is_float, integer))
            if in_format.any()
        ]

    def read(self, raw: Ints) -> Floats:
        values = np.empty((len(raw), self.is_float.size))
        for columns, places, dtype in self._groups:
            group_columns = slice(None) if len(self._groups) == 1 else columns
            values[:, group_columns] = raw.take(places, axis=1).view(dtype)
        return values

    def write(self, raw: Ints, values: Floats | Ints) -> None:
        for columns, places, dtype in self._groups:
            part = values[:, columns]
            if dtype != ">f4":
                limits = np.iinfo(dtype)
                part = np.clip(np.rint(np.nan_to_num(part, nan=_ABSENT)), limits.min, limits.max)
            raw[:, places] = np.ascontiguousarray(part, dtype).view(np.uint8)


class DataCodec:
    """The layout of one configuration's data frames."""

    def __init__(self, config: Config, most_bytes: int = MAX_FRAME) -> None:
        self.config = config
        places: dict[str, list[tuple[int, bool]]] = {
            key: []
            for key in ("stat", "first", "second", "frequency", "rocof", "analog", "digital")
        }
        at = HEAD.size
        for station in config.stations:
            fields = [("stat", False)]
            fields += [
                (key, station.float_phasors) for _ in station.phasors for key in ("first", "second")
            ]
            fields += [(key, station.float_frequency) for key in ("frequency", "rocof")]
            fields += [("analog", station.float_analogs)] * len(station.analogs)
            fields += [("digital", False)] * len(station.digitals)
            for key, is_float in fields:
                places[key].append((at, is_float))
                at += 4 if is_float else 2
        self.frame_size = at + 2
        self._change_bits = sum(
            int(Stat.CONFIG_CHANGE) << 8 * (at - place) for place, _ in places["stat"]
        )
        if self.frame_size > most_bytes:
            raise FrameError("the configuration describes frames over 65,535 bytes. Split it.")
        self._fields = {
            key: _Fields(columns, ">u2" if key in ("stat", "digital") else ">i2")
            for key, columns in places.items()
        }
        phasors = [(k, s, p) for k, s in enumerate(config.stations) for p in s.phasors]
        self.phasor_station = np.array([index for index, _, _ in phasors], int)
        self._polar = np.array([station.polar for _, station, _ in phasors], bool)
        self._integer = ~self._fields["first"].is_float
        self._scale = np.array(
            [
                p.scale if not s.float_phasors or (s.scales_floats and p.scale) else 1.0
                for _, s, p in phasors
            ]
        )
        self._adjustment = np.array([p.adjustment_rad for _, _, p in phasors])
        self._nominal_hz = np.array([station.nominal_hz for station in config.stations])

    def announces_change(self, frame: bytes) -> bool:
        """Tell whether any station's STAT says that the configuration is about to change."""
        return bool(int.from_bytes(frame) & self._change_bits)

    def times(self, frames: bytes) -> Ints:
        """Return the frames' times, to the nearest nanosecond."""
        raw = np.frombuffer(frames, np.uint8).reshape(-1, self.frame_size)
        second, fraction = raw[:, 6:14].copy().view(">u4").astype(np.int64).T
        base = self.config.time_base
        return np.asarray(second * NS + ((fraction & 0xFFFFFF) * NS + base // 2) // base)

    @np.errstate(invalid="ignore", over="ignore")
    def decode(self, frames: bytes) -> DataBlock:
        """Decode whole frames laid end to end, whose check words have been tested."""
        raw = np.frombuffer(frames, np.uint8).reshape(-1, self.frame_size)
        values = {key: fields.read(raw) for key, fields in self._fields.items()}
        first, second, polar = values["first"], values["second"], self._polar
        if self._integer.any():
            first[self._integer & ((second == _ABSENT) | ~polar & (first == _ABSENT))] = np.nan
            first += 65536 * (self._integer & polar & (first < 0))
            second *= np.where(self._integer & polar, 1e-4, 1)
        if not polar.all():
            real, imaginary = first[:, ~polar], second[:, ~polar]
            first[:, ~polar], second[:, ~polar] = (
                np.hypot(real, imaginary),
                np.arctan2(imaginary, real),
            )
        first *= self._scale
        second -= self._adjustment
        absent = ~np.isfinite(first + second)
        first[absent] = second[absent] = np.nan
        frequency, rocof = values["frequency"], values["rocof"]
        counted = ~self._fields["frequency"].is_float
        frequency[counted & (frequency == _ABSENT)] = rocof[counted & (rocof == _ABSENT)] = np.nan
        frequency *= np.where(counted, 1e-3, 1)
        # A float is the frequency itself from most devices, and its deviation from some.
        frequency += self._nominal_hz * (counted | (np.abs(frequency) < 20))
        return DataBlock(
            self.times(frames),
            raw[:, 10].copy(),
            values["stat"].astype(np.uint16),
            first,
            second,
            frequency,
            rocof * np.where(counted, 0.01, 1),
            values["analog"],
            values["digital"].astype(np.uint16),
        )

    @np.errstate(invalid="ignore", over="ignore", divide="ignore")
    def encode(self, block: DataBlock) -> bytes:
        """Return the frames end to end. NaN is sent as absent data."""
        config, polar = self.config, self._polar
        raw = np.zeros((len(block), self.frame_size), np.uint8)
        raw[:, :6] = np.frombuffer(
            HEAD.pack(0xAA, 2, self.frame_size, config.id_code, 0, 0)[:6], np.uint8
        )
        second, within = np.divmod(block.time_ns, NS)
        carry, fraction = np.divmod((within * config.time_base + NS // 2) // NS, config.time_base)
        stamp = np.stack([second + carry, fraction | block.time_quality.astype(int) << 24], axis=1)
        raw[:, 6:14] = stamp.astype(">u4").view(np.uint8)
        size, angle = block.magnitude / self._scale, wrap(block.angle_rad + self._adjustment)
        first = np.where(polar, size, size * np.cos(angle))
        second = np.where(polar, angle * np.where(self._integer, 1e4, 1), size * np.sin(angle))
        if self._integer.any():
            unsigned = np.clip(np.rint(first), 0, 65535)
            signed = unsigned - 65536 * (unsigned > 32767)
            first = np.where(
                self._integer, np.where(polar, signed, np.clip(first, -32767, 32767)), first
            )
            second = np.where(self._integer, np.clip(second + 0 * size, -32767, 32767), second)
        counted = ~self._fields["frequency"].is_float
        deviation = (block.frequency_hz - self._nominal_hz) * 1e3
        for key, values in (
            ("stat", block.stat),
            ("first", first),
            ("second", second),
            ("frequency", np.where(counted, deviation, block.frequency_hz)),
            ("rocof", block.rocof_hz_per_s * np.where(counted, 100, 1)),
            ("analog", block.analogs),
            ("digital", block.digitals),
        ):
            self._fields[key].write(raw, values)
        words = np.array([check_word(row.data) for row in raw[:, :-2]], ">u2")
        raw[:, -2:] = words.view(np.uint8).reshape(-1, 2)
        return raw.tobytes()
