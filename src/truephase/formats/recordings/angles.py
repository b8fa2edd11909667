"""Tell degrees from radians by how the angles behave, for each PMU in each file."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np

from truephase.arrays import NS, Floats, Ints, row_median, wrap
from truephase.errors import InputError, listed
from truephase.formats.notes import Notes
from truephase.formats.recordings.stream import Stream
from truephase.formats.recordings.survey import (
    RAD_PER,
    TURN_RAD,
    Place,
    on_common_times,
    unit_of_phases,
)

_NOISE_RATIOS = 3.0, 10.0
"""A phasor's noise is much the same along it and across it. So its angle scatters about as far as
its relative magnitude if in radians, and 57 times as far if in degrees. Between these, neither."""

Finding = tuple[str, str]
"""A unit and its evidence."""
_BEYOND = "deg", "they pass 2 pi"
_REMEDY = 'In the site file, set angle_unit = "deg" or "rad" in [recording], or for that PMU.'


@dataclass(frozen=True)
class Source:
    """A column of a PMU: a part of one of its phasors, or its frequency."""

    place: Place
    pmu: str
    phasor: object = None
    """The same for a magnitude and its angle."""
    label: str | None = None


@dataclass(frozen=True, eq=False)
class _Sample:
    """The first rows of one PMU in one file."""

    angles: list[Source]
    time_ns: Ints
    values: Floats
    magnitude: Floats
    frequency_hz: Floats


def angle_units(
    streams: Sequence[Stream], angles: list[Source], others: list[Source], notes: Notes
) -> dict[Place, str]:
    """Return "deg" or "rad" for each of the `angles`. The `others` are magnitudes and frequencies.

    Raises:
        InputError: both fit a PMU's angles.
    """
    samples = dict(_samples(streams, angles, others))
    found: dict[tuple[Path, str], Finding] = {}
    # Each round leans on those before it. Angles that were unwrapped pass 2 pi in radians too.
    for test in (
        lambda own, _: _by_phases(own) or _by_frequency(own) or _by_wraps(own.values),
        lambda own, sure: _by_turning(own, sure) or _by_range(own.values),
        _by_turning,
    ):
        settled = [(samples[key], unit) for key, (unit, _) in list(found.items())[:8]]
        for key in samples.keys() - found.keys():
            if finding := test(samples[key], settled):
                found[key] = finding
        found = {key: found[key] for key in samples if key in found}
    sure = dict(found)
    for (path, pmu), own in samples.items():
        subject = f"{path}: the angles of {pmu}"
        if (path, pmu) not in sure:
            beside = [(samples[key], unit) for key, (unit, _) in sure.items() if key[0] == path]
            whole = None if beside else _by_whole_range(streams, own)
            found[path, pmu] = whole or _by_noise(own, beside[:8], subject, notes)
        elif found[path, pmu] == _BEYOND and _noise_ratio(own) < _NOISE_RATIOS[0]:
            notes.warn(f"{subject} were taken as degrees, but may be unwrapped radians. {_REMEDY}")
    told: dict[tuple[Path, Finding], list[str]] = {}
    for path, pmu in samples:
        told.setdefault((path, found[path, pmu]), []).append(pmu)
    for (path, (unit, evidence)), pmus in told.items():
        reading = f"{'radians' if unit == 'rad' else 'degrees'} for {listed(pmus, 4)}"
        notes.decide(path, "Angles", reading, evidence, "angle_unit")
    return {angle.place: found[key][0] for key, own in samples.items() for angle in own.angles}


def _samples(
    streams: Sequence[Stream], angles: list[Source], others: list[Source]
) -> Iterator[tuple[tuple[Path, str], _Sample]]:
    def key_of(source: Source) -> tuple[Path, str]:
        return streams[source.place[0]].file.path, source.pmu

    groups, wanted = dict[tuple[Path, str], list[Source]](), dict[int, dict[int, None]]()
    for angle in sorted(angles, key=lambda angle: (angle.label or "?")[0] != "V"):
        groups.setdefault(key_of(angle), []).append(angle)
    beside = {(key_of(source), source.phasor): source.place for source in others}
    places = {
        key: [*(a.place for a in own), beside.get((key, own[0].phasor)), beside.get((key, None))]
        for key, own in groups.items()
    }
    for stream, column in (place for own in places.values() for place in own if place):
        wanted.setdefault(stream, {})[column] = None
    heads: dict[Place | None, tuple[Ints, Floats]] = {None: (np.zeros(0, int), np.zeros(0))}
    for stream, columns in wanted.items():
        times, values = streams[stream].head(list(columns))
        heads |= {(stream, k): (times, own) for k, own in zip(columns, values.T, strict=True)}
    for key, own in groups.items():
        time_ns, table = on_common_times([heads[place] for place in places[key]])
        rows = np.isfinite(table[:, :-2]).any(axis=1)
        yield key, _Sample(own, time_ns[rows], table[rows, :-2], *table[rows, -2:].T)


def _by_phases(sample: _Sample) -> Finding | None:
    labels = [angle.label or "" for angle in sample.angles]
    if len(labels) > 1 and labels[0][:1] == labels[1][:1] == "V" and labels[0] != labels[1]:
        unit = unit_of_phases(sample.values[:, :2])
        return (unit, "its phases stand 120 degrees apart") if unit else None
    return None


def _unit_that_moves(steps: Floats, expected_rad: Floats) -> str | None:
    """Return the unit in which an angle's steps are those expected, if those are plainly not 0."""
    known = np.isfinite(steps + expected_rad)
    steps, expected_rad = steps[known], expected_rad[known]
    if steps.size < 10:
        return None
    for unit, scale in RAD_PER.items():
        if np.median(np.abs(steps * scale - expected_rad)) < np.median(np.abs(expected_rad)) / 3:
            return unit
    return None


def _by_frequency(sample: _Sample) -> Finding | None:
    hertz = sample.frequency_hz[1:]
    off_hz = np.where(np.abs(hertz - 55) < 7, hertz - np.where(hertz < 55, 50, 60), np.nan)
    expected_rad = 2 * np.pi * off_hz * np.diff(sample.time_ns) / NS
    unit = _unit_that_moves(np.diff(sample.values[:, 0]), expected_rad)
    return (unit, "they turn as its frequency says") if unit else None


def _by_turning(sample: _Sample, others: Sequence[tuple[_Sample, str]]) -> Finding | None:
    for other, unit in others:
        _, here, there = np.intersect1d(sample.time_ns, other.time_ns, return_indices=True)
        expected_rad = np.diff(other.values[there, 0]) * RAD_PER[unit]
        if own := _unit_that_moves(np.diff(sample.values[here, 0]), expected_rad):
            return own, "they turn with the other PMUs'"
    return None


def _by_wraps(values: Floats) -> Finding | None:
    """A move of a whole turn among far smaller ones is no noise."""
    steps = np.abs(np.diff(values, axis=0))
    for unit, scale in RAD_PER.items() if len(steps) else ():
        wraps = (np.abs(steps * scale - 2 * np.pi) < 0.5) & (row_median(steps.T) * scale < 0.5)
        if wraps.any() and (unit == "deg" or not _by_range(values)):
            return unit, "they wrap round at a whole turn"
    return None


def _by_range(values: Floats) -> Finding | None:
    return _BEYOND if np.fmax.reduce(np.abs(values), axis=None, initial=0) > TURN_RAD else None


def _by_whole_range(streams: Sequence[Stream], sample: _Sample) -> Finding | None:
    stream, column = streams[sample.angles[0].place[0]], sample.angles[0].place[1]
    with stream.uncounted():
        found = (_by_wraps(own) or _by_range(own) for _, _, own in stream.read([column], None))
        return next(filter(None, found), None)


def _noise_ratio(sample: _Sample) -> float:
    if len(sample.values) < 10:
        return np.nan
    relative = sample.magnitude / (row_median(sample.magnitude) or np.nan)
    across, along = (row_median(np.abs(np.diff(own, 2))) for own in (sample.values[:, 0], relative))
    return float(across / along) if across > 0 and along > 0 else np.nan


def _by_noise(
    sample: _Sample, beside: Sequence[tuple[_Sample, str]], subject: str, notes: Notes
) -> Finding:
    """The last resort, where the grid hardly turned. `beside` are the file's settled PMUs."""
    usual = row_median(np.array([np.nan, *(_noise_ratio(own) * RAD_PER[u] for own, u in beside)]))
    found, units = _noise_ratio(sample) / np.nan_to_num(usual, nan=1), {u for _, u in beside}
    plain = "rad" if found < _NOISE_RATIOS[0] else "deg" if found > _NOISE_RATIOS[1] else None
    if len(units) == 1 and plain in (None, *units):
        return units.pop(), "the file's other PMUs"
    if np.isnan(found):
        return "deg", "assumed, since nothing tells"
    if plain is None:
        raise InputError(f"{subject} never pass 2 pi, and may be in degrees or radians. {_REMEDY}")
    if plain == "rad" or units:
        notes.warn(f"{subject} were taken as {plain!r}, by their noise alone. {_REMEDY}")
    return plain, "their noise, against the magnitudes'"


def check_phases(degrees: Floats, pairs: Mapping[str, tuple[int, int]], where: str) -> None:
    """Refuse a block in which a PMU's two columns of `degrees` are phases only in another unit."""
    rows = degrees[:: 1 + len(degrees) // 16].astype(float)
    both = rows[:, np.array([*pairs.values()], int).reshape(-1, 2)]
    apart = np.diff(both)[:, :, 0].T
    is_odd = row_median(np.abs(np.abs(wrap(np.radians(apart))) - 2 * np.pi / 3)) > 0.1
    for place, pmu in compress(enumerate(pairs), is_odd & (np.isfinite(apart).sum(axis=1) > 3)):
        for unit, scale in (("rad", 1.0), ("deg", RAD_PER["deg"])):
            if unit_of_phases(both[:, place] * scale) == unit:
                other = "radians, not degrees" if unit == "rad" else "degrees, not radians"
                raise InputError(
                    f"{where}: by the angles between its phases, those of {pmu} look like {other}. "
                    f'Set angle_unit = "{unit}" in its [[pmu]] table of the site file. If the '
                    "unit changes within a file, split the file there."
                )
