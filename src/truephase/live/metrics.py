"""The monitor's state as Prometheus metrics."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from truephase.clocks.assessment import Verdict
from truephase.live.board import Board


class BoardCollector(Collector):
    def __init__(self, board: Board) -> None:
        self.board = board

    def collect(self) -> Iterator[Metric]:
        board = self.board
        with board.lock:
            outcomes, relay, events = board.outcomes(), board.relay, board.events
        for name, text, key in (
            ("offset_seconds", "What the PMU's clock is ahead by.", "offset_rad"),
            ("offset_sigma_seconds", "The offset's standard deviation.", "sigma_rad"),
        ):
            gauge = GaugeMetricFamily(f"truephase_{name}", text, labels=["pmu"])
            for outcome in outcomes:
                gauge.add_metric(
                    [outcome.pmu], board.site.microseconds(getattr(outcome, key)) / 1e6
                )
            yield gauge
        verdicts = GaugeMetricFamily(
            "truephase_verdict", "1 for the PMU's latest verdict.", labels=["pmu", "verdict"]
        )
        alarms = GaugeMetricFamily(
            "truephase_alarm", "1 during an episode.", labels=["pmu", "kind"]
        )
        ongoing = {(event.pmu, str(event.kind)) for event in events if event.ongoing}
        for outcome in outcomes:
            for verdict in Verdict:
                verdicts.add_metric([outcome.pmu, str(verdict)], outcome.verdict == verdict)
            for kind in ("spoofed", "fault"):
                alarms.add_metric([outcome.pmu, kind], (outcome.pmu, kind) in ongoing)
        yield from (verdicts, alarms)
        for family, key, text in (
            (GaugeMetricFamily, "connected", "1 while the source is connected."),
            (
                GaugeMetricFamily,
                "clock_lead_s",
                "Seconds by which its timestamps lead the others'.",
            ),
            (CounterMetricFamily, "frames", "Data frames received."),
            (CounterMetricFamily, "damaged_frames", "Bad check words and runs of garbage."),
            (CounterMetricFamily, "late_frames", "Frames that came after their instant had gone."),
            (CounterMetricFamily, "discarded_frames", "Frames with repeated or wild times."),
            (CounterMetricFamily, "reconnections", "Attempts to connect again."),
        ):
            metric = family(
                f"truephase_source_{key}".replace("lead_s", "lead_seconds"), text, labels=["source"]
            )
            for source in relay.sources:
                metric.add_metric([source.url], getattr(source, key))
            yield metric
        yield GaugeMetricFamily(
            "truephase_subscribers", "Connected subscribers.", relay.subscribers
        )
        for name, text, value in (
            ("published_frames", "Frames passed on.", relay.published_frames),
            ("judged_frames", "Frames in judged windows.", board.quality.frames),
            (
                "unjudged_frames",
                "Frames that the analysis was too far behind to take.",
                relay.unjudged_frames,
            ),
            ("dropped_subscribers", "Subscribers dropped as too slow.", relay.dropped_subscribers),
            ("webhook_failures", "Alarms that the webhook did not take.", board.webhook_failures),
        ):
            yield CounterMetricFamily(f"truephase_{name}", text, value)
