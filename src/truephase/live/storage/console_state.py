"""What the storage process shows to the web server's threads."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from truephase.arrays import by_name
from truephase.clocks.assessment import Verdict
from truephase.clocks.fitting import Quality
from truephase.errors import listed
from truephase.events.episodes import Event
from truephase.live.alarms.alarms import Alarm
from truephase.live.alarms.delivery import Settled
from truephase.live.ipc.messages import RelayStatus, Report
from truephase.live.options import FeederOptions
from truephase.live.storage.override_log import OverrideLog
from truephase.measurements.overrides import Override
from truephase.measurements.site import Site, site_of_pmus
from truephase.report.digest import Digest
from truephase.report.outcome import Outcome, present_outcomes
from truephase.report.profile import Profile
from truephase.tracking.outputs import Offsets


@dataclass(eq=False)
class ConsoleState:
    """Hold `lock` to read or change it."""

    options: FeederOptions
    site: Site
    digest: Digest
    quality: Quality
    overrides: OverrideLog
    clock: Callable[[], float]
    events: list[Event] = field(default_factory=list)
    spacing_s: float = 1.0
    """Between windows."""
    relay: RelayStatus = field(default_factory=RelayStatus)
    alarms: list[Alarm] = field(default_factory=list)
    """Those that are open."""
    first_reasons: dict[str, str] = field(default_factory=dict)
    """As `Alarms` has them."""
    warnings: list[str] = field(default_factory=list)
    reasons: dict[str, str] = field(default_factory=dict)
    """As `Report` has them."""
    profile: Profile | None = None
    failures: dict[str, int] = field(default_factory=dict)
    """Failed tries at delivery, by destination."""
    undelivered: int = 0
    refused: list[Settled] = field(default_factory=list)
    database_bytes: float = 0.0
    judged_at: float | None = None
    judged_ns: int = 0
    lock: threading.Lock = field(default_factory=threading.Lock)

    @staticmethod
    def blank(options: FeederOptions, clock: Callable[[], float]) -> "ConsoleState":
        """Return that of a feeder whose PMUs are not known yet."""
        site, quality = site_of_pmus(options.name, ()), Quality(*np.zeros((2, 0), int))
        return ConsoleState(options, site, Digest(0), quality, OverrideLog(options), clock)

    @property
    def name(self) -> str:
        return self.options.name

    @property
    def out(self) -> Path:
        return self.options.out

    @property
    def now_ns(self) -> int:
        """The stream's time, just after its last frame."""
        return (self.relay.latest_ns or self.judged_ns) + 1

    @property
    def stale_after_s(self) -> float:
        """A window may wait for two more before it is judged, and as long again is allowed."""
        return 1 + 6 * max(self.spacing_s, 1)

    @property
    def is_fresh(self) -> bool:
        return (
            self.judged_at is not None and abs(self.clock() - self.judged_at) < self.stale_after_s
        )

    def use(self, site: Site) -> None:
        old, self.site, latest = self.site, site, self.digest.latest
        if site.channel_names != old.channel_names:
            self.digest, self.profile = Digest(len(site.pmu_names)), None
            self.quality = self._quality(self.quality, old.channel_names)
            if latest is not None:
                self.digest.add(self._offsets(latest, old.pmu_names))

    def _quality(self, quality: Quality, channels: tuple[str, ...]) -> Quality:
        lost = by_name(quality.lost, channels, self.site.channel_names, 0)
        spikes = by_name(quality.spikes, channels, self.site.channel_names, 0)
        return replace(quality, lost=lost, spikes=spikes)

    def _offsets(self, offsets: Offsets, pmus: tuple[str, ...]) -> Offsets:
        columns = {
            key: by_name(values, pmus, self.site.pmu_names, 0 if key == "verdict" else np.nan)
            for key, values in vars(offsets).items()
            if key != "time_ns"
        }
        return replace(offsets, **columns)

    def take(self, report: Report) -> None:
        """Take a report, which may be of the site as it was a moment ago."""
        self.quality = self._quality(report.quality, report.channels)
        self.warnings, self.judged_ns = list(report.warnings), report.saved.last_ns
        if report.channels == self.site.channel_names:
            self.profile = report.profile or self.profile
        if report.offsets is not None:
            self.add(self._offsets(report.offsets, report.pmus), report.spacing_s)
            self.reasons = report.reasons

    def add(self, offsets: Offsets, spacing_s: float) -> None:
        if (latest := self.digest.latest) is not None and offsets.time_ns[0] <= latest.time_ns[0]:
            self.digest = Digest(self.digest.pmus)
        self.digest.add(offsets)
        self.judged_at, self.spacing_s = self.clock(), spacing_s

    def holding(self) -> list[Override]:
        """Return the overrides that make a difference now."""
        return self.overrides.holding(self.site.pmu_names, self.now_ns)

    def in_maintenance(self) -> set[str]:
        every, now_ns = self.overrides.every, self.now_ns
        return {own.pmu for own in every if own.action == "maintenance" and own.end_ns > now_ns}

    def outcomes(self) -> list[Outcome]:
        return [
            replace(own, detail=own.detail or self.reasons.get(own.pmu, ""))
            if own.verdict == Verdict.UNKNOWN
            else own
            for own in present_outcomes(self.site, self.digest, self.events, self.is_fresh)
        ]

    def past_the_limit(self) -> list[str]:
        """Return the PMUs that are marked as in doubt for their bounds."""
        limit_rad = self.options.bound_limit_us / self.site.microseconds(1.0)
        return [own.pmu for own in self.outcomes() if own.bound_rad > limit_rad]

    def all_warnings(self) -> list[str]:
        found = [*self.relay.warnings, *self.warnings]
        if past := self.past_the_limit():
            found.append(
                f"Marked as in doubt, since their angles may be off by over "
                f"{self.options.bound_limit_us:g} us: {listed(past)}."
            )
        if self.refused:
            last = self.refused[-1]
            found.append(
                f"Notices that were refused and set aside: {len(self.refused):,}. The last was "
                f"'{last.key}', by the {last.sink} ({last.refusal}). They are sent again if its "
                "address is changed."
            )
        return found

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
        facts["Database"] = f"{self.database_bytes / 1e6:,.1f} MB"
        if self.undelivered:
            facts["Alarms"] = f"{self.undelivered:,} notices are waiting to be delivered"
        return facts
