"""Match a file's columns to a site's channels, with their scales to primary values."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from truephase.errors import InputError
from truephase.formats.c37.config import short_names
from truephase.formats.recordings.spellings import is_positive_sequence, label_of, split_signal
from truephase.formats.recordings.stream import Column, Part
from truephase.formats.tables.names import squeezed, word_runs, words
from truephase.measurements.site import Site
from truephase.measurements.spec import LABELS, Label, PmuSpec

SCALES = {"V": 1.0, "kV": 1e3, "A": 1.0, "kA": 1e3, "deg": 1.0, "rad": 180 / math.pi}


@dataclass(frozen=True)
class Bound:
    """What one column is to the site."""

    pmu: int
    channel: int | None
    """None for another phasor of that PMU, such as its positive sequence."""
    part: Part
    scale: float


class Binder:
    """The site file's mapping comes first; then the PMU's name with a common channel name."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self._places = list(zip(site.channels.pmu.tolist(), site.channels.labels, strict=True))
        self._channel = {pair: index for index, pair in enumerate(self._places)}
        short = short_names(site.pmu_names)
        self._identities = [
            (k, code, pmu.address)
            for k, pmu in enumerate(site.spec.pmu)
            if (code := _id_code(pmu)) is not None or pmu.address
        ]
        self._of_station: dict[str, list[int]] = {}
        for index, pmu in enumerate(site.spec.pmu):
            for station in set(map(squeezed, (pmu.station or pmu.name, pmu.name, short[index]))):
                self._of_station.setdefault(station, []).append(index)
        self._mapping: dict[str, set[int]] = {}
        """The PMUs whose own mappings could claim a column of this squeezed name."""
        for index, pmu in enumerate(site.spec.pmu):
            for mapped in pmu.channels.values():
                is_pair = not isinstance(mapped, str)
                for text in map(squeezed, mapped if is_pair else [str(mapped)]):
                    for key in (text, squeezed(pmu.station or pmu.name) + text):
                        self._mapping.setdefault(key, set()).add(index)
        self._standard = {name.casefold(): index for index, name in enumerate(site.channel_names)}
        self._exact = {(p.station or p.name).casefold(): k for k, p in enumerate(site.spec.pmu)}

    def bind(
        self, columns: Sequence[Column], source: Path | str, *, hint: bool = True
    ) -> list[Bound | None]:
        """Return what each column is, or None. With `hint`, a file's name may give the PMU."""
        hinted = self._named_by(Path(source)) if hint else None
        columns = [self._identified(column) for column in columns]
        bounds = [self._bind(column, hinted) for column in columns]
        # A mapping is for the user's own files; what truephase wrote has the standard names.
        mapped = {bound.channel for bound in bounds if bound is not None}
        for index, column in enumerate(columns):
            channel, bound = self._standard.get(column.signal.casefold()), bounds[index]
            is_free = channel not in mapped and not (bound and bound.channel is not None)
            if column.part and channel is not None and is_free:
                pmu, label = self._places[channel]
                bounds[index] = self._bound(pmu, label, column.part, column)
        self._bind_by_station(columns, bounds)
        if not self.site.has_model:
            self._take_positive_sequences(columns, bounds)
        seen: dict[tuple[int, bool], Column] = {}
        for column, bound in zip(columns, bounds, strict=True):
            if bound is not None and bound.channel is not None:
                other = seen.setdefault((bound.channel, bound.part in ("mag", "re")), column)
                if other is not column:
                    raise InputError(
                        f"{source}: the columns {other.name!r} and {column.name!r} both stand for "
                        f"{self.site.channel_names[bound.channel]}. Remove one, or choose with "
                        "'channels' in the site file."
                    )
        return bounds

    def _identified(self, column: Column) -> Column:
        """An ID code or an address in the site file decides which station is a PMU."""
        if column.id_code is None or not self._identities or column.station is None:
            return column
        pmus, named = self.site.spec.pmu, self._exact.get(column.station.casefold())
        matching = [
            pmu
            for pmu, code, address in self._identities
            if code in (None, column.id_code)
            and (address is None or column.address in (None, address))
            if code is not None or pmu == named
        ]
        if matching:
            name = pmus[named if named is not None and named in matching else matching[0]].name
        elif named is not None and (pmus[named].id_code is not None or pmus[named].address):
            name = "?"
        else:
            return column
        rest, signal = column.name[len(column.station) :], column.signal[len(column.station) :]
        signal = re.sub(r" #\d+$", "", signal)
        return replace(column, name=name + rest, signal=name + signal, station=name)

    def _bind_by_station(self, columns: Sequence[Column], bounds: list[Bound | None]) -> None:
        """Give what is left to the PMU of the same station, as `UTIL_P800` is `P800`'s.

        A station is a PMU's if its other columns are, or if it ends in that PMU's name.
        """
        left = [k for k, (c, b) in enumerate(zip(columns, bounds, strict=True)) if c.part and not b]
        if not left:
            return
        split = [split_signal(column.signal, column.station) for column in columns]
        owners: dict[str, set[int]] = {}
        for (station, _), bound in zip(split, bounds, strict=True):
            if bound is not None and station:
                owners.setdefault(station, set()).add(bound.pmu)
        present = {b.pmu for b in bounds if b is not None and b.channel is not None}
        for index in left:
            column, (station, name), label = columns[index], split[index], None
            if (pmus := owners.get(station)) is None:
                parts = words(station)
                ends = {"".join(parts[start:]) for start in range(1, len(parts))}
                pmus = {k for end in ends for k in self._of_station.get(end, ())}
                label = column.label or label_of(name)
                if label and pmus & present:  # Another feeder's PMU of the same name.
                    continue
            if len(pmus) == 1 and column.part:
                pmu = min(pmus)
                label = None if label in self.site.spec.pmu[pmu].channels else label
                bounds[index] = self._bound(pmu, label, column.part, column)

    def _take_positive_sequences(
        self, columns: Sequence[Column], bounds: list[Bound | None]
    ) -> None:
        """Without a model, a positive sequence stands in where a PMU has no phases."""
        kind = self.site.channels.is_voltage
        phased = {(b.pmu, kind[b.channel]) for b in bounds if b and b.channel is not None}
        for index, (column, bound) in enumerate(zip(columns, bounds, strict=True)):
            name = split_signal(column.signal, column.station)[1]
            if bound and bound.channel is None and is_positive_sequence(name):
                is_voltage = not re.match(r"i|.*current|.*i$", squeezed(name))
                if (bound.pmu, is_voltage) not in phased:
                    label: Label = "VA" if is_voltage else "IA"
                    bounds[index] = self._bound(bound.pmu, label, bound.part, column)

    def owners(self, columns: Sequence[Column], bounds: Sequence[Bound | None]) -> dict[int, int]:
        """Return the PMU of each status or frequency column."""
        pmus = {k: self.owner(c, bounds) for k, c in enumerate(columns) if c.role and not bounds[k]}
        return {column: pmu for column, pmu in pmus.items() if pmu is not None}

    def owner(self, column: Column, bounds: Sequence[Bound | None]) -> int | None:
        """Return the PMU of a column that is no phasor, among `bounds` of the same table."""
        column = self._identified(column)
        parts = words(column.signal)
        for start in range(len(parts)):
            prefixes = {"".join(parts[start:stop]) for stop in range(start + 1, len(parts))}
            if (pmu := self._longest_of(prefixes)) is not None:
                return pmu
        pmus = {bound.pmu for bound in bounds if bound is not None}
        is_bare = (len(parts) <= 2 and not column.station) or len(bounds) <= 3
        return pmus.pop() if len(pmus) == 1 and is_bare else None

    def _named_by(self, path: Path) -> int | None:
        is_inside = path.parent.is_file()  # A workbook or an archive.
        for text in (path.name, path.parent.name, path.parent.parent.name * is_inside):
            if (pmu := self._longest_of(word_runs(text))) is not None:
                return pmu
        return None

    def _longest_of(self, texts: set[str]) -> int | None:
        """Return the PMU whose station is the longest of these texts; the first among equals."""
        found = [(-len(text), pmu) for text in texts for pmu in self._of_station.get(text, ())]
        return min(found)[1] if found else None

    def _bind(self, column: Column, hinted: int | None) -> Bound | None:
        signal, name = squeezed(column.signal), squeezed(column.name)
        station_key = squeezed(column.station or "")
        # A format's station field may name the recorder, with the PMU in the channel's name.
        readings = [signal, signal.removeprefix(station_key)] if station_key else [signal]
        owners = [
            (pmu, text[len(s) :])
            for text in readings
            for s in (text[:length] for length in range(len(text), -1, -1))
            for pmu in self._of_station.get(s, ())
        ]
        # Names such as P1-1 and P11 differ only as they are written.
        prefix, _, tail = column.signal.rpartition(".")
        if (exact := self._exact.get(prefix.casefold())) is not None:
            owners = [(exact, squeezed(tail))]
        elif hinted is not None:
            owners += [(hinted, text) for text in readings]
        claimants = {*self._mapping.get(signal, ()), *self._mapping.get(name, ())}
        for index in sorted(claimants | {owner for owner, _ in owners}):
            pmu = self.site.spec.pmu[index]
            rests = [rest for owner, rest in owners if owner == index]
            for label, mapped in pmu.channels.items():
                if isinstance(mapped, str):
                    whole = squeezed(mapped) == signal and not label_of(mapped)
                    whole &= hinted in (None, index) or not self._maps(hinted, mapped)
                    if column.part and (whole or squeezed(mapped) in rests):
                        return self._bound(index, label, column.part, column)
                    continue
                parts: tuple[Part, Part] = ("re", "im") if pmu.rectangular else ("mag", "ang")
                station = squeezed(pmu.station or pmu.name)
                for part, text in zip(parts, map(squeezed, mapped), strict=True):
                    if name == station + text or (name == text and hinted in (None, index)):
                        return self._bound(index, label, part, column)
        if column.part is None:
            return None
        for index, rest in owners:
            pmu = self.site.spec.pmu[index]
            pair = _LINE_PAIRS.get(rest) if pmu.voltage == "line-to-line" else None
            if (known := pair or column.label or label_of(rest)) and known not in pmu.channels:
                return self._bound(index, known, column.part, column)
        return self._other_phasor(column, column.part)

    def _maps(self, pmu: int | None, channel: str) -> bool:
        return pmu is not None and channel in self.site.spec.pmu[pmu].channels.values()

    def _other_phasor(self, column: Column, part: Part) -> Bound | None:
        parts = words(column.signal)
        prefixes = {"".join(parts[:count]) for count in range(1, len(parts))}
        pmu = self._longest_of(prefixes)
        return None if pmu is None else self._bound(pmu, None, part, column)

    def _bound(self, index: int, label: Label | None, part: Part, column: Column) -> Bound:
        pmu, units = self.site.spec.pmu[index], self.site.spec.recording
        if part == "ang":
            unit = pmu.angle_unit or (column.unit in ("deg", "rad") and column.unit)
            scale = SCALES[unit or units.angle_unit or "deg"]
        elif label is not None and LABELS.index(label) < 3:
            scale = SCALES[column.unit or units.voltage_unit or "V"] * pmu.voltage_scale
        else:
            scale = SCALES[column.unit or units.current_unit or "A"] * pmu.ct_ratio
        return Bound(index, self._channel.get((index, label)) if label else None, part, scale)


def _id_code(pmu: PmuSpec) -> int | None:
    """A station without a name goes by `ID` and its code, and any other answers to that too."""
    spelled = re.fullmatch(r"ID(\d{1,5})", pmu.station or "")
    return int(spelled[1]) if spelled and pmu.id_code is None else pmu.id_code


_LINE_PAIRS: dict[str, Label] = {"vab": "VA", "vbc": "VB", "vca": "VC"}
