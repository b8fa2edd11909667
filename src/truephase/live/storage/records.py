"""One feeder in the storage process: its database, its alarms, and what its console shows."""

import json
import logging
import sqlite3
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from truephase.arrays import NS
from truephase.errors import InputError
from truephase.events.episodes import ONGOING, Event
from truephase.live.alarms.alarms import CONDITIONS, Alarms
from truephase.live.alarms.conditions import LOST_WINDOWS, conditions
from truephase.live.alarms.delivery import Courier, post, syslog
from truephase.live.ipc.messages import FeederSetup, RelayStatus, Remembered, Report, Saved
from truephase.live.options import FeederOptions, Options
from truephase.live.storage.console_state import ConsoleState
from truephase.live.storage.export import stamp_of, would_lose_rows, write_events, write_offsets
from truephase.live.storage.store import Store
from truephase.live.storage.windows import Run
from truephase.measurements.overrides import Override

log = logging.getLogger("truephase")

_SHOWN_EVENTS = 200
_EXPORTED_ROWS = 2_000_000
_RETRY_S, _PRUNE_S = 1.0, 5.0
_SETTLING_S = 12.0  # After a start, an open condition stays open until the relay can know better.
_BLIND_S = 8.0  # Besides the time after which a window is stale.
_EVENTS_SHARE = 0.05  # Of the time, at most, goes on writing events.csv anew.


class FeederRecords:
    """When storage fails, windows are let go. Events and alarms wait in memory, and go out."""

    def __init__(
        self,
        feeder: FeederOptions,
        options: Options,
        clock: Callable[[], float],
        *,
        must_open: bool,
    ) -> None:
        """`clock` gives seconds since 1970. The `couriers` are left for the caller to start."""
        self.feeder, self.options, self._clock = feeder, options, clock
        self._store = Store(feeder.out, writes=True) if must_open else None
        self._failures: dict[str, str] = {}
        self._unsaved_events: dict[str, Event] = {}
        self._unsaved_clips: dict[str, bytes] = {}
        self._unsaved_notices: list[tuple[str, str, str]] = []
        self._unsaved_meta: dict[str, str | float] = {}
        self._saved_overrides: tuple[Override, ...] = ()
        self._events_are_due = True
        self._stale_meters: str | None = None
        self._began = self._useful_at = clock()
        self._settled_at: float | None = None
        self._retry_at = self._prune_at = self._events_at = 0.0
        sinks = ("webhook", options.webhook, post), ("syslog", options.syslog, syslog)
        self.couriers = [Courier(name, to, send) for name, to, send in sinks if to]
        self.state = state = ConsoleState.blank(feeder, clock)
        self.saved, self._memory, known = Saved(), None, []
        with self._storing("database") as store:
            if store is not None:
                self.saved, self._memory, known = (
                    store.saved(),
                    store.meta("relay"),
                    store.alarms(2000),
                )
                state.events, state.judged_ns = store.events(_SHOWN_EVENTS), self.saved.last_ns
                state.overrides.add(store.overrides())
                for courier in self.couriers:
                    store.offer_again(courier.name, courier.address)
                    for notice in store.undelivered(courier.name):
                        courier.add(*notice)
                state.refused = store.refused()
        self.alarms = Alarms(state.site, feeder.name, options.page_above_us, known)
        state.alarms = list(self.alarms.open.values())
        lost = (alarm.subject for alarm in state.alarms if alarm.kind in ("pmu", "reference"))
        self._unseen = Counter(dict.fromkeys(lost, max(LOST_WINDOWS)))
        """By PMU: in how many windows running it has had no offset."""

    def remembered(self) -> Remembered:
        memory = None if self._memory is None else str(self._memory)
        return Remembered(self.saved, memory, self.state.overrides.every)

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

    def take(self, message: Report | RelayStatus | FeederSetup) -> None:
        state = self.state
        if isinstance(message, FeederSetup):
            self.alarms.site = message.site
            with state.lock:
                state.use(message.site)
                state.overrides.add(message.overrides)
            self._unsaved_meta |= {"relay": message.memory, "frequency_hz": state.site.frequency_hz}
            self._save(None)
        elif isinstance(message, RelayStatus):
            before, state.relay = state.relay, message
            self._settled_at = self._settled_at or self._clock() + _SETTLING_S
            if bool(before.analysis_problem) != bool(message.analysis_problem):
                self.tend()  # The next message may undo it, if this process has only just started.
        else:
            self._take_report(message)

    def _take_report(self, report: Report) -> None:
        state, saved = self.state, report.saved
        if (saved.first_ns, saved.last_ns) == (self.saved.first_ns, self.saved.last_ns):
            report = replace(report, offsets=None)  # Any were sent again, and are stored already.
        told = {event.id for event in report.events}
        gone = [
            replace(event, ongoing=False, detail=event.detail.removesuffix(ONGOING))
            for event in state.events
            if event.ongoing and event.id not in told
        ]
        events = gone + report.events
        self.alarms.note_events(events, round(self._clock() * NS))
        self._events_are_due |= bool(self.alarms.changed or saved.learning)
        self._unsaved_events |= {event.id: event for event in events}
        self._unsaved_clips |= report.clips if len(self._unsaved_clips) < 100 else {}
        self.saved = replace(saved, learning=saved.learning or self.saved.learning)
        self._stale_meters = report.stale_meters
        with state.lock:
            shown = {event.id: event for event in [*state.events, *events]}.values()
            shown_events = sorted(shown, key=lambda event: (event.ongoing, event.start_ns))
            state.events = shown_events[-_SHOWN_EVENTS - len(told) :]
            state.take(report)
            excused = state.in_maintenance()
        for row in () if report.offsets is None else report.offsets.offset_rad:
            lost = {report.pmus[pmu] for pmu in np.flatnonzero(np.isnan(row))} - excused
            self._unseen = Counter({name: self._unseen[name] + 1 for name in lost})
        self._save(report)

    def _save(self, report: Report | None) -> None:
        """Store what is due in one transaction, and only then send its notices."""
        alarms, fresh, state = self.alarms, len(self._unsaved_notices), self.state
        for notice in alarms.notices:
            key, body = f"{notice['id']} {notice['alarm']}", json.dumps(notice)
            self._unsaved_notices += [(courier.name, key, body) for courier in self.couriers]
        new, alarms.notices = self._unsaved_notices[fresh:], []
        settled = [own for courier in self.couriers for own in list(courier.settled)]
        with state.lock:
            overrides = state.overrides.every
            state.refused += [own for own in settled if own.refusal and own not in state.refused]
        with self._storing("database") as store:
            if store is not None:
                with store.transaction():
                    if report is not None and report.offsets is not None:
                        run = Run(report.pmus, state.site.frequency_hz, report.offsets)
                        store.windows.add(run, self._clock())
                    if "database" in self._failures:
                        store.put_saved(self.saved)
                    elif report is not None:
                        store.put_saved(report.saved)
                    store.put_meta(self._unsaved_meta)
                    store.put_overrides(overrides if overrides != self._saved_overrides else ())
                    store.put_events(list(self._unsaved_events.values()), self._unsaved_clips)
                    changed = list(alarms.changed.values())
                    store.put_alarms(changed, self._unsaved_notices, settled, self._clock())
                self._unsaved_events, self._unsaved_clips, self._unsaved_notices = {}, {}, []
                alarms.changed, self._unsaved_meta, self._saved_overrides = {}, {}, overrides
                for courier in self.couriers:
                    for _ in (own for own in settled if own.sink == courier.name):
                        courier.settled.popleft()
        for courier in self.couriers:
            for name, key, body in new:
                if name == courier.name:
                    courier.add(key, body)

    def tend(self) -> None:
        """Raise and clear the conditions, try storage again, and prune a little."""
        now, state, alarms = self._clock(), self.state, self.alarms
        alarms.note_conditions(self._conditions(now), round(now * NS))
        retries = now >= self._retry_at
        is_unsaved = alarms.changed or any(courier.settled for courier in self.couriers)
        is_unsaved = is_unsaved or state.overrides.every != self._saved_overrides
        if alarms.notices or (retries and (is_unsaved or "database" in self._failures)):
            self._save(None)
        if self._events_are_due and now >= self._events_at:
            began = time.process_time()
            self._write_events()
            wait_s = (time.process_time() - began) / _EVENTS_SHARE
            self._events_at = now + max(wait_s, _RETRY_S * ("events.csv" in self._failures))
        if now >= self._prune_at or self._prune_at - now > _PRUNE_S:
            self._prune_at = now + _PRUNE_S * (not self._prune(now))
        self._retry_at = now + _RETRY_S if retries else self._retry_at
        with state.lock:
            state.alarms, state.first_reasons = (
                list(alarms.open.values()),
                dict(alarms.first_reasons),
            )
            state.failures = {courier.name: courier.failures for courier in self.couriers}
            state.undelivered = sum(len(courier.waiting) for courier in self.couriers)

    def _conditions(self, now: float) -> dict[tuple[str, str], str | None]:
        state = self.state
        if (
            state.is_fresh
            or state.relay.analysis_problem
            or not all(source.frames and not source.problem for source in state.relay.sources)
        ):
            self._useful_at = now
        with state.lock:
            excused = state.in_maintenance()
        reasons = conditions(
            state.site,
            state.relay,
            unseen_windows=np.array([self._unseen[name] for name in state.site.pmu_names], int),
            in_maintenance=excused,
            is_blind=now - self._useful_at > _BLIND_S + state.stale_after_s,
            stale_meters=self._stale_meters,
            storage=next(iter(self._failures.values()), None),
        )
        if self._settled_at is None or now < self._settled_at:
            for alarm in self.alarms.open.values():
                if alarm.kind in CONDITIONS and alarm.opened_ns < self._began * NS:
                    reasons.setdefault((alarm.kind, alarm.subject), None)
        return reasons

    def _prune(self, now: float) -> bool:
        """Return whether there is more to do."""
        with suppress(sqlite3.Error):
            if self._store is not None:
                pruner = self._store.pruner(self.options.retention_days, self.options.max_size_mb)
                has_more, self.state.database_bytes = pruner.step(now), pruner.file_bytes
                if self.state.refused and "database" not in self._failures:
                    self.state.refused = self._store.refused()
                return has_more
        return False

    def _write_events(self) -> None:
        with self._storing("events.csv") as store:
            if store is not None:
                write_events(store, self.feeder.out / "events.csv")
                self._events_are_due = bool(self._unsaved_events)

    def close(self, *, export: bool) -> None:
        for courier in self.couriers:
            courier.close(2.0)
        self._save(None)
        self._write_events()
        path = self.feeder.out / "offsets.csv"
        with self._storing("offsets.csv") as store:
            if store is not None and export:
                if store.windows.count() > _EXPORTED_ROWS:
                    log.info("%s: too many rows to write now. Use 'truephase export'.", path)
                elif would_lose_rows(store, path):
                    log.warning("%s: left as it is, since it has rows that are not stored.", path)
                else:
                    write_offsets(store, path)
                    with store.transaction():
                        store.put_meta({"offsets_file": stamp_of(path)})
        for problem in self._failures.values():
            log.error("%s", problem)
        if self._store is not None:
            self._store.close()
