"""Why each mechanism is there. `benchmarks/knockouts.py` shows that these fail without it."""

import numpy as np
import pytest
from seeds import SHIFT
from support import paper_site, run

from truephase import Settings, Verdict
from truephase.estimation.loads import LoadBeliefs
from truephase.simulation.households import Households

SITE = paper_site(exact=False)
QUIET = {"moving": False, "voltage_noise": 1e-4, "current_noise": 6e-4}
ALONE = Settings(window_s=0)


def within_three_sigmas(found):
    states, truth, live = found.block.states, found.recorded.run, found.site.network.live
    true = truth.voltages[np.searchsorted(truth.state_time_ns, states.time_ns, "right") - 1]
    error = np.abs(np.abs(states.volts) - np.abs(true))
    return (error < 3 * states.magnitude_sigma)[:, live].mean()


def test_learned_impedances_keep_offsets_right_at_other_loads():
    wrong = {"resistance_error": 0.06, "reactance_error": 0.04}
    timing = {"seconds": 600, "baseline_s": 600, "rate": 0.2, "solve_every_s": 10}
    found = run(SITE, settings=ALONE, load_wander=0.3, daily_swing=0.5, **wrong | timing | QUIET)
    assert np.abs(found.error_rad).mean() < 2.5e-4 and within_three_sigmas(found) > 0.97


def test_learned_wander_keeps_a_jittering_clock_from_being_accused():
    timing = {"seconds": 900, "baseline_s": 900, "rate": 0.2, "solve_every_s": 30}
    found = run(SITE, settings=ALONE, clock_jitter_rad=2e-3, **timing | QUIET)
    assert (found.block.offsets.verdict == Verdict.SPOOFED).mean() < 0.012


def test_a_single_house_varies_by_whole_appliances():
    evening_s = 19 * 3600
    houses = Households(
        np.full(400, 4.0), (evening_s, evening_s + 900), np.random.default_rng(SHIFT)
    )
    power_va = 4e3 * np.array([houses.at(evening_s + 60 * minute) for minute in range(15)])
    reading = power_va.mean(axis=0)
    wander = np.full(400, SITE.spec.accuracy.load_variation / 3)
    sigma_va = LoadBeliefs(reading + 0j, wander, reading, wander > 0, wander).own_sigma_va
    assert 0.5 < ((power_va - reading) / sigma_va).std() < 1.2


@pytest.fixture(scope="module")
def overconfident():
    """PMUs that are four to nine times as noisy as the site file says."""
    noise = {"voltage_noise": 0.012, "current_noise": 0.03}
    return run(SITE, moving=False, settings=ALONE, seconds=20, rate=5, **noise)


def test_residuals_widen_the_voltages_sigmas(overconfident):
    assert within_three_sigmas(overconfident) > 0.98


def test_residuals_widen_the_offsets_sigmas(overconfident):
    assert (overconfident.block.offsets.verdict == Verdict.SPOOFED).mean() < 0.02
