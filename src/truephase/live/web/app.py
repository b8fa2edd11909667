"""The console, JSON API, metrics and health route, for one feeder or several."""

import gzip
import math
import socket
import sqlite3
import threading
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from importlib.resources import files
from typing import Annotated

import numpy as np
import uvicorn
from fastapi import APIRouter, FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from pydantic import BaseModel, Field

from truephase._version import __version__
from truephase.arrays import iso_time
from truephase.errors import InputError
from truephase.live.alarms.alarms import CONDITIONS, alarm_record, event_record
from truephase.live.ipc.messages import RelayStatus
from truephase.live.options import Options
from truephase.live.storage.console_state import ConsoleState
from truephase.live.storage.store import Store
from truephase.live.web import access
from truephase.live.web.console import Console
from truephase.live.web.metrics import StateCollector

_Limit = Annotated[int, Query(ge=1, le=100_000)]


class OffsetRecord(BaseModel):
    """A row of offsets.csv."""

    time: str | None
    pmu: str
    offset_rad: float | None
    sigma_rad: float | None
    offset_us: float | None
    verdict: str
    total_offset_us: float | None = None
    bound_us: float | None = None


class EventRecord(BaseModel):
    pmu: str | None
    kind: str
    start: str
    end: str
    ongoing: bool
    peak_offset_rad: float
    peak_offset_us: float
    drift_us_per_s: float
    detail: str
    id: str
    peak_total_offset_us: float | None = None
    notes: list[str] = []


class AlarmRecord(BaseModel):
    id: str
    kind: str
    pmu: str | None
    source: str | None
    start: str
    end: str
    ongoing: bool
    detail: str


class Status(BaseModel):
    verdict: str
    pmus: list[OffsetRecord]
    streams: RelayStatus
    warnings: list[str]
    alarms: list[AlarmRecord]


class Health(BaseModel):
    ok: bool
    reasons: list[str] = []
    """Why the monitor cannot see, or sees less than it should."""


class Note(BaseModel):
    note: Annotated[str, Field(max_length=2000)] = ""


def _feeder_routes(console: Console, token: str | None) -> APIRouter:
    router, state, site = APIRouter(), console.state, console.state.site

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
            offset_us=None if offset is None else site.microseconds(offset),
            verdict=verdict,
            total_offset_us=total_us,
            bound_us=bound_us,
        )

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
        if problem := access.why_not_written(request, token):
            raise HTTPException(403, problem)
        with closing(Store(state.out)) as store:
            if not store.events(event_id=event_id):
                raise HTTPException(404, "There is no such event.")
            store.add_note(event_id, note.note.encode(errors="replace").decode())

    @router.get("/api/status")
    def status() -> Status:
        """Each PMU's latest window, the state of the streams, and the open alarms."""
        content, latest = console.content(), state.digest.latest
        is_fresh = latest is not None and state.is_fresh
        totals, bounds = (
            site.microseconds(np.array([latest.total_rad[0], latest.bound_rad[0]])).tolist()
            if latest and is_fresh
            else [[None] * len(site.pmu_names)] * 2
        )
        time_ns = None if latest is None else int(latest.time_ns[0])
        return Status(
            verdict=console.headline(),
            pmus=[
                record(time_ns, o.pmu, o.offset_rad, o.sigma_rad, str(o.verdict), *micros)
                for o, *micros in zip(content.outcomes, totals, bounds, strict=True)
            ],
            streams=state.relay,
            warnings=[*content.warnings, *(concern.text for concern in content.concerns)],
            alarms=[AlarmRecord(**alarm_record(alarm)) for alarm in state.alarms],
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
            rows = store.offset_rows(span, pmu, limit, latest=start is None).fetchall()
        return [record(*row) for row in (rows if start else reversed(rows))]

    @router.get("/api/events")
    def events(limit: _Limit = 1000) -> list[EventRecord]:
        """The ongoing and the latest episodes, oldest first."""
        with closing(Store(state.out)) as store:
            notes = {key: [text for _, text in note] for key, note in store.notes().items()}
            return [
                EventRecord(**event_record(site, event), notes=notes.get(event.id, []))
                for event in store.events(limit)
            ]

    @router.get("/api/alarms")
    def alarms(limit: _Limit = 1000) -> list[AlarmRecord]:
        """The open and the latest alarms, of events and of the monitor itself, oldest first."""
        with closing(Store(state.out)) as store:
            return [AlarmRecord(**alarm_record(alarm)) for alarm in store.alarms(limit)]

    return router


def make_app(states: Sequence[ConsoleState], token: str | None) -> FastAPI:
    app = FastAPI(title="truephase monitor", version=__version__, docs_url=None, redoc_url=None)
    consoles, registry = (
        [Console(state, can_write=bool(token)) for state in states],
        CollectorRegistry(),
    )
    registry.register(StateCollector(states))
    script = files("truephase.report").joinpath("templates/refresh.js").read_text(encoding="utf-8")

    @app.middleware("http")
    async def guard(
        request: Request, proceed: Callable[[Request], Awaitable[Response]]
    ) -> Response:
        response = access.refusal(request, token) or await proceed(request)
        response.headers.update(access.HEADERS)
        return response

    @app.exception_handler(sqlite3.Error)
    @app.exception_handler(InputError)
    def unstored(request: Request, error: Exception) -> Response:
        return JSONResponse({"detail": f"The database cannot be used: {error}"}, 503)

    def refresher() -> Response:
        return Response(script, media_type="text/javascript")

    for console in consoles:
        routes = _feeder_routes(console, token)
        routes.add_api_route("/refresh.js", refresher, include_in_schema=False)
        app.include_router(
            routes, prefix=f"/feeders/{console.state.name}", include_in_schema=len(states) > 1
        )
        if len(states) == 1:
            app.include_router(routes)
    if len(states) > 1:
        app.add_api_route("/refresh.js", refresher, include_in_schema=False)

        @app.get("/", response_class=HTMLResponse)
        def feeders() -> str:
            """Every feeder, those that need attention first."""
            return consoles[0].pages.render_feeders(
                {console.state.name: console.content() for console in consoles}
            )

    @app.get("/metrics", response_class=Response)
    def metrics() -> Response:
        """Prometheus metrics."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/health", responses={503: {"model": Health}})
    def health(request: Request, response: Response) -> Health:
        """200 while windows are being judged, and 503 otherwise.

        It needs no token, but without one it names no address, path or PMU.
        """
        ok, is_known = all(state.is_fresh for state in states), access.has_token(request, token)
        reasons = []
        for state in states:
            conditions = [
                a.reason if is_known else CONDITIONS[a.kind]
                for a in state.alarms
                if a.kind in CONDITIONS
            ]
            conditions = conditions or [CONDITIONS["blind"]] * (not state.is_fresh)
            reasons += [
                f"{state.name}: " * (len(states) > 1 and is_known) + text for text in conditions
            ]
        response.status_code = 200 if ok else 503
        return Health(ok=ok, reasons=list(dict.fromkeys(reasons)))

    return app


def _nanoseconds(when: datetime | None, default: int) -> int:
    if when is None:
        return default
    since = when.replace(tzinfo=when.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    return max(min(since // timedelta(microseconds=1) * 1000, 2**63 - 1), -(2**63))


@contextmanager
def serving(states: Sequence[ConsoleState], descriptor: int, options: Options) -> Iterator[None]:
    """Serve in a thread, on a socket that is listening already."""
    config = uvicorn.Config(
        make_app(states, options.token),
        log_config=None,
        log_level="error",
        lifespan="off",
        timeout_graceful_shutdown=1,
        ssl_certfile=options.tls_cert,
        ssl_keyfile=options.tls_key,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(
        target=server.run, args=([socket.socket(fileno=descriptor)],), daemon=True
    )
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(5)
