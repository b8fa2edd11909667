import json
from dataclasses import replace

import numpy as np
import pytest
from seeds import SHIFT
from support import ROOT, changed, paper_site, run

import truephase
from truephase.calibration.learning import learn
from truephase.clocks.fitting import Fitter
from truephase.estimation.instruments import ErrorModel
from truephase.measurements.frames import MeterReadings, StatusChanges
from truephase.simulation.scenario import FIELD_CONDITIONS
from truephase.simulation.simulator import record

SITE = paper_site(exact=False)


def calibrated(true_site=SITE, **scenario):
    recorded = record(
        true_site,
        truephase.make_scenario(**FIELD_CONDITIONS | {"seconds": 60, "seed": SHIFT} | scenario),
    )
    return learn(SITE, recorded.run.frames, recorded.meters, StatusChanges.none())


def test_real_scatter_is_learned_despite_spikes():
    calibration = calibrated(
        changed(SITE, accuracy={"pmu_magnitude": 0.003, "pmu_angle": 0.0015}), spikes=0.003
    )
    voltages = [channel for channel in calibration.channels if ".V" in channel.name]
    assert [c.magnitude_scatter for c in voltages] == pytest.approx([0.001] * 16, rel=0.15)
    assert [c.angle_scatter_rad for c in voltages] == pytest.approx([0.0005] * 16, rel=0.15)
    assert calibration.warnings == ()


@pytest.mark.parametrize("offset", [0.014, 0.9])
def test_a_baseline_that_may_be_spoofed_is_learned_with_a_warning(offset):
    calibration = calibrated(attacks=[{"pmu": "P836", "offset_rad": offset}])
    [warning] = calibration.warnings
    assert warning.startswith("P836") and "may itself be spoofed" in warning
    learned = [c.angle_rad for c in calibration.channels if c.name.startswith("P836.V")]
    assert np.mean(learned) == pytest.approx(offset, abs=0.004)


def test_an_attack_during_part_of_the_baseline_is_left_out():
    calibration = calibrated(attacks=[{"pmu": "P836", "offset_rad": 0.2, "start_s": 45}])
    assert any("P836's clock jumps" in warning for warning in calibration.warnings)
    assert max(abs(channel.angle_rad) for channel in calibration.channels) < 0.005


def test_a_faulty_channel_is_named_and_a_tiny_baseline_is_refused(case_frames):
    found = calibrated(faults=[{"pmu": "P816", "kind": "reversed", "channels": ["IA"]}])
    assert [text[:25] for text in found.warnings] == ["P816: reversed CT on IA; "]
    assert found.not_learned[0] == "P816.IA: there was no sound data."
    with pytest.raises(truephase.InputError, match="at least 30"):
        learn(SITE, case_frames[:10], MeterReadings.none(), StatusChanges.none())


@pytest.mark.long
def test_a_slow_biased_recording_without_meters_is_usable_once_calibrated():
    precise = changed(SITE, accuracy={"pmu_magnitude": 0.002, "pmu_angle": 0.005, "impedance": 0.3})
    since = {"start_s": -1e6}
    found = run(
        precise,
        judged_as=SITE,
        meters=False,
        rate=0.1,
        baseline_s=7200,
        seconds=14400,
        solve_every_s=60,
        daily_swing=0.6,
        spikes=0.002,
        faults=[
            {"pmu": "P816", "kind": "ratio", "factor": 1.03, "channels": ["VA", "VB", "VC"]} | since
        ],
        attacks=[
            {"pmu": "P858", "offset_rad": 0.014} | since,
            {"pmu": "P836", "offset_rad": 0.02, "start_s": 9000},
        ],
    )
    assert [(event.pmu, event.kind) for event in found.events] == [("P836", "spoofed")]
    assert (
        found.block.offsets.verdict[:, [1, 2, 4, 5]] >= truephase.Verdict.SPOOFED
    ).mean() < 0.002


def test_the_file_names_its_site_and_its_format(case, tmp_path):
    written = truephase.calibrate(case / "site.toml", case / "pmu.csv", out=tmp_path / "c.json")
    content = json.loads((tmp_path / "c.json").read_text())
    assert (content["format"], content["site"]) == (3, "site.toml")
    assert truephase.load_calibration(tmp_path / "c.json") == written
    with pytest.raises(truephase.InputError, match=r"does not match.*P149 is new"):
        truephase.Engine(paper_site("ieee123"), calibration=written)
    for change, message in (
        ({"format": 4}, "later truephase"),
        ({"channels": 3}, "not a calibration"),
    ):
        (tmp_path / "c.json").write_text(json.dumps(content | change))
        with pytest.raises(truephase.InputError, match=message):
            truephase.load_calibration(tmp_path / "c.json")


def test_files_of_format_1_still_open():
    site = truephase.load_site(ROOT / "tests/data/format1/site.toml")
    errors = truephase.load_calibration(ROOT / "tests/data/format1/calibration.json").error_model(
        site
    )
    assert errors.angle_sigma_rad == pytest.approx(0.01 / 3, rel=0.25)
    assert np.abs(errors.gain - 1).max() < 0.005


def test_quiet_channels_that_share_their_errors_keep_the_voltages_exact():
    """Their weights are then too unequal for single precision, which was 4% out."""
    stated, size = ErrorModel.stated(SITE), len(SITE.channels)
    quiet = np.full(size, 1e-5)
    common = 1e-3 * np.tile(np.eye(2), (size, 1))
    errors = replace(stated, magnitude_sigma=quiet, angle_sigma_rad=quiet, standing_factor=common)
    modelled = SITE.channels.modelled
    phasors = modelled * np.where(SITE.channels.is_voltage, 1.008, 1)
    fitter = Fitter(SITE, errors, truephase.Settings(window_s=0))
    frames = truephase.Frames(np.array([10**18]), phasors[None].astype(np.complex64))
    states = fitter.feed(frames, last=True)[1]
    measured = np.abs(SITE.channels.node_rows @ states.volts[0])[SITE.channels.is_voltage]
    assert measured == pytest.approx(np.abs(phasors[SITE.channels.is_voltage]), rel=2e-4)
