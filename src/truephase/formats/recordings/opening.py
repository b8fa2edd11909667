"""Open a recording's files, of whatever formats, as streams."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from truephase.errors import InputError
from truephase.formats.files import TABLES, FilePath, Format, InputFile, open_inputs
from truephase.formats.notes import Notes
from truephase.formats.recordings.comtrade import comtrade_streams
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
        if problems and not any(stream.file in members for stream in streams):
            raise problems[0]
        warnings += [f"A file was left out: {error}" for error in problems]
    if not streams:
        raise InputError("No recording was given. Name at least one file.")
    streams[0].notes.warnings += warnings
    return streams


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
