"""What historians export is read as it was recorded, with its flags, or the cause is named."""

import json
import tomllib
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from historian_exports import EXPORTS, columns, point_tag, wide
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from meter_exports import lines, zipped
from support import changed, column_of, paper_site, rows_of

import truephase
from truephase import Frames
from truephase.formats import unpacking
from truephase.formats.recordings.recording import Recording
from truephase.paper.published import site_text

SITE = paper_site(exact=False)


def saved(folder, name, content):
    (folder / name).write_bytes(content)
    return folder / name


def assert_same(found, expected):
    assert np.abs(found.time_ns - expected.time_ns).max() < 100
    np.testing.assert_allclose(found.phasors, expected.phasors, rtol=2e-6)


def random_frames(seed, rate):
    random, count = np.random.default_rng(seed), rate + 9
    shape = count, len(SITE.channel_names)
    phasors = SITE.channels.modelled * random.uniform(0.9, 1.1, shape)
    phasors *= np.exp(1j * random.uniform(-np.pi, np.pi, (count, 1)))
    phasors[random.random(shape) < 0.02] = np.nan
    start_ns = int(random.integers(1.4e9, 2.2e9)) * 10**9
    return Frames(start_ns + np.rint(np.arange(count) * 1e6 / rate).astype(int) * 1000, phasors)


@pytest.mark.parametrize("layout", EXPORTS)
@settings(max_examples=3, phases=[Phase.generate])
@given(seed=st.integers(0, 999), rate=st.sampled_from([30, 25, 10]))
def test_any_recording_comes_back_from_every_layout(tmp_path_factory, layout, seed, rate):
    frames = random_frames(seed, rate)
    path = saved(tmp_path_factory.mktemp("export"), *EXPORTS[layout](SITE, frames))
    assert_same(truephase.read_frames(SITE, path), frames)


@pytest.mark.parametrize(
    ("export", "advice", "keys"),
    [
        (wide("t", lambda ns: [ns % 10**11 / 1e9]), "set start", {"start": "2026-03-14T12:00:00Z"}),
        (
            wide("time", lambda ns: [f"12:00:{ns % 10**11 / 1e9:06.3f}"]),
            "set start",
            {"start": "2026-03-14"},
        ),
        (
            wide("SOC,count", lambda ns: [ns // 10**9, ns % 10**9 // 10**8]),
            "time_column",
            {"time_column": ["SOC", "count"]},
        ),
        (
            wide("SOC,FRACSEC", lambda ns: [ns // 10**9, ns % 10**9 // 10**8 * 37_000]),
            "time_base",
            {"time_base": 370_000},
        ),
        (
            wide("time", lambda ns: [f"2026-03-14 08:00:{ns % 10**11 / 1e9:06.3f} EDT"]),
            "Set timezone",
            {"timezone": "America/New_York"},
        ),
    ],
    ids=["elapsed", "no date", "a frame's number", "an odd time base", "a zone's letters"],
)
def test_the_advice_on_times_works(case_frames, tmp_path, export, advice, keys):
    path = saved(tmp_path, *export(SITE, case_frames))
    with pytest.raises(truephase.InputError, match=advice):
        truephase.read_frames(SITE, path)
    shown = truephase.inspect(path)
    assert advice in shown.warnings[0] and len(shown.columns[-1]) == 4 and not shown.frames
    assert_same(truephase.read_frames(changed(SITE, recording=keys), path), case_frames)


def test_a_long_tables_columns_can_be_named(case_frames, tmp_path):
    content = EXPORTS["a row for each value"](SITE, case_frames)[1]
    path = saved(tmp_path, "t.csv", content.replace(b"Point Tag", b"what").replace(b"Value", b"x"))
    site = changed(SITE, recording={"columns": {"channel": "what", "value": "x"}})
    assert_same(truephase.read_frames(site, path), case_frames)


@pytest.mark.parametrize(
    "head",
    [point_tag, lambda p, c, n, part: f"{p}:{2 * n + (part == 'ang')}"],
    ids=["tags", "numbers"],
)
def test_inspect_writes_a_mapping_where_names_do_not_say(case_frames, tmp_path, head):
    path, site = saved(tmp_path, *wide(head=head)(SITE, case_frames)), tmp_path / "site.toml"
    site.write_text("# Mine.\n" + site_text("ieee34", exact=False))
    with pytest.raises(truephase.InputError, match="--write"):
        truephase.read_frames(SITE, path)
    shown = truephase.inspect(path, write=site)
    assert site.read_text().startswith("# Mine.") and shown.channels[0].guessed
    three = [c for c, pmu in enumerate(SITE.channels.pmu) if (SITE.channels.pmu == pmu).sum() == 6]
    found = truephase.read_frames(truephase.load_site(site), path)
    volts = [c for c in three if SITE.channels.is_voltage[c]]
    np.testing.assert_allclose(found.phasors[:, volts], case_frames.phasors[:, volts], rtol=2e-6)
    read = np.isfinite(found.phasors)
    np.testing.assert_allclose(found.phasors[read], case_frames.phasors[read], rtol=2e-6)


def test_inspect_writes_a_new_site_that_works(case_frames, tmp_path):
    path = saved(tmp_path, *wide(head=point_tag)(SITE, case_frames))
    truephase.inspect(path, write=tmp_path / "new.toml")
    site = truephase.load_site(tmp_path / "new.toml")
    assert (
        site.pmu_names[0] == "UTIL_P800"
        and np.isfinite(truephase.read_frames(site, path).phasors).any(axis=0).all()
    )


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n1,2\n",
        "time,note\n2026-03-14T12:00Z,hello\n",
        "time,x.mag,x.ang\n",
        "time,x.mag,x.ang\n03/04/2026 12:00,1,2\n",
    ],
)
def test_inspect_never_fails_on_a_table(tmp_path, text):
    shown = truephase.inspect(saved(tmp_path, "t.csv", text.encode()))
    assert [own[0] for own in shown.columns] == text.split("\n")[0].split(",") and shown.warnings


def with_columns(content, names, cells):
    header, *rows = content.decode().splitlines()
    return lines(f"{header},{names}", ([row, cells(k)] for k, row in enumerate(rows)))


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("P800:Status", "00 00", "20 10"),
        ("P800 STAT", "0000", "2000"),
        ("P800 STAT", "0x0000", "0x8000"),
        ("P800.stat", "0", "8192"),
        ("P800 status", "Good", "Unlocked"),
        ("P800 status", "Normal", "BadData"),
        ("P800_TSOK", "1", "0"),
        ("P800 GPS Locked", "TRUE", "FALSE"),
    ],
)
def test_status_columns_count_as_stat_does_and_survive_convert(
    case_frames, tmp_path, name, good, bad
):
    content = with_columns(
        wide()(SITE, case_frames)[1], name, lambda k: bad if 30 <= k < 50 else good
    )
    path, expected = saved(tmp_path, "t.csv", content), case_frames.phasors.copy()
    expected[30:50, SITE.channels.pmu == 0] = np.nan
    truephase.convert(path, tmp_path / "plain.parquet")
    truephase.convert(path, tmp_path / "named.csv", site=SITE)
    for own in (path, tmp_path / "plain.parquet", tmp_path / "named.csv"):
        assert_same(truephase.read_frames(SITE, own), Frames(case_frames.time_ns, expected))


def test_a_long_tables_flags(case_frames, tmp_path):
    rows = [
        [
            ns,
            f"{pmu}.{label}.{part}",
            values[row],
            "Bad"
            if (row, label) == (5, "VB")
            else "BadTime"
            if (row, pmu) == (7, "P816")
            else "Good",
        ]
        for pmu, label, _, part, values in columns(SITE, case_frames)
        for row, ns in enumerate(case_frames.time_ns)
    ]
    found = truephase.read_frames(
        SITE, saved(tmp_path, "t.csv", lines("time,tag,value,quality", rows))
    )
    assert np.isnan(found.phasors[5, 1]) and np.argwhere(found.unlocked).tolist() == [[7, 1]]


def test_every_angle_of_a_repaired_pmu_is_turned_or_named(case, case_frames, tmp_path):
    angle = np.angle(case_frames.phasors[:, SITE.channel_names.index("P820.VA")], deg=True)
    names = "UTIL_P820-PM7:V,UTIL_P820-PA7:VH,P820 V1 Magnitude,P820 V1 Angle,P820 aux"
    content = EXPORTS["openHistorian's tags"](SITE, case_frames)[1]
    path = saved(
        tmp_path, "t.csv", with_columns(content, names, lambda k: f"1,{angle[k]},1,{angle[k]},7")
    )
    result = truephase.correct(SITE, path, meters=case / "meters.csv", out=tmp_path / "out")
    for name in ("UTIL_P820-PA7:VH", "P820 V1 Angle"):
        turned = np.radians(angle - column_of(result.out / "corrected.csv", name))
        assert np.nanmax(np.abs(turned - 0.5 * (np.arange(80) >= 25))) < 0.01
    assert any(text.endswith("is not repaired: P820 aux.") for text in result.warnings)


def test_the_repaired_copy_keeps_its_rows_of_units(case_frames, tmp_path):
    path = saved(tmp_path, *EXPORTS["elapsed seconds under rows of units"](SITE, case_frames))
    result = truephase.correct(SITE, path, out=tmp_path / "out")
    assert (result.out / "corrected.csv").read_text().splitlines()[
        :4
    ] == path.read_text().splitlines()[:4]


@pytest.mark.parametrize("apart_ms", [1, 7])
def test_pmus_that_are_stamped_a_little_apart_in_one_table(case, case_frames, tmp_path, apart_ms):
    pmus = np.arange(len(SITE.pmu_names))
    own = SITE.channels.pmu == pmus[:, None]
    phasors = np.where(own, case_frames.phasors[:, None], np.nan).reshape(-1, own.shape[1])
    times = (case_frames.time_ns[:, None] + pmus * apart_ms * 10**6).ravel()
    path = saved(tmp_path, *wide()(SITE, Frames(times, phasors)))
    found = truephase.read_frames(SITE, path)
    assert (found.time_ns == case_frames.time_ns).all()
    np.testing.assert_allclose(found.phasors, case_frames.phasors, rtol=0.01)
    result = truephase.correct(SITE, path, meters=case / "meters.csv", out=tmp_path / "out")
    assert [event.pmu for event in result.events] == ["P820"]
    before, after = (
        column_of(p, "P820.VA.ang")[2::6] for p in (path, result.out / "corrected.csv")
    )
    assert np.nanmax(np.abs(np.radians(before - after) - 0.5 * (np.arange(80) >= 25))) < 0.01


def test_a_leap_second_is_counted(case_frames, tmp_path):
    clocks = [f"2016-12-31T23:59:{58 + k // 10}.{k % 10}Z" for k in range(30)]
    clocks += [f"2017-01-01T00:00:0{k // 10}.{k % 10}Z" for k in range(50)]
    stamps = dict(zip(case_frames.time_ns.tolist(), clocks, strict=True))
    recording = Recording(
        SITE, saved(tmp_path, *wide(stamp=lambda ns: [stamps[ns]])(SITE, case_frames))
    )
    found = Frames.joined(list(recording.frames()))
    np.testing.assert_allclose(found.phasors, case_frames.phasors[np.r_[:20, 30:80]], rtol=2e-6)
    assert +recording.notes.dropped_rows == {"in a leap second": 10}


def test_a_pmu_that_was_not_judged_is_no_all_clear(case_frames, tmp_path):
    frames = Frames(
        case_frames.time_ns, np.where(SITE.channels.pmu == 2, np.nan, case_frames.phasors)
    )
    result = truephase.correct(SITE, saved(tmp_path, *wide()(SITE, frames)), out=tmp_path / "out")
    assert result.headline.startswith("Only 5 of 6 clocks were judged. ")
    assert result.headline.endswith(
        " Not judged: P820 (all its values are lost, or flagged as bad)."
    )
    assert "lost" in json.loads((result.out / "summary.json").read_text())["pmus"]["P820"]["detail"]
    assert rows_of(result.out / "offsets.csv")[2]["verdict"] == "unknown"


def test_an_archive_names_what_it_leaves_out_and_writes_nowhere_else(case_frames, tmp_path):
    members = {"../../out.csv": wide()(SITE, case_frames)[1], "notes.pdf": b"%PDF-1.7"}
    recording = Recording(SITE, saved(tmp_path, "a.zip", zipped(members)))
    assert "a.zip/notes.pdf: a PDF" in recording.notes.warnings[0]
    assert [path.name for path in tmp_path.iterdir()] == ["a.zip"]
    assert recording.streams[0].file.place.is_relative_to(
        recording.streams[0].file.scratch.new_path().parent
    )


@pytest.mark.parametrize("kind", ["numbers", "texts", "zip", "gzip in a zip"])
def test_every_container_obeys_the_limit_on_expansion(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(unpacking, "ALWAYS_ALLOWED_BYTES", 1 << 20)
    path = tmp_path / "large"
    if kind == "numbers":
        pq.write_table(pa.table({"time": np.zeros(10**6, int)}), path, compression="zstd")
    elif kind == "texts":
        cells = pa.DictionaryArray.from_arrays(np.zeros(2000, np.int32), ["x" * 10**4])
        pq.write_table(
            pa.table({"time": cells}),
            path,
            compression="zstd",
            store_schema=False,
            write_statistics=False,
        )
    else:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            content = bytes(20 << 20)
            archive.writestr("a", content if kind == "zip" else unpacking.gzip.compress(content))
    with pytest.raises(truephase.InputError, match="more than 200 times its size"):
        truephase.read_frames(SITE, path)


def test_the_pasted_mapping_is_toml(case_frames, tmp_path):
    shown = truephase.inspect(saved(tmp_path, *wide(head=point_tag)(SITE, case_frames)))
    assert tomllib.loads(shown.mapping)["pmu"][0]["channels"]["IC"] == "phasor 6"
