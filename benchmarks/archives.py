"""Whole processes on flawed feeders: beside PyArrow's copy of the file, and on more cores.

Name the parts to run; `make bench` runs those that have targets. A floor is a process that does
only what `correct` cannot avoid: see `FLOOR`.
"""

import argparse
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import common
import days
import numpy as np
import pyarrow.parquet as pq
from generated import Feeder

import truephase
from truephase.simulation.scenario import FLAWS

FLEET, LONG_HOURS, LARGE_BUSES = 12, 6, 1200
REPEATS = int(os.environ.get("TRUEPHASE_BENCH_REPEATS", "1"))
"""The least time is taken. One run keeps `make bench` short, and five give steadier ratios."""
COPY = {
    ".parquet": "import sys, pyarrow.parquet as p; p.write_table(p.read_table(sys.argv[1]), sys.argv[2])",  # noqa: E501
    ".csv": "import sys, pyarrow.csv as c; c.write_csv(c.read_csv(sys.argv[1]), sys.argv[2])",
}
FLOOR = """
# Load the model, decode the recording, take each angle's sine and cosine, read its bytes again to
# repair it, and write as many as the results have. Nothing is estimated, and nothing is formatted.
import sys, numpy as np, pyarrow.csv, pyarrow.parquet
recording, target, size, script = sys.argv[1:]
if script:
    import scipy.sparse.linalg, opendssdirect
    opendssdirect.Text.Command(f'compile "{script}"')
if recording.endswith(".csv"):
    table = pyarrow.csv.read_csv(recording)
else:
    table = pyarrow.parquet.ParquetFile(recording).read()
for column in table.columns[2::2]:
    for chunk in column.chunks:
        angles = np.frombuffer(chunk.buffers()[1], f"f{chunk.type.bit_width // 8}")
        np.cos(angles := angles.astype(np.float32)), np.sin(angles)
with open(recording, "rb") as source, open(target, "wb") as sink:
    while source.read(1 << 22):
        pass
    for _ in range(int(size) >> 22):
        sink.write(bytes(1 << 22))
"""


def simulate(folder: Path, scenario_of: Callable[[truephase.Site], truephase.Scenario]) -> None:
    site = truephase.load_site(folder / "site.toml")
    files = truephase.simulate(site, scenario_of(site), out=folder)
    if files.baseline:
        truephase.calibrate(
            site, files.baseline, meters=files.meters, out=folder / "calibration.json"
        )
    # As PyArrow itself would have written it.
    pq.write_table(pq.read_table(files.recording), folder / "archive.parquet")
    files.recording.unlink()


def prepare_fast(folder: Path, seconds: float, solve_every_s: float) -> None:
    """Three attacks at 60 frames a second, with a calibration from the minutes before."""
    settings = {"seconds": seconds, "rate": 60, "baseline_s": 120, "solve_every_s": solve_every_s}
    simulate(
        folder,
        lambda site: truephase.make_scenario(
            **FLAWS | settings, attacks=common.three_attacks(site.pmu_names, min(seconds, 3600))
        ),
    )


def prepare_days(folder: Path, count: int, solve_every_s: float) -> None:
    """Three attacks at a frame a second, with hourly meters."""
    site_file = folder / "site.toml"
    site_file.write_text(site_file.read_text().replace("interval_s = 900", "interval_s = 3600"))
    settings = {"rate": 1, "baseline_s": 0, "solve_every_s": solve_every_s}
    simulate(folder, lambda site: days.day(site, 0, seconds=86400 * count, **settings))


def prepare(folder: Path) -> None:
    """Make the inputs that the folder is named for, unless they are there."""
    if (folder / "archive.parquet").exists():
        return
    folder.mkdir(parents=True, exist_ok=True)
    site_file, name = folder / "site.toml", folder.name
    site_file.unlink(missing_ok=True)
    if name == "large day":
        script = Feeder.generate(LARGE_BUSES, np.random.default_rng(0)).script()
        (folder / "feeder.dss").write_text(script)
        truephase.draft_site(folder / "feeder.dss", out=site_file, pmus=8)
    elif name == "IEEE 8500":
        truephase.draft_site(common.public_feeder(name), out=site_file, pmus=30)
    else:
        site_file.write_text(common.site_text("ieee123", exact=False))
    how, *settings = {
        "hour": (prepare_fast, 3600, 5),
        "long": (prepare_fast, 3600 * LONG_HOURS, 120),
        "IEEE 8500": (prepare_fast, 600, 10),
        "day": (prepare_days, 1, 60),
        "large day": (prepare_days, 1, 600),
        "3 days": (prepare_days, 3, 600),
        "30 days": (prepare_days, 30, 600),
    }[name]
    how(folder, *settings)


def correct(folder: Path, recording: str = "archive.parquet", *, model: bool = True) -> list:
    inputs = [folder / recording]
    if model:
        inputs = [folder / "site.toml", *inputs, "--meters", folder / "meters.csv"]
        is_fast = (calibration := folder / "calibration.json").exists()
        inputs += ["--calibration", calibration] if is_fast else ["--voltages-every", 3600]
    return ["-m", "truephase", "correct", *inputs, "--out", folder / "out"]


def beside_a_copy(title: str, target: float, folder: Path, recording: str, model: bool) -> None:
    source, copy = folder / recording, folder / "copy"
    lines = ["-c", COPY[source.suffix], source, copy], correct(folder, recording, model=model)
    runs = [[common.whole_process(*line, repeats=1) for line in lines] for _ in range(REPEATS)]
    (copy_s, _), (seconds, memory) = map(min, zip(*runs, strict=True))
    written = sum(path.stat().st_size for path in (folder / "out").iterdir())
    script = truephase.load_site(folder / "site.toml").network.script if model else ""
    floor_s, _ = common.whole_process("-c", FLOOR, source, copy, written, script, repeats=1)
    print(
        f"{title:44}{seconds:5.1f} s, {seconds / copy_s:5.2f} times a copy (target {target:g}, "
        f"floor {floor_s / copy_s:.2f}); {memory:.0f} MiB; reads {source.stat().st_size / 1e6:.0f}"
        f" MB and writes {written / 1e6:.0f}"
    )


def day(folder: Path) -> None:
    """At a frame a second every frame is a window, so the tracker's cost shows."""
    beside_a_copy("A day of IEEE 123, no model", 5, folder, "archive.parquet", False)
    beside_a_copy("That day with its model", 10, folder, "archive.parquet", True)


def large_day(folder: Path) -> None:
    beside_a_copy(
        f"A day of {LARGE_BUSES} buses, with a model", 25, folder, "archive.parquet", True
    )


def hour(folder: Path) -> None:
    beside_a_copy("An hour at 60 frames a second, as Parquet", 2, folder, "archive.parquet", True)
    if not (folder / "archive.csv").exists():
        truephase.convert(folder / "archive.parquet", folder / "archive.csv")
    beside_a_copy("That hour as CSV", 1.5, folder, "archive.csv", True)


def on_two_workers(title: str, out: Path, alone: list, together: list) -> None:
    """The limit is what two workers would give if they shared all the work once they had begun."""
    start = "import truephase.cluster.cluster as c; c.run_all(c.Cluster(workers=2), [(int,)], None)"
    seconds = []
    for arguments, one_core in ((alone, True), (together, False), (["-c", start], False)):
        shutil.rmtree(out, ignore_errors=True)
        seconds.append(common.whole_process(*arguments, repeats=1, one_core=one_core)[0])
    one_s, two_s, start_s = seconds
    print(
        f"{title:44}{two_s:5.1f} s, {one_s / two_s:5.2f} times faster than one core (target 1.6, "
        f"limit {one_s / (start_s + one_s / 2):.2f})"
    )


def fleet(folder: Path) -> None:
    entry = 'site = "site.toml"\nrecording = "archive.parquet"\nmeters = "meters.csv"\n'
    entry += 'calibration = "calibration.json"\n'
    (folder / "fleet.toml").write_text(
        "".join(f'[[feeder]]\nname = "f{k}"\n{entry}' for k in range(FLEET))
    )
    run = ["-m", "truephase", "fleet", folder / "fleet.toml", "--out", folder / "out", "--workers"]
    on_two_workers(f"{FLEET} such hours on two workers", folder / "out", [*run, 0], [*run, 2])


def long_archive(folder: Path) -> None:
    run, title = correct(folder), f"{LONG_HOURS} hours of one feeder on two workers"
    on_two_workers(title, folder / "out", run, [*run, "--workers", 2])


def month(few: Path, many: Path) -> None:
    for title, model in (("no model", False), ("its model", True)):
        (few_s, few_mib), (many_s, many_mib) = (
            common.whole_process(*correct(folder, model=model), repeats=1) for folder in (few, many)
        )
        print(
            f"30 days against 3, with {title}: {many_s:.0f} s, {many_s / few_s:.1f} times; "
            f"{many_mib:.0f} MiB, {many_mib / few_mib:.2f} times (target 1.5)"
        )


def ieee_8500(folder: Path) -> None:
    seconds, memory = common.whole_process(*correct(folder), repeats=1)
    events = (folder / "out/events.csv").read_text().count(",spoofed,")
    print(
        f"IEEE 8500, 30 PMUs, ten minutes: {seconds:.1f} s and {memory:.0f} MiB: "
        f"{600 / seconds:.0f} times real time; {events} spoofed events for 3 attacks"
    )


INPUTS = {
    long_archive: ["long"],
    day: ["day"],
    large_day: ["large day"],
    hour: ["hour"],
    fleet: ["hour"],
    month: ["3 days", "30 days"],
    ieee_8500: ["IEEE 8500"],
}


def main(parts: list, keep: Path) -> None:
    folders = {keep / name: None for part in INPUTS if part in parts for name in INPUTS[part]}
    with ProcessPoolExecutor(2) as pool:  # Nothing is timed meanwhile.
        list(pool.map(prepare, folders))
    for part in parts:
        part(*(keep / name for name in INPUTS[part]))
        sys.stdout.flush()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(part.__name__ for part in INPUTS))
    parser.add_argument("--keep", type=Path, help="a folder in which the inputs are kept")
    options = parser.parse_args()
    chosen = [globals()[name] for name in options.parts] or [
        day,
        large_day,
        hour,
        fleet,
        long_archive,
    ]
    with tempfile.TemporaryDirectory() as scratch:
        main(chosen, (options.keep or Path(scratch)).resolve())
