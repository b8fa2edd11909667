"""Correct a recording: the main job."""

from pathlib import Path
from typing import Protocol

from threadpoolctl import threadpool_limits

from truephase.batch.job import Inputs, Job
from truephase.batch.passes import Pass
from truephase.batch.results import RESULT_FILES, Collector, Progress, Result
from truephase.clocks.method import Settings
from truephase.formats import results
from truephase.formats.files import FilePath
from truephase.formats.recordings.recording import FilePaths
from truephase.formats.staging import staged_folder
from truephase.formats.tables.writing import TableWriter
from truephase.measurements.site import SiteLike, load_site

SPLIT_S = 3600.0


class Runner(Protocol):
    """Runs a job in parts, as `Cluster` does."""

    def run_job(self, job: Job, out: Path, split_s: float, progress: Progress | None) -> Result: ...


def correct(
    site: SiteLike,
    recording: FilePaths,
    *,
    out: FilePath,
    meters: FilePath | None = None,
    status: FilePath | None = None,
    calibration: FilePath | None = None,
    settings: Settings | None = None,
    cluster: Runner | None = None,
    split_s: float = SPLIT_S,
    progress: Progress | None = None,
) -> Result:
    """Judge every PMU's clock, repair the phasors, estimate the state, and write the results.

    Args:
        site: a site file, or a loaded `Site`.
        recording: one or more files of phasors, in any supported format.
        out: the folder for the results. A run that fails leaves it as it was.
        meters: smart-meter readings. Without them the model's loads stand in.
        status: reported taps, capacitor steps and switch states.
        calibration: a file that `calibrate` wrote for this site.
        settings: the window, the method and the false-alarm rate.
        cluster: a `Cluster`, to run as spans of `split_s` seconds on Dask, with the same results.
            A rerun then resumes, and a file that cannot be read is left out with a warning.
        progress: called now and then with the share done.

    Raises:
        InputError: a file cannot be used; the message says where, why and what to do.
    """
    site = load_site(site)
    job = Job.of(site.path, recording, meters, status, calibration, settings)
    if cluster is None:
        return _in_one_pass(Inputs(job, site), Path(out), progress)
    return cluster.run_job(job, Path(out), split_s, progress)


def _in_one_pass(inputs: Inputs, out: Path, progress: Progress | None) -> Result:
    recording = inputs.recording
    # The matrices are small; a second BLAS thread costs more than it gives.
    with staged_folder(out, RESULT_FILES, inputs.job.files) as stage, threadpool_limits(1, "blas"):
        run = Pass(inputs)
        with TableWriter(stage / "offsets.csv", results.OFFSETS) as offsets:
            collector = Collector(inputs, stage, offsets)
            for block in run.blocks(stage / "voltages.parquet"):
                collector.add(block.offsets, block.corrections, block.events)
                if progress:
                    done = block.offsets.time_ns[-1] - recording.first_ns
                    progress(0.8 * float(done) / max(recording.last_ns - recording.first_ns, 1))
        fitted = getattr(run.engine.method, "configurations", None)
        result = collector.finish(run.engine.open_events(final=True), run.tally(), fitted, out)
    if progress:
        progress(1.0)
    return result
