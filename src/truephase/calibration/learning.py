"""Make a calibration: from frames known to be clean, or from what a run has learned."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from truephase.arrays import NS, iso_time
from truephase.calibration.file import Calibration, calibration_of
from truephase.calibration.standing import learn_standing_errors
from truephase.clocks.fitting import Fitter
from truephase.clocks.method import Settings
from truephase.diagnosis.model import Sample
from truephase.errors import InputError, listed
from truephase.estimation.instruments import ErrorModel
from truephase.events.episodes import Event
from truephase.measurements.frames import Frames, MeterReadings, StatusChanges
from truephase.measurements.site import Site
from truephase.tracking.assumptions import WEIGHTS_MEMORY_S
from truephase.tracking.tracker import Tracker

LEAST_FRAMES = 30  # Fewer leave a channel's scatter unsure by over a fifth.


def learn(
    site: Site,
    frames: Frames,
    meters: MeterReadings,
    status: StatusChanges,
    *,
    every_block: Iterable[Frames] | None = None,
    window_s: float = 1.0,
) -> Calibration:
    """Return the calibration of `site`: the instruments' standing errors, then the baseline.

    `frames` may be only a sample of a long recording, if `every_block` gives the whole.

    Raises:
        InputError: the recording is too short, or no two PMUs have data together.
    """
    if len(frames) < LEAST_FRAMES:
        raise InputError(
            f"the recording has {len(frames)} frames. Give at least {LEAST_FRAMES}, and "
            "several minutes if you can."
        )
    errors, warnings = learn_standing_errors(site, frames, meters, status)
    # The later runs get the errors as the file gives them, and so must this one.
    standing = calibration_of(site, errors, 0, 0, 0)
    settings = Settings(window_s=window_s, voltages_every_s=None)
    fitter = Fitter(site, standing.error_model(site), settings)
    fitter.method.use(meters, status)
    tracker = Tracker(site, settings, fitter.errors.angle_sigma_rad, None, remembers=True)
    tracker.clocks.known_clean = True
    events, sample, times = list[Event](), Sample(), list[int]()
    blocks = iter([frames] if every_block is None else every_block)
    block: Frames | None = next(blocks)
    while block is not None:
        following = next(blocks, None)
        times += block.time_ns[[0, -1]].tolist()
        fitted = fitter.feed(block, last=following is None)
        if tracked := tracker.feed(fitted and fitted[0], last=following is None):
            events += tracked.events
            assessed = tracked.assessment
            sample.add(assessed.windows, assessed.is_ordinary)
        block = following
    events += tracker.open_events(final=True)
    tracker.clocks.learn_the_rest()
    baseline = tracker.clocks.memory.baseline
    if tracker.clocks.signature.has_angle(np.isfinite(baseline.anchor)).sum() < 2:
        raise InputError("no two PMUs have usable data. Choose another recording.")
    baseline.origin, baseline.origin_ns, baseline.settled = baseline.anchor.copy(), times[-1], True
    baseline.origin_drift_rad[:] = baseline.origin_variance[:] = 0
    calibration = calibration_of(site, errors, times[0], times[-1], fitter.quality.frames)
    return with_baseline(calibration, site, tracker).model_copy(
        update={
            "warnings": (*warnings, *_event_warnings(events)),
            "not_learned": tuple(_not_learned(site, tracker, fitter, times[-1] - times[0])),
            "model_findings": tuple(sample.findings(site, meters, status)),
        }
    )


def with_baseline(calibration: Calibration, site: Site, tracker: Tracker) -> Calibration:
    """Return `calibration` with what the tracker has learned, less what it has yet to confirm."""
    baseline = tracker.clocks.memory.baseline
    if baseline.set_aside is not None and not baseline.rows:
        baseline = replace(baseline, scatter=baseline.set_aside, rows=baseline.set_aside_rows)
    baseline = replace(baseline, waiting=[], set_aside=None, set_aside_rows=0.0)
    return calibration.holding(site, baseline)


def calibration_from_run(
    site: Site, errors: ErrorModel, tracker: Tracker, first_ns: int, last_ns: int, frames: int
) -> Calibration:
    """Return what a run has learned. Its episodes were never learned, so it need not be clean."""
    return with_baseline(calibration_of(site, errors, first_ns, last_ns, frames), site, tracker)


def _event_warnings(events: list[Event]) -> list[str]:
    warnings: dict[tuple[str, str], str] = {}
    for event in events:
        if event.kind == "spoofed":
            warnings[event.pmu, event.kind] = (
                f"{event.pmu}'s clock jumps in this recording at {iso_time(event.start_ns)}, so it "
                "may not be clean. Those windows were left out."
            )
        elif event.kind == "fault":
            warnings[event.pmu, event.kind] = (
                f"{event.pmu}: {event.detail}. Mend the wiring or the site file, and calibrate "
                "again."
            )
    return list(warnings.values())


def _not_learned(site: Site, tracker: Tracker, fitter: Fitter, span_ns: int) -> list[str]:
    baseline, signature = tracker.clocks.memory.baseline, tracker.clocks.signature
    found = []
    unseen = np.unique(signature.channel[np.isnan(baseline.anchor)])
    if unseen.size:
        found.append(f"{listed([site.channel_names[c] for c in unseen])}: there was no sound data.")
    if baseline.rows < 5 * len(signature):
        found.append(
            f"How the angles move with the load: {baseline.rows:,.0f} windows are few for "
            f"{len(signature)} weights."
        )
    if span_ns < WEIGHTS_MEMORY_S * NS or baseline.rows * baseline.spacing_s < WEIGHTS_MEMORY_S / 2:
        found.append("Slow wander, and other loads and sun than the recording's: those take hours.")
    if misfit := fitter.quality.misfit_frames:
        found.append(f"The instruments' errors in {misfit:,} frames that the model does not fit.")
    return found
