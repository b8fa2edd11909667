"""Convert a recording of any format to the standard phasor table."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from truephase.arrays import Floats, Ints, wrap
from truephase.errors import InputError, listed
from truephase.formats.files import FilePath
from truephase.formats.recordings.alignment import Tap, aligned
from truephase.formats.recordings.binding import UNIT_SCALES
from truephase.formats.recordings.recording import (
    FilePaths,
    Recording,
    as_paths,
    gathered_notes,
    open_streams,
)
from truephase.formats.recordings.rewriting import polar, write_standard
from truephase.formats.recordings.spellings import label_of
from truephase.formats.recordings.stream import Column, Notes, Stream
from truephase.formats.staging import staged_file
from truephase.measurements.site import SiteLike, load_site
from truephase.measurements.spec import RecordingSpec


@dataclass(frozen=True)
class Converted:
    rows: int
    signals: tuple[str, ...]
    dropped_rows: dict[str, int]
    warnings: tuple[str, ...]


def convert(recording: FilePaths, out: FilePath, *, site: SiteLike | None = None) -> Converted:
    """Write `recording` as a CSV or Parquet table with a row for each distinct time.

    The source's own station and channel names are kept. With `site`, its names, units and time
    settings are applied instead.
    """
    out, paths = Path(out), as_paths(recording)
    if out.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{out}: cannot tell the format. End the name in .csv or .parquet.")
    with staged_file(out, paths) as stage:
        if site is not None:
            bound = Recording(load_site(site), paths)
            names = bound.site.channel_names
            rows, notes = write_standard(stage, names, polar(bound.frames())), bound.notes
        else:
            signals = Signals(open_streams(paths, RecordingSpec()))
            names = signals.names
            rows, notes = write_standard(stage, names, signals.blocks(), np.float64), signals.notes
    return Converted(rows, names, dict(+notes.dropped_rows), tuple(notes.warnings))


class Signals:
    """Every phasor in some streams, under its own name."""

    def __init__(self, streams: Sequence[Stream]) -> None:
        self.streams, self._notes = streams, Notes()
        several = len({stream.file.path for stream in streams}) > 1
        named = [
            [self._name(stream, column, several) for column in stream.columns] for stream in streams
        ]
        parts: dict[str, set[str | None]] = {}
        for stream, names in zip(streams, named, strict=True):
            for name, column in zip(names, stream.columns, strict=True):
                # A capture's STAT words have been applied to its values already.
                if column.role != "stat" or column.id_code is None:
                    parts.setdefault(name, set()).add(column.part)
        self.names = tuple(
            n for n, own in parts.items() if own - {None} in ({"mag", "ang"}, {"re", "im"})
        )
        self.unpaired = [name for name in parts if name not in self.names]
        if not self.names:
            raise streams[0].file.error(
                f"no phasors among {listed(self.unpaired)}. Each needs two columns, such as "
                "'P1.VA.mag' and 'P1.VA.ang'; or name the columns in a site file's 'channels'."
            )
        if self.unpaired:
            self._notes.warnings.append(f"Not phasors, and left out: {listed(self.unpaired)}.")
        self._rectangular = np.array(["re" in parts[name] for name in self.names])
        place = {name: 2 * index for index, name in enumerate(self.names)}
        self._taps = []
        for stream, names in zip(streams, named, strict=True):
            chosen = [k for k, c in enumerate(stream.columns) if c.part and names[k] in place]
            targets = [place[names[k]] + (stream.columns[k].part in ("ang", "im")) for k in chosen]
            if len(set(targets)) < len(targets):
                twice = next(
                    k for k, t in zip(chosen, targets, strict=True) if targets.count(t) > 1
                )
                raise stream.file.error(
                    f"two columns stand for {stream.columns[twice].name!r}. Remove one."
                )
            if chosen:
                scales = [UNIT_SCALES[stream.columns[k].unit or "V"] for k in chosen]
                self._taps.append(Tap(stream, chosen, targets, scales))

    @staticmethod
    def _name(stream: Stream, column: Column, several: bool) -> str:
        """A bare channel name, in one of several files, takes its file's first word as station."""
        if several and label_of(column.signal):
            return f"{re.split(r'[ _.]', stream.file.stem)[0]}.{column.signal}"
        return column.signal

    @property
    def notes(self) -> Notes:
        return gathered_notes(self.streams, self._notes)

    def blocks(self) -> Iterator[tuple[Ints, Floats]]:
        """Yield times, and each signal's magnitude and angle in degrees."""
        for time_ns, values in aligned(self._taps, 2 * len(self.names), self._notes.dropped_rows):
            values = values.astype(float)
            first, second, own = values[:, ::2], values[:, 1::2], self._rectangular
            phasors = first[:, own] + 1j * second[:, own]
            first[:, own], second[:, own] = np.abs(phasors), np.angle(phasors, deg=True)
            beyond = np.abs(second) > 180
            second[beyond] = np.degrees(wrap(np.radians(second[beyond])))
            yield time_ns, values
