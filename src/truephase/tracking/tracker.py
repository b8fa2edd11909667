"""Turn assessments into final verdicts, corrections and events."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from truephase.arrays import Bools, Floats, Ints, unit, wrap
from truephase.clocks.assessment import Assessment, Verdict
from truephase.estimation.reference import sigmas_for
from truephase.measurements.site import Site
from truephase.tracking.accumulation import Accumulator, Series
from truephase.tracking.corrections import Corrections
from truephase.tracking.episodes import LEAST_FRAMES, Episode, Event
from truephase.tracking.runs import Runs

_FAULT_BRIDGE_ROWS = 5


@dataclass(frozen=True, eq=False)
class Offsets:
    """The rows of `offsets.csv` as arrays: windows by PMUs."""

    time_ns: Ints
    """Each window's first frame."""
    offset_rad: Floats
    sigma_rad: Floats
    verdict: Ints
    """Values of `Verdict`."""

    def __len__(self) -> int:
        return len(self.time_ns)


@dataclass
class _Track:
    """All that is remembered of one PMU."""

    accumulator: Accumulator
    spoofing: Runs
    faults: Runs
    held_rad: float = 0.0

    @property
    def episodes(self) -> list[tuple[Episode, bool]]:
        """Each open episode, and whether the last row was part of it."""
        pairs = [(self.accumulator.episode, self.accumulator.quiet_rows)]
        pairs += [(runs.episode, runs.gap_rows) for runs in (self.spoofing, self.faults)]
        return [(episode, not lapse) for episode, lapse in pairs if episode is not None]


class Tracker:
    """Remembers each PMU's episodes from block to block."""

    def __init__(self, site: Site, false_alarm_rate: float, *, remembers: bool) -> None:
        """Without `remembers`, each row's verdict and correction are its own."""
        self.site, self.remembers = site, remembers
        limit = sigmas_for(false_alarm_rate * 1e-4)
        self._tracks = {
            name: _Track(
                Accumulator(name, limit),
                Runs(name, "spoofed", 0),
                Runs(name, "fault", _FAULT_BRIDGE_ROWS),
            )
            for name in site.pmu_names
        }

    def feed(self, assessment: Assessment) -> tuple[Offsets, Corrections, list[Event]]:
        """Return the block's windows, its corrections, and the events that ended in it."""
        verdict = assessment.verdict.copy()
        applied = np.zeros(verdict.shape)
        together = _together(assessment, self.site.channels.trusted)
        ended: list[Episode] = []
        marked_pmus = verdict.max(axis=0) >= Verdict.SPOOFED
        for column, track in enumerate(self._tracks.values()):
            if not (self.remembers or marked_pmus[column] or track.episodes):
                continue
            own = verdict[:, column]
            seen = np.flatnonzero(own != Verdict.UNKNOWN)
            track.faults.feed(assessment, column, seen, own[seen] == Verdict.FAULT, together, ended)
            rows = np.flatnonzero((own == Verdict.CLEAN) | (own == Verdict.SPOOFED))
            offset = assessment.offset_rad[rows, column]
            if self.remembers:
                inside = track.accumulator.feed(_series(assessment, rows, column, together), ended)
                own[rows[inside]] = Verdict.SPOOFED
                # Without a judgement, the offset of an open episode stays applied.
                blind = np.flatnonzero((own == Verdict.UNKNOWN) | assessment.misfit)
                known = np.append(track.held_rad, offset * inside)
                applied[blind, column] = known[np.searchsorted(rows, blind)]
                track.held_rad = float(known[-1])
            else:
                marked = own[rows] == Verdict.SPOOFED
                track.spoofing.feed(assessment, column, rows, marked, together, ended)
        spoofed = verdict == Verdict.SPOOFED
        applied[spoofed] = assessment.offset_rad[spoofed]
        turned = applied.any(axis=1)
        corrections = Corrections(
            assessment.first_ns[turned],
            assessment.last_ns[turned],
            applied[turned],
            (assessment.drift_rad_per_s * spoofed)[turned],
        )
        return _by_window(assessment, verdict), corrections, self._events(ended, ongoing=False)

    def open_events(self, *, final: bool = False) -> list[Event]:
        """Return the episodes that have not ended. If `final`, those in a lull are over."""
        return [
            event
            for track in self._tracks.values()
            for episode, active in track.episodes
            for event in self._events([episode], ongoing=active or not final)
        ]

    @property
    def held_rad(self) -> Floats:
        """Each PMU's last offset in an open episode, or 0."""
        return np.array([track.held_rad for track in self._tracks.values()])

    def save(self) -> bytes:
        """Return the open episodes as JSON. The evidence on clean clocks is left to build again."""
        bulky: Any = {"__all__": {"accumulator": {"history", "history_ns"}}}
        return _STORED.dump_json(self._tracks, exclude=bulky)

    def restore(self, saved: bytes | str) -> None:
        """Carry on from `save`, for the PMUs that are still on the site."""
        for name, track in _STORED.validate_json(saved).items():
            if name in self._tracks:
                track.accumulator.limit = self._tracks[name].accumulator.limit
                self._tracks[name] = track

    def _events(self, episodes: list[Episode], *, ongoing: bool) -> list[Event]:
        return [
            episode.event(self.site.network.frequency_hz, ongoing=ongoing)
            for episode in episodes
            if episode.frames >= LEAST_FRAMES
        ]


_STORED = TypeAdapter(dict[str, _Track], config={"defer_build": True})


def _series(assessment: Assessment, rows: Ints, column: int, together: Bools) -> Series:
    return Series(
        assessment.first_ns[rows],
        assessment.last_ns[rows],
        assessment.frames[rows],
        assessment.offset_rad[rows, column],
        np.maximum(assessment.random_sigma_rad[rows, column] ** 2, 1e-14),
        assessment.lasting_limit_rad[rows, column],
        together[rows],
    )


def _together(assessment: Assessment, trusted: Bools) -> Bools:
    """Mark the rows in which two or more PMUs, all that can be judged, share one offset."""
    spoofed = assessment.verdict == Verdict.SPOOFED
    if np.count_nonzero(spoofed.any(axis=0)) < 2:
        return np.zeros(len(assessment), bool)
    judged = (spoofed | (assessment.verdict == Verdict.CLEAN)) & ~trusted
    together = (spoofed.sum(axis=1) >= 2) & (2 * spoofed.sum(axis=1) > judged.sum(axis=1))
    offset = np.where(judged, assessment.offset_rad, 0)[together]
    judged, sigma = judged[together], assessment.sigma_rad[together]
    common = np.angle((unit(offset) * judged).sum(axis=1, keepdims=True))
    together[together] = (~judged | (np.abs(wrap(offset - common)) < 3 * sigma)).all(axis=1)
    return np.asarray(together)


def _by_window(assessment: Assessment, verdict: Ints) -> Offsets:
    """Join the pieces of each window: offsets by their mean over the frames."""
    offset, sigma = assessment.offset_rad, assessment.sigma_rad
    if assessment.opens_window.all():
        return Offsets(assessment.first_ns, offset, sigma, verdict)
    starts = np.flatnonzero(assessment.opens_window)
    window = np.cumsum(assessment.opens_window) - 1
    weight = assessment.frames[:, None] * np.isfinite(offset)
    offset, sigma = np.nan_to_num(offset), np.nan_to_num(sigma)
    total = np.add.reduceat(weight, starts).astype(float)
    total[total == 0] = np.nan
    centre = np.angle(np.add.reduceat(weight * unit(offset), starts))
    mean = centre + np.add.reduceat(weight * wrap(offset - centre[window]), starts) / total
    sigma = np.add.reduceat(weight * sigma, starts) / total
    verdict = np.maximum.reduceat(verdict, starts)
    return Offsets(assessment.first_ns[starts], wrap(mean), sigma, verdict)
