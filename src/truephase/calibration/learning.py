"""Make a calibration: from frames known to be clean, or from what a run has learned."""

from collections.abc import Iterable
from contextlib import ExitStack
from itertools import chain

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
from truephase.tracking.hindsight import Hindsight
from truephase.tracking.pooling import Rows
from truephase.tracking.priors import PASSING_WEIGHT_S
from truephase.tracking.state import Learned
from truephase.tracking.tracker import Tracker
from truephase.tracking.variables import Variables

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
    tracker.intake.asks_the_model = False  # The user vouches for the levels.
    sample, times = Sample(), list[int]()
    with ExitStack() as stack:
        hindsight, blocks = Hindsight(tracker, stack), iter(every_block or [frames])
        block: Frames | None = next(blocks)
        while block is not None:
            following = next(blocks, None)
            times += block.time_ns[[0, -1]].tolist()
            if fitted := fitter.feed(block, last=following is None):
                hindsight.add(fitted[0])
            block = following
        for tracked in hindsight.tracked():
            sample.add(tracked.assessment.windows, tracked.assessment.is_ordinary)
    assert hindsight.estimate is not None
    if hindsight.estimate.model.used.any(axis=1).sum() < 2:
        raise InputError("no two PMUs have usable data. Choose another recording.")
    calibration = calibration_of(site, errors, times[0], times[-1], fitter.quality.frames)
    not_learned = _not_learned(site, tracker.setup.variables, hindsight.estimate.rows, fitter)
    return calibration.holding(site, hindsight.head_start()).model_copy(
        update={
            "warnings": (*warnings, *_event_warnings(tracker.open_events(final=True))),
            "not_learned": tuple(not_learned),
            "model_findings": tuple(chain(*sample.findings(site, meters, status))),
        }
    )


def calibration_from_run(
    site: Site, errors: ErrorModel, learned: Learned, first_ns: int, last_ns: int, frames: int
) -> Calibration:
    """Return what a run has learned. Its clocks were repaired, so it need not be clean."""
    return calibration_of(site, errors, first_ns, last_ns, frames).holding(site, learned)


def _event_warnings(events: list[Event]) -> list[str]:
    warnings: dict[tuple[str, str], str] = {}
    for event in events:
        if event.kind == "spoofed":
            warnings[event.pmu, event.kind] = (
                f"{event.pmu}'s clock jumps in this recording at {iso_time(event.start_ns)}, so it "
                "may not be clean. Those windows were repaired."
            )
        elif event.kind == "fault":
            warnings[event.pmu, event.kind] = (
                f"{event.pmu}: {event.detail}. Mend the wiring or the site file, and calibrate "
                "again."
            )
    return list(warnings.values())


def _not_learned(site: Site, variables: Variables, rows: Rows, fitter: Fitter) -> list[str]:
    found, windows = [], int(rows.windows.sum())
    unseen = np.unique(variables.channel[np.isnan(rows.values).all(axis=0)])
    if unseen.size:
        found.append(f"{listed([site.channel_names[c] for c in unseen])}: there was no sound data.")
    if windows < 5 * len(variables):
        found.append(
            f"How the angles move with the load: {windows:,} windows are few for "
            f"{len(variables)} weights."
        )
    if rows.last_ns[-1] - rows.first_ns[0] < PASSING_WEIGHT_S * NS:
        found.append("Slow wander, and other loads and sun than the recording's: those take hours.")
    if misfit := fitter.quality.misfit_frames:
        found.append(f"The instruments' errors in {misfit:,} frames that the model does not fit.")
    return found
