"""One feeder at the storage process: its database, its alarms, and what its console shows."""

import json
import logging
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from truephase.arrays import NS
from truephase.clocks.fitting import Quality
from truephase.errors import InputError
from truephase.events.episodes import ONGOING, Event
from truephase.live.alarms import delivery
from truephase.live.alarms.alarms import CONDITIONS, Alarms
from truephase.live.alarms.conditions import conditions
from truephase.live.ipc.messages import RelayStatus, Report, Saved
from truephase.live.options import FeederOptions, Options
from truephase.live.storage.console_state import ConsoleState
from truephase.live.storage.store import Store
from truephase.measurements.site import Site
from truephase.report.digest import Digest

log = logging.getLogger("truephase")

_SHOWN_EVENTS = 200
_EXPORTED_ROWS = 2_000_000
_RETRY_S, _PRUNE_S = 1.0, 60.0
_SETTLING_S = 12.0  # After a start, an open condition stays open until the relay can know better.
_BLIND_S = 8.0  # Besides the time after which a window is stale.


class FeederRecords:
    """When storage fails, windows are let go. Events and alarms wait in memory, and go out."""

    def __init__(
        self,
        site: Site,
        feeder: FeederOptions,
        options: Options,
        clock: Callable[[], float],
        *,
        must_open: bool,
    ) -> None:
        """`clock` gives seconds since 1970."""
        self.site, self.feeder, self.options, self._clock = site, feeder, options, clock
        self._store: Store | None = None
        self._failures: dict[str, str] = {}
        self._unsaved_events: dict[str, Event] = {}
        self._unsaved_clips: dict[str, bytes] = {}
        self._unsaved_notices: list[tuple[str, str, str]] = []
        self._events_are_due = True
        self._stale_meters: str | None = None
        self._began = self._useful_at = clock()
        self._retry_at = self._prune_at = 0.0
        self._unseen = np.zeros(len(site.pmu_names), int)
        self.saved, known, events = Saved(), [], []
        sinks = {
            "webhook": (delivery.post, options.webhook),
            "syslog": (delivery.syslog, options.syslog),
        }
        self.couriers = [
            delivery.Courier(name, partial(send, to)) for name, (send, to) in sinks.items() if to
        ]
        if must_open:
            self._store = Store(feeder.out, writes=True)
        with self._storing("database") as store:
            if store is not None:
                self.saved, known, events = (
                    store.saved(),
                    store.alarms(2000),
                    store.events(_SHOWN_EVENTS),
                )
                for courier in self.couriers:
                    for notice in store.undelivered(courier.name):
                        courier.add(*notice)
        self.alarms = Alarms(site, feeder.name, options.page_above_us, known)
        quality = Quality(*np.zeros((2, len(site.channels)), int))
        self.state = ConsoleState(
            feeder.name, site, feeder.out, Digest(len(site.pmu_names)), quality, events, clock
        )
        self.state.alarms = list(self.alarms.open.values())

    @contextmanager
    def _storing(self, what: str) -> Iterator[Store | None]:
        """Note a failure as the reason for an alarm, and go on."""
        if self._store is None:
            try:
                self._store = Store(self.feeder.out, writes=True)
            except InputError as error:
                self._failures["database"] = str(error)
        try:
            yield self._store
        except (sqlite3.Error, OSError, InputError) as error:
            self._failures[what] = (
                f"{self.feeder.out}: the {what} cannot be written ({error}). Free some space, or "
                "close what holds it. Frames and alarms go on."
            )
        else:
            if self._store is not None:
                self._failures.pop(what, None)

    def take(self, message: Report | RelayStatus) -> None:
        state = self.state
        if isinstance(message, RelayStatus):
            before, state.relay = state.relay, message
            if bool(before.analysis_problem) != bool(message.analysis_problem):
                self.tend()  # The next message may undo it, if this process has only just started.
            return
        offsets, saved = message.offsets, message.saved
        if offsets is not None and (saved.first_ns, saved.last_ns) == (
            self.saved.first_ns,
            self.saved.last_ns,
        ):
            offsets = None  # It was sent again, since the last process did not confirm it.
        told = {event.id for event in message.events}
        gone = [
            replace(event, ongoing=False, detail=event.detail.removesuffix(ONGOING))
            for event in state.events
            if event.ongoing and event.id not in told
        ]
        events = gone + message.events
        self.alarms.note_events(events, round(self._clock() * NS))
        self._events_are_due |= bool(self.alarms.changed or saved.learning)
        self._unsaved_events |= {event.id: event for event in events}
        self._unsaved_clips |= message.clips if len(self._unsaved_clips) < 100 else {}
        self.saved = replace(saved, learning=saved.learning or self.saved.learning)
        self._stale_meters = message.stale_meters
        with state.lock:
            shown = {event.id: event for event in [*state.events, *events]}.values()
            state.events = sorted(shown, key=lambda e: (e.ongoing, e.start_ns))[
                -_SHOWN_EVENTS - len(told) :
            ]
            state.quality, state.warnings = message.quality, list(message.warnings)
            state.profile = message.profile or state.profile
            if offsets is not None:
                state.take(offsets, message.spacing_s)
                for row in offsets.offset_rad:
                    self._unseen = (self._unseen + 1) * np.isnan(row)
        self._save(message if offsets is not None else replace(message, offsets=None))

    def _save(self, report: Report | None) -> None:
        """Store what is due in one transaction, and only then send its notices."""
        alarms, fresh = self.alarms, len(self._unsaved_notices)
        for notice in alarms.notices:
            key, body = f"{notice['id']} {notice['alarm']}", json.dumps(notice)
            self._unsaved_notices += [(courier.name, key, body) for courier in self.couriers]
        new, alarms.notices = self._unsaved_notices[fresh:], []
        done = [(courier.name, key) for courier in self.couriers for key in list(courier.delivered)]
        with self._storing("database") as store:
            if store is not None:
                with store.transaction():
                    if report is not None and report.offsets is not None:
                        store.add_offsets(
                            self.site.pmu_names, report.offsets, self.site.frequency_hz
                        )
                    whole = report is None or "database" in self._failures
                    store.put_saved(
                        self.saved if whole or report is None else report.saved,
                        self.site.frequency_hz,
                    )
                    store.put_events(list(self._unsaved_events.values()), self._unsaved_clips)
                    store.put_alarms(list(alarms.changed.values()), self._unsaved_notices, done)
                self._unsaved_events, self._unsaved_clips, self._unsaved_notices = {}, {}, []
                alarms.changed = {}
                for courier in self.couriers:
                    for _ in (key for name, key in done if name == courier.name):
                        courier.delivered.popleft()
        for courier in self.couriers:
            for name, key, body in new:
                if name == courier.name:
                    courier.add(key, body)

    def tend(self) -> None:
        """Raise and clear the conditions, try storage again, and delete old windows."""
        now, state, alarms = self._clock(), self.state, self.alarms
        if (
            state.is_fresh
            or state.relay.analysis_problem
            or not all(source.frames and not source.problem for source in state.relay.sources)
        ):
            self._useful_at = now
        reasons = conditions(
            self.site,
            state.relay,
            unseen_windows=self._unseen,
            is_blind=now - self._useful_at > _BLIND_S + state.stale_after_s,
            stale_meters=self._stale_meters,
            storage=next(iter(self._failures.values()), None),
        )
        if now - self._began < _SETTLING_S:
            held = {
                (a.kind, a.subject): None
                for a in alarms.open.values()
                if a.kind in CONDITIONS and a.opened_ns < self._began * NS
            }
            reasons = held | reasons
        alarms.note_conditions(reasons, round(now * NS))
        retries = now >= self._retry_at
        unnoted = any(courier.delivered for courier in self.couriers)
        if alarms.notices or (
            retries and (alarms.changed or unnoted or "database" in self._failures)
        ):
            self._save(None)
        if self._events_are_due and (retries or "events.csv" not in self._failures):
            self._write_events()
        if now >= self._prune_at:
            self._prune_at = now + _PRUNE_S
            with suppress(sqlite3.Error):
                if self._store is not None:
                    self._store.forget_before(now - 86400 * self.options.retention_days)
        self._retry_at = now + _RETRY_S if retries else self._retry_at
        with state.lock:
            state.alarms = list(alarms.open.values())
            state.failures = {courier.name: courier.failures for courier in self.couriers}
            state.undelivered = sum(len(courier.waiting) for courier in self.couriers)

    def _write_events(self) -> None:
        with self._storing("events.csv") as store:
            if store is not None:
                store.write_events(self.feeder.out / "events.csv")
                self._events_are_due = bool(self._unsaved_events)

    def close(self, *, export: bool) -> None:
        for courier in self.couriers:
            courier.close(2.0)
        self._save(None)
        self._write_events()
        with self._storing("offsets.csv") as store:
            if store is not None and export and store.offset_count() <= _EXPORTED_ROWS:
                store.write_offsets(self.feeder.out / "offsets.csv")
            elif export:
                (self.feeder.out / "offsets.csv").unlink(missing_ok=True)
        for problem in self._failures.values():
            log.error("%s", problem)
        if self._store is not None:
            self._store.close()
