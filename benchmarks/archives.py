"""`truephase correct` as a whole process: an hour, ten hours, a cluster, and a large feeder."""

import shutil
import tempfile
from pathlib import Path

import common
import pyarrow.parquet as pq

import truephase
from truephase.paper.published import site_text
from truephase.simulation.scenario import FIELD_CONDITIONS

FLEET = 24
REWRITE = (
    "import sys, pyarrow.parquet as pq; pq.write_table(pq.read_table(sys.argv[1]), sys.argv[2])"
)


def prepare(folder: Path, seconds: float, solve_every_s: float) -> list:
    """Simulate a moving feeder at 60 frames a second; return the arguments that correct it."""
    site = truephase.load_site(folder / "site.toml")
    attacks = common.three_attacks(site.pmu_names, min(seconds, 3600))
    scenario = truephase.make_scenario(
        seconds=seconds,
        rate=60,
        baseline_s=120,
        attacks=attacks,
        solve_every_s=solve_every_s,
        **FIELD_CONDITIONS,
    )
    files = truephase.simulate(site, scenario, out=folder)
    truephase.calibrate(site, files.baseline, meters=files.meters, out=folder / "calibration.json")
    # As PyArrow itself would have written it.
    pq.write_table(pq.read_table(files.recording), folder / "archive.parquet")
    inputs = [
        site.path,
        folder / "archive.parquet",
        "--meters",
        files.meters,
        "--calibration",
        folder / "calibration.json",
    ]
    return ["-m", "truephase", "correct", *inputs, "--out", folder / "out"]


def megabytes(path: Path) -> float:
    return path.stat().st_size / 1e6


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "site.toml").write_text(site_text("ieee123", exact=False))
        correct = prepare(folder, 3600, 2)
        rewrite, _ = common.whole_process(
            "-c", REWRITE, folder / "archive.parquet", folder / "copy.parquet", repeats=5
        )
        hour, memory = common.whole_process(*correct, repeats=5)
        print(
            f"IEEE 123, one hour ({megabytes(folder / 'archive.parquet'):.0f} MB): {hour:.2f} s "
            f"and {memory:.0f} MiB"
        )
        print(
            f"  PyArrow reads and rewrites the file in {rewrite:.2f} s: {hour / rewrite:.2f} times"
        )
        print(
            f"  output: {sum(map(megabytes, (folder / 'out').iterdir())):.0f} MB, of which "
            f"voltages {megabytes(folder / 'out/voltages.parquet'):.0f}"
        )
        entry = 'site = "site.toml"\nrecording = "archive.parquet"\nmeters = "meters.csv"\n'
        entry += 'calibration = "calibration.json"\n'
        (folder / "fleet.toml").write_text(
            "".join(f'[[feeder]]\nname = "f{k}"\n{entry}' for k in range(FLEET))
        )
        for workers in (0, 2):
            fleet = ["-m", "truephase", "fleet", folder / "fleet.toml", "--workers", workers]
            seconds, _ = common.whole_process(*fleet, "--out", folder / "fleet", repeats=1)
            shutil.rmtree(folder / "fleet")
            print(f"a fleet of {FLEET} such hours, --workers {workers}: {seconds:.1f} s")
        correct = prepare(folder, 36000, 2)
        longer, more = common.whole_process(*correct, repeats=2)
        print(
            f"ten hours: {longer:.1f} s and {more:.0f} MiB: {longer / hour:.1f} times the time, "
            f"{more / memory:.2f} times the memory"
        )
        split, _ = common.whole_process(*correct, "--workers", 2, repeats=1)
        print(f"  on two Dask workers: {split:.1f} s")
        if script := common.public_feeder("IEEE 8500"):
            (folder / "site.toml").unlink()
            truephase.draft_site(script, out=folder / "site.toml", pmus=30)
            seconds, memory = common.whole_process(*prepare(folder, 600, 2), repeats=2)
            events = len((folder / "out/events.csv").read_text().splitlines()) - 1
            print(
                f"IEEE 8500, 30 PMUs, ten minutes: {seconds:.1f} s and {memory:.0f} MiB: "
                f"{600 / seconds:.0f} times real time; {events} events for 3 attacks"
            )


if __name__ == "__main__":
    main()
