"""Shifts of exactly whole cycles, which hardly turn the angle, and what hindsight makes of them."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from grids import START_NS, as_table, bare_site, grid_frames, step
from support import changed, column_of, rows_of

import truephase
from truephase.cycles.corrections import Corrections, Shift, merged_shifts

SITE = bare_site(3)


def seconds_of(event):
    return (event.start_ns - START_NS) / 1e9, (event.end_ns - START_NS) / 1e9


def judged(site, frames, block_frames=10**9):
    engine, starts = truephase.Engine(site), range(0, len(frames), block_frames)
    blocks = [engine.feed(frames[k : k + block_frames], last=k == starts[-1]) for k in starts]
    blocks = list(filter(None, blocks))
    events = [event for block in blocks for event in block.events] + engine.open_events(final=True)
    return events, Corrections.joined([block.corrections for block in blocks])


@pytest.mark.parametrize(("cycles", "seed"), [(1, 0), (-1, 1), (3, 2), (-6, 3), (60, 4)])
def test_no_window_of_the_results_has_a_wrong_count(cycles, seed, tmp_path):
    late = step(cycles / 60, 100.42, 240.42)
    frames, true = grid_frames(SITE, 330, {1: late}, seed=seed)
    given = as_table(SITE, frames)
    pq.write_table(given, tmp_path / "pmu.parquet")
    [event] = truephase.correct(tmp_path / "pmu.parquet", out=tmp_path / "out").events
    # While the frequency is near nominal, one cycle leaves no jump to be dated by.
    assert event.pmu == "S1" and seconds_of(event) == pytest.approx((100.42, 240.42), abs=20)
    assert event.detail.startswith("step") and not event.ongoing

    total_s = column_of(tmp_path / "out/offsets.csv", "total_offset_us", 3)[:, 1] / 1e6
    error_s = total_s - late(np.arange(330) + 0.5)
    assert np.nanmax(np.abs(error_s)) < 2e-5 and np.isfinite(error_s[40:]).mean() > 0.8
    verdicts = [row["verdict"] for row in rows_of(tmp_path / "out/offsets.csv")][1::3]
    assert set(verdicts[121:220]) == {"spoofed"} and set(verdicts[261:]) == {"clean"}

    repaired = pq.read_table(tmp_path / "out/corrected.parquet")
    angle, before = (table["S1.VA.ang"].to_numpy() for table in (repaired, given))
    outside = (frames.time_ns < event.start_ns) | (frames.time_ns > event.end_ns)
    assert (angle[outside] == before[outside]).all()
    error_rad = np.angle(np.exp(1j * np.radians(angle)) * np.conj(true.phasors[:, 1]))
    assert np.nanpercentile(np.abs(error_rad), 99) < 1.5e-3


def test_a_slip_is_dated_alike_however_the_frames_arrive():
    frames, _ = grid_frames(SITE, 330, {2: step(1 / 60, 100.42, 240.42)}, rate=10, seed=5)
    (whole, at_once), (events, in_blocks) = judged(SITE, frames), judged(SITE, frames, 37)
    assert [(e.id, e.start_ns, e.end_ns, e.detail) for e in events] == [
        (e.id, e.start_ns, e.end_ns, e.detail) for e in whole
    ]
    assert any(shift.withdraws for shift in in_blocks.shifts)
    repairs = [truephase.corrected(SITE, frames, c).phasors for c in (at_once, in_blocks)]
    np.testing.assert_allclose(*repairs, rtol=1e-3)  # Rounding may settle a tie of two courses.


@pytest.mark.parametrize("cycles", [2, 5])
def test_a_trusted_clock_that_slips_is_the_one_accused(cycles):
    stations = SITE.spec.model_dump()["pmu"]
    site = changed(SITE, pmu=[stations[0] | {"trusted": True}, *stations[1:]])
    # Its own jump shows which side slipped. That needs a frequency which is off nominal.
    frames, _ = grid_frames(site, 220, {0: step(cycles / 60, 100.8)}, seed=7, offset_hz=0.06)
    [event] = judged(site, frames)[0]
    assert event.pmu == "S0" and event.peak_total_us == pytest.approx(cycles / 60e-6, abs=10)


@pytest.mark.parametrize("seed", range(3))
def test_angles_that_follow_the_frequency_from_the_start_are_no_slip(seed):
    frames, _ = grid_frames(SITE, 600, rate=10, seed=seed, droop_rad_per_hz=0.2)
    assert judged(SITE, frames)[0] == []


def test_a_trusted_clock_that_is_seconds_off_accuses_no_other_in_hindsight(tmp_path):
    stations = SITE.spec.model_dump()["pmu"]
    site = changed(SITE, pmu=[stations[0] | {"trusted": True}, *stations[1:]])
    frames, _ = grid_frames(site, 260, {0: step(3.8888, 60.7, 190.9)}, rate=10)
    pq.write_table(as_table(site, frames), tmp_path / "pmu.parquet")
    [event] = truephase.correct(site, tmp_path / "pmu.parquet", out=tmp_path / "out").events
    assert event.pmu == "S0" and event.peak_total_us == pytest.approx(3.8888e6, abs=20)


def test_a_later_shift_overrules_those_before():
    first, other, back = Shift(0, 10, 90, 1.0, 0), Shift(1, 0, 99, 2.0, 0), Shift(0, 50, 95, 0, 0)
    assert merged_shifts([first, other, back]) == (Shift(0, 10, 49, 1.0, 0), back, other)
    assert merged_shifts([first, Shift(0, 5, 95, 3.0, 0)]) == (Shift(0, 5, 95, 3.0, 0),)


@pytest.mark.parametrize(("pmu", "late_s"), [(1, 1.0), (0, 1.0), (2, -18.0)])
def test_whole_seconds_from_the_first_frame_need_no_model(pmu, late_s):
    frames, true = grid_frames(SITE, 330, {pmu: step(late_s, -1, 220.5)}, rate=10, seed=1)
    [event], corrections = judged(SITE, frames)
    assert event.pmu == f"S{pmu}" and seconds_of(event) == pytest.approx((0, 220.4))
    assert "whole seconds" in event.detail and "there from the start" in event.detail
    error = np.abs(truephase.corrected(SITE, frames, corrections).phasors / true.phasors - 1)
    assert np.nanmax(error) < 1e-3 and np.isnan(error).sum() == 10 * abs(late_s)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize(("late_s", "rate"), [(-18.0, 2), (37.0, 10)])
def test_gps_time_or_tai_in_place_of_utc_is_a_wrong_clock_and_no_island(late_s, rate, causal):
    frames, true = grid_frames(SITE, 200, {2: step(late_s, -1)}, rate=rate, wander_hz=0.02)
    result = truephase.correct(as_table(SITE, frames), causal=causal)
    event = max(result.events, key=lambda event: event.end_ns)
    assert {(own.pmu, own.kind) for own in result.events} == {("S2", "spoofed")}
    assert len(result.events) <= 1 + causal  # Live, its first windows may pass for a ramp.
    if "could not be counted" in event.detail:  # The PMUs seemed to stand far apart.
        assert event.detail.startswith(f"shift of about {late_s:g} s")
    else:
        angle_rad = np.radians(result.corrected["S2.VA.ang"].to_numpy())
        assert np.nanmax(np.abs(np.angle(np.exp(1j * angle_rad) / true.phasors[:, 2]))) < 0.01


@pytest.mark.parametrize("causal", [False, True])
def test_an_island_is_no_copy_of_the_grid(causal):
    frames, island = (grid_frames(SITE, 240, rate=2, seed=k, offset_hz=k / 30)[0] for k in (0, 1))
    frames.phasors[:, 2] = island.phasors[:, 2]
    result = truephase.correct(as_table(SITE, frames), causal=causal)
    assert any("not synchronous" in event.detail for event in result.events)
    assert not any("shift" in event.detail or event.ongoing for event in result.events if event.pmu)
    assert (result.offsets["verdict"][2::3][-100:] == "unknown").all()


def test_any_other_shift_from_the_first_frame_is_named_but_given_no_total(tmp_path):
    frames, _ = grid_frames(SITE, 200, {1: step(2.3456, -1)}, rate=10, seed=1)
    pq.write_table(as_table(SITE, frames), tmp_path / "pmu.parquet")
    [event] = truephase.correct(tmp_path / "pmu.parquet", out=tmp_path / "out").events
    assert event.pmu == "S1" and event.detail.startswith("shift of about 2.35 s")
    assert np.isnan(column_of(tmp_path / "out/offsets.csv", "total_offset_us", 3)[:, 1]).all()


@pytest.mark.parametrize("seed", [3, 4, 5])
def test_at_a_steady_frequency_noise_does_not_pass_for_a_shift(seed):
    frames, _ = grid_frames(SITE, 130, {1: step(2e-4, 60, 120)}, rate=1, seed=seed, wander_hz=0)
    [event] = judged(SITE, frames)[0]
    assert event.detail.startswith("step of") and seconds_of(event) == (60, 119)


def test_a_slip_is_followed_through_a_restart():
    frames, _ = grid_frames(SITE, 400, {2: step(2 / 60, 100.42, 300.42)}, rate=10, seed=5)
    before, after = truephase.Engine(SITE), truephase.Engine(SITE)
    before.feed(frames[:2200], last=True)
    assert after.tracker.restore(before.tracker.save_episodes(), before.tracker.save_learning())
    [event] = after.feed(frames[2200:], last=True).events
    assert event.id == before.open_events()[0].id and not after.open_events()
    assert seconds_of(event) == pytest.approx((100.42, 300.42), abs=3)
