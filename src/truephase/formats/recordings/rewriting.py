"""Write the standard phasor table."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from truephase.arrays import Floats, Ints
from truephase.formats.c37.data import Stat
from truephase.formats.tables.writing import TableWriter, number_array, time_array
from truephase.measurements.frames import Frames


def standard_schema(
    signals: Sequence[str], dtype: type = np.float32, flagged: Sequence[str] = ()
) -> pa.Schema:
    """`time`, each signal's `.mag` and `.ang`, and each `flagged` station's `.STAT`."""
    kind = pa.from_numpy_dtype(dtype)
    fields = [(f"{signal}.{part}", kind) for signal in signals for part in ("mag", "ang")]
    fields += [(f"{station}.STAT".lstrip("."), kind) for station in flagged]
    return pa.schema([("time", pa.timestamp("ns", "UTC")), *fields])


def standard_columns(time_ns: Ints, values: Floats, dtype: type = np.float32) -> list[pa.Array]:
    return [time_array(time_ns), *map(number_array, values.T.astype(dtype, order="C"))]


def write_standard(
    path: Path,
    signals: Sequence[str],
    blocks: Iterable[tuple[Ints, Floats]],
    dtype: type = np.float32,
    flagged: Sequence[str] = (),
    *,
    header: bool = True,
) -> int:
    """Write the standard layout; return the number of rows."""
    rows = 0
    with TableWriter(path, standard_schema(signals, dtype, flagged), header=header) as writer:
        for time_ns, values in blocks:
            writer.write(standard_columns(time_ns, values, dtype))
            rows += len(time_ns)
    return rows


def polar(blocks: Iterable[Frames], flagged: Sequence[int] = ()) -> Iterator[tuple[Ints, Floats]]:
    """Turn frames into the blocks that `write_standard` takes, with the `flagged` PMUs' STAT."""
    for frames in blocks:
        parts = np.stack([np.abs(frames.phasors), np.angle(frames.phasors, deg=True)], axis=2)
        values = parts.reshape(len(frames), -1)
        if flagged:
            stat = np.zeros((len(frames), len(flagged)), values.dtype)
            if frames.unlocked is not None:
                stat[frames.unlocked[:, flagged]] = Stat.SYNC_LOST
            values = np.hstack([values, stat])
        yield frames.time_ns, values
