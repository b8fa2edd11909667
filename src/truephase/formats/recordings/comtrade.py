"""COMTRADE records whose analog channels are the parts of phasors."""

import re
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from truephase.arrays import NS, Ints
from truephase.errors import InputError
from truephase.formats.files import InputFile, companion, unpacked
from truephase.formats.recordings.spellings import parse_column, unit_named
from truephase.formats.recordings.stream import Column, MemoryStream, Part, Stream
from truephase.formats.tables.dates import Ambiguous
from truephase.formats.tables.dialect import MAX_COLUMNS
from truephase.formats.tables.zones import to_utc
from truephase.text import decode

_SECTION = re.compile(rb"(?im)^--- file type: (\w+)[^\n]*\n")
_PHASE_PARTS: dict[str, Part] = {"m": "mag", "a": "ang", "r": "re", "i": "im"}


def comtrade_streams(file: InputFile, timezone: str | None) -> list[Stream]:
    import comtrade  # It imports pandas where that is installed.

    layout, data = _contents(file)
    try:
        if any(int(n) > MAX_COLUMNS for n in re.findall(r"\d+", layout.splitlines()[1])):
            raise file.error(f"more than {MAX_COLUMNS:,} channels. Export only those you need.")
        config = comtrade.Cfg(ignore_warnings=True)
        config.read(layout)
        promised = config.sample_rates[-1][1]
        present = _samples_in(data, config)
        if promised > 1000 + 4 * present:
            raise file.error(
                f"{promised:,} samples are declared, but the data holds {present:,}. Export it "
                "again."
            )
        record = comtrade.Comtrade(
            ignore_warnings=True, use_numpy_arrays=True, use_double_precision=True
        )
        if config.ft.upper() == "ASCII":
            data = b"\n".join(data.replace(b"\x1a", b"").strip().splitlines()[:present])
        with np.errstate(all="ignore"):
            record.read(layout, data)
            count = min(promised, present)
            scale = [
                c.primary / c.secondary if c.pors.upper() == "S" else 1.0
                for c in config.analog_channels
            ]
            columns = [_column(channel, config.station_name) for channel in config.analog_channels]
            scale = [1.0 if c.part == "ang" else own for c, own in zip(columns, scale, strict=True)]
            values = np.array(record.analog).reshape(len(columns), -1).T[:count] * scale
            values[~(np.abs(values) < 1e15)] = np.nan
        seconds = np.asarray(record.time)[:count]
        if not count or not (np.abs(seconds) < 1e8).all():
            raise ValueError("no usable sample times")
        time_ns = _utc(config, layout, np.rint(seconds * 1e6).astype(np.int64) * 1000, timezone)
    except InputError:
        raise
    except Ambiguous as error:
        raise file.error(str(error).replace("[]", "[recording]")) from error
    except Exception as error:  # The package lets damaged input surface as any built-in error.
        raise file.error(
            f"not a readable COMTRADE record ({str(error)[:100]}). Export it again."
        ) from error
    if not any(column.part in ("ang", "im") for column in columns):
        raise file.error("it holds waveforms or RMS values, but no phasor angles. Export phasors.")
    stream = MemoryStream(file, columns, time_ns, values)
    stream.notes.dropped_rows["samples missing from the end"] += promised - count
    stream.nominal_hz = config.frequency if config.frequency in (50, 60) else None
    return [stream]


def _contents(file: InputFile) -> tuple[str, bytes]:
    """Return the configuration's text and the data, from a pair of files or a combined one."""
    content = file.content.read_bytes()
    marks = list(_SECTION.finditer(content.removeprefix(b"\xef\xbb\xbf")[: 1 << 22]))
    if marks:
        content = content.removeprefix(b"\xef\xbb\xbf")
        data = next((mark for mark in marks if mark[1].upper() == b"DAT"), None)
        if data is None or len(marks) < 2:
            raise file.error("the combined file has no DAT section. Export it again.")
        return decode(content[marks[0].end() : marks[1].start()]).strip() + "\n", content[
            data.end() :
        ]
    is_data = file.path.suffix.lower() == ".dat"
    other = companion(file.path, ".cfg" if is_data else ".dat")
    if other is None:
        raise file.error("there is no .dat file of the same name beside it. Copy it there.")
    beside = unpacked(other, file.scratch).read_bytes()
    return (decode(beside), content) if is_data else (decode(content), beside)


def _samples_in(data: bytes, config: Any) -> int:
    """Count the whole samples; the package would fill missing ones with zeros."""
    if config.ft.upper() == "ASCII":
        lines = data.replace(b"\x1a", b"").strip().splitlines()
        width = 1 + config.analog_count + config.status_count
        return len(lines) - bool(lines and lines[-1].count(b",") < width)
    analog_bytes = config.analog_count * (2 if config.ft.upper() == "BINARY" else 4)
    return int(len(data) // (8 + analog_bytes + 2 * -(-config.status_count // 16)))


def _column(channel: Any, station: str) -> Column:
    """The part is in the name, in the phase field's second letter, or implied by the unit."""
    name = channel.name.strip()
    column = parse_column(name, unit_named(channel.uu))
    phase = channel.ph.strip()
    if parse_column(name).part is None and len(phase) == 2 and phase[1] in _PHASE_PARTS:
        column = replace(column, part=_PHASE_PARTS[phase[1]])
    if ":" in column.signal:
        prefix, _, rest = column.signal.partition(":")
        return replace(column, signal=f"{prefix.strip()}.{rest.strip()}", station=prefix.strip())
    if "." in column.signal or not (own := station.strip()):
        return column
    return replace(column, signal=f"{own}.{column.signal}", station=own)


def _utc(config: Any, layout: str, elapsed_ns: Ints, timezone: str | None) -> Ints:
    """Times are UTC less the record's own time code, if it has one, or else in `timezone`."""
    start: datetime = config.start_timestamp
    if start.year < 100:
        start = start.replace(year=start.year + (1900 if start.year >= 70 else 2000))
    if not 1970 <= start.year < 2096:
        raise ValueError(f"it starts in the year {start.year}")
    start_ns = (start - datetime(1970, 1, 1)) // timedelta(microseconds=1) * 1000
    last_lines = "\n".join(layout.strip().splitlines()[-2:])
    code = (
        re.match(r"\s*([-+]?)(\d{1,2})(?:h(\d\d))?\s*,", last_lines)
        if config.rev_year == "2013"
        else None
    )
    if code:
        start_ns -= int(code[1] + "1") * (int(code[2]) * 60 + int(code[3] or 0)) * 60 * NS
    elif timezone is not None:
        start_ns = int(to_utc(np.array([start_ns]), timezone, np.zeros(1, int))[0])
    return np.asarray(start_ns + elapsed_ns)
