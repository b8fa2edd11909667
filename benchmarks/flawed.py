"""Whole days on feeders that differ from their models: events, errors, false alarms and cost."""

import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import common
import days
import numpy as np

import truephase
from truephase import Settings, Verdict
from truephase.arrays import wrap
from truephase.calibration.learning import learn
from truephase.measurements.frames import StatusChanges
from truephase.simulation.scenario import FLAWS
from truephase.simulation.simulator import record

FEEDERS = ("ieee34", "ieee123", "IEEE 13", "IEEE 37")
STATE_EVERY_S = 300


def judged(site, recorded, start_ns: int, *, calibrated: bool) -> dict:
    """Run the engine over a recording, and score all but its first hour."""
    run, status = recorded.run, StatusChanges.none()
    calibration = learn(site, recorded.baseline, recorded.meters, status) if calibrated else None
    settings = Settings(voltages_every_s=STATE_EVERY_S)
    engine = truephase.Engine(
        site, meters=recorded.meters, calibration=calibration, settings=settings
    )
    starts = range(0, len(run.frames), 18000)
    blocks = [engine.feed(run.frames[k : k + 18000], last=k == starts[-1]) for k in starts]
    events = [event for block in blocks for event in block.events] + engine.open_events(final=True)
    time_ns, offset, verdict = (
        np.concatenate([getattr(block.offsets, key) for block in blocks])
        for key in ("time_ns", "offset_rad", "verdict")
    )
    first = np.searchsorted(run.frames.time_ns, time_ns)
    true = np.add.reduceat(run.offset_rad, first) / np.diff(first, append=len(run.frames))[:, None]
    seconds = ((time_ns - start_ns) / 1e9)[:, None]
    scored = (seconds >= days.HOUR_S) & ~site.channels.trusted
    true_us, error_us = site.microseconds(true), np.abs(site.microseconds(wrap(offset - true)))
    flagged, kinds = verdict == Verdict.SPOOFED, Counter(event.kind for event in events)

    def during(span):
        return (seconds >= span[0]) & (seconds < span[1]) & (true != 0)

    def mean(values):
        return float(np.nanmean(values)) if values.size else np.nan

    figures = {
        "spoofed events": kinds["spoofed"],
        "fault events": kinds["fault"],
        "feeder events": kinds["feeder"],
        "judged %": 100 * mean(np.isin(verdict, [Verdict.CLEAN, Verdict.SPOOFED])[scored]),
        "clean flagged %": 100 * mean(flagged[scored & (true == 0)]),
        "step flagged %": 100 * mean(flagged[during(days.STEP_S)]),
        "ramp flagged at us": true_us[during(days.RAMP_S) & (verdict == Verdict.CLEAN)].max(
            initial=0
        ),
        "long error us": mean(error_us[during(days.LONG_S)]),
        "error us": mean(error_us[scored]),
    }
    if site.has_model:
        inside = []
        for states in (block.states for block in blocks if len(block.states)):
            rows = np.searchsorted(run.state_time_ns, states.time_ns, side="right") - 1
            error = np.abs(np.abs(states.volts) - np.abs(run.voltages[rows]))
            inside.append((error <= 3 * states.magnitude_sigma)[:, site.network.live])
        figures["voltages in 3 sigma %"] = 100 * np.concatenate(inside).mean()
    return figures


def one_day(job) -> dict[str, dict]:
    feeder, seed, attacks, changes = job
    site = days.site_of(feeder)
    scenario = days.day(site, seed, attacks=attacks, **changes)
    recorded = record(site, scenario)
    ways = {"calibrated": site, "uncalibrated": site, "no model": days.without_model(site)}
    return {
        name: judged(own, recorded, scenario.start_ns, calibrated=name == "calibrated")
        for name, own in ways.items()
    }


def show(title: str, jobs: list) -> None:
    with ProcessPoolExecutor(2) as pool:
        found = list(pool.map(one_day, jobs))
    for way in found[0]:
        ranges = {key: [day[way][key] for day in found] for key in found[0][way]}
        text = (
            f"{k} {min(v):.4g} to {max(v):.4g}" for k, v in ranges.items() if not np.isnan(v[0])
        )
        print(f"  {title}, {way}, {len(found)} days: {'; '.join(text)}", flush=True)


def available() -> list[str]:
    return [feeder for feeder in FEEDERS if days.site_of(feeder)]


def attacks() -> None:
    print("A 5 us step, a ramp of 1 us a minute, and three hours at -300 us:")
    for feeder in available():
        show(feeder, [(feeder, seed, True, {}) for seed in range(5)])


def other_pmus() -> None:
    print("The same on IEEE 34 with other PMUs:")
    paper = {
        "voltage_noise": None,
        "current_noise": None,
        "noise_across_phases": 0,
        "noise_across_frames": 0,
    }
    jitter = {"rate": 0.1, "clock_jitter_rad": np.radians(0.1), "spikes": 0.001}
    for title, changes in (
        ("a frame every 10 s, 0.1 degrees of jitter, spikes", jitter),
        ("the paper's noise", paper),
        ("30 frames a second, the paper's noise", {"rate": 30} | paper),
        ("30 frames a second", {"rate": 30}),
    ):
        show(title, [("ieee34", seed, True, changes) for seed in range(2)])


def clean() -> None:
    print("Clean days:")
    for feeder in available():
        show(feeder, [(feeder, seed, False, {}) for seed in range(100, 108)])


def cost() -> None:
    print("truephase correct on IEEE 123, flawed against well modelled:")
    site = days.site_of("ieee123")
    sound = dict.fromkeys(FLAWS, 0) | {"households": False, "load_wander": 0.3, "daily_swing": 0.5}
    sound |= {"voltage_noise": None, "current_noise": None}
    for title, size in (
        ("a day, a frame every 3 s", {}),
        (
            "an hour at noon, 60 frames a second",
            {"rate": 60, "seconds": 3600, "start": "2026-06-09T12:00:00Z"},
        ),
    ):
        figures = []
        for changes in (sound, {}):
            with tempfile.TemporaryDirectory() as name:
                folder, scenario = Path(name), days.day(site, 0, baseline_s=0, **size | changes)
                text = common.site_text("ieee123", exact=False).replace("= 900", "= 3600")
                (folder / "site.toml").write_text(text)
                files = truephase.simulate(site, scenario, out=folder)
                inputs = [folder / "site.toml", files.recording, "--meters", files.meters]
                figures.append(
                    common.whole_process(
                        "-m", "truephase", "correct", *inputs, "--out", folder / "out", repeats=2
                    )
                )
        (well_s, _), (flawed_s, mebibytes) = figures
        times = f"{flawed_s:.1f} s against {well_s:.1f} s, {flawed_s / well_s:.2f} times"
        print(f"  {title}: {times}; {mebibytes:.0f} MiB")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["attacks", "other_pmus", "clean", "cost"]:
        globals()[part]()
