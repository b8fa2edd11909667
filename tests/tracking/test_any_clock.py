"""No model, no trusted PMU, any size of shift, and the shapes of failing clocks."""

import re

import numpy as np
import pytest
from grids import bare_site, grid_frames
from seeds import SHIFT
from support import changed, long, paper_site, run, untrusting, without_model

import truephase
from truephase import Settings, Verdict
from truephase.cycles.corrections import Shift
from truephase.cycles.retiming import Retiming
from truephase.simulation.scenario import FLAWS
from truephase.simulation.simulator import record

SITE = paper_site(exact=False)
BARE = without_model(SITE)
WAYS = {"model": SITE, "no trust": untrusting(SITE), "no model": BARE}
SHORT = FLAWS | {"moving": False, "rate": 10, "solve_every_s": 10, "seconds": 150}


def accused(found):
    return sorted(event.pmu for event in found.events)


@pytest.mark.parametrize("way", ["no trust", "no model"])
def test_four_of_six_that_step_together_are_the_ones_accused(way):
    four = ["P800", "P816", "P836", "P858"]
    attacks = [{"pmu": pmu, "offset_s": 150e-6, "start_s": 100.35} for pmu in four]
    found = run(SITE, judged_as=WAYS[way], attacks=attacks, **SHORT)
    assert accused(found) == four
    assert "moved with P816, P836, P858" in found.episodes("spoofed")["P800"].detail
    assert np.abs(found.frame_error_rad).max() < 0.005
    assert Verdict.TRUSTED not in found.block.offsets.verdict


@pytest.mark.parametrize("way", ["no trust", "no model"])
@pytest.mark.parametrize("pmu", ["P800", "P854"])
def test_one_ramping_clock_is_the_only_one_accused(way, pmu):
    attack = {"pmu": pmu, "ramp_us_per_s": 2, "start_s": 90}
    found = run(SITE, judged_as=WAYS[way], attacks=[attack], **SHORT)
    assert accused(found) == [pmu] and found.events[0].detail.startswith("ramp")
    assert SITE.microseconds(found.events[0].drift_rad_per_s) == pytest.approx(2, rel=0.05)


def test_a_trusted_clock_that_jumps_is_accused_and_the_state_stays_on_true_time():
    attack = {"pmu": "P800", "offset_s": 200e-6, "start_s": 40, "end_s": 90}
    found = run(SITE, attacks=[attack], **SHORT)
    assert accused(found) == ["P800"] and found.verdicts("P800", 40, 90) == {"spoofed"}
    assert found.verdicts("P800", 95) == {"trusted"} and found.verdicts("P836") == {"clean"}
    measured = found.recorded.run.frames.phasors[[200, 600], 0]
    apart = np.angle(found.block.states.volts[[20, 60], 0] * np.conj(measured))
    assert apart[0] - apart[1] == pytest.approx(0.0754, abs=0.01)  # Loads move them too.


def test_two_pmus_that_drift_apart_are_said_to_be_in_doubt():
    two = truephase.load_site({"feeder": "ieee34", "pmu": SITE.spec.model_dump()["pmu"][:2]})
    attack = {"pmu": "P816", "ramp_us_per_s": 1, "start_s": 90}
    found = run(two, judged_as=without_model(two), attacks=[attack], **SHORT)
    [event] = [event for event in found.events if event.pmu]
    assert "may be the others" in event.detail


def test_each_frame_alone_goes_by_the_majority_if_none_is_trusted():
    attack = {"pmu": "P800", "offset_rad": 3.0}
    settings = Settings(window_s=0)
    keys = {"seconds": 2, "lost_frames": 0, "settings": settings}
    found = run(SITE, judged_as=WAYS["no trust"], attacks=[attack], **keys)
    assert accused(found) == ["P800"] and np.abs(found.frame_error_rad).max() < 0.02


@pytest.mark.parametrize(
    ("late_s", "way", "said"),
    [
        (0.012, "model", "step of 1"),
        (0.0583, "no model", "step of 58."),
        (-1.0, "model", "whole seconds"),
        (7.3456, "no model", "step of 7.345"),
        (-58.0, "no trust", "whole seconds"),
    ],
)
def test_whole_cycles_are_counted_and_values_go_back_to_their_instants(late_s, way, said):
    attack = {"pmu": "P836", "offset_s": late_s, "start_s": 80.25, "end_s": 140.25}
    longer = SHORT | {"seconds": 190}
    found = run(SITE, judged_as=WAYS[way], attacks=[attack], **longer)
    [event] = found.events
    assert event.pmu == "P836" and said in event.detail and not event.ongoing
    assert found.since_start(event.end_ns) == pytest.approx(140.2, abs=0.01)
    total_s = SITE.microseconds(found.block.offsets.total_rad[:, 3]) / 1e6
    during = total_s[81:140]
    assert np.isnan(during[:10]).all() and np.isfinite(during[-6:]).all()
    assert np.nanmax(np.abs(during - late_s)) < 2e-5 and np.nanmax(np.abs(total_s[141:])) < 2e-5

    true = run(SITE, attacks=[attack | {"offset_s": 1e-12}], **longer).recorded.run.frames
    repaired = truephase.corrected(SITE, found.recorded.run.frames, found.block.corrections)
    column = SITE.channel_names.index("P836.VA")
    error = np.abs(repaired.phasors[:, column] - true.phasors[:, column]) / 14400
    seconds = np.arange(error.size) / 10
    first_s, last_s = (80.25, 80.3 + late_s) if late_s > 0 else (140.2 + late_s, 140.25)
    never_measured = (seconds > first_s) & (seconds < last_s - 1e-6 * late_s)
    never_measured &= np.abs(seconds - 140.2 - late_s) > 1e-6
    at_a_load_step = np.arange(error.size) % 100 == 0
    assert np.nanmax(error) < 0.01 and never_measured.any()
    assert (np.isnan(error) == never_measured)[~at_a_load_step].all()


def test_exactly_three_cycles_are_found_and_so_is_their_end():
    attack = {"pmu": "P836", "offset_s": 0.05, "start_s": 303, "end_s": 403}
    found = run(SITE, attacks=[attack], **SHORT | {"seconds": 520})
    [event] = found.events
    assert event.detail.startswith("step") and event.peak_total_us == pytest.approx(5e4, abs=20)
    assert found.since_start(event.end_ns) == pytest.approx(403, abs=20)


def test_at_a_steady_frequency_the_count_stays_in_doubt():
    attack = {"pmu": "P836", "offset_s": 0.02, "start_s": 40}
    steady = SHORT | {"frequency_wander_hz": 0, "frequency_offset_hz": 0}
    found = run(SITE, attacks=[attack], **steady)
    assert accused(found) == ["P836"] and np.isnan(found.block.offsets.total_rad[40:, 3]).all()


def test_a_ramp_is_followed_through_whole_cycles():
    attack = {"pmu": "P858", "ramp_us_per_s": -900, "start_s": 60}
    found = run(SITE, judged_as=BARE, attacks=[attack], **SHORT)
    assert accused(found) == ["P858"]
    last_us = SITE.microseconds(found.block.offsets.total_rad[-1, 5])
    assert last_us == pytest.approx(-900 * 89.45, abs=20)


@pytest.mark.parametrize(("period_s", "slope"), [(1, 60), (17, 4)])
@pytest.mark.long
def test_a_sawtooth_is_one_event_and_is_repaired_within_its_period(period_s, slope):
    attack = {"pmu": "P854", "ramp_us_per_s": slope, "sawtooth_s": period_s, "start_s": 63}
    found = run(SITE, attacks=[attack], **SHORT | {"rate": 30})
    [event] = found.events
    said_s = float(re.match(r"sawtooth .* every (\S+) s", event.detail)[1])
    assert said_s == pytest.approx(period_s, rel=0.1)
    assert np.abs(found.frame_error_rad[2400:]).max() < 0.005  # Half the standard.


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_glitches_among_jitter_and_spikes_at_a_frame_every_ten_seconds(seed):
    glitch = {"offset_rad": np.radians(5), "decay_s": 70, "ring_s": 200}
    times = {"P800": 5000, "P836": 9000, "P858": 12000}
    attacks = [glitch | {"pmu": pmu, "start_s": at} for pmu, at in times.items()]
    sparse = {"rate": 0.1, "seconds": 4 * 3600, "solve_every_s": 60, "seed": seed}
    sparse |= {"clock_jitter_rad": np.radians(0.1), "spikes": 0.001}
    found = run(SITE, judged_as=BARE, attacks=attacks, **SHORT | sparse)
    assert accused(found) == list(times)
    for event in found.events:
        assert found.since_start(event.start_ns) == pytest.approx(times[event.pmu], abs=10)
        assert event.detail.startswith("glitch")


def test_a_pmu_that_admits_lost_lock_is_no_reference_and_the_event_says_so():
    attack = {"pmu": "P854", "ramp_us_per_s": 3, "start_s": 90}
    frames = run(SITE, attacks=[attack], **SHORT).recorded.run.frames
    unlocked = np.zeros((len(frames), 6), bool)
    unlocked[850:, 4] = True
    engine = truephase.Engine(BARE)
    engine.feed(truephase.Frames(frames.time_ns, frames.phasors, unlocked), last=True)
    [event] = engine.open_events()
    assert event.pmu == "P854" and "admitted lost lock" in event.detail
    assert "past the standard's limit" in event.detail


def test_young_weights_do_not_take_the_first_steps_of_the_feeder_for_a_clock():
    scenario = truephase.make_scenario(
        **FLAWS | {"seconds": 240, "solve_every_s": 5, "seed": SHIFT}
    )
    engine = truephase.Engine(SITE, settings=truephase.Settings(voltages_every_s=None))
    block = engine.feed(record(SITE, scenario).run.frames, last=True)
    assert block.events + engine.open_events(final=True) == []


def stepped(feeder, seed, pmu, late_s, start_s, *, way=lambda site: site, end_s=np.inf, **keys):
    """One step on a flawed feeder with hourly meters, as in benchmarks/cycles.py."""
    site = changed(paper_site(feeder, exact=False), meters={"interval_s": 3600})
    attack = {"pmu": pmu, "offset_s": late_s, "start_s": start_s, "end_s": end_s}
    scenario = {"seconds": 220, "rate": 10, "solve_every_s": 5, "lost_frames": 0.001} | keys
    return run(
        site, judged_as=way(site), moving=False, seed=seed, attacks=[attack], **FLAWS | scenario
    )


def test_a_step_of_the_feeder_just_before_a_shift_biases_neither_its_start_nor_its_size():
    late_s = -17.42692381545831
    found = stepped("ieee34", 118, "P858", late_s, 150.28, way=without_model, rate=30, seconds=285)
    [event] = found.events
    assert found.since_start(event.start_ns) == pytest.approx(150.3)
    assert event.detail.startswith("step")
    assert event.peak_total_us == pytest.approx(1e6 * late_s, abs=8)


def test_one_window_that_looks_rolled_does_not_blind_a_pmu():
    found = stepped("ieee34", 160, "P836", -0.846885, 150.36, seconds=285)
    assert [event.kind for event in found.events] == ["spoofed"]
    assert found.events[0].peak_total_us == pytest.approx(-846885, abs=8)


def test_no_value_is_made_up_between_the_two_frames_of_a_step():
    time_ns = np.arange(100) * 10**8

    def volts(seconds):
        return np.where(seconds < 5.02, 100, 97) * np.exp(0.5j * seconds)

    late_s, seconds = 0.15, time_ns / 1e9
    retiming = Retiming.of([Shift(0, 0, time_ns[-1], late_s, 0.0)], time_ns, time_ns, 60)
    repaired = retiming.phasors(volts(seconds + late_s))
    assert np.flatnonzero(np.isnan(repaired)).tolist() == [0, 1, 50]
    assert np.nanmax(np.abs(repaired - volts(seconds))) < 1e-4


def test_a_clock_that_comes_right_just_after_a_tap_is_not_turned_again():
    found = stepped("ieee123", 361, "P25", 0.339579, 150.195, end_s=280.565, seconds=400.37)
    [event] = [event for event in found.events if event.kind == "spoofed"]
    assert found.since_start(event.end_ns) == pytest.approx(280.5) and not event.ongoing
    assert np.abs(found.block.offsets.offset_rad[290:, 3]).max() < 2e-3


def test_a_step_stands_out_of_noise_a_quarter_its_size():
    time_ns, frame = np.arange(100) * 10**8, np.arange(100)
    amperes = np.where(frame < 50, 100, 101.2) - 0.14 * (-1.0) ** frame + 0j
    retiming = Retiming.of([Shift(0, 0, time_ns[-1], 0.05, 0.0)], time_ns, time_ns, 60)
    assert np.flatnonzero(np.isnan(retiming.phasors(amperes))).tolist() == [0, 50]


def test_the_end_of_a_slip_is_dated_to_the_frame():
    keys = {"end_s": 280.6127, "seconds": 400.37, "rate": 30, "frequency_offset_hz": 0.05}
    found = stepped("ieee34", 34, "P800", -592 / 60, 150.2427, **keys)
    [event] = [event for event in found.events if abs(event.peak_total_us) > 5]
    assert event.pmu == "P800" and found.since_start(event.end_ns) == pytest.approx(280.6)


@pytest.mark.parametrize("seed", [0, 2])
def test_a_trusted_clocks_small_jump_is_told_from_a_loads_in_the_same_window(seed):
    attack = {"pmu": "P800", "offset_s": 8e-6, "start_s": 200.5}
    keys = SHORT | {"solve_every_s": 2, "seconds": 230, "seed": seed}
    assert accused(run(SITE, attacks=[attack], **keys)) == ["P800"]


@pytest.mark.parametrize("seeds", [range(3), long(range(3, 12))])
def test_noise_in_a_trusted_clocks_sparse_frames_is_no_jump(seeds):
    first, second = bare_site(2).spec.model_dump()["pmu"]
    site = changed(bare_site(2), pmu=[first | {"trusted": True}, second], flows="measured")
    late = {1: lambda time_s: 0.3e-6 * np.maximum(time_s - 500, 0)}
    for seed in seeds:
        frames, _ = grid_frames(site, 700, late, rate=1, seed=seed, wander_hz=0)
        engine = truephase.Engine(site)
        events = engine.feed(frames, last=True).events + engine.open_events(final=True)
        assert [event.pmu for event in events] == ["S1"]
