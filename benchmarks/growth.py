"""How time and memory grow with a long table's rows, and with the days of a meter file."""

import tempfile
from pathlib import Path

import common
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as csv

import truephase
from truephase.simulation.scenario import FLAWS

METERS, INTERVAL_S = 10_000, 3600
PLAIN = csv.WriteOptions(quoting_style="none")


def compare(title: str, *runs: list) -> None:
    (first_s, first), (second_s, second) = (
        common.whole_process("-m", "truephase", "correct", *run, repeats=1) for run in runs
    )
    print(
        f"{title}: {second_s:.1f} s against {first_s:.1f} s, {second_s / first_s:.2f} times; "
        f"{second:.0f} MiB against {first:.0f}, {second / first:.2f} times",
        flush=True,
    )


def long_table(site: truephase.Site, frames: truephase.Frames, path: Path) -> Path:
    """A row for each channel at each time."""
    time = pa.array(frames.time_ns // 1000, pa.timestamp("us", "UTC")).cast(pa.string())
    row, channel = np.divmod(np.arange(frames.phasors.size), len(site.channel_names))
    columns = {
        "time": time.take(row),
        "pmu": pa.array([name[:-3] for name in site.channel_names]).take(channel),
        "channel": pa.array([name[-2:] for name in site.channel_names]).take(channel),
        "magnitude": np.abs(frames.phasors).ravel(),
        "angle_deg": np.angle(frames.phasors, deg=True).ravel(),
    }
    csv.write_csv(pa.table(columns), path, PLAIN)
    return path


def meter_file(folder: Path, first: str, days: int, name: str) -> list:
    """Hourly readings in local time. The meters share the model's loads evenly."""
    site = truephase.load_site(folder / "site.toml")
    loads = [device for device in site.network.devices if device.sign > 0]
    owner = np.arange(METERS) % len(loads)
    kw = np.array([site.network.leg_powers[load.legs].real.sum() / 1e3 for load in loads])
    hours = np.datetime64(first, "s") + np.arange(24 * days) * INTERVAL_S
    local = pc.local_timestamp(pa.array(hours, pa.timestamp("s", "America/New_York")))
    meter, hour = np.divmod(np.arange(METERS * len(hours)), len(hours))
    share = (
        np.random.default_rng(0).uniform(0.5, 1.5, meter.size) / np.bincount(owner)[owner][meter]
    )
    columns = {
        "meter": pa.array([f"M{k}" for k in range(METERS)]).take(meter),
        "time": local.cast(pa.string()).take(hour),
        "kw": (kw[owner][meter] * share).round(3),
    }
    csv.write_csv(pa.table(columns), folder / f"{name}.csv", PLAIN)
    return ["--meters", folder / f"{name}.csv"]


def write_site(folder: Path) -> truephase.Site:
    text = common.site_text("ieee123", exact=False)
    loads = [d.name for d in common.paper_site("ieee123", exact=False).network.devices]
    text = text.replace("interval_s = 900", f'interval_s = {INTERVAL_S}\ntimezone = "US/Eastern"')
    names = "".join(f'M{k} = "{loads[k % len(loads)]}"\n' for k in range(METERS))
    (folder / "site.toml").write_text(f"{text}\n[meters.names]\n{names}")
    return truephase.load_site(folder / "site.toml")


def main(folder: Path) -> None:
    site, out = write_site(folder), ["--out", folder / "out"]

    def recorded(start: str, seconds: int) -> list:
        scenario = truephase.make_scenario(**FLAWS, start=start, seconds=seconds, solve_every_s=10)
        return [site.path, truephase.simulate(site, scenario, out=folder / start[:10]).recording]

    frames = truephase.read_frames(site, recorded("2026-06-01T12:00:00Z", 3000)[1])
    tables = (
        long_table(site, own, folder / f"long{len(own)}.csv") for own in (frames[:9000], frames)
    )
    compare("Ten times a long table's rows", *([site.path, table, *out] for table in tables))
    autumn, summer = recorded("2026-11-01T12:00:00Z", 60), recorded("2026-08-01T12:00:00Z", 60)
    week = [*summer, *meter_file(folder, "2026-07-29", 7, "week"), *out]
    compare(
        f"Seventy days of {METERS} meters against seven",
        week,
        [*summer, *meter_file(folder, "2026-06-29", 70, "season"), *out],
    )
    change = [*autumn, *meter_file(folder, "2026-10-29", 7, "change"), *out]
    compare("The week of the autumn clock change against another", week, change)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
