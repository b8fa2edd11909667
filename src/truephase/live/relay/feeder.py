"""One feeder in the relay's process: its sources, its relay, its analysis and its subscribers."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from truephase.arrays import NS
from truephase.batch.job import Inputs, Job, site_for
from truephase.clocks.method import Settings
from truephase.errors import InputError
from truephase.formats.c37.data import DataCodec
from truephase.formats.recordings.captures import config_columns
from truephase.formats.recordings.inference import pmus_of
from truephase.live.ipc.children import Child
from truephase.live.ipc.messages import (
    AnalysisConfig,
    AnalysisReady,
    RelayStatus,
    Report,
    Saved,
)
from truephase.live.options import FeederOptions
from truephase.live.relay.relay import MOST_AT_ONCE, Relay
from truephase.live.relay.repair import Repairer
from truephase.live.relay.status import relay_status
from truephase.live.transport.addresses import Source
from truephase.live.transport.client import Client, Layouts
from truephase.live.transport.outgoing import check_size
from truephase.live.transport.server import StreamServer
from truephase.measurements.site import Site, checked_site

log = logging.getLogger("truephase")

_TICK_S = 0.02
_STATUS_EVERY_S = 0.5
_DISCOVERY_S = 10.0
_MOST_EARLY = 100_000


class FeederRelay:
    def __init__(
        self,
        options: FeederOptions,
        settings: Settings | None,
        tell_storage: Callable[[str, Report | RelayStatus], None],
        *,
        wants_profile: bool,
    ) -> None:
        self.options, self._settings, self._tell_storage = options, settings, tell_storage
        self.sources = [Source.parse(url) for url in dict.fromkeys(options.sources)]
        layouts = Layouts()
        self.clients = [
            Client(source, partial(self._deliver, k), layouts)
            for k, source in enumerate(self.sources)
        ]
        self.server, self.saved = StreamServer(options.id_code), Saved()
        self.analysis = Child("analysis", partial(self._brief, wants_profile), self._take)
        self.relay: Relay | None = None
        self._early: list[tuple[int, str, DataCodec, list[bytes], float]] = []
        self._wake = asyncio.Event()
        self._warned: set[str] = set()

    async def load(self) -> None:
        """Read the site file; or without one, wait until the sources have described their PMUs."""
        if self.options.site is not None:
            site = (
                await asyncio.to_thread(site_for, self.options.site, (), self.options.frequency_hz)
            )[0]
        else:
            site = await self._discovered()
        if self.options.publish:
            check_size(site)
        self.site, self.job = site, self._job(site, self.options)

    def _job(self, site: Site, options: FeederOptions) -> Job:
        files = options.meters, options.status, options.calibration
        return Job.of(site, (), *files, self._settings or options.settings)

    async def _discovered(self) -> Site:
        since, said = None, False
        while True:
            await asyncio.sleep(0.05)
            since = since or (time.monotonic() if self._early else None)
            waited_s = time.monotonic() - since if since else 0
            all_heard = len({early[0] for early in self._early}) == len(self.sources)
            if waited_s < (
                _DISCOVERY_S if not all_heard else 2 * any(s.listens for s in self.sources)
            ):
                continue
            configs = {(self.sources[early[0]], early[2].config): None for early in self._early}
            columns = [
                (column, None, np.nan)
                for source, config in configs
                for column in config_columns(config)
                if not source.stations or column.id_code in source.stations
            ]
            try:
                pmus = pmus_of(columns, "--source")
            except InputError as error:
                if not said:
                    log.warning("%s Waiting for more.", error)
                said = True
                continue
            nominal_hz = self.options.frequency_hz or next(iter(configs))[1].stations[0].nominal_hz
            site = checked_site(Path(self.options.name), {"pmu": pmus, "frequency_hz": nominal_hz})
            return replace(site, is_file=False)

    async def reload(self, options: FeederOptions) -> None:
        """Take new files and settings, if they are sound and leave the channels as they are."""

        def checked() -> Job:
            site = site_for(options.site or self.site, (), options.frequency_hz)[0]
            if site.channel_names != self.site.channel_names:
                raise InputError(
                    f"{site.path}: its PMUs have changed. Restart the monitor for that."
                )
            job = self._job(site, options)
            Inputs(replace(job, meters=None, status=None), site).engine()
            return job

        self.job, self.options = await asyncio.to_thread(checked), options
        self.analysis.renew()

    def _brief(self, wants_profile: bool, again: bool) -> AnalysisConfig:
        return AnalysisConfig(self.job, self.saved, wants_profile, self.options.meters_stale_s)

    def _take(self, answer: Any) -> None:
        if isinstance(answer, AnalysisReady):
            if self.relay is None:
                self._begin(Repairer(self.site.channels, answer.angle_sigma_rad, answer.scatter))
            return
        if answer.guidance is not None and self.relay is not None:
            self.relay.repairer.guide(answer.guidance)
            self._wake.set()
        if (report := answer.report) is not None:
            self.saved = replace(
                report.saved, learning=report.saved.learning or self.saved.learning
            )
            self._tell_storage(self.options.name, report)

    def _begin(self, repairer: Repairer) -> None:
        self.relay = Relay(
            self.site,
            self.sources,
            self.server,
            repairer,
            self.analysis.send,
            window_s=self.job.settings.window_s,
            wait_s=self.options.wait_s,
        )
        for delivery in self._early:
            self.relay.deliver(*delivery[:4], delivery[4])
        self._early = []

    def _deliver(self, source: int, peer: str, codec: DataCodec, frames: list[bytes]) -> None:
        if self.relay is not None:
            self.relay.deliver(source, peer, codec, frames, time.monotonic())
            if not self._wake.is_set() and self.relay.aligner.is_complete():
                self._wake.set()
        elif len(self._early) < _MOST_EARLY:
            self._early.append((source, peer, codec, frames, time.monotonic()))

    async def run(self) -> None:
        """Relay frames until cancelled."""
        relay, loop, began = self.relay, asyncio.get_running_loop(), time.monotonic()
        assert relay is not None
        status_at, paused = 0.0, False
        while True:
            timer = loop.call_later(_TICK_S, self._wake.set)
            await self._wake.wait()
            timer.cancel()
            self._wake.clear()
            paused |= await self._keep_pace(relay)
            released = relay.step(now := time.monotonic())
            is_behind = released == MOST_AT_ONCE
            if is_behind or paused:
                for client in self.clients:
                    client.pause(paused := is_behind)
                self._wake.set()
                await asyncio.sleep(0)
            # Just after an instant has gone, there is the most time to spare.
            if now - status_at > _STATUS_EVERY_S + 3 * _TICK_S * (not released):
                status_at = now
                relay.forget_the_gone(now)
                self._report(
                    relay_status(relay, self.clients, self.analysis, now, began, time.time())
                )

    def _report(self, status: RelayStatus) -> None:
        for text in set(status.warnings) - self._warned:
            log.warning("%s", text)
        self._warned = set(status.warnings)
        self._tell_storage(self.options.name, status)

    async def _keep_pace(self, relay: Relay) -> bool:
        """Faster than real time, wait for the analysis, so that repairs rest on recent windows."""
        began, waited = time.monotonic(), False
        while self.analysis.untaken:
            batch, sent_at = self.analysis.untaken[0]
            ahead_s = (relay.last_ns - int(batch.frames.time_ns[-1])) / NS
            slack_s = 1.5 * (time.monotonic() - sent_at) + max(relay.window_s, 1)
            if ahead_s < slack_s or all(
                sender.watch.is_paced for sender in relay.aligner.senders.values()
            ):
                break
            for client in self.clients:
                client.pause(waited := True)
            await asyncio.sleep(0.002)
        if waited:
            relay.aligner.excuse(time.monotonic() - began)
        return waited
