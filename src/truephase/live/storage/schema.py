"""The tables of the monitor's database."""

SCHEMA_VERSION = 4
LEVELS_S = (60, 3600)
"""Windows are summed up by the minute and by the hour, so that any range of time draws at once."""

FIRST_TABLES = """
CREATE TABLE meta (key TEXT PRIMARY KEY, value);
CREATE TABLE offsets (
    time_ns INTEGER NOT NULL, pmu TEXT NOT NULL, offset_rad REAL, sigma_rad REAL,
    verdict TEXT NOT NULL, stored_s INTEGER NOT NULL, total_offset_us REAL, bound_us REAL
);
CREATE INDEX offsets_by_time ON offsets (time_ns);
CREATE TABLE events (
    pmu TEXT NOT NULL, kind TEXT NOT NULL, start_ns INTEGER NOT NULL, end_ns INTEGER NOT NULL,
    peak_offset_rad REAL, drift_rad_per_s REAL, detail TEXT NOT NULL, ongoing INTEGER NOT NULL,
    id TEXT, peak_total_us REAL
);
CREATE INDEX events_ongoing ON events (ongoing);
"""
"""Those of format 1, with the columns added since. Earlier releases wrote the `offsets`, a row for
each PMU in each window. They are read and pruned as they are, and `windows` takes the new ones."""

LATER_TABLES = """
CREATE INDEX events_by_id ON events (id);
CREATE TABLE summaries (
    level_s INTEGER NOT NULL, time_ns INTEGER NOT NULL, pmu TEXT NOT NULL,
    low_rad REAL, high_rad REAL, sigma_rad REAL, stored_s INTEGER NOT NULL,
    PRIMARY KEY (level_s, time_ns, pmu)
) WITHOUT ROWID;
CREATE TABLE alarms (
    id TEXT PRIMARY KEY, kind TEXT NOT NULL, subject TEXT NOT NULL, reason TEXT NOT NULL,
    opened_ns INTEGER NOT NULL, closed_ns INTEGER, paged INTEGER NOT NULL
);
CREATE TABLE outbox (sink TEXT NOT NULL, key TEXT NOT NULL, body TEXT NOT NULL, UNIQUE (sink, key));
CREATE TABLE clips (id TEXT PRIMARY KEY, frames BLOB NOT NULL);
CREATE TABLE notes (id TEXT NOT NULL, written_ns INTEGER NOT NULL, note TEXT NOT NULL);
"""

LATEST_TABLES = """
CREATE TABLE layouts (id INTEGER PRIMARY KEY, pmus TEXT NOT NULL, frequency_hz REAL NOT NULL);
CREATE TABLE windows (
    first_ns INTEGER NOT NULL, last_ns INTEGER NOT NULL, count INTEGER NOT NULL,
    cells INTEGER NOT NULL, layout INTEGER NOT NULL, stored_s INTEGER NOT NULL, packed BLOB NOT NULL
);
CREATE INDEX windows_by_time ON windows (last_ns);
CREATE TABLE overrides (
    action TEXT NOT NULL, pmu TEXT NOT NULL, start_ns INTEGER NOT NULL, until_ns INTEGER NOT NULL,
    note TEXT NOT NULL, id TEXT PRIMARY KEY, written_ns INTEGER NOT NULL, undone_ns INTEGER NOT NULL
);
CREATE TABLE refused (
    sink TEXT NOT NULL, key TEXT NOT NULL, body TEXT NOT NULL, reason TEXT NOT NULL,
    address TEXT NOT NULL, stored_s INTEGER NOT NULL, UNIQUE (sink, key)
);
"""
"""Those of format 4. `packing.py` gives the content of `packed`; `address` is a digest."""

SUMMARISE = """
INSERT INTO summaries
SELECT :level, time_ns - time_ns % (:level * 1000000000) AS start_ns, pmu,
    min(offset_rad), max(offset_rad), max(sigma_rad), max(stored_s)
FROM offsets WHERE offset_rad IS NOT NULL GROUP BY start_ns, pmu
"""
"""Makes the summaries that format 1 lacked."""
