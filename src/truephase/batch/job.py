"""What to correct: file names and settings, and those files once read."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import cast

import numpy as np

from truephase._version import __version__
from truephase.arrays import NS, iso_time
from truephase.calibration.file import Calibration, load_calibration
from truephase.clocks.method import Settings
from truephase.engine import Engine
from truephase.errors import InputError
from truephase.formats.files import FilePath
from truephase.formats.meters.readings import read_meters_noting
from truephase.formats.meters.status import read_status_noting
from truephase.formats.notes import Notes
from truephase.formats.overrides import read_overrides
from truephase.formats.recordings.inference import nominal_frequency_hz, site_content
from truephase.formats.recordings.opening import FilePaths, as_paths, open_streams
from truephase.formats.recordings.recording import Recording
from truephase.formats.recordings.stream import Stream
from truephase.measurements.frames import MeterReadings, StatusChanges
from truephase.measurements.site import (
    Site,
    SiteLike,
    checked_site,
    is_site_file,
    load_site,
    settings_of,
    table_settings,
)
from truephase.measurements.spec import SiteSpec
from truephase.memory import Sources, Spool


@dataclass(frozen=True)
class Sketch:
    """A site that no file holds as it is, in a form that can be sent to a worker."""

    path: Path
    spec: SiteSpec
    is_file: bool

    @staticmethod
    def of(site: Site) -> "Sketch":
        return Sketch(site.path, site.spec, site.is_file)

    def absolute(self) -> "Sketch":
        return replace(self, path=self.path.absolute())

    def loaded(self) -> Site:
        return replace(
            checked_site(self.path, self.spec.model_dump(exclude_unset=True)), is_file=self.is_file
        )


def site_and_recording(
    first: SiteLike | Sources | None, second: Sources | None, spool: Spool
) -> tuple[SiteLike | None, FilePaths]:
    """Sort out arguments that are a site and a recording, or files whose first may be a site."""
    if second is not None:
        return cast("SiteLike | None", first), spool.paths(second)
    files = [] if first is None or isinstance(first, Site) else as_paths(spool.paths(first))
    site = files.pop(0) if files and is_site_file(files[0]) else None
    if site is None and (misplaced := [path for path in files if path.suffix.lower() == ".toml"]):
        raise InputError(f"{misplaced[0]}: a site file must be the first argument. Put it there.")
    if not files:
        raise InputError("No recording was given. Name at least one file.")
    return site, files


def site_for(
    site: SiteLike | None, recording: FilePaths, frequency_hz: float | None = None
) -> tuple[Site, list[Stream]]:
    """Return the site to judge a recording by, and the recording's streams if it opened them.

    Without a site, the recording's own stations make one. Unless the site or its model states a
    frequency, the recording's nominal frequency is taken, if it shows one.
    """
    if frequency_hz is not None and not 10 <= frequency_hz <= 1000:
        raise InputError(f"--frequency: {frequency_hz} is out of range. Give 50 or 60.")
    paths, streams = as_paths(recording), list[Stream]()
    if site is None or (content := table_settings(site)) is not None:
        path, keys = (
            (paths[0], {}) if site is None else (Path(cast("FilePath", site)), content or {})
        )
        streams = open_streams(paths, settings_of(path, keys).recording)
        inferred = checked_site(path, keys | site_content(streams, paths[0]))
        site = replace(inferred, is_file=site is not None)
    site = load_site(site)
    is_stated = site.spec.frequency_hz or (site.model and site.model.states_frequency)
    if frequency_hz is None and not is_stated:
        with suppress(InputError):  # Whoever reads the files next says what is wrong with them.
            opened = streams or open_streams(paths[:1], site.spec.recording)
            streams = opened if len(paths) == 1 else streams
            frequency_hz = nominal_frequency_hz(opened)
    return site if frequency_hz is None else site.at_frequency(frequency_hz), streams


@dataclass(frozen=True)
class Job:
    site: Path | Sketch
    recording: tuple[Path, ...]
    meters: Path | None
    status: Path | None
    calibration: Path | None
    settings: Settings
    save_calibration: Path | None = None
    left_out: tuple[str, ...] = ()
    """Why some of the files that were named are not in `recording`."""
    offsets_format: str = "csv"
    causal: bool = False
    """Whether each window is judged from those before it alone, as the monitor does."""
    overrides: Path | None = None

    def __post_init__(self) -> None:
        if self.offsets_format not in ("csv", "parquet"):
            raise InputError(
                f"--offsets: {self.offsets_format!r} is no format. Give csv or parquet."
            )

    @staticmethod
    def of(
        site: FilePath | Site,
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
            Sketch.of(site) if isinstance(site, Site) else Path(site),
            files,
            optional(meters),
            optional(status),
            optional(calibration),
            settings or Settings(),
        )

    @property
    def site_file(self) -> Path | None:
        site = self.site
        return site if isinstance(site, Path) else site.path if site.is_file else None

    def load_site(self) -> Site:
        return load_site(self.site) if isinstance(self.site, Path) else self.site.loaded()

    @property
    def files(self) -> list[Path]:
        named = (self.site_file, *self.recording, self.meters, self.status, self.calibration)
        return [path for path in (*named, self.overrides) if path is not None]

    def absolute(self) -> "Job":
        """Return this job for a worker, whose working directory may be another."""
        optional = {
            key: path.absolute()
            for key in ("meters", "status", "calibration", "save_calibration", "overrides")
            if (path := getattr(self, key))
        }
        recording = tuple(path.absolute() for path in self.recording)
        return replace(self, site=self.site.absolute(), recording=recording, **optional)


class Inputs:
    """A job's files, read and checked."""

    def __init__(self, job: Job, site: Site | None = None, streams: Sequence[Stream] = ()) -> None:
        """`site` and `streams` are the job's own, if they are at hand."""
        self.job, self.site, self._streams = job, site or job.load_site(), list(streams)
        self.meter_notes, self.status_notes, self.override_notes = Notes(), Notes(), Notes()
        self.meters, self.status = MeterReadings.none(), StatusChanges.none()
        self.calibration: Calibration | None = None
        if job.calibration is not None:
            self.calibration = load_calibration(job.calibration)
            self.calibration.error_model(self.site, job.calibration)
        if job.meters is not None and self.site.has_model:
            span_ns = self.recording.first_ns, self.recording.last_ns
            self.meters = read_meters_noting(self.site, job.meters, self.meter_notes, span_ns)
        if job.status is not None and self.site.has_model:
            self.status = read_status_noting(self.site, job.status, self.status_notes)
        path = job.overrides
        self.overrides = read_overrides(self.site, path, self.override_notes) if path else []

    @cached_property
    def recording(self) -> Recording:
        return Recording(self.site, self.job.recording, self._streams)

    @cached_property
    def fingerprint(self) -> str:
        """Changes whenever a rerun could give another result."""
        stats = [path.stat() for path in self.job.files if path.exists()]
        files = [(stat.st_size, stat.st_mtime_ns) for stat in stats]
        described = repr(
            (
                __version__,
                self.job.settings,
                self.job.offsets_format,
                self.job.causal,
                self.site.spec,
                files,
                [p.name for p in self.job.files],
            )
        )
        model = np.round(self.site.model.voltages, 3).tobytes() if self.site.model else b""
        return hashlib.sha256(described.encode() + model).hexdigest()[:24]

    @property
    def wants_voltages(self) -> bool:
        return self.site.has_model and self.job.settings.voltages_every_s is not None

    def engine(self) -> Engine:
        engine = Engine(
            self.site,
            meters=self.meters,
            status=self.status,
            calibration=self.calibration,
            settings=self.job.settings,
        )
        if not engine.tracker.remembers and any(own.action == "accept" for own in self.overrides):
            raise InputError(
                f"{self.job.overrides}: 'accept' needs the tracker, which --window 0 and the "
                "paper's methods do not use. Remove those rows, or leave out the option."
            )
        engine.overrule(self.overrides)
        return engine

    def warnings(self) -> list[str]:
        """Return what a user should know about the inputs."""
        found = [f"A file was left out: {reason}" for reason in self.job.left_out]
        found += self.site.model.warnings if self.site.model else ()
        found += self.meter_notes.warnings + self.status_notes.warnings
        found += self.override_notes.warnings + self.recording.notes.warnings
        if self.calibration is not None:
            found += [f"From the calibration: {text}" for text in self.calibration.warnings]
            if self.calibration.baseline and not self.calibration.suits_baseline(self.site):
                found.append(
                    "The calibration's baseline was learned on other channels, "
                    "so it is learned afresh. Calibrate again for a head start."
                )
        found += self._overrides_told()
        found += frequency_warnings(self.site, self.recording.streams)
        if not self.site.has_model:
            if self.job.meters or self.job.status:
                found.append("Meters and switch states were not used: they need a 'feeder'.")
        elif self.job.meters is None:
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

    def _overrides_told(self) -> list[str]:
        first_ns, last_ns = self.recording.first_ns, self.recording.last_ns
        held = [own for own in self.overrides if own.start_ns <= last_ns and own.end_ns > first_ns]
        if self.overrides and not held:
            return ["No override falls within the recording. Check their times and time zone."]
        return [f"An operator's override: {own.text}" for own in held]


def frequency_warnings(site: Site, streams: Sequence[Stream]) -> list[str]:
    """Offsets in microseconds are only as right as the nominal frequency."""
    if not site.has_model and site.spec.frequency_hz is None:
        return [
            "The nominal frequency is not known, so 60 Hz was taken. If it is 50 Hz, give "
            "--frequency 50: the angles stand, but the microseconds do not."
        ]
    declared = nominal_frequency_hz(streams)
    if declared and abs(declared - site.frequency_hz) > 1:
        return [
            f"The recording is of {declared:g} Hz, but {site.frequency_hz:g} Hz was taken, so the "
            f"microseconds are wrong. Set 'frequency_hz = {declared:g}' in the site file."
        ]
    return []
