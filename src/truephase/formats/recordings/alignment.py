"""Merge streams into one table on common instants, a block at a time."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from truephase.arrays import Floats, Ints
from truephase.formats.recordings.stream import ALWAYS, BLOCK_CELLS, Span
from truephase.formats.recordings.taps import Tap, same_instant_ns


def aligned(
    taps: Sequence[Tap], width: int, counts: Counter[str], span: Span = ALWAYS
) -> Iterator[tuple[Ints, Floats]]:
    """Yield (times, values) with one row for each instant; NaN where no stream has a value."""
    waiting = sorted(
        (tap for tap in taps if tap.span[0] < span[1] and tap.span[1] > span[0]),
        key=lambda tap: -tap.span[0],
    )
    if len(waiting) == 1:
        for times, values in waiting[0].blocks(span):
            if waiting[0].targets != list(range(width)):
                values, stream_times = np.full((times.size, width), np.nan, values.dtype), values
                values[:, waiting[0].targets] = stream_times
            yield times, values
        return
    tolerance = same_instant_ns([tap.period_ns for tap in taps])
    most_rows = max(64, BLOCK_CELLS // width)
    readers: list[_Reader] = []
    while readers or waiting:
        # Everything up to the horizon is in hand, from every stream.
        horizon = min(
            (reader.times[:most_rows][-1] for reader in readers), default=ALWAYS[1] - tolerance
        )
        if waiting and waiting[-1].span[0] <= horizon + tolerance:
            readers.append(_Reader(waiting.pop(), span))
        else:
            yield _merged(readers, int(horizon), tolerance, width, counts)
        readers = [reader for reader in readers if reader.times.size]


class _Reader:
    def __init__(self, tap: Tap, span: Span) -> None:
        self.targets, self._blocks = np.array(tap.targets), tap.blocks(span)
        self.times: Ints = np.zeros(0, np.int64)
        self.values: Floats = np.zeros((0, len(tap.chosen)))
        self.read_past(ALWAYS[0])

    def read_past(self, time_ns: int) -> None:
        while not self.times.size or self.times[-1] <= time_ns:
            if (block := next(self._blocks, None)) is None:
                return
            self.times = np.concatenate([self.times, block[0]])
            self.values = np.concatenate([self.values, block[1]])

    def take(self, until_ns: int) -> tuple[Ints, Floats]:
        count = np.searchsorted(self.times, until_ns, side="right")
        taken = self.times[:count], self.values[:count]
        self.times, self.values = self.times[count:], self.values[count:]
        return taken


def _merged(
    readers: list[_Reader], horizon: int, tolerance: int, width: int, counts: Counter[str]
) -> tuple[Ints, Floats]:
    for reader in readers:
        reader.read_past(horizon + tolerance)
    parts = [reader.take(horizon + tolerance) for reader in readers]
    every = np.unique(np.concatenate([times for times, _ in parts]))
    instants = every[np.diff(every, prepend=every[0] - tolerance - 1) > tolerance]
    table = np.full((instants.size, width), np.nan)
    clash = np.zeros(table.shape, bool)
    for reader, (times, values) in zip(readers, parts, strict=True):
        cells = np.ix_(np.searchsorted(instants, times, side="right") - 1, reader.targets)
        before = table[cells]
        both = np.isfinite(before) & np.isfinite(values)
        counts["repeated time"] += int(both.any(axis=1).sum())
        clash[cells] |= both & ~np.isclose(before, values, rtol=1e-5, atol=1e-4)
        table[cells] = np.where(np.isnan(before), values, before)
    table[clash] = np.nan
    counts["conflicting values in two streams"] += int(clash.any(axis=1).sum())
    return instants, table
