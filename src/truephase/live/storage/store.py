"""The monitor's SQLite database: offsets, events, alarms, and the state to carry on from."""

import sqlite3
import time
from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from pathlib import Path

from truephase.errors import InputError
from truephase.events.episodes import Event
from truephase.live.alarms.alarms import Alarm
from truephase.live.alarms.delivery import Settled
from truephase.live.ipc.messages import Saved
from truephase.live.storage.migration import read_as_upgraded, upgrade
from truephase.live.storage.pruning import LOG_BYTES, Pruner
from truephase.live.storage.schema import (
    FIRST_TABLES,
    LATER_TABLES,
    LATEST_TABLES,
    SCHEMA_VERSION,
)
from truephase.live.storage.windows import EVER, Span, StoredWindows
from truephase.measurements.overrides import Override

DATABASE = "monitor.sqlite"
_PAGE_BYTES = 4096  # SQLite's default.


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
                    "PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL; BEGIN; "
                    f"{FIRST_TABLES} {LATER_TABLES} {LATEST_TABLES} "
                    f"PRAGMA user_version = {SCHEMA_VERSION}; COMMIT;"
                )
                version = SCHEMA_VERSION
            if 0 < version < SCHEMA_VERSION:
                (upgrade if writes else read_as_upgraded)(self._db, version)
                version = SCHEMA_VERSION
            self._db.execute(f"PRAGMA journal_size_limit = {LOG_BYTES}")
            self._db.execute(f"PRAGMA wal_autocheckpoint = {LOG_BYTES // _PAGE_BYTES}")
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
        self.windows = StoredWindows(self._db)

    def close(self) -> None:
        self._db.close()

    def meta(self, key: str) -> str | int | float | None:
        row = self._db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
        return row[0] if row else None

    def transaction(self) -> sqlite3.Connection:
        """The writes below are made within one: `with store.transaction():`."""
        return self._db

    def put_meta(self, values: Mapping[str, str | float]) -> None:
        self._db.executemany("INSERT OR REPLACE INTO meta VALUES (?, ?)", values.items())

    @property
    def frequency_hz(self) -> float:
        return float(self.meta("frequency_hz") or 60)

    def pruner(self, retention_days: float, max_size_mb: float | None) -> Pruner:
        return Pruner(self._db, retention_days, max_size_mb)

    def put_events(self, events: Sequence[Event], clips: Mapping[str, bytes]) -> None:
        self._db.executemany("DELETE FROM events WHERE id = ?", [(event.id,) for event in events])
        self._db.executemany(
            f"INSERT INTO events VALUES ({', '.join('?' * 10)})", map(astuple, events)
        )
        self._db.executemany("INSERT OR IGNORE INTO clips VALUES (?, ?)", clips.items())

    def put_saved(self, saved: Saved) -> None:
        meta = {key: value for key, value in vars(saved).items() if value is not None}
        meta["judged_until_ns"] = meta.pop("last_ns")
        self.put_meta(meta)

    def saved(self) -> Saved:
        meta = dict(self._db.execute("SELECT * FROM meta"))
        texts = [meta.get(key) for key in ("episodes", "learning", "learned_under")]
        return Saved(
            texts[0],
            texts[1],
            texts[2],
            meta.get("first_ns", self.windows.first_ns() or 0),
            meta.get("judged_until_ns", 0),
            meta.get("jumps"),
        )

    def put_alarms(
        self,
        alarms: Sequence[Alarm],
        notices: Sequence[tuple[str, str, str]],
        settled: Sequence[Settled],
        now_s: float,
    ) -> None:
        """`notices` are (destination, key, JSON)."""
        self._db.executemany(
            "INSERT OR REPLACE INTO alarms VALUES (?, ?, ?, ?, ?, ?, ?)", map(astuple, alarms)
        )
        self._db.executemany("INSERT OR IGNORE INTO outbox VALUES (?, ?, ?)", notices)
        keys = [(own.sink, own.key) for own in settled]
        self._db.executemany("DELETE FROM outbox WHERE sink = ? AND key = ?", keys)
        self._db.executemany(
            "INSERT OR REPLACE INTO refused VALUES (?, ?, ?, ?, ?, ?)",
            [(*astuple(own), int(now_s)) for own in settled if own.refusal],
        )

    def refused(self) -> list[Settled]:
        """Return the notices that were set aside, oldest first."""
        return [
            Settled(*row[:5]) for row in self._db.execute("SELECT * FROM refused ORDER BY rowid")
        ]

    def offer_again(self, sink: str, address: str) -> None:
        """Put back in the outbox what another address than this one refused."""
        others = "FROM refused WHERE sink = ? AND address != ?"
        with self._db:
            self._db.execute(
                f"INSERT OR IGNORE INTO outbox SELECT sink, key, body {others} ORDER BY rowid",
                (sink, address),
            )
            self._db.execute(f"DELETE {others}", (sink, address))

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

    def put_overrides(self, overrides: Sequence[Override]) -> None:
        """Of two records of one override, the one that was undone stands."""
        self._db.executemany(
            f"INSERT INTO overrides VALUES ({', '.join('?' * 8)}) "
            "ON CONFLICT DO UPDATE SET undone_ns = min(undone_ns, excluded.undone_ns)",
            map(astuple, overrides),
        )

    def overrides(self) -> list[Override]:
        return [
            Override(*row) for row in self._db.execute("SELECT * FROM overrides ORDER BY rowid")
        ]

    def events(self, most: int = -1, span: Span = EVER, event_id: str | None = None) -> list[Event]:
        """Return the ongoing and the latest events that reach into `span`, oldest first."""
        rows = self._db.execute(
            "SELECT * FROM events WHERE end_ns >= ? AND start_ns <= ? AND (? IS NULL OR id = ?) "
            "ORDER BY ongoing DESC, start_ns DESC LIMIT ?",
            (*span, event_id, event_id, most),
        )
        events = [replace(Event(*row), ongoing=bool(row[7])) for row in rows]
        return sorted(events, key=lambda event: (event.start_ns, event.pmu, event.kind))

    def stored_span(self) -> Span | None:
        """Return the first and the last time of which anything is kept."""
        first_ns = self.windows.first_hour_ns()
        return None if first_ns is None else (first_ns, int(self.meta("judged_until_ns") or 0))
