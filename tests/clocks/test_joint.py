import numpy as np
import pytest
from support import EVERYTHING, EXACT, changed, meshed_script, paper_site, placed_site, run

import truephase
from truephase import Settings, Verdict
from truephase.arrays import wrap
from truephase.paper.published import SHIFTS_RAD, scenario_shifts
from truephase.studies.bound import cramer_rao_sigmas
from truephase.studies.trials import draw_trials, score_trials


def test_reported_sigmas_are_the_cramer_rao_bound():
    trials = draw_trials(paper_site(), np.zeros(6), 1, 0)
    block = truephase.Engine(
        trials.site, meters=trials.readings, settings=Settings(window_s=0)
    ).feed(trials.frames)
    assert block.offsets.sigma_rad[0, 1:] == pytest.approx(cramer_rao_sigmas(trials.site), rel=0.04)


@pytest.mark.parametrize(("feeder", "bound"), [("ieee34", 1.71e-3), ("ieee123", 2.10e-3)])
def test_the_papers_cells_are_at_the_statistical_limit(feeder, bound):
    site = paper_site(feeder)
    scores = [
        score_trials(
            draw_trials(
                site, scenario_shifts(scenario, shift, len(site.pmu_names)), 100, [1, scenario, k]
            ),
            Settings(),
        )
        for scenario in (1, 2, 3)
        for k, shift in enumerate(SHIFTS_RAD)
    ]
    assert np.mean([score.offset_error_rad for score in scores]) < 1.1 * bound
    assert max(score.missed for score in scores) == 0
    spread = np.concatenate([score.errors_over_sigma for score in scores]).std(axis=0)
    assert ((spread > 0.9) & (spread < 1.1)).all()


@pytest.mark.parametrize("rate", [0.05, 1e-3])
def test_false_alarms_keep_to_the_set_rate_while_other_pmus_are_spoofed(rate):
    trials = draw_trials(paper_site(), [0, 0, 2.0, 0, -0.01, 0], 6000, 2)
    expected = rate * 3 * 6000
    found = score_trials(trials, Settings(false_alarm_rate=rate)).false_alarms * 3 * 6000
    assert abs(found - expected) < 0.2 * expected + 3 * expected**0.5


def meshed_site(folder):
    places = [
        ("north", "Line.mv0"),
        ("south", "Line.mv2"),
        ("n0_0", "Transformer.t0"),
        ("n3_3", "Line.l3_3_4_3"),
        ("n5_5", None),
    ]
    pmus = [
        {"name": bus, "bus": bus, "element": element, "trusted": bus == "north"}
        for bus, element in places
    ]
    return truephase.load_site({"feeder": meshed_script(folder), "pmu": pmus} | EXACT)


@pytest.mark.parametrize("feeder", ["13", "37", "LV", "8500", "everything", "meshed"])
def test_any_feeder_and_any_attacks(feeder, tmp_path):
    site = (
        meshed_site(tmp_path)
        if feeder == "meshed"
        else placed_site(EVERYTHING if feeder == "everything" else feeder)
    )
    random, shape = np.random.default_rng(3), (300, len(site.pmu_names))
    shifts = (
        random.uniform(0.05, 2 * np.pi - 0.05, shape)
        * (random.random(shape) < 0.6)
        * ~site.channels.trusted
    )
    score = score_trials(draw_trials(site, shifts, 300, 4), Settings())
    assert score.missed == 0 and score.false_alarms <= 0.002
    assert 0.9 < score.errors_over_sigma.std() < 1.1
    phase_a = (site.network.node_phase == 1) & site.network.live
    for rmse in (score.magnitude_rmse, score.angle_rmse_rad):
        assert np.sqrt(np.mean(rmse[phase_a] ** 2)) < 0.003


@pytest.mark.parametrize("feeder", ["ieee34", "LV"])
def test_voltage_sigmas_are_honest(feeder):
    site = paper_site() if feeder == "ieee34" else placed_site(feeder)
    trials = draw_trials(site, [0, 1, 0, 0, -2, 0], 400, 5)
    states = (
        truephase.Engine(site, meters=trials.readings, settings=Settings(window_s=0))
        .feed(trials.frames)
        .states
    )
    nodes = (
        site.network.base_volts < 0.9 * site.network.base_volts.max()
    )  # The source is stiffer than its prior.
    magnitude = (np.abs(states.volts) - np.abs(trials.voltages)) / states.magnitude_sigma
    angle = np.angle(states.volts / trials.voltages) / states.angle_sigma_rad
    assert 0.85 < magnitude[:, nodes].std() < 1.1
    assert 0.85 < angle[:, nodes].std() < 1.1


def test_voltage_only_and_line_to_line_pmus_and_lost_channels():
    pmus = [pmu.model_dump() for pmu in paper_site().spec.pmu]
    pmus[1]["element"] = pmus[2]["element"] = None
    pmus[4]["voltage"] = "line-to-line"
    site = changed(paper_site(), pmu=pmus)
    trials = draw_trials(site, [0, 1, -2, 3, 0.1, 0], 300, 6)
    lost = np.random.default_rng(0).random(trials.frames.phasors.shape) < 0.15
    trials.frames.phasors[lost] = np.nan
    offsets = (
        truephase.Engine(site, meters=trials.readings, settings=Settings(window_s=0))
        .feed(trials.frames)
        .offsets
    )
    silent = ~lost @ site.channels.membership == 0
    assert ((offsets.verdict == Verdict.UNKNOWN) == silent).all()
    errors = (wrap(offsets.offset_rad - trials.shifts_rad) / np.maximum(offsets.sigma_rad, 1e-9))[
        :, 1:
    ]
    assert 0.9 < np.nanstd(errors) < 1.1


def test_taps_that_have_moved_are_found_even_in_an_exact_model():
    moves = [{"element": f"Transformer.reg{name}", "at_s": 0, "value": -6} for name in ("1a", "2b")]
    found = run(paper_site(), moving=False, seconds=20, operations=moves)
    assert found.events == [] and np.abs(found.error_rad).mean() < 6e-4
    assert np.abs(found.block.states.volts / found.recorded.run.voltages[0] - 1).max() < 0.005


def with_trusted(*names):
    site = paper_site(exact=False)
    return changed(
        site, pmu=[pmu.model_dump() | {"trusted": pmu.name in names} for pmu in site.spec.pmu]
    )


def test_a_second_trusted_pmu_takes_over():
    outage = {"pmu": "P800", "kind": "lost", "start_s": 5, "end_s": 10}
    found = run(
        with_trusted("P800", "P854"),
        seconds=15,
        faults=[outage],
        attacks=[{"pmu": "P836", "offset_rad": 0.05}],
    )
    assert found.verdicts("P836") == {"spoofed"} and found.verdicts("P854") == {"trusted"}
    assert np.abs(found.error_rad).max() < 0.006


def test_a_trusted_clock_that_disagrees_is_outvoted():
    found = run(
        with_trusted("P800", "P854"),
        seconds=10,
        attacks=[{"pmu": "P800", "offset_rad": 0.3, "start_s": 4}],
    )
    assert [(event.pmu, event.kind) for event in found.events] == [("P800", "spoofed")]
    assert np.abs(found.frame_error_rad).max() < 0.006
    assert found.verdicts("P836") == {"clean"}
