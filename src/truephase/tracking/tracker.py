"""Turn assessments into final verdicts, corrections and events."""

import math
from collections import deque
from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np
from pydantic import TypeAdapter

from truephase.arrays import NS, Bools, Floats, Ints, unit, wrap
from truephase.clocks.assessment import GRAVITY, Assessment, Verdict
from truephase.clocks.method import Settings
from truephase.cycles.corrections import Corrections, Shift
from truephase.cycles.counting import REACH_S
from truephase.events.episodes import Episode, Event
from truephase.events.health import OUTAGE, SAG, Condition, Health
from truephase.events.runs import follow_runs
from truephase.measurements.phases import Phases
from truephase.measurements.site import Site
from truephase.stored import RECORDS
from truephase.tracking.assumptions import LEAST_FRAMES, event_sigmas
from truephase.tracking.baseline import Baseline
from truephase.tracking.clocks import Clocks
from truephase.tracking.decisions import Decisions
from truephase.tracking.following import Follower
from truephase.tracking.memory import Memory
from truephase.tracking.rows import Rows
from truephase.tracking.signature import Signature

_ECHO_NS = round(REACH_S * NS)


@dataclass(frozen=True, eq=False)
class Offsets:
    """The rows of `offsets.csv` as arrays: windows by PMUs."""

    time_ns: Ints
    """Each window's first frame."""
    offset_rad: Floats
    sigma_rad: Floats
    verdict: Ints
    """Values of `Verdict`."""
    total_rad: Floats = field(default_factory=lambda: np.zeros(0))
    """The offset with its whole cycles; NaN while they are in doubt."""

    def __post_init__(self) -> None:
        if self.total_rad.shape != self.offset_rad.shape:
            object.__setattr__(self, "total_rad", np.full(self.offset_rad.shape, np.nan))

    def __len__(self) -> int:
        return len(self.time_ns)


@dataclass(frozen=True, eq=False)
class Tracked:
    """The windows that one call decided."""

    offsets: Offsets
    corrections: Corrections
    events: list[Event]
    """Those that ended."""
    assessment: Assessment
    """Their pieces, as the method saw them,"""
    decisions: Decisions
    """and as they were judged."""
    clock_rad: Floats
    """For each window, the angle to take off its state, which is on one PMU's clock."""
    doubts: list[Shift]
    """Frames, perhaps of earlier windows, that may lie either side of a change of whole cycles."""


@dataclass
class OpenEpisodes:
    """What must outlive a restart, however sudden."""

    channels: tuple[str, ...]
    followers: dict[str, Follower] = field(default_factory=dict)
    runs: dict[str, Episode] = field(default_factory=dict)
    health: Health | None = None

    def as_json(self) -> bytes:
        return _EPISODES.dump_json((self,))


@dataclass
class _Learned:
    channels: tuple[str, ...]
    memory: Memory


_EPISODES = TypeAdapter(tuple[OpenEpisodes], config=RECORDS)
_LEARNED = TypeAdapter(tuple[_Learned], config=RECORDS)


def frame_variance(site: Site, angle_sigma_rad: Floats) -> Floats:
    """Return the variance of each PMU's voltage angle against a reference's, in one frame."""
    voltages = site.channels.membership * site.channels.is_voltage[:, None]
    variance = angle_sigma_rad**2 @ voltages / np.maximum(voltages.sum(axis=0), 1) ** 2
    trusted = site.channels.trusted
    return np.asarray(variance + (variance[trusted].mean() if trusted.any() else variance.mean()))


class Tracker:
    """Remembers the feeder and each PMU's episodes from block to block."""

    def __init__(
        self,
        site: Site,
        settings: Settings,
        angle_sigma_rad: Floats,
        baseline: Baseline | None,
        *,
        remembers: bool,
    ) -> None:
        """Without `remembers`, each row's verdict and correction are its own."""
        self.site, self.remembers, channels = site, remembers, site.channels
        self._least_frames = 1 if settings.window_s else LEAST_FRAMES
        signature = Signature(channels)
        memory = Memory(
            deepcopy(baseline) or Baseline.blank(signature),
            Rows.none(*signature.rotation_jacobian.shape),
        )
        memory.since_start = round(memory.baseline.rows)
        stated = np.maximum(angle_sigma_rad, site.spec.accuracy.pmu_angle / 3)
        self.clocks = Clocks(
            signature,
            site.pmu_names,
            channels.trusted,
            frame_variance(site, stated),
            event_sigmas(settings.false_alarm_rate),
            memory,
            site.frequency_hz,
            Phases.none(len(site.pmu_names)),
            site.spec.flows,
        )
        self.health = Health.blank(channels)
        self._runs: dict[str, Episode] = {}
        self._waiting: tuple[Assessment, Bools, Decisions] | None = None
        self._ended: list[Episode] = []
        self._shifted: deque[Episode] = deque(maxlen=len(site.pmu_names))

    def feed(self, assessment: Assessment | None, *, last: bool = False) -> Tracked | None:
        """Return the windows that can now be decided, if any.

        A change that may be a spike waits for up to four more rows, unless this is the `last`.
        """
        pmus, ended = len(self.site.pmu_names), self._ended
        if assessment is None:
            if self._waiting is None:
                return None
            assessment = self._waiting[0][:0]
        condition = self.health.feed(self.site.channels, assessment, ended)
        if self.remembers:
            faulty = condition.faulty
            rows = self._rows(assessment, condition)
            decisions = self.clocks.feed(rows, assessment.phases, ended, last=last)
        else:
            faulty = np.not_equal(assessment.causes, np.array(None))
            follow_runs(self.site.pmu_names, assessment, self._runs, ended)
            decisions = _as_assessed(assessment)
        if self._waiting is not None:
            assessment = Assessment.joined(self._waiting[0], assessment)
            faulty = np.concatenate([self._waiting[1], faulty])
            decisions = Decisions.joined([self._waiting[2], decisions], pmus)
        count, self._waiting = len(decisions), None
        if count < len(assessment):
            count = int(np.flatnonzero(assessment.opens_window[: count + 1])[-1])
            self._waiting = assessment[count:], faulty[count:], decisions[count:]
        if not count:
            return None
        self._ended = []
        return self._tracked(assessment[:count], faulty[:count], decisions[:count], ended)

    def _rows(self, assessment: Assessment, condition: Condition) -> Rows:
        windows, signature = assessment.windows, self.clocks.signature
        calm = ~condition.disturbed
        values = signature.of(windows.phasors, condition.usable & calm[:, None])
        shape = assessment.rotation_rad.shape
        return Rows(
            first_ns=windows.first_ns,
            last_ns=windows.last_ns,
            frames=windows.frames,
            values=values,
            rotation_rad=np.where(
                condition.model_lost | condition.disturbed[:, None], np.nan, assessment.rotation_rad
            ),
            slow_variance=assessment.slow_variance,
            standing_variance=assessment.standing_variance,
            drift_rad_per_s=windows.drift_rad_per_s.astype(float),
            jump_rad=assessment.jump_rad,
            unlocked=assessment.unlocked,
            calm=calm,
            measured=signature.has_angle(np.isfinite(values)),
            gap_variance=np.zeros(shape),
            suspended=np.zeros(shape, bool),
            opens_run=np.zeros(len(windows), bool),
        )

    def _tracked(
        self, assessment: Assessment, faulty: Bools, decisions: Decisions, ended: list[Episode]
    ) -> Tracked:
        windows, verdict = assessment.windows, decisions.verdict.astype(np.int8)
        verdict[faulty & (verdict != Verdict.SPOOFED)] = Verdict.FAULT
        turned = decisions.applied_rad.any(axis=1)
        shifts, self.clocks.wrong.shifts = self.clocks.wrong.shifts, []
        doubts = [shift for shift in shifts if math.isnan(shift.late_s)]
        corrections = Corrections(
            windows.first_ns[turned],
            windows.last_ns[turned],
            wrap(decisions.applied_rad[turned]),
            decisions.drift_rad_per_s[turned],
            tuple(shift for shift in shifts if not math.isnan(shift.late_s)),
        )
        corrections = Corrections.joined([corrections])
        offsets = _by_window(assessment, decisions, verdict)
        opening = np.flatnonzero(assessment.opens_window)
        clock_rad = decisions.applied_rad[opening, assessment.clock[opening]]
        events = self._events(ended, ongoing=False)
        return Tracked(offsets, corrections, events, assessment, decisions, clock_rad, doubts)

    def open_events(self, *, final: bool = False) -> list[Event]:
        """Return the episodes that have not ended. If `final`, those in a lull are over."""
        pairs = [(episode, 0) for episode in self._runs.values()]
        pairs += [
            (follower.episode, follower.lull_rows)
            for follower in self.clocks.wrong.followers.values()
        ]
        pairs += [(finding.episode, finding.absent_rows) for finding in self.health.findings]
        return self._events(self._ended, ongoing=False) * final + [
            event
            for episode, lapse in pairs
            for event in self._events([episode], ongoing=not (lapse and final))
        ]

    @property
    def held_rad(self) -> Floats:
        """Each PMU's last offset in an open episode, or 0."""
        return wrap(self.clocks.wrong.held_rad)

    def save_episodes(self) -> bytes:
        """Return the open episodes as JSON. It is small enough to store with every window."""
        names = self.site.channel_names
        followers = {
            follower.episode.pmu: follower for follower in self.clocks.wrong.followers.values()
        }
        return OpenEpisodes(names, followers, self._runs, self.health).as_json()

    def save_learning(self) -> bytes:
        """Return all that has been learned, as JSON."""
        memory = deepcopy(self.clocks.memory)
        memory.rows = memory.rows[: memory.judged]
        return _LEARNED.dump_json((_Learned(self.site.channel_names, memory),))

    def restore(self, episodes: bytes | str, learning: bytes | str | None) -> bool:
        """Carry on from what was saved. Return whether the learning suits the site as it is now."""
        saved = _EPISODES.validate_json(episodes)[0]
        names, channels = self.site.pmu_names, self.site.channel_names
        self.clocks.wrong.followers = {
            names.index(n): follower for n, follower in saved.followers.items() if n in names
        }
        self._runs = {n: episode for n, episode in saved.runs.items() if n in names}
        if saved.health is not None and saved.channels == channels:
            self.health = saved.health
        if (
            learning is None
            or (learned := _LEARNED.validate_json(learning)[0]).channels != channels
        ):
            return False
        self.clocks.remember(learned.memory)
        return True

    def _is_an_echo(self, episode: Episode) -> bool:
        """Tell whether a finding is only the doing of a PMU whose values came from another time."""
        if episode.kind == "spoofed" or episode.causes.keys() & {SAG, OUTAGE}:
            return False
        return any(
            clock.shifted
            and clock.start_ns - NS <= episode.start_ns <= episode.end_ns <= clock.end_ns + _ECHO_NS
            and (episode.pmu in (clock.pmu, "") or episode.end_ns - episode.start_ns < _ECHO_NS)
            for clock in (
                *self._shifted,
                *(f.episode for f in self.clocks.wrong.followers.values()),
            )
        )

    def _events(self, episodes: list[Episode], *, ongoing: bool) -> list[Event]:
        self._shifted += [episode for episode in episodes if episode.shifted and not ongoing]
        return [
            episode.event(self.site.frequency_hz, ongoing=ongoing)
            for episode in episodes
            if not self._is_an_echo(episode)
            if episode.frames >= (self._least_frames if episode.kind == "spoofed" else LEAST_FRAMES)
        ]


def _as_assessed(assessment: Assessment) -> Decisions:
    spoofed = assessment.verdict == Verdict.SPOOFED
    return Decisions(
        assessment.offset_rad,
        assessment.sigma_rad,
        assessment.verdict,
        np.where(spoofed, assessment.offset_rad, 0),
        assessment.drift_rad_per_s * spoofed,
        np.where(spoofed, np.nan, assessment.offset_rad),
        np.zeros_like(spoofed),
    )


def _by_window(assessment: Assessment, decisions: Decisions, verdict: Ints) -> Offsets:
    """Join the pieces of each window: offsets by their mean over the frames."""
    windows, offset, sigma = assessment.windows, wrap(decisions.offset_rad), decisions.sigma_rad
    if assessment.opens_window.all():
        return Offsets(windows.first_ns, offset, sigma, verdict, decisions.total_rad)
    starts = np.flatnonzero(assessment.opens_window)
    window = np.cumsum(assessment.opens_window) - 1
    weight = windows.frames[:, None] * np.isfinite(offset)
    offset, sigma = np.nan_to_num(offset), np.nan_to_num(sigma)
    total = np.add.reduceat(weight, starts).astype(float)
    total[total == 0] = np.nan
    centre = np.angle(np.add.reduceat(weight * unit(offset), starts))
    mean = centre + np.add.reduceat(weight * wrap(offset - centre[window]), starts) / total
    sigma = np.add.reduceat(weight * sigma, starts) / total
    verdict = GRAVITY[np.maximum.reduceat(GRAVITY[verdict], starts)]
    whole = np.add.reduceat(np.where(weight > 0, weight * decisions.total_rad, 0), starts) / total
    spread = np.fmax.reduceat(decisions.total_rad, starts) - np.fmin.reduceat(
        decisions.total_rad, starts
    )
    whole[spread > np.pi] = np.nan  # No one count holds for the whole window.
    return Offsets(windows.first_ns[starts], wrap(mean), sigma, verdict, whole)
