"""Which PMU each station is, and the order in which the PMUs are published.

A PMU is known by its name, everywhere in the monitor. A site file gives the names. Without one, a
station gets a name when it is first heard, and keeps it by its station name and ID code.
"""

import logging
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import chain, count

import numpy as np
from pydantic import TypeAdapter

from truephase.errors import InputError, listed
from truephase.formats.c37.config import Config, Station
from truephase.formats.recordings.binding import Binder
from truephase.formats.recordings.captures import config_columns
from truephase.formats.recordings.inference import station_of, stations_of
from truephase.live.transport.addresses import Source
from truephase.measurements.site import Site, site_of_pmus
from truephase.measurements.spec import LABELS, MAX_PMUS, PmuSpec
from truephase.stored import RECORDS

log = logging.getLogger("truephase")


@dataclass
class Known:
    """One PMU."""

    name: str
    station: str
    id_code: int | None = None
    labels: list[str] = field(default_factory=list)
    """Every channel that it has had."""
    sender: tuple[str, str] | None = None
    """Its source and address, which are noted only where another has its name and code."""


@dataclass
class RelayMemory:
    """What the relay stores. These two records are its schema."""

    pmus: list[Known] = field(default_factory=list)
    from_file: bool = False
    frequency_hz: float | None = None
    layout: str = ""
    changes: int = 0
    """Both as `StreamServer` has them."""

    @staticmethod
    def read(text: str | None, channels: Sequence[str] = ()) -> "RelayMemory":
        """Earlier releases stored none, but the `channels` that they judged name their PMUs."""
        if text is not None:
            return _MEMORY.validate_json(text)[0]
        pmus: dict[str, Known] = {}
        for name, _, label in (own.rpartition(".") for own in channels):
            pmus.setdefault(name, Known(name, name)).labels.append(label)
        return RelayMemory(list(pmus.values()))

    def as_json(self) -> str:
        return _MEMORY.dump_json((self,)).decode()


_MEMORY = TypeAdapter(tuple[RelayMemory], config=RECORDS)


class Roster:
    def __init__(
        self, feeder: str, memory: RelayMemory, site: Site | None, frequency_hz: float | None
    ) -> None:
        """`frequency_hz` is the stated one, if any."""
        self.feeder, self.memory = feeder, memory
        if memory.from_file and site is None:  # Those names were the file's, not the stations'.
            memory.pmus = []
        self._new: dict[str, str] = {}
        """The source of each PMU that has no place yet."""
        self.use(site, frequency_hz)

    def use(self, site: Site | None, frequency_hz: float | None) -> None:
        """Take a site file as it now is. Its PMUs keep their places, and new ones come last."""
        memory, self._site, self._stated_hz = self.memory, None, frequency_hz
        memory.from_file = site is not None
        if site is not None:
            specs, known = {pmu.name: pmu for pmu in site.spec.pmu}, {k.name for k in memory.pmus}
            memory.pmus = [own for own in memory.pmus if own.name in specs]
            memory.pmus += [Known(name, name) for name in specs if name not in known]
            ordered = tuple(specs[own.name] for own in memory.pmus)
            self._site = replace(site, spec=site.spec.model_copy(update={"pmu": ordered}))

    def site(self, urls: Sequence[str] = ()) -> Site:
        """Return the same object until the PMUs change. New ones take the order of the `urls`."""
        if self._site is None:
            pmus, rank = self.memory.pmus, {url: place for place, url in enumerate(urls)}
            pmus.sort(key=lambda own: rank.get(self._new.get(own.name, ""), -1))
            tables = [{"name": k.name, "channels": {n: n for n in k.labels}} for k in pmus]
            specs = [PmuSpec.model_validate(table) for table in tables]
            frequency_hz = self._stated_hz or self.memory.frequency_hz
            self._site, self._new = site_of_pmus(self.feeder, specs, frequency_hz), {}
        return self._site

    @property
    def id_codes(self) -> dict[str, int]:
        return {own.name: own.id_code for own in self.memory.pmus if own.id_code is not None}

    def bind(self, config: Config, source: Source, peer: str) -> dict[str, int]:
        """Return which of a sender's phasors each channel is, by the channel's name.

        Raises:
            InputError: none of them is of use.
        """
        if not self.memory.from_file:
            bound = self._found(config, source, peer)
            problem = "has a voltage phasor. Name their channels in a site file"
        else:
            bound = self._stated(config, source)
            problem = "is a PMU of the site. Set 'station' and 'channels' in the site file"
        if not bound:
            names = listed([station.label for station in config.stations])
            raise InputError(f"{source.url}: none of its stations ({names}) {problem}.")
        return bound

    def _stated(self, config: Config, source: Source) -> dict[str, int]:
        bound = _bound_by_file(self.site(), config, source)
        codes = [station.id_code for station in config.stations for _ in station.phasors]
        known = {own.name: own for own in self.memory.pmus}
        for channel, phasor in bound.items():
            known[channel.rpartition(".")[0]].id_code = codes[phasor]
        return bound

    def unnamed(self, config: Config, bound: Collection[int]) -> list[str]:
        """Return the names that a station shares with another, if the site has only the other."""
        station = [k for k, own in enumerate(config.stations) for _ in own.phasors]
        used = Counter(config.stations[k].label for k in {station[phasor] for phasor in bound})
        sent = Counter(own.label for own in config.stations)
        return [name for name in used if sent[name] > used[name] and self.memory.from_file]

    def _found(self, config: Config, source: Source, peer: str) -> dict[str, int]:
        bound, taken, start = dict[str, int](), set[str](), 0
        for station in config.stations:
            wanted = not source.stations or station.id_code in source.stations
            phasors = _channels_of(station) if wanted else {}
            if phasors and (known := self._recognised(station, (source.url, peer), taken)):
                taken.add(known.name)
                if not phasors.keys() <= {*known.labels}:
                    known.labels = [own for own in LABELS if own in (*known.labels, *phasors)]
                    self._site = None
                bound |= {f"{known.name}.{label}": start + k for label, k in phasors.items()}
            start += len(station.phasors)
        return bound

    def _recognised(
        self, station: Station, sender: tuple[str, str], taken: Collection[str]
    ) -> Known | None:
        """Return the PMU that a station is, other than those `taken`. It may be a new one."""

        def likeness(known: Known) -> tuple[bool, ...]:
            url, address = known.sender or ("", "")
            same_host = (url, address.rpartition(":")[0]) == (
                sender[0],
                sender[1].rpartition(":")[0],
            )
            return known.id_code is not None, known.sender == sender, same_host, not known.sender

        alike = [
            own
            for own in self.memory.pmus
            if own.station == station.label and own.id_code in (None, station.id_code)
            if own.name not in taken
        ]
        known = max(alike, key=likeness) if alike else self._admit(station, sender[0])
        if known is not None:
            known.id_code = station.id_code
        if self.memory.frequency_hz is None:
            self.memory.frequency_hz, self._site = float(station.nominal_hz), None
        return known

    def _admit(self, station: Station, url: str) -> Known | None:
        pmus, label = self.memory.pmus, station.label[:240]
        if len(pmus) >= MAX_PMUS:
            log.warning("%s: %r is left out, since there are %d PMUs.", url, label, MAX_PMUS)
            return None
        used, coded = {own.name.lower() for own in pmus}, f"{label} ({station.id_code})"
        names = chain([label, coded], (f"{coded} {number}" for number in count(2)))
        pmus.append(Known(next(n for n in names if n.lower() not in used), station.label))
        self._new[pmus[-1].name], self._site = url, None
        return pmus[-1]

    def tell_apart(self, station: Station, sender: tuple[str, str], heard: Collection[str]) -> bool:
        """Make a station another PMU than those being `heard`; return False if only a file can."""
        known = None if self.memory.from_file else self._recognised(station, sender, heard)
        if known is not None:
            for other in self.memory.pmus:
                other.sender = None if other.sender == sender else other.sender
            known.sender, self._site = sender, None
        return known is not None


@lru_cache(maxsize=4096)
def _channels_of(station: Station) -> dict[str, int]:
    """Return which of a station's phasors each of its channels is, if it has a voltage."""
    columns = config_columns(Config(0, (station,), 1))
    names = [station_of(column, None)[1] for column in columns[::2]]
    found = stations_of([(column, None, np.nan) for column in columns])
    return {k: names.index(name) for own in found[:1] for k, name in own["channels"].items()}


@lru_cache(maxsize=8)
def _binder(site: Site) -> Binder:
    return Binder(site)


@lru_cache(maxsize=4096)
def _bound_by_file(site: Site, config: Config, source: Source) -> dict[str, int]:
    columns = config_columns(config)
    chosen = [
        k
        for k, column in enumerate(columns)
        if not source.stations or column.id_code in source.stations
    ]
    bounds = _binder(site).bind([columns[k] for k in chosen], source.url, hint=False)
    pairs = zip(chosen[::2], bounds[::2], strict=True)
    return {site.channel_names[b.channel]: k // 2 for k, b in pairs if b and b.channel is not None}
