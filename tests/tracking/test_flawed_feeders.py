"""Feeders that differ from their model, from a simulator that shares none of its assumptions."""

import numpy as np
import pytest
from seeds import SHIFT
from support import paper_site, run, without_model

import truephase
from truephase import Settings, Verdict
from truephase.diagnosis.review import Reviewer
from truephase.estimation.nodal import NodalEstimator
from truephase.simulation.scenario import FLAWS

SITE = paper_site(exact=False)
FLAWED = FLAWS | {
    "moving": False,
    "start": "2026-06-09T09:00:00Z",
    "settings": Settings(voltages_every_s=60),
}
HOURS = FLAWED | {"rate": 1 / 3, "solve_every_s": 30, "seconds": 3 * 3600}


@pytest.mark.parametrize(
    ("feeder", "baseline_s"), [("ieee34", 0), ("ieee34", 1800), ("ieee123", 0)]
)
def test_a_step_of_five_microseconds_and_a_slow_ramp_under_sun_and_heat(feeder, baseline_s):
    site = paper_site(feeder, False)
    step, ramp = site.pmu_names[2], site.pmu_names[4]
    attacks = [
        {"pmu": step, "offset_s": 5e-6, "start_s": 4000, "end_s": 5800},
        {"pmu": ramp, "ramp_us_per_s": 1 / 60, "start_s": 7200, "end_s": 9600},
    ]
    found = run(site, attacks=attacks, baseline_s=baseline_s, seed=3, **HOURS)
    assert sorted((e.pmu, e.kind) for e in found.events) == sorted(
        [(step, "spoofed"), (ramp, "spoofed")]
    )
    flagged, true_us = (
        found.block.offsets.verdict == Verdict.SPOOFED,
        site.microseconds(found.true_rad),
    )
    assert flagged[true_us[:, 2] > 0, 2].mean() > 0.95 and flagged[true_us > 20].all()
    assert flagged[true_us == 0].mean() < 0.002
    assert site.microseconds(np.abs(found.error_rad[1200:]).mean()) < 0.6
    states, truth = found.block.states, found.recorded.run
    true = truth.voltages[np.searchsorted(truth.state_time_ns, states.time_ns, "right") - 1]
    inside = np.abs(np.abs(states.volts) - np.abs(true)) <= 3 * states.magnitude_sigma
    assert inside[:, site.network.live].mean() > 0.95


RAMPED = FLAWED | {"start": "2026-01-05T12:00:00Z", "rate": 2, "solve_every_s": 10, "seed": 1}


@pytest.mark.long
def test_a_long_ramp_does_not_teach_the_weights_its_own_slope():
    attack = {"pmu": "P854", "ramp_us_per_s": 0.25, "start_s": 200}
    found = run(SITE, attacks=[attack], seconds=1500, **RAMPED)
    assert [event.detail[:4] for event in found.events] == ["ramp"]
    assert SITE.microseconds(np.abs(found.error_rad[:, 4]).max()) < 13


def test_a_ramp_is_not_learned_as_noise_while_the_limits_are_still_wide():
    attack = {"pmu": "P854", "ramp_us_per_s": 0.25, "start_s": 700}
    found = run(SITE, attacks=[attack], seconds=1500, judged_as=without_model(SITE), **RAMPED)
    assert [event.pmu for event in found.events] == ["P854"]
    assert found.verdicts("P854", 700 + 26 / 0.25) == {"spoofed"}


def test_an_attack_from_the_first_frame_is_found_by_the_model():
    found = run(SITE, attacks=[{"pmu": "P854", "offset_rad": 0.1}], seconds=60, rate=10, **FLAWED)
    assert [(e.pmu, found.since_start(e.start_ns)) for e in found.events] == [("P854", 0)]
    assert np.abs(found.frame_error_rad).max() < 0.01


@pytest.mark.parametrize("kind", ["dead", "reversed"])
def test_a_bad_current_channel_does_not_hide_an_attack_on_the_same_pmu(kind):
    fault = {"pmu": "P854", "kind": kind, "channels": ["IB"]}
    attack = {"pmu": "P854", "offset_rad": 0.5, "start_s": 5}
    found = run(SITE, seconds=12, faults=[fault], attacks=[attack])
    assert sorted((e.pmu, e.kind) for e in found.events) == [("P854", "fault"), ("P854", "spoofed")]
    assert found.verdicts("P854", 5) == {"spoofed"} and np.abs(found.frame_error_rad).max() < 0.005


@pytest.mark.parametrize("size_rad", [0.001, 0.003, 0.006])
def test_frames_are_turned_only_inside_an_event(size_rad):
    found = run(SITE, seconds=120, attacks=[{"pmu": "P836", "offset_rad": size_rad, "start_s": 60}])
    time_ns = found.recorded.run.frames.time_ns
    inside = np.zeros((len(time_ns), 6), bool)
    for event in found.events:
        inside[:, SITE.pmu_names.index(event.pmu)] |= (time_ns >= event.start_ns) & (
            time_ns <= event.end_ns
        )
    assert not found.block.corrections.at(time_ns)[~inside].any()
    assert (Verdict.SPOOFED in found.block.offsets.verdict) == bool(found.events)
    assert found.events or size_rad < 0.006


@pytest.mark.parametrize("after_s", [1, 3, 6])
def test_a_step_just_after_the_feeder_changes_is_dated_to_its_frame(after_s):
    operation = {"element": "Capacitor.c848", "at_s": 900, "value": 0}
    attack = {"pmu": "P858", "offset_rad": 0.01, "start_s": 900 + after_s}
    found = run(
        SITE,
        seconds=930,
        rate=2,
        controls=False,
        operations=[operation],
        attacks=[attack],
        **FLAWED | {"solve_every_s": 10},
    )
    [event] = found.events
    assert found.since_start(event.start_ns) == pytest.approx(900 + after_s, abs=0.01)


@pytest.mark.long
def test_searches_and_linearisations_are_rationed_however_badly_the_data_fits(monkeypatch):
    calls = []
    for owner, name in ((Reviewer, "_search"), (NodalEstimator, "follow")):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, real=real: calls.append(real) or real(*a))
    frames = run(SITE, seconds=600, rate=1, moving=False).recorded.run.frames
    random = np.random.default_rng(SHIFT)
    bent = frames.phasors * random.uniform(0.8, 1.2, frames.phasors.shape)
    calls.clear()
    truephase.Engine(SITE).feed(truephase.Frames(frames.time_ns, bent), last=True)
    assert 0 < len(calls) < 30


def test_new_status_changes_leave_the_meters_in_place(case, case_site, case_frames):
    meters = truephase.read_meters(case_site, case / "meters.csv")
    status = truephase.read_status(case_site, case / "status.csv")
    engines = [
        truephase.Engine(case_site, meters=meters),
        truephase.Engine(case_site, meters=meters, status=status),
        truephase.Engine(case_site, status=status),
    ]
    engines[0].use(status=status)
    after, both, unmetered = (own.feed(case_frames, last=True).states.volts for own in engines)
    assert (after == both).all() and (after != unmetered).any()


def test_a_phase_that_is_never_recorded_hides_no_attack():
    frames = run(
        SITE,
        seconds=90,
        attacks=[{"pmu": "P836", "offset_rad": 0.01, "start_s": 70}],
        rate=10,
        **FLAWED,
    ).recorded.run.frames
    frames.phasors[:, [name in ("P836.VB", "P836.VC") for name in SITE.channel_names]] = np.nan
    engine = truephase.Engine(SITE)
    engine.feed(frames, last=True)
    assert [event.pmu for event in engine.open_events()] == ["P836"]


@pytest.mark.parametrize("seed", [12, 21])
def test_a_capacitor_that_opens_during_an_early_attack_leaves_no_false_offset(seed):
    """The attacked PMU's weights can learn that step only from the model."""
    attacks = [
        {"pmu": "P836", "offset_rad": 0.9, "start_s": 98.5, "end_s": 143.5},
        {"pmu": "P854", "offset_rad": -0.015, "start_s": 188.5, "end_s": 233.5},
    ]
    opening = [{"element": "Capacitor.c848", "at_s": 120.8, "value": 0}]
    scenario = FLAWS | {"seconds": 300, "rate": 10, "solve_every_s": 5, "seed": seed}
    site = paper_site(exact=False)
    found = run(site, moving=False, meters=False, attacks=attacks, operations=opening, **scenario)
    spans = [
        (
            event.pmu,
            round(found.since_start(event.start_ns)),
            round(found.since_start(event.end_ns)),
        )
        for event in found.events
        if event.kind == "spoofed"
    ]
    assert spans == [("P836", 98, 143), ("P854", 188, 233)]


@pytest.mark.long
def test_noisy_pmus_with_no_model_raise_nothing_at_sunrise_or_when_an_unseen_ramp_ends():
    noisy = HOURS | {"voltage_noise": None, "current_noise": None, "noise_across_phases": 0}
    noisy |= {"start": "2026-06-09T04:00:00Z", "seconds": 5 * 3600, "solve_every_s": 60}
    ramp = {"pmu": "P820", "ramp_us_per_s": 1 / 120, "start_s": 9000, "end_s": 16200}
    found = run(SITE, judged_as=without_model(SITE), meters=False, attacks=[ramp], **noisy)
    flagged = found.block.offsets.verdict == Verdict.SPOOFED
    assert not np.delete(flagged, 2, axis=1).any() and not flagged[found.seconds < 9000].any()
    assert flagged[found.true_rad == 0].mean() < 0.01
    assert not (np.abs(found.frame_error_rad) > found.block.offsets.bound_rad).any()
