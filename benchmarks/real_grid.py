"""Clock errors put on a real transmission recording, and subsets of its terminals left as they are.

python benchmarks/real_grid.py RECORDING.parquet [--spare NAME_PREFIX] [--causal]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import common  # noqa: F401
import numpy as np
import pyarrow.parquet as pq
from clock_errors import ClockError
from integrity import angle_columns, judged, times_ns

SUBSETS = 60


@cache
def table_of(path: str, spare: str | None):
    table = pq.read_table(path)
    return table.drop_columns([n for n in table.column_names if spare and n.startswith(spare)])


def attacked(options: argparse.Namespace, shape: str, pmu: int) -> dict:
    """A step of 26 us, or a ramp of 5 us a second, from a random time to the end."""
    table = table_of(options.recording, options.spare)
    seconds = (times_ns(table) - times_ns(table)[0]) / 1e9
    since_s = seconds - np.random.default_rng(pmu).uniform(0.1, 0.8) * seconds[-1]
    error = ClockError(shape, (26 if shape == "step" else 5 * since_s) * (since_s > 0))
    pmus = judged(table, {pmu: error}, options.causal)["pmus"]
    return pmus[pmu] | {"false": sum(own["events"] for own in pmus) - pmus[pmu]["events"]}


def subset(options: argparse.Namespace, seed: int) -> int:
    """Return the number of false events among 2 to 12 terminals."""
    table, random = table_of(options.recording, options.spare), np.random.default_rng(seed)
    names = list(angle_columns(table))
    kept = random.choice(names, random.integers(2, min(len(names), 12) + 1), replace=False)
    kinds = "V" if seed % 2 else "VI"
    columns = [n for n in table.column_names[1:] if n[:-7] in kept and n[-6] in kinds]
    return sum(
        own["events"]
        for own in judged(table.select(["time", *columns]), {}, options.causal)["pmus"]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording")
    parser.add_argument(
        "--spare", help="leave out the terminals whose clocks are known to be wrong"
    )
    parser.add_argument("--causal", action="store_true")
    options = parser.parse_args()
    count = len(angle_columns(table_of(options.recording, options.spare)))
    with ProcessPoolExecutor(2) as pool:
        for shape in ("step", "ramp"):
            runs = list(pool.map(partial(attacked, options, shape), range(count)))
            found = sum(own["events"] == 1 for own in runs)
            wrong, over = (sum(own[key] for own in runs) for key in ("false", "over"))
            print(f"A {shape} on each of {count} terminals: {found} gave one event")
            print(f"  The most that was left: {max(own['left_us'] for own in runs):.1f} us")
            print(f"  Events on other terminals: {wrong}. Windows past the bound: {over}")
        false = list(pool.map(partial(subset, options), range(SUBSETS)))
    print(f"Subsets with a false event: {np.flatnonzero(false).tolist()} of {SUBSETS}")


if __name__ == "__main__":
    main()
