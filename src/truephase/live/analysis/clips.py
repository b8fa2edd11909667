"""Keep the frames around each event's start, as evidence."""

import gzip
import tempfile
from collections import deque
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from truephase.arrays import NS
from truephase.events.episodes import Event
from truephase.formats.recordings.rewriting import polar, write_standard
from truephase.measurements.frames import Frames
from truephase.measurements.site import Site

_EITHER_SIDE_NS, _LEAST_FRAMES = 5 * NS, 10
_KEPT_CELLS = 2_000_000
_MOST_PMUS = 8
_MOST_AT_ONCE = 4  # So that many events together do not hold the analysis up.


class Clips:
    def __init__(self, site: Site, known: Sequence[Event]) -> None:
        """The `known` events began before this did."""
        self.site = site
        self._recent: deque[Frames] = deque()
        self._cells = 0
        self._seen = {event.id for event in known}
        self._due: dict[str, Event] = {}

    def add(self, frames: Frames) -> None:
        if self._recent and frames.time_ns[0] <= self._recent[-1].time_ns[-1]:
            self._recent, self._cells = deque(), 0
        self._recent.append(frames)
        self._cells += frames.phasors.size
        while self._cells - self._recent[0].phasors.size > _KEPT_CELLS or len(self._recent) > 4000:
            self._cells -= self._recent.popleft().phasors.size

    def ready(self, events: Sequence[Event], spacing_s: float, *, now: bool) -> dict[str, bytes]:
        """Return the clips that are complete, or with `now`, as they are; by their events' IDs."""
        self._due |= {event.id: event for event in events if event.id not in self._seen}
        self._seen = {event.id for event in events}
        if not (self._due and self._recent):
            return {}
        reach_ns = max(_EITHER_SIDE_NS, round(_LEAST_FRAMES * spacing_s * NS))
        first_ns, last_ns = int(self._recent[0].time_ns[0]), int(self._recent[-1].time_ns[-1])
        clips: dict[str, bytes] = {}
        for event in list(self._due.values()):
            # A slow ramp may have begun before the frames that are kept.
            centre_ns = event.start_ns if event.start_ns >= first_ns else event.end_ns
            if now or (last_ns >= centre_ns + reach_ns and len(clips) < _MOST_AT_ONCE):
                clips[event.id] = self._cut(self._due.pop(event.id), centre_ns, reach_ns)
        return clips

    def _cut(self, event: Event, centre_ns: int, reach_ns: int) -> bytes:
        """Take the event's PMU, the trusted ones and a few others."""
        channels, names = self.site.channels, self.site.pmu_names
        pmus = sorted(
            range(len(names)), key=lambda k: (names[k] != event.pmu, not channels.trusted[k])
        )
        columns = np.flatnonzero(np.isin(channels.pmu, pmus[:_MOST_PMUS]))
        parts = [
            Frames(block.time_ns[rows], block.phasors[rows][:, columns])
            for block in self._recent
            if (rows := np.abs(block.time_ns - centre_ns) <= reach_ns).any()
        ]
        with tempfile.TemporaryDirectory(prefix="truephase-") as folder:
            path = Path(folder) / "frames.csv"
            write_standard(
                path,
                [channels.names[c] for c in columns],
                polar([Frames.joined(parts)] if parts else []),
            )
            return gzip.compress(path.read_bytes(), 3)
