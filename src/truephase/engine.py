"""Frames in; offsets, verdicts, corrections, states and events out. Files and streams share it."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field

import numpy as np

from truephase.arrays import unit
from truephase.calibration.file import Calibration
from truephase.clocks.assessment import States
from truephase.clocks.fitting import Fitter
from truephase.clocks.method import Settings
from truephase.cycles.corrections import Corrections
from truephase.cycles.retiming import Retiming
from truephase.estimation.instruments import ErrorModel
from truephase.events.episodes import Event
from truephase.measurements.frames import Frames, MeterReadings, StatusChanges
from truephase.measurements.overrides import Override, Overrides
from truephase.measurements.site import Site
from truephase.tracking.outputs import Offsets, Tracked
from truephase.tracking.tracker import Tracker


@dataclass(frozen=True, eq=False)
class Block:
    """What the engine found in the windows that one call completed."""

    offsets: Offsets
    corrections: Corrections
    states: States
    events: list[Event]
    """The episodes that ended here; `Engine.open_events` gives the others."""
    tracked: Tracked = field(repr=False)
    """The pieces of the windows, for the monitor. It is not part of the public interface."""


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
        self.site, self.settings, self.calibration = site, settings or Settings(), calibration
        self.errors = calibration.error_model(site) if calibration else ErrorModel.stated(site)
        self.fitter = Fitter(site, self.errors, self.settings)
        self._meters, self._status = MeterReadings.none(), StatusChanges.none()
        self.use(meters=meters, status=status)
        self._start_tracking()

    def _start_tracking(self) -> None:
        remembers = self.settings.window_s > 0 and self.fitter.method.accumulates
        learned = self.calibration.baseline_for(self.site) if self.calibration else None
        self.tracker = Tracker(
            self.site, self.settings, self.errors.angle_sigma_rad, learned, remembers=remembers
        )
        self.tracker.overrides = self.fitter.overrides
        self._states: States | None = None

    def overrule(self, overrides: Sequence[Override]) -> None:
        """Replace the operators' overrides. It is not part of the public interface."""
        self.tracker.overrides = self.fitter.overrides = Overrides(self.site.pmu_names, overrides)

    def use(
        self, *, meters: MeterReadings | None = None, status: StatusChanges | None = None
    ) -> None:
        """Replace the meter readings, the status changes or both. What is not given stands."""
        self._meters = self._meters if meters is None else meters
        self._status = self._status if status is None else status
        self.fitter.method.use(self._meters, self._status)

    def feed(self, frames: Frames, *, last: bool = False) -> Block | None:
        """Take the next frames; return the results of the windows that they complete, if any.

        A window is complete once a later frame has come, or with `last`. One in which a clock may
        have begun to go wrong waits for up to two more, to tell that from a spike.
        """
        assessment, states = self.fitter.feed(frames, last=last) or (None, None)
        if states is not None:
            self._states = self._states.followed_by(states) if self._states else states
        if (tracked := self.tracker.feed(assessment, last=last)) is None:
            return None
        assert self._states is not None
        time_ns = tracked.offsets.time_ns
        count = self._states.time_ns.searchsorted(time_ns[-1], side="right")
        states, self._states = self._states[:count], self._states[count:]
        if tracked.clock_rad.any():
            turn = tracked.clock_rad[time_ns.searchsorted(states.time_ns)]
            states.volts[turn != 0] *= unit(-turn[turn != 0])[:, None]
        return Block(tracked.offsets, tracked.corrections, states, tracked.events, tracked)

    def preview(self, frames: Frames) -> Block | None:
        """Judge some frames as if they were all there is, leaving the run's memory alone."""
        aside = copy(self)
        aside.fitter = copy(self.fitter)
        aside.fitter.start_afresh()
        aside._start_tracking()
        aside.tracker.restore(self.tracker.save_episodes(), self.tracker.save_learning())
        block = aside.feed(frames, last=True)
        self.fitter.method.forget()
        return block

    def flush(self) -> Block | None:
        """Judge the last window without waiting for a later frame."""
        nothing = Frames(np.zeros(0, np.int64), np.zeros((0, len(self.site.channels)), complex))
        return self.feed(nothing, last=True)

    def open_events(self, *, final: bool = False) -> list[Event]:
        """Return the episodes that no block has reported; `final` says that no frames follow."""
        return self.tracker.open_events(final=final)


def corrected(
    site: Site, frames: Frames, corrections: Corrections, *, around: Frames | None = None
) -> Frames:
    """Return `frames` with the spoofed PMUs' angles turned back.

    Values measured a quarter of a cycle or more from their stamps go back to their true instants.
    They are taken from `frames`, or from the longer run `around` them; NaN marks where there
    are none.

    Args:
        site: the site that the frames were read for.
        frames: times by channels, in volts and amperes.
        corrections: those of the blocks that cover these frames.
        around: a longer run of frames that holds them.

    Example:
        >>> block = truephase.Engine(site).feed(frames, last=True)
        >>> repaired = truephase.corrected(site, frames, block.corrections)
        >>> column = site.channel_names.index("P820.VA")
        >>> print(np.angle(frames.phasors[-1, column] / repaired.phasors[-1, column]).round(1))
        0.5
    """
    turn = unit(-corrections.at(frames.time_ns))[:, site.channels.pmu]
    phasors, source = frames.phasors * turn.astype(frames.phasors.dtype), around or frames
    for pmu in {shift.pmu for shift in corrections.shifts} if len(frames) else ():
        shifts = [shift for shift in corrections.shifts if shift.pmu == pmu]
        retiming = Retiming.of(shifts, frames.time_ns, source.time_ns, site.frequency_hz)
        for channel in np.flatnonzero(site.channels.pmu == pmu) if retiming.replaced.any() else ():
            phasors[retiming.replaced, channel] = retiming.phasors(source.phasors[:, channel])
    return Frames(frames.time_ns, phasors, frames.unlocked)
