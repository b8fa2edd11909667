"""A recording: any number of files, read as one run of frames for a site."""

from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

import numpy as np

from truephase.arrays import Bools, Complexes, Floats, unit
from truephase.errors import InputError, listed, suggestion
from truephase.formats.files import FilePath, Format, open_input
from truephase.formats.recordings.alignment import Tap, aligned
from truephase.formats.recordings.binding import Binder, Bound
from truephase.formats.recordings.comtrade import comtrade_streams
from truephase.formats.recordings.flags import flagged
from truephase.formats.recordings.plausibility import check_units
from truephase.formats.recordings.stamps import stamp_warnings
from truephase.formats.recordings.stream import ALWAYS, Notes, Span, Stream
from truephase.formats.recordings.tabular import table_streams
from truephase.measurements.frames import Frames
from truephase.measurements.site import Site
from truephase.measurements.spec import RecordingSpec

FilePaths = FilePath | Sequence[FilePath]


def as_paths(files: FilePaths) -> list[Path]:
    return [Path(files)] if isinstance(files, str | PathLike) else [Path(file) for file in files]


def open_streams(files: FilePaths, spec: RecordingSpec) -> list[Stream]:
    """Open each file by its content; return the streams that hold any frames."""
    streams: list[Stream] = []
    records = set()
    for path in as_paths(files):
        file = open_input(path)
        if file.format in (Format.CAPTURE, Format.FRAMES):
            from truephase.formats.recordings.captures import (
                capture_streams,  # dpkt is slow to import.
            )

            own = capture_streams(file)
        elif file.format == Format.COMTRADE:
            if (record := path.parent / file.stem.lower()) in records:
                continue  # Both halves of one record were named.
            records.add(record)
            own = comtrade_streams(file, spec.timezone)
        else:
            own = table_streams(file, spec)
        if not any(stream.outline.rows for stream in own):
            raise file.error("no row has a time. Export it again.")
        streams += own
    if not streams:
        raise InputError("No recording was given. Name at least one file.")
    return streams


def gathered_notes(streams: Sequence[Stream], own: Notes) -> Notes:
    notes = Notes()
    for part in (own, *(stream.notes for stream in streams)):
        notes.add(part)
    return notes


def to_phasors(values: Floats, rectangular: Bools) -> Complexes:
    """Join pairs of columns: magnitude and degrees, or real and imaginary."""
    first, second = values[:, ::2], values[:, 1::2]
    if second.dtype != np.float32 and (np.abs(second) > 720).any():
        second = np.where(rectangular, second, np.remainder(second, 360))
    phasors = unit(np.multiply(second, np.pi / 180, dtype=np.float32, order="C"))
    phasors *= first.astype(np.float32, order="C")
    if rectangular.any():
        phasors[:, rectangular] = first[:, rectangular] + 1j * second[:, rectangular]
    return phasors


class Recording:
    """Reads in blocks, so memory does not grow with the length of a recording that is in order."""

    def __init__(self, site: Site, files: FilePaths, streams: list[Stream] | None = None) -> None:
        """`streams` are those of the `files`, if they are open already."""
        self.site, self.paths, self._notes = site, as_paths(files), Notes()
        self.streams = streams or open_streams(self.paths, site.spec.recording)
        self.name = str(self.paths[0]) + (" and the other files" * (len(self.paths) > 1))
        binder = Binder(site)
        self.bounds = [binder.bind(stream.columns, stream.file.path) for stream in self.streams]
        """For each stream, what each of its columns is to the site."""
        self.owners = [
            {
                k: pmu
                for k, c in enumerate(s.columns)
                if c.role and not bounds[k]
                if (pmu := binder.owner(c, bounds)) is not None
            }
            for s, bounds in zip(self.streams, self.bounds, strict=True)
        ]
        """For each stream, the PMU of each status or frequency column."""
        self._rectangular = np.zeros(len(site.channels), bool)
        self.has_stat = False
        taps = map(self._tap, self.streams, self.bounds, self.owners)
        self._taps = [tap for tap in taps if tap.chosen]
        self._check_coverage()
        outlines = [tap.stream.outline for tap in self._taps if tap.stream.outline.rows]
        if not outlines:
            raise InputError(f"{self.name}: no row of the site's PMUs has a time. Export it again.")
        self.first_ns = min(outline.first_ns for outline in outlines)
        self.last_ns = max(outline.last_ns for outline in outlines)
        self.period_ns = min((o.period_ns for o in outlines if o.period_ns), default=0)
        self._notes.warnings += stamp_warnings(site, self._taps)

    @property
    def notes(self) -> Notes:
        """What has been dropped or flagged so far."""
        return gathered_notes(self.streams, self._notes)

    def frames(self, span: Span = ALWAYS) -> Iterator[Frames]:
        """Yield blocks of frames in time order.

        Raises:
            InputError: the values are in units other than the site file says.
        """
        checked = False
        count = 2 * len(self.site.channels)
        width = count + len(self.site.pmu_names) * self.has_stat
        for times, values in aligned(self._taps, width, self._notes.dropped_rows, span):
            phasors = to_phasors(values[:, :count], self._rectangular)
            # Later on, a feeder that is dead or faulted must not be taken for a wrong unit.
            checked = (
                checked or span[0] > self.first_ns or check_units(self.site, phasors, self.name)
            )
            frames = Frames(times, phasors)
            if self.has_stat:
                stat = np.nan_to_num(values[:, count:]).astype(np.int64)
                frames = flagged(frames, stat, self.site.channels, self._notes.flags)
            yield frames

    def _tap(self, stream: Stream, bounds: list[Bound | None], owners: dict[int, int]) -> Tap:
        found = []
        for index, bound in enumerate(bounds):
            if bound is not None and bound.channel is not None:
                found.append(
                    (2 * bound.channel + (bound.part in ("ang", "im")), index, bound.scale)
                )
                self._rectangular[bound.channel] |= bound.part in ("re", "im")
        stats = {pmu: k for k, pmu in owners.items() if stream.columns[k].role == "stat"}
        if found and stats:
            found += [(2 * len(self.site.channels) + pmu, k, 1.0) for pmu, k in stats.items()]
            self.has_stat = True
        found.sort()
        return Tap(stream, [f[1] for f in found], [f[0] for f in found], [f[2] for f in found])

    def _check_coverage(self) -> None:
        channels = self.site.channels
        parts: list[set[str]] = [set() for _ in channels.names]
        unused: dict[str, None] = {}
        for stream, bounds, owners in zip(self.streams, self.bounds, self.owners, strict=True):
            for index, (column, bound) in enumerate(zip(stream.columns, bounds, strict=True)):
                if bound is not None and bound.channel is not None:
                    parts[bound.channel].add(bound.part)
                elif column.role != "stat" or not (index in owners or column.station):
                    unused[column.name] = None
        advice = "Run 'truephase inspect' on the file, and paste its mapping into the site file."
        for name, own in zip(channels.names, parts, strict=True):
            if own and own not in ({"mag", "ang"}, {"re", "im"}):
                raise InputError(
                    f"{self.name}: {name} has {' and '.join(sorted(own))}, but needs mag and ang, "
                    f"or re and im.{suggestion(name, unused)} {advice}"
                )
        self.carried: Bools = np.array([bool(own) for own in parts])
        """The site's channels that the recording has."""
        present = self.carried @ channels.membership > 0
        needed = channels.trusted if channels.trusted.any() else np.ones_like(present)
        if not (present & needed).any():
            name = channels.names[channels.of(int(needed.argmax()), voltage=True)[0]]
            whom = "the trusted PMU" if channels.trusted.any() else "any PMU"
            raise InputError(
                f"{self.name}: no columns for {whom}, such as '{name}.mag'."
                f"{suggestion(name + '.mag', unused)} {advice}"
            )
        lacking = ~self.carried & (self.site.has_model | ~present[channels.pmu])
        if absent := [channels.names[channel] for channel in np.flatnonzero(lacking)]:
            self._notes.warnings.append(
                f"The recording has no columns for {listed(absent)}. {advice}"
            )
        if unused:
            self._notes.warnings.append(f"Columns that were not used: {listed(list(unused))}.")


def read_frames(site: Site, files: FilePaths) -> Frames:
    """Read a whole recording, of any supported format, into memory."""
    return Frames.joined(list(Recording(site, files).frames()))
