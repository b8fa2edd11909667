"""Commands that run many tasks: study and fleet."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import truephase
from truephase.cli import options
from truephase.cli.printing import fail_on, progress_bar, say, table, verdicts_of, warn
from truephase.cluster.tasks import start_method
from truephase.errors import InputError
from truephase.importing import import_lightly

app = typer.Typer()


def _cluster(workers: int | None, scheduler: str | None) -> "truephase.Cluster":
    if workers is None and scheduler is None:
        return truephase.Cluster.if_available()
    return truephase.Cluster(workers=workers, scheduler=scheduler)


def _show(rows: list[dict[str, Any]], title: str | None = None) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "-" if math.isnan(value) else f"{value:.4g}"
        return str(value)

    header = [">" * (not isinstance(value, str)) + key for key, value in rows[0].items()]
    if title:
        say(title)
    table(header, ([cell(value) for value in row.values()] for row in rows))


@app.command()
def study(
    site: Annotated[
        str, Argument(metavar="SITE|paper", help="A site file, or 'paper' to reproduce the paper.")
    ],
    out: options.OutFolder = Path("truephase-study"),
    method: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Repeat it to compare methods.  [default: joint]"),
    ] = None,
    attack: Annotated[
        list[str] | None, Option(metavar="PMU=RAD", help="In place of the paper's scenarios.")
    ] = None,
    trials: Annotated[int, Option(help="Trials in each cell.")] = 100,
    seed: options.Seed = 0,
    false_alarm_rate: options.FalseAlarmRate = 1e-4,
    probe: options.Probe = 0.2,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Score methods by Monte Carlo trials, or reproduce the paper's tables and figures."""
    cluster = _cluster(workers, scheduler)
    settings = truephase.Settings(seed=seed, false_alarm_rate=false_alarm_rate, probe_rad=probe)
    if site == "paper":
        if method or attack or settings != truephase.Settings(seed=seed):
            raise InputError(
                "'study paper' fixes its methods, attacks and settings. Leave those options out."
            )
        _paper(out, trials, seed, cluster)
        return
    try:
        shifts = {text.rpartition("=")[0]: float(text.rpartition("=")[2]) for text in attack or []}
    except ValueError:
        raise InputError("--attack: not an attack. Write it as P816=0.3.") from None
    methods = [name for text in method or ["joint"] for name in text.split(",")]
    with progress_bar("Trials") as progress:
        rows = truephase.study(
            site,
            out=out,
            methods=methods,
            shifts_rad=shifts,
            trials=trials,
            settings=settings,
            cluster=cluster,
            progress=progress,
        )
    _show([{key: value for key, value in vars(row).items() if key != "trials"} for row in rows])
    say(f"Wrote {out / 'study.csv'}.")


def _paper(out: Path, trials: int, seed: int, cluster: "truephase.Cluster") -> None:
    from truephase.studies.reproduction import TITLES

    with progress_bar("Trials") as progress:
        found = truephase.study_paper(
            out=out, trials=trials, seed=seed, cluster=cluster, progress=progress
        )
    for name, rows in found.tables.items():
        _show(rows, TITLES[name])
    for method, missed in found.missed.items():
        say(
            f"{method} in Tables III and IV: largest PMD {missed:g}, mean PFD "
            f"{found.false_alarms[method]:.3g}"
        )
    warn(found.warnings)
    say(f"The tables and figures are in {out}.")


@app.command()
def fleet(
    manifest: Annotated[
        Path, Argument(metavar="MANIFEST", help="A TOML file with a [[feeder]] table for each.")
    ],
    out: options.OutFolder,
    window: options.Window = 1.0,
    method: options.Method = "joint",
    false_alarm_rate: options.FalseAlarmRate = 1e-4,
    voltages_every: options.VoltagesEvery = 0.0,
    voltages: options.Voltages = True,
    split: options.Split = 3600.0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    offsets: options.OffsetsFormat = "csv",
    as_json: options.Json = False,
    refused: options.FailOn = None,
) -> None:
    """Correct many feeders. A rerun resumes, and one bad feeder does not stop the rest."""
    start_method(workers, scheduler)
    import_lightly(has_model=workers == 0)
    settings = truephase.Settings(
        window_s=window,
        method=method,
        false_alarm_rate=false_alarm_rate,
        voltages_every_s=voltages_every if voltages else None,
    )
    with progress_bar("Feeders") as progress:
        reports = truephase.correct_fleet(
            manifest,
            out=out,
            settings=settings,
            cluster=_cluster(workers, scheduler),
            split_s=split or 3600.0,
            offsets_format=offsets,
            progress=progress,
        )
    summaries = {
        r.name: json.loads((out / r.name / "summary.json").read_text(encoding="utf-8"))
        for r in reports
        if r.state != "failed"
    }
    warn(f"{report.name}: {text}" for report in reports for text in report.warnings)
    if as_json:
        rows = [asdict(report) | {"summary": summaries.get(report.name)} for report in reports]
        print(json.dumps({"feeders": rows}, indent=2))
    else:
        table(
            ["feeder", "state", ">events", "verdict"],
            ((r.name, r.state, str(r.events), r.message) for r in reports),
        )
        say(f"Results are in {out}; see fleet.csv.")
    if failed := [f"{r.name}: {r.message}" for r in reports if r.state == "failed"]:
        raise InputError("\n".join([f"{len(failed)} of {len(reports)} feeders failed.", *failed]))
    fail_on(refused, (verdict for own in summaries.values() for verdict in verdicts_of(own)))
