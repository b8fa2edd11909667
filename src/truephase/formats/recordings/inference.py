"""Work out a site, without a model, from a recording's own stations and channels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from truephase.errors import InputError, listed
from truephase.formats.recordings.spellings import is_positive_sequence, label_of, split_signal
from truephase.formats.recordings.stream import Column, Stream
from truephase.formats.recordings.survey import is_current, surveyed
from truephase.measurements.spec import LABELS, MAX_PMUS

_SEQUENCE_SHARE = 0.3  # A negative or zero sequence is far below this share of the phases.
_DATED = re.compile(r"[\W_]+(\d{4}-\d\d-\d\d|\d{6,}).*")


@dataclass(frozen=True)
class _Phasor:
    name: str
    mapping: str | tuple[str, str]
    """What a site file's `channels` gives for it."""
    is_current: bool | None
    label: str | None
    size: float


def station_of(column: Column, path: Path | None) -> tuple[str, str]:
    """Return a column's station and channel. A bare channel's station is its file's name."""
    station, name = split_signal(column.signal, column.station)
    if not station and path is not None:
        station = _DATED.sub("", path.name.partition(".")[0]) or path.stem
    return station, name


def _usual_sizes(stream: Stream, columns: list[Column]) -> list[float]:
    """Return the median size of each column in the stream's first rows."""
    chosen = [k for k, column in enumerate(columns) if column.part]
    sizes = np.full(len(stream.columns), np.nan)
    values = stream.head(chosen)[1]
    seen = np.isfinite(values).any(axis=0)
    sizes[np.array(chosen, int)[seen]] = np.nanmedian(np.abs(values[:, seen]), axis=0)
    return [float(size) for size in sizes]


def stations_of(
    columns: Sequence[tuple[Column, Path | None, float]], *, by_code: bool = False
) -> list[dict[str, Any]]:
    """Return `[[pmu]]` tables for the stations that have a voltage.

    Each column comes with its file and its usual size, or NaN. With `by_code`, a column's ID code
    and address, where it has them, choose its station.
    """
    stations: dict[str, dict[str, _Phasor]] = {}
    keys: dict[str, dict[str, Any]] = {}
    for column, path, size in columns:
        if column.part in ("mag", "re"):
            station, name = station_of(column, path)
            size = size if column.part == "mag" else np.nan
            label = column.label or label_of(name)
            phasor = _Phasor(name, column.pair or name, is_current(column, name), label, size)
            if by_code and column.id_code is not None:
                keys[station] = {"id_code": column.id_code, "address": column.address}
            stations.setdefault(station, {}).setdefault(name, phasor)
    return [
        {"name": station, "channels": channels} | keys.get(station, {})
        for station, phasors in stations.items()
        if (channels := _channels(list(phasors.values()))).keys() & LABELS[:3]
    ]


def pmus_of(
    columns: Sequence[tuple[Column, Path | None, float]], source: object, *, by_code: bool = False
) -> list[dict[str, Any]]:
    """Return what `stations_of` does.

    Raises:
        InputError: there are not two such stations.
    """
    pmus = stations_of(columns, by_code=by_code)
    if not pmus:
        raise InputError(
            f"{source}: no column was understood as a voltage's magnitude or angle, among "
            f"{listed([repr(column.name) for column, _, _ in columns], 6)}. Name them as "
            "'P1.VA.mag' and 'P1.VA.ang', or pair them in a site file's 'channels'."
        )
    if not 2 <= len(pmus) <= MAX_PMUS:
        raise InputError(
            f"{source}: a clock is judged against other PMUs', so 2 to {MAX_PMUS} stations with a "
            f"voltage phasor are needed; found: {listed([str(pmu['name']) for pmu in pmus])}. Add "
            "the other PMUs' data, or run 'truephase inspect' and put its mapping in a site file."
        )
    return pmus


def _channels(phasors: list[_Phasor]) -> dict[str, object]:
    """Take the phases where they are named, or else whatever turns with the clock."""
    voltages = [phasor for phasor in phasors if phasor.is_current is False]
    voltages = voltages or [phasor for phasor in phasors if not phasor.is_current][:1]
    currents = [phasor for phasor in phasors if phasor.is_current]
    return _assigned(voltages, LABELS[:3]) | _assigned(currents, LABELS[3:])


def _assigned(phasors: list[_Phasor], labels: Sequence[str]) -> dict[str, object]:
    if named := {phasor.label: phasor.mapping for phasor in reversed(phasors) if phasor.label}:
        return {label: named[label] for label in labels if label in named}
    largest = np.nanmax([0, *(phasor.size for phasor in phasors)])
    large = [phasor for phasor in phasors if not phasor.size < _SEQUENCE_SHARE * largest]
    if np.isnan([phasor.size for phasor in large]).any():  # Only the names can tell.
        large = [phasor for phasor in large if is_positive_sequence(phasor.name)][:1] or large[:1]
    return dict(zip(labels, (phasor.mapping for phasor in large), strict=False))


def nominal_frequency_hz(streams: Sequence[Stream]) -> float | None:
    """Return what the recording declares, or the nominal that its frequency columns are near."""
    for stream in streams:
        if stream.nominal_hz:
            return stream.nominal_hz
    for stream in streams:
        if chosen := [k for k, c in enumerate(stream.columns) if c.role == "frequency"][:1]:
            values = stream.head(chosen)[1]
            for nominal in (50.0, 60.0):
                if 2 * (np.abs(values - nominal) < 2).sum() > values.size:
                    return nominal
    return None


def site_content(streams: Sequence[Stream], source: object) -> dict[str, Any]:
    """Return a site file's content for a recording that has none."""
    columns = [
        (column, stream.called, size)
        for stream, own in zip(streams, surveyed(streams), strict=True)
        for column, size in zip(own, _usual_sizes(stream, own), strict=True)
    ]
    return {"pmu": pmus_of(columns, source, by_code=True)}
