"""What users stored with a release must open whole in every later one."""

import gzip
import json
import sqlite3
from contextlib import closing

import pytest
from support import ROOT, rows_of

import truephase

DATA = ROOT / "tests/data"


def key_paths(value, path=()):
    if not isinstance(value, dict):
        return {path}
    return {path}.union(*(key_paths(own, (*path, key)) for key, own in value.items()))


def test_a_summary_keeps_every_key_of_format_1(case, tmp_path):
    truephase.correct(case / "site.toml", case / "pmu.csv", out=tmp_path)
    stored = json.loads((DATA / "format1/summary.json").read_text())
    written = json.loads((tmp_path / "summary.json").read_text())
    assert written["format"] == stored["format"]
    assert key_paths(stored) - key_paths(written) == set()


def test_a_calibration_of_format_2_opens(tmp_path):
    path = tmp_path / "calibration.json"
    path.write_bytes(gzip.decompress((DATA / "format2/calibration.json.gz").read_bytes()))
    site = truephase.load_site(DATA / "format2/site.toml")
    engine = truephase.Engine(site, calibration=truephase.load_calibration(path))
    assert engine.tracker.clocks.memory.baseline.rows > 20


def test_a_database_of_format_2_opens(tmp_path):
    pytest.importorskip("fastapi")
    with closing(sqlite3.connect(tmp_path / "monitor.sqlite")) as database:
        script = gzip.decompress((DATA / "format2/monitor.sql.gz").read_bytes())
        database.executescript(script.decode())
    truephase.export(tmp_path)
    [event] = rows_of(tmp_path / "events.csv")
    assert (event["pmu"], event["kind"]) == ("P820", "spoofed")
    assert len(rows_of(tmp_path / "offsets.csv")) >= 7 * 6
