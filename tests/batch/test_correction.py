import json
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from support import changed, column_of, rows_of

import truephase
from truephase import Settings
from truephase.simulation.simulator import record

FILES = {
    "offsets.csv",
    "corrected.csv",
    "voltages.parquet",
    "events.csv",
    "summary.json",
    "report.html",
}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_result_files_are_as_the_interface_fixes_them(case, case_site, tmp_path):
    shares = []
    truephase.correct(
        case_site,
        case / "pmu.csv",
        meters=case / "meters.csv",
        out=tmp_path,
        progress=shares.append,
    )
    assert set(contents(tmp_path)) == FILES and shares == sorted(shares) and shares[-1] == 1
    offsets = rows_of(tmp_path / "offsets.csv")
    assert list(offsets[0]) == [
        "time",
        "pmu",
        "offset_rad",
        "sigma_rad",
        "offset_us",
        "verdict",
        "total_offset_us",
        "bound_us",
    ]
    assert (len(offsets), offsets[6]["time"]) == (48, "2026-03-14T12:00:01.000000Z")
    assert [row["verdict"] for row in offsets[-6:]] == [
        "trusted",
        "clean",
        "spoofed",
        "clean",
        "clean",
        "clean",
    ]
    assert float(offsets[-4]["offset_us"]) == pytest.approx(0.5 / (120 * np.pi) * 1e6, abs=20)
    [event] = rows_of(tmp_path / "events.csv")
    assert list(event)[:6] == ["pmu", "kind", "start", "end", "peak_offset_rad", "detail"]
    assert event["start"] == "2026-03-14T12:00:02.500000Z"

    for number, (before, after) in enumerate(
        zip(rows_of(case / "pmu.csv"), rows_of(tmp_path / "corrected.csv"), strict=True)
    ):
        turned = {"P820.VA.ang", "P820.IA.ang"} if number >= 25 and before["P820.VA.ang"] else set()
        assert {name for name in before if before[name] != after[name]} == turned

    voltages = pq.read_table(tmp_path / "voltages.parquet")
    assert voltages.column_names == ["time", "node", "mag", "ang", "mag_sigma", "ang_sigma"]
    true = pyarrow.csv.read_csv(case / "true_voltages.csv")
    assert voltages["node"].to_pylist() == true["node"].to_pylist()
    for name in ("mag", "ang"):
        assert (
            np.abs(
                (voltages[name].to_numpy() - true[name].to_numpy())
                / voltages[f"{name}_sigma"].to_numpy()
            ).max()
            < 4.5
        )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert {"versions", "inputs", "settings", "counts", "warnings"} <= summary.keys()


def test_a_parquet_table_keeps_its_types_and_its_other_columns(case, case_site, tmp_path):
    table = pyarrow.csv.read_csv(case / "pmu.csv")
    table = table.set_column(0, "time", table["time"].cast(pa.timestamp("ms")))
    table = table.append_column("note", pa.array(["x"] * 80)).append_column(
        "P820.V1.ang", pa.array([10.0] * 80, pa.float32())
    )
    pq.write_table(table, tmp_path / "in.parquet")
    written = pq.read_table(
        truephase.correct(case_site, tmp_path / "in.parquet", out=tmp_path / "out").out
        / "corrected.parquet"
    )
    assert written.schema == table.schema
    assert [name for name in table.column_names if not table[name].equals(written[name])] == [
        "P820.VA.ang",
        "P820.IA.ang",
        "P820.V1.ang",
    ]
    assert written["P820.V1.ang"][79].as_py() == pytest.approx(10 - np.degrees(0.5), abs=0.5)


@pytest.mark.parametrize("method", ["probing", "golden", "alternating"])
def test_every_method_writes_the_same_files(case, case_site, tmp_path, method):
    result = truephase.correct(
        case_site,
        case / "pmu.csv",
        meters=case / "meters.csv",
        out=tmp_path,
        settings=Settings(method=method),
    )
    assert set(contents(tmp_path)) == FILES and "P820" in [event.pmu for event in result.events]
    assert column_of(tmp_path / "offsets.csv", "offset_rad", 6)[-1, 2] == pytest.approx(
        0.5, abs=0.02
    )


def test_voltages_can_be_thinned_or_skipped(case, case_site, tmp_path):
    truephase.correct(
        case_site, case / "pmu.csv", out=tmp_path, settings=Settings(window_s=0, voltages_every_s=4)
    )
    assert pq.read_table(tmp_path / "voltages.parquet").num_rows == 2 * 95
    truephase.correct(
        case_site, case / "pmu.csv", out=tmp_path, settings=Settings(voltages_every_s=None)
    )
    assert set(contents(tmp_path)) == FILES - {"voltages.parquet"}


def test_an_interrupted_run_leaves_things_as_they_were(case, case_site, tmp_path):
    def interrupt(share):
        raise KeyboardInterrupt

    truephase.correct(case_site, case / "pmu.csv", out=tmp_path / "old")
    before = contents(tmp_path / "old")
    for name in ("old", "new"):
        with pytest.raises(KeyboardInterrupt):
            truephase.correct(case_site, case / "pmu.csv", out=tmp_path / name, progress=interrupt)
    assert [path.name for path in tmp_path.iterdir()] == ["old"] and contents(
        tmp_path / "old"
    ) == before


def test_an_input_is_never_replaced(case, case_site, tmp_path):
    shutil.copy(case / "pmu.csv", tmp_path / "corrected.csv")
    with pytest.raises(truephase.InputError, match="would replace an input"):
        truephase.correct(case_site, tmp_path / "corrected.csv", out=tmp_path)
    with pytest.raises(truephase.InputError, match="would replace an input"):
        truephase.convert(tmp_path / "corrected.csv", tmp_path / "corrected.csv")
    with pytest.raises(truephase.InputError, match="the demo would replace"):
        truephase.demo(case)


def test_meters_from_another_day_earn_a_warning(case, case_site, tmp_path):
    (tmp_path / "m.csv").write_text((case / "meters.csv").read_text().replace("03-14", "03-10"))
    result = truephase.correct(
        case_site, case / "pmu.csv", meters=tmp_path / "m.csv", out=tmp_path / "out"
    )
    assert "do not cover the recording" in result.warnings[0]


@pytest.mark.parametrize("share, found", [(1.0, True), (0.25, False)])
@pytest.mark.long
def test_check_predicts_what_is_detected(case_site, share, found):
    case_site = changed(case_site, accuracy={"load_variation": 0.01})  # The loads stand still.
    limits = truephase.check_site(case_site, rate_hz=10)
    assert [own.trusted for own in limits] == [True] + [False] * 5
    own = limits[1]
    assert own.sigma_us < own.lasting_us < own.window_us and own.lasting_us < own.from_start_us
    attack = {"pmu": "P816", "offset_s": 1e-6 * share * own.window_us, "start_s": 1400}
    scenario = truephase.make_scenario(seconds=1404, rate=10, attacks=[attack])
    recorded = record(case_site, scenario)
    engine = truephase.Engine(case_site, meters=recorded.meters)
    offsets = engine.feed(recorded.run.frames, last=True).offsets
    assert (offsets.verdict[1400, 1] == truephase.Verdict.SPOOFED) == found
    assert case_site.microseconds(offsets.offset_rad[1000:1400, 1].std()) == pytest.approx(
        own.sigma_us, rel=0.25
    )
