"""The monitor: C37.118 in; repaired C37.118, alarms, a database and a console out."""

import asyncio
import logging
import os
import threading
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from concurrent.futures import Future
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from truephase.clocks.method import Settings
from truephase.errors import InputError
from truephase.formats.files import FilePath
from truephase.live.ipc.children import Child
from truephase.live.ipc.messages import (
    Closing,
    RelayStatus,
    Remembered,
    Report,
    StorageConfig,
    StorageReady,
    Taken,
)
from truephase.live.options import BOUND_LIMIT_US, Options, checked_options, read_options
from truephase.live.relay.feeder import FeederRelay, ToStorage
from truephase.live.reloading import changes_between, check_reloadable
from truephase.live.service import notify, watchdog_period_s
from truephase.live.transport.addresses import address_of, listen_on
from truephase.measurements.site import Site

log = logging.getLogger("truephase")

Value = TypeVar("Value")

_CANCEL_AGAIN_S = 0.2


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
    mark_only: bool = False,
    bound_limit_us: float = BOUND_LIMIT_US,
    max_size_mb: float | None = None,
) -> None:
    """Watch `sources` (such as "tcp://host:4712") until cancelled; see `docs/live.md`.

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
        mark_only: alter no angle, and mark those that are wrong as in doubt.
        bound_limit_us: a PMU whose bound is over this is marked as in doubt.
        max_size_mb: the database's largest size; by default 2,000.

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
    given |= {"mark_only": mark_only, "bound_limit_us": bound_limit_us}
    if settings is not None:
        given |= {"window_s": settings.window_s, "false_alarm_rate": settings.false_alarm_rate}
    content = {"feeder": [feeder | given], "http": http, "token": token, "webhook": webhook}
    more = {"syslog": syslog, "page_above_us": page_above_us, "retention_days": retention_days}
    more |= {"max_size_mb": max_size_mb}
    every: dict[str, Any] = {**content, **more, "tls_cert": tls_cert, "tls_key": tls_key}
    await _Monitor(lambda: checked_options(every), settings).run(on_ready, reload)


async def monitor_feeders(
    config: FilePath,
    *,
    on_ready: Callable[[Endpoints], None] | None = None,
    reload: asyncio.Event | None = None,
) -> None:
    """Watch the feeders of a configuration file until cancelled; see `docs/deployment.md`.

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
        self._tasks: set[asyncio.Task[Any]] = set()
        self._remembered: dict[str, Remembered] = {}

    async def run(
        self, on_ready: Callable[[Endpoints], None] | None, reload: asyncio.Event | None
    ) -> None:
        """Run until cancelled, or until a part fails. Nothing interrupts the closing down."""
        self._failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        stack = AsyncExitStack()
        try:
            self._begin(self._start(stack, on_ready, reload or asyncio.Event()))
            await self._failure
        finally:
            closing = asyncio.ensure_future(self._close(stack))
            while not closing.done():
                with suppress(asyncio.CancelledError):
                    await asyncio.shield(closing)

    def _begin(self, work: Coroutine[Any, Any, Any]) -> "asyncio.Task[Any]":
        def ended(task: "asyncio.Task[Any]") -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (error := task.exception()) and not self._failure.done():
                self._failure.set_exception(error)

        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(ended)
        return task

    async def _start(
        self,
        stack: AsyncExitStack,
        on_ready: Callable[[Endpoints], None] | None,
        reload: asyncio.Event,
    ) -> None:
        stack.enter_context(threadpool_limits(1, "blas"))
        endpoints, feeders = await self._listen(stack), self.feeders.values()
        descriptors = [] if self._http_descriptor is None else [self._http_descriptor]
        self.storage = Child("storage", self._storage_brief, self._take, descriptors)
        # They are closed in the reverse order, so that the last reports are stored.
        stack.push_async_callback(self.storage.close)
        stack.push_async_callback(self._close_feeders)
        for child in (self.storage, *(feeder.analysis for feeder in feeders)):
            await child.launch()
        loads = [self._begin(_in_thread(partial(own.load, own.options))) for own in feeders]
        for loaded in (await asyncio.wait(loads, return_when=asyncio.FIRST_COMPLETED))[0]:
            loaded.result()  # A faulty site file is refused before any folder is made.
        await self.storage.start()
        self._begin(self.storage.run())
        await asyncio.gather(*map(self._begin, map(self._start_feeder, feeders, loads)))
        if on_ready:
            on_ready(endpoints)
        notify("READY=1")
        self._begin(_keep_the_watchdog_fed())
        self._begin(self._reload_when(reload))

    async def _start_feeder(self, feeder: FeederRelay, loading: Awaitable[Site | None]) -> None:
        feeder.begin(await loading, self._remembered[feeder.options.name])
        await feeder.analysis.start()
        self._begin(feeder.analysis.run())
        self._begin(feeder.run())

    async def _listen(self, stack: AsyncExitStack) -> Endpoints:
        published: dict[str, str | None] = {}
        for name, feeder in self.feeders.items():
            stack.push_async_callback(feeder.server.close)
            addresses = [
                await feeder.server.open(address, "--publish") for address in feeder.options.publish
            ]
            published[name] = addresses[0] if addresses else None
        http = None
        if self.options.http is not None:  # The socket is ours, so it outlives any one process.
            listener = stack.enter_context(listen_on(self.options.http, "--http"))
            http, self._http_descriptor = address_of(listener), listener.fileno()
        return Endpoints(
            next(iter(published.values())), http, bool(self.options.tls_cert), published
        )

    async def _close(self, stack: AsyncExitStack) -> None:
        notify("STOPPING=1")
        while self._tasks:  # A cancellation can be lost in a timeout, so it is repeated.
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks, timeout=_CANCEL_AGAIN_S)
        await stack.aclose()

    async def _close_feeders(self) -> None:
        for feeder in self.feeders.values():
            feeder.drain()
        await asyncio.gather(*(feeder.analysis.close() for feeder in self.feeders.values()))
        self.storage.send(("", Closing()), may_drop=False)

    def _storage_brief(self, again: bool) -> StorageConfig:
        setups = {name: feeder.setup for name, feeder in self.feeders.items() if feeder.setup}
        return StorageConfig(self.options, setups, self._http_descriptor, again)

    def _take(self, answer: StorageReady | Taken) -> None:
        if isinstance(answer, StorageReady):
            self._remembered = self._remembered or answer.feeders
            answer = Taken(overrides={name: own.overrides for name, own in answer.feeders.items()})
        for name, overrides in answer.overrides.items():
            self._remembered[name] = replace(self._remembered[name], overrides=overrides)
            self.feeders[name].overrule(overrides)

    def _tell_storage(self, name: str, message: ToStorage) -> None:
        may_drop = isinstance(message, RelayStatus) or (
            isinstance(message, Report) and all(event.ongoing for event in message.events)
        )
        self.storage.send((name, message), may_drop=may_drop)

    async def _reload_when(self, asked: asyncio.Event) -> None:
        """Check every change before any is made, so that all are applied or none."""
        while True:
            await asked.wait()
            asked.clear()
            try:
                options, sites = await _in_thread(self._read_again)
            except InputError as error:
                log.error("Not reloaded, and nothing was changed: %s", error)
                continue
            old_sites = [feeder.relay.site for feeder in self.feeders.values()]
            changes = changes_between(self.options, options, old_sites, sites)
            for feeder, site in zip(options.feeder, sites, strict=True):
                self.feeders[feeder.name].reload(feeder, site)
            if options != self.options or options.tls_cert:
                self.options = options
                self.storage.renew()
            log.info("Reloaded. Changed: %s.", "; ".join(changes) or "no key")

    def _read_again(self) -> tuple[Options, list[Site | None]]:
        options = self._read()
        check_reloadable(self.options, options)
        sites = [self.feeders[own.name].load(own, thoroughly=True) for own in options.feeder]
        return options, sites


async def _keep_the_watchdog_fed() -> None:
    while period_s := watchdog_period_s():
        notify("WATCHDOG=1")
        await asyncio.sleep(period_s)


async def _in_thread(work: Callable[[], Value]) -> Value:
    """Like `asyncio.to_thread`; but a model that takes minutes to load does not delay a stop."""
    outcome: Future[Value] = Future()

    def run() -> None:
        if outcome.set_running_or_notify_cancel():
            try:
                outcome.set_result(work())
            except Exception as error:
                outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(outcome)
