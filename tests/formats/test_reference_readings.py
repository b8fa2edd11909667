"""Layouts that were made apart from this project, each with a guess to be got right."""

import numpy as np
import pytest
from support import shared

import truephase

OAK = "Oak", "2026-03-17T14:20:30"
RECORDINGS = {
    **dict.fromkeys(
        [
            "aligned-text-with-preamble",
            "excel-serial-time",
            "folder-for-each-pmu",
            "long-table-phase-column",
            "per-unit-header",
            "phase-letter-last",
            "radians-positive-sequence",
            "status-no-error",
            "xlsx-second-sheet",
        ],
        OAK,
    ),
    **dict.fromkeys(
        ["comtrade-end-mark-time-code", "header-utc-offset", "header-utc-offset-with-colon"],
        ("Oak", "2026-03-17T19:20:30"),
    ),
    **dict.fromkeys(
        ["connection-tester", "phases-red-yellow-blue"], ("P832", "2026-01-05T12:00:02")
    ),
    **dict.fromkeys(["radians-in-one-file", "time-column-for-each-pmu"]),
}
SIX = [40, 48, 44, 56, 52, 60]
METERS = {
    "green-button-csv-received-section": (SIX * 20, "10:15"),
    "meter-capacitive-kvarh": (SIX, "10:15"),
    "meter-day-rows-span-headers": ([40] * 192, "00:15"),
    "meter-dutch-date-and-time": ((SIX * 34)[:200], "10:15"),
    "meter-idle-running-total": ([-4, -8, -4, -8, -4], "10:30"),
    "meter-net-generation": ([-20, *SIX[1:]], "10:15"),
    "meter-peak-columns": (SIX, "10:15"),
    "meter-phase-count": (SIX, "10:15"),
    "meter-start-and-end-run-together": (SIX, "10:15"),
    "repeated-header-drops-first-days": (SIX * 20, "01:00"),
}


def folder_of(name):
    return shared("faults/reading") / name


def assert_finds(expected, result):
    found = [(e.pmu, np.datetime64(e.start_ns, "ns"), e.peak_offset_rad) for e in result.events]
    wanted = expected and (expected[0], np.datetime64(expected[1]), pytest.approx(0.5, abs=0.005))
    assert found == [wanted] * bool(expected)
    assert all(str(outcome.verdict) != "unknown" for outcome in result.outcomes)


@pytest.mark.parametrize("name", RECORDINGS)
def test_recordings(name, tmp_path):
    folder = folder_of(name)
    others = ("expected.txt", "site.toml", "meters.csv", "rec.dat")
    files = sorted(path for path in folder.rglob("*.*") if path.name not in others)
    site, meters = (next(folder.glob(own), None) for own in others[1:3])
    result = truephase.correct(site, files, meters=meters, frequency_hz=60, out=tmp_path)
    assert_finds(RECORDINGS[name], result)
    assert not [text for text in result.warnings if "no columns" in text or "dropped" in text] or (
        name.startswith("time-column")
    )


@pytest.mark.parametrize("name", METERS)
def test_meters(name):
    kilowatts, first = METERS[name]
    site = truephase.load_site(folder_of(name) / "site.toml")
    found = truephase.read_meters(site, folder_of(name) / "M1.csv")
    assert found.power_va.real / 1e3 == pytest.approx(kilowatts) and not found.phase.any()
    assert found.time_ns[0].astype("M8[ns]") == np.datetime64(f"2026-03-17T{first}")
    if "kvarh" in name:
        assert found.power_va.imag == pytest.approx(-8e3)


def test_a_year_that_may_come_first_is_refused_and_the_key_settles_it(tmp_path):
    recording = folder_of("year-first-two-digits") / "pmu.csv"
    with pytest.raises(truephase.InputError, match=r'the day or the year first.*"year-first"'):
        truephase.correct(recording, out=tmp_path)
    (tmp_path / "site.toml").write_text('[recording]\ndate_order = "year-first"')
    assert_finds(OAK, truephase.correct(tmp_path / "site.toml", recording, out=tmp_path / "out"))


def test_a_nem12_day_with_too_many_values_is_refused():
    pytest.importorskip("nemreader")
    folder = folder_of("nem12-too-many-values")
    with pytest.raises(truephase.InputError, match="of the wrong length: 1"):
        truephase.read_meters(truephase.load_site(folder / "site.toml"), folder / "M1.csv")


def test_an_empty_name_is_named():
    with pytest.raises(truephase.SiteError, match="pmu 1, name: empty"):
        truephase.load_site(folder_of("site-empty-name") / "site.toml")


def test_loads_that_no_line_reaches_are_dead(tmp_path):
    script = folder_of("isolated-delta-load") / "feeder.dss"
    site = truephase.load_site({"feeder": str(script), "pmu": [{"name": "A", "bus": "head"}]})
    assert np.isfinite(site.model.voltages).all()
    powers = {d.name.lower(): site.model.leg_powers[d.legs].sum().real for d in site.model.devices}
    assert powers == pytest.approx(
        {"load.lamp1": 0, "load.lamp2": 0, "load.works": 4e5, "load.farm": 2e5}, abs=100
    )
