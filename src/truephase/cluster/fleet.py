"""Correct a fleet of feeders from one manifest."""

import glob
import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import pyarrow as pa
from pydantic import Field, ValidationError

from truephase.batch.collecting import Progress
from truephase.batch.correction import SPLIT_S
from truephase.batch.job import Job
from truephase.batch.result import Result
from truephase.clocks.method import Settings
from truephase.cluster.archive import Archive
from truephase.cluster.cluster import Cluster
from truephase.cluster.tasks import open_tasks
from truephase.errors import InputError, SiteError
from truephase.formats.files import FilePath
from truephase.formats.staging import staged_file
from truephase.formats.tables.writing import write_table
from truephase.measurements.site import read_toml
from truephase.measurements.spec import Section


class _Entry(Section):
    name: str
    site: str
    recording: str | Annotated[list[str], Field(min_length=1)]
    meters: str | None = None
    status: str | None = None
    calibration: str | None = None


class _Manifest(Section):
    feeder: Annotated[list[_Entry], Field(min_length=1)]


@dataclass(frozen=True)
class FeederReport:
    """A row of `fleet.csv`."""

    name: str
    state: Literal["done", "done before", "failed"]
    events: int
    message: str
    """The verdict in a sentence, or what went wrong."""
    warnings: tuple[str, ...]


def correct_fleet(
    manifest: FilePath,
    *,
    out: FilePath,
    settings: Settings | None = None,
    cluster: Cluster | None = None,
    split_s: float = SPLIT_S,
    progress: Progress | None = None,
    offsets_format: str = "csv",
) -> list[FeederReport]:
    """Correct every feeder of a manifest into a folder of its name under `out`.

    A feeder that fails is reported, and the rest finish. A rerun skips what is done and unchanged.

    Args:
        manifest: a TOML file with a `[[feeder]]` table for each.
        out: the folder for the feeders' folders and `fleet.csv`.
        settings: the window, the method and the false-alarm rate.
        cluster: where to run; by default on Dask if it is installed.
        split_s: the time that one task covers, in seconds.
        progress: called now and then with the share done.
        offsets_format: "csv" or "parquet".

    Returns:
        The rows of `fleet.csv`.

    Raises:
        InputError: the manifest cannot be used, or the scheduler does not answer.

    Example:
        >>> entry = 'feeder = [{name = "north", site = "site.toml", recording = "pmu.csv"}]'
        >>> _ = Path("fleet.toml").write_text(entry)
        >>> here = truephase.Cluster(workers=0)
        >>> truephase.correct_fleet("fleet.toml", out="fleet", cluster=here)[0].state
        'done'
    """
    out, jobs = Path(out), _read_manifest(Path(manifest), settings or Settings())
    reports: dict[str, FeederReport] = {}
    shares: dict[str, float] = {}

    def done(name: str, result: Any) -> None:
        reports[name] = _report(name, result)
        advance(name, 1.0)

    def advance(name: str, share: float) -> None:
        shares[name] = share
        if progress:
            progress(sum(shares.values()) / len(jobs))

    with staged_file(out / "fleet.csv", [Path(manifest)]) as stage:
        cluster = cluster or Cluster.if_available()
        with open_tasks(cluster.workers, cluster.scheduler) as tasks:
            for name, job in jobs.items():
                job = replace(job, offsets_format=offsets_format)
                Archive(
                    tasks, job, out / name, split_s, partial(done, name), partial(advance, name)
                )
            tasks.run()
        ordered = [reports[name] for name in jobs]
        columns = {
            key: pa.array([getattr(r, key) for r in ordered])
            for key in ("name", "state", "events", "message")
        }
        write_table(
            stage, columns | {"warnings": pa.array([" ".join(r.warnings) for r in ordered])}
        )
    return ordered


def _report(name: str, result: Any) -> FeederReport:
    if isinstance(result, Result):
        return FeederReport(name, "done", len(result.events), result.headline, result.warnings)
    if isinstance(result, dict):
        return FeederReport(
            name,
            "done before",
            result["counts"]["events"],
            result["verdict"],
            tuple(result["warnings"]),
        )
    return FeederReport(
        name, "failed", 0, str(result) if isinstance(result, InputError) else repr(result), ()
    )


def _read_manifest(path: Path, settings: Settings) -> dict[str, Job]:
    try:
        entries = _Manifest.model_validate(read_toml(path)).feeder
    except ValidationError as error:
        keys = ", ".join(_Entry.model_fields)
        problems = [f"{'.'.join(map(str, e['loc']))}: {e['msg']}." for e in error.errors()]
        raise SiteError(
            path, [f"{text} Each [[feeder]] takes {keys}." for text in problems]
        ) from error
    names = [entry.name.lower() for entry in entries]
    if problems := [
        f"feeder {entry.name!r}: give each a name of its own, of letters, digits, '-' and '_'."
        for entry in entries
        if not re.fullmatch(r"\w[\w -]*", entry.name) or names.count(entry.name.lower()) > 1
    ]:
        raise SiteError(path, problems)

    def beside(name: str | None) -> Path | None:
        return None if name is None else path.parent / name

    def matching(patterns: str | list[str]) -> tuple[Path, ...]:
        return tuple(
            path.parent / name
            for pattern in ([patterns] if isinstance(patterns, str) else patterns)
            for name in sorted(glob.glob(pattern, root_dir=path.parent)) or [pattern]  # noqa: PTH207
        )

    return {
        e.name: Job(
            path.parent / e.site,
            matching(e.recording),
            beside(e.meters),
            beside(e.status),
            beside(e.calibration),
            settings,
        )
        for e in entries
    }
