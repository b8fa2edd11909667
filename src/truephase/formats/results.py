"""The columns of offsets.csv, events.csv and voltages.parquet."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from truephase.arrays import Floats, Ints, microseconds
from truephase.clocks.assessment import States, Verdict
from truephase.formats.tables.writing import number_array, time_array
from truephase.tracking.episodes import Event
from truephase.tracking.tracker import Offsets

_TIME, _NAME = pa.timestamp("ns", "UTC"), pa.dictionary(pa.int32(), pa.string())

OFFSETS = pa.schema(
    {"time": _TIME, "pmu": _NAME}
    | dict.fromkeys(("offset_rad", "sigma_rad", "offset_us"), pa.float64())
    | {"verdict": _NAME}
)
EVENTS = pa.schema(
    {"pmu": pa.string(), "kind": pa.string(), "start": _TIME, "end": _TIME}
    | {"peak_offset_rad": pa.float64(), "detail": pa.string(), "drift_us_per_s": pa.float64()}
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
        frequency_hz,
    )


def offset_rows(
    time_ns: Ints,
    offset_rad: Floats,
    sigma_rad: Floats,
    pmu: pa.Array,
    verdict: pa.Array,
    frequency_hz: float,
) -> list[pa.Array]:
    # Rounding must not carry an offset past pi.
    rounded = np.where(np.abs(offset_rad) < 3.14159265, offset_rad.round(9), offset_rad)
    offset_us = microseconds(offset_rad, frequency_hz).round(6)
    numbers = map(number_array, (rounded, sigma_rad.round(9), offset_us))
    return [time_array(time_ns), pmu, *numbers, verdict]


def event_columns(events: Sequence[Event], frequency_hz: float) -> list[pa.Array]:
    us_per_rad = microseconds(1.0, frequency_hz)
    rows = [
        (
            e.pmu,
            e.kind,
            e.start_ns,
            e.end_ns,
            round(e.peak_offset_rad, 9),
            e.detail,
            round(e.drift_rad_per_s * us_per_rad, 6),
        )
        for e in events
    ]
    return [pa.array([row[k] for row in rows], field.type) for k, field in enumerate(EVENTS)]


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
        *(pa.array(own.ravel(), pa.float32()) for own in values),
    ]
