"""Every phasor of a recording under its own name, with no site to go by."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from truephase.arrays import Floats, Ints, wrap
from truephase.errors import listed
from truephase.formats.c37.data import is_unusable
from truephase.formats.notes import Notes
from truephase.formats.recordings.alignment import aligned
from truephase.formats.recordings.angles import Source, angle_units
from truephase.formats.recordings.binding import SCALES
from truephase.formats.recordings.flags import pmu_words, with_bad_clocks
from truephase.formats.recordings.opening import gathered_notes
from truephase.formats.recordings.spellings import label_of, split_signal
from truephase.formats.recordings.stream import Column, Stream
from truephase.formats.recordings.survey import Place, surveyed
from truephase.formats.recordings.taps import Link, Tap
from truephase.formats.tables.names import words
from truephase.measurements.spec import RecordingSpec


class Signals:
    """Values that their station's status disowns are lost, as they are with a site."""

    def __init__(self, streams: Sequence[Stream], spec: RecordingSpec) -> None:
        self.streams, self._notes, self._spec = streams, Notes(), spec
        self.columns = surveyed(streams)
        several = len({stream.file.path for stream in streams}) > 1
        self.named = [
            [_name(stream, column, several) for column in columns]
            for stream, columns in zip(streams, self.columns, strict=True)
        ]
        """For each stream, the signal that each of its columns is a part of."""
        parts: dict[str, set[str | None]] = {}
        self.first_column: dict[str, Column] = {}
        for columns, names in zip(self.columns, self.named, strict=True):
            for name, column in zip(names, columns, strict=True):
                if column.role != "stat":
                    parts.setdefault(name, set()).add(column.part)
                    if column.part in ("mag", "re"):
                        self.first_column.setdefault(name, column)
        self.names = tuple(
            n for n, columns in parts.items() if columns - {None} in ({"mag", "ang"}, {"re", "im"})
        )
        unpaired = [name for name in parts if name not in self.names]
        if not self.names:
            raise streams[0].file.error(
                f"no phasors among {listed(unpaired)}. Each needs two columns, such as "
                "'P1.VA.mag' and 'P1.VA.ang'; or name the columns in a site file's 'channels'."
            )
        self._rectangular = np.array(["re" in parts[name] for name in self.names])
        split = [split_signal(name, self.first_column[name].station) for name in self.names]
        self.stations = list(dict.fromkeys(station for station, _ in split))
        self.station_of = np.array([self.stations.index(station) for station, _ in split])
        self.channel_names = [name for _, name in split]
        self._number = {name: index for index, name in enumerate(self.names)}
        self._status: list[int] = []
        """The station of each status column."""
        self._units = self._angle_units()
        self._taps = [tap for k in range(len(streams)) if (tap := self._tap(k, unpaired)).links]
        if unpaired:
            self._notes.warn(f"Not phasors, and left out: {listed(unpaired)}.")

    def _angle_units(self) -> dict[Place, str]:
        angles, others, every = [], [], set(range(len(self.stations)))
        for s, names in enumerate(self.named):
            stem = self.streams[s].file.stem
            for k, (column, name) in enumerate(zip(self.columns[s], names, strict=True)):
                if (signal := self._number.get(name)) is not None:
                    label = column.label or label_of(self.channel_names[signal])
                    own = Source((s, k), split_signal(name, column.station)[0] or stem, name, label)
                    angles += [own] * (column.part == "ang" and not column.unit)
                    others += [own] * (column.part == "mag")
                elif column.role == "frequency" and (at := self._owner(column, every)) is not None:
                    others.append(Source((s, k), self.stations[at] or stem))
        return angle_units(self.streams, angles * (not self._spec.angle_unit), others, self._notes)

    def _tap(self, index: int, unpaired: list[str]) -> Tap:
        stream, columns, links = self.streams[index], self.columns[index], dict[int, Link]()
        for k, (column, name) in enumerate(zip(columns, self.named[index], strict=True)):
            if column.part and name in self._number:
                if (target := 2 * self._number[name] + (column.part in ("ang", "im"))) in links:
                    raise stream.file.error(f"two columns stand for {column.name!r}. Remove one.")
                stated = self._spec.angle_unit if column.part == "ang" else None
                unit = column.unit or self._units.get((index, k)) or stated or "V"
                links[target] = Link(target, k, SCALES[unit])
        present = {int(self.station_of[target // 2]) for target in links}
        for k in (k for k, column in enumerate(columns) if column.role == "stat"):
            if (station := self._owner(columns[k], present)) is not None:
                target = 2 * len(self.names) + len(self._status)
                links[target], self._status = Link(target, k), [*self._status, station]
            elif not columns[k].station:
                unpaired.append(columns[k].name)
        return Tap(stream, list(links.values()))

    def _owner(self, column: Column, present: set[int]) -> int | None:
        if column.station in self.stations:
            return self.stations.index(column.station)
        said = " ".join(["", *words(column.signal), ""])
        spelled = [" ".join(["", *words(station), ""]) for station in self.stations]
        named = [k for k, spelling in enumerate(spelled) if spelling.strip() and spelling in said]
        only = min(present) if len(present) == 1 else None
        return max(named, key=lambda k: len(spelled[k]), default=only)

    @property
    def notes(self) -> Notes:
        return gathered_notes(self.streams, self._notes)

    @cached_property
    def unlocked_stations(self) -> list[int]:
        """The stations that admit a bad clock at any time."""
        return with_bad_clocks(self._taps, 2 * len(self.names), np.array(self._status))

    def blocks(self, flagged: Sequence[int] = ()) -> Iterator[tuple[Ints, Floats]]:
        """Yield times; each signal's magnitude and degrees, then `flagged` stations' STAT."""
        count, owner = 2 * len(self.names), np.array(self._status, int)
        for time_ns, merged in aligned(self._taps, count + owner.size, self._notes.dropped_rows):
            values = merged[:, :count].astype(float)
            stat = pmu_words(merged[:, count:], owner, len(self.stations))
            if (bad := is_unusable(stat)).any():
                self._notes.flag("PMU frames whose status says that they are bad", bad)
                values[bad[:, np.repeat(self.station_of, 2)]] = np.nan
            first, second, rectangular = values[:, ::2], values[:, 1::2], self._rectangular
            phasors = first[:, rectangular] + 1j * second[:, rectangular]
            first[:, rectangular] = np.abs(phasors)
            second[:, rectangular] = np.angle(phasors, deg=True)
            beyond = np.abs(second) > 180
            second[beyond] = np.degrees(wrap(np.radians(second[beyond])))
            yield time_ns, np.hstack([values, stat[:, flagged]]) if flagged else values


def _name(stream: Stream, column: Column, several: bool) -> str:
    """A bare channel name, in one of several files, takes its file's first word as station."""
    if several and (label_of(column.signal) or (column.label and not column.station)):
        return f"{re.split(r'[ _.]', stream.called.name)[0]}.{column.signal}"
    return column.signal
