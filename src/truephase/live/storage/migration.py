"""Bring a monitor's database from an earlier schema to today's."""

import json
import sqlite3
from typing import Any

from truephase.events.episodes import event_id
from truephase.live.storage.schema import LATER_TABLES, LATEST_TABLES, LEVELS_S, SUMMARISE
from truephase.tracking.earlier_formats import open_episode
from truephase.tracking.state import OpenEpisodes


def upgrade_from_1(database: sqlite3.Connection) -> None:
    """Add the later tables and columns, and recast the open episodes; all or nothing."""
    database.create_function("event_id", 3, event_id, deterministic=True)
    with database:
        database.execute("BEGIN IMMEDIATE")
        database.execute("ALTER TABLE offsets ADD COLUMN total_offset_us REAL")
        database.execute("ALTER TABLE events ADD COLUMN id TEXT")
        database.execute("ALTER TABLE events ADD COLUMN peak_total_us REAL")
        for statement in LATER_TABLES.split(";"):
            database.execute(statement)
        database.executemany(SUMMARISE, [{"level": level_s} for level_s in LEVELS_S])
        database.execute("UPDATE events SET id = event_id(pmu, kind, start_ns)")
        saved = database.execute("SELECT value FROM meta WHERE key = 'tracker'").fetchone()
        episodes = _open_episodes(json.loads(saved[0]) if saved else {})
        # What is not carried on, such as a fault, is over; if it lasts it will be found again.
        database.execute("UPDATE events SET ongoing = 0")
        for episode in (own.episode for own in episodes.clocks.values()):
            row = database.execute(
                "SELECT rowid, start_ns FROM events "
                "WHERE pmu = ? AND kind = 'spoofed' AND end_ns = ?",
                (episode.pmu, episode.end_ns),
            ).fetchone()
            if row:
                episode.found_ns = row[1]  # So that its ID stays.
                database.execute("UPDATE events SET ongoing = 1 WHERE rowid = ?", row[:1])
        database.execute(  # These have been announced already.
            "INSERT OR IGNORE INTO alarms SELECT id, kind, pmu, detail, start_ns, NULL, 1 "
            "FROM events WHERE ongoing"
        )
        database.execute("DELETE FROM meta WHERE key = 'tracker'")
        database.execute("INSERT INTO meta VALUES ('episodes', ?)", (episodes.as_json().decode(),))
        database.execute("PRAGMA user_version = 2")


def upgrade_from_2(database: sqlite3.Connection) -> None:
    """Add the bound. The tracker's stored state is recast when it is read."""
    with database:
        database.execute("BEGIN IMMEDIATE")
        database.execute("ALTER TABLE offsets ADD COLUMN bound_us REAL")
        database.execute("PRAGMA user_version = 3")


def upgrade_from_3(database: sqlite3.Connection) -> None:
    """Add the packed windows and the overrides. The offsets stay, so this takes no time."""
    with database:
        database.execute("BEGIN IMMEDIATE")
        for statement in LATEST_TABLES.split(";"):
            database.execute(statement)
        database.execute(
            "INSERT INTO meta SELECT 'inherited_bytes', page_count * page_size "
            "FROM pragma_page_count, pragma_page_size"
        )
        database.execute("PRAGMA user_version = 4")


def upgrade(database: sqlite3.Connection, version: int) -> None:
    for step in (upgrade_from_1, upgrade_from_2, upgrade_from_3)[version - 1 :]:
        step(database)


def read_as_upgraded(database: sqlite3.Connection, version: int) -> None:
    """Show an earlier schema as today's without changing it: its monitor may still be writing."""
    database.executescript(LATEST_TABLES.replace("CREATE TABLE", "CREATE TEMP TABLE"))
    if version == 3:
        return
    lacking = "NULL AS bound_us"
    if version == 1:
        lacking = f"NULL AS total_offset_us, {lacking}"
        database.create_function("event_id", 3, event_id, deterministic=True)
        database.execute(
            "CREATE TEMP VIEW events AS SELECT *, event_id(pmu, kind, start_ns) AS id, NULL "
            "FROM main.events"
        )
    database.execute(f"CREATE TEMP VIEW offsets AS SELECT rowid, *, {lacking} FROM main.offsets")


def _open_episodes(tracks: dict[str, Any]) -> OpenEpisodes:
    found = OpenEpisodes(())
    for name, track in tracks.items():
        for kind in ("spoofing", "accumulator"):
            if track[kind]["episode"]:
                found.clocks[name] = open_episode(track[kind]["episode"], track["held_rad"])
    return found
