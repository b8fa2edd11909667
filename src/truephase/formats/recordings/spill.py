"""Rows that are kept in a temporary file, so that a long input takes little memory."""

from array import array
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from truephase.arrays import Bools, Floats, Ints
from truephase.formats.files import InputFile
from truephase.formats.recordings.stream import Column, Stream


class Spill:
    """Records of one type, of any number of series. A series' pieces are found by an index."""

    def __init__(self, file: InputFile, width: int) -> None:
        """Each record is a time, whether that has no zone, and `width` values."""
        self.dtype = np.dtype([("time", "i8"), ("local", "?"), ("values", "f8", (width,))])
        self._path, self._count = file.scratch.new_path(), 0
        self._path.touch()
        self._pieces: dict[int, array[int]] = {}
        """For each series, the first record and the length of each piece, in turn."""

    def add(self, series: Ints, time_ns: Ints, is_local: Bools | bool, values: Floats) -> None:
        order = np.argsort(series, kind="stable")
        records = np.empty(len(series), self.dtype)
        records["time"], records["local"], records["values"] = time_ns, is_local, values
        with self._path.open("ab") as sink:
            records.take(order).tofile(sink)
        pieces = np.unique(series[order], return_index=True, return_counts=True)
        for number, first, count in zip(*pieces, strict=True):
            self._pieces.setdefault(int(number), array("q")).extend((self._count + first, count))
        self._count += len(series)

    def blocks(
        self, series: int, size: int, rows: range | None = None
    ) -> Iterator[tuple[int, NDArray[np.void]]]:
        """Yield (first row, records) of one series, at most `size` at a time."""
        firsts, counts = np.array(self._pieces.get(series, ()), int).reshape(-1, 2).T
        ends, total = np.cumsum(counts), int(counts.sum())
        for start in range(total)[rows.start : rows.stop : size] if rows else range(0, total, size):
            parts, at, stop = [], start, min(start + size, total)
            with self._path.open("rb") as source:
                while at < stop:
                    piece = np.searchsorted(ends, at, side="right")
                    record = firsts[piece] + counts[piece] - ends[piece] + at
                    source.seek(record * self.dtype.itemsize)
                    parts.append(np.fromfile(source, self.dtype, min(ends[piece], stop) - at))
                    at += len(parts[-1])
            yield start, np.concatenate(parts)

    def retime(self, series: int, time_ns: Ints) -> None:
        """Give one series' records other times."""
        records, done = np.memmap(self._path, self.dtype, "r+"), 0
        for first, count in np.array(self._pieces[series]).reshape(-1, 2):
            records["time"][first : first + count] = time_ns[done : done + count]
            done += count
        records.flush()


class SpilledStream(Stream):
    """One series of a `Spill`, read `size` rows at a time."""

    def __init__(
        self, file: InputFile, columns: list[Column], spill: Spill, series: int, size: int
    ) -> None:
        super().__init__(file, columns)
        self._spill, self._series, self._size = spill, series, max(size, 256)

    def read(self, chosen: list[int], rows: range | None) -> Iterator[tuple[int, Ints, Floats]]:
        for start, records in self._spill.blocks(self._series, self._size, rows):
            yield start, records["time"].copy(), records["values"][:, chosen]
