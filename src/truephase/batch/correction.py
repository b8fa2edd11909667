"""Correct a recording: the main job."""

from dataclasses import replace
from pathlib import Path
from typing import Protocol

from threadpoolctl import threadpool_limits

from truephase.batch.collecting import Collector, Progress
from truephase.batch.job import Inputs, Job, site_and_recording, site_for
from truephase.batch.passes import Pass
from truephase.batch.result import RESULT_FILES, Result, in_memory
from truephase.clocks.method import Settings
from truephase.errors import InputError
from truephase.formats.files import FilePath
from truephase.formats.staging import staged_folder
from truephase.measurements.site import SiteLike
from truephase.memory import Source, Sources, Spool

SPLIT_S = 3600.0


class Runner(Protocol):
    """Runs a job in parts, as `Cluster` does."""

    def run_job(self, job: Job, out: Path, split_s: float, progress: Progress | None) -> Result: ...


def correct(
    site: SiteLike | Sources | None,
    recording: Sources | None = None,
    *,
    out: FilePath | None = None,
    meters: Source | None = None,
    status: Source | None = None,
    calibration: FilePath | None = None,
    settings: Settings | None = None,
    cluster: Runner | None = None,
    split_s: float = SPLIT_S,
    progress: Progress | None = None,
    save_calibration: FilePath | None = None,
    frequency_hz: float | None = None,
    offsets_format: str = "csv",
    causal: bool = False,
    overrides: Source | None = None,
) -> Result:
    """Judge every PMU's clock, repair the phasors, and estimate the feeder's state.

    Each table may be a file or a DataFrame, which is never changed.

    Args:
        site: a site file, or a loaded `Site`. Without one, the recording's stations are judged
            against each other: `correct("pmu.csv", out="results")`.
        recording: one or more tables or files of phasors, or a mapping from PMUs' names to tables.
        out: the folder for the results. A run that fails leaves it as it was. Without it they are
            kept in memory.
        meters: smart-meter readings. Without them the model's loads stand in.
        status: reported taps, capacitor steps and switch states.
        calibration: a file that `calibrate` wrote for this site.
        settings: the window, the method and the false-alarm rate.
        cluster: a `Cluster`, to run as spans of `split_s` seconds on Dask, with the same results.
            A rerun then resumes, and a file that cannot be read is left out with a warning.
        progress: called now and then with the share done.
        save_calibration: a JSON file for what the run has learned, as a head start for the next.
        frequency_hz: the nominal frequency, in place of the site's or the recording's.
        offsets_format: "parquet" writes offsets.parquet in place of offsets.csv.
        causal: judge each window as the monitor would have, and not from the whole recording.
        overrides: a table of an operator's overrides, such as `export` writes.

    Raises:
        InputError: a file cannot be used; the message says where, why and what to do.

    Example:
        >>> result = truephase.correct("site.toml", "pmu.csv", meters="meters.csv", out="results")
        >>> [(event.pmu, round(event.peak_offset_rad, 1)) for event in result.events]
        [('P820', 0.5)]
    """
    with Spool() as spool:
        site, files = site_and_recording(site, recording, spool)
        site, streams = site_for(site, files, frequency_hz)
        tables = spool.path(meters, "meters"), spool.path(status, "status")
        job = Job.of(site, files, *tables, calibration, settings)
        job = replace(job, offsets_format=offsets_format, causal=causal)
        if overrides is not None:
            job = replace(job, overrides=Path(spool.path(overrides, "overrides")))
        job = _saving(job, save_calibration)
        folder = spool.folder / ".results" if out is None else Path(out)
        if cluster is None:
            result = in_one_pass(Inputs(job, site, streams), folder, progress)
        else:
            result = cluster.run_job(job, folder, split_s, progress)
        summary = (folder / "summary.json").read_text(encoding="utf-8")
        if (plain := spool.plain(summary)) != summary:
            (folder / "summary.json").write_text(plain, encoding="utf-8")
        result = replace(result, warnings=tuple(map(spool.plain, result.warnings)))
        return in_memory(result) if out is None else result


def _saving(job: Job, save_calibration: FilePath | None) -> Job:
    if save_calibration is not None:
        if not job.settings.window_s or job.settings.method != "joint":
            raise InputError(
                "--save-calibration: nothing is learned with --window 0 or with the paper's "
                "methods. Leave the option out."
            )
        job = replace(job, save_calibration=Path(save_calibration))
    return job


def in_one_pass(inputs: Inputs, out: Path, progress: Progress | None = None) -> Result:
    """Run a job from its first frame to its last, in this process."""
    recording, engine = inputs.recording, inputs.engine()
    # The matrices are small; a second BLAS thread costs more than it gives.
    with staged_folder(out, RESULT_FILES, inputs.job.files) as stage, threadpool_limits(1, "blas"):
        run = Pass(inputs, engine.fitter)
        with Collector(inputs, engine, stage) as collector:
            for assessment in run.assessments(stage / "voltages.parquet"):
                collector.add(assessment)
                if progress:
                    done = assessment.windows.first_ns[-1] - recording.first_ns
                    progress(0.8 * float(done) / max(recording.last_ns - recording.first_ns, 1))
        result = collector.finish(run.tally(), out)
    if progress:
        progress(1.0)
    return result
