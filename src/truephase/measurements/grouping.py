"""Gather a stream of frames, however it is split into blocks, into whole screened windows."""

from dataclasses import dataclass, replace

import numpy as np

from truephase.arrays import Bools, Complexes, Floats, Ints
from truephase.measurements.channels import Channels
from truephase.measurements.frames import Frames
from truephase.measurements.jumps import FRAMES_BEFORE, advances, jumps_in, lone_jumps
from truephase.measurements.liveness import de_energised, held
from truephase.measurements.phases import Phases
from truephase.measurements.screening import sag_edges, spikes_and_breaks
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
    step: Floats
    """And by two: the size and the variance of a lone jump into the row's first frame, or NaN."""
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
        channels, frames = self.channels, context[start:stop]
        lost = np.isnan(frames.phasors)
        opening = window_starts(frames.time_ns, self.window_s)
        spikes, cuts, lone = np.zeros(len(channels), int), [opening], []
        frozen = jumps = None
        if self.window_s:
            edges = np.append(start + opening, stop)
            phasors, spike, frozen, breaks = self._screened(context.phasors, edges)
            if spike.any():
                spikes = np.count_nonzero(spike[start:stop] & ~lost, axis=0)
            jumps = jumps_in(context.time_ns, advances(phasors, channels))
            lone = list(lone_jumps(context.time_ns, phasors, jumps, edges, channels))
            cuts += [
                np.flatnonzero(breaks[start:stop]),
                np.array([j.frame - start for j in lone], int),
            ]
            frames = replace(frames, phasors=phasors[start:stop])
        if len(opening) < len(frames):
            cuts.append(sag_edges(frames.phasors, opening, channels))
        starts = np.unique(np.concatenate(cuts)) if any(map(len, cuts[1:])) else opening
        windows, starts = summarise(frames, starts, channels, self.angle_sigma_rad)
        stuck = np.zeros((len(windows), len(channels)), bool)
        if frozen is not None and frozen.any():
            stuck = _stuck(np.where(frozen, context.phasors, np.nan)[start:stop], starts)
        opens = (
            np.isin(starts, opening) if len(starts) > len(opening) else np.ones(len(starts), bool)
        )
        missing = np.count_nonzero(lost, axis=0) if lost.any() else np.zeros_like(spikes)
        shape = windows.drift_rad_per_s.shape
        jump, unlocked = np.full(shape, np.nan), np.zeros(shape, bool)
        step, phases = np.full((*shape, 2), np.nan, np.float32), Phases.none(shape[1])
        if jumps is not None:
            phases, jumps = Phases.of(frames, channels), jumps[start:stop]
            low, high = np.fmin.reduceat(jumps, starts), np.fmax.reduceat(jumps, starts)
            jump = np.where(high > -low, high, low)
        for frame, pmu, *measured in lone:
            step[np.searchsorted(starts, frame - start), pmu] = measured
        if frames.unlocked is not None:
            unlocked = np.logical_or.reduceat(frames.unlocked, starts)
        return Grouped(windows, opens, stuck, missing, spikes, jump, step, unlocked, phases)

    def _screened(self, phasors: Complexes, edges: Ints) -> tuple[Complexes, Bools, Bools, Bools]:
        """Return the values to use; which were spikes, or held; and the frames of gross changes.

        A de-energised terminal is given no voltage, and no current.
        """
        channels = self.channels
        if (frozen := held(phasors, channels)).any():
            phasors = np.where(frozen, np.nan, phasors)
        if (dead := de_energised(phasors, edges, channels, self.scatter)).any():
            nothing = np.where(channels.is_voltage, 0, np.nan).astype(phasors.dtype)
            phasors = np.where(dead[:, channels.pmu], nothing, phasors)
        spike, breaks = spikes_and_breaks(phasors, channels, self.scatter)
        return np.where(spike, np.nan, phasors) if spike.any() else phasors, spike, frozen, breaks


def _stuck(repeats: Complexes, starts: Ints) -> Bools:
    """Return rows by channels: whether most frames repeat one value. The others are NaN."""
    count, sizes = (
        np.add.reduceat(np.isfinite(repeats) * 1, starts),
        np.diff(starts, append=len(repeats)),
    )
    is_one = np.fmax.reduceat(repeats, starts) == np.fmin.reduceat(repeats, starts)
    return np.asarray(is_one & (2 * count > sizes[:, None]))
