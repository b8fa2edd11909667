"""Say what a recording holds, and draft its mapping for a site file."""

from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from truephase.arrays import NS, Floats
from truephase.batch.mapping import StationMapping, mapping_text, write_mapping
from truephase.errors import InputError
from truephase.formats.files import TABLES, FilePath, Format, InputFile, open_inputs
from truephase.formats.meters.naming import MeterNames
from truephase.formats.meters.readings import meter_rows, read_meters_noting
from truephase.formats.meters.registers import Gathering, Rows
from truephase.formats.notes import Decision, Notes, merged
from truephase.formats.recordings.opening import FilePaths, as_paths, open_streams
from truephase.formats.recordings.signals import Signals
from truephase.formats.recordings.spellings import label_of, parse_column
from truephase.formats.recordings.survey import guessed_labels
from truephase.formats.tables.numbers import labels
from truephase.formats.tables.table import only_table
from truephase.measurements.site import Site, SiteLike, load_site, settings_of, table_settings
from truephase.measurements.spec import LABELS, RecordingSpec, SiteSpec
from truephase.memory import Sources, Spool


@dataclass(frozen=True)
class InspectedChannel:
    station: str
    name: str
    label: str | None
    """What it is taken for, such as VA, if its name or its values say."""
    magnitude: float
    """The mean of the values that are present."""
    first_angle_deg: float
    lost_share: float
    guessed: bool = False
    """Whether only its values gave the label."""


@dataclass(frozen=True)
class InspectedRegister:
    meter: str
    label: str
    readings: int
    first_ns: int
    last_ns: int
    median: float
    """Of its numbers, as they are written."""


@dataclass(frozen=True)
class Inspection:
    formats: tuple[str, ...]
    frames: int
    """0 for meter files, and for a table that could not be read; `warnings` then says why."""
    first_ns: int
    last_ns: int
    rate_hz: float
    gaps: int
    longest_gap_s: float
    channels: tuple[InspectedChannel, ...]
    counts: dict[str, int]
    """Quality flags and dropped rows, by cause."""
    warnings: tuple[str, ...]
    columns: tuple[tuple[str, ...], ...] = ()
    """For such a table: each column's header, and then its first distinct cells."""
    stations: tuple[StationMapping, ...] = ()
    registers: tuple[InspectedRegister, ...] = ()
    """Those of the meter files."""
    decisions: tuple[Decision, ...] = ()
    """How the files were read."""

    @property
    def mapping(self) -> str:
        """Tables to paste into a site file."""
        return mapping_text(self.stations)


def inspect(
    recording: Sources, *, site: SiteLike | None = None, write: FilePath | None = None
) -> Inspection:
    """Read a recording or a meter file once through, and say what is in it.

    Args:
        recording: one or more tables or files, in any supported format.
        site: supplies settings such as the time zone, and a model to check meters against.
        write: a site file to put the mapping in. It is made if there is none; otherwise its
            settings are used, and all that it holds is kept.

    Raises:
        InputError: a file is neither a table nor a readable recording.

    Example:
        >>> truephase.inspect("pmu.csv").frames
        80
    """
    site = write if site is None and write is not None and Path(write).exists() else site
    with Spool() as spool:
        found = _inspected(spool.paths(recording), site, write)
        return replace(found, warnings=tuple(map(spool.plain, found.warnings)))


def _inspected(recording: FilePaths, site: SiteLike | None, write: FilePath | None) -> Inspection:
    keys = {} if site is None else table_settings(site)
    loaded = load_site(site) if site is not None and keys is None else None
    spec = loaded.spec if loaded else settings_of(Path(str(site)), keys or {})
    paths, notes, registers, formats = [], Notes(), list[InspectedRegister](), list[str]()
    for path in as_paths(recording):
        if own := _of_meters(path, spec, loaded, notes):
            registers += own
            formats += [f"{file.format.value} of meters" for file in open_inputs(path, [])]
        else:
            paths.append(path)
    found = Inspection((), 0, 0, 0, np.nan, 0, 0.0, (), _counts(notes), tuple(notes.warnings))
    try:
        if paths or not registers:
            found = _of_signals(Signals(open_streams(paths, spec.recording), spec.recording), notes)
    except InputError as error:
        return _of_tables(paths, spec.recording, error)
    formats, decisions = [*found.formats, *dict.fromkeys(formats)], merged(notes.decisions)
    found = replace(found, formats=tuple(formats), registers=tuple(registers), decisions=decisions)
    if write is None or not paths:
        return found
    problems = write_mapping(Path(write), found.stations, as_paths(recording))
    return replace(found, warnings=(*found.warnings, *problems))


def _of_meters(
    path: Path, spec: SiteSpec, site: Site | None, notes: Notes
) -> list[InspectedRegister]:
    """Return a file's registers, or none if it is no meter file."""
    files, own = open_inputs(path, []), Notes()
    if not all(
        file.format in (Format.NEM12, Format.XML) or _speaks_of_meters(file) for file in files[:1]
    ):
        return []
    names = MeterNames(spec.meters, site.network if site and site.has_model else None)
    try:
        parts = meter_rows(files, gathered := Gathering(spec.meters, names, notes=own))
    except InputError:
        if files[0].format in TABLES:
            return []
        raise
    if site and site.has_model:
        try:
            read_meters_noting(site, path, own := Notes())
        except InputError as error:
            own.warn(str(error))
    else:
        own.warn("Units, multipliers and running totals are checked only with a site's model.")
    notes.add(own)
    registers = list(gathered.registers)
    rows = Rows.joined(parts) if parts else Rows.of(0, *np.zeros((3, 0), int))
    rows = rows[np.flatnonzero(np.isfinite(rows.values))]
    rows = rows[np.lexsort((rows.time_ns, rows.register))]
    edges = np.searchsorted(rows.register, np.arange(len(registers) + 1))
    return [
        InspectedRegister(
            register.meter,
            register.label,
            int(stop - start),
            int(rows.time_ns[start]),
            int(rows.time_ns[stop - 1]),
            float(np.median(rows.values[start:stop])),
        )
        for register, (start, stop) in zip(registers, pairwise(edges), strict=True)
        if stop > start
    ]


def _speaks_of_meters(file: InputFile) -> bool:
    """A table with no column of angles, and no cell that names one, may hold meter readings."""
    if file.format not in TABLES:
        return False
    try:
        table = only_table(file, (), Notes())
        cells = [str(own) for column in table.first_rows()[:12] for own in column[:12].to_pylist()]
    except InputError:
        return False
    return not any(
        parse_column(text).part in ("ang", "im")
        for text in [*table.names, *cells]
        if text.lower() != "phase"
    )


def _counts(notes: Notes) -> dict[str, int]:
    dropped = {f"dropped: {why}": n for why, n in notes.dropped_rows.items()}
    return dict(notes.flags) | dropped


def _of_tables(recording: FilePaths, spec: RecordingSpec, problem: InputError) -> Inspection:
    """Show the columns, so that the user can name what the reader could not make out."""
    files = [file for path in as_paths(recording) for file in open_inputs(path, [])]
    columns, blamed = [], [file for file in files if str(problem).startswith(str(file.path))]
    if not blamed or blamed[0].format not in TABLES:
        raise problem
    table = only_table(blamed[0], spec.time_names, Notes())
    for name, cells in zip(table.names, table.first_rows(), strict=True):
        try:
            columns.append((name, *(text[:40] for text in labels(table, cells)[0][:3])))
        except InputError:
            columns.append((name, str(cells.type)))
    formats, warnings = (blamed[0].format.value,), (str(problem),)
    return Inspection(formats, 0, 0, 0, np.nan, 0, 0.0, (), {}, warnings, tuple(columns))


def _of_signals(signals: Signals, notes: Notes) -> Inspection:
    streams = signals.streams
    period_ns = min((s.outline.period_ns for s in streams if s.outline.period_ns), default=0)
    present, total = np.zeros((2, len(signals.names)))
    angle = np.full(len(signals.names), np.nan)
    frames = gaps = longest = 0
    ends: list[int] = []
    first_angles: Floats = np.zeros((0, len(signals.names)))
    for time_ns, values in signals.blocks():
        steps = np.diff(time_ns, prepend=ends[-1] if ends else time_ns[0])
        missed = steps[steps > 1.5 * period_ns]
        frames, gaps = frames + time_ns.size, gaps + missed.size
        longest = max(longest, missed.max(initial=0))
        first_angles = first_angles if ends else values[:2000, 1::2]
        ends = [ends[0] if ends else int(time_ns[0]), int(time_ns[-1])]
        present += np.isfinite(values[:, ::2]).sum(axis=0)
        total += np.nansum(values[:, ::2], axis=0)
        angle = np.where(np.isnan(angle), values[0, 1::2], angle)
    named, guessed = _labels(signals, first_angles)
    channels = tuple(
        InspectedChannel(
            signals.stations[signals.station_of[k]],
            name,
            named[k] or guessed.get(k),
            total[k] / present[k] if present[k] else np.nan,
            angle[k],
            1 - present[k] / frames,
            k in guessed,
        )
        for k, name in enumerate(signals.channel_names)
    )
    notes.add(signals.notes)
    return Inspection(
        formats=tuple(dict.fromkeys(stream.file.format.value for stream in streams)),
        frames=frames,
        first_ns=ends[0],
        last_ns=ends[1],
        rate_hz=NS / period_ns if period_ns else np.nan,
        gaps=gaps,
        longest_gap_s=longest / NS,
        channels=channels,
        counts=_counts(notes),
        warnings=tuple(notes.warnings),
        stations=tuple(_mapping(signals, k, channels) for k in range(len(signals.stations))),
    )


def _labels(signals: Signals, angles_deg: Floats) -> tuple[list[str | None], dict[int, str]]:
    """Return the labels that the signals' names give, and those that only their values do."""
    columns = [signals.first_column[name] for name in signals.names]
    named: list[str | None] = [
        c.label or label_of(name) for c, name in zip(columns, signals.channel_names, strict=True)
    ]
    guessed: dict[int, str] = {}
    for station in range(len(signals.stations)):
        places = np.flatnonzero(signals.station_of == station).tolist()
        rest = [k for k in places if not named[k]]
        pairs = [(columns[k], signals.channel_names[k]) for k in rest]
        found = guessed_labels(pairs, angles_deg[:, rest], {named[k] or "" for k in places})
        guessed |= {rest[k]: label for k, label in found.items()}
    return named, guessed


def _mapping(
    signals: Signals, station: int, channels: tuple[InspectedChannel, ...]
) -> StationMapping:
    places = np.flatnonzero(signals.station_of == station).tolist()
    chosen = {channels[k].label: k for k in reversed(places)}
    columns = {k: signals.first_column[signals.names[k]] for k in places}
    mapped = {label: chosen[label] for label in LABELS if label in chosen}
    return StationMapping(
        signals.stations[station],
        {label: columns[k].pair or channels[k].name for label, k in mapped.items()},
        tuple(channels[k].name for k in places if k not in mapped.values()),
        any(channels[k].guessed for k in places),
        columns[places[0]].id_code,
        columns[places[0]].address,
    )
