from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import paper_site

import truephase
from truephase import Settings, paper
from truephase.arrays import as_complex, as_real, wrap
from truephase.paper import Range, published
from truephase.studies.probe_size import trial_snapshots
from truephase.studies.trials import draw_trials, score_trials

BIAS_RAD = 0.045  # Noise and the flat voltages of (14) move the minimum of J by up to this.
PROBE = Settings.probe_rad


@cache
def clean(feeder):
    site = paper_site(feeder)
    return trial_snapshots(draw_trials(site, np.zeros(len(site.pmu_names)), 10, 0))


@st.composite
def attacked(draw, shift):
    """A snapshot with one PMU at `shift`, and all the others wherever they like."""
    snapshot = draw(st.sampled_from(clean(draw(st.sampled_from(["ieee34", "ieee123"])))))
    count = len(snapshot.model.site.pmu_names)
    pmu = draw(st.integers(1, count - 1))
    shifts = np.array(
        [0, *draw(st.lists(st.floats(-3.14, 3.14), min_size=count - 1, max_size=count - 1))]
    )
    shifts[pmu] = draw(shift)
    return replace(snapshot, phasors=snapshot.turned(shifts)), pmu, shifts[pmu]


@given(attacked(st.just(0.0)))
def test_theorem_1_the_residual_sum_is_unimodal_with_its_minimum_at_no_shift(case):
    snapshot, pmu, _ = case
    angles = np.linspace(-np.pi, np.pi, 720, endpoint=False)
    sums = paper.probed_residuals(snapshot, pmu, angles)
    rising = np.roll(sums, -1) > sums
    assert (rising != np.roll(rising, 1)).sum() == 2
    assert abs(angles[sums.argmin()]) < BIAS_RAD


@given(attacked(st.just(0.0)), st.floats(2 * BIAS_RAD, 2 * np.pi - 2 * BIAS_RAD))
def test_corollary_1_both_probes_raise_a_clean_pmus_residual(case, probe):
    residual, raised, lowered = paper.probed_residuals(*case[:2], np.array([0, probe, -probe]))
    assert raised > residual and lowered > residual


MIDDLING = st.floats(PROBE / 2 + BIAS_RAD, np.pi - PROBE / 2 - BIAS_RAD)


@given(attacked(MIDDLING | MIDDLING.map(lambda shift: -shift) | st.just(np.pi)))
def test_corollary_2_the_probes_tell_the_range(case):
    snapshot, pmu, shift = case
    residual, raised, lowered = paper.probed_residuals(snapshot, pmu, np.array([0, PROBE, -PROBE]))
    assert (raised > residual, lowered > residual) == (0 < shift < np.pi, shift < 0)
    found = paper.identify(snapshot)
    assert (pmu in found.p1, pmu in found.p2, pmu in found.p3) == (
        shift == np.pi,
        0 < shift < np.pi,
        shift < 0,
    )


@given(st.floats(1, 1e6), st.floats(0.01, 0.99), st.floats(1.01, 100))
def test_the_truth_table(residual, fall, rise):
    down, up = residual * fall, residual * rise
    rows = [(up, up), (up, down), (down, down), (down, up)]
    assert [paper.truth_table(residual, *row) for row in rows] == [
        Range.ZERO,
        Range.POSITIVE,
        Range.PI,
        Range.NEGATIVE,
    ]


@given(st.lists(st.floats(-10, 10), min_size=6, max_size=6))
def test_the_attack_matrix_turns_each_pmu_and_its_transpose_undoes_it(shifts):
    site = paper_site()
    matrix, z = paper.attack_matrix(site, shifts), as_real(site.channels.modelled)
    assert as_complex(matrix @ z) == pytest.approx(
        paper.spoof(site, site.channels.modelled, shifts)
    )
    assert matrix.T @ matrix @ z == pytest.approx(z, abs=1e-6)


def test_clock_offsets_and_shifts():
    assert paper.phase_shift_rad(26.5258e-6, 60) == pytest.approx(0.01, rel=1e-5)
    assert paper.clock_offset_s(0.01, 50) == pytest.approx(31.83e-6, rel=1e-3)
    assert paper.phase_shift_rad(4.9 / 120, 60) == pytest.approx(0.9 * np.pi)


@pytest.mark.parametrize("feeder", published.PLACES)
@pytest.mark.parametrize("scenario", [1, 2, 3])
def test_probing_is_under_the_published_error_in_every_cell(feeder, scenario):
    site = paper_site(feeder)
    for shift, limit in zip(
        published.SHIFTS_RAD, published.ERRORS_RAD[feeder][scenario - 1], strict=True
    ):
        trials = draw_trials(
            site,
            published.scenario_shifts(scenario, shift, len(site.pmu_names)),
            10 if scenario == 1 else 2,
            7,
        )
        score = score_trials(trials, Settings(method="probing"))
        assert score.offset_error_rad <= limit and score.missed == 0 and not score.false_alarms > 0


def test_probing_is_blind_under_half_its_probe_and_rounds_near_pi():
    snapshot = clean("ieee34")[0]
    snapshot = replace(
        snapshot, phasors=snapshot.turned(np.array([0, 0.05, np.pi - 0.04, 0, 0, 0]))
    )
    assert paper.correct_by_swarm(snapshot, paper.identify(snapshot)).tolist() == [
        0,
        0,
        np.pi,
        0,
        0,
        0,
    ]


def test_the_swarm_is_seeded_and_finds_the_minimum_that_alternating_does():
    snapshot = clean("ieee34")[1]
    snapshot = replace(snapshot, phasors=snapshot.turned(np.array([0, 1, -2, 0.4, 2.5, -0.7])))
    found = paper.identify(snapshot)
    first, again, other = (paper.correct_by_swarm(snapshot, found, seed=seed) for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()
    assert first == pytest.approx(paper.alternating_minimisation(snapshot), abs=1.5e-3)


@pytest.mark.parametrize("shift", [0.03, -0.03, 1.0, np.pi])
@pytest.mark.parametrize("method", ["golden", "alternating"])
def test_the_rivals_find_a_single_attack(method, shift):
    score = score_trials(
        draw_trials(paper_site(), [0, 0, 0, shift, 0, 0], 5, 8), Settings(method=method)
    )
    assert (score.missed, score.false_alarms) == (0, 0) and score.offset_error_rad < 0.005


def test_golden_section_reaches_the_minimum_of_a_fine_scan():
    snapshot = clean("ieee34")[2]
    snapshot = replace(snapshot, phasors=snapshot.turned(np.array([0, 0, -0.6, 0, 0, 0])))
    grid = np.linspace(-0.62, -0.58, 401)
    best = grid[
        paper.corrected_estimate(snapshot, np.outer(grid, np.eye(6)[2])).residual_sum.argmin()
    ]
    assert abs(wrap(paper.golden_section(snapshot)[0][2] - best)) < 1.5e-4


def test_the_probe_is_checked_against_its_bound_and_found_by_trials():
    with pytest.raises(truephase.InputError, match=r"more than twice.*0\.02 rad"):
        truephase.Engine(paper_site(), settings=Settings(method="probing", probe_rad=0.02))
    probe = paper.smallest_probe_rad(paper_site(), trials=30)
    trials = draw_trials(paper_site(), np.zeros(6), 30, 0)
    alarms = [
        score_trials(trials, Settings(method="probing", probe_rad=own)).false_alarms
        for own in (probe - 0.005, probe)
    ]
    assert alarms[0] > 0 == alarms[1] and probe < PROBE
