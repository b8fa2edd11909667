"""Open a recording's files, of whatever formats, as streams."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from os import PathLike
from pathlib import Path

from truephase.errors import InputError
from truephase.formats.files import TABLES, FilePath, Format, InputFile, open_inputs
from truephase.formats.notes import Notes
from truephase.formats.recordings.comtrade import comtrade_streams
from truephase.formats.recordings.spellings import lettered_phases
from truephase.formats.recordings.stream import Stream
from truephase.formats.recordings.tabular import table_streams
from truephase.measurements.spec import RecordingSpec

FilePaths = FilePath | Sequence[FilePath]


def as_paths(files: FilePaths) -> list[Path]:
    return [Path(files)] if isinstance(files, str | PathLike) else [Path(file) for file in files]


def open_streams(files: FilePaths, spec: RecordingSpec) -> list[Stream]:
    """Open each file by its content; return the streams that hold any frames.

    An archive may hold other files too, which are named in the first stream's warnings.
    """
    streams: list[Stream] = []
    records, warnings = set[Path](), list[str]()
    for path in as_paths(files):
        members, problems = open_inputs(path, warnings), []
        for file in members:
            if file.format == Format.COMTRADE:
                if (record := file.path.parent / file.stem.lower()) in records:
                    continue  # Both halves of one record were named.
                records.add(record)
            try:
                streams += _streams_of(file, spec)
            except InputError as error:
                problems.append(error)
        if problems and not {own.place for own in members} & {s.file.place for s in streams}:
            raise problems[0]
        warnings += [f"A file was left out: {error}" for error in problems]
    if not streams:
        raise InputError("No recording was given. Name at least one file.")
    streams[0].notes.warnings += warnings
    _tell_files_apart(streams)
    _name_phases(streams)
    return streams


def _tell_files_apart(streams: Sequence[Stream]) -> None:
    """Find the name that tells each stream's station: its sheet's, its file's or its folder's.

    Sheets that follow each other are one workbook's, and namesakes that run together are not one.
    """

    def run_together(group: Iterable[Stream]) -> bool:
        outlines = {stream.file.path: stream.outline for stream in group}.values()
        spans = sorted((own.first_ns, own.last_ns) for own in outlines)
        return any(sum(later) / 2 < earlier[1] for earlier, later in pairwise(spans))

    def grouped(key: Callable[[Stream], object]) -> Iterable[list[Stream]]:
        groups: dict[object, list[Stream]] = {}
        for stream in streams:
            groups.setdefault(key(stream), []).append(stream)
        return groups.values()

    for book in grouped(lambda stream: stream.file.place):
        for stream in book if book[0].file.is_sheet and not run_together(book) else ():
            stream.called = stream.file.path.parent
    for namesakes in grouped(lambda stream: stream.called.name):
        for stream in namesakes if run_together(namesakes) else ():
            stream.called = stream.called.absolute().parent


def _name_phases(streams: Sequence[Stream]) -> None:
    named = lettered_phases(column for stream in streams for column in stream.columns)
    for stream in streams:
        for index, column in enumerate(stream.columns):
            if column.signal in named and not column.label:
                station, channel, label = named[column.signal]
                signal = f"{station}.{channel}".lstrip(".")
                stream.columns[index] = replace(
                    column, signal=signal, station=station or None, label=label
                )
                evidence, reading = "the letters of all three phases", f"{channel} is {label}"
                stream.notes.decide(stream.file.path, "Phases", reading, evidence, "channels")


def _streams_of(file: InputFile, spec: RecordingSpec) -> list[Stream]:
    if file.format in (Format.CAPTURE, Format.FRAMES):
        from truephase.formats.recordings.captures import capture_streams  # dpkt is slow to import.

        streams = capture_streams(file)
    elif file.format == Format.COMTRADE:
        streams = comtrade_streams(file, spec.timezone)
    elif file.format in TABLES:
        streams = table_streams(file, spec)
    else:
        raise file.error(f"a {file.format.value} holds no phasors. Give meter files to --meters.")
    if not any(stream.outline.rows for stream in streams):
        raise file.error("no row has a time. Export it again.")
    return streams


def gathered_notes(streams: Sequence[Stream], opening_notes: Notes) -> Notes:
    notes = Notes()
    for part in (opening_notes, *(stream.notes for stream in streams)):
        notes.add(part)
    return notes
