import numpy as np
import pytest
from support import long, paper_site, placed_site, run

import truephase
from truephase import Settings, Verdict

SITE = paper_site(exact=False)


@pytest.mark.parametrize(
    ("feeder", "seed"), [("ieee34", 1), long("ieee34", 2), ("ieee123", 3), long("37", 4), ("LV", 5)]
)
def test_steps_and_a_ramp_on_a_moving_feeder(feeder, seed):
    site = paper_site(feeder, False) if feeder.startswith("ieee") else placed_site(feeder, 6, False)
    large, ramp, small = site.pmu_names[2], site.pmu_names[4], site.pmu_names[5]
    attacks = [
        {"pmu": large, "offset_rad": 0.9, "start_s": 30.4, "end_s": 100.7},
        {"pmu": ramp, "ramp_us_per_s": 0.25, "start_s": 40},
        {"pmu": small, "offset_rad": -0.01, "start_s": 100},
    ]
    found = run(site, seconds=200, baseline_s=120, attacks=attacks, seed=seed, solve_every_s=4)
    verdict = found.block.offsets.verdict
    assert np.abs(found.error_rad).mean() < 9e-4  # One window's noise alone gives 4.5e-4.
    assert (verdict[np.abs(found.true_rad) > 0.00999] == Verdict.SPOOFED).mean() >= 0.99
    assert (verdict[found.true_rad == 0] == Verdict.SPOOFED).mean() <= 0.002
    assert np.abs(found.frame_error_rad).max() < 0.02
    events = found.episodes("spoofed")
    assert len(found.events) == 3
    assert found.since_start(events[large].start_ns) == pytest.approx(30.4, abs=1e-3)
    assert found.since_start(events[large].end_ns) == pytest.approx(100.667, abs=1e-3)
    assert (
        events[large].peak_offset_rad == pytest.approx(0.9, abs=0.002) and not events[large].ongoing
    )
    assert found.since_start(events[small].start_ns) == pytest.approx(100, abs=1)
    assert events[small].drift_rad_per_s == 0 and events[small].ongoing
    assert found.since_start(events[ramp].start_ns) == pytest.approx(40, abs=40)  # By 10 us.
    assert site.microseconds(events[ramp].drift_rad_per_s) == pytest.approx(0.25, rel=0.3)


def test_taps_capacitors_and_load_steps_raise_nothing():
    operations = [
        {"element": "Transformer.reg1a", "at_s": 5.4, "value": -8},
        {"element": "Capacitor.c848", "at_s": 10.5, "value": 0},
    ]
    steps = [
        {"start_s": 15.5, "end_s": 20.5, "factor": 0.75},
        {"element": "Load.s890", "start_s": 25.2, "factor": 0},
    ]
    found = run(
        SITE, seconds=30, baseline_s=60, controls=False, operations=operations, load_steps=steps
    )
    assert found.events == [] and not found.frame_error_rad.any()


def test_a_pulse_inside_one_window_and_a_fast_ramp_are_followed_frame_by_frame():
    attacks = [
        {"pmu": "P836", "offset_rad": 0.9, "start_s": 2.2, "end_s": 2.6},
        {"pmu": "P854", "ramp_us_per_s": 500, "start_s": 3},
    ]
    found = run(SITE, seconds=25, baseline_s=30, attacks=attacks)
    assert np.abs(found.frame_error_rad).max() < 0.01
    assert len(found.events) == 2  # The ramp passes pi and stays one episode.
    assert SITE.microseconds(found.episodes("spoofed")["P854"].drift_rad_per_s) == pytest.approx(
        500, rel=0.01
    )


def test_evidence_adds_up_to_find_an_offset_that_no_window_shows():
    found = run(
        paper_site(),
        moving=False,
        seconds=600,
        rate=1,
        attacks=[{"pmu": "P816", "offset_rad": 0.0035, "start_s": 100}],
    )
    assert 2 * found.block.offsets.sigma_rad[0, 1] > 0.0035
    assert [event.pmu for event in found.events] == ["P816"]
    assert found.since_start(found.events[0].start_ns) == pytest.approx(100, abs=15)
    assert found.events[0].peak_offset_rad == pytest.approx(0.0035, abs=0.002)


def test_the_clean_clocks_take_over_while_the_reference_is_out():
    outage = {"pmu": "P800", "kind": "lost", "start_s": 5.3, "end_s": 12.6}
    found = run(
        SITE,
        seconds=15,
        attacks=[{"pmu": "P836", "offset_rad": 0.5, "start_s": 2}],
        faults=[outage],
    )
    assert found.verdicts("P836", 6, 12) == {"spoofed"} and found.verdicts("P854", 6, 12) == {
        "clean"
    }
    assert found.verdicts("P800", 6, 12) == {"unknown"}
    assert np.abs(found.frame_error_rad).max() < 0.006 and len(found.events) == 1
    assert (
        np.abs(found.frame_error_rad).max(axis=0) <= np.nanmax(found.block.offsets.bound_rad, 0)
    ).all()
    states, true = found.block.states, found.recorded.run.voltages
    assert np.abs(np.angle(states.volts[8] / true[8])).max() < 0.01


@pytest.mark.parametrize(("rate", "seconds"), [(120, 12), (25, 12), (1, 120), (0.1, 1200)])
def test_any_rate_with_gaps_spikes_and_off_nominal_frequency(rate, seconds):
    found = run(
        SITE,
        seconds=seconds,
        rate=rate,
        solve_every_s=seconds / 12,
        frequency_offset_hz=-0.4,
        spikes=0.004,
        gaps=[{"start_s": 0.6 * seconds, "end_s": 0.7 * seconds}],
        attacks=[{"pmu": "P836", "offset_rad": 0.05, "start_s": seconds / 2}],
    )
    [event] = found.events
    assert found.since_start(event.start_ns) == pytest.approx(seconds / 2, abs=0.01)
    assert event.peak_offset_rad == pytest.approx(0.05, abs=0.006)


@pytest.mark.parametrize(
    "meters",
    [
        {"meters": False},
        {"meters_without_kvar": 1},
        {"meters_by_phase": True},
        {"meter_delay_s": 1800, "baseline_s": 3600, "rate": 1},
    ],
    ids=["none", "no kvar", "by phase", "late"],
)
@pytest.mark.long
def test_meters_as_they_are(meters):
    found = run(
        SITE, seconds=20, solve_every_s=10, attacks=[{"pmu": "P836", "offset_rad": 0.03}], **meters
    )
    assert [(event.pmu, event.kind) for event in found.events] == [("P836", "spoofed")]
    assert np.nanmean(np.abs(found.error_rad)) < 0.003


@pytest.mark.parametrize("window_s", [0, 1])
def test_blocks_of_any_size_and_a_restart_give_the_same_answer(window_s):
    settings = Settings(window_s=window_s)
    whole = run(
        SITE,
        seconds=12,
        spikes=0.002,
        settings=settings,
        attacks=[{"pmu": "P820", "offset_rad": 0.4, "start_s": 3.5, "end_s": 9.2}],
    )
    frames, blocks = whole.recorded.run.frames, []
    engine = truephase.Engine(SITE, meters=whole.recorded.meters, settings=settings)
    for start in range(0, len(frames), 7):
        blocks.append(engine.feed(frames[start : start + 7]))
        if start == 203:
            saved = engine.tracker.save_episodes(), engine.tracker.save_learning()
            engine.tracker = truephase.Engine(SITE, settings=settings).tracker
            assert engine.tracker.restore(*saved)
    blocks = [block for block in [*blocks, engine.flush()] if block]
    offsets = np.concatenate([block.offsets.offset_rad for block in blocks])
    assert np.nanmax(np.abs(offsets - whole.block.offsets.offset_rad)) < 1e-4
    every = [e for block in blocks for e in block.events] + engine.open_events(final=True)
    events = [(e.pmu, e.start_ns, e.end_ns) for e in every]
    assert events == [(e.pmu, e.start_ns, e.end_ns) for e in whole.events] != []


def test_frames_out_of_order_are_refused(case_site, case_frames):
    with pytest.raises(truephase.InputError, match="do not rise"):
        truephase.Engine(case_site).feed(case_frames[::-1])


def test_an_episode_ends_at_the_return_despite_a_standing_error():
    standing = {"pmu": "P854", "offset_rad": 0.006}
    attack = {"pmu": "P854", "offset_rad": 0.9, "start_s": 5.4, "end_s": 15.7}
    found = run(SITE, seconds=40, attacks=[standing, attack])
    assert [found.since_start(e.end_ns) for e in found.events] == [pytest.approx(15.667, abs=1e-3)]
