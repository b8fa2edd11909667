"""The columns of offsets.csv, events.csv and voltages.parquet."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from truephase.arrays import Floats, Ints, microseconds, wrap
from truephase.clocks.assessment import States, Verdict
from truephase.events.causes import by_cause
from truephase.events.episodes import Event
from truephase.formats.tables.writing import TableWriter, number_array, time_array, write_records
from truephase.tracking.outputs import Offsets

_TIME, _NAME = pa.timestamp("ns", "UTC"), pa.dictionary(pa.int32(), pa.string())

OFFSETS = pa.schema(
    {"time": _TIME, "pmu": _NAME}
    | dict.fromkeys(("offset_rad", "sigma_rad", "offset_us"), pa.float64())
    | {"verdict": _NAME, "total_offset_us": pa.float64(), "bound_us": pa.float64()}
)
EVENTS = pa.schema(
    {"pmu": pa.string(), "kind": pa.string(), "start": _TIME, "end": _TIME}
    | {"peak_offset_rad": pa.float64(), "detail": pa.string(), "drift_us_per_s": pa.float64()}
    | {"id": pa.string(), "cause_id": pa.string()}
)
VOLTAGES = pa.schema(
    {"time": _TIME, "node": pa.string()}
    | dict.fromkeys(("mag", "ang", "mag_sigma", "ang_sigma"), pa.float32())
)


def _names(indices: Ints, names: Sequence[str]) -> pa.Array:
    return pa.DictionaryArray.from_arrays(indices.astype(np.int32), pa.array(names, pa.string()))


def offset_columns(offsets: Offsets, pmus: Sequence[str], frequency_hz: float) -> list[pa.Array]:
    return offset_rows(
        np.repeat(offsets.time_ns, len(pmus)),
        offsets.offset_rad.ravel(),
        offsets.sigma_rad.ravel(),
        _names(np.tile(np.arange(len(pmus)), len(offsets)), pmus),
        _names(offsets.verdict.ravel(), [str(verdict) for verdict in Verdict]),
        [microseconds(own.ravel(), frequency_hz) for own in (offsets.total_rad, offsets.bound_rad)],
        frequency_hz,
    )


def offset_rows(
    time_ns: Ints,
    offset_rad: Floats,
    sigma_rad: Floats,
    pmu: pa.Array,
    verdict: pa.Array,
    microsecond_columns: Sequence[Floats],
    frequency_hz: float,
) -> list[pa.Array]:
    """`microsecond_columns` are the totals and the bounds."""
    total_us, bound_us = microsecond_columns
    # Rounding must not carry an offset past pi.
    rounded = np.where(np.abs(offset_rad) < 3.14159265, offset_rad.round(9), offset_rad)
    offset_us = microseconds(offset_rad, frequency_hz).round(6)
    numbers = map(number_array, (rounded, sigma_rad.round(9), offset_us))
    later = map(number_array, (total_us.round(6), np.ceil(bound_us * 1e3) / 1e3))
    return [time_array(time_ns), pmu, *numbers, verdict, *later]


def write_events(path: Path, events: Sequence[Event], frequency_hz: float) -> None:
    cause, rows = {event.id: group[0].id for group in by_cause(events) for event in group}, []
    for own in events:
        drift = round(microseconds(own.drift_rad_per_s, frequency_hz), 6)
        what = own.pmu or None, own.kind, own.start_ns, own.end_ns, round(own.peak_offset_rad, 9)
        rows.append((*what, own.detail, drift, own.id, cause[own.id]))
    write_records(path, EVENTS, rows)


def voltage_columns(states: States, nodes: Sequence[str]) -> list[pa.Array]:
    values = (
        np.abs(states.volts),
        np.angle(states.volts, deg=True),
        states.magnitude_sigma,
        np.degrees(states.angle_sigma_rad),
    )
    return [
        time_array(np.repeat(states.time_ns, len(nodes))),
        pa.concat_arrays([pa.array(nodes, pa.string())] * len(states)),
        *(pa.array(column_values.ravel(), pa.float32()) for column_values in values),
    ]


def turn_voltages(path: Path, time_ns: Ints, angle_rad: Floats) -> None:
    """Take angles off the states of these times, which were on a clock found to be wrong."""
    before = path.replace(path.with_suffix(".unturned"))
    with pq.ParquetFile(before) as source, TableWriter(path, VOLTAGES) as writer:
        for batch in source.iter_batches(1 << 18):
            columns, times = batch.columns, batch["time"].cast(pa.int64()).to_numpy()
            place = np.minimum(np.searchsorted(time_ns, times), time_ns.size - 1)
            degrees = batch["ang"].to_numpy(zero_copy_only=False)
            turned = np.degrees(wrap(np.radians(degrees) - angle_rad[place]))
            columns[3] = pa.array(np.where(time_ns[place] == times, turned, degrees), pa.float32())
            writer.write(columns)
    before.unlink()
