"""Write phasor tables: the standard layout, and a copy of the input with angles turned back."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from truephase.arrays import Bools, Floats, Ints, wrap
from truephase.engine import corrected
from truephase.formats.files import Format
from truephase.formats.recordings.binding import Bound
from truephase.formats.recordings.recording import Recording
from truephase.formats.recordings.tabular import WideTable
from truephase.formats.tables.numbers import is_text
from truephase.formats.tables.writing import TableWriter, number_array, time_array
from truephase.measurements.frames import Frames
from truephase.tracking.corrections import Corrections

_DECIMALS = 7


def standard_schema(signals: Sequence[str], dtype: type = np.float32) -> pa.Schema:
    """`time`, then each signal's `.mag` and `.ang`."""
    kind = pa.from_numpy_dtype(dtype)
    fields = [(f"{signal}.{part}", kind) for signal in signals for part in ("mag", "ang")]
    return pa.schema([("time", pa.timestamp("ns", "UTC")), *fields])


def standard_columns(time_ns: Ints, values: Floats, dtype: type = np.float32) -> list[pa.Array]:
    return [time_array(time_ns), *map(number_array, values.T.astype(dtype, order="C"))]


def write_standard(
    path: Path,
    signals: Sequence[str],
    blocks: Iterable[tuple[Ints, Floats]],
    dtype: type = np.float32,
) -> int:
    """Write the standard layout; return the number of rows."""
    rows = 0
    with TableWriter(path, standard_schema(signals, dtype)) as writer:
        for time_ns, values in blocks:
            writer.write(standard_columns(time_ns, values, dtype))
            rows += len(time_ns)
    return rows


def polar(blocks: Iterable[Frames]) -> Iterator[tuple[Ints, Floats]]:
    """Turn frames into the blocks that `write_standard` takes."""
    for frames in blocks:
        parts = np.stack([np.abs(frames.phasors), np.angle(frames.phasors, deg=True)], axis=2)
        yield frames.time_ns, parts.reshape(len(frames), -1)


def corrected_name(recording: Recording) -> str:
    textual = all(s.file.format in (Format.TEXT, Format.XLSX) for s in recording.streams)
    return "corrected.csv" if textual else "corrected.parquet"


def write_corrected(recording: Recording, corrections: Corrections, path: Path) -> None:
    """Copy wide tables of one layout cell for cell; write anything else in the standard layout."""
    tables = [stream for stream in recording.streams if isinstance(stream, WideTable)]
    same = len(tables) == len(recording.streams) and all(
        _layout(table) == _layout(tables[0]) and bounds == recording.bounds[0]
        for table, bounds in zip(tables, recording.bounds, strict=True)
    )
    if not same:
        site = recording.site
        blocks = (corrected(site, frames, corrections) for frames in recording.frames())
        write_standard(path, site.channel_names, polar(blocks))
        return
    first = tables[0].table
    schema = (
        pa.schema([(name, pa.string()) for name in first.header]) if first.is_text else first.schema
    )
    delimiter = first.text.user_delimiter if first.is_text else ","
    with TableWriter(path, schema, delimiter) as writer:
        for stream in sorted(tables, key=lambda stream: stream.outline.first_ns):
            for columns in _turned(stream, recording.bounds[0], corrections):
                writer.write(columns)


def _layout(stream: WideTable) -> object:
    table = stream.table
    return (
        (table.names, stream.numbers.decimal) if table.is_text else table.schema.remove_metadata()
    )


def _turned(
    stream: WideTable, bounds: list[Bound | None], corrections: Corrections
) -> Iterator[list[pa.Array]]:
    table, numbers = stream.table, stream.numbers
    placed = [
        (k, c, b) for k, c, b in zip(stream.positions, stream.columns, bounds, strict=True) if b
    ]
    real = {
        (b.pmu, c.signal if b.channel is None else b.channel): k
        for k, c, b in placed
        if b.part == "re"
    }
    from_zero = _counts_from_zero(
        stream, [k for k, _, b in placed if b.part == "ang" and b.channel is not None]
    )
    for start, batch in table.batches():
        time_ns = stream.times.batch([batch[k] for k in stream.times.columns], start)
        angles = np.ascontiguousarray(corrections.at(time_ns).T)
        moved = np.count_nonzero(angles, axis=1)
        for position, column, bound in placed:
            if not moved[bound.pmu] or bound.part in ("mag", "re"):
                continue
            angle, values = angles[bound.pmu], numbers.read(batch[position], position, start)
            if bound.part == "ang":
                per_unit = np.radians(bound.scale)
                turned = wrap(values * per_unit - angle)
                changed = {position: (turned % (2 * np.pi) if from_zero else turned) / per_unit}
            elif (
                other := real.get(
                    (bound.pmu, column.signal if bound.channel is None else bound.channel)
                )
            ) is not None:
                phasor = (numbers.read(batch[other], other, start) + 1j * values) * np.exp(
                    -1j * angle
                )
                changed = {other: phasor.real, position: phasor.imag}
            else:
                continue
            for own, new in changed.items():
                batch[own] = _replaced(
                    batch[own], new, (angle != 0) & np.isfinite(new), numbers.decimal
                )
        yield batch


def _counts_from_zero(stream: WideTable, positions: list[int]) -> bool:
    """Tell whether the table's angles run from 0 to a full turn."""
    values = [stream.numbers.read(stream.table.sample[k], k) for k in positions]
    every = np.concatenate([np.zeros(1), *values])
    return bool(np.nanmin(every) >= 0 and np.nanmax(every) > (181 if np.nanmax(every) > 7 else 3.2))


def _replaced(column: pa.Array, values: Floats, where: Bools, decimal: str) -> pa.Array:
    if is_text(column):
        text = pa.array(np.round(values, _DECIMALS)).cast(pa.string())
        new = pc.replace_substring(text, ".", decimal).cast(column.type)
    else:
        whole = pa.types.is_integer(column.type)
        new = pa.array(np.nan_to_num(np.rint(values) if whole else values)).cast(
            column.type, safe=False
        )
    return pc.if_else(where, new, column)
