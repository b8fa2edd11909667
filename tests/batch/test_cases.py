"""The reference cases, whose truth was made independently."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from support import column_of, long, rows_of, shared

import truephase
from truephase import Settings, Verdict
from truephase.arrays import wrap


def verdicts(out, width):
    return np.array([row["verdict"] for row in rows_of(out / "offsets.csv")]).reshape(-1, width)


@pytest.mark.parametrize("name", ["paper34", "paper123"])
def test_the_papers_cases(name, tmp_path):
    case = shared("cases") / name
    site = truephase.load_site(case / "site.toml")
    truephase.correct(
        site,
        case / "pmu.csv",
        meters=case / "meters.csv",
        out=tmp_path,
        settings=Settings(window_s=0),
    )
    true = np.array([column_of(case / "true_offsets.csv", pmu) for pmu in site.pmu_names]).T
    found = verdicts(tmp_path, true.shape[1])
    assert (found[true != 0] == "spoofed").all() and (found[true == 0] == "spoofed").sum() <= 1
    error = wrap(column_of(tmp_path / "offsets.csv", "offset_rad", true.shape[1]) - true)
    assert np.abs(error[true != 0]).mean() < 0.0023

    truth = {
        row["node"]: (float(row["mag"]), float(row["ang"]))
        for row in rows_of(case / "true_voltages.csv")
    }
    rows = [
        row
        for row in pq.read_table(
            tmp_path / "voltages.parquet", columns=["node", "mag", "ang"]
        ).to_pylist()
        if row["node"].endswith(".1")
    ]
    errors = [
        (r["mag"] / truth[r["node"]][0] - 1, np.radians(r["ang"] - truth[r["node"]][1]))
        for r in rows
    ]
    assert (np.sqrt(np.mean(np.square(errors), axis=0)) < 0.003).all()


@pytest.mark.parametrize("calibrated", [long(True), False])
@pytest.mark.parametrize("name", ["field34", "field123"])
def test_the_field_cases(name, calibrated, tmp_path):
    case, calibration = shared("cases") / name, tmp_path / "c.json" if calibrated else None
    site, meters = truephase.load_site(case / "site.toml"), case / "meters.csv"
    if calibrated:
        assert (
            truephase.calibrate(
                site, case / "baseline.parquet", meters=meters, out=calibration
            ).warnings
            == ()
        )
    result = truephase.correct(
        site, case / "pmu.parquet", meters=meters, calibration=calibration, out=tmp_path
    )
    table = pq.read_table(case / "true_offsets.parquet")
    frames = np.array([table[pmu] for pmu in site.pmu_names]).T
    true = frames.reshape(600, 30, -1).mean(axis=1)
    error = np.abs(wrap(column_of(tmp_path / "offsets.csv", "offset_rad", true.shape[1]) - true))[
        :, 1:
    ]
    assert error.mean() <= (0.0007 if calibrated else 0.003)
    attacked = [pmu for pmu, own in zip(site.pmu_names, frames.T, strict=True) if own.any()]
    assert sorted((event.pmu, event.kind) for event in result.events) == sorted(
        (pmu, "spoofed") for pmu in attacked
    )
    if calibrated:
        flagged = verdicts(tmp_path, true.shape[1]) == "spoofed"
        assert (
            flagged[np.abs(true) > 0.00999].mean() >= 0.99
            and flagged[:, 1:][true[:, 1:] == 0].mean() <= 0.002
        )
        before, after = (
            truephase.read_frames(site, p).phasors
            for p in (case / "pmu.parquet", tmp_path / "corrected.parquet")
        )
        assert (
            np.nanmax(
                np.abs(wrap(np.angle(before * np.conj(after)) - frames[:, site.channels.pmu]))
            )
            <= 0.02
        )


def offsets_of(out, case, site, column="offset_us"):
    """Return verdicts, offsets and true offsets in us, as windows by PMUs."""
    width, name = len(site.pmu_names), next(case.glob("true_offsets*.parquet"))
    table = pq.read_table(name)
    scale = 1e6 if name.stem.endswith("_s") else site.microseconds(1.0)
    found = column_of(out / "offsets.csv", column, width)
    true = scale * np.array([table[pmu] for pmu in site.pmu_names]).T
    step = len(true) // len(found)
    true = true.reshape(len(found), step, width).mean(axis=1)
    return verdicts(out, width), found, true


@pytest.mark.parametrize(
    ("name", "way"),
    [long("day34", "calibrated"), ("day34", "no site"), long("day123", "uncalibrated")],
)
def test_a_day_on_a_flawed_feeder(name, way, tmp_path):
    case = shared("cases") / name
    site, inputs = truephase.load_site(case / "site.toml"), {"meters": next(case.glob("meters.*"))}
    if way == "calibrated":
        truephase.calibrate(site, case / "baseline.parquet", out=tmp_path / "c.json", **inputs)
        inputs["calibration"] = tmp_path / "c.json"
    result = truephase.correct(
        None if way == "no site" else site,
        case / "pmu.parquet",
        out=tmp_path,
        settings=Settings(voltages_every_s=None),
        **{} if way == "no site" else inputs,
    )
    kinds = [event.kind for event in result.events]
    assert kinds.count("spoofed") == 3 and kinds.count("fault") <= 2
    found, offset, true = offsets_of(tmp_path, case, site)
    found, offset, true = (
        own[len(own) // 24 :][:, found[-1] != "trusted"] for own in (found, offset, true)
    )
    assert np.isin(found, ["clean", "spoofed"]).mean() >= 0.99
    assert (found[true == 0] == "spoofed").mean() <= 0.002
    assert (found[np.abs(true - 5) < 0.01] == "spoofed").mean() >= 0.95
    assert "clean" not in found[np.abs(true) > 10]
    error = np.abs(offset - true)
    assert np.nanmean(error[true < -200]) <= 2 and np.nanmean(error) <= 0.6


@pytest.mark.parametrize(("with_model", "causal"), [(True, False), (False, False), (False, True)])
def test_ramps_soon_after_a_cold_start(with_model, causal, tmp_path):
    case = shared("cases") / "cold34"
    site, settings = truephase.load_site(case / "site.toml"), Settings(voltages_every_s=None)
    inputs = {"meters": case / "meters.csv", "settings": settings, "causal": causal}
    result = truephase.correct(
        site if with_model else None, case / "pmu.parquet", out=tmp_path, **inputs
    )
    assert [(e.pmu, e.kind) for e in result.events] == [("P820", "spoofed"), ("P858", "spoofed")]
    found, offset, true = offsets_of(tmp_path, case, site)
    left = np.abs(true - np.where(found == "spoofed", offset, 0))[found != "unknown"]
    bound = offsets_of(tmp_path, case, site, "bound_us")[1][found != "unknown"]
    assert left.max() <= (26.5 if causal else 10) and (left <= bound).all()


def test_a_model_that_is_worse_than_stated_accuses_nobody(tmp_path):
    case, settings = shared("cases") / "misled34", Settings(voltages_every_s=None)
    inputs = {"meters": case / "meters.csv", "settings": settings, "out": tmp_path}
    assert truephase.correct(case / "site.toml", case / "pmu.parquet", **inputs).events == ()


@pytest.mark.long
def test_unreported_switching_is_named_and_accuses_nobody(tmp_path):
    case = shared("cases") / "switching123"
    site = truephase.load_site(case / "site.toml")
    result = truephase.correct(
        site,
        case / "pmu.parquet",
        meters=next(case.glob("meters.*")),
        out=tmp_path,
        settings=Settings(voltages_every_s=None),
    )
    assert sorted(event.kind for event in result.events) == ["feeder", "spoofed", "spoofed"]
    [detail] = (event.detail for event in result.events if event.kind == "feeder")
    assert "Line.sw7 closed" in detail and "Line.sw5 open" in detail
    found, offset, true = offsets_of(tmp_path, case, site)
    assert ((found == "spoofed") & (np.abs(offset - true) < 5))[true != 0].mean() >= 0.95
    assert np.isin(found[:, 1:], ["clean", "spoofed"]).mean() >= 0.97


@pytest.mark.parametrize("with_site", [long(True), False])
@pytest.mark.long
def test_clocks_that_are_off_by_whole_cycles(with_site, tmp_path):
    case = shared("cases") / "clocks34"
    site = truephase.load_site(case / "site.toml")
    result = truephase.correct(
        site if with_site else None, case / "pmu.parquet", meters=case / "meters.csv", out=tmp_path
    )
    assert [event.pmu for event in result.events] == ["P800", "P816", "P836", "P858"]
    _, total, true = offsets_of(tmp_path, case, site, "total_offset_us")
    assert np.nanmax(np.abs(total - true)) < 26 and np.isfinite(total[[215, -1]]).all()


def test_real_micro_pmus(tmp_path):
    case = shared("cases") / "lbnl"
    site = truephase.load_site(case / "site.toml")
    calibration = truephase.calibrate(site, case / "baseline.parquet", out=tmp_path / "c.json")

    def judged(name, turn_rad=0.0):
        frames = truephase.read_frames(site, case / name)
        frames.phasors[:, site.channels.pmu == 1] *= np.exp(1j * turn_rad)
        engine = truephase.Engine(site, calibration=calibration)
        block = engine.feed(frames, last=True)
        return block.offsets.verdict, block.events + engine.open_events(final=True)

    verdict, _ = judged("quiet.parquet")
    assert Verdict.SPOOFED not in verdict and (verdict == Verdict.FAULT).sum() <= 2
    assert "spoofed" not in {event.kind for event in judged("sags.parquet")[1]}
    turned = judged("quiet.parquet", np.radians(1))[0][:, 1]
    assert (turned[verdict[:, 1] != Verdict.UNKNOWN] == Verdict.SPOOFED).mean() >= 0.95


@pytest.mark.parametrize(
    "name",
    [
        "cases/lbnl/quiet.parquet",
        "cases/lbnl/sags.parquet",
        "captures/C37.118_4in1PMU_TCP.pcap",
        "captures/PhasorToolBox_stream.bin",
    ],
)
def test_real_recordings_need_no_site_file_and_accuse_nobody(name, tmp_path):
    result = truephase.correct(shared(name), out=tmp_path)
    assert {event.kind for event in result.events} <= {"feeder"} and len(result.outcomes) >= 3
