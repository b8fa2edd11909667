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
from truephase.formats.recordings.angles import Angle, angle_units
from truephase.formats.recordings.binding import UNIT_SCALES
from truephase.formats.recordings.flags import admits_bad_clock, pmu_words
from truephase.formats.recordings.opening import gathered_notes
from truephase.formats.recordings.spellings import label_of, split_signal
from truephase.formats.recordings.stream import Column, Stream
from truephase.formats.recordings.survey import surveyed
from truephase.formats.recordings.taps import Tap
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
        self._status: dict[tuple[int, int], int] = {}
        """The station of each status column, by stream and column."""
        self._units = angle_units(streams, self._open_angles(), self._notes)
        self._taps = [tap for k in range(len(streams)) if (tap := self._tap(k, unpaired)).chosen]
        if unpaired:
            self._notes.warn(f"Not phasors, and left out: {listed(unpaired)}.")

    def _open_angles(self) -> list[Angle]:
        number = {name: index for index, name in enumerate(self.names)}
        placed = [
            ((s, k), column, number[name])
            for s, columns in enumerate(self.columns)
            for k, (column, name) in enumerate(zip(columns, self.named[s], strict=True))
            if name in number
        ]
        sizes = {signal: place for place, column, signal in placed if column.part == "mag"}
        return [
            Angle(
                place,
                self.stations[self.station_of[signal]] or self.streams[place[0]].file.stem,
                column.label or label_of(self.channel_names[signal]),
                sizes.get(signal),
                None,
            )
            for place, column, signal in placed
            if column.part == "ang" and not (column.unit or self._spec.angle_unit)
        ]

    def _tap(self, index: int, unpaired: list[str]) -> Tap:
        stream, columns, names = self.streams[index], self.columns[index], self.named[index]
        place = {name: 2 * number for number, name in enumerate(self.names)}
        chosen = [k for k, column in enumerate(columns) if column.part and names[k] in place]
        targets = [place[names[k]] + (columns[k].part in ("ang", "im")) for k in chosen]
        if len(set(targets)) < len(targets):
            twice = next(k for k, t in zip(chosen, targets, strict=True) if targets.count(t) > 1)
            raise stream.file.error(f"two columns stand for {columns[twice].name!r}. Remove one.")
        stated = {"ang": self._spec.angle_unit}
        units = (
            columns[k].unit or self._units.get((index, k)) or stated.get(columns[k].part or "")
            for k in chosen
        )
        scales = [UNIT_SCALES[unit or "V"] for unit in units]
        present = set(self.station_of[np.array(targets, int) // 2].tolist())
        for k in (k for k, column in enumerate(columns) if column.role == "stat"):
            if (station := self._owner(columns[k], present)) is not None:
                targets.append(2 * len(self.names) + len(self._status))
                chosen, scales, self._status[index, k] = [*chosen, k], [*scales, 1.0], station
            elif not columns[k].station:
                unpaired.append(columns[k].name)
        return Tap(stream, chosen, targets, scales)

    def _owner(self, column: Column, present: set[int]) -> int | None:
        if column.station in self.stations:
            return self.stations.index(column.station)
        said = " ".join(["", *words(column.signal), ""])
        spelled = [" ".join(["", *words(station), ""]) for station in self.stations]
        named = [k for k, spelling in enumerate(spelled) if spelling.strip() and spelling in said]
        return (
            max(named, key=lambda k: len(spelled[k]))
            if named
            else min(present)
            if len(present) == 1
            else None
        )

    @property
    def notes(self) -> Notes:
        return gathered_notes(self.streams, self._notes)

    @cached_property
    def unlocked_stations(self) -> list[int]:
        """The stations that admit a bad clock at any time."""
        found = set()
        for index, stream in enumerate(self.streams):
            chosen = [column for status_station, column in self._status if status_station == index]
            found |= {self._status[index, k] for k in admits_bad_clock(stream, chosen)}
        return sorted(found)

    def blocks(self, flagged: Sequence[int] = ()) -> Iterator[tuple[Ints, Floats]]:
        """Yield times; each signal's magnitude and degrees, then `flagged` stations' STAT."""
        count, owner = 2 * len(self.names), np.array(list(self._status.values()), int)
        for time_ns, merged in aligned(self._taps, count + owner.size, self._notes.dropped_rows):
            values = merged[:, :count].astype(float)
            stat = pmu_words(merged[:, count:], owner, len(self.stations))
            if (bad := is_unusable(stat)).any():
                self._notes.flags["PMU frames whose status says that they are bad"] += int(
                    bad.sum()
                )
                values[bad[:, np.repeat(self.station_of, 2)]] = np.nan
            first, second, rectangular = values[:, ::2], values[:, 1::2], self._rectangular
            phasors = first[:, rectangular] + 1j * second[:, rectangular]
            first[:, rectangular], second[:, rectangular] = (
                np.abs(phasors),
                np.angle(phasors, deg=True),
            )
            beyond = np.abs(second) > 180
            second[beyond] = np.degrees(wrap(np.radians(second[beyond])))
            yield time_ns, np.hstack([values, stat[:, flagged]]) if flagged else values


def _name(stream: Stream, column: Column, several: bool) -> str:
    """A bare channel name, in one of several files, takes its file's first word as station."""
    if several and (label_of(column.signal) or (column.label and not column.station)):
        return f"{re.split(r'[ _.]', stream.called.name)[0]}.{column.signal}"
    return column.signal
