"""The stream that truephase serves: a station for each PMU, under the site's own names."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from truephase.arrays import NS, Bools, Floats, Ints
from truephase.formats.c37.config import Config, Phasor, Station
from truephase.formats.c37.data import DataBlock, DataCodec, Stat
from truephase.measurements.frames import Frames
from truephase.measurements.site import Site


def rate_word(period_ns: int) -> int:
    """Return DATA_RATE: frames a second, or if negative, seconds a frame."""
    return (
        round(NS / period_ns)
        if 0 < period_ns <= 1.4 * NS
        else -min(round(period_ns / NS), 32767) or 1
    )


class Outgoing:
    def __init__(
        self,
        site: Site,
        carried: Bools,
        rate: int,
        id_code: int,
        origins: Mapping[int, Station] | None = None,
    ) -> None:
        """`carried` marks the channels to send; `origins` lends PMUs their analogs and digitals."""
        channels = self.channels = site.channels
        self.carried = np.flatnonzero(carried)
        stations = []
        for pmu, name in enumerate(site.pmu_names):
            own = self.carried[channels.pmu[self.carried] == pmu]
            phasors = tuple(Phasor(channels.labels[c], not channels.is_voltage[c]) for c in own)
            station = Station(
                name, pmu + 1, phasors, nominal_hz=50 if site.frequency_hz < 55 else 60
            )
            if origin := (origins or {}).get(pmu):
                station = replace(
                    station,
                    analogs=origin.analogs,
                    digitals=origin.digitals,
                    float_analogs=origin.float_analogs,
                )
            stations.append(station)
        self.codec = DataCodec(Config(id_code, tuple(stations), rate))

    def block(self, frames: Frames, frequency_hz: Floats, stat: Ints | None = None) -> DataBlock:
        """Return frames ready to encode, with no analogs or digitals filled in."""
        stations = self.codec.config.stations
        phasors = frames.phasors[:, self.carried]
        present = np.isfinite(frames.phasors) @ self.channels.membership > 0
        stat = np.zeros(present.shape, np.uint16) if stat is None else stat
        silent = ~present & (stat & int(Stat.ERROR) == 0)
        return DataBlock(
            frames.time_ns,
            np.zeros(len(frames), np.uint8),
            stat | silent * np.uint16(Stat.ABSENT),
            np.abs(phasors),
            np.angle(phasors),
            frequency_hz,
            np.zeros(present.shape),
            np.zeros((len(frames), sum(len(station.analogs) for station in stations))),
            np.zeros((len(frames), sum(len(station.digitals) for station in stations)), np.uint16),
        )
