"""The read-only dashboard, JSON API, metrics and health route."""

import hmac
import math
import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from importlib.resources import files
from typing import Annotated

import uvicorn
from fastapi import FastAPI, Query, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse, RedirectResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from pydantic import BaseModel

from truephase._version import __version__
from truephase.arrays import iso_time
from truephase.live.addresses import address_of, is_loopback, listen_on
from truephase.live.alarms import event_record
from truephase.live.board import Board
from truephase.live.messages import RelayStatus
from truephase.live.metrics import BoardCollector
from truephase.live.store import Store
from truephase.report.outcome import headline
from truephase.report.page import Pages

_COOKIE = "truephase"
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; script-src 'self'; "
    "connect-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class OffsetRecord(BaseModel):
    """A row of offsets.csv."""

    time: str | None
    pmu: str
    offset_rad: float | None
    sigma_rad: float | None
    offset_us: float | None
    verdict: str
    total_offset_us: float | None = None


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


class Status(BaseModel):
    verdict: str
    pmus: list[OffsetRecord]
    streams: RelayStatus
    warnings: list[str]


class Health(BaseModel):
    ok: bool


def make_app(board: Board, token: str | None) -> FastAPI:
    app = FastAPI(title="truephase monitor", version=__version__, docs_url=None, redoc_url=None)
    site, pages, registry = board.site, Pages(board.site), CollectorRegistry()
    registry.register(BoardCollector(board))
    script = files("truephase.report").joinpath("templates/refresh.js").read_text(encoding="utf-8")

    @app.middleware("http")
    async def guard(
        request: Request, proceed: Callable[[Request], Awaitable[Response]]
    ) -> Response:
        response = _refusal(request, token) or await proceed(request)
        response.headers.update(_HEADERS)
        return response

    def record(
        time_ns: int | None,
        pmu: str,
        offset: float | None,
        sigma: float | None,
        verdict: str,
        total_us: float | None = None,
    ) -> OffsetRecord:
        offset, sigma = (v if v is not None and math.isfinite(v) else None for v in (offset, sigma))
        return OffsetRecord(
            time=None if time_ns is None else iso_time(time_ns),
            pmu=pmu,
            offset_rad=offset,
            sigma_rad=sigma,
            offset_us=None if offset is None else site.microseconds(offset),
            verdict=verdict,
            total_offset_us=total_us if total_us is not None and math.isfinite(total_us) else None,
        )

    @app.get("/", response_class=HTMLResponse)
    def dashboard() -> str:
        """The page for operators. It refreshes itself."""
        with board.lock:
            board.viewed_at = time.monotonic()
            return pages.render(board.content(), live=True)

    @app.get("/refresh.js", include_in_schema=False)
    def refresher() -> Response:
        return Response(script, media_type="text/javascript")

    @app.get("/api/status")
    def status() -> Status:
        """Each PMU's latest window, and the state of the streams."""
        with board.lock:
            content, latest, relay = board.content(), board.digest.latest, board.relay
        time_ns = None if latest is None else int(latest.time_ns[0])
        pmus = [
            record(time_ns, o.pmu, o.offset_rad, o.sigma_rad, str(o.verdict))
            for o in content.outcomes
        ]
        return Status(
            verdict=headline(content.outcomes, content.events, live=True),
            pmus=pmus,
            streams=relay,
            warnings=list(content.warnings),
        )

    @app.get("/api/offsets")
    def offsets(
        pmu: str | None = None,
        start: datetime | None = None,
        end: datetime | None = None,
        limit: Annotated[int, Query(ge=1, le=100_000)] = 1000,
    ) -> list[OffsetRecord]:
        """Rows in time order: the first from `start`, or without it the latest before `end`."""
        span = _nanoseconds(start, -(2**63)), _nanoseconds(end, 2**63 - 1)
        with closing(Store(board.out)) as store:
            rows = store.offset_rows(span, pmu, limit, latest=start is None).fetchall()
        return [record(*row) for row in (rows if start else reversed(rows))]

    @app.get("/api/events")
    def events(limit: Annotated[int, Query(ge=1, le=100_000)] = 1000) -> list[EventRecord]:
        """The ongoing and the latest episodes, oldest first."""
        with closing(Store(board.out)) as store:
            return [EventRecord(**event_record(site, event)) for event in store.events(limit)]

    @app.get("/metrics", response_class=Response)
    def metrics() -> Response:
        """Prometheus metrics."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/health", responses={503: {"model": Health}})
    def health(response: Response) -> Health:
        """200 while windows are being judged, and 503 otherwise. It needs no token."""
        response.status_code = 200 if board.is_fresh else 503
        return Health(ok=board.is_fresh)

    return app


def _nanoseconds(when: datetime | None, default: int) -> int:
    if when is None:
        return default
    since = when.replace(tzinfo=when.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    return max(min(since // timedelta(microseconds=1) * 1000, 2**63 - 1), -(2**63))


def _refusal(request: Request, token: str | None) -> Response | None:
    if token is None:
        # A page from elsewhere could otherwise reach loopback under a name of its own.
        local = is_loopback(request.url.hostname or "")
        return None if local else JSONResponse({"detail": "Use localhost, or set a token."}, 403)

    def matches(offered: str | None) -> bool:
        return offered is not None and hmac.compare_digest(offered.encode(), token.encode())

    if request.url.path == "/" and matches(request.query_params.get("token")):
        response = RedirectResponse("./", 303)
        response.set_cookie(_COOKIE, token, httponly=True, samesite="lax")
        return response
    bearer = request.headers.get("authorization", "").removeprefix("Bearer ")
    if request.url.path == "/health" or matches(bearer) or matches(request.cookies.get(_COOKIE)):
        return None
    detail = "Send 'Authorization: Bearer TOKEN', or open /?token=TOKEN once."
    return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})


@contextmanager
def serving(board: Board, address: str, token: str | None) -> Iterator[str]:
    """Serve in a thread; yield the address."""
    with listen_on(address, "--http") as listener:
        config = uvicorn.Config(
            make_app(board, token), log_level="error", lifespan="off", timeout_graceful_shutdown=1
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            yield address_of(listener)
        finally:
            server.should_exit = True
            thread.join(5)
