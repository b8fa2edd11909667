"""The monitor: C37.118 in; repaired C37.118, alarms, a database and a dashboard out."""

import asyncio
import logging
import pickle
import sys
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from truephase.batch.job import Job
from truephase.clocks.method import Settings
from truephase.errors import InputError, TruephaseError
from truephase.formats.files import FilePath
from truephase.live.addresses import Source, address_of, host_and_port, is_loopback, listen_on
from truephase.live.alarms import check_webhook
from truephase.live.messages import LENGTH_BYTES, Brief, packed
from truephase.live.relay import Relay
from truephase.live.repair import Repairer
from truephase.live.server import StreamServer
from truephase.measurements.site import load_site

log = logging.getLogger("truephase")

_LEAST_TOKEN = 16


@dataclass(frozen=True)
class Endpoints:
    """Where a monitor listens, as HOST:PORT."""

    publish: str | None
    http: str | None


async def monitor(
    site: FilePath,
    sources: Sequence[str],
    *,
    out: FilePath,
    meters: FilePath | None = None,
    status: FilePath | None = None,
    calibration: FilePath | None = None,
    settings: Settings | None = None,
    publish: str | None = None,
    id_code: int = 1,
    http: str | None = None,
    token: str | None = None,
    webhook: str | None = None,
    wait_s: float = 0.25,
    retention_days: float = 30.0,
    on_ready: Callable[[Endpoints], None] | None = None,
) -> None:
    """Watch `sources` (such as "tcp://host:4712") until cancelled; see `docs/live.md`.

    Args:
        publish: HOST:PORT at which to serve the repaired stream, under `id_code`.
        http: HOST:PORT of the dashboard and API. Off loopback it needs a `token`.
        webhook: an address to which each alarm is posted as JSON.
        wait_s: the longest that a frame waits for the other sources' frames of its instant.
        retention_days: how long offsets stay in the database under `out`.
    """
    parsed = [Source.parse(url) for url in dict.fromkeys(sources)]
    _check(parsed, http, token, webhook, wait_s, retention_days, id_code)
    settings = settings or Settings()
    job = Job.of(site, (), meters, status, calibration, settings)
    async with AsyncExitStack() as stack:
        stack.enter_context(threadpool_limits(1, "blas"))
        server, published_at = StreamServer(id_code), None
        if publish is not None:
            listener = listen_on(publish, "--publish")
            await server.start(listener)
            published_at = address_of(listener)
        analyst = _AnalystProcess(
            await asyncio.create_subprocess_exec(
                sys.executable,
                "-P",
                "-m",
                "truephase.live.worker",
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
            )
        )
        stack.push_async_callback(analyst.close)
        if publish is not None:
            stack.push_async_callback(server.close)
        analyst.send(Brief(job, Path(out), retention_days, http, token, webhook))
        loaded = await asyncio.to_thread(load_site, site)
        ready = await analyst.receive()
        repairer = Repairer(loaded.channels, ready.angle_sigma_rad, ready.scatter)
        relay = Relay(
            loaded,
            parsed,
            server,
            repairer,
            analyst.send,
            window_s=settings.window_s,
            wait_s=wait_s,
        )
        stack.callback(relay.drain)
        if on_ready:
            on_ready(Endpoints(published_at, ready.http))

        async def listen() -> None:
            while True:
                relay.taken(await analyst.receive())

        tasks = [
            asyncio.create_task(own)
            for own in (listen(), relay.run(), *(c.run() for c in relay.clients))
        ]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


def _check(
    sources: Sequence[Source],
    http: str | None,
    token: str | None,
    webhook: str | None,
    wait_s: float,
    retention_days: float,
    id_code: int,
) -> None:
    if not sources:
        raise InputError(
            "--source: none was given. Name at least one, such as tcp://127.0.0.1:4712."
        )
    if http is not None and not is_loopback(host_and_port(http, "--http")[0]) and token is None:
        raise InputError(
            f"--http: {http} is not loopback, so it needs a token. Set TRUEPHASE_TOKEN."
        )
    if token is not None and len(token) < _LEAST_TOKEN:
        raise InputError(
            f"TRUEPHASE_TOKEN: too short. Use {_LEAST_TOKEN} random characters or more."
        )
    if webhook is not None:
        check_webhook(webhook)
    for option, value, most in (
        ("--wait", wait_s, 60),
        ("--retention-days", retention_days, 1e6),
        ("--id", id_code + 1, 65536),
    ):
        if not 0 < value <= most:
            raise InputError(f"{option}: out of range. Give a positive number, at most {most:g}.")


class _AnalystProcess:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        assert process.stdin is not None and process.stdout is not None
        self._process, self._to, self._from = process, process.stdin, process.stdout
        self._expected: int | None = None

    def send(self, message: Any) -> None:
        if not self._to.is_closing():
            self._to.write(packed(message))

    async def receive(self) -> Any:
        """Return the next answer. Its log records are logged here, and its errors raised."""
        while True:
            try:
                # The length is kept, so that being cancelled between the two reads loses nothing.
                if self._expected is None:
                    self._expected = int.from_bytes(await self._from.readexactly(LENGTH_BYTES))
                message = pickle.loads(await self._from.readexactly(self._expected))
            except asyncio.IncompleteReadError:
                raise TruephaseError(
                    "The monitor's analysis has stopped. Start the monitor again."
                ) from None
            self._expected = None
            if isinstance(message, InputError):
                raise message
            if not isinstance(message, logging.LogRecord):
                return message
            if log.isEnabledFor(message.levelno):
                log.handle(message)

    async def close(self) -> None:
        """Let it judge and store what it has been sent."""
        self._to.close()
        try:
            while True:
                await self.receive()
        except InputError:
            raise
        except TruephaseError:
            pass
        finally:
            await self._process.wait()
