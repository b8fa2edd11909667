"""Steps of 5 ms to 30 s: is the count of cycles right, how soon, and how good is the repair?"""

import sys
from concurrent.futures import ProcessPoolExecutor

import common  # noqa: F401  It holds NumPy to one thread.
import days
import numpy as np

import truephase
from truephase.simulation.scenario import FLAWS
from truephase.simulation.simulator import record

START_S, WAIT_S, AFTER_S = 150, 120, 15


def one_step(seed: int) -> tuple[float, float, bool, float, int]:
    """Return the step, the wait for its count, if one was wrong, the worst error, the events."""
    random, site = np.random.default_rng(seed), days.site_of(("ieee34", "ieee123")[seed % 2])
    late_s = float(random.choice([-1, 1]) * np.exp(random.uniform(np.log(5e-3), np.log(30))))
    pmu, start_s = int(random.integers(len(site.pmu_names))), START_S + random.uniform()
    attack = {"pmu": site.pmu_names[pmu], "offset_s": late_s, "start_s": start_s}
    settings = {
        "seconds": START_S + WAIT_S + AFTER_S,
        "rate": (10, 30)[seed // 2 % 2],
        "seed": seed,
    }
    settings |= {"solve_every_s": 5, "lost_frames": 0.001}
    recorded = record(site, truephase.make_scenario(**FLAWS | settings, attacks=[attack]))
    clean = truephase.make_scenario(**FLAWS | settings, attacks=[attack | {"offset_s": 1e-12}])
    frames, true = recorded.run.frames, record(site, clean).run.frames
    if seed // 4 % 2:  # Half of them with no model, and no trusted PMU.
        site = days.without_model(site)
    settings = truephase.Settings(voltages_every_s=None)
    engine = truephase.Engine(site, meters=recorded.meters, settings=settings)
    block = engine.feed(frames, last=True)
    seconds = (block.offsets.time_ns - frames.time_ns[0]) / 1e9
    total_s = site.microseconds(block.offsets.total_rad[:, pmu]) / 1e6
    during = seconds > start_s
    right = during & (np.abs(total_s - late_s) < 1e-3)
    wrong = bool((during & ~right & np.isfinite(total_s)).any())
    repaired = truephase.corrected(site, frames, block.corrections).phasors
    own = (site.channels.pmu == pmu) & site.channels.is_voltage
    error = np.abs(repaired - true.phasors)[:, own] / np.abs(true.phasors[:, own])
    events = block.events + engine.open_events(final=True)
    wait_s = seconds[right].min(initial=np.inf) - start_s
    return late_s, wait_s, wrong, float(np.nanmax(error)), len(events)


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:])) if sys.argv[1:] else range(200)
    with ProcessPoolExecutor(2) as pool:
        late_s, wait_s, wrong, error, events = np.array(list(pool.map(one_step, seeds))).T
    print(f"{len(seeds)} steps on flawed feeders, at 10 and 30 frames a second:")
    print(
        f"  counted within {WAIT_S} s: {(wait_s <= WAIT_S).sum()}; median {np.median(wait_s):.0f} s"
    )
    print(f"  ever counted wrongly: {wrong.sum():.0f}; with other events: {(events != 1).sum()}")
    counted = error[wait_s <= WAIT_S]
    print(f"  repaired voltages within 1%: {(counted < 0.01).sum()}; worst {counted.max():.2%}")
    for row in np.flatnonzero((wait_s > WAIT_S) | (wrong > 0) | (error > 0.01) | (events != 1)):
        found = f"{wait_s[row]:.0f} s, wrong {wrong[row]:.0f}, error {error[row]:.2%}"
        print(f"    seed {seeds[row]}, {late_s[row]:+.3f} s: {found}, {events[row]:.0f} events")
