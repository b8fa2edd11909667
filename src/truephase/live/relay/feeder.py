"""One feeder in the relay's process: its sources, its relay, its analysis and its subscribers."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from truephase.arrays import NS
from truephase.batch.job import site_for
from truephase.calibration.file import load_calibration
from truephase.clocks.method import Settings
from truephase.engine import Engine
from truephase.formats.c37.data import DataCodec
from truephase.formats.meters.readings import read_meters
from truephase.formats.meters.status import read_status
from truephase.live.ipc.children import Child
from truephase.live.ipc.messages import (
    AnalysisConfig,
    Batch,
    FeederSetup,
    Overruling,
    RelayStatus,
    Remembered,
    Report,
    Taken,
)
from truephase.live.options import FeederOptions
from truephase.live.relay.publisher import Publisher
from truephase.live.relay.relay import MOST_AT_ONCE, Relay
from truephase.live.relay.roster import RelayMemory, Roster
from truephase.live.relay.status import relay_status
from truephase.live.transport.addresses import Source
from truephase.live.transport.client import Client, Layouts
from truephase.live.transport.outgoing import Style, check_size
from truephase.live.transport.server import StreamServer
from truephase.measurements.overrides import Override
from truephase.measurements.site import Site
from truephase.tracking.earlier_formats import read_episodes

log = logging.getLogger("truephase")

_TICK_S = 0.02
_STATUS_EVERY_S = 0.5

ToStorage = Report | RelayStatus | FeederSetup


class FeederRelay:
    """Use `load`, then `begin`, start its `analysis`, and `run`."""

    relay: Relay

    def __init__(
        self,
        options: FeederOptions,
        settings: Settings | None,
        tell_storage: Callable[[str, ToStorage], None],
        *,
        wants_profile: bool,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.options, self._settings, self._tell_storage = options, settings, tell_storage
        self._wants_profile, self._clock = wants_profile, clock
        self._layouts = Layouts()
        self.clients: dict[str, Client] = {}
        self.server = StreamServer(options.id_code)
        self.analysis = Child("analysis", self.brief, self.take)
        self.setup: FeederSetup | None = None
        """What the storage process was last told; None until the feeder has begun."""
        self._wake = asyncio.Event()
        self._warned: set[str] = set()

    def load(self, options: FeederOptions, *, thoroughly: bool = False) -> Site | None:
        """Read the site file, if there is one. It changes nothing, so a thread may call it.

        With `thoroughly`, also read all that the analysis would.
        """
        for url in options.sources:
            self._client(url)
        path = options.calibration if thoroughly else None
        calibration = None if path is None else load_calibration(path)
        if options.site is None:
            return None
        site = site_for(options.site, (), options.frequency_hz)[0]
        if options.publish:
            check_size(site)
        if thoroughly:
            if calibration is not None:
                calibration.error_model(site, options.calibration)
            Engine(site, calibration=calibration, settings=self._settings or options.settings)
            for key, read in (("meters", read_meters), ("status", read_status)):
                file = getattr(options, key)
                if site.has_model and file not in (None, getattr(self.options, key)):
                    read(site, file)
        return site

    def _client(self, url: str) -> Client:
        return Client(Source.parse(url), partial(self.deliver, url), self._layouts)

    def begin(self, site: Site | None, remembered: Remembered) -> None:
        options, self.saved, self._overrides = self.options, remembered.saved, remembered.overrides
        channels = read_episodes(self.saved.episodes).channels if self.saved.episodes else ()
        memory = RelayMemory.read(remembered.memory, channels)
        self.server.layout, self.server.changes = memory.layout, memory.changes
        roster = Roster(options.name, memory, site, options.frequency_hz)
        self.relay = Relay(
            roster,
            Publisher(roster.site(), self.server, options.bound_limit_us),
            lambda batch: self.analysis.send(batch),
            self._tell_of_site,
            window_s=(self._settings or options.settings).window_s,
            wait_s=options.wait_s,
        )
        self._apply(options)
        self._keep()

    def reload(self, options: FeederOptions, site: Site | None) -> None:
        """Take new options, and the site that `load` has read for them."""
        self.relay.roster.use(site, options.frequency_hz)
        self._apply(options)  # The roster's site is a new object, so the analysis is briefed anew.

    def _apply(self, options: FeederOptions) -> None:
        self.options, publisher = options, self.relay.publisher
        for url in {*options.sources} - self.clients.keys():
            self.clients[url] = self._client(url)
            self.clients[url].began_at = self._clock()
        self.clients = {url: self.clients[url] for url in options.sources}
        publisher.bound_limit_us = options.bound_limit_us
        publisher.overrule(options.in_effect(self._overrides))
        sources = [client.source for client in self.clients.values()]
        self.relay.configure(sources, Style(options.id_code, not options.mark_only), self._clock())

    def overrule(self, overrides: Sequence[Override]) -> None:
        if self.setup is not None and tuple(overrides) != self._overrides:
            self._overrides, effective = tuple(overrides), self.options.in_effect(overrides)
            self.setup = replace(self.setup, overrides=self._overrides)
            self.relay.publisher.overrule(effective)
            self.analysis.send(Overruling(effective), may_drop=False)

    def brief(self, again: bool) -> AnalysisConfig:
        return AnalysisConfig(
            self.relay.site,
            self.options,
            self._settings or self.options.settings,
            self.saved,
            self.options.in_effect(self._overrides),
            self._wants_profile,
            not again,
        )

    def _tell_of_site(self) -> None:
        self._keep()
        self.analysis.send(self.brief(True), may_drop=False)

    def _keep(self) -> None:
        """Have the site and the relay's memory stored, if either has changed."""
        memory = self.relay.roster.memory
        memory.layout, memory.changes = self.server.layout, self.server.changes
        if (setup := FeederSetup(self.relay.site, memory.as_json(), self._overrides)) != self.setup:
            self.setup = setup
            self._tell_storage(self.options.name, setup)

    def take(self, answer: Taken) -> None:
        """Take the analysis's answer."""
        if answer.guidance is not None and self.relay.site.pmu_names:
            self.relay.publisher.repairer.guide(answer.guidance)
            self._wake.set()
        if (report := answer.report) is not None:
            self.saved = replace(
                report.saved, learning=report.saved.learning or self.saved.learning
            )
            self._tell_storage(self.options.name, report)

    def deliver(self, url: str, peer: str, codec: DataCodec, frames: list[bytes]) -> None:
        self.relay.deliver(url, peer, codec, frames, self._clock())
        if not self._wake.is_set() and self.relay.aligner.is_complete():
            self._wake.set()

    def report(self, now: float, host_s: float) -> RelayStatus:
        """Do the chores, and tell the storage process how things stand."""
        self.relay.tend(now)
        self._keep()
        status = relay_status(self.relay, list(self.clients.values()), self.analysis, now, host_s)
        for text in set(status.warnings) - self._warned:
            log.warning("%s", text)
        self._warned = set(status.warnings)
        self._tell_storage(self.options.name, status)
        return status

    def drain(self) -> None:
        if self.setup is not None:
            self.relay.drain(self._clock())
            self._keep()

    async def run(self) -> None:
        """Receive and relay frames until cancelled."""
        running: dict[Client, asyncio.Task[None]] = {}
        loop, status_at, paused = asyncio.get_running_loop(), 0.0, False
        async with asyncio.TaskGroup() as group:
            while True:
                timer = loop.call_later(_TICK_S, self._wake.set)
                await self._wake.wait()
                timer.cancel()
                self._wake.clear()
                paused |= await self._keep_pace()
                released = self.relay.step(now := self._clock())
                is_behind = released == MOST_AT_ONCE
                if is_behind or paused:
                    for client in self.clients.values():
                        client.pause(paused := is_behind)
                    self._wake.set()
                    await asyncio.sleep(0)
                # Just after an instant has gone, there is the most time to spare.
                if now - status_at > _STATUS_EVERY_S + 3 * _TICK_S * (not released):
                    status_at, wanted = now, list(self.clients.values())
                    for client in running.keys() - {*wanted}:
                        running.pop(client).cancel()
                    running |= {c: group.create_task(c.run()) for c in wanted if c not in running}
                    self.report(now, time.time())

    async def _keep_pace(self) -> bool:
        """Faster than real time, wait for the analysis, so that repairs rest on recent windows."""
        relay, began, waited = self.relay, time.monotonic(), False
        untaken = self.analysis.untaken
        while oldest := next((own for own in untaken if isinstance(own[0], Batch)), None):
            batch, sent_at = oldest
            ahead_s = (relay.last_ns - int(batch.frames.time_ns[-1])) / NS
            slack_s = 1.5 * (time.monotonic() - sent_at) + max(relay.window_s, 1)
            if ahead_s < slack_s or all(
                sender.watch.is_paced for sender in relay.aligner.senders.values()
            ):
                break
            for client in self.clients.values():
                client.pause(waited := True)
            await asyncio.sleep(0.002)
        if waited:
            relay.aligner.excuse(time.monotonic() - began)
        return waited
