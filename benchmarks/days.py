"""The simulated days that the benchmarks of flawed feeders share."""

import common

import truephase
from truephase.simulation.scenario import FLAWS

HOUR_S = 3600.0
STEP_US, RAMP_US_PER_MIN, LONG_US = 5.0, 1.0, -300.0
STEP_S, RAMP_S, LONG_S = ((9.2, 9.7), (13, 14), (18.1, 21))
STEP_S, RAMP_S, LONG_S = ((a * HOUR_S, b * HOUR_S) for a, b in (STEP_S, RAMP_S, LONG_S))
HOURLY = {"meters": {"interval_s": HOUR_S}}


def site_of(feeder: str) -> truephase.Site | None:
    """The default accuracies and hourly meters, on a bundled feeder or a public one."""
    if feeder.startswith("ieee"):
        return truephase.load_site(
            common.paper_site(feeder, exact=False).spec.model_dump() | HOURLY
        )
    script = common.public_feeder(feeder)
    return common.placed_site(script, 6, HOURLY) if script else None


def without_model(site: truephase.Site) -> truephase.Site:
    """The same channels, with no feeder and no trusted PMU."""
    pmus = [
        {"name": name, "channels": {c[-2:]: c for c in site.channel_names if c[:-3] == name}}
        for name in site.pmu_names
    ]
    return truephase.load_site({"pmu": pmus})


def attacked_pmus(site: truephase.Site, seed: int) -> list[int]:
    """The PMUs of the step, the ramp and the long attack; each seed takes others."""
    return [1 + (seed + k) % (len(site.pmu_names) - 1) for k in range(3)]


def day(site: truephase.Site, seed: int, *, attacks: bool = True, **changes) -> truephase.Scenario:
    """24 hours from midnight with every flaw, after a clean hour; a frame every 3 s."""
    sizes = (
        {"offset_s": 1e-6 * STEP_US},
        {"ramp_us_per_s": RAMP_US_PER_MIN / 60},
        {"offset_s": 1e-6 * LONG_US},
    )
    planned = [
        {"pmu": site.pmu_names[pmu], "start_s": start, "end_s": end} | size
        for pmu, (start, end), size in zip(
            attacked_pmus(site, seed), (STEP_S, RAMP_S, LONG_S), sizes, strict=True
        )
    ]
    settings = {
        "start": "2026-06-09T00:00:00Z",
        "seconds": 24 * HOUR_S,
        "baseline_s": HOUR_S,
        "rate": 1 / 3,
        "solve_every_s": 15,
        "lost_frames": 0.001,
        "seed": seed,
        "attacks": planned if attacks else [],
    }
    return truephase.make_scenario(**FLAWS | settings | changes)
