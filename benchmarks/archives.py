"""Whole processes on flawed feeders: an hour beside PyArrow, more cores, and a large feeder."""

import shutil
import sys
import tempfile
from pathlib import Path

import common
import days
import pyarrow.parquet as pq

import truephase
from truephase.simulation.scenario import FLAWS

FLEET = 12
COPY = {
    ".parquet": "import sys, pyarrow.parquet as p; p.write_table(p.read_table(sys.argv[1]), sys.argv[2])",  # noqa: E501
    ".csv": "import sys, pyarrow.csv as c; c.write_csv(c.read_csv(sys.argv[1]), sys.argv[2])",
}


def prepare(folder: Path, seconds: float, solve_every_s: float) -> None:
    """Simulate three attacks at 60 frames a second, and calibrate on the minutes before."""
    site = truephase.load_site(folder / "site.toml")
    settings = {"seconds": seconds, "rate": 60, "baseline_s": 120, "solve_every_s": solve_every_s}
    attacks = common.three_attacks(site.pmu_names, min(seconds, 3600))
    scenario = truephase.make_scenario(**FLAWS | settings, attacks=attacks)
    files = truephase.simulate(site, scenario, out=folder)
    truephase.calibrate(site, files.baseline, meters=files.meters, out=folder / "calibration.json")
    # As PyArrow itself would have written it.
    pq.write_table(pq.read_table(files.recording), folder / "archive.parquet")


def command(name: str, folder: Path, recording: str = "archive.parquet") -> list:
    inputs = [folder / "site.toml", folder / recording, "--meters", folder / "meters.csv"]
    if name == "calibrate":
        return ["-m", "truephase", name, *inputs, "--out", folder / "learned.json"]
    inputs += ["--calibration", folder / "calibration.json"]
    return ["-m", "truephase", name, *inputs, "--out", folder / "out"]


def megabytes(*paths: Path) -> float:
    return sum(path.stat().st_size for path in paths) / 1e6


def hour(folder: Path) -> None:
    print("An hour of IEEE 123, 8 PMUs at 60 frames a second:")
    prepare(folder, 3600, 5)
    truephase.convert(folder / "archive.parquet", folder / "archive.csv")
    for suffix, script in COPY.items():
        recording = folder / f"archive{suffix}"
        copy_s, _ = common.whole_process("-c", script, recording, folder / f"copy{suffix}")
        seconds, memory = common.whole_process(*command("correct", folder, recording.name))
        print(
            f"  {suffix[1:]:8}{megabytes(recording):4.0f} MB: {seconds:.1f} s and {memory:.0f} MiB,"
            f" {seconds / copy_s:.2f} times PyArrow's copy ({copy_s:.1f} s); writes"
            f" {megabytes(*(folder / 'out').iterdir()):.0f} MB"
        )
    start_s, _ = common.whole_process("-c", "import truephase.batch.correction, opendssdirect")
    print(f"  of which imports take {start_s:.1f} s")


def day(folder: Path) -> None:
    """At a frame a second every frame is a window, so the tracker's cost shows."""
    print("A day of IEEE 123, 8 PMUs at a frame a second:")
    site_file = folder / "site.toml"
    site_file.write_text(site_file.read_text().replace("interval_s = 900", "interval_s = 3600"))
    site = truephase.load_site(site_file)
    scenario = days.day(site, 0, rate=1, solve_every_s=60, baseline_s=0)
    files = truephase.simulate(site, scenario, out=folder)
    pq.write_table(pq.read_table(files.recording), recording := folder / "archive.parquet")
    copy_s, _ = common.whole_process("-c", COPY[".parquet"], recording, folder / "copy.parquet")
    modelled = [site_file, recording, "--meters", files.meters, "--voltages-every", 3600]
    for title, inputs in (("no model", [recording]), ("its model", modelled)):
        line = ["-m", "truephase", "correct", *inputs, "--out", folder / "out"]
        seconds, memory = common.whole_process(*line, repeats=2)
        print(
            f"  {title}: {seconds:.1f} s and {memory:.0f} MiB, {seconds / copy_s:.1f} times a copy"
        )
    print(f"  {megabytes(recording):.0f} MB, which PyArrow copies in {copy_s:.1f} s")


def calibration(folder: Path) -> None:
    scenario = truephase.make_scenario(**FLAWS, seconds=3600, rate=60, solve_every_s=5)
    files = truephase.simulate(folder / "site.toml", scenario, out=folder)
    learn = command("calibrate", folder, files.recording.name)
    calibrate_s, _ = common.whole_process(*learn, repeats=2)
    (folder / "learned.json").replace(folder / "calibration.json")
    correct_s, _ = common.whole_process(
        *command("correct", folder, files.recording.name), repeats=2
    )
    print(f"A clean hour: calibrate {calibrate_s:.1f} s, {calibrate_s / correct_s:.2f} of correct")


def on_two_workers(title: str, out: Path, alone: list, together: list) -> None:
    seconds = []
    for arguments, one_core in ((alone, True), (together, False)):
        shutil.rmtree(out, ignore_errors=True)
        seconds.append(common.whole_process(*arguments, repeats=1, one_core=one_core))
    (one_s, memory), (two_s, _) = seconds
    print(
        f"{title}: {one_s:.1f} s and {memory:.0f} MiB on one core, {two_s:.1f} s on two workers: "
        f"{one_s / two_s:.2f} times faster"
    )


def fleet(folder: Path) -> None:
    prepare(folder, 3600, 5)
    entry = 'site = "site.toml"\nrecording = "archive.parquet"\nmeters = "meters.csv"\n'
    entry += 'calibration = "calibration.json"\n'
    (folder / "fleet.toml").write_text(
        "".join(f'[[feeder]]\nname = "f{k}"\n{entry}' for k in range(FLEET))
    )
    run = ["-m", "truephase", "fleet", folder / "fleet.toml", "--out", folder / "out", "--workers"]
    on_two_workers(f"{FLEET} one-hour feeders", folder / "out", [*run, 0], [*run, 2])


def ten_hours(folder: Path) -> None:
    prepare(folder, 36000, 15)
    run = command("correct", folder)
    on_two_workers("Ten hours of one feeder", folder / "out", run, [*run, "--workers", 2])


def large_feeder(folder: Path) -> None:
    if script := common.public_feeder("IEEE 8500"):
        (folder / "site.toml").unlink()
        truephase.draft_site(script, out=folder / "site.toml", pmus=30)
        prepare(folder, 600, 10)
        seconds, memory = common.whole_process(*command("correct", folder), repeats=1)
        events = (folder / "out/events.csv").read_text().count(",spoofed,")
        print(
            f"IEEE 8500, 30 PMUs, ten minutes: {seconds:.1f} s and {memory:.0f} MiB: "
            f"{600 / seconds:.0f} times real time; {events} spoofed events for 3 attacks"
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or [
        "hour",
        "day",
        "calibration",
        "fleet",
        "ten_hours",
        "large_feeder",
    ]:
        with tempfile.TemporaryDirectory() as name:
            (Path(name) / "site.toml").write_text(common.site_text("ieee123", exact=False))
            globals()[part](Path(name))
        sys.stdout.flush()
