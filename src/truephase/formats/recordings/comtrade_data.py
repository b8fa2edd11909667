"""A COMTRADE record's samples, block by block, and their times.

The `comtrade` package reads the configuration. It would hold the data whole, stop at the declared
count, and pass over the timestamps, so the data is read here.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from truephase.arrays import Bools, Floats, Ints
from truephase.formats.files import InputFile
from truephase.formats.notes import Notes

Samples = tuple[Ints, Floats, Floats, Ints | Bools]
"""Sample numbers, timestamps, analog counts and status bits. NaN is a missing value."""

_BLOCK_BYTES = 1 << 22
_BINARY = {"BINARY": ("<i2", -(2**15)), "BINARY32": ("<i4", -(2**31)), "FLOAT32": ("<f4", np.nan)}
_NO_STAMP = 2**32 - 1


def sample_blocks(
    file: InputFile, config: Any, data: Path, offset: int, notes: Notes
) -> Iterator[Samples]:
    with data.open("rb") as source:
        source.seek(offset)
        if config.ft.upper() == "ASCII":
            yield from _ascii(file, config, source, notes)
        else:
            yield from _binary(config, source)


def _binary(config: Any, source: BinaryIO) -> Iterator[Samples]:
    kind, missing = _BINARY[config.ft.upper()]
    missing = -1 if kind == "<i2" and config.rev_year == "1991" else missing
    status_bytes = 2 * -(-config.status_count // 16)
    fields = [("analogs", kind, (config.analog_count,)), ("status", "u1", (status_bytes,))]
    record = np.dtype([("number", "<u4"), ("stamp", "<u4"), *fields])
    size = max(_BLOCK_BYTES // record.itemsize, 1) * record.itemsize
    while len(raw := source.read(size)) >= record.itemsize:
        rows = np.frombuffer(raw, record, len(raw) // record.itemsize)
        yield (
            rows["number"].astype(np.int64),
            np.where(rows["stamp"] == _NO_STAMP, np.nan, rows["stamp"]),
            np.where(rows["analogs"] == missing, np.nan, rows["analogs"].astype(float)),
            np.unpackbits(rows["status"], axis=1, bitorder="little"),
        )


def _ascii(file: InputFile, config: Any, source: BinaryIO, notes: Notes) -> Iterator[Samples]:
    analogs, done = config.analog_count, 0
    width = 2 + analogs + config.status_count
    while lines := source.readlines(_BLOCK_BYTES):
        rows = [
            stripped.split(b",")
            for line in lines
            if (stripped := line.replace(b"\x1a", b"").strip())
        ]
        if rows and len(rows[-1]) < width and not source.read(1):  # It was cut off.
            rows.pop()
        table = np.empty((len(rows), width))
        for index, row in enumerate(rows):
            try:
                table[index] = [float(cell) if cell.strip() else np.nan for cell in row[:width]]
            except ValueError as error:
                raise file.error(
                    f"it does not hold {width} numbers. Correct it, or export the record again.",
                    f"sample {done + index + 1}",
                ) from error
        values, done = table[:, 2 : 2 + analogs], done + len(rows)
        values[(values == 99999) & (config.rev_year != "1991")] = np.nan
        notes.flags["missing-value marks"] += int(np.isnan(values).sum())
        if rows:
            numbers = np.nan_to_num(table[:, 0]).astype(np.int64)
            yield numbers, table[:, 1], values, table[:, 2 + analogs :] > 0


def elapsed_s(file: InputFile, config: Any, numbers: Ints, stamps: Floats, notes: Notes) -> Floats:
    """Return each sample's time since the start, from the rate or the stamps, checked together.

    The standard lets a reader go by the rate alone, but historians write a default rate over
    data with gaps. So stamps that run on in order win wherever they differ from it.
    """
    stamped: Floats = _unwrapped(stamps) * config.time_base * config.timemult
    if config.timestamp_critical or not all(rate > 0 for rate, _ in config.sample_rates):
        return stamped
    rated, name = _by_rate(config.sample_rates, numbers), file.path.name
    steps, periods = np.diff(stamped), np.diff(rated)
    if not steps.size or not (steps > 0).mean() > 0.9:
        return rated
    slack_s = max(np.median(periods) / 2, config.time_base * config.timemult)
    if not (np.abs(stamped - rated) > slack_s).any():
        return rated
    decades = np.log10(np.nanmedian(steps) / np.median(periods))
    if abs(abs(decades) - 3) < 0.01 or abs(abs(decades) - 6) < 0.01:
        notes.warn(
            f"{name}: its timestamps are not in the unit that it declares, so its rate was used."
        )
        return rated
    if (steps < 0).any() or np.isnan(steps).any():
        raise file.error(
            "its timestamps contradict its rate, and are not all there in order. Export it again.",
            f"sample {np.argmin(steps >= 0) + 2}",
        )
    notes.warn(
        f"{name}: its timestamps differ from its declared rate by up to "
        f"{np.abs(stamped - rated).max():.3g} s, as across a gap. The timestamps were used."
    )
    return stamped


def _unwrapped(stamps: Floats) -> Floats:
    """Microseconds in 32 bits start again after 71.6 minutes; in text some write them signed."""
    known = np.flatnonzero(np.isfinite(stamps))
    turns = np.zeros(stamps.size)
    turns[known[1:]] = np.cumsum(np.diff(stamps[known]) < -(2**31))
    return np.asarray(stamps + turns * 2**32)


def _by_rate(rates: list[list[float]], numbers: Ints) -> Floats:
    """Sample numbers count from 1, or from 0, and skip what was lost; or else the rows count."""
    if not (np.diff(numbers) > 0).all():
        numbers = np.arange(1, numbers.size + 1)
    numbers = numbers + (numbers[0] == 0)
    # The step to each sample is the period of the rate that the sample is under.
    ends = np.array([1, *(end for _, end in rates[:-1]), max(rates[-1][1], numbers[-1]) + 1])
    ends_s = np.append(0, np.cumsum(np.diff(ends) / [rate for rate, _ in rates]))
    return np.asarray(np.interp(numbers, ends, ends_s))
