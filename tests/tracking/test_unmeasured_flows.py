"""Voltage-only PMUs on a feeder, and PMUs far apart on a transmission grid."""

import numpy as np
import pytest
from grids import START_NS, bare_site, grid_frames, step
from seeds import SHIFT
from support import changed, long, paper_site, without_model

import truephase
from truephase.measurements.jumps import advances, jumps_in, lone_jumps
from truephase.simulation.scenario import FLAWS
from truephase.simulation.simulator import record
from truephase.tracking.variables import Variables

FEEDER, GRID = paper_site(exact=False), bare_site(3)
WIDE = {"swing_rad": 1e-3, "flow_rad": 0.05, "droop_rad_per_hz": 0.3, "volts": 2e5, "rate": 10}


def judged(site, frames):
    engine = truephase.Engine(site, settings=truephase.Settings(voltages_every_s=None))
    block = engine.feed(frames, last=True)
    return block, block.events + engine.open_events(final=True)


def seconds_of(event):
    return (event.start_ns - START_NS) / 1e9, (event.end_ns - START_NS) / 1e9


@pytest.fixture(scope="module")
def sunrise():
    """Five hours of voltages alone, with 100 us put on one clock for the last but one.

    It steps between two changes of the loads, since a step in the window of one may hide there.
    """
    attack = {"pmu": "P836", "offset_s": 1e-4, "start_s": 10785, "end_s": 14415}
    keys = {"start": "2026-06-09T04:00:00Z", "seconds": 5 * 3600, "rate": 1 / 3, "seed": SHIFT}
    scenario = truephase.make_scenario(**FLAWS | keys, solve_every_s=30, attacks=[attack])
    frames = record(FEEDER, scenario).run.frames
    return truephase.Frames(
        frames.time_ns, np.where(FEEDER.channels.is_voltage, frames.phasors, np.nan)
    )


@pytest.mark.parametrize("site", [long(FEEDER), without_model(FEEDER)], ids=["model", "no model"])
@pytest.mark.long
def test_without_currents_a_sunrise_is_no_clock(site, sunrise):
    block, events = judged(site, sunrise)
    assert [event.pmu for event in events] == ["P836"]
    error_us = site.microseconds(block.offsets.offset_rad[3601:4799, 3]) - 100
    assert np.abs(error_us).max() < 13  # Half the standard's limit.


def test_the_site_file_can_say_that_flows_are_measured(sunrise):
    bare, morning = without_model(FEEDER), sunrise[:1200]
    stated, found = (judged(s, morning)[0] for s in (changed(bare, flows="measured"), bare))
    assert 2 * np.median(stated.offsets.bound_rad) < np.median(found.offsets.bound_rad)


def test_a_capacitor_seen_by_voltages_alone_is_a_change_of_the_feeder():
    opening = [{"element": "Capacitor.c848", "at_s": 200, "value": 0}]
    keys = {"seconds": 260, "rate": 2, "solve_every_s": 10, "seed": SHIFT, "operations": opening}
    frames = record(FEEDER, truephase.make_scenario(**FLAWS | keys)).run.frames
    frames.phasors[:, ~FEEDER.channels.is_voltage] = np.nan
    assert judged(without_model(FEEDER), frames)[1] == []


@pytest.mark.parametrize(("load_a", "expected"), [(0, np.nan), (100, 0.2)])
def test_the_noise_of_an_unloaded_line_is_not_a_feeders_unbalance(load_a, expected):
    variables = Variables(FEEDER.channels)
    values = np.random.default_rng(SHIFT).normal(size=(100, len(variables)))
    conductances = np.split(values[:, variables.currents], 2, axis=1)[0]
    conductances += load_a * np.resize([0.9, 1, 1.1], conductances.shape[1])
    found = variables.unbalance(values.mean(axis=0), values)
    assert found == pytest.approx(expected, abs=0.03, nan_ok=True)


@pytest.mark.parametrize("swing_rad", [0, 0.06])
def test_a_jump_that_sets_an_angle_swinging_is_not_lone(swing_rad):
    frames = grid_frames(GRID, 1, rate=60)[0]
    since_s = np.maximum(np.arange(60) - 39.5, 0) / 60
    frames.phasors[:, 1] *= np.exp(1j * (0.02 * (since_s > 0) + swing_rad * np.sin(6 * since_s)))
    jumps = jumps_in(frames.time_ns, advances(frames.phasors, GRID.channels))
    found = lone_jumps(frames.time_ns, frames.phasors, jumps, np.array([0, 60]), GRID.channels)
    assert [(jump.frame, jump.pmu) for jump in found] == [(40, 1)] * (not swing_rad)


@pytest.mark.parametrize("lost", range(10, 20))
def test_a_lost_frame_near_a_step_makes_no_second_jump(lost):
    frames = grid_frames(GRID, 1)[0]
    frames.phasors[12:, 1] *= np.exp(0.9j)
    frames.phasors[lost, 1] = np.nan
    jumps = jumps_in(frames.time_ns, advances(frames.phasors, GRID.channels))
    found = lone_jumps(frames.time_ns, frames.phasors, jumps, np.array([0, 30]), GRID.channels)
    assert {(jump.frame, jump.pmu) for jump in found} <= {(12, 1)}


def test_check_gives_wider_limits_without_currents():
    pmus = [pmu | {"element": None} for pmu in FEEDER.spec.model_dump()["pmu"]]
    blind, seeing = (truephase.check_site(s)[3] for s in (changed(FEEDER, pmu=pmus), FEEDER))
    assert blind.lasting_us > 2 * seeing.lasting_us and blind.drift_us > 2 * seeing.drift_us


def test_one_current_for_each_pmu_gives_limits_between_three_and_none():
    def least_us(*labels):
        pmus = [{"name": n, "channels": {c: f"{n}.{c}" for c in ("VA", *labels)}} for n in "XYZ"]
        return truephase.check_site(truephase.load_site({"pmu": pmus}))[0].drift_us

    assert least_us("VB", "IA", "IB") < least_us("IA") < least_us()


@pytest.mark.parametrize("seed", [2, long(6), long(8)])
def test_dispatch_and_swings_on_a_transmission_grid_are_no_clock(seed):
    frames, _ = grid_frames(GRID, 1200, seed=seed, **WIDE | {"droop_rad_per_hz": 1})
    assert judged(GRID, frames)[1] == []


@pytest.mark.parametrize("volts", [1, 120, 2e5])
def test_the_voltage_level_says_nothing_of_the_kind_of_grid(volts):
    def is_wide(site, **keys):
        engine = truephase.Engine(site)
        engine.feed(grid_frames(site, 90, **keys | {"volts": volts, "rate": 10})[0], last=True)
        return engine.tracker.estimate.is_wide

    assert is_wide(GRID, **WIDE) and not is_wide(GRID)
    assert is_wide(changed(GRID, flows="wide-area"))
    assert not is_wide(changed(GRID, flows="unmeasured"), **WIDE)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_step_on_a_transmission_grid_is_held_while_the_flows_move_on(seed):
    frames, true = grid_frames(GRID, 1000, {1: step(3e-4, 300.4, 900.4)}, seed=seed, **WIDE)
    block, [event] = judged(GRID, frames)
    assert event.pmu == "S1" and seconds_of(event) == pytest.approx((300.4, 900.3))
    repaired = truephase.corrected(GRID, frames, block.corrections)
    assert np.percentile(np.abs(repaired.phasors / true.phasors - 1), 99) < 0.01


def test_a_second_that_cannot_be_counted_is_still_named():
    frames, _ = grid_frames(GRID, 700, {1: step(1.0, 300.4, 500.4)}, seed=0, **WIDE)
    block, [event] = judged(GRID, frames)
    said_s = float(event.detail.removeprefix("shift of about ").split()[0])
    assert said_s == pytest.approx(1, abs=0.25) and not event.ongoing
    assert seconds_of(event) == pytest.approx((300.4, 500.4), abs=2)
    assert np.isnan(block.offsets.total_rad[315:500, 1]).all()
    assert block.tracked.decisions.shifted[360:500, 1].all()  # The monitor then marks its frames.


def test_the_end_of_a_drift_among_the_flows_leaves_no_more_than_the_bound():
    def drift(time_s):
        return 1e-6 * (time_s - 200) * ((time_s > 200) & (time_s < 500))

    frames, _ = grid_frames(GRID, 600, {1: drift}, seed=0, **WIDE | {"flow_rad": 0.01})
    block, _ = judged(GRID, frames)
    time_ns = block.offsets.time_ns
    true_rad = 2 * np.pi * 60 * drift((time_ns - START_NS) / 1e9 + 0.45)
    left_rad = np.abs(block.corrections.at(time_ns + 45 * 10**7)[:, 1] - true_rad)
    assert not (left_rad > block.offsets.bound_rad[:, 1]).any()
