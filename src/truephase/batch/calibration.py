"""Calibrate a site from a recording that is known to be clean."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from truephase.arrays import NS
from truephase.batch.job import Inputs, Job, site_and_recording, site_for
from truephase.calibration.file import Calibration, write_calibration
from truephase.calibration.learning import learn
from truephase.errors import InputError
from truephase.formats.files import FilePath
from truephase.formats.recordings.recording import Recording
from truephase.formats.staging import staged_file
from truephase.measurements.frames import Frames
from truephase.measurements.site import SiteLike
from truephase.memory import Source, Sources, Spool

_MOST_CELLS = 4_000_000
_STRETCH_NS = 30 * NS


def calibrate(
    site: SiteLike | Sources | None,
    recording: Sources | None = None,
    *,
    out: FilePath | None = None,
    meters: Source | None = None,
    status: Source | None = None,
    window_s: float = 1.0,
) -> Calibration:
    """Learn the instruments' errors and the feeder's baseline, and write them to the file `out`.

    It is a head start for `correct` and `monitor`, which go on learning. Give their `window_s`.
    Look at the result's `warnings`: an attack present throughout `recording` becomes the norm.

    Args:
        site: a site file, or a loaded `Site`. It may be left out, as for `correct`.
        recording: one or more tables or files of phasors, from a time when the clocks were right.
        out: the JSON file to write, if any.
        meters: smart-meter readings.
        status: reported taps, capacitor steps and switch states.
        window_s: the window of the later runs, in seconds.

    Raises:
        InputError: a file cannot be used, or the recording is too short.

    Example:
        >>> learned = truephase.calibrate("site.toml", "pmu.csv", out="learned.json")
        >>> learned.frames
        80
    """
    with Spool() as spool, threadpool_limits(1, "blas"), ExitStack() as stack:
        site, files = site_and_recording(site, recording, spool)
        site, streams = site_for(site, files)
        job = Job.of(site, files, spool.path(meters, "meters"), spool.path(status, "status"))
        stage = None if out is None else stack.enter_context(staged_file(Path(out), job.files))
        inputs = Inputs(job, site, streams)
        frames = _sample(inputs.recording)
        try:
            calibration = learn(
                site,
                frames,
                inputs.meters,
                inputs.status,
                every_block=inputs.recording.frames(),
                window_s=window_s or 1.0,
            )
        except InputError as error:
            raise InputError(f"{inputs.recording.name}: {error}") from error
        if stage is not None:
            write_calibration(calibration, stage)
    return calibration


def _sample(recording: Recording) -> Frames:
    """Read all of a short recording, or evenly spread stretches of a long one."""
    stretch_ns = max(_STRETCH_NS, 30 * recording.period_ns)
    parts: list[Frames] = []
    stride = 1
    for frames in recording.frames():
        parts.append(frames)
        while True:
            parts = [p[(p.time_ns - recording.first_ns) // stretch_ns % stride == 0] for p in parts]
            parts = [part for part in parts if len(part)]
            if np.sum([part.phasors.size for part in parts]) <= _MOST_CELLS or stride > 2**40:
                break
            stride *= 2
    return Frames.joined(parts)
