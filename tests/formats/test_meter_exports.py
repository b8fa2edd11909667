"""Meter data as utilities hold it gives the readings that went in."""

from datetime import timedelta

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from meter_exports import EXPORTS, START, Readings, green_button, lines, nem12
from support import changed, paper_site

import truephase
from truephase.estimation.loads import LoadModel
from truephase.formats.meters.readings import read_meters_noting
from truephase.formats.notes import Notes

SITE = paper_site(exact=False)
LOADS = ("Load.s860", "Load.s840", "Load.s848")
NAMES = {f"{new}61000{k}": load for k, load in enumerate(LOADS) for new in ("", "N")}
START_NS, MINUTE_NS = round(START.timestamp()) * 10**9, 60 * 10**9


def site_with(**keys):
    spec = SITE.spec.meters.__class__(**{"names": NAMES} | keys)
    return truephase.Site(SITE.path, SITE.spec.model_copy(update={"meters": spec}), SITE.model)


def random_readings(seed, minutes, days=2):
    kw = np.random.default_rng(seed).uniform(-15, 60, (3, days * 1440 // minutes)).round(3)
    return Readings(kw, minutes)


@pytest.fixture
def read(tmp_path):
    def read(content, span_ns=None, **keys):
        (tmp_path / "export").write_bytes(content)
        notes = Notes()
        return read_meters_noting(site_with(**keys), tmp_path / "export", notes, span_ns), notes

    return read


def table(header, kw, meter="610000", minutes=15):
    times = ((START + timedelta(minutes=minutes * k)).isoformat() for k in range(1, len(kw) + 1))
    return lines(
        header, ([meter, time, *np.atleast_1d(own)] for time, own in zip(times, kw, strict=True))
    )


@pytest.mark.parametrize("layout", EXPORTS)
@settings(max_examples=3, phases=[Phase.generate])
@given(seed=st.integers(0, 999), minutes=st.sampled_from([30, 15, 60]))
def test_any_readings_come_back_from_every_layout(tmp_path_factory, layout, seed, minutes):
    readings, path = random_readings(seed, minutes), tmp_path_factory.mktemp("meters") / "export"
    path.write_bytes(EXPORTS[layout](readings))
    stated = {"interval_s": 60 * minutes} if layout == "numbered intervals" else {}
    found = truephase.read_meters(site_with(**stated), path)
    ends_ns = START_NS + minutes * MINUTE_NS * np.arange(1, readings.kw.shape[1] + 1)
    for load, kw in zip(LOADS, readings.kw, strict=True):
        own = found.device == SITE.network.device_index[load.lower()]
        np.testing.assert_array_equal(found.time_ns[own], ends_ns)
        np.testing.assert_allclose(found.power_va[own].real, 1e3 * kw, atol=0.01)
    assert (found.interval_s == 60 * minutes).all()


def test_each_meter_keeps_its_own_interval_through_to_the_estimator(read):
    hourly = table("", [40, 20], "610001", 60)
    found, notes = read(table("Meter,Time,kWh", [10] * 8) + hourly, interval_s=900)
    assert "610001 are 3600 s apart" in notes.warnings[0]
    model, at = LoadModel(SITE, found), np.array([START_NS + 65 * MINUTE_NS])
    believed = model.at(at, at)[0].power_va[0].real
    assert [believed[model.names.index(load)] for load in LOADS[:2]] == [40e3, 20e3]


def test_lost_readings_make_no_longer_interval(read):
    rows = table("", [10] * 8, "610001").splitlines()
    found, _ = read(table("Meter,Time,kWh", [10] * 8) + b"\n".join([rows[3], rows[5]]))
    assert (found.power_va.real == 40e3).all() and len(found) == 10


def test_meters_of_two_intervals_on_one_load_are_added(read):
    content = table("Meter,Time,kWh", [1, 2, 3, 4] * 2) + table("", [8, 16], "N610000", 60)
    assert (read(content)[0].power_va.real / 1e3).tolist() == [12, 16, 20, 24, 20, 24, 28, 32]


def test_a_missing_export_is_not_taken_for_none(read):
    content = table("Meter,Time,Import kWh,Export kWh", [(9, 1), (9, ""), (9, 2), (9, 3)])
    found, notes = read(content)
    assert (found.power_va.real / 1e3).tolist() == [32, 28, 24]
    assert any("610000 were dropped where another register" in text for text in notes.warnings)


def test_a_total_is_not_added_to_its_tariffs(read):
    content = table("Meter,Time,Peak kWh,Off-peak kWh,Total usage kWh", [(4, 6, 10)] * 3)
    found, notes = read(content)
    assert (found.power_va.real == 40e3).all() and "Peak kWh, Off-peak kWh" in notes.warnings[-1]


def test_unnamed_channels_are_refused_and_the_advice_works(read):
    content = table("Meter,Time,Channel,kWh", [(1, 9)] * 3) + table("", [(2, 4)] * 3)
    with pytest.raises(
        truephase.InputError, match=r'registers = \{ "1" = "import", "2" = "export"'
    ):
        read(content)
    assert (read(content, registers={"1": "import", "2": "export"})[0].power_va.real == 20e3).all()
    assert (read(content, registers={"2": "ignore"})[0].power_va.real == 36e3).all()


def test_a_small_running_total_and_one_that_rolls_over(read):
    totals = np.cumsum([0, 12, 14, 11, 13, 12, 15, 14, 12])
    found, notes = read(table("Meter,Time,kWh", totals + 60))
    assert (found.power_va.real / 4e3).tolist() == np.diff(totals).tolist()
    assert "cumulative = false" in notes.warnings[0]
    found, notes = read(table("Meter,Time,kWh", (totals + 99950) % 100000), cumulative=True)
    assert len(found) == 7 and notes.dropped_rows["running totals that went back"] == 1
    assert len(read(table("Meter,Time,kWh", np.linspace(10, 15, 9)))[0]) == 9  # A morning's rise.


def test_multipliers_from_the_site_file(read):
    found, _ = read(table("Meter,Time,kWh", [0.25] * 3), multipliers={"610000": 40})
    assert (found.power_va.real == 40e3).all()


def test_marks_bad_rows_and_other_quantities_are_counted_and_named(read):
    cells = [(9, "kWh", "ok"), (-9999, "kWh", "ok"), (0, "kWh", "No data"), (2, "therms", "ok")]
    found, notes = read(
        table("Meter,Time,Usage,Units,Quality,Note", [(*own, "x") for own in cells])
    )
    assert len(found) == 1 and notes.flags["missing-value marks"] == 1
    assert +notes.dropped_rows == {"empty reading": 1, "marked as bad": 1, "not electric power": 1}
    assert "therms" in " ".join(notes.warnings) and "not used: Note" in " ".join(notes.warnings)


@pytest.mark.parametrize(("date", "hours", "first"), [("2026-11-01", 25, 5), ("2026-03-08", 23, 6)])
def test_hours_that_are_numbered_through_a_clock_change(read, date, hours, first):
    content = lines(
        "Meter,Date,Hour Ending,kW", (["610000", date, k + 1, 40] for k in range(hours))
    )
    found, _ = read(content, timezone="America/New_York", interval_s=3600)
    assert (
        found.time_ns // (60 * MINUTE_NS) - first
        == found.time_ns[0] // (1440 * MINUTE_NS) * 24 + np.arange(hours)
    ).all()


def test_start_and_end_clocks_through_a_clock_change(read):
    clocks = ["00:30", "01:00", "01:30", "01:00", "01:30", "02:00", "02:30"]
    rows = (["610000", "2026-11-01", clocks[k], clocks[k + 1], 20] for k in range(6))
    found, _ = read(lines("Meter,Date,Start,End,kWh", rows), timezone="America/New_York")
    assert (np.diff(found.time_ns) == 30 * MINUTE_NS).all() and (found.power_va.real == 40e3).all()


def test_only_readings_near_a_recording_are_kept_or_else_the_nearest(read):
    content, day_ns = EXPORTS["a net column"](random_readings(0, 60, days=20)), 1440 * MINUTE_NS
    found, notes = read(content, (START_NS + 10 * day_ns,) * 2)
    assert np.abs(found.time_ns - START_NS - 10 * day_ns).max() == 2 * day_ns
    assert len(found) + notes.flags["rows far from the recording's time"] == 3 * 480
    assert read(content, (START_NS + 90 * day_ns,) * 2)[0].time_ns.max() == START_NS + 20 * day_ns


def test_a_stated_unit_is_believed(read):
    content = table("Meter,Time,kW", [6000] * 3)
    with pytest.raises(truephase.InputError, match="set unit"):
        read(content)
    found, notes = read(content, unit="kW")
    assert (found.power_va.real == 6e6).all() and "believed" in notes.warnings[0]


def test_xml_entities_are_never_expanded(read, tmp_path):
    (tmp_path / "secret").write_text("610000")
    feed = green_button(random_readings(0, 60, 1)).partition(b"?>")[2]
    for entity in ('"aaaaaaaaaa"', f'SYSTEM "{(tmp_path / "secret").as_uri()}"'):
        declared = f'<?xml version="1.0"?><!DOCTYPE feed [<!ENTITY a {entity}>]>'.encode()
        with pytest.raises(truephase.InputError, match="never expanded"):
            read(declared + feed.replace(b"<content>", b"<title>&a;</title><content>"))


def test_a_bare_green_button_block_is_named_after_its_file(read):
    block = (
        "<IntervalReading><timePeriod><duration>900</duration><start>1773360000</start>"
        "</timePeriod><value>9000</value></IntervalReading>"
    )
    content = (
        f"<feed><entry><content><IntervalBlock>{block}</IntervalBlock></content></entry></feed>"
    )
    with pytest.raises(truephase.InputError, match='"export" = "Load'):
        read(content.encode())
    found, notes = read(content.encode(), names={"export": "Load.s860"})
    assert found.power_va.real.tolist() == [36e3] and "taken as Wh" in notes.warnings[0]


def test_nem13_is_named(read):
    with pytest.raises(truephase.InputError, match="NEM13"):
        read(nem12(random_readings(0, 60, 1)).replace(b"NEM12", b"NEM13"))


def test_a_generator_delivers_what_it_exports(tmp_path):
    script = tmp_path / "m.dss"
    script.write_text(
        "new circuit.c basekv=12.47\nnew line.l bus1=sourcebus bus2=b\n"
        "new pvsystem.pv bus1=b kv=12.47 kva=100 pmpp=100"
    )
    site = changed(SITE, feeder=str(script), pmu=[{"name": "P", "bus": "b"}])
    for header, cells in (("Import kWh,Export kWh", (1, 11)), ("Delivered kWh", 10)):
        (tmp_path / "m.csv").write_bytes(table(f"Meter,Time,{header}", [cells] * 2, "pv"))
        assert (truephase.read_meters(site, tmp_path / "m.csv").power_va.real == 40e3).all()


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Meter,DateTime,KWH/hh (per half hour)", "610000,2026-03-13 {0:02}:00:00,40"),
        ("Meter,Date,Time,kWh", "610000,03/13/2026,{0}00,40"),
        ("Meter,Time,A+ (kWh),A- (kWh)", "610000,2026-03-13T{0:02}:00Z,45,5"),
        ("Meter,Time,Reading (kWh),Usage (kWh)", "610000,2026-03-13T{0:02}:00Z,5{0}00,40"),
        ("Time,Usage (real energy in kilowatt-hours),Remark", "2026-03-13T{0:02}:00Z,40,"),
    ],
)
def test_headers_that_could_mislead(read, header, row):
    content = lines(header, ([row.format(hour)] for hour in range(1, 7)))
    found, _ = read(content, names=NAMES | {"export": "Load.s860"})
    assert (found.time_ns == START_NS + 60 * MINUTE_NS * np.arange(1, 7)).all()
    assert (found.power_va.real == 40e3).all()
