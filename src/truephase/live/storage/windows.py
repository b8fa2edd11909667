"""The stored windows: writing them, and reading them singly or summed up."""

import heapq
import json
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from truephase.arrays import NS, microseconds
from truephase.clocks.assessment import Verdict
from truephase.live.storage.packing import packed, unpacked
from truephase.live.storage.schema import LEVELS_S
from truephase.tracking.outputs import Offsets

EVER = (-(2**63), 2**63 - 1)
_RUN_WINDOWS = 64  # Each window is committed alone, and joined with its neighbours when so many.
_PAGE_ROWS = 20_000  # Of one query. A longer read would keep the write-ahead log from emptying.

Span = tuple[int, int]
OffsetRow = tuple[int, str, float | None, float | None, str, float | None, float | None]
"""The time, PMU, offset and sigma in radians, verdict, and total and bound in microseconds."""
Bucket = tuple[int, str, float, float, float]
"""The start, PMU, least and greatest offset, and greatest sigma."""


@dataclass(frozen=True, eq=False)
class Run:
    pmus: tuple[str, ...]
    frequency_hz: float
    offsets: Offsets

    def rows(self, pmu: str | None) -> list[OffsetRow]:
        offsets, us = self.offsets, microseconds(1.0, self.frequency_hz)
        own = [k for k, name in enumerate(self.pmus) if pmu in (None, name)]
        numbers = [
            offsets.offset_rad,
            offsets.sigma_rad,
            us * offsets.total_rad,
            us * offsets.bound_rad,
        ]
        table = np.array([values[:, own].ravel() for values in numbers])
        offset, sigma, total, bound = np.where(np.isnan(table), np.array(None), table).tolist()
        times, names = np.repeat(offsets.time_ns, len(own)), [self.pmus[k] for k in own]
        verdicts = np.array([str(own) for own in Verdict])[offsets.verdict[:, own].ravel()]
        columns = times.tolist(), names * len(offsets), offset, sigma, verdicts.tolist()
        return list(zip(*columns, total, bound, strict=True))

    def buckets(self, width_ns: int) -> list[Bucket]:
        offsets = self.offsets
        starts = np.flatnonzero(np.diff(offsets.time_ns // width_ns, prepend=-1))
        low, high, sigma = (
            rule.reduceat(values, starts).tolist()
            for rule, values in (
                (np.fmin, offsets.offset_rad),
                (np.fmax, offsets.offset_rad),
                (np.fmax, offsets.sigma_rad),
            )
        )
        return [
            (time_ns, name, low[k][pmu], high[k][pmu], sigma[k][pmu])
            for k, time_ns in enumerate(offsets.time_ns[starts].tolist())
            for pmu, name in enumerate(self.pmus)
            if low[k][pmu] == low[k][pmu]
        ]


class StoredWindows:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._db = database

    def add(self, run: Run, stored_s: float) -> None:
        """Store windows, within a transaction."""
        described = json.dumps(run.pmus), run.frequency_hz
        latest = self._db.execute("SELECT * FROM layouts ORDER BY id DESC LIMIT 1").fetchone()
        if latest is not None and latest[1:] == described:
            layout = latest[0]
        else:
            layout = self._db.execute(
                "INSERT INTO layouts VALUES (NULL, ?, ?)", described
            ).lastrowid
        offsets = self._with_those_before(run.offsets, layout)
        self._db.execute(
            "INSERT INTO windows VALUES (?, ?, ?, ?, ?, ?, ?)",
            (
                *offsets.time_ns[[0, -1]].tolist(),
                len(offsets),
                offsets.offset_rad.size,
                layout,
                int(stored_s),
                packed(offsets),
            ),
        )
        self._db.executemany(
            "INSERT INTO summaries VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET "
            "low_rad = min(low_rad, excluded.low_rad), "
            "high_rad = max(high_rad, excluded.high_rad), "
            "sigma_rad = max(sigma_rad, excluded.sigma_rad)",
            [
                (level_s, time_ns - time_ns % (level_s * NS), *rest, int(stored_s))
                for level_s in LEVELS_S
                for time_ns, *rest in run.buckets(level_s * NS)
            ],
        )

    def _with_those_before(self, offsets: Offsets, layout: int) -> Offsets:
        """Take the short rows before these windows into them, once that makes a whole run."""
        first_ns, count, taken = int(offsets.time_ns[0]), len(offsets), list[int]()
        for row, *ends_ns, size, own in self._db.execute(
            "SELECT rowid, first_ns, last_ns, count, layout FROM windows "
            "ORDER BY rowid DESC LIMIT ?",
            (_RUN_WINDOWS,),
        ).fetchall():
            if own != layout or size >= _RUN_WINDOWS or ends_ns[1] >= first_ns:
                break
            first_ns, count, taken = ends_ns[0], count + size, [row, *taken]
        if count < _RUN_WINDOWS or not taken:
            return offsets
        rows = self._db.execute("SELECT packed, count FROM windows WHERE rowid >= ?", taken[:1])
        parts = [vars(own).values() for own in (*(unpacked(*row) for row in rows), offsets)]
        self._db.execute("DELETE FROM windows WHERE rowid >= ?", taken[:1])
        return Offsets(*map(np.concatenate, zip(*parts, strict=True)))

    def runs(self, span: Span = EVER, *, latest: bool = False) -> Iterator[Run]:
        """Yield the packed windows in `span`, which leaves out its end; oldest first or `latest`.

        Each is read by a query of its own, from the time at which the last one ended.
        """
        low_ns, high_ns = span
        columns = "SELECT first_ns, last_ns, pmus, frequency_hz, packed, count FROM windows"
        query = f"{columns} JOIN layouts ON id = layout WHERE last_ns >= ? ORDER BY last_ns LIMIT 1"
        before = query.replace(">= ? ORDER BY last_ns", "< ? ORDER BY last_ns DESC")
        while low_ns < high_ns:
            row = self._db.execute(query, (high_ns if latest else low_ns,)).fetchone()
            if latest and (row is None or row[0] >= high_ns):
                row = self._db.execute(before, (high_ns,)).fetchone()
            if row is None or row[0] >= high_ns or row[1] < low_ns:
                return
            offsets = unpacked(*row[4:])
            inside = (offsets.time_ns >= low_ns) & (offsets.time_ns < high_ns)
            if inside.any():
                offsets = Offsets(*(values[inside] for values in vars(offsets).values()))
                yield Run(tuple(json.loads(row[2])), row[3], offsets)
            low_ns, high_ns = (low_ns, row[0]) if latest else (row[1] + 1, high_ns)

    def inherited_rows(
        self, span: Span = EVER, pmu: str | None = None, *, latest: bool = False
    ) -> Iterator[OffsetRow]:
        """Yield those that an earlier release wrote."""
        order, beyond, size = *(("DESC", "<") if latest else ("ASC", ">")), 256
        place = (span[1], EVER[0]) if latest else (span[0], EVER[0])
        while rows := self._db.execute(
            "SELECT rowid, time_ns, pmu, offset_rad, sigma_rad, verdict, total_offset_us, bound_us "
            f"FROM offsets WHERE (time_ns, rowid) {beyond} (?, ?) AND time_ns BETWEEN ? AND ? "
            f"AND (? IS NULL OR pmu = ?) ORDER BY time_ns {order}, rowid {order} LIMIT ?",
            (*place, span[0], span[1] - 1, pmu, pmu, size),
        ).fetchall():
            yield from (row[1:] for row in rows)
            place, size = (rows[-1][1], rows[-1][0]), _PAGE_ROWS
            span = (span[0], place[0] + 1) if latest else (place[0], span[1])

    def rows(
        self,
        span: Span = EVER,
        pmu: str | None = None,
        most: int | None = None,
        *,
        latest: bool = False,
    ) -> list[OffsetRow]:
        """Return rows in time order, or with `latest`, in reverse."""
        layouts = [json.loads(own) for [own] in self._db.execute("SELECT pmus FROM layouts")]
        is_known = pmu is None or any(pmu in names for names in layouts)
        runs = self.runs(span, latest=latest) if is_known else ()
        own = (row for run in runs for row in run.rows(pmu)[:: -1 if latest else 1])
        both = own, self.inherited_rows(span, pmu, latest=latest)
        return list(islice(heapq.merge(*both, key=lambda row: row[0], reverse=latest), most))

    def count(self) -> int:
        """Return how many rows `rows` would give."""
        first, last, cells = self._db.execute(
            "SELECT (SELECT min(rowid) FROM offsets), (SELECT max(rowid) FROM offsets), "
            "(SELECT total(cells) FROM windows)"
        ).fetchone()
        return int(cells) + (0 if first is None else int(last - first + 1))

    def first_ns(self) -> int | None:
        """Return the time of the earliest single window."""
        times = self._db.execute(
            "SELECT (SELECT min(time_ns) FROM offsets), "
            "(SELECT first_ns FROM windows ORDER BY last_ns LIMIT 1)"
        ).fetchone()
        return min((int(own) for own in times if own is not None), default=None)

    def first_hour_ns(self) -> int | None:
        """Return the first time of which anything is kept."""
        query = "SELECT min(time_ns) FROM summaries WHERE level_s = ?"
        first_ns: int | None = self._db.execute(query, LEVELS_S[-1:]).fetchone()[0]
        return first_ns

    def buckets(self, span: Span, width_ns: int) -> tuple[int, list[Bucket]]:
        """Return a width of about `width_ns`, and buckets of it, some of them in several parts.

        It is wider where nothing finer is kept.
        """
        kept_ns, hour_ns = self.first_ns(), LEVELS_S[-1] * NS
        level_s = max((own for own in LEVELS_S if own * NS <= 4 * width_ns), default=0)
        if kept_ns is None or kept_ns > max(span[0], (self.first_hour_ns() or 0) + hour_ns):
            level_s = LEVELS_S[-1]
        table, values = "offsets WHERE", "min(offset_rad), max(offset_rad), max(sigma_rad)"
        if level_s:
            width_ns = level_s * NS * max(round(width_ns / NS / level_s), 1)
            table = f"summaries WHERE level_s = {level_s} AND"
            values = "min(low_rad), max(high_rad), max(sigma_rad)"
        rows = self._db.execute(
            f"SELECT min(time_ns), pmu, {values} FROM {table} time_ns >= ? AND time_ns <= ? "
            "GROUP BY time_ns / ?, pmu",
            (span[0] - level_s * NS, span[1], width_ns),
        ).fetchall()
        for run in () if level_s else self.runs((span[0], min(span[1] + 1, EVER[1]))):
            rows += run.buckets(width_ns)
        return width_ns, rows
