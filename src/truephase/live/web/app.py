"""The web server: each feeder's routes, the metrics and the health route."""

import socket
import sqlite3
import threading
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.resources import files

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from truephase._version import __version__
from truephase.errors import InputError
from truephase.live.alarms.alarms import CONDITIONS
from truephase.live.options import Options
from truephase.live.storage.console_state import ConsoleState
from truephase.live.web import access
from truephase.live.web.console import Console
from truephase.live.web.metrics import StateCollector
from truephase.live.web.records import Health
from truephase.live.web.routes import feeder_routes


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
        routes = feeder_routes(console, token)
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
            return (
                consoles[0]
                .pages(states[0].site)
                .render_feeders({console.state.name: console.present() for console in consoles})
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
