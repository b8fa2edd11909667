"""What the storage process shows to the web server's threads."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from truephase.clocks.fitting import Quality
from truephase.events.episodes import Event
from truephase.live.alarms.alarms import Alarm
from truephase.live.ipc.messages import RelayStatus
from truephase.measurements.site import Site
from truephase.report.digest import Digest
from truephase.report.outcome import Outcome, present_outcomes
from truephase.report.profile import Profile
from truephase.tracking.outputs import Offsets


@dataclass(eq=False)
class ConsoleState:
    """Hold `lock` to read or change it."""

    name: str
    site: Site
    out: Path
    digest: Digest
    quality: Quality
    events: list[Event]
    clock: Callable[[], float]
    spacing_s: float = 1.0
    """Between windows."""
    relay: RelayStatus = field(default_factory=RelayStatus)
    alarms: list[Alarm] = field(default_factory=list)
    """Those that are open."""
    warnings: list[str] = field(default_factory=list)
    profile: Profile | None = None
    failures: dict[str, int] = field(default_factory=dict)
    """Failed tries at delivery, by destination."""
    undelivered: int = 0
    judged_at: float | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def stale_after_s(self) -> float:
        """A window may wait for two more before it is judged, and as long again is allowed."""
        return 1 + 6 * max(self.spacing_s, 1)

    @property
    def is_fresh(self) -> bool:
        return (
            self.judged_at is not None and abs(self.clock() - self.judged_at) < self.stale_after_s
        )

    def take(self, offsets: Offsets, spacing_s: float) -> None:
        if (latest := self.digest.latest) is not None and offsets.time_ns[0] <= latest.time_ns[0]:
            self.digest = Digest(self.digest.pmus)
        self.digest.add(offsets)
        self.judged_at, self.spacing_s = self.clock(), spacing_s

    def outcomes(self) -> list[Outcome]:
        return present_outcomes(self.site, self.digest, self.events, self.is_fresh)

    def facts(self) -> dict[str, str]:
        relay = self.relay
        facts = {
            source.url: (
                f"{'connected' if source.connected else 'NOT CONNECTED'}; {source.frames:,} "
                f"frames, {source.late_frames:,} late, {source.stray_frames:,} stray, "
                f"{source.damaged_frames:,} damaged; {source.reconnections:,} reconnections"
            )
            for source in relay.sources
        }
        facts["Published"] = (
            f"{relay.published_frames:,} frames, {relay.doubted_frames:,} PMU frames in doubt; "
            f"{relay.subscribers} subscribers, {relay.dropped_subscribers} dropped"
        )
        if self.undelivered:
            facts["Alarms"] = f"{self.undelivered:,} notices are waiting to be delivered"
        return facts
