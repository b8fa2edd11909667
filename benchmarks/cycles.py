"""Steps of 5 ms to 30 s: is the count of cycles right, how soon, and how good is the repair?

Give a first and a last seed for others than 0 to 200.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial

import common  # noqa: F401  It holds NumPy to one thread.
import days
import numpy as np

import truephase
from truephase.simulation.scenario import FLAWS
from truephase.simulation.simulator import record
from truephase.tracking.hindsight import Hindsight

START_S, WAIT_S, LASTS_S, AFTER_S = 150, 120, 130.37, 120


def one_step(seed: int, *, whole: bool) -> dict[str, float]:
    """With `whole`, the step is of exactly whole cycles, and so hardly turns the angle."""
    random, site = np.random.default_rng(seed), days.site_of(("ieee34", "ieee123")[seed % 2])
    late_s = float(random.choice([-1, 1]) * np.exp(random.uniform(np.log(5e-3), np.log(30))))
    if whole:
        late_s = np.sign(late_s) * max(round(60 * abs(late_s)), 1) / 60
    pmu, start_s = int(random.integers(len(site.pmu_names))), START_S + random.uniform()
    end_s = start_s + LASTS_S
    attack = {"pmu": site.pmu_names[pmu], "offset_s": late_s, "start_s": start_s, "end_s": end_s}
    keys = FLAWS | {"seconds": START_S + LASTS_S + AFTER_S, "rate": (10, 30)[seed // 2 % 2]}
    keys |= {"solve_every_s": 5, "lost_frames": 0.001, "seed": seed}
    recorded = record(site, truephase.make_scenario(**keys, attacks=[attack]))
    clean = truephase.make_scenario(**keys, attacks=[attack | {"offset_s": 1e-12}])
    frames, true = recorded.run.frames, record(site, clean).run.frames
    if seed // 4 % 2:  # Half of them with no model, and no trusted PMU.
        site = days.without_model(site)
    settings = truephase.Settings(voltages_every_s=None)
    engine = truephase.Engine(site, meters=recorded.meters, settings=settings)
    block = engine.feed(frames, last=True)
    with ExitStack() as stack:  # As `correct` judges them.
        later = truephase.Engine(site, meters=recorded.meters, settings=settings)
        hindsight = Hindsight(later.tracker, stack)
        hindsight.add(later.fitter.feed(frames, last=True)[0])
        [tracked] = hindsight.tracked()

    seconds = (block.offsets.time_ns - frames.time_ns[0]) / 1e9
    during = (seconds > start_s) & (seconds + 1 < end_s)
    scored = during | (seconds + 1 < start_s) | (seconds > end_s)
    true_us = 1e6 * late_s * np.outer(during, np.arange(len(site.pmu_names)) == pmu)
    at_once, in_the_end = (
        np.abs(site.microseconds(total_rad) - true_us)
        for total_rad in (block.offsets.total_rad, tracked.offsets.total_rad)
    )
    repaired = truephase.corrected(site, frames, tracked.corrections).phasors
    error = np.abs(repaired - true.phasors) / np.abs(true.phasors)
    events = later.open_events(final=True)
    return {
        "step s": late_s,
        "wait s": seconds[during & (at_once[:, pmu] < 1e3)].min(initial=np.inf) - start_s,
        "wrong windows": (in_the_end[scored] > 1e3).any(axis=1).sum(),
        "wrong at the time": (at_once[scored] > 1e3).any(axis=1).sum(),
        "voltage error": np.nanmax(error[:, site.channels.is_voltage]),
        "current error": np.nanmax(error[:, ~site.channels.is_voltage]),
        "clock events": sum(event.kind == "spoofed" for event in events),
    }


def show(title: str, seeds: range, *, whole: bool) -> None:
    with ProcessPoolExecutor(2) as pool:
        runs = list(pool.map(partial(one_step, whole=whole), seeds))
    _, wait_s, wrong, at_the_time, volts, amps, events = np.array(
        [list(r.values()) for r in runs]
    ).T
    print(f"{len(seeds)} steps {title}, on flawed feeders at 10 and 30 frames a second:")
    print(f"  counted within {WAIT_S} s: {sum(wait_s <= WAIT_S)}; median {np.median(wait_s):.0f} s")
    print(f"  with a wrong total in the results: {sum(wrong > 0)}")
    print(f"  with one as it was first judged: {sum(at_the_time > 0)}")
    print(f"  with other than one clock event: {sum(events != 1)}")
    for name, error in (("voltage", volts), ("current", amps)):
        print(f"  every {name} within 1%: {sum(error < 0.01)}; worst {error.max():.2%}")
    failed = (wait_s > WAIT_S) | (wrong > 0) | (np.maximum(volts, amps) > 0.01) | (events != 1)
    for row in np.flatnonzero(failed):
        print(f"    seed {seeds[row]}: " + ", ".join(f"{k} {v:.3g}" for k, v in runs[row].items()))


if __name__ == "__main__":
    chosen = range(*map(int, sys.argv[1:])) if sys.argv[1:] else range(200)
    show("of any size", chosen, whole=False)
    show("of exactly whole cycles", chosen, whole=True)
