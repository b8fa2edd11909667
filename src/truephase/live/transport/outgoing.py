"""The stream that truephase serves: a station for each PMU, under the site's own names."""

import logging
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from truephase.arrays import NS, Bools, Complexes, Floats, Ints
from truephase.errors import InputError
from truephase.formats.c37.config import PHASE_ADJUSTED, Config, Phasor, Station, encode_config
from truephase.formats.c37.data import DataBlock, DataCodec, Stat
from truephase.formats.c37.framing import MAX_FRAME, FrameError
from truephase.formats.recordings.spellings import sequence_of
from truephase.measurements.frames import Frames
from truephase.measurements.site import Site
from truephase.measurements.spec import LABELS

log = logging.getLogger("truephase")

_PHASE_A = 4  # CFG-3's code.
TOO_LARGE = "too many channels to publish, since a frame holds 65,535 bytes. Split the feeder."


def rate_word(period_ns: int) -> int:
    """Return DATA_RATE: frames a second, or if negative, seconds a frame."""
    return (
        round(NS / period_ns)
        if 0 < period_ns <= 1.4 * NS
        else -min(round(period_ns / NS), 32767) or 1
    )


@dataclass(frozen=True)
class Origin:
    """The station that a PMU's data comes from, with its phasors that the site has no use for."""

    station: Station
    others: Sequence[Phasor] = ()


@dataclass(frozen=True)
class Style:
    """What is said of the stream besides its PMUs' own words."""

    id_code: int = 1
    repairs: bool = False
    known_codes: Mapping[str, int] = field(default_factory=dict)
    """The ID code that each PMU had when it was last heard, by name."""


class Outgoing:
    def __init__(
        self,
        site: Site,
        carried: Bools,
        rate: int,
        style: Style,
        origins: Mapping[int, Origin] | None = None,
        sources: Mapping[int, Phasor] | None = None,
    ) -> None:
        """`carried` marks the channels to send; `origins` lend PMUs all else that they had.

        `sources` are the phasors that the channels come from.
        """
        channels, origins, sources = site.channels, origins or {}, sources or {}
        self._firsts = np.flatnonzero(np.diff(channels.pmu, prepend=-1))
        stations, order, others = [], list[int](), count(len(channels))
        for pmu, code in enumerate(_id_codes(site, origins, style.known_codes)):
            of_pmu = np.flatnonzero(carried & (channels.pmu == pmu)).tolist()
            phasors = [
                _described(
                    Phasor(label, label[0] == "I", component=_PHASE_A + LABELS.index(label) % 3),
                    sources.get(channel),
                    style,
                )
                for channel, label in ((own, channels.labels[own]) for own in of_pmu)
            ]
            station = Station(
                site.pmu_names[pmu], code, (), nominal_hz=50 if site.frequency_hz < 55 else 60
            )
            if origin := origins.get(pmu):
                phasors += [
                    _described(
                        Phasor(p.name, p.is_current, component=p.component or sequence_of(p.name)),
                        p,
                        style,
                    )
                    for p in origin.others
                ]
                of_pmu += [next(others) for _ in origin.others]
                lent = origin.station
                station = replace(
                    station,
                    analogs=lent.analogs,
                    digitals=lent.digitals,
                    float_analogs=lent.float_analogs,
                    global_id=lent.global_id,
                    description=lent.description,
                )
            stations.append(replace(station, phasors=tuple(phasors)))
            order += of_pmu
        self._order = np.array(order, int)
        self.codec = DataCodec(Config(style.id_code, tuple(stations), rate), sys.maxsize)
        self._widths = [
            sum(len(getattr(s, key)) for s in stations) for key in ("analogs", "digitals")
        ]

    def block(
        self,
        frames: Frames,
        frequency_hz: Floats,
        stat: Ints | None = None,
        others: Complexes | None = None,
    ) -> DataBlock:
        """Return frames ready to encode, with no analogs or digitals filled in.

        `others` are the origins' other phasors, PMU after PMU.
        """
        every = frames.phasors if others is None else np.hstack([frames.phasors, others])
        phasors = every[:, self._order]
        present = np.logical_or.reduceat(np.isfinite(frames.phasors), self._firsts, axis=1)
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
            np.zeros((len(frames), self._widths[0])),
            np.zeros((len(frames), self._widths[1]), np.uint16),
        )


def _described(phasor: Phasor, source: Phasor | None, style: Style) -> Phasor:
    """Add what CFG-3 says has been done to a phasor, by its source and here."""
    source = source or phasor
    modifications = source.modifications | PHASE_ADJUSTED * style.repairs
    return replace(phasor, modifications=modifications, user_flags=source.user_flags)


def _id_codes(site: Site, origins: Mapping[int, Origin], known: Mapping[str, int]) -> list[int]:
    """Keep each station's own code, unless an earlier one has it too."""
    wanted = [
        origins[k].station.id_code if k in origins else known.get(pmu.name, pmu.id_code)
        for k, pmu in enumerate(site.spec.pmu)
    ]
    free, codes = (code for code in count(1) if code not in wanted), list[int]()
    for code in wanted:
        codes.append(next(free) if code is None or code in codes else code)
    return codes


def check_size(site: Site) -> None:
    """Say at the start if the site's stream is too large for one frame, or for CFG-2."""
    codec = Outgoing(site, np.ones(len(site.channels), bool), 1, Style()).codec
    if codec.frame_size > MAX_FRAME:
        raise InputError(f"{site.path}: {TOO_LARGE}")
    try:
        encode_config(codec.config)
    except FrameError:
        log.warning(
            "The stream's CFG-2 would be over 65,535 bytes, which is about 430 PMUs of six "
            "phasors. Subscribers get CFG-3 instead, whichever they ask for."
        )
