"""Frames in; offsets, verdicts, corrections, states and events out. Files and streams share it."""

from copy import copy
from dataclasses import dataclass, field

import numpy as np

from truephase.arrays import NS, Bools, Ints, equal_rows, unit
from truephase.clocks.assessment import Assessment, States
from truephase.clocks.method import Settings, make_method
from truephase.errors import InputError
from truephase.estimation.instruments import ErrorModel
from truephase.measurements.frames import Frames, MeterReadings, StatusChanges
from truephase.measurements.grouping import Grouped, Grouper
from truephase.measurements.site import Site
from truephase.measurements.windows import GRID_SLACK_NS, Windows
from truephase.tracking.calibration import Calibration
from truephase.tracking.corrections import Corrections
from truephase.tracking.episodes import Event
from truephase.tracking.tracker import Offsets, Tracker


@dataclass(frozen=True, eq=False)
class Block:
    """What the engine found in the windows that one call completed."""

    offsets: Offsets
    corrections: Corrections
    states: States
    events: list[Event]
    """The episodes that ended here; `Engine.open_events` gives the others."""
    _assessment: Assessment = field(repr=False)
    _windows: Windows = field(repr=False)


@dataclass
class Quality:
    """Running counts of what was wrong with the frames."""

    lost: Ints
    spikes: Ints
    frames: int = 0
    misfit_frames: int = 0

    def add(self, other: "Quality") -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)


class Engine:
    """Judges a stream of frames. How the stream is split into blocks does not matter."""

    def __init__(
        self,
        site: Site,
        *,
        meters: MeterReadings | None = None,
        status: StatusChanges | None = None,
        calibration: Calibration | None = None,
        settings: Settings | None = None,
    ) -> None:
        self.site, self.settings = site, settings or Settings()
        errors = calibration.error_model(site) if calibration else ErrorModel.stated(site)
        self.errors = errors
        self.method = make_method(site, errors, self.settings)
        self.use(meters=meters, status=status)
        self._start_afresh()

    def _start_afresh(self) -> None:
        site, errors, window_s = self.site, self.errors, self.settings.window_s
        remembers = window_s > 0 and self.method.accumulates
        self.tracker = Tracker(site, self.settings.false_alarm_rate, remembers=remembers)
        self._grouper = Grouper(site.channels, window_s, errors.angle_sigma_rad, errors.scatter)
        self.quality = Quality(*np.zeros((2, len(site.channels)), int))
        self._last_ns = self._last_state = np.iinfo(np.int64).min

    def use(
        self, *, meters: MeterReadings | None = None, status: StatusChanges | None = None
    ) -> None:
        """Replace the meter readings and the status changes."""
        self.method.use(meters or MeterReadings.none(), status or StatusChanges.none())

    def feed(self, frames: Frames, *, last: bool = False) -> Block | None:
        """Take the next frames; return the results of the windows that they complete, if any.

        A window is complete once a later frame has come, or with `last`.
        """
        if frames.phasors.shape != (len(frames), len(self.site.channels)):
            raise InputError(
                f"The phasors have shape {frames.phasors.shape}. Give one row for each time and "
                f"one column for each of the site's {len(self.site.channels)} channels."
            )
        if len(frames):
            if frames.time_ns[0] <= self._last_ns or (np.diff(frames.time_ns) <= 0).any():
                raise InputError("The frames' times do not rise. Sort them, and drop repeats.")
            self._last_ns = int(frames.time_ns[-1])
        return self._judge(self._grouper.feed(frames, last=last))

    def _look_back(self, frames: Frames) -> None:
        """Start in mid-recording, just after `frames`."""
        self._grouper.look_back(frames)
        if len(frames) and self.settings.voltages_every_s:
            self._last_state = int(self._state_period(frames.time_ns[-1:])[0])

    def _preview(self, frames: Frames) -> Block | None:
        """Judge some frames as if they were all there is, leaving the run's memory alone."""
        aside = copy(self)
        aside._start_afresh()
        return aside.feed(frames, last=True)

    def flush(self) -> Block | None:
        """Judge the last window without waiting for a later frame."""
        nothing = Frames(np.zeros(0, np.int64), np.zeros((0, len(self.site.channels)), complex))
        return self.feed(nothing, last=True)

    def open_events(self, *, final: bool = False) -> list[Event]:
        """Return the episodes that no block has reported; `final` says that no frames follow."""
        return self.tracker.open_events(final=final)

    def _judge(self, grouped: Grouped | None) -> Block | None:
        if grouped is None:
            return None
        windows, channels = grouped.windows, self.site.channels
        assessment, states = self.method.assess(windows, self._wants_state(grouped))
        assessment.opens_window[:] = grouped.opens_window
        stuck = np.flatnonzero(grouped.frozen.any(axis=1))
        for group in equal_rows(grouped.frozen[stuck]):
            frozen = np.flatnonzero(grouped.frozen[stuck[group[0]]])
            for pmu in np.unique(channels.pmu[frozen]).tolist():
                labels = ", ".join(channels.labels[c] for c in frozen if channels.pmu[c] == pmu)
                assessment.mark_fault(stuck[group], pmu, f"frozen channel: {labels} never changes")
        offsets, corrections, events = self.tracker.feed(assessment)
        # Without a reference, the state is on some PMU's clock, less what is known of its offset.
        adrift = np.flatnonzero(states.clock_pmu >= 0)
        known = corrections.at(states.time_ns[adrift])[
            np.arange(adrift.size), states.clock_pmu[adrift]
        ]
        states.volts[adrift] *= unit(-known)[:, None]
        frames, misfit = int(windows.frames.sum()), int(windows.frames @ assessment.misfit)
        self.quality.add(Quality(grouped.lost, grouped.spikes, frames, misfit))
        return Block(offsets, corrections, states, events, assessment, windows)

    def _wants_state(self, grouped: Grouped) -> Bools:
        every_s = self.settings.voltages_every_s
        if not every_s:
            return grouped.opens_window & (every_s is not None)
        period = self._state_period(grouped.windows.first_ns)
        wanted = grouped.opens_window & (period != np.append(self._last_state, period[:-1]))
        self._last_state = int(period[-1])
        return np.asarray(wanted)

    def _state_period(self, time_ns: Ints) -> Ints:
        every_ns = max(round((self.settings.voltages_every_s or 0) * NS), 1)
        return np.asarray((time_ns + GRID_SLACK_NS) // every_ns)


def corrected(site: Site, frames: Frames, corrections: Corrections) -> Frames:
    """Return `frames` with the spoofed PMUs' angles turned back."""
    turn = unit(-corrections.at(frames.time_ns))[:, site.channels.pmu]
    return Frames(frames.time_ns, frames.phasors * turn.astype(frames.phasors.dtype))
