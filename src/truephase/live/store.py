"""The monitor's SQLite database: offsets, events, and the state to carry on from."""

import sqlite3
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from truephase.arrays import microseconds
from truephase.clocks.assessment import Verdict
from truephase.errors import InputError
from truephase.formats import results
from truephase.formats.files import FilePath
from truephase.formats.staging import staged_file
from truephase.formats.tables.writing import TableWriter
from truephase.live.migration import read_as_upgraded, upgrade_from_1
from truephase.tracking.episodes import Event
from truephase.tracking.tracker import Offsets

DATABASE = "monitor.sqlite"
SCHEMA_VERSION = 2
_SCHEMA = f"""
BEGIN;
CREATE TABLE meta (key TEXT PRIMARY KEY, value);
CREATE TABLE offsets (
    time_ns INTEGER NOT NULL, pmu TEXT NOT NULL, offset_rad REAL, sigma_rad REAL,
    verdict TEXT NOT NULL, stored_s INTEGER NOT NULL, total_offset_us REAL
);
CREATE INDEX offsets_by_time ON offsets (time_ns);
CREATE TABLE events (
    pmu TEXT NOT NULL, kind TEXT NOT NULL, start_ns INTEGER NOT NULL, end_ns INTEGER NOT NULL,
    peak_offset_rad REAL, drift_rad_per_s REAL, detail TEXT NOT NULL, ongoing INTEGER NOT NULL,
    id TEXT
);
CREATE INDEX events_ongoing ON events (ongoing);
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""
_EVER = (-(2**63), 2**63 - 1)


class Store:
    """One connection, for one thread."""

    def __init__(self, folder: Path, *, writes: bool = False) -> None:
        self.path = folder / DATABASE
        try:
            mode = "rwc" if writes else "rw"
            self._db = sqlite3.connect(
                f"{self.path.absolute().as_uri()}?mode={mode}", uri=True, timeout=10
            )
            [version] = self._db.execute("PRAGMA user_version").fetchone()
            if writes and not self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
                self._db.executescript("PRAGMA journal_mode = WAL;" + _SCHEMA)
                version = SCHEMA_VERSION
            if version == 1:
                (upgrade_from_1 if writes else read_as_upgraded)(self._db)
                version = SCHEMA_VERSION
        except sqlite3.Error as error:
            raise InputError(
                f"{self.path}: {error}. Name a folder that a monitor has written to, or a new one."
            ) from error
        if version != SCHEMA_VERSION:
            self.close()
            raise InputError(
                f"{self.path}: schema version {version}, where this truephase knows "
                f"{SCHEMA_VERSION}. Upgrade truephase, or choose another folder."
            )

    def close(self) -> None:
        self._db.close()

    def meta(self, key: str) -> str | int | float | None:
        row = self._db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
        return row[0] if row else None

    def commit(
        self,
        pmus: Sequence[str],
        offsets: Offsets | None,
        events: Sequence[Event],
        **meta: str | int | float,
    ) -> None:
        """Add windows, replace the ongoing events with `events`, and set `meta`, all or nothing."""
        now, names = int(time.time()), [str(verdict) for verdict in Verdict]
        with self._db:
            if offsets is not None:
                us = microseconds(1.0, float(meta.get("frequency_hz", 60)))
                self._db.executemany(
                    "INSERT INTO offsets VALUES (?, ?, ?, ?, ?, ?, ?)",
                    (
                        (time_ns, pmu, offset, sigma, names[verdict], now, total * us)
                        for time_ns, *columns in zip(
                            *(v.tolist() for v in vars(offsets).values()), strict=True
                        )
                        for pmu, offset, sigma, verdict, total in zip(pmus, *columns, strict=True)
                    ),
                )
            self._db.execute("DELETE FROM events WHERE ongoing = 1")
            self._db.executemany(
                "INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", map(astuple, events)
            )
            self._db.executemany("INSERT OR REPLACE INTO meta VALUES (?, ?)", meta.items())

    def set_meta(self, **meta: str | int | float) -> None:
        with self._db:
            self._db.executemany("INSERT OR REPLACE INTO meta VALUES (?, ?)", meta.items())

    def forget_before(self, stored_s: float) -> None:
        """Delete offsets by when they were stored, so that no PMU's clock can erase the record."""
        with self._db:
            first_kept = "SELECT rowid FROM offsets WHERE stored_s >= ? ORDER BY rowid LIMIT 1"
            self._db.execute(
                f"DELETE FROM offsets WHERE rowid < coalesce(({first_kept}), ?)",
                (stored_s, _EVER[1]),
            )

    def events(self, most: int = -1) -> list[Event]:
        """Return the ongoing and the latest events, oldest first."""
        rows = self._db.execute(
            "SELECT * FROM events ORDER BY ongoing DESC, start_ns DESC LIMIT ?", (most,)
        )
        events = [replace(Event(*row), ongoing=bool(row[-2])) for row in rows]
        return sorted(events, key=lambda event: (event.start_ns, event.pmu, event.kind))

    def offset_rows(
        self,
        span: tuple[int, int] = _EVER,
        pmu: str | None = None,
        most: int = -1,
        *,
        latest: bool = False,
    ) -> sqlite3.Cursor:
        """Return rows of the offsets table in time order, or with `latest`, in reverse."""
        order = "DESC" if latest else "ASC"
        return self._db.execute(
            "SELECT time_ns, pmu, offset_rad, sigma_rad, verdict, total_offset_us FROM offsets "
            "WHERE time_ns >= ? "
            f"AND time_ns < ? AND (? IS NULL OR pmu = ?) ORDER BY time_ns {order}, rowid {order} "
            "LIMIT ?",
            (*span, pmu, pmu, most),
        )

    def offset_count(self) -> int:
        ends = [
            self._db.execute(f"SELECT {end}(rowid) FROM offsets").fetchone()[0]
            for end in ("min", "max")
        ]
        return 0 if ends[0] is None else int(ends[1] - ends[0] + 1)

    def recent_offsets(self, pmus: Sequence[str], windows: int) -> Offsets:
        rows = [
            row for row in self.offset_rows(most=windows * len(pmus), latest=True) if row[1] in pmus
        ]
        times, place = np.unique(np.array([row[0] for row in rows], np.int64), return_inverse=True)
        offset, sigma = np.full((2, times.size, len(pmus)), np.nan)
        verdict = np.zeros(offset.shape, np.int8)
        cells = place, np.array([pmus.index(row[1]) for row in rows], int)
        offset[cells], sigma[cells] = (np.array([row[k] for row in rows], float) for k in (2, 3))
        verdict[cells] = [Verdict[row[4].upper()] for row in rows]
        return Offsets(times, offset, sigma, verdict)

    def write_events(self, path: Path) -> None:
        with staged_file(path, [self.path]) as stage, TableWriter(stage, results.EVENTS) as writer:
            writer.write(
                results.event_columns(self.events(), float(self.meta("frequency_hz") or 60))
            )

    def write_offsets(self, path: Path) -> None:
        frequency_hz, rows = float(self.meta("frequency_hz") or 60), self.offset_rows()
        with staged_file(path, [self.path]) as stage, TableWriter(stage, results.OFFSETS) as writer:
            while batch := rows.fetchmany(65536):
                time_ns, pmu, offset, sigma, verdict, total = zip(*batch, strict=True)
                pmus, verdicts = (pa.array(own).dictionary_encode() for own in (pmu, verdict))
                offsets, sigmas, totals = np.array([offset, sigma, total], float)
                writer.write(
                    results.offset_rows(
                        np.array(time_ns), offsets, sigmas, pmus, verdicts, totals, frequency_hz
                    )
                )


def export(folder: FilePath, *, out: FilePath | None = None) -> Path:
    """Write a monitor's database as `offsets.csv` and `events.csv`, in `out` or beside it.

    The monitor may be running.
    """
    target = Path(folder if out is None else out)
    with closing(Store(Path(folder))) as store:
        store.write_offsets(target / "offsets.csv")
        store.write_events(target / "events.csv")
    return target
