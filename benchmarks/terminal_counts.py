"""Time and memory against the number of PMUs, on a transmission grid that ANDES simulates.

python benchmarks/terminal_counts.py [--keep FOLDER] [--limit]
"""

import argparse
import tempfile
from pathlib import Path

import common
import numpy as np
import pyarrow.parquet as pq
from dynamics import dynamics
from integrity import turned
from terminals import terminals

SEED, SECONDS = 207, 120.0  # The NPCC grid, whose 140 buses have some 400 line terminals.
COPY = "import sys, pyarrow.parquet as pq; pq.write_table(pq.read_table(sys.argv[1]), sys.argv[2])"


def recording(grid, count: int, path: Path, **fixed) -> Path:
    """One clock in fifty steps by 26 us for half a minute."""
    made = terminals(grid, SEED, count, **fixed)
    seconds, starts_s = np.arange(made.table.num_rows) / made.rate, np.full(count, np.inf)
    starts_s[::50] = np.random.default_rng(SEED).uniform(10, 80, starts_s[::50].size)
    is_late = (seconds[:, None] > starts_s) & (seconds[:, None] < starts_s + 30)
    pq.write_table(turned(made.table, 26.0 * is_late), path)
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the simulation")
    parser.add_argument("--limit", action="store_true", help="also try 2,000 PMUs")
    options = parser.parse_args()
    grid = dynamics(SEED, options.keep, SECONDS)
    print(f"{grid.grid}: {', '.join(grid.disturbances)}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def cost(path: Path) -> np.ndarray:
            line = "-m", "truephase", "correct", path, "--frequency", 60, "--out", folder / "out"
            return np.array(common.whole_process(*line, repeats=1))

        costs = {
            count: cost(recording(grid, count, folder / "pmu.parquet", rate=30, kind="sequence"))
            for count in (2, 50, 500, *[2000] * options.limit)
        }
        for count, (seconds, mebibytes) in costs.items():
            print(f"{count} positive-sequence terminals: {seconds:.1f} s, {mebibytes:.0f} MiB")
        time, memory = (costs[500] - costs[2]) / (costs[50] - costs[2])
        print(
            f"500 against 50, less what 2 cost: {time:.1f} times the time, {memory:.1f} the memory"
        )
        path = recording(grid, 200, folder / "pmu.parquet", rate=60, kind="phases")
        ours, copy = cost(path)[0], common.whole_process("-c", COPY, path, folder / "copy")[0]
        print(f"200 three-phase terminals: {ours:.1f} s, {ours / copy:.1f} times a PyArrow copy")


if __name__ == "__main__":
    main()
