"""Each guess against its evidence, each remedy applied, and the table that shows them."""

import json
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from mixtures import meter_site
from seeds import SHIFT
from support import changed, command

import truephase
from truephase.errors import TruephaseError
from truephase.formats.meters.readings import read_meters_noting
from truephase.formats.notes import Notes
from truephase.formats.tables.dialect import PlainText

START, COUNT = datetime(2025, 3, 17, 14, 20), 100
RANDOM = np.random.default_rng(SHIFT)


def lines_of(columns, time="time", form="%Y-%m-%d %H:%M:%S.%f", start=START):
    rows = [
        [f"{start + timedelta(seconds=k / 10):{form}}", *(str(own[k]) for own in columns.values())]
        for k in range(COUNT)
    ]
    return [",".join(row) for row in [[time, *columns], *rows]]


def saved(path, lines):
    path.write_text("\n".join([*lines, ""]))
    return path


def phasor(name, angle_rad, unit="deg", across=2e-4):
    angles = angle_rad + across * RANDOM.normal(size=COUNT)
    angles = np.degrees(angles) if unit == "deg" else angles
    return {f"{name}.mag": 7200 * (1 + 2e-4 * RANDOM.normal(size=COUNT)), f"{name}.ang": angles}


def pair():
    return phasor("Elm.V1", 0.5) | phasor("Oak.V1", 0.49)


def said(found, subject):
    return [(own.reading, own.evidence) for own in found.decisions if own.subject == subject]


def settings(folder, text):
    return saved(folder / "site.toml", ["[recording]", text])


def test_radians_that_never_wrap_are_known_by_the_frequency_or_by_a_pmu_beside_them(tmp_path):
    turn = 2 * np.pi * 0.1 * np.arange(COUNT) / 10
    columns = phasor("Elm.V1", turn + 3, "rad") | {"Elm.Frequency": np.full(COUNT, 60.1)}
    columns |= phasor("Ash.V1", turn + 2.99, "rad")
    result = truephase.correct(saved(tmp_path / "a.csv", lines_of(columns)), out=tmp_path / "out")
    rows = json.loads((tmp_path / "out/summary.json").read_text())["how_read"]
    assert [(own["reading"], own["evidence"]) for own in rows if own["subject"] == "Angles"] == [
        ("radians for Elm", "they turn as its frequency says"),
        ("radians for Ash", "they turn with the other PMUs'"),
    ]
    assert not result.events
    assert "they turn as its frequency says" in (tmp_path / "out/report.html").read_text()


def test_angles_that_fit_both_units_are_refused_and_the_key_settles_it(tmp_path):
    columns = phasor("Elm.V1", 0.3, "rad", 1.1e-3) | phasor("Oak.V1", 0.29, "rad", 1.1e-3)
    path = saved(tmp_path / "a.csv", lines_of(columns))
    with pytest.raises(truephase.InputError, match=r"degrees or radians.*angle_unit"):
        truephase.correct(path, out=tmp_path / "out")
    found = truephase.inspect(path, site=settings(tmp_path, 'angle_unit = "rad"'))
    assert found.channels[0].first_angle_deg == pytest.approx(17.2, abs=0.4)


def test_a_unit_that_the_phases_contradict_is_refused_and_the_pmus_key_mends_it(tmp_path):
    columns = {}
    for pmu, unit in (("Elm", "deg"), ("Oak", "rad")):
        for place, phase in enumerate("ABC"):
            columns |= phasor(f"{pmu}.V{phase}", 0.3 - 2.0944 * place, unit)
    path, keys = saved(tmp_path / "a.csv", lines_of(columns)), {"recording": {"angle_unit": "deg"}}
    site = truephase.load_site(keys | {"pmu": [{"name": "Elm"}, {"name": "Oak"}]})
    with pytest.raises(truephase.InputError, match=r'Oak look like radians.*angle_unit = "rad"'):
        truephase.read_frames(site, path)
    site = changed(site, pmu=[{"name": "Elm"}, {"name": "Oak", "angle_unit": "rad"}])
    assert np.angle(truephase.read_frames(site, path).phasors[0, 6]) == pytest.approx(0.3, abs=2e-3)


@pytest.mark.parametrize(
    ("header", "titles", "key", "hours"),
    [
        ("Time (UTC-03:30)", [], "", 3.5),
        ("Time GMT+1", [], "", -1),
        ("Time [America/Chicago]", [], "", 5),
        ("Time", ["Time zone: UTC+10"], "", -10),
        ("Time (UTC-06:00)", [], 'timezone = "America/Chicago"', 5),
        ("Time (UTC-06:00)", [], 'timezone = "Europe/Paris"', 6),
    ],
)
def test_a_zone_in_or_above_the_header(tmp_path, header, titles, key, hours):
    path = saved(tmp_path / "a.csv", titles + lines_of(pair(), header))
    found = truephase.inspect(path, site=settings(tmp_path, key))
    assert np.datetime64(found.first_ns, "ns") == np.datetime64(START + timedelta(hours=hours))
    assert not found.warnings


@pytest.mark.parametrize(
    ("change", "word"),
    [
        (lambda lines: [lines[0].replace("time", "Time (EST)"), *lines[1:]], "EST"),
        (lambda lines: ["All times are local", *lines], "local"),
        (lambda lines: ["Scale factor: 60", *lines], "Scale factor"),
        (lambda lines: [lines[0].replace("V1.mag", "V1.mag (x10)"), *lines[1:]], "x10"),
    ],
)
def test_words_that_may_change_the_values_and_were_not_understood_are_named(tmp_path, change, word):
    path = saved(tmp_path / "a.csv", change(lines_of(pair())))
    assert word in " ".join(truephase.correct(path, out=tmp_path / "out").warnings)


@pytest.mark.parametrize(
    ("name", "form", "start", "evidence"),
    [
        ("a", "%d/%m/%Y", datetime(2025, 4, 3, 23, 59, 55), "through midnight"),
        ("a", "%m/%d/%Y", datetime(2025, 4, 3, 23, 59, 55), "through midnight"),
        ("a_2025-04-03", "%m/%d/%Y", datetime(2025, 4, 3), "name has that date"),
        ("a_20250317", "%y/%m/%d", START, "name has that date"),
        ("a", "%d/%m/%y", START, "more recent"),
    ],
)
def test_the_order_of_a_date_is_found_from_the_data(tmp_path, name, form, start, evidence):
    lines = lines_of(pair(), form=f"{form} %H:%M:%S.%f", start=start)
    found = truephase.inspect(saved(tmp_path / f"{name}.csv", lines))
    assert np.datetime64(found.first_ns, "ns") == np.datetime64(start)
    assert evidence in said(found, "Dates")[0][1]
    assert bool(found.warnings) == (evidence == "more recent")


def test_a_header_that_comes_again_in_another_order_is_followed(tmp_path):
    columns = pair()
    first, second = lines_of(columns), lines_of(dict(reversed(columns.items())))
    found = truephase.inspect(saved(tmp_path / "a.csv", [*first[:51], second[0], *second[51:]]))
    assert found.frames == COUNT and not found.warnings
    assert [round(own.magnitude, -1) for own in found.channels] == [7200, 7200]
    assert "102 lines (2 of headers and titles, 100 of data)" in said(found, "Accounts")[0][0]


def test_an_empty_cell_in_text_that_is_set_out_by_spaces_keeps_its_place(tmp_path):
    rows = [line.split(",") for line in lines_of(pair())]
    rows[5][2] = ""
    found = truephase.inspect(
        saved(tmp_path / "a.txt", ["".join(c.rjust(30) for c in r) for r in rows])
    )
    assert found.frames == COUNT and found.channels[1].lost_share == 0
    assert found.channels[1].magnitude == pytest.approx(7200, rel=1e-3)


def test_a_reader_that_loses_rows_is_stopped(tmp_path, monkeypatch):
    whole = PlainText.batches
    lossy = lambda *given: ((k, [own[1:] for own in b]) for k, b in whole(*given))  # noqa: E731
    monkeypatch.setattr(PlainText, "batches", lossy)
    with pytest.raises(TruephaseError, match="100 rows do not add up"):
        truephase.inspect(saved(tmp_path / "a.csv", lines_of(pair())))


def test_headers_that_were_not_understood_are_the_cause_and_the_remedy_works(tmp_path):
    lines = lines_of(pair())
    path = saved(tmp_path / "a.csv", ["time,e1,e2,o1,o2", *lines[1:]])
    with pytest.raises(truephase.InputError, match=r"no column was understood.*'e1'.*'channels'"):
        truephase.correct(path, out=tmp_path / "out")
    pmus = [{"name": n, "channels": {"VA": [f"{n}1", f"{n}2"]}} for n in "eo"]
    result = truephase.correct(truephase.load_site({"pmu": pmus}), path, out=tmp_path / "out")
    assert [str(own.verdict) for own in result.outcomes] == ["clean", "clean"]


def meter_lines(header, cells):
    times = (f"{START + timedelta(minutes=10 + 15 * k):%Y-%m-%dT%H:%MZ}" for k in range(len(cells)))
    return [f"time,{header}", *map("{},{}".format, times, cells)]


def kilowatts(path, **keys):
    site, notes = meter_site(), Notes()
    site = (
        changed(site, meters=site.spec.meters.model_dump(exclude_unset=True) | keys)
        if keys
        else site
    )
    found = read_meters_noting(site, path, notes)
    return (found.power_va.real / 1e3).round(3).tolist(), " ".join(notes.warnings)


@pytest.mark.parametrize(
    ("header", "cells", "expected", "word"),
    [
        ("kWh,L1 W,L2 W,L3 W", ["10,28000,28000,28000"] * 3, [40] * 3, "add up to more"),
        ("Max demand kW", [40, 50, 45], [40, 50, 45], "seems to be a peak"),
        ("Peak kWh,Off peak kWh", ["4,6", "5,7", "3,8"], [40, 48, 44], ""),
        ("kWh (x10)", [10, 12, 11], [40, 48, 44], "factor"),
        ("Import kWh", ["10 kWh", "#DIV/0!", "11", "12"], [40, 44, 48], ""),
        ("Import K Wh", [10, 12, 11], [40, 48, 44], ""),
        ("Net kWh,Generation kWh", ["10,2", "-3,9", "11,0"], [40, -12, 44], "needless"),
        ("kWh", [10, 11, 12, 13, 14, 15], [40, 44, 48, 52, 56, 60], "cumulative = true"),
    ],
)
def test_registers(tmp_path, header, cells, expected, word):
    found, warnings = kilowatts(saved(tmp_path / "M1.csv", meter_lines(header, cells)))
    assert found == expected and word in warnings and bool(word) == bool(warnings)


def test_a_sheet_of_daily_sums_is_counted_and_not_added(tmp_path):
    book = openpyxl.Workbook()
    for line in meter_lines("kWh", [10, 12, 11]):
        book.active.append(line.split(","))
    sums = book.create_sheet("Summary")
    for row in (["Date", "Total kWh"], ["2025-03-16", 900], ["2025-03-17", 33]):
        sums.append(row)
    book.save(tmp_path / "M1.xlsx")
    assert kilowatts(tmp_path / "M1.xlsx")[0] == [40, 48, 44]
    counts = truephase.inspect(tmp_path / "M1.xlsx").counts
    assert counts["dropped: sums over a day or more, beside intervals"] == 2


def test_inspect_takes_a_recording_and_a_meter_file_together(tmp_path):
    files = saved(tmp_path / "a.csv", lines_of(pair())), tmp_path / "M1.csv"
    saved(files[1], meter_lines("Import kWh", [10, 12, 11]))
    [register] = truephase.inspect(files).registers
    assert (register.meter, register.readings, register.median) == ("M1", 3, 11)
    shown = command("inspect", *files).stdout
    assert all(text in shown for text in ("100 frames", "Import kWh", "How your files were read"))
