"""Commands on recordings: correct, calibrate, convert, inspect."""

import json
import math
from dataclasses import astuple
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import truephase
from truephase.cli import options
from truephase.cli.printing import (
    fail_on,
    notes,
    progress_bar,
    say,
    show_result,
    table,
    verdicts_of,
    warn,
)
from truephase.cluster.tasks import start_method
from truephase.importing import import_lightly

if TYPE_CHECKING:
    from truephase.batch.inspection import Inspection

app = typer.Typer()


@app.command()
def correct(
    files: options.SiteAndRecordings,
    out: options.OutFolder,
    meters: options.Meters = None,
    status: options.Status = None,
    calibration: options.CalibrationFile = None,
    window: options.Window = 1.0,
    method: options.Method = "joint",
    false_alarm_rate: options.FalseAlarmRate = 1e-4,
    voltages_every: options.VoltagesEvery = 0.0,
    voltages: options.Voltages = True,
    probe: options.Probe = 0.2,
    seed: options.Seed = 0,
    split: options.Split = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    save_calibration: Annotated[
        Path | None, Option(metavar="FILE.json", help="Save what the run learns, for the next.")
    ] = None,
    frequency: options.Frequency = None,
    offsets: options.OffsetsFormat = "csv",
    causal: Annotated[
        bool, Option("--causal", help="Judge each window as the monitor would have.")
    ] = False,
    overrides: Annotated[
        Path | None, Option(metavar="FILE", help="A table of an operator's overrides.")
    ] = None,
    as_json: options.Json = False,
    refused: options.FailOn = None,
) -> None:
    """Judge every PMU's clock, repair the phasors and estimate the feeder's state."""
    if on_dask := (split, workers, scheduler) != (None, None, None):
        start_method(workers, scheduler)
    import_lightly(has_model=files[0].suffix.lower() == ".toml")
    settings = truephase.Settings(
        window_s=window,
        method=method,
        false_alarm_rate=false_alarm_rate,
        voltages_every_s=voltages_every if voltages else None,
        probe_rad=probe,
        seed=seed,
    )
    with progress_bar("Correcting") as progress:
        result = truephase.correct(
            files,
            out=out,
            meters=meters,
            status=status,
            calibration=calibration,
            settings=settings,
            cluster=truephase.Cluster(workers=workers, scheduler=scheduler) if on_dask else None,
            split_s=3600.0 if split is None else split,
            progress=progress,
            save_calibration=save_calibration,
            frequency_hz=frequency,
            offsets_format=offsets,
            causal=causal,
            overrides=overrides,
        )
    if as_json:
        warn(result.warnings)
        print(json.dumps(result.summary, indent=2))
    else:
        show_result(result)
    fail_on(refused, verdicts_of(result.summary))


@app.command()
def calibrate(
    files: options.SiteAndRecordings,
    out: Annotated[Path, Option(metavar="FILE.json", help="The calibration to write.")],
    meters: options.Meters = None,
    status: options.Status = None,
    window: options.Window = 1.0,
) -> None:
    """Learn the instruments and the feeder from a clean recording, as a head start."""
    import_lightly(has_model=files[0].suffix.lower() == ".toml")
    calibration = truephase.calibrate(files, out=out, meters=meters, status=status, window_s=window)
    table(
        ["channel", ">ratio error (%)", ">angle error (deg)", ">scatter (%)", ">scatter (deg)"],
        (
            (
                c.name,
                f"{100 * (c.ratio - 1):+z.3f}",
                f"{math.degrees(c.angle_rad):+z.3f}",
                f"{100 * c.magnitude_scatter:.3f}",
                f"{math.degrees(c.angle_scatter_rad):.3f}",
            )
            for c in calibration.channels
        ),
    )
    warn(calibration.warnings)
    notes("Not learned, and left for the runs to learn", calibration.not_learned)
    notes("The model seems wrong", calibration.model_findings)
    say(f"Calibrated on {calibration.frames:,} frames; written to {out}.")


@app.command()
def convert(
    recording: options.Recordings,
    out: Annotated[Path, Argument(metavar="OUT", help="A .csv or .parquet file.")],
    site: options.SiteOption = None,
) -> None:
    """Write a recording of any format as a standard phasor table."""
    converted = truephase.convert(recording, out, site=site)
    warn(converted.warnings)
    warn(f"dropped {count:,}: {reason}" for reason, count in converted.dropped_rows.items())
    say(f"Wrote {converted.rows:,} rows of {len(converted.signals)} phasors to {out}.")


@app.command()
def inspect(
    recording: options.Recordings,
    site: options.SiteOption = None,
    write: Annotated[
        Path | None, Option(metavar="SITE.toml", help="Put the mapping in this site file.")
    ] = None,
) -> None:
    """Show what recordings and meter files hold, how they were read, and a mapping to paste."""
    from truephase.arrays import iso_time

    found = truephase.inspect(recording, site=site, write=write)
    if not (found.frames or found.registers):
        say(f"{', '.join(found.formats)}: not readable as a recording yet")
        table(
            ["column", "first cells"],
            ((column[0], ", ".join(column[1:])) for column in found.columns),
        )
        warn(found.warnings)
        return
    if found.frames:
        _show_recording(found)
    if found.registers:
        say(f"{found.formats[-1]}: {len(found.registers):,} registers")
        table(
            ["meter", "register", ">readings", "first", "last", ">median"],
            (
                (
                    r.meter,
                    r.label,
                    f"{r.readings:,}",
                    *(iso_time(t)[:16] for t in (r.first_ns, r.last_ns)),
                    f"{r.median:g}",
                )
                for r in found.registers[:40]
            ),
        )
    say("How your files were read:")
    table(["file", "subject", "read as", "evidence", "key"], map(astuple, found.decisions))
    warn(found.warnings)
    if found.frames:
        say(f"# For the site file:\n\n{found.mapping}")


def _show_recording(found: "Inspection") -> None:
    from truephase.arrays import iso_time

    say(f"{', '.join(found.formats)}: {found.frames:,} frames, {found.rate_hz:.4g} a second")
    say(f"from {iso_time(found.first_ns)} to {iso_time(found.last_ns)}")
    say(f"gaps: {found.gaps:,}" + f", the longest {found.longest_gap_s:.3f} s" * bool(found.gaps))
    for text, count in (found.counts or {"quality flags": 0}).items():
        say(f"{text}: {count:,}")
    table(
        ["station", "channel", "taken for", ">mean magnitude", ">first angle (deg)", ">lost"],
        (
            (
                c.station,
                c.name,
                (c.label or "") + "?" * c.guessed,
                f"{c.magnitude:.6g}",
                f"{c.first_angle_deg:.3f}",
                f"{c.lost_share:.1%}",
            )
            for c in found.channels
        ),
    )
