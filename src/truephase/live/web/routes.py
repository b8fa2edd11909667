"""One feeder's pages and API."""

import gzip
import math
import sqlite3
from collections.abc import Sequence
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta
from typing import Annotated

import numpy as np
from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import HTMLResponse

from truephase.arrays import NS, iso_time
from truephase.errors import InputError
from truephase.live.alarms.alarms import alarm_record, event_record
from truephase.live.storage.store import Store
from truephase.live.web import access
from truephase.live.web.console import Console
from truephase.live.web.records import (
    AlarmRecord,
    EventRecord,
    NewOverride,
    Note,
    OffsetRecord,
    OverrideRecord,
    RefusedNotice,
    Status,
)
from truephase.measurements.overrides import FOR_EVER, Override
from truephase.report.outcome import headline

_Limit = Annotated[int, Query(ge=1, le=100_000)]


def feeder_routes(console: Console, token: str | None) -> APIRouter:
    router, state = APIRouter(), console.state

    def record(
        time_ns: int | None,
        pmu: str,
        offset: float | None,
        sigma: float | None,
        verdict: str,
        total_us: float | None,
        bound_us: float | None,
    ) -> OffsetRecord:
        numbers = offset, sigma, total_us, bound_us
        offset, sigma, total_us, bound_us = (
            v if v is not None and math.isfinite(v) else None for v in numbers
        )
        return OffsetRecord(
            time=None if time_ns is None else iso_time(time_ns),
            pmu=pmu,
            offset_rad=offset,
            sigma_rad=sigma,
            offset_us=None if offset is None else state.site.microseconds(offset),
            verdict=verdict,
            total_offset_us=total_us,
            bound_us=bound_us,
        )

    def may_write(request: Request) -> None:
        if problem := access.why_not_written(request, token):
            raise HTTPException(403, problem)

    @router.get("/", response_class=HTMLResponse)
    def dashboard(
        start: datetime | None = None,
        end: datetime | None = None,
        last: Annotated[float, Query(ge=1, le=1e9)] = 3600,
    ) -> str:
        """The console, from `start` to `end`, or over the `last` seconds. It refreshes itself."""
        if start and end and _nanoseconds(end, 0) <= _nanoseconds(start, 0):
            raise HTTPException(422, "The range ends before it starts.")
        start_ns, end_ns = (
            max(_nanoseconds(when, 0), 1) if when else None for when in (start, end)
        )
        return console.overview(start_ns, end_ns, last)

    @router.get("/events/{event_id}", response_class=HTMLResponse)
    def event_page(event_id: str) -> str:
        """One event, with its evidence."""
        if (page := console.event(event_id)) is None:
            raise HTTPException(404, "There is no such event.")
        return page

    @router.get("/events/{event_id}/frames.csv", response_class=Response)
    def event_frames(event_id: str) -> Response:
        """The frames around an event's start, as they were judged."""
        with closing(Store(state.out)) as store:
            if (clip := store.clip(event_id)) is None:
                raise HTTPException(404, "No frames are kept for this event.")
        attached = {"Content-Disposition": f'attachment; filename="{event_id}.csv"'}
        return Response(gzip.decompress(clip), media_type="text/csv", headers=attached)

    @router.post("/api/events/{event_id}/acknowledge", status_code=204)
    def acknowledge(event_id: str, note: Note, request: Request) -> None:
        """Acknowledge an event with a note. It needs the token, even on loopback."""
        may_write(request)
        with closing(Store(state.out)) as store:
            if not store.events(event_id=event_id):
                raise HTTPException(404, "There is no such event.")
            store.add_note(event_id, _as_text(note.note))

    def stored(override: Override) -> OverrideRecord:
        """It holds even if the disk is full. The storage process then stores it when it can."""
        with (
            suppress(InputError, sqlite3.Error),
            closing(Store(state.out)) as store,
            store.transaction(),
        ):
            store.put_overrides([override])
        with state.lock:
            return _override_record(override, state.holding())

    @router.post("/api/overrides", status_code=201)
    def give_override(given: NewOverride, request: Request) -> OverrideRecord:
        """Overrule the monitor from now on. It needs the token, even on loopback."""
        may_write(request)
        until_ns, note = _nanoseconds(given.until, FOR_EVER), _as_text(given.note)
        try:
            with state.lock:
                times_ns = state.now_ns, until_ns, round(state.clock() * NS)
                pmu, pmus = _as_text(given.pmu or ""), state.site.pmu_names
                new = state.overrides.give(given.action, pmu, pmus, note, times_ns)
        except InputError as error:
            raise HTTPException(422, str(error)) from error
        return stored(new)

    @router.post("/api/overrides/{override_id}/undo")
    def undo_override(override_id: str, request: Request) -> OverrideRecord:
        """End an override now. It stays on record."""
        may_write(request)
        with state.lock:
            undone = state.overrides.undo(override_id, state.now_ns)
        if undone is None:
            raise HTTPException(404, "There is no such override.")
        return stored(undone)

    @router.get("/api/overrides")
    def overrides() -> list[OverrideRecord]:
        """Every override that has been given, oldest first."""
        with state.lock:
            holding = state.holding()
            return [_override_record(own, holding) for own in state.overrides.every]

    @router.get("/api/status")
    def status() -> Status:
        """Each PMU's latest window, the state of the streams, and the open alarms."""
        site, content = console.present()
        latest, outcomes = content.digest.latest, content.outcomes
        total_rad = latest.total_rad[0] if latest and state.is_fresh else np.nan
        totals = site.microseconds(np.broadcast_to(total_rad, len(outcomes))).tolist()
        bounds = [site.microseconds(outcome.bound_rad) for outcome in outcomes]
        time_ns = None if latest is None else int(latest.time_ns[0])
        return Status(
            verdict=headline(site, outcomes, content.events, live=True),
            pmus=[
                record(time_ns, o.pmu, o.offset_rad, o.sigma_rad, str(o.verdict), *micros)
                for o, *micros in zip(outcomes, totals, bounds, strict=True)
            ],
            streams=state.relay,
            warnings=[*content.warnings, *(concern.text for concern in content.concerns)],
            alarms=[AlarmRecord(**alarm_record(alarm)) for alarm in state.alarms],
            overrides=[_override_record(own, content.overrides) for own in content.overrides],
            mark_only=state.options.mark_only,
            bound_limit_us=state.options.bound_limit_us,
            refused=[
                RefusedNotice(destination=own.sink, id=alarm_id, alarm=alarm, reason=own.refusal)
                for own in state.refused[-100:]
                for alarm_id, alarm in [own.key.split()]
            ],
        )

    @router.get("/api/offsets")
    def offsets(
        pmu: str | None = None,
        start: datetime | None = None,
        end: datetime | None = None,
        limit: _Limit = 1000,
    ) -> list[OffsetRecord]:
        """Rows in time order: the first from `start`, or without it the latest before `end`."""
        span = _nanoseconds(start, -(2**63)), _nanoseconds(end, 2**63 - 1)
        with closing(Store(state.out)) as store:
            rows = store.windows.rows(span, pmu, limit, latest=start is None)
        return [record(*row) for row in (rows if start else reversed(rows))]

    @router.get("/api/events")
    def events(limit: _Limit = 1000) -> list[EventRecord]:
        """The ongoing and the latest episodes, oldest first."""
        with closing(Store(state.out)) as store:
            notes = {key: [text for _, text in note] for key, note in store.notes().items()}
            return [
                EventRecord(**event_record(state.site, event), notes=notes.get(event.id, []))
                for event in store.events(limit)
            ]

    @router.get("/api/alarms")
    def alarms(limit: _Limit = 1000) -> list[AlarmRecord]:
        """The open and the latest alarms, of events and of the monitor itself, oldest first."""
        with closing(Store(state.out)) as store:
            return [AlarmRecord(**alarm_record(alarm)) for alarm in store.alarms(limit)]

    return router


def _override_record(override: Override, holding: Sequence[Override]) -> OverrideRecord:
    until, undone = (
        None if time_ns == FOR_EVER else iso_time(time_ns)
        for time_ns in (override.until_ns, override.undone_ns)
    )
    return OverrideRecord(
        id=override.id,
        action=override.action,
        pmu=override.pmu or None,
        time=iso_time(override.start_ns),
        until=until,
        undone=undone,
        written=iso_time(override.written_ns),
        note=override.note,
        holds=override in holding,
        text=override.text,
    )


def _as_text(text: str) -> str:
    """JSON can hold half of a surrogate pair, which no database or page can."""
    return text.encode(errors="replace").decode()


def _nanoseconds(when: datetime | None, default: int) -> int:
    if when is None:
        return default
    since = when.replace(tzinfo=when.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    return max(min(since // timedelta(microseconds=1) * 1000, 2**63 - 1), -(2**63))
