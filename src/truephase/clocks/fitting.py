"""The first stage: frames in, each window's assessment out. It keeps no memory of verdicts.

Started afresh at the same frame it gives the same numbers, so spans of time can be fitted apart.
"""

from dataclasses import dataclass, replace

import numpy as np

from truephase.arrays import NS, Bools, Ints, equal_rows
from truephase.clocks.assessment import FROZEN, Assessment, States
from truephase.clocks.method import Settings, make_method
from truephase.errors import InputError
from truephase.estimation.instruments import ErrorModel
from truephase.measurements.frames import Frames
from truephase.measurements.grouping import Grouped, Grouper
from truephase.measurements.overrides import Overrides
from truephase.measurements.site import Site
from truephase.measurements.windows import GRID_SLACK_NS

_BALANCED_SHARE = 0.15  # Three phases add up to less than this of one: a zero sequence of 5%.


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


class Fitter:
    def __init__(self, site: Site, errors: ErrorModel, settings: Settings) -> None:
        self.site, self.errors, self.settings = site, errors, settings
        self.method = make_method(site, errors, settings)
        self.overrides = Overrides(site.pmu_names)
        volts, pmu = np.flatnonzero(site.channels.is_voltage), site.channels.pmu
        self._three_voltages = volts[np.bincount(pmu[volts])[pmu[volts]] == 3].reshape(-1, 3)
        self.start_afresh()

    def start_afresh(self) -> None:
        """Forget the frames so far, and the counts of them."""
        channels, errors = self.site.channels, self.errors
        window_s = self.settings.window_s
        self._grouper = Grouper(channels, window_s, *errors.screening_sigmas)
        self.quality = Quality(*np.zeros((2, len(channels)), int))
        self._last_ns = self._last_state = np.iinfo(np.int64).min

    def look_back(self, frames: Frames) -> None:
        """Start in mid-recording, just after `frames`."""
        self._grouper.look_back(self._in_service(frames))
        if len(frames) and self.settings.voltages_every_s:
            self._last_state = int(self._state_period(frames.time_ns[-1:])[0])

    def feed(self, frames: Frames, *, last: bool = False) -> tuple[Assessment, States] | None:
        """Take the next frames; assess the windows that they complete, if any."""
        grouped = self.group(frames, last=last)
        return None if grouped is None else self.assess(grouped)

    def group(self, frames: Frames, *, last: bool) -> Grouped | None:
        """Do the first half of `feed`. Another thread may `assess` earlier windows meanwhile."""
        channels = self.site.channels
        if frames.phasors.shape != (len(frames), len(channels)):
            raise InputError(
                f"The phasors have shape {frames.phasors.shape}. Give one row for each time and "
                f"one column for each of the site's {len(channels)} channels."
            )
        if len(time_ns := frames.time_ns):
            if time_ns[0] <= self._last_ns or (time_ns[1:] <= time_ns[:-1]).any():
                raise InputError("The frames' times do not rise. Sort them, and drop repeats.")
            self._last_ns = int(frames.time_ns[-1])
        return self._grouper.feed(self._in_service(frames), last=last)

    def assess(self, grouped: Grouped) -> tuple[Assessment, States]:
        windows = grouped.windows
        assessment, states = self.method.assess(windows, self._wants_state(grouped))
        assessment.opens_window, assessment.phases = grouped.opens_window, grouped.phases
        assessment.jump_rad[:], assessment.unlocked[:] = grouped.jump_rad, grouped.unlocked
        assessment.step = grouped.step
        if grouped.frozen.any():
            self._mark_frozen(assessment, grouped.frozen)
        self._mark_reversed(assessment)
        count, misfit = int(windows.frames.sum()), int(windows.frames @ assessment.misfit)
        self.quality.add(Quality(grouped.lost, grouped.spikes, count, misfit))
        return assessment, states

    def _in_service(self, frames: Frames) -> Frames:
        """Return the frames less the values of PMUs in maintenance, which may be anything."""
        if not self.overrides:
            return frames
        phasors = frames.phasors.copy()
        for span, in_force in self.overrides.spans(frames.time_ns):
            phasors[span, in_force.in_maintenance[self.site.channels.pmu]] = np.nan
        return replace(frames, phasors=phasors)

    def _mark_frozen(self, assessment: Assessment, frozen: Bools) -> None:
        channels, stuck = self.site.channels, np.flatnonzero(frozen.any(axis=1))
        for group in equal_rows(frozen[stuck]):
            every = np.flatnonzero(frozen[stuck[group[0]]])
            for pmu in np.unique(channels.pmu[every]).tolist():
                frozen_channels = every[channels.pmu[every] == pmu].tolist()
                labels = ", ".join(channels.labels[c] for c in frozen_channels)
                cause = f"{FROZEN}{labels} never changes"
                assessment.mark_fault(stuck[group], pmu, cause, frozen_channels)

    def _mark_reversed(self, assessment: Assessment) -> None:
        """One reversed PT of three shows in the PMU's own voltages, with no model and any clock."""
        channels, windows, own = self.site.channels, assessment.windows, self._three_voltages
        three = windows.phasors.take(own, axis=1)
        total = three[:, :, 0] + three[:, :, 1] + three[:, :, 2]
        if not (is_odd := np.abs(total) > np.abs(three[:, :, 0])).any():
            return
        least = np.abs(three * (windows.counts[:, own] > 0)).min(axis=2, keepdims=True)
        is_reversed = np.abs(total[:, :, None] - 2 * three) < _BALANCED_SHARE * least
        is_reversed &= (is_odd & ~assessment.miswired[:, channels.pmu[own[:, 0]]])[:, :, None]
        for place, phase in np.argwhere(is_reversed.any(axis=0)).tolist():
            channel, rows = int(own[place, phase]), np.flatnonzero(is_reversed[:, place, phase])
            pmu, cause = int(channels.pmu[channel]), f"reversed PT on {channels.labels[channel]}"
            assessment.mark_fault(rows, pmu, cause, [channel])
            assessment.miswired[rows, pmu], assessment.vague[rows, pmu] = True, False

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
