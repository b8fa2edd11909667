"""NEM12, the Australian market's file of interval readings, through the nemreader library."""

import logging
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from truephase.arrays import NS, Ints
from truephase.errors import missing_extra
from truephase.formats.files import InputFile
from truephase.formats.meters.registers import Gathering, Register, Rows, Sense, Unit
from truephase.formats.notes import Notes
from truephase.formats.tables.dates import Ambiguous
from truephase.formats.tables.dialect import text_lines
from truephase.formats.tables.zones import to_utc

_MARKET_TIME = "UTC+10"  # The market keeps it all year, in every state.
_HEADER = "100,NEM12,200001010000,,"


def nem12_rows(file: InputFile, into: Gathering) -> Iterator[Rows]:
    """Yield each data stream's readings. A meter is known by its NMI, or its serial number."""
    spec, notes = into.spec, into.notes
    for number, lines in _streams(file, notes):
        days, read = sum(line.lstrip('" ').startswith("300") for line in lines), 0
        for nmi, suffix, readings in _parsed(file, number, lines):
            first = readings[0]
            start_ns: Ints = np.array([r.t_start for r in readings], "M8[s]").astype(np.int64) * NS
            length_ns = np.full(len(readings), round((first.t_end - first.t_start).seconds * NS))
            read += np.unique(start_ns // (86400 * NS)).size
            if (unit := Unit.within(first.uom)) is None:
                notes.dropped_rows["not electric power"] += len(readings)
                into.others[first.uom] = None
                continue
            values = np.array([r.read_value for r in readings], float)
            null = np.array([r.quality_method.startswith("N") for r in readings])
            kept = into.wanted(start_ns)
            notes.drop("marked as bad", kept & null)
            notes.drop("empty reading", kept & ~null & np.isnan(values))
            kept &= ~null
            meter = into.names.chosen([nmi, first.meter_serial_number], nmi)
            register = Register(meter, 0, suffix, unit, Sense.of(suffix, spec.registers), 1, False)
            try:
                start_ns = to_utc(start_ns[kept], spec.timezone or _MARKET_TIME, 0 * start_ns[kept])
            except Ambiguous as error:
                raise file.error(
                    f"its times do not fit {spec.timezone}. NEM12 is in market time, so remove "
                    "timezone from the site file's [meters]."
                ) from error
            yield Rows.of(into.number(register), start_ns, length_ns[kept], values[kept])
        notes.dropped_rows["days that are repeated or of the wrong length"] += max(days - read, 0)
    if spec.timezone:
        notes.warn(
            f"NEM12 times were taken as {spec.timezone}, as the site file says, and not as market "
            "time (UTC+10)."
        )


def _streams(file: InputFile, notes: Notes) -> Iterator[tuple[int, list[str]]]:
    """Yield each 200 record's line number, and its lines; the library holds all it is given."""
    first, lines = 0, list[str]()
    for number, line in enumerate(text_lines(file), 1):
        kind = line.lstrip('" ')[:3]
        if kind == "100" and "NEM13" in line:
            raise file.error("NEM13 holds no interval readings. Ask for the NEM12 file.")
        if kind == "200":
            if lines:
                yield first, lines
            first, lines = number, [line]
        elif lines and kind in ("300", "400"):
            lines.append(line)
        elif kind.strip() and kind not in ("100", "500", "900"):
            notes.dropped_rows["records of no known kind"] += 1
    if lines:
        yield first, lines


def _parsed(file: InputFile, number: int, lines: list[str]) -> list[tuple[str, str, list[Any]]]:
    try:
        from nemreader import NEMFile
    except ImportError as error:
        raise missing_extra(f"{file.path}: reading NEM12", "nem12") from error
    logging.getLogger("nemreader").propagate = False  # What it passes over is counted here.
    try:
        if not 0 < (minutes := int(lines[0].split(",")[8].strip('" \n'))) <= 60:
            raise ValueError("the interval must be 1 to 60 minutes")
        kept, is_whole = [], True
        for line in lines:  # The library would take the first values of a day that has too many.
            if day := re.match(r'\W*300\W*\d{8}"?((?:,[-+\d." ]*(?=,))*)', line):
                is_whole = day[1].count(",") == 1440 // minutes
            kept += [line] * is_whole
        found = NEMFile(None).parse_nem_file([_HEADER, *kept]).readings
    except Exception as error:  # The library lets damaged input surface as any built-in error.
        raise file.error(
            f"not readable as NEM12 ({str(error.__cause__ or error)[:100]}). Export it again.",
            f"the data stream from line {number}",
        ) from error
    return [(nmi, suffix, own) for nmi in found for suffix, own in found[nmi].items() if own]
