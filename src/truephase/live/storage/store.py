"""The monitor's SQLite database: offsets, events, alarms, and the state to carry on from."""

import sqlite3
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from truephase.arrays import NS, microseconds
from truephase.clocks.assessment import Verdict
from truephase.errors import InputError
from truephase.events.episodes import Event
from truephase.formats import results
from truephase.formats.files import FilePath
from truephase.formats.staging import staged_file
from truephase.formats.tables.writing import TableWriter
from truephase.live.alarms.alarms import Alarm
from truephase.live.ipc.messages import Saved
from truephase.live.storage.migration import read_as_upgraded, upgrade
from truephase.live.storage.schema import (
    FIRST_TABLES,
    LATER_TABLES,
    LEVELS_S,
    SCHEMA_VERSION,
    SUMMARISE,
)
from truephase.tracking.outputs import Offsets

DATABASE = "monitor.sqlite"
_EVER = (-(2**63), 2**63 - 1)


class Store:
    """One connection, for one thread."""

    def __init__(self, folder: Path, *, writes: bool = False) -> None:
        self.path = folder / DATABASE
        try:
            mode = "rwc" if writes else "rw"
            self._db = sqlite3.connect(
                f"{self.path.absolute().as_uri()}?mode={mode}", uri=True, timeout=2
            )
            [version] = self._db.execute("PRAGMA user_version").fetchone()
            if writes and not self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
                self._db.executescript(
                    f"PRAGMA journal_mode = WAL; BEGIN; {FIRST_TABLES} {LATER_TABLES} "
                    f"PRAGMA user_version = {SCHEMA_VERSION}; COMMIT;"
                )
                version = SCHEMA_VERSION
            if 0 < version < SCHEMA_VERSION:
                (upgrade if writes else read_as_upgraded)(self._db, version)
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

    def transaction(self) -> sqlite3.Connection:
        """The writes below are made within one: `with store.transaction():`."""
        return self._db

    def add_offsets(self, pmus: Sequence[str], offsets: Offsets, frequency_hz: float) -> None:
        now, names = int(time.time()), [str(verdict) for verdict in Verdict]
        us = microseconds(1.0, frequency_hz)
        [after] = self._db.execute("SELECT coalesce(max(rowid), 0) FROM offsets").fetchone()
        self._db.executemany(
            "INSERT INTO offsets VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            (
                (time_ns, pmu, offset, sigma, names[verdict], now, total * us, bound * us)
                for time_ns, *columns in zip(
                    *(v.tolist() for v in vars(offsets).values()), strict=True
                )
                for pmu, offset, sigma, verdict, total, bound in zip(pmus, *columns, strict=True)
            ),
        )
        self._db.executemany(
            SUMMARISE, [{"level": level_s, "after": after} for level_s in LEVELS_S]
        )

    def put_events(self, events: Sequence[Event], clips: Mapping[str, bytes]) -> None:
        self._db.executemany("DELETE FROM events WHERE id = ?", [(event.id,) for event in events])
        self._db.executemany(
            f"INSERT INTO events VALUES ({', '.join('?' * 10)})", map(astuple, events)
        )
        self._db.executemany("INSERT OR IGNORE INTO clips VALUES (?, ?)", clips.items())

    def put_saved(self, saved: Saved, frequency_hz: float) -> None:
        meta = {key: value for key, value in vars(saved).items() if value is not None}
        meta |= {"judged_until_ns": meta.pop("last_ns"), "frequency_hz": frequency_hz}
        self._db.executemany("INSERT OR REPLACE INTO meta VALUES (?, ?)", meta.items())

    def saved(self) -> Saved:
        meta = dict(self._db.execute("SELECT * FROM meta"))
        texts = [meta.get(key) for key in ("episodes", "learning", "learned_under")]
        [first_ns] = self._db.execute("SELECT min(time_ns) FROM offsets").fetchone()
        return Saved(
            texts[0],
            texts[1],
            texts[2],
            meta.get("first_ns", first_ns or 0),
            meta.get("judged_until_ns", 0),
        )

    def put_alarms(
        self,
        alarms: Sequence[Alarm],
        notices: Sequence[tuple[str, str, str]],
        delivered: Sequence[tuple[str, str]],
    ) -> None:
        """`notices` are (destination, key, JSON); those `delivered` are (destination, key)."""
        self._db.executemany(
            "INSERT OR REPLACE INTO alarms VALUES (?, ?, ?, ?, ?, ?, ?)", map(astuple, alarms)
        )
        self._db.executemany("INSERT OR IGNORE INTO outbox VALUES (?, ?, ?)", notices)
        self._db.executemany("DELETE FROM outbox WHERE sink = ? AND key = ?", delivered)

    def alarms(self, most: int) -> list[Alarm]:
        """Return the open and the latest alarms, oldest first."""
        order = "closed_ns IS NULL DESC, rowid DESC"
        rows = self._db.execute(f"SELECT * FROM alarms ORDER BY {order} LIMIT ?", (most,))
        return [replace(Alarm(*row), paged=bool(row[-1])) for row in reversed(rows.fetchall())]

    def undelivered(self, sink: str) -> list[tuple[str, str]]:
        return self._db.execute(
            "SELECT key, body FROM outbox WHERE sink = ? ORDER BY rowid", (sink,)
        ).fetchall()

    def add_note(self, event_id: str, note: str) -> None:
        with self._db:
            self._db.execute("INSERT INTO notes VALUES (?, ?, ?)", (event_id, time.time_ns(), note))

    def notes(self) -> dict[str, list[tuple[int, str]]]:
        """Return when each event was acknowledged and with what words, by its ID."""
        notes: dict[str, list[tuple[int, str]]] = {}
        for event_id, *note in self._db.execute("SELECT * FROM notes ORDER BY rowid"):
            notes.setdefault(event_id, []).append((note[0], note[1]))
        return notes

    def clip(self, event_id: str) -> bytes | None:
        row = self._db.execute("SELECT frames FROM clips WHERE id = ?", (event_id,)).fetchone()
        return row[0] if row else None

    def forget_before(self, stored_s: float) -> None:
        """Delete windows by when they were stored, so that no PMU's clock can erase the record.

        Their summaries by the hour stay.
        """
        with self._db:
            first_kept = "SELECT rowid FROM offsets WHERE stored_s >= ? ORDER BY rowid LIMIT 1"
            gone = self._db.execute(
                f"DELETE FROM offsets WHERE rowid < coalesce(({first_kept}), ?)",
                (stored_s, _EVER[1]),
            )
            if gone.rowcount:
                self._db.execute(
                    "DELETE FROM summaries WHERE level_s = ? AND stored_s < ? AND "
                    "time_ns < coalesce((SELECT min(time_ns) FROM offsets), ?)",
                    (LEVELS_S[0], stored_s, _EVER[1]),
                )

    def events(
        self, most: int = -1, span: tuple[int, int] = _EVER, event_id: str | None = None
    ) -> list[Event]:
        """Return the ongoing and the latest events that reach into `span`, oldest first."""
        rows = self._db.execute(
            "SELECT * FROM events WHERE end_ns >= ? AND start_ns <= ? AND (? IS NULL OR id = ?) "
            "ORDER BY ongoing DESC, start_ns DESC LIMIT ?",
            (*span, event_id, event_id, most),
        )
        events = [replace(Event(*row), ongoing=bool(row[7])) for row in rows]
        return sorted(events, key=lambda event: (event.start_ns, event.pmu, event.kind))

    def stored_span(self) -> tuple[int, int] | None:
        """Return the first and the last time of which anything is kept."""
        [first_ns] = self._db.execute(
            "SELECT min(time_ns) FROM summaries WHERE level_s = ?", LEVELS_S[-1:]
        ).fetchone()
        last_ns = int(self.meta("judged_until_ns") or 0)
        return None if first_ns is None else (first_ns, last_ns)

    def buckets(
        self, span: tuple[int, int], width_ns: int
    ) -> tuple[int, list[tuple[int, str, float, float, float]]]:
        """Return a width of about `width_ns`, and the start, PMU, extremes and sigma of each such
        bucket. It is wider where nothing finer is kept."""
        [kept_ns] = self._db.execute("SELECT min(time_ns) FROM offsets").fetchone()
        [oldest_ns] = self._db.execute(
            "SELECT min(time_ns) FROM summaries WHERE level_s = ?", LEVELS_S[-1:]
        ).fetchone()
        hour_ns = LEVELS_S[-1] * NS
        is_fine = kept_ns is not None and kept_ns <= max(span[0], (oldest_ns or 0) + hour_ns)
        level_s = (
            max((level_s for level_s in LEVELS_S if level_s * NS <= 4 * width_ns), default=0)
            if is_fine
            else LEVELS_S[-1]
        )
        table, values = "offsets WHERE", "min(offset_rad), max(offset_rad), max(sigma_rad)"
        if level_s:
            width_ns = level_s * NS * max(round(width_ns / NS / level_s), 1)
            table, values = (
                f"summaries WHERE level_s = {level_s} AND",
                "min(low_rad), max(high_rad), max(sigma_rad)",
            )
        rows = self._db.execute(
            f"SELECT min(time_ns), pmu, {values} FROM {table} time_ns >= ? AND time_ns <= ? "
            "GROUP BY time_ns / ?, pmu",
            (span[0] - level_s * NS, span[1], width_ns),
        )
        return width_ns, rows.fetchall()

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
            "SELECT time_ns, pmu, offset_rad, sigma_rad, verdict, total_offset_us, bound_us "
            "FROM offsets WHERE time_ns >= ? "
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

    def write_events(self, path: Path) -> None:
        with staged_file(path, [self.path]) as stage, TableWriter(stage, results.EVENTS) as writer:
            writer.write(
                results.event_columns(self.events(), float(self.meta("frequency_hz") or 60))
            )

    def write_offsets(self, path: Path) -> None:
        frequency_hz, rows = float(self.meta("frequency_hz") or 60), self.offset_rows()
        with staged_file(path, [self.path]) as stage, TableWriter(stage, results.OFFSETS) as writer:
            while batch := rows.fetchmany(65536):
                time_ns, pmu, offset, sigma, verdict, *later = zip(*batch, strict=True)
                pmus, verdicts = (pa.array(values).dictionary_encode() for values in (pmu, verdict))
                offsets, sigmas, *micros = np.array([offset, sigma, *later], float)
                writer.write(
                    results.offset_rows(
                        np.array(time_ns), offsets, sigmas, pmus, verdicts, micros, frequency_hz
                    )
                )


def export(folder: FilePath, *, out: FilePath | None = None) -> Path:
    """Write a monitor's database as `offsets.csv` and `events.csv`, in `out` or beside it.

    The monitor may be running.

    Args:
        folder: a monitor's `out`.
        out: the folder for the two files.

    Returns:
        That folder.

    Raises:
        InputError: there is no database, or a later release wrote it.

    Example:
        >>> truephase.export("nowhere")
        Traceback (most recent call last):
        truephase.errors.InputError: ...
    """
    target = Path(folder if out is None else out)
    with closing(Store(Path(folder))) as store:
        store.write_offsets(target / "offsets.csv")
        store.write_events(target / "events.csv")
    return target
