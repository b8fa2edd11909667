"""No wrong clock is clean without a bound that covers it. OpenDSS gives the truth."""

import json
from functools import cache

import numpy as np
import pyarrow.parquet as pq
import pytest
from grids import as_table
from seeds import SHIFT
from support import changed, column_of, command, paper_site, rows_of

import truephase
from truephase import Settings
from truephase.simulation.scenario import FLAWS
from truephase.simulation.simulator import record
from truephase.tracking.smoother import _runs_with

SITE = paper_site(exact=False)
HOUR_S, PMUS = 3600, len(SITE.pmu_names)


@cache
def right_clocks(seconds, rate, operations=()):
    timing = {"seconds": seconds, "rate": rate, "solve_every_s": seconds / 120}
    switching = [{"element": element, "at_s": at_s, "value": 0} for element, at_s in operations]
    keys = FLAWS | timing | {"start": "2026-06-09T08:00:00Z", "operations": switching}
    return record(SITE, truephase.make_scenario(**keys, seed=SHIFT)).run.frames


def corrected(folder, frames, errors, site=None, **options):
    """Return the result, and windows by PMUs: verdicts, what is left in us, and the bounds."""
    seconds, late_us = (frames.time_ns - frames.time_ns[0]) / 1e9, np.zeros((len(frames), PMUS))
    for name, error in errors.items():
        late_us[:, SITE.pmu_names.index(name)] = error(seconds)
    turn = np.exp(1j * late_us / SITE.microseconds(1.0))[:, SITE.channels.pmu]
    given = truephase.Frames(frames.time_ns, frames.phasors * turn)
    pq.write_table(as_table(SITE, given), folder / "pmu.parquet")
    settings = Settings(voltages_every_s=None)
    result = truephase.correct(
        site, folder / "pmu.parquet", out=folder / "out", settings=settings, **options
    )
    repaired = truephase.read_frames(SITE, folder / "out/corrected.parquet").phasors
    first = [SITE.channel_names.index(f"{name}.VA") for name in SITE.pmu_names]
    left_us = SITE.microseconds(np.abs(np.angle(repaired / frames.phasors)))[:, first]
    offsets = folder / "out/offsets.csv"
    verdict = np.array([row["verdict"] for row in rows_of(offsets)]).reshape(-1, PMUS)
    bound_us = column_of(offsets, "bound_us", PMUS)
    assert (np.isnan(bound_us) == np.isin(verdict, ["unknown", "fault"])).all()
    return result, verdict, left_us, bound_us


SHAPES = {
    "a ramp from the first frame": lambda t: t / 60,
    "an early ramp that returns": lambda t: (t - 300) / 30 * ((t > 300) & (t < 2400)),
    "eased in": lambda t: 40 * (1 - np.cos(np.pi * np.minimum(t / 5000, 1))),
    "a staircase": lambda t: 4 * (t // 500),
    "a sawtooth": lambda t: (t > 1000) * ((t - 1000) % 900) / 15,
}


@pytest.mark.parametrize("shape", SHAPES)
def test_an_error_of_any_shape_is_one_event_and_what_is_left_is_bounded(shape, tmp_path):
    frames = right_clocks(2 * HOUR_S, 0.2)
    result, verdict, left_us, bound_us = corrected(tmp_path, frames, {"P820": SHAPES[shape]})
    assert [(event.pmu, event.kind) for event in result.events] == [("P820", "spoofed")]
    assert np.isin(verdict, ["clean", "spoofed"]).all()
    assert (left_us <= bound_us).all() and left_us.max() < 15 and np.median(bound_us) < 26.5


@pytest.mark.parametrize(("start_s", "period_s"), [(0, 110), (2400, 27.3), (1000, 700)])
def test_a_sawtooth_of_any_number_of_teeth_is_repaired_to_the_noise(start_s, period_s, tmp_path):
    errors = {"P854": lambda t: 60 * (t > start_s) * ((t - start_s) / period_s % 1)}
    result, verdict, left_us, bound_us = corrected(tmp_path, right_clocks(2 * HOUR_S, 0.2), errors)
    [event] = result.events
    assert event.pmu == "P854" and event.detail.startswith("sawtooth")
    assert (verdict[: max(start_s // 5 - 3, 0)] == "clean").all()
    assert np.nanmax(left_us) < 10 and (np.nan_to_num(left_us) <= bound_us).all()


def test_an_error_that_fades_and_comes_back_is_one_event(tmp_path):
    errors = {"P836": lambda t: 100 * np.maximum(np.sin(2 * np.pi * (t - 300) / 2600), 0)}
    result, _, left_us, _ = corrected(tmp_path, right_clocks(2 * HOUR_S, 0.2), errors)
    assert [event.pmu for event in result.events] == ["P836"] and np.nanmax(left_us) < 10


def test_a_clock_that_wanders_at_random_is_followed_window_by_window(tmp_path):
    walk_us = 4 * np.random.default_rng(SHIFT).normal(size=1440) * (np.arange(1440) > 900)
    errors = {"P836": lambda t: 50 * (t > 4500) + walk_us.cumsum()}
    result, _, left_us, bound_us = corrected(tmp_path, right_clocks(2 * HOUR_S, 0.2), errors)
    assert {event.pmu for event in result.events} == {"P836"}
    assert np.nanmax(left_us) < 15 and not (left_us > bound_us).any()


def test_a_fast_drift_from_the_first_frame_leaves_nothing_after_its_return(tmp_path):
    frames = right_clocks(150, 30)
    errors = dict.fromkeys(["P820", "P858"], lambda t: (5 * t + t**2 / 80) * (t < 77.6))
    result, verdict, left_us, bound_us = corrected(tmp_path, frames, errors)
    assert sorted(event.pmu for event in result.events) == ["P820", "P858"]
    assert (verdict[80:] == "clean").all() and left_us[80 * 30 :].max() < 0.1
    assert not (left_us.reshape(-1, 30, PMUS).max(axis=1) > bound_us).any()


def test_two_clocks_that_go_wrong_in_one_gap_are_no_change_of_the_feeder(tmp_path):
    frames = right_clocks(2 * HOUR_S, 0.2)
    errors = {"P820": lambda t: 40.0 * (t > 3700), "P858": lambda t: -60.0 * (t > 3800)}
    result, _, left_us, _ = corrected(tmp_path, frames[np.r_[:720, 780 : len(frames)]], errors)
    assert sorted(e.pmu for e in result.events) == ["P820", "P858"] and np.nanmax(left_us) < 10


def test_only_runs_of_erratic_rows_that_are_borne_out_are_kept():
    erratic = np.array([[1, 1, 0, 1, 1, 0], [0, 1, 1, 0, 1, 1]], bool).T
    is_off = np.array([[0, 0, 1, 0, 1, 0], [0, 1, 0, 0, 0, 0]], bool).T
    assert _runs_with(erratic, is_off).T.tolist() == [[0, 0, 0, 1, 1, 0], [0, 1, 1, 0, 0, 0]]


def test_a_sawtooth_with_many_uneven_teeth_is_still_measured_from_the_first_frame(tmp_path):
    resets_s = np.append(0, np.random.default_rng(SHIFT).uniform(50, 170, 200).cumsum())
    errors = {"P820": lambda t: 2 * (t - resets_s[resets_s.searchsorted(t, "right") - 1])}
    _, verdict, left_us, bound_us = corrected(tmp_path, right_clocks(2 * HOUR_S, 0.2), errors)
    assert (verdict[:, 2] == "spoofed").mean() > 0.9 and np.median(left_us[:, 2]) < 10
    assert not (left_us > bound_us).any()


def test_a_model_does_not_turn_an_early_ramp_into_an_offset_that_dies_away(tmp_path):
    errors = {"P854": lambda t: np.minimum(t / 25, 10)}
    result, _, left_us, _ = corrected(tmp_path, right_clocks(600, 1), errors, SITE)
    [event] = result.events
    assert event.ongoing and event.peak_total_us > 0 and left_us.max() < 5


def test_the_monitors_view_of_an_early_ramp_is_bounded_too(tmp_path):
    frames, errors = right_clocks(2 * HOUR_S, 0.2), {"P820": SHAPES["an early ramp that returns"]}
    result, _, left_us, bound_us = corrected(tmp_path, frames, errors, causal=True)
    assert [event.pmu for event in result.events] == ["P820"]
    assert not (left_us > bound_us).any() and left_us.max() < 26.5
    pmus = [
        {"name": pmu, "channels": {n[-2:]: n for n in SITE.channel_names if n[:-3] == pmu}}
        for pmu in SITE.pmu_names
    ]
    engine = truephase.Engine(truephase.load_site({"pmu": pmus}))
    block = engine.feed(truephase.read_frames(engine.site, tmp_path / "pmu.parquet"), last=True)
    assert SITE.microseconds(block.offsets.bound_rad) == pytest.approx(bound_us, abs=0.01)


def test_a_drift_that_is_too_slow_to_find_is_within_the_bound_that_check_foretells(tmp_path):
    errors = dict.fromkeys(["P836", "P854", "P858"], lambda t: 2 * t / HOUR_S)
    site = changed(SITE, feeder=None)
    _, _, left_us, bound_us = corrected(tmp_path, right_clocks(2 * HOUR_S, 0.2), errors, site)
    assert (left_us <= bound_us + 1e-3).all()
    micro = changed(SITE, accuracy={"pmu_angle": 3e-4})
    foretold_us = truephase.check_site(micro, rate_hz=0.2)[3].bound_us
    assert foretold_us / 3 < np.median(bound_us[:, 3]) < 3 * foretold_us


def test_a_step_that_hides_in_switching_widens_the_bound_from_then_on(tmp_path):
    frames = right_clocks(600, 1, (("Capacitor.c848", 300),))
    errors = {"P858": lambda t: 12.0 * (t >= 300)}
    result, _, left_us, bound_us = corrected(tmp_path, frames, errors)
    assert {event.pmu for event in result.events} <= {"P858"} and not (left_us > bound_us).any()
    assert np.nanmedian(bound_us[300:, 5]) > np.nanmedian(bound_us[:300, 5])


@pytest.mark.parametrize("causal", [False, True])
def test_a_model_shows_a_step_that_hides_in_switching(causal, tmp_path):
    frames = right_clocks(600, 1, (("Capacitor.c848", 300),))
    errors = {"P816": lambda t: 100.0 * (t >= 300)}
    result, _, left_us, bound_us = corrected(tmp_path, frames, errors, SITE, causal=causal)
    assert [event.pmu for event in result.events] == ["P816"]
    assert not (left_us > bound_us)[:, 1:].any() and np.nanmax(left_us) < 26.5


def test_no_spoofing_was_found_never_stands_without_the_bound(tmp_path):
    result, _, _, bound_us = corrected(tmp_path, right_clocks(600, 1)[:20], {})
    worst_us = np.ceil(10 * bound_us.max()) / 10
    assert result.headline.startswith("No spoofing was found. The judged angles may still be off")
    assert f"up to {worst_us:.1f} us" in result.headline
    pmus = json.loads((tmp_path / "out/summary.json").read_text())["pmus"]
    assert [own["worst_bound_us"] for own in pmus.values()] == bound_us.max(axis=0).tolist()
    shares = [own["share_within_limit"] for own in pmus.values()]
    assert shares == pytest.approx((bound_us < 26.526).mean(axis=0))
    printed = command("correct", "pmu.parquet", "--causal", "--out", "again", cwd=tmp_path).stdout
    assert "worst bound (us)" in printed and "within 26.5 us" in printed
