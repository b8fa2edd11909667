"""A recording alone, in the layouts that people have."""

import csv
import json

import numpy as np
import pytest
from support import column_of, command, paper_site, rows_of, run

import truephase
from truephase.arrays import iso_time
from truephase.simulation.scenario import FLAWS

SITE = paper_site(exact=False)
THREE = {"North Bus": "P800", "Mill-2": "P836", "Farm": "P854"}


def simulated(*attacks, seconds=130):
    settings = FLAWS | {"moving": False, "rate": 10, "solve_every_s": 10, "seconds": seconds}
    return run(SITE, attacks=attacks, **settings).recorded.run.frames


@pytest.fixture(scope="module")
def stepped():
    return simulated({"pmu": "P836", "offset_s": 200e-6, "start_s": 90})


def write(path, time_ns, columns):
    with path.open("w", newline="") as file:
        rows = zip(map(iso_time, time_ns), *columns.values(), strict=True)
        csv.writer(file).writerows([["time", *columns], *rows])
    return path


def phasor(frames, pmu, label="VA"):
    return frames.phasors[:, SITE.channel_names.index(f"{pmu}.{label}")].astype(complex)


def sequence_columns(frames, names=THREE, scale=1.0, degrees=True):
    """Positive sequences only, as transmission PMUs give."""
    columns = {}
    for name, pmu in names.items():
        phases = [
            phasor(frames, pmu, "V" + p) * np.exp(2j * np.pi * k / 3) for k, p in enumerate("ABC")
        ]
        mean = scale * np.mean(phases, axis=0)
        columns[f"{name}_V1LPM_Magnitude".lstrip("_")] = np.abs(mean)
        columns[f"{name}_V1LPM_Angle".lstrip("_")] = np.angle(mean, deg=degrees)
    return columns


def test_the_command_needs_nothing_but_the_recording(stepped, tmp_path):
    write(tmp_path / "pmu.csv", stepped.time_ns, sequence_columns(stepped))
    done = command("correct", "pmu.csv", "--out", "out", cwd=tmp_path)
    assert "1 of 3 clocks was wrong, by spoofing or failure: Mill-2." in done.stdout
    assert "A model would show" in done.stdout and "60 Hz was taken" in done.stderr
    assert not (tmp_path / "out/voltages.parquet").exists()
    assert "trusted" not in {row["verdict"] for row in rows_of(tmp_path / "out/offsets.csv")}
    learning = json.loads((tmp_path / "out/summary.json").read_text())["learning"]
    assert learning["first_verdict_s"] == 0 and learning["limits"]["Farm"]["lasting_us"] < 60
    before, after = (
        column_of(tmp_path / n, "Mill-2_V1LPM_Angle") for n in ("pmu.csv", "out/corrected.csv")
    )
    assert (before - after)[-1] % 360 == pytest.approx(4.32, abs=0.2)


@pytest.mark.parametrize("layout", ["per unit", "radians", "a file each", "a site with no feeder"])
def test_other_layouts(stepped, layout, tmp_path):
    site, columns = (
        None,
        sequence_columns(
            stepped, scale=1 / 14400 if layout == "per unit" else 1, degrees=layout != "radians"
        ),
    )
    files = [write(tmp_path / "pmu.csv", stepped.time_ns, columns)]
    if layout == "a file each":
        files = [
            write(
                tmp_path / f"{name}_20260105.csv",
                stepped.time_ns,
                sequence_columns(stepped, {"": pmu}),
            )
            for name, pmu in THREE.items()
        ]
    elif layout == "a site with no feeder":
        site = truephase.load_site({"frequency_hz": 50, "pmu": [{"name": name} for name in THREE]})
    result = truephase.correct(site, files, out=tmp_path / "out")
    assert [(e.pmu, round(e.peak_offset_rad, 2)) for e in result.events] == [("Mill-2", 0.08)]
    assert result.frequency_hz == (50 if site else 60)


def test_the_nominal_frequency_comes_from_a_column_or_the_option(stepped, tmp_path):
    columns = sequence_columns(stepped) | {"Farm_Frequency": np.full(len(stepped), 49.98)}
    path = write(tmp_path / "pmu.csv", stepped.time_ns, columns)
    result = truephase.correct(path, out=tmp_path / "a")
    assert result.frequency_hz == 50 and not any("Hz" in text for text in result.warnings)
    stated = truephase.correct(path, out=tmp_path / "b", frequency_hz=60)
    assert stated.frequency_hz == 60 and any("is of 50 Hz" in text for text in stated.warnings)


def test_a_table_is_retimed_cell_for_cell_and_its_frequency_corrected(tmp_path):
    ramp = {"pmu": "P854", "ramp_us_per_s": 60, "start_s": 70}
    frames = simulated({"pmu": "P836", "offset_s": 2.03, "start_s": 80}, ramp)
    true = simulated({"pmu": "P836", "offset_s": 1e-12, "start_s": 80})
    names = THREE | {"Yard": "P816", "Pit": "P858"}
    columns = sequence_columns(frames, names) | {"Farm_Frequency": np.full(len(frames), 60.0)}
    path = write(tmp_path / "pmu.csv", frames.time_ns, columns | {"note": ["as is"] * len(frames)})
    result = truephase.correct(path, out=tmp_path / "out")
    assert any("Mill-2 were put back" in text for text in result.warnings)
    repaired, wanted = tmp_path / "out/corrected.csv", sequence_columns(true, names)
    angle, size = (column_of(repaired, f"Mill-2_V1LPM_{part}") for part in ("Angle", "Magnitude"))
    assert (
        np.flatnonzero(np.isnan(angle)).tolist()
        == np.flatnonzero(np.isnan(size)).tolist()
        == list(range(800, 821))
    )
    assert np.nanmax(np.abs((angle - wanted["Mill-2_V1LPM_Angle"] + 180) % 360 - 180)) < 0.57
    frequency = column_of(repaired, "Farm_Frequency")
    assert (frequency[:700] == 60).all() and frequency[1000:].mean() == pytest.approx(
        60 - 0.0036, abs=2e-4
    )
    assert {row["note"] for row in rows_of(repaired)} == {"as is"}


@pytest.mark.parametrize(
    ("ahead_s", "named"),
    [(3600, "1 h ahead of"), (-19800, "5.5 h behind"), (-1024 * 604800, "week rollover")],
)
def test_stamps_that_are_hours_or_years_off_are_named(stepped, ahead_s, named, tmp_path):
    files = [
        write(
            tmp_path / f"{name}.csv",
            stepped.time_ns + ahead_s * 10**9 * (name == "Farm"),
            sequence_columns(stepped, {name: pmu}),
        )
        for name, pmu in THREE.items()
    ]
    result = truephase.correct(files, out=tmp_path / "out")
    assert any(text.startswith("Farm's stamps") and named in text for text in result.warnings)
    assert "Not judged: Farm" in result.headline


def test_one_pmu_alone_and_options_that_need_a_model_are_refused(stepped, tmp_path):
    one = write(tmp_path / "one.csv", stepped.time_ns, sequence_columns(stepped, {"Farm": "P854"}))
    with pytest.raises(truephase.InputError, match="judged against other PMUs"):
        truephase.correct(one, out=tmp_path / "out")
    path = write(tmp_path / "pmu.csv", stepped.time_ns, sequence_columns(stepped))
    with pytest.raises(truephase.InputError, match="--window 0"):
        truephase.correct(path, out=tmp_path / "out", settings=truephase.Settings(window_s=0))


def test_workers_need_no_site_file_and_a_run_saves_its_learning(stepped, tmp_path):
    path = write(tmp_path / "pmu.csv", stepped.time_ns, sequence_columns(stepped))
    alone = truephase.correct(path, out=tmp_path / "a", save_calibration=tmp_path / "c.json")
    split = truephase.correct(path, out=tmp_path / "b", cluster=truephase.Cluster(workers=0))
    assert split.events == alone.events
    late = stepped[1000:]
    path = write(tmp_path / "late.csv", late.time_ns + 60 * 10**9, sequence_columns(late))
    assert truephase.correct(path, out=tmp_path / "c").events == ()
    started = truephase.correct(path, out=tmp_path / "d", calibration=tmp_path / "c.json")
    assert [event.pmu for event in started.events] == ["Mill-2"]


@pytest.mark.parametrize(("encoding", "warned"), [("cp1251", True), ("utf-8", False)])
def test_names_in_a_guessed_code_page_get_a_warning(stepped, tmp_path, encoding, warned):
    names = {"\u0421\u0435\u0432\u0435\u0440": "P800", "Farm": "P854"}
    path = write(tmp_path / "pmu.csv", stepped.time_ns[:50], sequence_columns(stepped[:50], names))
    path.write_text(path.read_text(), encoding=encoding)
    warnings = truephase.correct(path, out=tmp_path / "out").warnings
    assert sum("line 1: not UTF-8" in warning for warning in warnings) == warned


def test_a_run_that_judges_nothing_says_why(stepped, tmp_path):
    columns = sequence_columns(stepped, {"Farm": "P854"})
    columns |= sequence_columns(stepped, {"Mill": "P836"}, scale=0)
    path = write(tmp_path / "pmu.csv", stepped.time_ns, columns)
    result = truephase.correct(path, out=tmp_path / "out")
    farm, mill = (outcome.detail for outcome in result.outcomes)
    assert "never live at the same" in farm and mill == "de-energised"
    [note] = json.loads((tmp_path / "out/summary.json").read_text())["learning"]["notes"]
    assert "truephase inspect" in note
