"""What users stored with a release must open whole in every later one."""

import gzip
import json
import sqlite3
from contextlib import closing

import pytest
from rig import MODIFIED, Rig
from support import ROOT, paper_site, rows_of, without_model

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


def unpacked(name):
    return gzip.decompress((DATA / name).read_bytes())


def restored(folder, version):
    with closing(sqlite3.connect(folder / "monitor.sqlite")) as database:
        database.executescript(unpacked(f"format{version}/monitor.sql.gz").decode())


@pytest.mark.parametrize("version", [2, 3])
def test_a_calibration_opens_and_gives_a_head_start(version, case_frames, tmp_path):
    """It was made from the same feeder, on which P820 is here off from the first frame."""
    (tmp_path / "c.json").write_bytes(unpacked(f"format{version}/calibration.json.gz"))
    content = without_model(paper_site()).spec.model_dump()
    content["pmu"][0]["trusted"] = True
    site = truephase.load_site(content)
    calibration = truephase.load_calibration(tmp_path / "c.json")
    for given, accused in ((None, []), (calibration, ["P820"])):
        engine = truephase.Engine(site, calibration=given)
        engine.feed(case_frames[30:], last=True)
        assert [event.pmu for event in engine.open_events()] == accused


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_database_opens_whole_and_its_episode_goes_on(version, case_site, case_frames, tmp_path):
    pytest.importorskip("fastapi")
    from truephase.live.storage.store import Store

    restored(tmp_path, version)
    truephase.export(tmp_path)
    [event], offsets = rows_of(tmp_path / "events.csv"), rows_of(tmp_path / "offsets.csv")
    assert (event["pmu"], event["kind"]) == ("P820", "spoofed") and len(offsets) >= 7 * 6
    with closing(Store(tmp_path, writes=True)) as store:
        saved = store.saved()
    truephase.export(tmp_path)
    assert rows_of(tmp_path / "offsets.csv") == offsets
    engine, later = truephase.Engine(case_site), case_frames[30:]
    assert engine.tracker.restore(saved.episodes, saved.learning)
    block = engine.feed(truephase.Frames(later.time_ns + 60 * 10**9, later.phasors), last=True)
    assert [own.id for own in engine.open_events()] == [event["id"]]
    assert block.offsets.offset_rad[:, 2] == pytest.approx(0.5, abs=0.01)


def test_a_monitor_with_no_site_file_carries_on_from_a_database_of_format_2(case_frames, tmp_path):
    """That release stored no roster, so the PMUs and their order come from what it judged."""
    restored(tmp_path, 2)
    later = truephase.Frames(case_frames.time_ns[30:] + 60 * 10**9, case_frames.phasors[30:])
    rig = Rig(paper_site(), tmp_path, has_site_file=False, sources=(5, 4, 3, 2, 1, 0)).play(later)
    assert "spoofed" not in {notice["kind"] for notice in rig.notices}  # Its alarm stays open.
    assert list(rig.reader.layouts[-1]) == list(paper_site().pmu_names)
    assert [(event.pmu, event.ongoing) for event in rig.records.state.events] == [("P820", True)]
    assert rig.published[-1]["P820"][0] & MODIFIED


@pytest.mark.parametrize("key", ["values", "frames", "doubt"])
def test_a_damaged_calibration_is_refused(key, case_site, tmp_path):
    content = json.loads(unpacked("format3/calibration.json.gz"))
    rows = content["baseline"]["state"]["vouched"]
    rows[key] = rows["first_ns" if key != "frames" else "move_rad"]
    (tmp_path / "c.json").write_text(json.dumps(content))
    with pytest.raises(truephase.InputError, match=r"damaged.*Calibrate again"):
        truephase.Engine(case_site, calibration=truephase.load_calibration(tmp_path / "c.json"))
