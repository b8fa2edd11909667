"""Calibrate a site from a recording that is known to be clean."""

from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from truephase.arrays import NS
from truephase.batch.job import Inputs, Job, site_and_recording, site_for
from truephase.calibration.file import Calibration, write_calibration
from truephase.calibration.learning import learn
from truephase.errors import InputError
from truephase.formats.files import FilePath
from truephase.formats.recordings.opening import FilePaths
from truephase.formats.recordings.recording import Recording
from truephase.formats.staging import staged_file
from truephase.measurements.frames import Frames
from truephase.measurements.site import SiteLike

_MOST_CELLS = 4_000_000
_STRETCH_NS = 30 * NS


def calibrate(
    site: SiteLike | FilePaths | None,
    recording: FilePaths | None = None,
    *,
    out: FilePath,
    meters: FilePath | None = None,
    status: FilePath | None = None,
    window_s: float = 1.0,
) -> Calibration:
    """Learn the instruments' errors and the feeder's baseline, and write them to the file `out`.

    It is a head start for `correct` and `monitor`, which go on learning. Give their `window_s`.
    Look at the result's `warnings`: an attack present throughout `recording` becomes the norm.

    Args:
        site: a site file, or a loaded `Site`. It may be left out, as for `correct`.
        recording: one or more files of phasors, from a time when the clocks were right.
        out: the JSON file to write.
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
    site, recording = site_and_recording(site, recording)
    site, streams = site_for(site, recording)
    job = Job.of(site, recording, meters, status)
    inputs = Inputs(job, site, streams)
    with staged_file(Path(out), job.files) as stage, threadpool_limits(1, "blas"):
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
