"""PMUs that do not see the flows: with no currents on a feeder, or on a transmission grid."""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import common  # noqa: F401  It holds NumPy to one thread.
import days
import numpy as np
from flawed import available

import truephase
from truephase.simulation.simulator import record

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from grids import START_NS, bare_site, grid_frames, step

SETTINGS = truephase.Settings(voltages_every_s=None)
WIDE = {"swing_rad": 1e-3, "flow_rad": 0.05, "droop_rad_per_hz": 0.3, "volts": 2e5, "rate": 10}
ROUGH = WIDE | {"swing_rad": 5e-3, "droop_rad_per_hz": 1}


def judged(site, frames):
    engine = truephase.Engine(site, settings=SETTINGS)
    block = engine.feed(frames, last=True)
    events = block.events + engine.open_events(final=True)
    return block, [event for event in events if event.kind == "spoofed"]


def one_day(job) -> list[list[float]]:
    """Return for each way of judging: each attack found, the other events, the long one's error."""
    feeder, seed, attacks = job
    site = days.site_of(feeder)
    scenario, channels = days.day(site, seed, attacks=attacks), site.channels
    frames = record(site, scenario).run.frames
    volts = truephase.Frames(frames.time_ns, np.where(channels.is_voltage, frames.phasors, np.nan))
    turned = frames.phasors * np.exp([2j * np.pi / 3 * "ABC".index(n[1]) for n in channels.labels])
    count = len(site.pmu_names)
    groups = [channels.of(pmu, voltage=kind) for pmu in range(count) for kind in (True, False)]
    sequences = np.stack([turned[:, group].mean(axis=1) for group in groups], axis=1)
    both = [{"name": n, "channels": {c: f"{n}.{c}" for c in ("VA", "IA")}} for n in site.pmu_names]
    found, pmus = [], days.attacked_pmus(site, seed)
    for way, given in (
        (site, volts),
        (days.without_model(site), volts),
        (bare_site(count), truephase.Frames(frames.time_ns, sequences[:, ::2])),
        (truephase.load_site({"pmu": both}), truephase.Frames(frames.time_ns, sequences)),
    ):
        block, events = judged(way, given)
        hits = [
            sum(
                event.pmu == way.pmu_names[pmu]
                and (event.start_ns - scenario.start_ns) / 1e9 < end - 60
                and start < (event.end_ns - scenario.start_ns) / 1e9 < end + 720
                for event in events
            )
            for pmu, (start, end) in zip(pmus, (days.STEP_S, days.RAMP_S, days.LONG_S), strict=True)
        ]
        seconds = (block.offsets.time_ns - scenario.start_ns) / 1e9
        long = (seconds > days.LONG_S[0]) & (seconds < days.LONG_S[1] - 3)
        error_us = np.abs(way.microseconds(block.offsets.offset_rad[long, pmus[2]]) - days.LONG_US)
        hits = [min(hit, 1) * attacks for hit in hits]
        found.append([*hits, len(events) - sum(hits), np.nanmean(error_us)])
    return found


def feeders() -> None:
    print("Days with no currents, as in flawed.py:")
    with ProcessPoolExecutor(2) as pool:
        attacked, clean = (
            np.array(list(pool.map(one_day, [(f, s, attacks) for f in available() for s in seeds])))
            for attacks, seeds in ((True, range(3, 6)), (False, range(104, 108)))
        )
    for k, way in enumerate(("voltages, model", "voltages, no model", "V1", "V1 and I1")):
        steps, ramps, longs, others = attacked[:, k, :4].sum(axis=0).astype(int)
        print(
            f"  {way}: of {len(attacked)} each, {steps} steps, {ramps} ramps and {longs} long "
            f"attacks found, with {others} other events; "
            f"error up to {attacked[:, k, 4].max():.1f} us; "
            f"{clean[:, k, 3].sum():.0f} events in {len(clean)} clean days"
        )


def _clean_hour(seed: int) -> int:
    site = bare_site((2, 3, 6)[seed % 3])
    return len(judged(site, grid_frames(site, 3600, seed=seed, **(WIDE, ROUGH)[seed % 2])[0])[1])


def _attacked(job) -> tuple[bool, float]:
    """Return whether it was found while it lasted, and the repair's mean error."""
    seed, size_us, ramp_us_per_s = job
    site, on = bare_site((3, 6)[seed % 2]), step(1e-6, 900.4, 1200.4)
    late = {1: lambda time_s: on(time_s) * (size_us + ramp_us_per_s * (time_s - 900.4))}
    frames, true = grid_frames(site, 1400, late, seed=seed, **WIDE)
    block, events = judged(site, frames)
    repaired = truephase.corrected(site, frames, block.corrections).phasors
    error = np.abs(repaired / true.phasors - 1)[9004:12004, 1].mean()
    return any(e.pmu == "S1" and e.start_ns < START_NS + 1190e9 for e in events), float(error)


def transmission() -> None:
    print("A generated transmission grid:")
    with ProcessPoolExecutor(2) as pool:
        print(f"  events in 100 clean hours: {sum(pool.map(_clean_hour, range(100, 200)))}")
        for attack in ((50, 0), (100, 0), (300, 0), (0, 1), (0, 3), (0, 10)):
            found, error = np.transpose(
                list(pool.map(_attacked, [(s, *attack) for s in range(100, 120)]))
            )
            name = f"step of {attack[0]} us" if attack[0] else f"ramp of {attack[1]} us/s"
            repair = f"; then mean error {error[found > 0].mean():.2%}" if found.any() else ""
            print(f"  {name}: {found.sum():.0f} of 20 found{repair}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["feeders", "transmission"]:
        globals()[part]()
