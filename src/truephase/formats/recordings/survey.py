"""Make out a recording's stations and phasors where their names do not say, by their values."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from truephase.arrays import Floats, Ints, wrap
from truephase.errors import InputError
from truephase.formats.recordings.spellings import label_of, split_signal
from truephase.formats.recordings.stream import Column, Stream, overlap
from truephase.formats.tables.names import words
from truephase.measurements.spec import LABELS

RAD_PER = {"deg": np.pi / 180, "rad": 1.0}
TURN_RAD = 2 * np.pi + 0.01  # And a little, for rounding.
_THIRD_SLACK_RAD = 0.6  # Unbalanced currents stray this far from 120 degrees apart.
_BALANCE = 0.08  # Phase voltages lie this close together, and currents seldom do.
_VOLTAGE = re.compile(r"(v|u|kv)(\d.*|[abc]{0,2}|p|pos)|volt.*")
_CURRENT = re.compile(r"i(\d.*|[abc]?|p|pos)|curr.*|amps?")

Place = tuple[int, int]
"""A stream and one of its columns."""


def is_current(column: Column, name: str) -> bool | None:
    """Tell a current from a voltage by what the file says of the channel `name`, if it does."""
    if label := column.label or label_of(name):
        return label[0] == "I"
    if column.is_current is not None or column.unit in ("V", "kV", "A", "kA"):
        return column.is_current or column.unit in ("A", "kA")
    if any(map(_CURRENT.fullmatch, words(name))):
        return True
    return False if any(map(_VOLTAGE.fullmatch, words(name))) else None


def surveyed(streams: Sequence[Stream]) -> list[list[Column]]:
    """Return each stream's columns, with stations told apart and unnamed parts paired.

    A column keeps its ID code and address only where they are what tells its station apart.
    """
    columns = _told_apart(streams)
    every = [((s, k), c) for s, own in enumerate(columns) for k, c in enumerate(own)]
    unnamed = [place for place, column in every if not (column.part or column.role)]
    if len(unnamed) < 2:
        return columns
    places, values = first_values(streams, unnamed)
    stations: Counter[tuple[str, bool]] = Counter()
    last_volts = 0.0
    for group in _phasors(values):
        first = columns[places[group[0][0]][0]][places[group[0][0]][1]]
        station, name = split_signal(first.signal, first.station)
        sizes = np.nanmedian(values[:, [size for size, _ in group]], axis=0)
        if (current := is_current(first, name)) is None:
            current = bool(np.ptp(sizes) > _BALANCE * sizes.max() or sizes.max() < last_volts / 2)
        last_volts = 0.0 if current else sizes.max()
        # Where names give no stations, each set of voltages begins another.
        stations[station, current] += len(group) == 3 or not (current or stations[station, False])
        count = stations[station, False]
        station = f"{station or 'PMU'} {count}" if count > 1 or not station else station
        for size, angle in group:
            (s, k), (t, n) = places[size], places[angle]
            pair = columns[s][k].name, columns[t][n].name
            signal = f"{station}.{pair[0]}"
            column = Column(pair[0], signal, "mag", None, station, is_current=current, pair=pair)
            columns[s][k] = column
            columns[t][n] = replace(columns[s][k], name=pair[1], part="ang")
    return columns


def first_values(streams: Sequence[Stream], places: list[Place]) -> tuple[list[Place], Floats]:
    """Return those of some columns that hold numbers, and their first values on common times."""
    heads = []
    for stream, column in places:
        try:
            times, values = streams[stream].head([column])
        except InputError:  # It holds text.
            continue
        if np.isfinite(values).any():
            heads.append(((stream, column), times, values[:, 0]))
    table = on_common_times([(times, values) for _, times, values in heads])[1]
    seen = np.flatnonzero(np.isfinite(table).any(axis=0))
    return [heads[k][0] for k in seen], table[:, seen]


def on_common_times(heads: Sequence[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    """Return the first times of some columns, and a table of their values at those."""
    instants = np.unique(np.concatenate([np.zeros(0, int), *(times for times, _ in heads)]))[:4000]
    table = np.full((instants.size, len(heads)), np.nan)
    for index, (times, values) in enumerate(heads):
        early = times <= instants[-1:].max(initial=0)
        table[np.searchsorted(instants, times[early]), index] = values[early]
    return instants, table


def unit_of_phases(angles: Floats) -> str | None:
    """Return the unit in which two or three columns stay a third of a turn apart, if any."""
    apart = angles - np.roll(angles, 1, axis=1)
    apart = apart[np.isfinite(apart).all(axis=1)]
    for unit, scale in RAD_PER.items():
        near = np.abs(np.abs(wrap(apart * scale)) - 2 * np.pi / 3) < _THIRD_SLACK_RAD
        if near.all(axis=1).sum() > 0.8 * len(apart):
            # A difference of 121.5 is a third of a turn in radians too, by chance.
            return unit if unit == "deg" or np.abs(apart).max() < 2 * TURN_RAD else None
    return None


def _phasors(values: Floats) -> list[list[tuple[int, int]]]:
    """Return the (magnitude, angle) columns of each set of three phases, and of lone phasors.

    Magnitudes and angles may alternate, or stand in threes, with either first.
    """
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    may_turn, free, groups = (low >= -361) & (high <= 361), set(range(values.shape[1])), []
    degrees = values * np.where((low >= -6.3) & (high <= 6.3), 180 / np.pi, 1)

    def spread(columns: list[int]) -> float:
        return float(np.ptp(np.log(np.nanmedian(values[:, columns], axis=0) + 1e-9)))

    for start in range(values.shape[1]):
        for stride, away in ((2, 1), (1, 3)):
            angles = [start + stride * k for k in range(3)]
            may_be = free >= set(angles) and may_turn[angles].all()
            if not (may_be and unit_of_phases(values[:, angles])):
                continue
            sides = [[k + step for k in angles] for step in (-away, away)]
            if sides := [side for side in sides if free >= set(side) and (low[side] >= 0).all()]:
                groups.append(list(zip(min(sides, key=spread), angles, strict=True)))
                free -= {k for pair in groups[-1] for k in pair}
    # A lone angle shows itself by wrapping round, which powers and frequencies never do.
    wraps = (np.abs(np.diff(degrees, axis=0)) > 300).any(axis=0) & may_turn
    for angle in np.flatnonzero(wraps).tolist():
        if free >= {angle - 1, angle} and low[angle - 1] >= 0 and not wraps[angle - 1]:
            groups.append([(angle - 1, angle)])
            free -= {angle - 1, angle}
    return sorted(groups)


def guessed_labels(
    columns: Sequence[tuple[Column, str]], angles_deg: Floats, taken: set[str]
) -> dict[int, str]:
    """Label the first three of a station's unlabelled phasors in a row that are 120 degrees apart.

    Each comes with its channel's name, and `taken` are the labels that names have given.
    """
    found: dict[int, str] = {}
    for current, labels in ((False, LABELS[:3]), (True, LABELS[3:])):
        of_kind = [k for k, pair in enumerate(columns) if bool(is_current(*pair)) == current]
        for start in range(len(of_kind) - 2) if not taken & set(labels) else ():
            if unit_of_phases(angles_deg[:, of_kind[start : start + 3]]):
                found |= zip(of_kind[start:], labels, strict=False)
                break
        else:
            if len(of_kind) == 1 and not taken & set(labels) and columns[of_kind[0]][0].pair:
                found[of_kind[0]] = labels[0]
    return found


def _told_apart(streams: Sequence[Stream]) -> list[list[Column]]:
    """Rename stations that bear one name at one time, by their ID codes or else their senders."""
    senders: dict[str, dict[tuple[int, str | None], Stream]] = {}
    for stream in streams:
        for column in stream.columns:
            if column.station and column.id_code is not None:
                senders.setdefault(column.station, {})[column.id_code, column.address] = stream
    twins = {
        name: len({code for code, _ in sender_ids}) == len(sender_ids)
        for name, sender_ids in senders.items()
        if any(_differ(name, *pair) for pair in combinations(sender_ids.items(), 2))
    }

    def renamed(column: Column) -> Column:
        if column.station is None or column.station not in twins:
            return replace(column, id_code=None, address=None)
        by_code, length = twins[column.station], len(column.station)
        station = f"{column.station} {f'ID{column.id_code}' if by_code else column.address}"
        signal = station + re.sub(r" #\d+$", "", column.signal[length:])
        address = None if by_code else column.address
        return replace(column, station=station, signal=signal, address=address)

    return [[renamed(column) for column in stream.columns] for stream in streams]


def _differ(name: str, *senders: tuple[tuple[int, str | None], Stream]) -> bool:
    """Two paths from one PMU carry the same values; two PMUs do not."""
    heads = []
    for (code, _), stream in senders:
        own = [k for k, c in enumerate(stream.columns) if (c.station, c.id_code) == (name, code)]
        heads.append(stream.head(own[:2]))
    (first_ns, first), (second_ns, second) = heads
    _, here, there = np.intersect1d(first_ns // 10**6, second_ns // 10**6, return_indices=True)
    if first.shape[1] != second.shape[1] or not here.size:
        return overlap(stream for _, stream in senders)
    unlike = np.abs(first[here] - second[there]) > 1e-2 + 1e-5 * np.abs(first[here])
    return bool(unlike.any(axis=1).mean() > 0.5)
