"""How far right clocks seem to step or drift, which is the least error that can be told from them.

    python benchmarks/look_alikes.py FIRST_SEED STOP_SEED [--keep FOLDER]

These are the integrity benchmark's runs with no clock error put on. In each, the tracker is asked
for the likeliest size of a step at the gap or the capacitor's opening, and of a drift over the
whole recording. A rule that repaired every error of that size would turn these right clocks too.
"""

import argparse
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import common  # noqa: F401
import numpy as np
from integrity import FEEDERS, draw_trial, judged, simulated, site_of

from truephase.tracking import hindsight
from truephase.tracking.hypotheses import Hypotheses


def apparent_us(seed: int, keep: Path | None) -> list[tuple[str, float]]:
    """Return each kind of error that this run could hide, with the largest size on any PMU."""
    trial, estimates, smoothed = draw_trial(seed, None), [], hindsight.smoothed

    def kept(*arguments):
        estimates.append(smoothed(*arguments))
        return estimates[-1]

    with tempfile.TemporaryDirectory() as name, mock.patch.object(hindsight, "smoothed", kept):
        folder = (keep or Path(name)) / f"{seed}-any"
        model = (site_of(trial.feeder), folder / "meters.csv") if trial.with_model else ()
        judged(simulated(trial, folder), {}, False, *model)
    estimate, site = estimates[-1], site_of(trial.feeder)
    rows, sizes = estimate.rows, Hypotheses(estimate.model).test(estimate.course).size_rad
    sizes_us = np.abs(site.microseconds(sizes[: len(site.pmu_names)])).max(axis=0)
    found = [(f"A drift from first to last, {trial.pmus} PMUs", sizes_us[len(rows)])]
    steps = [("in a gap", gap.end_s) for gap in trial.scenario.gaps]
    way = f"as a capacitor opens, {'with a' if trial.with_model else 'no'} model"
    steps += [(way, operation.at_s) for operation in trial.scenario.operations]
    for what, at_s in steps if trial.pmus == "micro" else ():
        row = rows.last_ns.searchsorted(trial.scenario.start_ns + round(at_s * 1e9))
        found.append((f"A step {what}, micro PMUs", sizes_us[row]))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs=2)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the simulated recordings")
    options, sizes = parser.parse_args(), defaultdict(list)
    seeds = [k for k in range(*options.seeds) if site_of(FEEDERS[k % len(FEEDERS)])]
    with ProcessPoolExecutor(2) as pool:
        for found in pool.map(partial(apparent_us, keep=options.keep), seeds):
            for what, size_us in found:
                sizes[what].append(size_us)
    for what, own in sorted(sizes.items()):
        past = ", ".join(f"over {us} us in {sum(s > us for s in own)}" for us in (5, 10, 15))
        print(f"{what}: of {len(own)} runs, {past}; the largest is {max(own):.0f} us")


if __name__ == "__main__":
    main()
