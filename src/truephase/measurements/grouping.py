"""Gather a stream of frames, however it is split into blocks, into whole screened windows."""

from dataclasses import dataclass, replace

import numpy as np

from truephase.arrays import Bools, Floats, Ints
from truephase.measurements.channels import Channels
from truephase.measurements.frames import Frames
from truephase.measurements.phases import Phases
from truephase.measurements.screening import FRAMES_BEFORE, own_jumps, sag_edges, screen
from truephase.measurements.windows import Windows, summarise, window_starts


@dataclass(frozen=True, eq=False)
class Grouped:
    windows: Windows
    opens_window: Bools
    """False for the later pieces of a window that was cut."""
    frozen: Bools
    """Rows by channels."""
    lost: Ints
    """How many values each channel lacked."""
    spikes: Ints
    """How many lone spikes each channel had."""
    jump_rad: Floats
    """Rows by PMUs: the largest jump of the PMU's own angles; NaN where it is not known."""
    unlocked: Bools
    """Rows by PMUs: whether it admitted lost lock in any frame."""
    phases: Phases


class Grouper:
    """Holds back the last window until a later frame shows that it is complete."""

    def __init__(
        self, channels: Channels, window_s: float, angle_sigma_rad: Floats, scatter: Floats
    ) -> None:
        self.channels, self.window_s = channels, window_s
        self.angle_sigma_rad, self.scatter = angle_sigma_rad, scatter
        self._held: list[Frames] = []
        self._done = 0  # How many held frames are there only for the screening to look back at.

    def feed(self, frames: Frames, *, last: bool = False) -> Grouped | None:
        """Take the next frames; return the windows that are now complete, if any.

        With `last`, the final window is taken as complete too.
        """
        if not len(frames):
            return self._release(0) if last and self._held else None
        if self.window_s == 0:
            return self._group(frames, 0, len(frames))
        last_ns = self._held[-1].time_ns[-1:] if self._held else frames.time_ns[:1]
        self._held.append(frames)
        if last:
            return self._release(0)
        starts = window_starts(np.concatenate([last_ns, frames.time_ns]), self.window_s)
        if len(starts) < 2:
            return None
        return self._release(len(frames) + 1 - int(starts[-1]))

    def look_back(self, frames: Frames) -> None:
        """Before any others, take frames that only give the screening its context."""
        if self.window_s and len(frames):
            self._held = [frames[-FRAMES_BEFORE:]]
            self._done = len(self._held[0])

    def _release(self, kept: int) -> Grouped | None:
        frames = Frames.joined(self._held)
        start, stop = self._done, len(frames) - kept
        self._done = min(stop, FRAMES_BEFORE)
        self._held = [frames[np.arange(stop - self._done, len(frames))]]  # A copy frees the block.
        return self._group(frames[: stop + 1], start, stop) if stop > start else None

    def _group(self, context: Frames, start: int, stop: int) -> Grouped:
        frames = context[start:stop]
        lost = np.isnan(frames.phasors)
        spikes = np.zeros(len(self.channels), int)
        frozen, breaks = None, np.zeros(0, int)
        if self.window_s:
            screened = screen(context.phasors, self.channels, self.scatter)
            spike, frozen = screened.spike[start:stop], screened.frozen[start:stop]
            spiked = np.nonzero(screened.spike & self.channels.is_voltage)
            breaks = np.flatnonzero(screened.breaks[start:stop])
            if (bad := spike | frozen).any():
                spikes = np.count_nonzero(spike & ~lost, axis=0)
                frames = replace(frames, phasors=np.where(bad, np.nan, frames.phasors))
        opening = window_starts(frames.time_ns, self.window_s)
        if len(opening) < len(frames):
            breaks = np.append(breaks, sag_edges(frames.phasors, opening, self.channels))
        starts = np.union1d(opening, breaks) if breaks.size else opening
        windows, starts = summarise(frames, starts, self.channels, self.angle_sigma_rad)
        stuck = np.zeros((len(windows), len(self.channels)), bool)
        if frozen is not None and frozen.any():
            stuck = 2 * np.add.reduceat(frozen.astype(int), starts) > windows.frames[:, None]
        opens = (
            np.isin(starts, opening) if len(starts) > len(opening) else np.ones(len(starts), bool)
        )
        missing = np.count_nonzero(lost, axis=0) if lost.any() else np.zeros_like(spikes)
        shape = windows.drift_rad_per_s.shape
        jump, unlocked = np.full(shape, np.nan), np.zeros(shape, bool)
        phases = Phases.none(shape[1])
        if self.window_s:
            phases = Phases.of(frames, self.channels)
            jumps = own_jumps(context.time_ns, context.phasors, self.channels)
            # A spike is left out, so it is no jump; and it spoils the test of the next two frames.
            for later in range(FRAMES_BEFORE):
                spoiled = spiked[0] + later < len(jumps)
                jumps[spiked[0][spoiled] + later, self.channels.pmu[spiked[1][spoiled]]] = np.nan
            jumps = jumps[start:stop]
            low, high = np.fmin.reduceat(jumps, starts), np.fmax.reduceat(jumps, starts)
            jump = np.where(high > -low, high, low)
        if frames.unlocked is not None:
            unlocked = np.logical_or.reduceat(frames.unlocked, starts)
        return Grouped(windows, opens, stuck, missing, spikes, jump, unlocked, phases)
