"""COMTRADE records whose analog channels are the parts of phasors."""

import re
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from truephase.arrays import Bools, Floats, Ints
from truephase.errors import InputError
from truephase.formats.c37.data import POOR_MESSAGE_TIME, Stat
from truephase.formats.files import InputFile, companion
from truephase.formats.notes import Notes
from truephase.formats.recordings.comtrade_data import elapsed_s, sample_blocks
from truephase.formats.recordings.spellings import parse_column
from truephase.formats.recordings.spill import Spill, SpilledStream
from truephase.formats.recordings.status_words import Flag, flag_named
from truephase.formats.recordings.stream import BLOCK_CELLS, Column, Part, Stream
from truephase.formats.tables.dates import Ambiguous
from truephase.formats.tables.headers import MAX_COLUMNS
from truephase.formats.tables.names import unit_named
from truephase.formats.tables.zones import to_utc
from truephase.formats.unpacking import unpacked
from truephase.text import decode

_SECTION = re.compile(rb"(?im)^(?:\xef\xbb\xbf)?--- file type: (\w+)[^\n]*\n")
_WHOLE_SECOND = re.compile(r"(?m)^(\s*[\d/]+\s*,\s*\d+:\d\d:\d\d)\.?[ \t]*(?=\r?$)")
_PHASE_PARTS: dict[str, Part] = {"m": "mag", "a": "ang", "r": "re", "i": "im"}
_LAYOUT_BYTES = 1 << 22


def comtrade_streams(file: InputFile, timezone: str | None) -> list[Stream]:
    layout, data, offset = _contents(file)
    layout = re.sub(r"[\0\x1a]", "", layout)  # Devices end a file with these.
    try:
        config = _config(file, layout)
        columns = _paired([_column(own, config.station_name) for own in config.analog_channels])
        if not any(column.part in ("ang", "im") for column in columns):
            raise file.error("it has waveforms or RMS values, but no phasor angles. Export those.")
        with np.errstate(all="ignore"):
            start_ns, *zone = _start(config, layout, timezone)
            stream = _stream(file, config, columns, data, offset, start_ns)
        stream.notes.decide(file.path, "Time zone", zone[0], zone[1], "timezone")
        return [stream]
    except InputError:
        raise
    except Ambiguous as error:
        raise file.error(str(error).replace("[]", "[recording]")) from error
    except Exception as error:  # The package lets damaged input surface as any built-in error.
        problem = f"not a readable COMTRADE record ({str(error)[:100]}). Export it again."
        raise file.error(problem) from error


def _config(file: InputFile, layout: str) -> Any:
    import comtrade  # It imports pandas where that is installed.

    if any(int(n) > MAX_COLUMNS for n in re.findall(r"\d+", layout.splitlines()[1])):
        raise file.error(f"more than {MAX_COLUMNS:,} channels. Export only those you need.")
    config = comtrade.Cfg(ignore_warnings=True)
    config.read(_WHOLE_SECOND.sub(r"\1.000000", layout))
    return config


def _stream(
    file: InputFile, config: Any, columns: list[Column], data: Path, offset: int, start_ns: int
) -> Stream:
    notes, channels = Notes(), config.analog_channels
    ratio = [
        channel.primary / channel.secondary
        if channel.pors.upper() == "S" and column.part != "ang"
        else 1.0
        for channel, column in zip(channels, columns, strict=True)
    ]
    scale, zero = np.transpose([(channel.a, channel.b) for channel in channels]) * ratio
    flags = _status_flags(config, columns)
    spill, counters = Spill(file, len(columns) + len(flags)), []
    for numbers, stamps, analogs, bits in sample_blocks(file, config, data, offset, notes):
        values = analogs * scale + zero
        values[~(np.abs(values) < 1e15)] = np.nan
        stat = [_stat(bits, flag) for flag in flags.values()]
        nowhere = np.zeros(len(values), np.int64)
        spill.add(nowhere, nowhere, False, np.column_stack([values, *stat]))
        counters.append((numbers, stamps))
    if not counters:
        raise ValueError("no whole sample")
    numbers, stamps = map(np.concatenate, zip(*counters, strict=True))
    lacking = config.sample_rates[-1][1] - len(numbers)
    notes.drop("samples missing from the end", max(lacking, 0))
    notes.flag("samples beyond the declared count, which were read", max(-lacking, 0))
    seconds = elapsed_s(file, config, numbers, stamps, notes)
    if not (np.abs(seconds) < 1e8).all():
        raise ValueError("no usable sample times")
    spill.retime(0, start_ns + np.rint(seconds * 1e6).astype(np.int64) * 1000)
    columns = columns + [Column.of_status(station, station) for station in flags]
    stream = SpilledStream(file, columns, spill, 0, BLOCK_CELLS // len(columns))
    stream.notes = notes
    stream.nominal_hz = config.frequency if config.frequency in (50, 60) else None
    return stream


def _status_flags(config: Any, columns: list[Column]) -> dict[str, dict[int, Flag]]:
    """Return, for each station, which status channels say what of it."""
    flags: dict[str, dict[int, Flag]] = {}
    stations = {column.station for column in columns if column.part}
    lone = (stations.pop() if len(stations) == 1 else None) or ""
    for index, channel in enumerate(config.status_channels):
        if found := flag_named(channel.name.strip(), annex_h=True):
            flags.setdefault(found[0] or channel.ccbm.strip() or lone, {})[index] = found[1]
        elif lone and (bit := re.fullmatch(r"(?i)TQ_?CNT([0-3])", channel.name.strip())):
            flags.setdefault(lone, {})[index] = (1 << 16 + int(bit[1]), True)
    return flags


def _stat(bits: Ints | Bools, flags: dict[int, Flag]) -> Floats:
    """Above STAT's 16 bits lies the message time quality, which counts as it does in a frame."""
    word = np.bitwise_or.reduce([(bits[:, k] == on) * int(mask) for k, (mask, on) in flags.items()])
    is_poor = word >> 16 >= POOR_MESSAGE_TIME
    return np.asarray(word & 0xFFFF | is_poor * int(Stat.SYNC_LOST), float)


def _contents(file: InputFile) -> tuple[str, Path, int]:
    """Return the configuration's text, the file with the data, and where that begins in it."""
    with file.content.open("rb") as source:
        head = source.read(_LAYOUT_BYTES)
    if marks := list(_SECTION.finditer(head)):
        data = next((mark for mark in marks if mark[1].upper() == b"DAT"), None)
        if data is None or len(marks) < 2:
            raise file.error("the combined file has no DAT section. Export it again.")
        layout = decode(head[marks[0].end() : marks[1].start()]).strip() + "\n"
        return layout, file.content, data.end()
    is_data = file.path.suffix.lower() == ".dat"
    other = companion(file.place, ".cfg" if is_data else ".dat")
    if other is None:
        raise file.error("there is no .dat file of the same name beside it. Copy it there.")
    beside = unpacked(other, file.scratch, file.path.with_name(other.name))
    if not is_data:
        return decode(head), beside, 0
    with beside.open("rb") as source:
        return decode(source.read(_LAYOUT_BYTES)), file.content, 0


def _column(channel: Any, station: str) -> Column:
    """The part is in the name, in the phase field's second letter, or implied by the unit."""
    name, phase = channel.name.strip(), channel.ph.strip()
    column = parse_column(name, unit_named(channel.uu))
    if parse_column(name).part is None and len(phase) == 2 and phase[1] in _PHASE_PARTS:
        column = replace(column, part=_PHASE_PARTS[phase[1]], role=None)
    if column.station:
        return column
    if phase in ("Pm", "Pa") and (device := channel.ccbm.strip()):  # openHistorian's export.
        rest = re.sub(rf"(?i)^.*?{re.escape(device)}[\W_]+", "", column.signal)
        return replace(column, signal=f"{device}.{rest}", station=device, pair=(name, name))
    if ":" in column.signal:
        prefix, _, rest = column.signal.partition(":")
        return replace(column, signal=f"{prefix.strip()}.{rest.strip()}", station=prefix.strip())
    if "." in column.signal or not (stripped := station.strip()):
        return column
    return replace(column, signal=f"{stripped}.{column.signal}", station=stripped)


def _paired(columns: list[Column]) -> list[Column]:
    """A historian's magnitude and the angle after it are one phasor, whatever their tags."""
    for index, (first, second) in enumerate(pairwise(list(columns))):
        if first.pair and second.pair and (first.part, second.part) == ("mag", "ang"):
            pair = first.name, second.name
            columns[index] = replace(first, pair=pair)
            columns[index + 1] = replace(second, signal=first.signal, pair=pair)
    return columns


def _start(config: Any, layout: str, timezone: str | None) -> tuple[int, str, str]:
    """Return the start in UTC, its zone, and what says so: a time code, or else `timezone`."""
    start: datetime = config.start_timestamp
    if start.year < 100:
        start = start.replace(year=start.year + (1900 if start.year >= 70 else 2000))
    if not 1970 <= start.year < 2096:
        raise ValueError(f"it starts in the year {start.year}")
    start_ns = (start - datetime(1970, 1, 1)) // timedelta(microseconds=1) * 1000
    # The time code follows the file's type and the multiplier of its stamps.
    code = re.search(
        r"(?im)^\s*(?:ASCII|BINARY|BINARY32|FLOAT32)\s*\n.*\n\s*([-+]?)(\d\d?)(?:h(\d\d)?)?\s*,",
        layout,
    )
    zone, evidence = timezone or "UTC", "the site file" if timezone else "assumed"
    if code and config.rev_year == "2013":
        zone, evidence = f"UTC{code[1] or '+'}{code[2]}:{code[3] or '00'}", "its time code"
    return int(to_utc(np.array([start_ns]), zone, np.zeros(1, int))[0]), zone, evidence
