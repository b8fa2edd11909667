import numpy as np
import pytest
from support import changed, paper_site

import truephase
from truephase.arrays import iso_time
from truephase.formats.meters.readings import read_meters_noting
from truephase.formats.meters.status import read_status_noting
from truephase.formats.notes import Notes

SITE = paper_site(exact=False)
FIRST, SECOND = ("12:15", "Load.s860", 60 + 48j), ("12:30", "Load.s860", 64 + 40j)


@pytest.fixture
def read(tmp_path):
    def read(text, notes=None, **settings):
        (tmp_path / "m.csv").write_text(text, encoding="utf-8-sig")
        site = changed(SITE, meters=settings) if settings else SITE
        found = read_meters_noting(site, tmp_path / "m.csv", notes or Notes())
        names = [
            site.network.devices[d].name + " abc"[p].strip()
            for d, p in zip(found.device, found.phase, strict=True)
        ]
        return [
            (iso_time(t)[11:16], n, complex(round(p.real / 1e3, 6), round(p.imag / 1e3, 6)))
            for t, n, p in zip(found.time_ns, names, found.power_va, strict=True)
        ]

    return read


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("time,element,kwh,kvarh\n2026-03-14T12:15Z,s860,15,12\n2026-03-14T12:30Z,s860,16,10", {}),
        (
            "Interval Start,Meter ID,Energy (Wh),Reactive (varh)\n2026-03-14 "
            "12:00,s860,15000,12000\n2026-03-14 12:15,s860,16000,10000",
            {},
        ),
        (
            "time,element,kw,kvar\n2026-03-14T12:00Z,s860,60000,48000\n2026-03-14T12:15Z,s860,64000,40000",
            {"unit": "W", "stamp": "start"},
        ),
        ("time,Load.s860 kW,Load.s860 kvar\n2026-03-14T12:15Z,60,48\n2026-03-14T12:30Z,64,40", {}),
        (
            "time,7_kWh,7_kvarh\n2026-03-14T12:15Z,15,12\n2026-03-14T12:30Z,16,10",
            {"names": {"007": "Load.s860"}},
        ),
        (
            "time,meter,unit,value\n2026-03-14T12:15Z,s860,kWh,15\n2026-03-14T12:15Z,s860,kvarh,12\n2026-03-14T12:30Z,s860,kvarh,10\n2026-03-14T12:30Z,s860,kWh,16",
            {},
        ),
        (
            "time,who,in,out\n2026-03-14T12:15Z,s860,60,48\n2026-03-14T12:30Z,s860,64,40",
            {"unit": "kW", "columns": {"element": "who", "kw": "in", "kvar": "out"}},
        ),
        (
            "Utility "
            'export\nAccount;77\n\nMeter;Date;Time;kWh;kvarh\n="0123";14/03/2026;13:15;7,5;6\n="0124";14/03/2026;13:15;7,5;6\n'
            '="0123";14/03/2026;13:30;8;4\n="0124";14/03/2026;13:30;8;6\n',
            {"timezone": "Europe/Berlin", "names": {"0123": "Load.s860", "0124": "Load.s860"}},
        ),
    ],
    ids=range(8),
)
def test_layouts_and_units(read, text, settings):
    assert read(text, **settings) == [FIRST, SECOND]


def test_phases_missing_kvar_and_dropped_rows(read):
    notes = Notes()
    found = read(
        "time,element,phase,kw,kvar\n2026-03-14T12:15Z,s860,B,20,\n2026-03-14T12:15Z,s840,,,\n2026-03-14T12:15Z,X9,,1,1\n"
        "2026-03-14T12:15Z,m1,,9,7\n2026-03-14T12:15Z,m2,,9,7\n2026-03-14T12:30Z,m1,,9,7\n2026-03-14T12:15Z,s844,,4e6,0",
        notes,
        names={"m1": "Load.s848", "m2": "Load.s848"},
    )
    assert found[0][1] == "Load.s860b" and found[0][2].real == 20 and np.isnan(found[0][2].imag)
    assert found[1:] == [("12:15", "Load.s848", 18 + 14j)]
    assert sorted((+notes.dropped_rows).values()) == [1, 1, 1, 1] and "X9" in notes.warnings[0]


@pytest.mark.parametrize("order", ["as it happened", "newest first", "by the clock"])
def test_local_time_across_the_end_of_daylight_saving(read, order):
    clock = ["00:30", "01:00", "01:30", "01:00", "01:30", "02:00"]
    rows = [
        f"2026-11-01 {own},{name},{50 + k}"
        for k, own in enumerate(clock)
        for name in ("s860", "s848")
    ]
    rows = {"as it happened": rows, "newest first": rows[::-1], "by the clock": sorted(rows)}[order]
    found = read(
        "\n".join(["time,element,kw", *rows]), timezone="America/New_York", interval_s=1800
    )
    assert [(t, p.real) for t, name, p in found if name == "Load.s860"] == list(
        zip(["04:30", "05:00", "05:30", "06:00", "06:30", "07:00"], range(50, 56), strict=True)
    )


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("time,element,kw\n2026-03-14T12:15Z,s860,60000", {}, "W given as kW"),
        ("time,element,kw\n2026-03-14T12:15Z,s860,0.06", {}, "MW given as kW"),
        ("time,element,kw\n2026-03-14T12:15Z,Load.s86,60", {}, "Did you mean 'Load.s860'"),
        ("time,element,kw\n2026-03-14T12:15Z,0123,60", {}, r"\[meters.names\]"),
        (
            "time,element,kwh\n2026-03-14T12:00Z,s860,30\n2026-03-14T12:30Z,s860,30",
            {},
            "1800 s apart.*interval_s",
        ),
        ("time,element,value\n2026-03-14T12:15Z,s860,60", {}, "unit.*is not stated"),
        (
            "time,element,kWh x,kWh y\n2026-03-14T12:15Z,s860,15,0\n2026-03-14T12:30Z,s860,15,0",
            {},
            "both 'kWh x' and 'kWh y'.*registers",
        ),
        ("time,element,kw\n03/04/2026 12:15,s860,60", {}, r"\[meters\], set date_order"),
        ('time,element,kw\n2026-03-14T12:15Z,s860,"60,125"', {}, "set decimal"),
        (
            "time,element,kw\n2026-03-08 02:30,s860,60",
            {"timezone": "America/New_York"},
            "does not exist",
        ),
        (
            "time,element,kw\n2026-11-01 01:30,s860,60",
            {"timezone": "America/New_York"},
            "happened twice",
        ),
    ],
    ids=range(11),
)
def test_what_is_wrong_or_ambiguous_names_its_remedy(read, text, settings, message):
    with pytest.raises(truephase.InputError, match=f"m.csv.*{message}"):
        read(text, **settings)


def test_the_status_table(tmp_path):
    path = tmp_path / "s.csv"
    rows = [
        "Transformer.reg1a,-8",
        "Transformer.reg1a,-8",
        "transformer.REG1B,1.025",
        "Transformer.reg1c,1",
        "Capacitor.c844,off",
        "Line.L8,Open",
    ]
    path.write_text(
        "\n".join(
            ["time,element,value", *(f"2026-03-14T12:0{k}Z,{row}" for k, row in enumerate(rows))]
        )
    )
    status = truephase.read_status(SITE, path)
    assert (
        status.value == pytest.approx([0.95, 1.025, 1.00625, 0, 0])
        and status.element[-1] == "line.l8"
    )
    for row, message in (
        ("Transformer.reg9,1", "no regulator, capacitor or switch"),
        ("Line.L8,ajar", "Write open or closed"),
    ):
        path.write_text(f"time,element,value\n2026-03-14T12:00Z,{row}")
        with pytest.raises(truephase.InputError, match=f"data row 1.*{message}"):
            truephase.read_status(SITE, path)


def test_a_status_table_whose_times_have_no_zone_says_so(tmp_path):
    (path := tmp_path / "s.csv").write_text("time,element,value\n2026-03-14 12:00,Line.L8,open\n")
    read_status_noting(SITE, path, notes := Notes())
    assert "taken as UTC" in notes.warnings[0]
