"""What to correct: file names and settings, and those files once read."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from truephase._version import __version__
from truephase.arrays import NS, iso_time
from truephase.clocks.method import Settings
from truephase.engine import Engine
from truephase.formats.files import FilePath
from truephase.formats.meters.readings import read_meters_noting
from truephase.formats.meters.status import read_status_noting
from truephase.formats.recordings.recording import FilePaths, Recording, as_paths
from truephase.formats.recordings.stream import Notes
from truephase.measurements.frames import MeterReadings, StatusChanges
from truephase.measurements.site import Site, load_site
from truephase.tracking.calibration import Calibration, load_calibration


@dataclass(frozen=True)
class Job:
    site: Path
    recording: tuple[Path, ...]
    meters: Path | None
    status: Path | None
    calibration: Path | None
    settings: Settings
    save_calibration: Path | None = None
    left_out: tuple[str, ...] = ()
    """Why some of the files that were named are not in `recording`."""

    @staticmethod
    def of(
        site: FilePath,
        recording: FilePaths,
        meters: FilePath | None,
        status: FilePath | None,
        calibration: FilePath | None = None,
        settings: Settings | None = None,
    ) -> "Job":
        def optional(path: FilePath | None) -> Path | None:
            return None if path is None else Path(path)

        files = tuple(as_paths(recording))
        return Job(
            Path(site),
            files,
            optional(meters),
            optional(status),
            optional(calibration),
            settings or Settings(),
        )

    @property
    def files(self) -> list[Path]:
        named = (self.site, *self.recording, self.meters, self.status, self.calibration)
        return [path for path in named if path is not None]

    def absolute(self) -> "Job":
        """Return this job for a worker, whose working directory may be another."""
        optional = {
            key: path.absolute()
            for key in ("meters", "status", "calibration", "save_calibration")
            if (path := getattr(self, key))
        }
        recording = tuple(path.absolute() for path in self.recording)
        return replace(self, site=self.site.absolute(), recording=recording, **optional)


class Inputs:
    """A job's files, read and checked."""

    def __init__(self, job: Job, site: Site | None = None) -> None:
        self.job, self.site = job, site or load_site(job.site)
        self.meter_notes, self.status_notes = Notes(), Notes()
        self.meters, self.status = MeterReadings.none(), StatusChanges.none()
        self.calibration: Calibration | None = None
        if job.calibration is not None:
            self.calibration = load_calibration(job.calibration)
            self.calibration.error_model(self.site, job.calibration)
        if job.meters is not None:
            self.meters = read_meters_noting(self.site, job.meters, self.meter_notes)
        if job.status is not None:
            self.status = read_status_noting(self.site, job.status, self.status_notes)

    @cached_property
    def recording(self) -> Recording:
        return Recording(self.site, self.job.recording)

    @cached_property
    def fingerprint(self) -> str:
        """Changes whenever a rerun could give another result."""
        stats = [path.stat() for path in self.job.files if path.exists()]
        files = [(stat.st_size, stat.st_mtime_ns) for stat in stats]
        described = repr(
            (
                __version__,
                self.job.settings,
                self.site.spec,
                files,
                [p.name for p in self.job.files],
            )
        )
        model = np.round(self.site.network.voltages, 3).tobytes()
        return hashlib.sha256(described.encode() + model).hexdigest()[:24]

    @property
    def wants_voltages(self) -> bool:
        return self.site.has_model and self.job.settings.voltages_every_s is not None

    def engine(self) -> Engine:
        return Engine(
            self.site,
            meters=self.meters,
            status=self.status,
            calibration=self.calibration,
            settings=self.job.settings,
        )

    def warnings(self) -> list[str]:
        """Return what a user should know about the inputs."""
        found = [f"A file was left out: {reason}" for reason in self.job.left_out]
        found += self.meter_notes.warnings + self.recording.notes.warnings
        if self.calibration is not None:
            found += [f"From the calibration: {text}" for text in self.calibration.warnings]
            if self.calibration.baseline and not self.calibration.suits_baseline(self.site):
                found.append(
                    "The calibration's baseline was learned on other channels or another "
                    "reference, so it is learned afresh. Calibrate again for a head start."
                )
        if self.job.meters is None:
            found.append("No meter file: the model's loads stand in, with wide uncertainty.")
        elif len(times := self.meters.time_ns):
            slack = round(max(2 * self.site.spec.meters.interval_s, 900) * NS)
            if (
                times.min() > self.recording.first_ns + slack
                or times.max() < self.recording.last_ns - slack
            ):
                found.append(
                    f"The meter readings ({iso_time(times.min())} to {iso_time(times.max())}) do "
                    "not cover the recording, so they count for less. Check their time zone."
                )
        return found
