"""Decode one instant of all the senders as one concentrator's frame, and bind it to the site."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from truephase.arrays import NS, Complexes, Floats, Ints, unit
from truephase.formats.c37.config import Config
from truephase.formats.c37.data import (
    POOR_MESSAGE_TIME,
    DataBlock,
    DataCodec,
    Stat,
    is_unlocked,
    is_unusable,
)
from truephase.formats.c37.framing import HEAD, payload_of
from truephase.live.transport.aligner import SenderKey
from truephase.live.transport.outgoing import Origin, Outgoing, Style, rate_word
from truephase.live.transport.stamps import StampWatch
from truephase.measurements.frames import Frames
from truephase.measurements.site import Site

_LEAP_FLAGS = 0x70
_PAYLOAD = slice(HEAD.size, -2)
_SAME_DEVICE = 5e-4  # Ten times the rounding of an integer angle, and under any two PTs' errors.
_LASTING_FRAMES = 20  # Longer than two filters of one device disagree after a step.


class Item(NamedTuple):
    """One sender's frame."""

    codec: DataCodec
    frame: bytes
    stamp_ns: int
    watch: StampWatch


class Incoming:
    """For one set of configurations. Where two senders carry a PMU, the first with data counts."""

    def __init__(
        self,
        site: Site,
        codecs: Mapping[SenderKey, DataCodec],
        bound: Mapping[SenderKey, Mapping[str, int]],
        style: Style,
    ) -> None:
        """`bound` gives each sender's phasor for each of the site's channels that it carries."""
        self.site, self.codecs, channels = site, dict(codecs), site.channels
        stations = tuple(station for codec in codecs.values() for station in codec.config.stations)
        self.codec = DataCodec(Config(0, stations, 1), sys.maxsize)
        self._absent = {key: _absent_payload(codec) for key, codec in codecs.items()}
        self._sender = np.repeat(
            np.arange(len(codecs)), [len(c.config.stations) for c in codecs.values()]
        )
        """Each station's."""
        # Each layer gives channels a phasor; later layers fill in for earlier ones.
        layers: list[dict[int, int]] = [{}]
        start, place = 0, {name: channel for channel, name in enumerate(channels.names)}
        for key, codec in codecs.items():
            for channel, phasor in ((place[n], k) for n, k in bound[key].items() if n in place):
                if all(channel in layer for layer in layers):
                    layers.append({})
                next(layer for layer in layers if channel not in layer)[channel] = start + phasor
            start += codec.phasor_station.size
        self._takes = [
            (np.array(list(layer), int), np.array(list(layer.values()), int)) for layer in layers
        ]
        self._stations = np.full((len(layers), len(site.pmu_names)), -1)
        """Layers by PMUs: the station, or -1."""
        for layer, (taken, phasors) in zip(self._stations, self._takes, strict=True):
            layer[channels.pmu[taken]] = self.codec.phasor_station[phasors]
        self.unseen = [
            n for n, station in zip(site.pmu_names, self._stations[0], strict=True) if station < 0
        ]
        self._firsts = np.flatnonzero(np.diff(channels.pmu, prepend=-1))
        origins = self._origins(set(layers[0].values()))
        carried = (
            np.isin(np.arange(len(channels)), list(layers[0]))
            | (self._stations[0] < 0)[channels.pmu]
        )
        self._period_ns = np.array([round(c.config.period_s * NS) for c in codecs.values()])
        period_ns = int(self._period_ns.min())
        described = [phasor for station in stations for phasor in station.phasors]
        sources = {channel: described[phasor] for channel, phasor in layers[0].items()}
        self.outgoing = Outgoing(site, carried, rate_word(period_ns), style, origins, sources)
        copies = [
            (c, k) for layer in layers[1:] for c, k in layer.items() if channels.is_voltage[c]
        ]
        self._copies = np.array([(layers[0][c], k, c) for c, k in copies], int).reshape(-1, 3).T
        """Each voltage that two senders carry: the first's phasor, the other's, and its channel."""
        self._frames_apart = np.zeros(len(copies), int)
        order = [station for station in self._stations[0].tolist() if station >= 0]
        self._analogs = _columns([len(station.analogs) for station in stations], order)
        self._digitals = _columns([len(station.digitals) for station in stations], order)

    def _origins(self, bound: set[int]) -> dict[int, Origin]:
        """A station that is one PMU alone lends it its other phasors, which turn with its clock."""
        stations, first = self.codec.config.stations, self._stations[0].tolist()
        phasors = [phasor for station in stations for phasor in station.phasors]
        origins, others, scales = {}, list[int](), list[float]()
        for pmu, station in enumerate(first):
            if station >= 0:
                candidates = np.flatnonzero(self.codec.phasor_station == station).tolist()
                candidates = [k for k in candidates if k not in bound] * (first.count(station) == 1)
                origins[pmu], spec = (
                    Origin(stations[station], [phasors[k] for k in candidates]),
                    self.site.spec.pmu[pmu],
                )
                others += candidates
                scales += [
                    spec.ct_ratio if phasors[k].is_current else spec.voltage_scale
                    for k in candidates
                ]
        self._others, self._other_scales = np.array(others, int), np.array(scales, np.float32)
        return origins

    def decode(
        self, instants: Sequence[tuple[int, Mapping[SenderKey, Item]]]
    ) -> tuple[Frames, DataBlock, Floats]:
        """Return the frames to judge, the block to publish once its angles are turned, and frames
        by PMUs: how many seconds later than their own stamps they are."""
        block, quality, late_s = self._joined(instants)
        time_ns, station_of = np.array([time for time, _ in instants]), self.codec.phasor_station
        angle_rad = block.angle_rad
        if late_s.any():  # Angles are against a wave that starts at the stamp's whole second.
            angle_rad = (
                angle_rad
                - 2 * np.pi * np.remainder(self.site.frequency_hz * late_s, 1)[:, station_of]
            )
        size = np.where(np.abs(block.magnitude) < 1e15, block.magnitude, np.nan)
        every = size.astype(np.float32) * unit(angle_rad.astype(np.float32))
        unusable = is_unusable(block.stat)
        # Each PMU's STAT and the rest come from the first of its stations that has sound data.
        station = np.broadcast_to(self._stations[0], (len(block), len(self._firsts)))
        rows = np.arange(len(block))[:, None]
        for layer in self._stations[1:]:
            station = np.where(
                unusable[rows, station] & (layer >= 0) & ~unusable[:, layer], layer, station
            )
        seen = station >= 0
        stat = np.where(seen, block.stat[rows, station], np.uint16(Stat.ABSENT))
        unlocked = is_unlocked(stat)
        usable = np.where(unusable[:, station_of], np.nan, every) if unusable.any() else every
        sent = judged = self._channels(usable)
        if self._frames_apart.size:
            first, other = usable[:, self._copies[0]], usable[:, self._copies[1]]
            apart = np.abs(first - other) - _SAME_DEVICE * np.abs(first)
            self._frames_apart += (apart > 0).sum(axis=0)
            self._frames_apart *= ~(apart <= 0).any(axis=0)
        if (lost := unlocked & self.site.channels.trusted).any():
            judged = np.where(lost[:, self.site.channels.pmu], np.nan, judged)
        if unusable.any():  # What is flagged as bad is not judged, but is passed on with its flag.
            sent = np.where(np.isfinite(sent), sent, self._channels(every))
        frequency, rocof = (
            np.where(seen, series[rows, station], np.nan)
            for series in (block.frequency_hz, block.rocof_hz_per_s)
        )
        others = every[:, self._others] * self._other_scales
        published = replace(
            self.outgoing.block(Frames(time_ns, sent), frequency, stat, others),
            time_quality=quality,
            rocof_hz_per_s=rocof,
            analogs=block.analogs[:, self._analogs],
            digitals=block.digitals[:, self._digitals],
        )
        return Frames(time_ns, judged, unlocked), published, late_s[rows, station] * seen

    def namesakes(self) -> dict[tuple[SenderKey, int], str]:
        """Return the stations that pass for a PMU and are another device, with that PMU's name.

        Each is given by its sender and its number there. Two paths from one device agree.
        """
        found, keys = {}, list(self.codecs)
        for _, phasor, channel in self._copies.T[self._frames_apart >= _LASTING_FRAMES].tolist():
            station = int(self.codec.phasor_station[phasor])
            first = int(np.searchsorted(self._sender, self._sender[station]))
            name = self.site.pmu_names[self.site.channels.pmu[channel]]
            found[keys[self._sender[station]], station - first] = name
        return found

    def _joined(
        self, instants: Sequence[tuple[int, Mapping[SenderKey, Item]]]
    ) -> tuple[DataBlock, Ints, Floats]:
        """Return all the stations' data, each time quality, and each station's lateness."""
        parts, qualities, lates = [], [], []
        for time_ns, items in instants:
            absent_items = list(map(items.get, self._absent))
            parts.append(bytes(HEAD.size))
            parts += [
                i.frame[_PAYLOAD] if i else a
                for i, a in zip(absent_items, self._absent.values(), strict=True)
            ]
            parts.append(b"\0\0")
            qualities.append([item.frame[10] if item else 0 for item in absent_items])
            lates.append([time_ns - item.stamp_ns if item else 0 for item in absent_items])
        late_ns = np.array(lates)
        late_ns *= np.abs(late_ns) > self._period_ns // 4
        block, quality = self.codec.decode(b"".join(parts)), np.array(qualities, np.uint8)
        # A concentrator's time quality is the worst of its PMUs', so it says nothing of any one.
        alone = np.bincount(self._sender)[self._sender] == 1
        poor = (quality[:, self._sender] & 15 >= POOR_MESSAGE_TIME) & alone
        block.stat[poor] |= np.uint16(Stat.SYNC_LOST)
        worst = (quality & 15).max(axis=1) | np.bitwise_or.reduce(quality & _LEAP_FLAGS, axis=1)
        return block, worst, late_ns[:, self._sender] / NS

    def _channels(self, every: Complexes) -> Complexes:
        scale = self.site.channels.primary_scale.astype(np.float32)
        phasors = np.full((len(every), len(scale)), np.nan, np.complex64)
        for channels, take in reversed(self._takes):
            values = every[:, take] * scale[channels]
            phasors[:, channels] = np.where(np.isfinite(values), values, phasors[:, channels])
        return phasors


def _columns(counts: list[int], stations: list[int]) -> Ints:
    starts = np.cumsum([0, *counts])
    return np.array(
        [k for station in stations for k in range(starts[station], starts[station + 1])], int
    )


@lru_cache(maxsize=4096)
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
