"""Decode one instant of all the senders as one concentrator's frame, and bind it to the site."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from truephase.arrays import Complexes, Floats, Ints
from truephase.formats.c37.config import Config
from truephase.formats.c37.data import DataBlock, DataCodec, Stat, is_unlocked, is_unusable
from truephase.formats.c37.framing import HEAD, payload_of
from truephase.formats.recordings.binding import Binder
from truephase.formats.recordings.captures import config_columns, usable_values
from truephase.formats.recordings.recording import to_phasors
from truephase.live.aligner import SenderKey
from truephase.live.outgoing import Outgoing, rate_word
from truephase.measurements.frames import Frames
from truephase.measurements.site import Site


def bound_channels(site: Site, config: Config, source: str) -> dict[int, int]:
    """Return, for each of the site's channels that `config` carries, which phasor it is."""
    bounds = Binder(site).bind(config_columns(config), source, hint=False)[::2]
    return {b.channel: k for k, b in enumerate(bounds) if b is not None and b.channel is not None}


class Incoming:
    """For one set of configurations. Where two senders carry a PMU, the first with data counts."""

    def __init__(self, site: Site, codecs: Mapping[SenderKey, DataCodec], id_code: int) -> None:
        self.site, self.codecs = site, dict(codecs)
        channels, pmus = site.channels, site.spec.pmu
        stations = tuple(station for codec in codecs.values() for station in codec.config.stations)
        self.codec = DataCodec(Config(0, stations, 1), sys.maxsize)
        self._absent = {key: _absent_payload(codec) for key, codec in codecs.items()}
        # Each layer gives channels a phasor; later layers fill in for earlier ones.
        self._layers: list[dict[int, int]] = []
        start = 0
        for codec in codecs.values():
            for channel, phasor in bound_channels(site, codec.config, "a source").items():
                if all(channel in layer for layer in self._layers):
                    self._layers.append({})
                next(own for own in self._layers if channel not in own)[channel] = start + phasor
            start += codec.phasor_station.size
        first = self._layers[0] if self._layers else {}
        origin = {int(channels.pmu[c]): int(self.codec.phasor_station[p]) for c, p in first.items()}
        self._takes = [(np.array(list(own)), np.array(list(own.values()))) for own in self._layers]
        self._trusted = np.isin(
            self.codec.phasor_station, [s for p, s in origin.items() if pmus[p].trusted]
        )
        self._scale = channels.primary_scale
        self.unseen = [name for pmu, name in enumerate(site.pmu_names) if pmu not in origin]
        self.period_ns = round(min(codec.config.period_s for codec in codecs.values()) * 1e9)
        carried = np.array(
            [c in first or channels.pmu[c] not in origin for c in range(len(channels))]
        )
        lent = {pmu: stations[station] for pmu, station in origin.items()}
        self.outgoing = Outgoing(site, carried, rate_word(self.period_ns), id_code, lent)
        self._station = np.array([origin.get(pmu, 0) for pmu in range(len(pmus))])
        self._is_seen = np.array([pmu in origin for pmu in range(len(pmus))])
        order = [origin[pmu] for pmu in sorted(origin)]
        self._analogs = _columns([len(station.analogs) for station in stations], order)
        self._digitals = _columns([len(station.digitals) for station in stations], order)

    def decode(
        self, instants: Sequence[tuple[int, Mapping[SenderKey, bytes]]]
    ) -> tuple[Frames, DataBlock]:
        """Return the frames to judge, and the block to publish once its angles are turned."""
        parts, quality = [], []
        for _, frames in instants:
            payloads = (
                payload_of(frames[key]) if key in frames else own
                for key, own in self._absent.items()
            )
            parts += [bytes(HEAD.size), *payloads, b"\0\0"]
            quality.append(max(frame[10] for frame in frames.values()))
        block = self.codec.decode(b"".join(parts))
        time_ns = np.array([time for time, _ in instants])
        values, unlocked = usable_values(self.codec, block), is_unlocked(block.stat)
        values[np.repeat(unlocked[:, self.codec.phasor_station] & self._trusted, 2, axis=1)] = (
            np.nan
        )
        judged = self._phasors(values)
        stat = np.where(self._is_seen, block.stat[:, self._station], np.uint16(Stat.ABSENT))
        # What is flagged as bad is not judged, but is passed on as it came, with its flag.
        sent = judged
        if (is_unusable(stat) | is_unlocked(stat)).any():
            raw = np.stack([block.magnitude, np.degrees(block.angle_rad)], axis=2).reshape(
                len(block), -1
            )
            sent = np.where(
                np.isfinite(judged),
                judged,
                self._phasors(np.where(np.abs(raw) < 1e15, raw, np.nan)),
            )
            covered = np.isfinite(judged) @ self.site.channels.membership > 0
            stat = np.where(covered, stat & np.uint16(~int(Stat.ERROR) & 0xFFFF), stat)
        frequency = np.where(self._is_seen, block.frequency_hz[:, self._station], np.nan)
        published = replace(
            self.outgoing.block(Frames(time_ns, sent), frequency, stat),
            time_quality=np.array(quality, np.uint8),
            rocof_hz_per_s=np.where(self._is_seen, block.rocof_hz_per_s[:, self._station], np.nan),
            analogs=block.analogs[:, self._analogs],
            digitals=block.digitals[:, self._digitals],
        )
        return Frames(time_ns, judged, is_unlocked(stat)), published

    def _phasors(self, values: Floats) -> Complexes:
        every = to_phasors(values, np.zeros(values.shape[1] // 2, bool))
        phasors = np.full((len(values), len(self._scale)), np.nan, np.complex64)
        for channels, own in reversed(self._takes):
            phasors[:, channels] = np.where(
                np.isfinite(every[:, own]),
                every[:, own] * self._scale[channels],
                phasors[:, channels],
            )
        return phasors


def _columns(counts: list[int], stations: list[int]) -> Ints:
    starts = np.cumsum([0, *counts])
    return np.array([k for own in stations for k in range(starts[own], starts[own + 1])], int)


def _absent_payload(codec: DataCodec) -> bytes:
    blank = codec.decode(bytes(codec.frame_size))
    for values in (
        blank.magnitude,
        blank.angle_rad,
        blank.frequency_hz,
        blank.rocof_hz_per_s,
        blank.analogs,
    ):
        values[:] = np.nan
    blank.stat[:] = Stat.ABSENT
    return payload_of(codec.encode(blank))
