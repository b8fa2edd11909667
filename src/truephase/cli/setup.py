"""Commands for getting started on a feeder: init and check."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import truephase
from truephase.cli import options
from truephase.cli.printing import say, table, warn

app = typer.Typer()


@app.command()
def init(
    feeder: Annotated[
        str, Argument(metavar="FEEDER", help="An OpenDSS script, ieee34 or ieee123.")
    ],
    out: Annotated[Path, Option(metavar="FILE", help="The site file to write.")] = Path(
        "site.toml"
    ),
    pmus: Annotated[int, Option(metavar="N", help="How many PMU places to suggest.")] = 6,
) -> None:
    """Draft a site file for a feeder, with suggested PMU places."""
    truephase.draft_site(feeder, out=out, pmus=pmus)
    say(out.read_text(encoding="utf-8"))
    say(f"Wrote {out}. Edit it, then run: truephase check {out}")


@app.command()
def check(
    site: options.SiteFile,
    calibration: options.CalibrationFile = None,
    rate: Annotated[float, Option(help="Frames a second.")] = 30.0,
    window: options.Window = 1.0,
    false_alarm_rate: options.FalseAlarmRate = 1e-4,
    metered: Annotated[bool, Option(help="Whether the loads have meters.")] = True,
) -> None:
    """Validate a site file, and give each PMU's smallest detectable offset."""
    from truephase.batch.planning import site_warnings
    from truephase.report.page import number

    loaded = truephase.load_site(site)
    settings = truephase.Settings(window_s=window, false_alarm_rate=false_alarm_rate)
    found = truephase.check_site(
        loaded, rate_hz=rate, metered=metered, calibration=calibration, settings=settings
    )
    feeder = "no feeder model"
    if network := loaded.model:
        feeder = (
            f"{len(network.node_names):,} nodes ({(~network.live).sum()} dead), "
            f"{len(network.devices):,} loads and generators, {len(network.regulators)} regulators"
        )
    say(f"{site} is valid: {feeder}, {loaded.frequency_hz:g} Hz.")
    warn(site_warnings(loaded))
    table(
        [
            "PMU",
            "channels",
            ">sigma (us)",
            ">step in one window (us)",
            ">if it lasts (us)",
            ">slow, in a day (us)",
            ">from the first frame (us)",
            ">usual bound (us)",
        ],
        (
            (
                s.pmu,
                " ".join(s.channels),
                *(
                    ["trusted", "", "", "", "", ""]
                    if s.trusted
                    else [
                        number(v, 1)
                        for v in (
                            s.sigma_us,
                            s.window_us,
                            s.lasting_us,
                            s.drift_us,
                            s.from_start_us,
                            s.bound_us,
                        )
                    ]
                ),
            )
            for s in found
        ),
    )
    say(
        f"The standard allows {loaded.microseconds(0.01):.1f} us."
        + " These follow from the stated accuracies; a calibration gives the real ones."
        * (calibration is None)
    )
