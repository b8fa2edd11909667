"""The monitor: C37.118 in; repaired C37.118, alarms, a database and a console out."""

import asyncio
import logging
import os
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic
from typing import Any

from threadpoolctl import threadpool_limits

from truephase.clocks.method import Settings
from truephase.errors import InputError
from truephase.formats.files import FilePath
from truephase.live.ipc.children import Child
from truephase.live.ipc.messages import RelayStatus, Report, StorageConfig, StorageReady
from truephase.live.options import Options, checked_options, read_options
from truephase.live.relay.feeder import FeederRelay
from truephase.live.transport.addresses import address_of, listen_on

log = logging.getLogger("truephase")

_NEED_A_RESTART = ("name", "sources", "publish", "id_code", "out", "wait_s", "window_s")


@dataclass(frozen=True)
class Endpoints:
    """Where a monitor listens, as HOST:PORT."""

    publish: str | None
    """Of the first feeder."""
    http: str | None
    has_tls: bool = False
    feeders: dict[str, str | None] = field(default_factory=dict)
    """Where each feeder is published."""


async def monitor(
    site: FilePath | None,
    sources: Sequence[str],
    *,
    out: FilePath,
    meters: FilePath | None = None,
    status: FilePath | None = None,
    calibration: FilePath | None = None,
    settings: Settings | None = None,
    publish: str | Sequence[str] | None = None,
    id_code: int = 1,
    http: str | None = None,
    token: str | None = None,
    webhook: str | None = None,
    wait_s: float = 0.25,
    retention_days: float = 30.0,
    on_ready: Callable[[Endpoints], None] | None = None,
    frequency_hz: float | None = None,
    syslog: str | None = None,
    page_above_us: float = 0.0,
    tls_cert: FilePath | None = None,
    tls_key: FilePath | None = None,
    reload: asyncio.Event | None = None,
) -> None:
    """FeederRelay `sources` (such as "tcp://host:4712") until cancelled; see `docs/live.md`.

    Args:
        site: a site file, or None to judge the sources' own stations against each other.
        publish: HOST:PORT at which to serve the repaired stream, under `id_code`, or
            udp://HOST:PORT to which to send it; or several of those.
        http: HOST:PORT of the console and API. Off loopback it needs a `token`.
        webhook: an address to which each alarm is posted as JSON.
        syslog: udp://HOST, tcp://HOST or a socket's path, to which each alarm is sent too.
        page_above_us: a clock's event is sent only once its offset has reached this.
        wait_s: the longest that a frame waits for the other sources' frames of its instant.
        retention_days: how long single windows stay in the database under `out`.
        reload: set it to have the site, the calibration and the certificate read again.
        sources: the addresses of PMUs or concentrators.
        out: the folder for the database and the results.
        meters: a file of readings, which is read again whenever it changes.
        status: likewise, of taps, capacitor steps and switch states.
        calibration: a file that `calibrate` wrote.
        settings: the window and the false-alarm rate.
        id_code: of the published stream.
        token: what HTTP clients must present.
        on_ready: called with the addresses, once they are bound.
        frequency_hz: the nominal frequency, if there is no site.
        tls_cert: a PEM certificate, to serve HTTPS.
        tls_key: its key.

    Raises:
        InputError: an option or a file cannot be used, or an address cannot be bound.

    Example:
        >>> watching = truephase.monitor("site.toml", ["pmu.example"], out="watched")
        >>> asyncio.run(watching)
        Traceback (most recent call last):
        truephase.errors.InputError: ...tcp://...
    """
    feeder = {"name": "feeder", "site": site, "sources": tuple(sources), "out": out}
    feeder |= {"meters": meters, "status": status, "calibration": calibration}
    given = {"publish": publish, "id_code": id_code, "wait_s": wait_s, "frequency_hz": frequency_hz}
    content = {"feeder": [feeder | given], "http": http, "token": token, "webhook": webhook}
    more = {"syslog": syslog, "page_above_us": page_above_us, "retention_days": retention_days}
    every: dict[str, Any] = {**content, **more, "tls_cert": tls_cert, "tls_key": tls_key}
    await _Monitor(lambda: checked_options(every), settings).run(on_ready, reload)


async def monitor_feeders(
    config: FilePath,
    *,
    on_ready: Callable[[Endpoints], None] | None = None,
    reload: asyncio.Event | None = None,
) -> None:
    """FeederRelay the feeders of a configuration file until cancelled; see `docs/deployment.md`.

    Set `reload` to have the file, and those that it names, read again.

    Args:
        config: a TOML file.
        on_ready: called with the addresses, once they are bound.
        reload: an event to set.

    Raises:
        InputError: the file cannot be used, or an address cannot be bound.

    Example:
        >>> asyncio.run(truephase.monitor_feeders("monitor.toml"))  # doctest: +SKIP
    """
    secrets = {key: os.environ.get(f"TRUEPHASE_{key.upper()}") for key in ("token", "webhook")}
    await _Monitor(lambda: read_options(Path(config), secrets), None).run(on_ready, reload)


class _Monitor:
    def __init__(self, read: Callable[[], Options], settings: Settings | None) -> None:
        self._read, self.options = read, read()
        self.feeders = {
            feeder.name: FeederRelay(
                feeder, settings, self._tell_storage, wants_profile=bool(self.options.http)
            )
            for feeder in self.options.feeder
        }
        self._http_descriptor: int | None = None
        self._tasks: list[asyncio.Task[None]] = []
        self._resumed = False

    async def run(
        self, on_ready: Callable[[Endpoints], None] | None, reload: asyncio.Event | None
    ) -> None:
        feeders = self.feeders.values()
        async with AsyncExitStack() as stack:
            stack.enter_context(threadpool_limits(1, "blas"))
            endpoints = await self._listen(stack)
            descriptors = [] if self._http_descriptor is None else [self._http_descriptor]
            self.storage = Child("storage", self._storage_brief, self._take, descriptors)
            # They are closed in the reverse order, so that the last reports are stored.
            for child in (self.storage, *(watch.analysis for watch in feeders)):
                stack.push_async_callback(child.close)
                await child.launch()
            stack.push_async_callback(self._stop)
            must_discover = any(watch.options.site is None for watch in feeders)
            if must_discover:  # The sources must be heard before anything else can start.
                self._begin(*(client.run() for watch in feeders for client in watch.clients))
                if on_ready:
                    on_ready(endpoints)
            for watch in feeders:
                await watch.load()
            await self.storage.start()
            self._begin(self.storage.run())
            await asyncio.gather(*(self._start(watch) for watch in feeders))
            if not must_discover:
                if on_ready:
                    on_ready(endpoints)
                self._begin(*(client.run() for watch in feeders for client in watch.clients))
            self._begin(self._reload_when(reload or asyncio.Event()))
            await asyncio.gather(*self._tasks)

    async def _start(self, watch: FeederRelay) -> None:
        await watch.analysis.start()
        self._begin(watch.analysis.run(), watch.run())

    def _begin(self, *work: Coroutine[Any, Any, None]) -> None:
        self._tasks += map(asyncio.create_task, work)

    async def _listen(self, stack: AsyncExitStack) -> Endpoints:
        published: dict[str, str | None] = {}
        for name, watch in self.feeders.items():
            stack.push_async_callback(watch.server.close)
            addresses = [
                await watch.server.open(address, "--publish") for address in watch.options.publish
            ]
            published[name] = addresses[0] if addresses else None
        http = None
        if (
            self.options.http is not None
        ):  # The socket is ours, so it outlives any one storage process.
            listener = stack.enter_context(listen_on(self.options.http, "--http"))
            http, self._http_descriptor = address_of(listener), listener.fileno()
        return Endpoints(
            next(iter(published.values())), http, bool(self.options.tls_cert), published
        )

    async def _stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        for watch in self.feeders.values():
            if watch.relay is not None:
                watch.relay.drain(monotonic())

    def _storage_brief(self, again: bool) -> StorageConfig:
        jobs = {name: watch.job for name, watch in self.feeders.items()}
        return StorageConfig(self.options, jobs, self._http_descriptor, again)

    def _take(self, answer: Any) -> None:
        if isinstance(answer, StorageReady) and not self._resumed:
            self._resumed = True
            for name, saved in answer.saved.items():
                self.feeders[name].saved = saved

    def _tell_storage(self, name: str, message: Report | RelayStatus) -> None:
        ended = isinstance(message, Report) and not all(event.ongoing for event in message.events)
        self.storage.send((name, message), may_drop=not ended)

    async def _reload_when(self, asked: asyncio.Event) -> None:
        while True:
            await asked.wait()
            asked.clear()
            try:
                options = await asyncio.to_thread(self._read)
                self._check_reloadable(options)
                for feeder in options.feeder:
                    await self.feeders[feeder.name].reload(feeder)
            except InputError as error:
                log.error("Not reloaded: %s", error)
                continue
            self.options = options
            self.storage.renew()
            log.info("Reloaded.")

    def _check_reloadable(self, new: Options) -> None:
        old = self.options
        changed = ["http"] * (new.http != old.http) + [
            key
            for key in _NEED_A_RESTART
            if [getattr(f, key) for f in new.feeder] != [getattr(f, key) for f in old.feeder]
        ]
        if changed:
            raise InputError(f"{', '.join(changed)}: changed. Restart the monitor for that.")
