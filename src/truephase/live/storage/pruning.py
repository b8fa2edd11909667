"""Keep the database within its age and its size, in steps too short to hold up an alarm."""

import sqlite3

from truephase.arrays import NS
from truephase.live.storage.schema import LEVELS_S
from truephase.live.storage.windows import EVER, StoredWindows

DEFAULT_SIZE_MB = 2000.0  # A month of 150 PMUs.
LOG_BYTES = 1 << 20
"""The write-ahead log is emptied into the database when it holds this much."""
_FILLED = 0.95  # Of the cap. The rest is for what is written between two steps.
_STEP_ROWS, _STEP_RUNS, _STEP_PAGES = 5000, 64, 512
"""Each takes some milliseconds."""
_CLIPS_SHARE = 0.25  # Of the cap, so that a storm of events cannot crowd out the windows.


class Pruner:
    """Windows go first, with their minutes. Events, alarms, notes and overrides always stay."""

    def __init__(
        self, database: sqlite3.Connection, retention_days: float, max_size_mb: float | None
    ) -> None:
        self._db, self._retention_s, self._size_mb = database, 86400 * retention_days, max_size_mb

    def _number(self, query: str, *values: float) -> float:
        row = self._db.execute(query, values).fetchone()
        return float((row and row[0]) or 0)

    def _bytes(self, pragma: str) -> float:
        return self._number(f"PRAGMA {pragma}") * self._number("PRAGMA page_size")

    @property
    def file_bytes(self) -> float:
        return self._bytes("page_count")

    @property
    def _room_bytes(self) -> float:
        """Unless a cap is stated, what an earlier release wrote goes by its age alone."""
        cap = 1e6 * (self._size_mb or DEFAULT_SIZE_MB)
        if self._size_mb is None and self._number("SELECT 1 FROM offsets"):
            cap += self._number("SELECT value FROM meta WHERE key = 'inherited_bytes'")
        return _FILLED * cap - 2 * LOG_BYTES

    def step(self, now_s: float) -> bool:
        """Delete a little of what is due; return whether there may be more.

        Age goes by when a window was stored, so that no PMU's clock can erase the record.
        """
        room, before_s = self._room_bytes, now_s - self._retention_s
        is_full = self.file_bytes - self._bytes("freelist_count") > room
        with self._db:
            self._db.execute("DELETE FROM refused WHERE stored_s < ?", (before_s,))
            deleted = (
                self._minutes()
                or self._windows(before_s)
                or (
                    is_full and (self._clips(_CLIPS_SHARE * room) or self._windows(EVER[1], 1 / 16))
                )
                or (is_full and (self._summaries(LEVELS_S[-1], EVER[1]) or self._clips(0)))
            )
        if not deleted and (before := self.file_bytes) > room / _FILLED:
            self._db.executescript(f"PRAGMA incremental_vacuum({_STEP_PAGES})")
            return self.file_bytes < before
        return bool(deleted)

    def _windows(self, before_s: float, share: float = 1.0) -> int:
        for table, most in (("offsets", _STEP_ROWS), ("windows", _STEP_RUNS * share)):
            oldest = f"SELECT rowid, stored_s FROM {table} ORDER BY rowid LIMIT {int(most)}"
            due = f"SELECT rowid FROM ({oldest}) WHERE stored_s < ?"
            query = f"DELETE FROM {table} WHERE rowid IN ({due})"
            if deleted := self._db.execute(query, (before_s,)).rowcount:
                return deleted
        return 0

    def _minutes(self) -> int:
        """Delete the minutes whose windows have gone."""
        first_ns = StoredWindows(self._db).first_ns()
        return self._summaries(LEVELS_S[0], (first_ns or EVER[1]) - LEVELS_S[0] * NS)

    def _summaries(self, level_s: int, before_ns: int) -> int:
        due = "FROM summaries WHERE level_s = :level AND time_ns <= "
        last = f"SELECT max(time_ns) FROM (SELECT time_ns {due} :end ORDER BY time_ns LIMIT :most)"
        values = {"level": level_s, "end": before_ns, "most": _STEP_ROWS}
        return self._db.execute(f"DELETE {due} ({last})", values).rowcount

    def _clips(self, kept_bytes: float) -> int:
        if self._number("SELECT total(length(frames)) FROM clips") <= kept_bytes:
            return 0
        oldest = "SELECT rowid FROM clips ORDER BY rowid LIMIT 8"
        return self._db.execute(f"DELETE FROM clips WHERE rowid IN ({oldest})").rowcount
