"""Alarms: one for each event, and one for each reason why the monitor cannot see."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from truephase.arrays import iso_time
from truephase.events.episodes import ONGOING, Event
from truephase.measurements.site import Site

log = logging.getLogger("truephase")

CONDITIONS = {
    "source": "a source's frames are not coming, or cannot be used",
    "reference": "a trusted PMU gives no usable data, or admits lost lock",
    "pmu": "a PMU gives no usable data",
    "blind": "no window is being judged",
    "meters": "the meter readings are old",
    "analysis": "the analysis has stopped, or lags",
    "storage": "results cannot be stored",
    "host_clock": "the stream's time and the host's have parted",
}
"""The kinds of alarm that are no event, each with what it means."""
EVENT_KINDS = ("spoofed", "fault", "feeder")


@dataclass(frozen=True)
class Alarm:
    id: str
    kind: str
    subject: str
    """A PMU, a source, or empty."""
    reason: str
    opened_ns: int
    closed_ns: int | None = None
    paged: bool = False
    """Whether it has been sent out, as one under `page_above_us` has not."""


class Alarms:
    """Turns the present events and conditions into changes, each of which is a notice."""

    def __init__(
        self, site: Site, feeder: str, page_above_us: float, known: Sequence[Alarm]
    ) -> None:
        """`known` are the alarms that are open, and the latest that have closed."""
        self.site, self.feeder, self.page_above_us = site, feeder, page_above_us
        self.open = {alarm.id: alarm for alarm in known if alarm.closed_ns is None}
        self._closed = dict.fromkeys(alarm.id for alarm in known if alarm.closed_ns is not None)
        self.first_reasons = {alarm.id: alarm.reason for alarm in self.open.values()}
        """What each open alarm said when it opened. A metric's label must not change."""
        self.changed: dict[str, Alarm] = {}
        self.notices: list[dict[str, Any]] = []
        """Both wait here until the caller has taken them."""

    def note_events(self, events: Sequence[Event], now_ns: int) -> None:
        """Take the events that have just ended, and all that are open."""
        for event in events:
            if event.id in self._closed:
                continue
            detail, record = event.detail.removesuffix(ONGOING), event_record(self.site, event)
            size_us = abs(event.peak_total_us or record["peak_offset_us"])
            pages = event.kind != "spoofed" or size_us >= self.page_above_us
            new = Alarm(event.id, event.kind, event.pmu, detail, event.start_ns)
            self._raise(new, pages, record)
            if not event.ongoing:
                self._close(event.id, event.end_ns, record)
        told = {event.id for event in events}
        for alarm in [a for a in self.open.values() if a.kind in EVENT_KINDS and a.id not in told]:
            self._close(alarm.id, now_ns, {})

    def note_conditions(self, reasons: Mapping[tuple[str, str], str | None], now_ns: int) -> None:
        """Take a reason by kind and subject for each that holds; None leaves one as it is."""
        before = {(a.kind, a.subject): a for a in self.open.values() if a.kind in CONDITIONS}
        for (kind, subject), reason in reasons.items():
            if reason is not None:
                named = hashlib.sha256(f"{self.feeder} {kind} {subject} {now_ns}".encode())
                new = Alarm(f"al-{named.hexdigest()[:12]}", kind, subject, reason, now_ns)
                self._raise(replace(before.get((kind, subject), new), reason=reason), True, {})
        for key in before.keys() - reasons.keys():
            self._close(before[key].id, now_ns, {})

    def _raise(self, new: Alarm, pages: bool, record: dict[str, Any]) -> None:
        old = self.open.get(new.id)
        alarm = self.open[new.id] = replace(new, paged=pages or bool(old and old.paged))
        if old is None:
            self.first_reasons[alarm.id] = alarm.reason
            self._log("opened", alarm)
        if alarm.paged and not (old and old.paged):
            self._notify("opened", alarm, record)
        if old is None or alarm.paged != old.paged:
            self.changed[alarm.id] = alarm

    def _close(self, alarm_id: str, now_ns: int, record: dict[str, Any]) -> None:
        alarm = self.changed[alarm_id] = replace(self.open.pop(alarm_id), closed_ns=now_ns)
        self._closed = dict.fromkeys([*list(self._closed)[-2000:], alarm_id])
        del self.first_reasons[alarm_id]
        self._log("closed", alarm)
        if alarm.paged:
            self._notify("closed", alarm, record)

    def _log(self, state: str, alarm: Alarm) -> None:
        started = iso_time(alarm.opened_ns)
        facts = {"alarm": state, "id": alarm.id, "kind": alarm.kind, "feeder": self.feeder}
        text = "ALARM %s: %r %s from %s: %s"
        log.warning(
            text, state, alarm.subject, alarm.kind, started, alarm.reason, extra={"facts": facts}
        )

    def _notify(self, state: str, alarm: Alarm, record: dict[str, Any]) -> None:
        body = {"alarm": state, "site": self.site.path.name, "feeder": self.feeder}
        self.notices.append(body | alarm_record(alarm) | record)


def alarm_record(alarm: Alarm) -> dict[str, Any]:
    """Return an alarm as the API and the webhook give it, with the keys that an event has."""
    is_source = alarm.kind == "source"
    return {
        "pmu": None if is_source else alarm.subject or None,
        "kind": alarm.kind,
        "start": iso_time(alarm.opened_ns),
        "end": iso_time(alarm.closed_ns or alarm.opened_ns),
        "ongoing": alarm.closed_ns is None,
        "peak_offset_rad": 0.0,
        "peak_offset_us": 0.0,
        "drift_us_per_s": 0.0,
        "detail": alarm.reason,
        "id": alarm.id,
        "source": alarm.subject if is_source else None,
    }


def event_record(site: Site, event: Event) -> dict[str, Any]:
    """Return an event as the API and the webhook give it."""
    return {
        "pmu": event.pmu or None,
        "kind": event.kind,
        "start": iso_time(event.start_ns),
        "end": iso_time(event.end_ns),
        "ongoing": event.ongoing,
        "peak_offset_rad": event.peak_offset_rad,
        "peak_offset_us": site.microseconds(event.peak_offset_rad),
        "drift_us_per_s": site.microseconds(event.drift_rad_per_s),
        "detail": event.detail.removesuffix(ONGOING),
        "id": event.id,
        "peak_total_offset_us": event.peak_total_us,
    }
