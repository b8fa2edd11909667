"""The monitor's state as Prometheus metrics."""

from collections.abc import Iterator, Sequence

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from truephase.clocks.assessment import Verdict
from truephase.live.alarms.alarms import CONDITIONS
from truephase.live.storage.console_state import ConsoleState

METRICS = {
    "offset_seconds": "What the PMU's clock is ahead by.",
    "offset_sigma_seconds": "The offset's standard deviation.",
    "total_offset_seconds": "The offset with its whole cycles; NaN while they are in doubt.",
    "bound_seconds": "The most by which the PMU's published angles may still be off.",
    "bound_limit_seconds": "A PMU whose bound is over this is marked as in doubt.",
    "verdict": "1 for the PMU's latest verdict.",
    "alarm": "1 during an episode.",
    "paging": "1 during an episode that is large enough to be sent; see page_above_us.",
    "override": "1 for each operator's override that holds. Its pmu is empty if it is of all.",
    "condition": "How many alarms of this kind are open on the monitor itself.",
    "condition_info": "1 for each such alarm, with the reason for which it opened.",
    "judging": "1 while windows are being judged.",
    "source_connected": "1 while the source is connected.",
    "source_clock_lead_seconds": "Seconds by which its timestamps lead the others'.",
    "source_frames_total": "Data frames received.",
    "source_damaged_frames_total": "Bad check words and runs of garbage.",
    "source_late_frames_total": "Frames that came after their instant had gone.",
    "source_discarded_frames_total": "Frames with repeated or wild times.",
    "source_stray_frames_total": "Frames whose stamps were far off for a moment.",
    "source_reconnections_total": "Attempts to connect again.",
    "subscribers": "Connected subscribers.",
    "undelivered_alarms": "Notices that wait for the webhook or syslog.",
    "refused_alarms": "Notices that were refused, and are set aside.",
    "database_bytes": "The size of the database.",
    "host_clock_lead_seconds": "How far a current stream is ahead of the host's clock.",
    "published_frames_total": "Frames passed on.",
    "doubted_frames_total": "Frames of single PMUs that were marked as in doubt.",
    "judged_frames_total": "Frames in judged windows.",
    "unjudged_frames_total": "Frames that the analysis was too far behind to take.",
    "dropped_subscribers_total": "Subscribers dropped as too slow or idle.",
    "analysis_restarts_total": "Times that the analysis died or hung.",
    "webhook_failures_total": "Posts that the webhook did not take.",
}

_Sample = tuple[str, dict[str, str], float]


class StateCollector(Collector):
    """With several feeders, every sample has the label `feeder` too."""

    def __init__(self, states: Sequence[ConsoleState]) -> None:
        self.states = states

    def collect(self) -> Iterator[Metric]:
        families = {
            name: (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
                f"truephase_{name}", text
            )
            for name, text in METRICS.items()
        }
        for state in self.states:
            feeder = {"feeder": state.name} if len(self.states) > 1 else {}
            with state.lock:
                for name, labels, value in (*_of_pmus(state), *_of_the_monitor(state)):
                    families[name].add_sample(f"truephase_{name}", labels | feeder, value)
        yield from families.values()


def _of_pmus(state: ConsoleState) -> Iterator[_Sample]:
    ongoing = {(event.pmu, str(event.kind)) for event in state.events if event.ongoing}
    paged = {(alarm.subject, alarm.kind) for alarm in state.alarms if alarm.paged}
    per_rad, latest = state.site.microseconds(1e-6), state.digest.latest
    for index, outcome in enumerate(state.outcomes()):
        pmu = {"pmu": outcome.pmu}
        total = float(latest.total_rad[0, index]) if latest and state.is_fresh else float("nan")
        yield "offset_seconds", pmu, per_rad * outcome.offset_rad
        yield "offset_sigma_seconds", pmu, per_rad * outcome.sigma_rad
        yield "total_offset_seconds", pmu, per_rad * total
        yield "bound_seconds", pmu, per_rad * outcome.bound_rad
        for verdict in Verdict:
            yield "verdict", pmu | {"verdict": str(verdict)}, outcome.verdict == verdict
        for kind in ("spoofed", "fault"):
            yield "alarm", pmu | {"kind": kind}, (outcome.pmu, kind) in ongoing
            yield "paging", pmu | {"kind": kind}, (outcome.pmu, kind) in paged
    for name, action in {(own.pmu, own.action) for own in state.holding()}:
        yield "override", {"pmu": name, "action": action}, 1


def _of_the_monitor(state: ConsoleState) -> Iterator[_Sample]:
    relay = state.relay
    for kind in CONDITIONS:
        of_kind = [alarm for alarm in state.alarms if alarm.kind == kind]
        yield "condition", {"kind": kind}, len(of_kind)
        for alarm in of_kind:
            reason = state.first_reasons.get(alarm.id, alarm.reason)
            yield "condition_info", {"kind": kind, "subject": alarm.subject, "reason": reason}, 1
    for source in relay.sources:
        url = {"source": source.url}
        yield "source_connected", url, source.connected
        yield "source_clock_lead_seconds", url, source.clock_lead_s
        for key in (
            "frames",
            "damaged_frames",
            "late_frames",
            "discarded_frames",
            "stray_frames",
            "reconnections",
        ):
            yield f"source_{key}_total", url, getattr(source, key)
    for key in (
        "published_frames",
        "doubted_frames",
        "unjudged_frames",
        "dropped_subscribers",
        "analysis_restarts",
    ):
        yield f"{key}_total", {}, getattr(relay, key)
    yield "judging", {}, state.is_fresh
    yield "subscribers", {}, relay.subscribers
    yield "undelivered_alarms", {}, state.undelivered
    yield "refused_alarms", {}, len(state.refused)
    yield "database_bytes", {}, state.database_bytes
    yield "bound_limit_seconds", {}, state.options.bound_limit_us / 1e6
    yield "judged_frames_total", {}, state.quality.frames
    yield "webhook_failures_total", {}, state.failures.get("webhook", 0)
    if relay.host_clock_lead_s is not None:
        yield "host_clock_lead_seconds", {}, relay.host_clock_lead_s
