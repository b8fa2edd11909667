import numpy as np
import pytest
from support import EVERYTHING, changed, paper_site, placed_site

import truephase
from truephase.simulation.simulator import record

QUIET = {"voltage_noise": 0, "current_noise": 0}


def frames_of(site, **scenario):
    return record(site, truephase.make_scenario(**QUIET | scenario)).run.frames.phasors


@pytest.mark.parametrize("feeder", ["ieee34", EVERYTHING, "13", "LV"])
def test_lines_rewritten_with_no_error_are_the_same_lines(feeder):
    site = placed_site(feeder, 4)
    found = frames_of(site, seconds=1, rate=1, heating=1e-9, controls=False)
    assert np.abs((found - site.channels.modelled) / site.channels.typical).max() < 1e-4


def test_heat_deepens_the_afternoons_voltage_drop():
    site = paper_site()
    night, afternoon = (
        np.abs(frames_of(site, seconds=1, rate=1, heating=0.2, controls=False, start=start))[0]
        for start in ("2026-06-01T03:00:00Z", "2026-06-01T15:00:00Z")
    )
    far = site.channel_names.index("P836.VA")
    assert 0.015 < 1 - afternoon[far] / night[far] < 0.05


def test_wrong_phases_move_current_between_phases_and_keep_the_total():
    site = paper_site("ieee123")
    head = site.channels.of(0, voltage=False)
    ratio = np.abs(frames_of(site, seconds=1, wrong_phases=1)[0] / site.channels.modelled)[head]
    assert np.abs(ratio - 1).max() > 0.05 and ratio.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("metered", [True, False])
def test_solar_lowers_the_head_power_and_only_net_meters_know(metered):
    site = changed(paper_site(), meters={"interval_s": 900})
    scenario = truephase.make_scenario(
        seconds=900, rate=0.1, solve_every_s=10, solar_loads=1, solar_metered=metered
    )
    recorded, modelled = record(site, scenario), site.network.leg_powers.real.sum()
    phasors = recorded.run.frames.phasors
    head = (phasors[:, :3] * np.conj(phasors[:, 3:6])).real.sum(axis=1).mean()
    assert head < 0.85 * modelled
    read = recorded.meters.power_va.real.sum()
    assert read == pytest.approx(head if metered else modelled, abs=0.08 * modelled)


def test_households_peak_in_the_evening():
    site, start = paper_site(), "2026-06-01T00:00:00Z"
    day = frames_of(
        site, seconds=86400, rate=1 / 900, solve_every_s=900, households=True, start=start
    )
    power = (day[:, :3] * np.conj(day[:, 3:6])).real.sum(axis=1)
    assert 17 < power.argmax() / 4 < 22 and power.max() > 2 * power.min()


def test_noise_has_the_sizes_and_correlations_asked_for():
    site = paper_site()
    found = frames_of(
        site,
        seconds=200,
        voltage_noise=1e-4,
        current_noise=6e-4,
        noise_across_phases=0.8,
        noise_across_frames=-0.4,
        clock_jitter_rad=2e-3,
    )
    error = np.log(found / site.channels.modelled)
    assert error.real.std(axis=0)[:6] == pytest.approx([1e-4] * 3 + [6e-4] * 3, rel=0.05)
    assert np.corrcoef(error.real[:, 0], error.real[:, 1])[0, 1] == pytest.approx(0.8, abs=0.03)
    assert np.corrcoef(error.real[1:, 0], error.real[:-1, 0])[0, 1] == pytest.approx(-0.4, abs=0.04)
    assert error.imag[:, 0].std() == pytest.approx(2e-3, rel=0.05)
    assert (error.imag[:, 0] - error.imag[:, 1]).std() < 1e-4


def test_a_shifted_clock_shows_another_instant():
    site, common = paper_site(), {"seconds": 20, "load_wander": 0.3, "frequency_wander_hz": 0.02}
    clean = frames_of(site, **common)
    shifted = frames_of(site, **common, attacks=[{"pmu": "P816", "offset_s": 2}])
    own = site.channels.pmu == 1
    assert shifted[:-60, own] == pytest.approx(clean[60:, own], rel=1e-5)
    assert (shifted[:, ~own] == clean[:, ~own]).all()


def test_late_readings_say_when_they_arrived(tmp_path):
    site = paper_site(exact=False)
    scenario = truephase.make_scenario(seconds=1, meter_arrival_s=3600)
    files, recorded = truephase.simulate(site, scenario, out=tmp_path), record(site, scenario)
    assert len(truephase.read_meters(site, files.meters)) == len(recorded.meters) == 68
    counts = [len(recorded.meters_at(scenario.start_ns + s * 10**9)) for s in (0, 4500, 9000)]
    assert counts[0] == 0 and 20 < counts[1] < 48 and counts[2] == 68
