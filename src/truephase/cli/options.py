"""Arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

SiteFile = Annotated[Path, Argument(metavar="SITE", help="The site file.")]
Recordings = Annotated[
    list[Path],
    Argument(metavar="RECORDING...", help="Phasor tables, packet captures or COMTRADE records."),
]
OutFolder = Annotated[Path, Option("--out", metavar="DIR", help="The folder for the results.")]
Meters = Annotated[Path | None, Option("--meters", metavar="FILE", help="Smart-meter readings.")]
Status = Annotated[
    Path | None,
    Option("--status", metavar="FILE", help="Known taps, capacitor steps and switch states."),
]
CalibrationFile = Annotated[
    Path | None, Option("--calibration", metavar="FILE", help="A file from 'truephase calibrate'.")
]
Window = Annotated[
    float,
    Option(
        "--window", metavar="SECONDS", help="Frames are averaged over this; 0 judges each alone."
    ),
]
FalseAlarmRate = Annotated[
    float, Option("--false-alarm-rate", metavar="RATE", help="For one clean PMU in one window.")
]
SiteOption = Annotated[
    Path | None,
    Option("--site", metavar="SITE", help="Use this site file's names and time settings."),
]
Seed = Annotated[int, Option("--seed", min=0, help="Seeds everything random.")]
Workers = Annotated[
    int | None,
    Option("--workers", min=0, metavar="N", help="Processes of a local Dask cluster; 0 uses none."),
]
Scheduler = Annotated[
    str | None, Option("--scheduler", metavar="ADDRESS", help="Run on an existing Dask cluster.")
]
Split = Annotated[
    float | None,
    Option(
        "--split", metavar="SECONDS", help="The time that one task covers, in steps of ten minutes."
    ),
]
Method = Annotated[
    str, Option("--method", metavar="NAME", help="joint, probing, golden or alternating.")
]
Json = Annotated[bool, Option("--json", help="Print the summary as JSON, and nothing else.")]
Unwanted = StrEnum("Unwanted", ["spoofed", "fault", "unknown"])
FailOn = Annotated[
    list[Unwanted] | None,
    Option("--fail-on", help="Exit with status 3 if a PMU ends up so. It may be repeated."),
]
Probe = Annotated[float, Option("--probe", metavar="RAD", help="The probing method's probe size.")]
VoltagesEvery = Annotated[
    float,
    Option(
        "--voltages-every",
        metavar="SECONDS",
        help="Write the state only this often; 0 is every window.",
    ),
]
Voltages = Annotated[bool, Option("--voltages/--no-voltages", help="Write voltages.parquet.")]
SiteAndRecordings = Annotated[
    list[Path],
    Argument(
        metavar="[SITE] RECORDING...",
        help="A site file, if there is one; then phasor tables, captures or COMTRADE records.",
    ),
]
Frequency = Annotated[
    float | None,
    Option("--frequency", metavar="HZ", help="The nominal frequency, if nothing else gives it."),
]
OffsetsFormat = Annotated[
    str,
    Option(metavar="csv|parquet", help="The format of the offsets; Parquet suits a long archive."),
]
