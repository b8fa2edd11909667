"""Alarms go to the log, and to a webhook if there is one."""

import http.client
import json
import logging
import queue
import threading
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import Any
from urllib.parse import urlsplit

from truephase.arrays import iso_time
from truephase.errors import InputError
from truephase.measurements.site import Site
from truephase.tracking.episodes import ONGOING, Event

log = logging.getLogger("truephase")

_TIMEOUT_S = 5.0
_TRIES = 3
_MOST_QUEUED = 1000


def check_webhook(url: str) -> None:
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return
    except ValueError:
        pass
    raise InputError("--webhook: not a web address. Start it with http:// or https://.")


class Alarms:
    """Announces each episode when it opens and when it closes."""

    def __init__(self, site: Site, webhook: str | None, already_open: Sequence[Event]) -> None:
        self.site, self.webhook, self.failures = site, webhook, 0
        self._open = {(event.pmu, event.kind) for event in already_open}
        self._queue: queue.Queue[bytes | None] = queue.Queue(_MOST_QUEUED)
        self._poster = threading.Thread(target=self._post_all, daemon=True)
        self._poster.start()

    def update(self, events: Sequence[Event]) -> bool:
        """Take the events that just ended, then those still open; return whether any changed."""
        before = set(self._open)
        for event in events:
            if (key := (event.pmu, event.kind)) not in self._open:
                self._announce("opened", event)
                self._open.add(key)
            if not event.ongoing:
                self._announce("closed", event)
                self._open.discard(key)
        return self._open != before or not all(event.ongoing for event in events)

    def close(self) -> None:
        with suppress(queue.Full):
            self._queue.put_nowait(None)
        self._poster.join(_TIMEOUT_S)

    def _announce(self, state: str, event: Event) -> None:
        detail = event.detail.removesuffix(ONGOING)
        log.warning(
            "ALARM %s: %r %s from %s: %s",
            state,
            event.pmu,
            event.kind,
            iso_time(event.start_ns),
            detail,
        )
        if self.webhook is None:
            return
        body = {"alarm": state, "site": self.site.path.name} | event_record(self.site, event)
        try:
            self._queue.put_nowait(json.dumps(body).encode())
        except queue.Full:
            self.failures += 1

    def _post_all(self) -> None:
        while (body := self._queue.get()) is not None:
            for attempt in range(_TRIES):
                time.sleep(attempt)
                if (problem := self._post(body)) is None:
                    break
            else:
                self.failures += 1
                log.error("The webhook did not take an alarm: %s", problem)

    def _post(self, body: bytes) -> str | None:
        """Post to exactly the address given: no proxy, and no redirect."""
        parts = urlsplit(self.webhook or "")
        kind = (
            http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
        )
        try:
            with closing(kind(parts.hostname or "", parts.port, timeout=_TIMEOUT_S)) as connection:
                target = (parts.path or "/") + "?" * bool(parts.query) + parts.query
                connection.request("POST", target, body, {"Content-Type": "application/json"})
                status = connection.getresponse().status
        except (OSError, http.client.HTTPException, ValueError) as error:
            return type(
                error
            ).__name__  # The address may hold a secret, so it stays out of the log.
        return None if status < 300 else f"status {status}"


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
    }
