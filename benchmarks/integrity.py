"""What is left of random clock errors after `correct`, and whether `bound_us` covers it.

    python benchmarks/integrity.py FIRST_SEED STOP_SEED [--causal] [--clean SECONDS] [--grids]

Each seed draws a feeder, its flaws, a frame rate, a length and the clock errors. OpenDSS gives the
truth. With `--grids`, ANDES gives that of a transmission grid, for a length of its own. Only
`truephase.correct` and its files are used, so any release can be scored: put its `src` on
PYTHONPATH.
"""

import argparse
import json
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache, partial
from pathlib import Path

import common  # noqa: F401
import days
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from clock_errors import ClockError, draw_error, log_uniform
from dynamics import dynamics
from terminals import terminals

import truephase
from truephase.simulation.files import simulate
from truephase.simulation.scenario import FLAWS

FEEDERS = ("ieee34", "ieee123", "IEEE 13", "IEEE 37")
LIMIT_US, US_PER_DEGREE, FORTNIGHT_S = 26.5, 1e6 / 360 / 60, 14 * 86400.0
RATES = (30, 10, 2, 1, 1 / 3, 1 / 10, 1 / 20, 1 / 60, 1 / 120)
MOST_FRAMES, MOST_SOLUTIONS = 11_000, 1500
SCALED_FLAWS = ("solar_loads", "wrong_phases", "resistance_error", "reactance_error", "heating")

site_of = cache(days.site_of)


@dataclass(frozen=True)
class Trial:
    feeder: str
    scenario: truephase.Scenario
    pmus: str
    """`micro`, `noisy` (as the standard allows) or `voltages` (micro-PMUs with no currents)."""
    with_model: bool
    onsets_s: list[float]


def draw_trial(seed: int, clean_s: float | None) -> Trial:
    random = np.random.default_rng([seed, 0])
    feeder, seconds = FEEDERS[seed % len(FEEDERS)], round(log_uniform(random, 20, FORTNIGHT_S))
    seconds = clean_s or seconds
    rate = float(random.choice([r for r in RATES if r * seconds <= MOST_FRAMES][:3]))
    pmus = "micro" if clean_s else str(random.choice(["micro"] * 8 + ["noisy", "voltages"]))
    keys = FLAWS | {key: FLAWS[key] * random.uniform(0.5, 1.5) for key in SCALED_FLAWS}
    keys |= {"voltage_noise": None, "current_noise": None} if pmus == "noisy" else {}
    onsets_s, capacitors = [], capacitors_of(site_of(feeder))
    if random.random() < 0.25:
        start_s = random.uniform(0.1, 0.7) * seconds
        keys["gaps"] = [
            {"start_s": start_s, "end_s": start_s + random.uniform(0.02, 0.2) * seconds}
        ]
        onsets_s.append(start_s)
    if random.random() < 0.25 and capacitors:
        onsets_s.append(random.uniform(0.1, 0.8) * seconds)
        element = str(random.choice(capacitors))
        keys["operations"] = [{"element": element, "at_s": onsets_s[-1], "value": 0}]
    scenario = truephase.make_scenario(
        **keys,
        seconds=seconds,
        rate=rate,
        seed=seed,
        start=datetime(2026, 6, 9, tzinfo=UTC) + timedelta(minutes=int(random.integers(1440))),
        solve_every_s=max(2, 1 / rate, round(seconds / MOST_SOLUTIONS)),
        lost_frames=0.001,
    )
    return Trial(feeder, scenario, pmus, bool(random.random() < 0.5), onsets_s)


def capacitors_of(site: truephase.Site) -> list[str]:
    names = (site.network.branches[part.branch].name for part in site.network.adjustable)
    return sorted({name for name in names if name.lower().startswith("capacitor.")})


def simulated(trial: Trial, folder: Path) -> pa.Table:
    """Return the recording with right clocks. Its files stay in `folder`, for another run."""
    if not (folder / "pmu.parquet").exists():
        files = simulate(site_of(trial.feeder), trial.scenario, out=folder)
        files.true_voltages.unlink()
    table = pq.read_table(folder / "pmu.parquet")
    if trial.pmus == "voltages":
        table = table.drop_columns([name for name in table.column_names if ".I" in name])
    return table


def draw_errors(seed: int, trial: Trial, time_ns: np.ndarray) -> dict[int, ClockError]:
    """Return errors by PMU. The trusted clock is right, or with none, most clocks are."""
    random, pmus = np.random.default_rng([seed, 1]), len(site_of(trial.feeder).pmu_names)
    seconds, hour = (time_ns - trial.scenario.start_ns) / 1e9, time_ns / 3.6e12 % 24
    count = min(random.choice([0, 1, 1, 1, 1, 2, 2, 3]), pmus - 1 if trial.with_model else 2)
    chosen = random.choice(np.arange(trial.with_model, pmus), count, replace=False).tolist()
    errors = [draw_error(random, seconds, hour, trial.onsets_s) for _ in chosen]
    if random.random() < 0.3:  # One spoofer reaches several receivers.
        errors = errors[:1] * count
    return dict(zip(chosen, errors, strict=True))


def angle_columns(table: pa.Table) -> dict[str, list[str]]:
    """Return each PMU's, in the table's order."""
    found: dict[str, list[str]] = {}
    for name in table.column_names:
        if name.endswith(".ang"):
            found.setdefault(name[:-7], []).append(name)
    return found


def turned(table: pa.Table, late_us: np.ndarray) -> pa.Table:
    """A value that was held over lost frames stays held."""
    columns = dict(zip(table.column_names, table.columns, strict=True))
    for pmu, names in enumerate(angle_columns(table).values()):
        for name in names:
            right = table[name].to_numpy()
            held = np.maximum.accumulate(np.arange(right.size) * (np.diff(right, prepend=0) != 0))
            columns[name] = (right + late_us[held, pmu] / US_PER_DEGREE + 180) % 360 - 180
    return pa.table(columns)


def left_us(repaired: pa.Table, right: pa.Table) -> np.ndarray:
    """Return frames by PMUs: how far the repaired angles are from a right clock's.

    A value that was held is as wrong with any clock, so it is not scored.
    """
    firsts = [names[0] for names in angle_columns(right).values()]
    ours, theirs = (
        np.array([own[name].to_numpy() for name in firsts]).T for own in (repaired, right)
    )
    left = np.abs((ours - theirs + 180) % 360 - 180) * US_PER_DEGREE
    return np.where(np.diff(theirs, axis=0, prepend=0) == 0, np.nan, left)


def judged(right: pa.Table, errors: dict[int, ClockError], causal: bool, site=None, meters=None):
    """Put the errors on, run `correct`, and return the scores of the PMUs and the other events."""
    time_ns, names = times_ns(right), list(angle_columns(right))
    late_us = np.zeros((time_ns.size, len(names)))
    for pmu, error in errors.items():
        late_us[:, pmu] = error.late_us
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        pq.write_table(turned(right, late_us), scratch / "pmu.parquet", use_dictionary=False)
        result = truephase.correct(
            site,
            scratch / "pmu.parquet",
            out=scratch / "out",
            meters=meters,
            settings=truephase.Settings(voltages_every_s=None),
            offsets_format="parquet",
            **{"causal": True} if causal else {},
        )
        left = left_us(pq.read_table(scratch / "out/corrected.parquet"), right)
        windows = pq.read_table(scratch / "out/offsets.parquet")
    return {
        "faults": [f"{e.pmu}: {e.detail}" for e in result.events if e.kind == "fault"],
        "disturbances": sum(e.kind == "feeder" for e in result.events),
        "pmus": scores(names, windows, time_ns, left, late_us, errors, result.events),
    }


def times_ns(table: pa.Table) -> np.ndarray:
    return table["time"].cast(pa.timestamp("ns", "UTC")).cast(pa.int64()).to_numpy()


def run(seed: int, options: argparse.Namespace) -> dict:
    trial = draw_trial(seed, options.clean)
    with_model = trial.with_model if options.model is None else options.model
    record = {"seed": seed, "feeder": trial.feeder, "seconds": trial.scenario.seconds}
    record |= {"rate": trial.scenario.rate, "kind": trial.pmus, "model": with_model}
    with tempfile.TemporaryDirectory() as name:
        folder = (options.keep or Path(name)) / f"{seed}-{options.clean or 'any'}"
        right = simulated(trial, folder)
        errors = {} if options.clean else draw_errors(seed, trial, times_ns(right))
        model = (site_of(trial.feeder), folder / "meters.csv") if with_model else ()
        return record | judged(right, errors, options.causal, *model)


def run_grid(seed: int, options: argparse.Namespace) -> dict:
    """Under half of the buses have wrong clocks: one terminal's, or all the terminals' at once."""
    grid, random = dynamics(seed % 1000, options.keep), np.random.default_rng([seed, 4])
    pmus, errors = terminals(grid, seed), {}
    time_ns, buses = times_ns(pmus.table), np.unique(pmus.bus[pmus.is_live[0]])
    seconds = (time_ns - time_ns[0]) / 1e9
    onsets_s = [float(text.split()[-2]) for text in grid.disturbances]
    count = 0 if options.clean else min(random.choice([1, 1, 2]), max(buses.size - 1, 0) // 2)
    for bus in random.choice(buses, count, replace=False):
        error = draw_error(random, seconds, 6 + 12 * seconds / seconds[-1], onsets_s)
        there = np.flatnonzero((pmus.bus == bus) & pmus.is_live[0])
        errors |= dict.fromkeys(there[: None if random.random() < 0.5 else 1].tolist(), error)
    record = {"seed": seed, "feeder": grid.grid, "seconds": seconds[-1], "rate": pmus.rate}
    record |= {"kind": "grid", "model": False} | judged(pmus.table, errors, options.causal)
    for pmu, live in zip(record["pmus"], pmus.is_live.mean(axis=0), strict=True):
        pmu["windows"] = max(round(live * pmu["windows"]), pmu["judged"])
    return record


def scores(names, windows, time_ns, left, late_us, errors, events) -> list[dict]:
    """Score each PMU that is not trusted by the worst frame of each of its windows."""
    found = []
    for pmu, name in enumerate(names):
        own = windows.filter(pc.equal(windows["pmu"].cast(pa.string()), name))
        verdict = np.array(own["verdict"].to_pylist())
        if "trusted" in verdict and "spoofed" not in verdict:
            continue
        starts = np.searchsorted(time_ns, own["time"].cast(pa.int64()).to_numpy())
        worst = np.nan_to_num(np.fmax.reduceat(left[:, pmu], starts))
        is_right = np.maximum.reduceat(np.abs(late_us[:, pmu]), starts) == 0
        judged = np.isin(verdict, ["clean", "spoofed"])
        # A release with no bound says by `clean` that a clock is within the limit.
        has_bound = "bound_us" in own.column_names
        bound = own["bound_us"].to_numpy() if has_bound else np.full(verdict.size, LIMIT_US)
        error = errors.get(pmu)
        found.append(
            {
                "pmu": name,
                "shape": error and error.shape,
                "quick": bool(error and error.is_quick),
                "covered": bool(error and error.is_covered),
                "peak_us": float(np.abs(late_us[:, pmu]).max()),
                "windows": verdict.size,
                "judged": int(judged.sum()),
                "over": int((judged & ~(worst <= bound)).sum()),
                "within": int((judged & (bound < LIMIT_US)).sum()),
                "bound_us": float(np.median(bound[judged])) if judged.any() else 0.0,
                "left_us": float(worst[judged].max(initial=0)),
                "turned_us": float(worst[is_right].max(initial=0)),
                "events": sum(e.pmu == name and e.kind == "spoofed" for e in events),
            }
        )
    return found


def report(runs: list[dict]) -> None:
    every = [run | pmu for run in runs for pmu in run["pmus"]]
    micro = [pmu for pmu in every if pmu["kind"] in ("micro", "grid")]
    attacked = [pmu for pmu in micro if pmu["shape"]]

    def share(part: str, whole: str, pmus: list[dict]) -> str:
        top, bottom = (sum(pmu[key] for pmu in pmus) for key in (part, whole))
        return f"{top:,} of {bottom:,} ({top / max(bottom, 1):.4%})"

    def past(key: str, limit: float, pmus: list[dict]) -> str:
        values = np.array([pmu[key] for pmu in pmus] or [0])
        covered = sum(pmu["covered"] and pmu[key] > limit for pmu in pmus)
        return (
            f"{(values > limit).sum()} of {len(pmus)}, of which {covered} began in a gap or at "
            f"switching; the worst is {values.max():.1f} us"
        )

    short = [pmu for pmu in micro if pmu["seconds"] < 3600]
    figures = {
        "Runs": len(runs),
        "Judged windows with more left than the bound": share("over", "judged", every),
        "PMUs with over 1 such window in 1,000": sum(p["over"] > p["judged"] / 1e3 for p in every),
        "PMUs turned by over 5 us while right": past("turned_us", 5, every),
        "Events on clocks that were never wrong": sum(p["events"] for p in every if not p["shape"]),
        "Fault events": sum(len(run["faults"]) for run in runs),
        "Micro-PMUs with currents, or live terminals: windows judged": share(
            "judged", "windows", micro
        ),
        "  Bound under 26.5 us": share("within", "judged", micro),
        "  The same in files of under an hour": share("within", "judged", short),
        "  Attacks that left over 26.5 us": past("left_us", LIMIT_US, attacked),
        "  Attacks that left over 15 us": past("left_us", 15, attacked),
        "  Steps and quick ramps that left over 10 us": past(
            "left_us", 10, [pmu for pmu in attacked if pmu["quick"]]
        ),
        "  Attacks with more than one event": sum(pmu["events"] > 1 for pmu in attacked),
    }
    for label, figure in figures.items():
        print(f"{label}: {figure}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs=2)
    parser.add_argument("--causal", action="store_true")
    parser.add_argument("--clean", type=float, help="right clocks only, for this many seconds")
    parser.add_argument("--grids", action="store_true", help="transmission grids, by ANDES")
    parser.add_argument("--model", action=argparse.BooleanOptionalAction, help="for --clean")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the simulated recordings")
    parser.add_argument("--records", type=Path, help="a JSON file for each run's scores")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    seeds = [
        k for k in range(*options.seeds) if options.grids or site_of(FEEDERS[k % len(FEEDERS)])
    ]
    with ProcessPoolExecutor(options.workers) as pool:
        runs = list(pool.map(partial(run_grid if options.grids else run, options=options), seeds))
    if options.records:
        options.records.write_text(json.dumps(runs))
    report(runs)


if __name__ == "__main__":
    main()
