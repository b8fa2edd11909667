"""The reference cases, whose truth was made independently."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from support import column_of, rows_of, shared

import truephase
from truephase import Settings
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


@pytest.mark.parametrize("calibrated", [True, False])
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
