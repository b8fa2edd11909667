"""DataFrames in, DataFrames out; and the options for scripts."""

import json
import subprocess
import sys
import tempfile

import pyarrow as pa
import pytest
from support import command, shared

import truephase

pd = pytest.importorskip("pandas")


def test_a_dataframe_gives_what_its_file_does_and_leaves_nothing(tmp_path, monkeypatch):
    path = shared("cases") / "clocks34/pmu.parquet"
    frame = pd.read_parquet(path).iloc[:3000].set_index("time")
    frame.to_parquet(tmp_path / "pmu.parquet")
    stored, before = truephase.correct(tmp_path / "pmu.parquet", out=tmp_path / "out"), frame.copy()
    (empty := tmp_path / "empty").mkdir()
    monkeypatch.chdir(empty)
    monkeypatch.setattr(tempfile, "tempdir", str(empty))
    result = truephase.correct(frame)
    assert result.events and result.events == stored.events and result.out is None
    pd.testing.assert_frame_equal(result.offsets, stored.offsets)
    pd.testing.assert_frame_equal(result.corrected.set_index("time"), stored.corrected)
    pd.testing.assert_frame_equal(frame, before)
    assert not list(empty.iterdir()) and result.voltages is None
    assert result.summary["inputs"]["recording"] == ["recording"]
    saved = result.save(tmp_path / "again")
    assert (saved / "events.csv").read_text() == (tmp_path / "out/events.csv").read_text()


@pytest.fixture(scope="module")
def tables(case):
    return [pd.read_csv(case / name) for name in ("pmu.csv", "meters.csv")]


def test_tables_with_a_model_give_voltages_a_plot_and_a_page(case_site, tables):
    pytest.importorskip("matplotlib").use("Agg")
    result = truephase.correct(case_site, tables[0], meters=tables[1])
    assert list(result.voltages) == ["time", "node", "mag", "ang", "mag_sigma", "ang_sigma"]
    assert list(result.corrected) == list(tables[0])
    last = result.offsets.groupby("pmu").last()
    assert last.loc["P820", "offset_rad"] == pytest.approx(0.5, abs=0.01)
    legend = result.plot().axes[0].get_legend()
    assert legend.get_texts()[0].get_text() == "P820: spoofed"
    assert repr(result) == f"<Result: {result.headline}>"
    assert "<td>P820</td><td>spoofed</td>" in result._repr_html_()


def test_the_other_functions_take_tables(case, case_site, tables):
    assert truephase.calibrate(case_site, tables[0], meters=tables[1]).frames == 80
    assert truephase.inspect(tables[0]).frames == 80 and truephase.inspect(tables[1]).registers
    ours, theirs = (
        truephase.read_meters(case_site, own) for own in (tables[1], case / "meters.csv")
    )
    assert ours.power_va == pytest.approx(theirs.power_va)


def test_other_kinds_of_table(case_frames, case_site, tables):
    class Stream:
        """Offers Arrow's stream interface and nothing else, as Polars does."""

        def __arrow_c_stream__(self, requested_schema=None):
            table = pa.table(tables[0])
            table = table.set_column(0, "time", table["time"].cast(pa.string_view()))
            return table.__arrow_c_stream__(requested_schema)

    frame = tables[0].set_index(pd.to_datetime(tables[0]["time"]).rename(None)).drop(columns="time")
    levels = frame.set_axis(pd.MultiIndex.from_tuples([n.split(".") for n in frame]), axis=1)
    by_pmu = {name: levels[name] for name in case_site.pmu_names}
    for table in (
        Stream(),
        frame.tz_convert("Asia/Tokyo"),
        levels,
        by_pmu,
        [frame[:30], frame[30:]],
    ):
        found = truephase.read_frames(case_site, table)
        assert (found.time_ns == case_frames.time_ns).all()
        assert found.phasors == pytest.approx(case_frames.phasors, rel=1e-5, nan_ok=True)


def test_a_bad_table_is_named_and_a_pmus_name_stays_text(tables):
    with pytest.raises(truephase.InputError, match=r"^recording: no time column"):
        truephase.correct(tables[0].drop(columns="time"))
    with pytest.raises(truephase.InputError, match="type int is no table"):
        truephase.correct(None, 3)
    result = truephase.correct(tables[0].rename(columns=lambda n: n.replace("P820", "=<b>1")))
    assert "=<b>1" in set(result.offsets["pmu"]) and "=<b>1" not in result._repr_html_()


def test_a_repaired_table_with_decimal_commas_comes_back_as_numbers(tables, tmp_path):
    tables[0].to_csv(tmp_path / "pmu.csv", sep=";", decimal=",", index=False)
    found = truephase.correct(tmp_path / "pmu.csv").corrected
    assert found["P800.VA.mag"].sum() == pytest.approx(tables[0]["P800.VA.mag"].sum())


def test_the_core_needs_no_pandas_and_says_how_to_get_it(case, tmp_path):
    program = f"""
import sys, truephase
class Absent:
    def find_spec(name, path=None, target=None):
        if name == "pandas":
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent)
result = truephase.correct({str(case / "pmu.csv")!r})
print(result.events[0].pmu)
result.offsets
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "P820\n" and 'pip install ".[pandas]"' in done.stderr


def test_json_and_the_exit_status(case, tmp_path):
    line = ["correct", case / "pmu.csv", "--out", tmp_path, "--json", "--fail-on", "unknown"]
    done = command(*line, "--fail-on", "spoofed", expect=3)
    assert json.loads(done.stdout) == json.loads((tmp_path / "summary.json").read_text())
    assert "ended up spoofed" in done.stderr and command(*line).stdout


@pytest.mark.long
def test_a_fleet_gives_json_and_the_exit_status(case, tmp_path):
    entry = {"name": "north", "site": str(case / "site.toml"), "recording": str(case / "pmu.csv")}
    keys = "\n".join(f"{key} = {json.dumps(value)}" for key, value in entry.items())
    (tmp_path / "fleet.toml").write_text(f"[[feeder]]\n{keys}")
    line = ["fleet", tmp_path / "fleet.toml", "--out", tmp_path / "out", "--workers", "0", "--json"]
    [feeder] = json.loads(command(*line, "--fail-on", "spoofed", expect=3).stdout)["feeders"]
    assert feeder["summary"]["pmus"]["P820"]["verdict"] == "spoofed"
