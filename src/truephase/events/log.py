"""Turn each window's verdicts on the clocks into episodes, and all episodes into events."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from truephase.arrays import NS, STANDARD_LIMIT_RAD, Bools, Floats, Ints, wrap
from truephase.errors import listed
from truephase.events.episodes import LEAST_FRAMES, Episode, Event
from truephase.events.health import FEEDER_CLOSING_NS, ISLAND, OUTAGE, SAG, SWINGS, Health

_LULL_AFTER_STEP = LEAST_FRAMES  # Windows. As for an episode's start, fewer may be spikes.
_LULL_OTHERWISE = 32
"""Windows for which a ramp, a sawtooth or a glitch that rings may stay at zero and yet go on."""
_LULL_WHILE_ADRIFT = 110
"""Windows. By then a clock that is up to 70 s off has been seen to copy the grid's phase."""
_PLAIN_SIGMAS = 10.0  # Twice the limit for a change, so that a return from it is in no doubt.
_FAINT_SIGMAS = 2.0  # Of one window. Live, the evidence for so small an error comes and goes.
_ALIKE_SHARE, _ALIKE_RAD = 0.1, 1e-3  # Two clocks within these of each other moved together.
_ECHO_NS = 70 * NS  # The furthest shift that is looked for.


@dataclass(frozen=True, eq=False)
class ClockWindows:
    """Windows by PMUs, but for the first three and the last."""

    first_ns: Ints
    last_ns: Ints
    frames: Ints
    is_wrong: Bools
    is_judged: Bools
    since_ns: Ints
    """When the error began, as far as is known by then."""
    offset_rad: Floats
    """With its whole cycles, where they are known."""
    deviation_rad: Floats
    """What was measured, less that. It shows a shape in more detail."""
    variance: Floats
    drift_rad_per_s: Floats
    jump_rad: Floats
    """Of the PMU's own angles."""
    unlocked: Bools
    shifted: Bools
    rough_s: Floats
    is_adrift: Bools
    is_disturbed: Bools


@dataclass
class OpenEpisode:
    """Plain values only, so that it can be stored and carried on after a restart."""

    episode: Episode
    offset_rad: float = 0.0
    """In the last window in which the clock was wrong."""
    is_steady: bool = False
    """Whether it stood still there, near its peak, so that a return to zero is final."""
    lull: int = 0
    """The windows since then."""
    windows: int = 0
    alike: dict[str, int] = field(default_factory=dict)
    """In how many of the `windows` each other PMU was off by the same angle."""
    falls: int = 0
    """How often the offset has fallen at once to under half its size."""
    has_faded: bool = False
    """Whether it had come down bit by bit by then, to a quarter of its peak or into the noise."""

    def lull_wanted(self, longest: float) -> float:
        """Return the lull that ends it.

        A sawtooth's small teeth may go unseen. An error that has faded was never released, and may
        only be passing through zero, or waiting for the next day's sun.
        """
        if self.falls > 1 or self.has_faded:
            return min(max((1 + self.has_faded) * self.windows, _LULL_OTHERWISE), longest)
        return _LULL_AFTER_STEP if self.is_steady else _LULL_OTHERWISE


@dataclass(eq=False)
class EventLog:
    names: tuple[str, ...]
    trusted: Bools
    frequency_hz: float
    health: Health
    remembers: bool
    """Without memory, an episode is no more than a run of the verdict `spoofed`."""
    least_frames: int
    """Of a clock's event."""
    open: dict[str, OpenEpisode] = field(default_factory=dict)
    ended: list[Episode] = field(default_factory=list)
    """Until `take_events` is called."""
    longest_lull: float = 1000
    """A quarter of an hour of windows: an alarm should not outlast its cause by more."""

    def __post_init__(self) -> None:
        self._shifted: deque[Episode] = deque(maxlen=len(self.names))
        self._clear_since_ns: dict[str, int] = {}
        self._overruled_ns: Ints = np.zeros(len(self.names), np.int64)
        self._first_ns = self._last_ns = 0
        self._feeder_starts_ns: deque[int] = deque(maxlen=8)

    def follow(self, windows: ClockWindows) -> None:
        """Extend, open and close each PMU's episode. A window that was not judged ends nothing."""
        self._first_ns = self._first_ns or int(windows.first_ns[0])
        self._last_ns = int(windows.last_ns[-1])
        self._follow_grid(SWINGS, windows, windows.is_disturbed)
        self._follow_grid(ISLAND, windows, np.asarray(windows.is_adrift.any(axis=1)))
        if not (self.open or windows.is_wrong.any()):
            return
        is_open = np.array([name in self.open for name in self.names])
        for pmu in np.flatnonzero(windows.is_wrong.any(axis=0) | is_open).tolist():
            rows, name = np.flatnonzero(windows.is_judged[:, pmu]), self.names[pmu]
            is_wrong = windows.is_wrong[rows, pmu]
            for run in np.split(rows, np.flatnonzero(np.diff(is_wrong)) + 1) if rows.size else ():
                if windows.is_wrong[run[0], pmu]:
                    self._extend(pmu, windows, run)
                elif own := self.open.get(name):
                    own.lull += run.size
                    if own.lull >= own.lull_wanted(self.longest_lull) or not self.remembers:
                        self._close(name)
            if own := self.open.get(name):
                own.lull += int((windows.is_adrift[:, pmu] > windows.is_judged[:, pmu]).sum())
                if own.lull >= _LULL_WHILE_ADRIFT and windows.is_adrift[-1, pmu]:
                    self._close(name)  # What looked like a fast ramp has proved to be an island.
            # A clock that cannot be judged is still turned, so its episode must cover those frames.
            held = np.flatnonzero(windows.is_wrong[:, pmu])
            if held.size and name in self.open and not self.open[name].lull:
                self.open[name].episode.extend(int(windows.last_ns[held[-1]]), 0)

    def _follow_grid(self, kind: str, windows: ClockWindows, marks: Bools) -> None:
        """Keep one episode of the grid open for as long as windows are marked, or were of late."""
        grid = self.health.grid
        for row in range(len(marks)) if marks.any() or kind in grid else ():
            now_ns = int(windows.first_ns[row])
            if marks[row]:
                if kind not in grid:
                    grid[kind] = Episode.at("", "feeder", now_ns)
                    grid[kind].found_ns += 1 + (kind == ISLAND)  # So that each has its own id.
                episode = grid[kind]
                episode.extend(int(windows.last_ns[row]), int(windows.frames[row]))
                names = [self.names[pmu] for pmu in np.flatnonzero(windows.is_adrift[row])]
                episode.note_cause(kind + listed(names) * (kind == ISLAND))
            elif kind in grid and now_ns - grid[kind].end_ns > FEEDER_CLOSING_NS:
                self.ended.append(grid.pop(kind))

    def _opened(self, name: str, since_ns: int, now_ns: int) -> OpenEpisode:
        if name not in self.open:
            episode = Episode.at(name, "spoofed", now_ns)
            episode.earliest_ns = min(self._clear_since_ns.get(name, self._first_ns), now_ns)
            episode.start_ns = min(max(since_ns, episode.earliest_ns), now_ns)
            self.open[name] = OpenEpisode(episode)
        return self.open[name]

    def _extend(self, pmu: int, windows: ClockWindows, run: Ints) -> None:
        first, last = int(run[0]), int(run[-1])
        since_ns, now_ns = int(windows.since_ns[first, pmu]), int(windows.first_ns[first])
        own = self._opened(self.names[pmu], since_ns, now_ns)
        episode, offset = own.episode, windows.offset_rad[run, pmu]
        if not own.windows:
            size_rad = abs(wrap(offset[0]))
            episode.by_own_jump |= bool(
                abs(wrap(windows.jump_rad[first, pmu] - offset[0])) < size_rad / 2
            )
        episode.extend(int(windows.last_ns[last]), int(windows.frames[run].sum()))
        episode.unlocked_frames += int(windows.frames[run] @ windows.unlocked[run, pmu])
        if (since_ns := int(windows.since_ns[last, pmu])) <= episode.found_ns:
            episode.onset_ns = since_ns
        episode.rough_s = float(windows.rough_s[last, pmu]) or episode.rough_s
        episode.shifted |= bool(
            (windows.shifted[run, pmu] > (windows.rough_s[run, pmu] != 0)).any()
        )
        middle_ns = (windows.first_ns[run] + windows.last_ns[run]) // 2
        variance, drift = windows.variance[run, pmu], windows.drift_rad_per_s[run, pmu]
        before = np.append(own.offset_rad, offset[:-1])
        falls = 2 * np.abs(wrap(offset)) < np.abs(wrap(before)) - 3 * np.sqrt(variance)
        own.falls += int(falls.sum()) + (own.lull > 0)
        # A spike sets no peak: a level must last three frames, or two windows.
        is_lone = (windows.frames[run] < LEAST_FRAMES) & (np.abs(before) < np.abs(offset))
        level = np.where(is_lone & self.remembers, before, offset)
        columns = middle_ns, offset + windows.deviation_rad[run, pmu], variance
        for point in zip(*map(np.ndarray.tolist, columns), strict=True):
            episode.add_point(*point)
        episode.note_levels(level, np.sqrt(variance))
        episode.note_drifts(drift)
        is_low = np.abs([offset, before]) < abs(episode.peak_rad) / 4
        if (down := np.flatnonzero(is_low[0] > is_low[1])).size:
            own.has_faded = not falls[down[-1]]
        is_faint = offset[-1] ** 2 < _FAINT_SIGMAS**2 * variance[-1]
        own.has_faded = bool((own.has_faded and is_low[0, -1]) or is_faint)
        own.offset_rad, own.lull = float(offset[-1]), 0
        is_still = not drift[-1] and (before[-1] - offset[-1]) ** 2 < variance[-1]
        # A small error may be the trace of a slip of whole cycles, which follows the frequency.
        least_rad = max(_PLAIN_SIGMAS * variance[-1] ** 0.5, STANDARD_LIMIT_RAD)
        is_plain = abs(own.offset_rad) > max(least_rad, abs(episode.peak_rad) / 2)
        own.is_steady = bool(is_still and is_plain)
        self._compare(pmu, own, windows, run)

    def _compare(self, pmu: int, own: OpenEpisode, windows: ClockWindows, run: Ints) -> None:
        """Note which clocks moved with this one, and whether it may be the others that did."""
        offset, episode = windows.offset_rad[run], own.episode
        apart = np.abs(wrap(offset - offset[:, [pmu]]))
        reach = _ALIKE_SHARE * np.abs(wrap(offset[:, [pmu]])) + _ALIKE_RAD
        counts = (windows.is_wrong[run] & (apart < reach)).sum(axis=0)
        own.windows += run.size
        for other in np.flatnonzero(counts).tolist():
            name = self.names[other]
            own.alike[name] = own.alike.get(name, 0) + int(counts[other])
        moved = np.array([2 * own.alike.get(name, 0) > own.windows for name in self.names])
        episode.companions = [self.names[p] for p in np.flatnonzero(moved) if p != pmu]
        stayed = windows.is_judged[run[-1]] & ~windows.is_wrong[run[-1]]
        if self.remembers and not episode.by_own_jump:
            only_trusted = stayed.any() and self.trusted[stayed].all()
            episode.together = bool(only_trusted and episode.companions)
            episode.in_doubt = bool(moved.sum() >= stayed.sum() and not self.trusted[stayed].any())

    def recount(self, pmu: int, span_ns: tuple[int, int], ends_rad: tuple[float, float]) -> None:
        """Take a count of cycles that reaches back: the clock kept to this line in this time."""
        episode = self._opened(self.names[pmu], span_ns[0], span_ns[1]).episode
        episode.recount(*span_ns, *ends_rad)
        episode.note_levels(np.array(ends_rad), np.zeros(2))
        episode.shifted, episode.rough_s = True, 0.0

    def note_from_the_start(self, pmus: set[int]) -> None:
        """Mark these PMUs' first episodes as having been there when their levels were learned."""
        for name in (self.names[pmu] for pmu in pmus):
            ended = [e for e in self.ended if (e.pmu, e.kind) == (name, "spoofed")]
            if ended or (name in self.open and name not in self._clear_since_ns):
                (ended[0] if ended else self.open[name].episode).from_the_start = True

    def end_at(self, pmu: int, last_ns: int) -> None:
        """End an episode in hindsight: a count has shown the clock to be right since then."""
        if own := self.open.get(self.names[pmu]):
            own.episode.end_ns = max(min(last_ns, own.episode.end_ns), own.episode.start_ns)
            self._close(self.names[pmu])

    def overrule(self, before_ns: Ints, now_ns: int) -> None:
        """End each PMU's episode if it was found before its one of these times."""
        if before_ns is self._overruled_ns and not before_ns.any():
            return
        for pmu in np.flatnonzero(before_ns < self._overruled_ns).tolist():
            self._clear_since_ns[self.names[pmu]] = now_ns  # Its override has just ended.
        self._overruled_ns = before_ns
        for pmu in np.flatnonzero(before_ns).tolist():
            if (own := self.open.get(self.names[pmu])) and own.episode.found_ns < before_ns[pmu]:
                own.episode.overruled = not own.lull
                self._close(self.names[pmu])

    def _close(self, name: str) -> None:
        episode = self.open.pop(name).episode
        self._clear_since_ns[name] = episode.end_ns + 1
        self.ended.append(episode)

    def take_events(self) -> list[Event]:
        """Return the episodes that have ended since the last call."""
        ended, self.ended[:] = list(self.ended), []
        return self._events(ended, ongoing=False)

    def open_events(self, *, final: bool = False) -> list[Event]:
        """Return the episodes that have not ended. If `final`, those in a lull are over."""
        pairs = [(own.episode, own.lull) for own in self.open.values()]
        pairs += [(finding.episode, finding.absent_rows) for finding in self.health.findings]
        pairs += [(own, own.end_ns < self._last_ns) for own in self.health.grid.values()]
        return self._events(self.ended, ongoing=False) * final + [
            event
            for episode, lapse in pairs
            for event in self._events([episode], ongoing=not (lapse and final))
        ]

    def _is_an_echo(self, episode: Episode) -> bool:
        """Tell whether a finding repeats another, or is the doing of a PMU shifted in time."""
        if SWINGS in episode.causes:  # A sag, an outage or an island says more of the same event.
            others = [
                *self.ended,
                *self.health.grid.values(),
                *(f.episode for f in self.health.findings),
            ]
            starts_ns = [e.start_ns for e in others if not e.pmu and SWINGS not in e.causes]
            span = episode.start_ns - FEEDER_CLOSING_NS, episode.end_ns + FEEDER_CLOSING_NS
            if any(span[0] <= own <= span[1] for own in (*starts_ns, *self._feeder_starts_ns)):
                return True
        is_own = episode.kind == "spoofed" or episode.in_own_voltages
        if is_own or episode.causes.keys() & {SAG, OUTAGE}:
            return False
        return any(
            (clock.shifted or clock.rough_s)
            and clock.start_ns - NS <= episode.start_ns <= episode.end_ns <= clock.end_ns + _ECHO_NS
            and (episode.pmu in (clock.pmu, "") or episode.end_ns - episode.start_ns < _ECHO_NS)
            for clock in (*self._shifted, *(own.episode for own in self.open.values()))
        )

    def _events(self, episodes: list[Episode], *, ongoing: bool) -> list[Event]:
        self._feeder_starts_ns += [
            e.start_ns for e in episodes if not e.pmu and SWINGS not in e.causes
        ]
        self._shifted += [episode for episode in episodes if episode.shifted and not ongoing]
        return [
            episode.event(self.frequency_hz, ongoing=ongoing)
            for episode in episodes
            if not self._is_an_echo(episode)
            if episode.frames >= (self.least_frames if episode.kind == "spoofed" else LEAST_FRAMES)
        ]
