"""What the analyst shows to the web server's threads."""

import threading
import time
from dataclasses import dataclass, field
from pathlib import Path

from truephase.clocks.fitting import Quality
from truephase.live.messages import RelayStatus
from truephase.measurements.site import Site
from truephase.report.digest import Digest
from truephase.report.outcome import Outcome, present_outcomes
from truephase.report.page import Content
from truephase.report.profile import Profile
from truephase.tracking.episodes import Event


@dataclass(eq=False)
class Board:
    """Hold `lock` to read or change it."""

    site: Site
    out: Path
    digest: Digest
    quality: Quality
    events: list[Event]
    stale_after_s: float
    relay: RelayStatus = field(default_factory=RelayStatus)
    warnings: list[str] = field(default_factory=list)
    profile: Profile | None = None
    webhook_failures: int = 0
    judged_at: float | None = None
    viewed_at: float | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def is_fresh(self) -> bool:
        return self.judged_at is not None and time.monotonic() - self.judged_at < self.stale_after_s

    def outcomes(self) -> list[Outcome]:
        return present_outcomes(self.site, self.digest, self.events, self.is_fresh)

    def content(self) -> Content:
        relay = self.relay
        facts = {
            source.url: (
                f"{'connected' if source.connected else 'NOT CONNECTED'}; {source.frames:,} "
                f"frames, {source.late_frames:,} late, {source.damaged_frames:,} damaged; "
                f"{source.reconnections:,} reconnections"
            )
            for source in relay.sources
        }
        facts["Published"] = (
            f"{relay.published_frames:,} frames; {relay.subscribers} subscribers, "
            f"{relay.dropped_subscribers} dropped as too slow"
        )
        warnings = [*relay.warnings, *self.warnings]
        return Content(
            self.outcomes(), self.digest, self.events, self.quality, self.profile, facts, warnings
        )
