"""Tables as people save them give the clean table's values, or a refusal that names the cause."""

import csv
import gzip
import io
import json
import random
import zipfile
from datetime import datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from support import changed, rows_of

import truephase
from truephase.formats import unpacking
from truephase.formats.recordings.recording import Recording


def text_of(rows, delimiter=",", ending="\n", **options):
    sink = io.StringIO()
    csv.writer(sink, delimiter=delimiter, lineterminator=ending, **options).writerows(rows)
    return sink.getvalue()


def times(spell):
    return lambda rows: text_of(
        [rows[0], *([spell(datetime.fromisoformat(row[0])), *row[1:]] for row in rows[1:])]
    ).encode()


def cells(change, only=""):
    """Return a function that changes the numbers under headers that contain `only`."""
    return lambda rows: [
        rows[0],
        *(
            [
                change(c) if only in n and c and c[-1].isdigit() and not c[0].isalpha() else c
                for n, c in zip(rows[0], row, strict=True)
            ]
            for row in rows[1:]
        ),
    ]


def commas(rows):
    return cells(lambda cell: cell.replace(".", ","))(rows)


def workbook(rows):
    book, sink = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    sheet.append(["Export of 14 March"])
    sheet.append(rows[0])
    for row in rows[1:]:
        sheet.append(
            [
                datetime.fromisoformat(row[0]).replace(tzinfo=None),
                *(c if c[:1].isalpha() else float(c) if c else None for c in row[1:]),
            ]
        )
    book.save(sink)
    return sink.getvalue()


def shuffled(rows):
    body = rows[1:] + rows[5:9]
    random.Random(0).shuffle(body)
    return text_of([rows[0], *body]).encode()


FORMS = {
    "byte-order mark": lambda rows: text_of(rows).encode("utf-8-sig"),
    "utf-16 with tabs": lambda rows: text_of(rows, "\t", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda rows: text_of(rows).encode("utf-16-be"),
    "cp1252 title": lambda rows: (
        "M\xe9tering export, Z\xfcrich\nDate:,14/03/2026\n\n" + text_of(rows)
    ).encode("cp1252"),
    "padded title and footer": lambda rows: text_of(
        [["Report"] + [""] * (len(rows[0]) - 1), *rows, ["Total"] + [""] * (len(rows[0]) - 1)]
    ).encode(),
    "semicolons and decimal commas": lambda rows: ("sep=;\n" + text_of(commas(rows), ";")).encode(),
    "quoted decimal commas": lambda rows: text_of(commas(rows)).encode(),
    "thousands": lambda rows: text_of(cells(lambda cell: f"{float(cell):,}")(rows)).encode(),
    "full-width digits": lambda rows: text_of(
        cells(lambda cell: "".join(chr(ord(own) + 0xFEE0) for own in f"{float(cell):.12f}"))(rows)
    ).encode(),
    "a row of dashes": lambda rows: text_of(
        [rows[0], ["", *"-" * (len(rows[0]) - 1)], *rows[1:]]
    ).encode(),
    "all quoted": lambda rows: text_of(rows, quoting=csv.QUOTE_ALL).encode(),
    "spaces": lambda rows: text_of(rows).replace(",", " , ").encode(),
    "empty rows": lambda rows: text_of(rows).replace("\n", "\n\n,,,\n").encode(),
    "carriage returns": lambda rows: text_of(rows, ending="\r").encode(),
    "trailing delimiter": lambda rows: text_of(
        [rows[0], *([*row, ""] for row in rows[1:])]
    ).encode(),
    "upper case": lambda rows: text_of(rows).upper().encode(),
    "lower case": lambda rows: text_of(rows).lower().encode(),
    "words for lost values": lambda rows: text_of(
        [[cell or "#N/A" for cell in row] for row in rows]
    ).encode(),
    "columns reversed": lambda rows: text_of([row[::-1] for row in rows]).encode(),
    "gzip": lambda rows: gzip.compress(text_of(rows).encode()),
    "xlsx": workbook,
    "unsorted with repeats": shuffled,
    "date apart": lambda rows: text_of(
        [
            ["Date", "Time", *rows[0][1:]],
            *([f"{r[0][8:10]}.{r[0][5:7]}.{r[0][:4]}", r[0][11:-1], *r[1:]] for r in rows[1:]),
        ]
    ).encode(),
    "offset": times(lambda t: t.astimezone(timezone(timedelta(hours=5.5))).isoformat()),
    "no zone": times(lambda t: f"{t:%Y-%m-%d %H:%M:%S.%f}"),
    "month first": times(lambda t: f"{t:%m/%d/%Y %I:%M:%S.%f %p}"),
    "day first": times(lambda t: f"{t:%d/%m/%y %H:%M:%S,%f}"),
    "month name": times(lambda t: f"{t:%a, %d-%b-%Y %H:%M:%S.%f} GMT"),
    "compact": times(lambda t: f"{t:%Y%m%dT%H%M%S.%f}Z"),
    "epoch seconds": times(lambda t: t.timestamp()),
    **{
        f"epoch 1e{k}": times(lambda t, k=k: round(t.timestamp() * 1e3) * 10 ** (k - 3))
        for k in (3, 6, 9)
    },
}


def saved(source, form, folder):
    path = folder / "saved"
    path.write_bytes(form(list(csv.reader(source.read_text().splitlines()))))
    return path


@pytest.mark.parametrize("form", FORMS)
def test_phasor_tables(case, case_site, case_frames, tmp_path, form):
    found = truephase.read_frames(case_site, saved(case / "pmu.csv", FORMS[form], tmp_path))
    np.testing.assert_array_equal(found.time_ns, case_frames.time_ns)
    np.testing.assert_allclose(found.phasors, case_frames.phasors, rtol=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_meter_tables(case, case_site, tmp_path, form):
    clean, found = (
        truephase.read_meters(case_site, p)
        for p in (case / "meters.csv", saved(case / "meters.csv", FORMS[form], tmp_path))
    )
    for name, expected in vars(clean).items():
        np.testing.assert_allclose(getattr(found, name), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("only", "change", "message", "setting"),
    [
        ("V", lambda v: v / 1e3, "look like kV", {"voltage_unit": "kV"}),
        ("V", lambda v: v * 3**0.5, "look like line to line", None),
        ("V", lambda v: v / 120, "secondary", None),
        ("I", lambda v: v / 1e3, "look like kA", {"current_unit": "kA"}),
        ("ang", np.radians, None, {}),
        ("ang", lambda v: v % 360, None, {}),
    ],
)
def test_wrong_units_are_named_and_the_setting_mends_them(
    case, case_site, case_frames, tmp_path, only, change, message, setting
):
    def form(rows):
        for suffix in [only] if only == "ang" else [f".{only}{phase}.mag" for phase in "ABC"]:
            rows = cells(lambda cell: repr(float(change(float(cell)))), suffix)(rows)
        return text_of(rows).encode()

    path = saved(case / "pmu.csv", form, tmp_path)
    if message:
        with pytest.raises(truephase.InputError, match=message):
            truephase.read_frames(case_site, path)
    if setting is not None:
        found = truephase.read_frames(changed(case_site, recording=setting), path)
        np.testing.assert_allclose(found.phasors, case_frames.phasors, rtol=2e-6)


def test_day_or_month_first_must_be_stated(case, case_site, case_frames, tmp_path):
    path = saved(case / "pmu.csv", times(lambda t: f"03/04/{t:%Y %H:%M:%S.%f}"), tmp_path)
    with pytest.raises(truephase.InputError, match=r"\[recording\], set date_order"):
        truephase.read_frames(case_site, path)
    for order, days in (("month-first", -10), ("day-first", 20)):
        found = truephase.read_frames(changed(case_site, recording={"date_order": order}), path)
        assert (found.time_ns - case_frames.time_ns == days * 86400 * 10**9).all()


def test_local_time(case, case_site, case_frames, tmp_path):
    path = saved(
        case / "pmu.csv",
        times(lambda t: f"{t.astimezone(ZoneInfo('America/Denver')):%Y-%m-%d %H:%M:%S.%f}"),
        tmp_path,
    )
    found = truephase.read_frames(
        changed(case_site, recording={"timezone": "America/Denver"}), path
    )
    np.testing.assert_array_equal(found.time_ns, case_frames.time_ns)


def edited(row, column, text):
    def form(rows):
        rows[row][column] = text
        return text_of(rows).encode()

    return form


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (edited(7, 3, "15O12.5"), r"data row 7, column 'P800.VB.mag': '15O12.5' is not a number"),
        (edited(7, 0, "2026-02-30T12:00:00Z"), "data row 7, column 'time'.*not a date"),
        (edited(7, 3, "\u0661\u0665"), "data row 7, column 'P800.VB.mag'.*is not a number"),
        (lambda rows: text_of([row[1:] for row in rows]).encode(), "no time column"),
        (
            edited(0, 2, "P800.VA.agn"),
            "P800.VA has mag, but needs mag and ang.*Did you mean 'P800.VA.agn'",
        ),
        (edited(0, 3, "P800 VA Magnitude"), "both stand for P800.VA"),
        (
            lambda rows: text_of(rows).replace("P800", "Q1").encode(),
            "no columns for the trusted PMU",
        ),
        (times(lambda t: f"{t:%Y-%m-%d %H:%M:%S}"), "fractions of a second"),
        (times(lambda t: t.second + t.microsecond / 1e6), "not a date"),
        (lambda rows: text_of(rows[:1]).encode(), "no rows"),
        (
            lambda rows: text_of([*rows[:5], rows[5] + ["1"], *rows[6:]]).encode(),
            "line 6: 66 cells under a header of 65",
        ),
        (lambda rows: b"", "empty"),
        (lambda rows: b"time,a\n" + b"1" * 2_000_000, "line 2: longer than"),
        (lambda rows: b"time" + b",a" * 50_000 + b"\n1,2", "more than 40,000 columns"),
    ],
    ids=range(14),
)
def test_refusals_name_the_file_the_place_and_the_cause(case, case_site, tmp_path, form, message):
    with pytest.raises(truephase.InputError, match=f"saved.*{message}"):
        truephase.read_frames(case_site, saved(case / "pmu.csv", form, tmp_path))


def test_compressed_bombs_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "ALWAYS_ALLOWED_BYTES", 1 << 20)
    (tmp_path / "a.gz").write_bytes(gzip.compress(bytes(20 << 20)))
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(20 << 20))
    for name in ("a.gz", "a.xlsx"):
        with pytest.raises(truephase.InputError, match="more than 200 times its size"):
            truephase.inspect(tmp_path / name)


def test_every_dropped_row_is_counted_and_the_corrected_table_keeps_its_rows(
    case, case_site, tmp_path
):
    def form(rows):
        rows = [
            [*row, "=note" if number == 3 else "remark"] for number, row in enumerate(commas(rows))
        ]
        conflict = [rows[9][0], "14000", *rows[9][2:]]
        return text_of([*rows, rows[4], conflict, ["", *rows[6][1:]], rows[7][:9]], ";").encode(
            "utf-16"
        )

    status = tmp_path / "taps.csv"
    status.write_text((case / "status.csv").read_text() + "2026-03-14T12:00:05Z,Capacitor.c848,\n")
    out = truephase.correct(
        case_site, saved(case / "pmu.csv", form, tmp_path), status=status, out=tmp_path / "out"
    ).out
    counts = json.loads((out / "summary.json").read_text())["counts"]
    assert counts["dropped_rows"]["recording"] == {
        "incomplete last row": 1,
        "no time": 1,
        "repeated time": 2,
    }
    assert counts["dropped_rows"]["status"] == {"no time or no value": 1}
    lines = (out / "corrected.csv").read_text().splitlines()
    assert len(lines) == 84 and lines[3].endswith(";'=note") and "." not in lines[50][30:]
    assert sum(map(len, Recording(case_site, out / "corrected.csv").frames())) == 80


@pytest.mark.parametrize("name", ["=1+1", "@SUM(A1)", "+cmd|x", "-2+3", 'a,"b'])
def test_names_stay_text_in_every_csv(case, case_site, tmp_path, name):
    pmus = [pmu.model_dump() for pmu in case_site.spec.pmu]
    pmus[2]["name"] = name
    path = saved(
        case / "pmu.csv",
        lambda rows: text_of([[c.replace("P820", name) for c in rows[0]], *rows[1:]]).encode(),
        tmp_path,
    )
    site = changed(case_site, pmu=pmus)
    out = truephase.correct(site, path, out=tmp_path / "out").out
    truephase.convert(path, out / "converted.csv")
    safe = name if name[0] == "a" else f"'{name}"
    assert rows_of(out / "offsets.csv")[2]["pmu"] == rows_of(out / "events.csv")[0]["pmu"] == safe
    for table in ("corrected.csv", "converted.csv"):
        assert f"{safe}.VA.mag" in rows_of(out / table)[0]
        assert np.isfinite(truephase.read_frames(site, out / table).phasors).any(axis=0).all()
