"""The monitor's fast path: receive, align, repair, publish, and hand the frames to the analyst."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from truephase.arrays import NS
from truephase.errors import InputError, listed
from truephase.formats.c37.data import DataBlock, DataCodec, Stat
from truephase.formats.c37.framing import time_of
from truephase.live.addresses import Source
from truephase.live.aligner import Aligner, SenderKey
from truephase.live.client import Client
from truephase.live.incoming import Incoming, bound_channels
from truephase.live.messages import RelayStatus, SourceStatus, Taken
from truephase.live.repair import Repairer
from truephase.live.server import StreamServer
from truephase.measurements.frames import Frames
from truephase.measurements.site import Site
from truephase.measurements.windows import window_starts

log = logging.getLogger("truephase")

_TICK_S = 0.01
_START_WAIT_S = 1.0
_FIRST_JUDGEMENT_S = 3.0
_STATUS_EVERY_S = 0.5
_MOST_UNTAKEN = 600
_CLOCK_LEAD_S = 1.0

_Instant = tuple[int, dict[SenderKey, tuple[DataCodec, bytes]]]


class Relay:
    def __init__(
        self,
        site: Site,
        sources: Sequence[Source],
        server: StreamServer,
        repairer: Repairer,
        send: Callable[[Any], None],
        *,
        window_s: float,
        wait_s: float,
    ) -> None:
        self.site, self.server, self.repairer, self._send = site, server, repairer, send
        self.window_s, self.aligner = window_s, Aligner(wait_s)
        self.clients = [
            Client(source, partial(self._deliver, k)) for k, source in enumerate(sources)
        ]
        self._wake = asyncio.Event()
        self._known: dict[SenderKey, DataCodec] = {}
        self._useless: dict[SenderKey, str] = {}
        self._incoming: Incoming | None = None
        self._first_heard_at: float | None = None
        self._unsent: list[Frames] = []
        self._last_ns = self._published = self._unjudged = 0
        self._untaken: deque[tuple[int, float]] = deque()
        self._held: list[tuple[Incoming, Frames, DataBlock]] | None = []
        self._status_at = self._frames_at = self._held_since = 0.0
        self._warned: set[str] = set()

    def taken(self, answer: Taken) -> None:
        for _ in range(answer.batches):
            self._untaken.popleft()
        if answer.guidance is not None:
            self.repairer.guide(answer.guidance)
        self._wake.set()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            timer = loop.call_later(_TICK_S, self._wake.set)
            await self._wake.wait()
            timer.cancel()
            self._wake.clear()
            await self._keep_pace()
            self._step(time.monotonic())

    def drain(self) -> None:
        """Pass on everything that is still waiting."""
        later = time.monotonic() + self.aligner.wait_s + _FIRST_JUDGEMENT_S
        while self._step(later):
            pass
        self._hand_over()

    def _deliver(self, client: int, codec: DataCodec, frames: list[bytes]) -> None:
        key, now = (client, codec.config.id_code), time.monotonic()
        if self._known.get(key) is not codec:
            self._meet(key, codec, self.clients[client].source.url, now)
        if key not in self._useless:
            for frame in frames:
                self.aligner.put(key, time_of(frame, codec.config.time_base), (codec, frame), now)
            self._wake.set()

    def _meet(self, key: SenderKey, codec: DataCodec, url: str, now: float) -> None:
        self._known[key] = codec
        names = listed([station.name for station in codec.config.stations])
        try:
            carried = list(bound_channels(self.site, codec.config, url))
            problem = (
                f"{url}: none of its stations ({names}) is a PMU of the site. Set 'station' and "
                "'channels' in the site file."
            )
        except InputError as error:
            carried, problem = [], str(error)
        self._useless.pop(key, None)
        if not carried:
            self._useless[key] = problem
            return
        log.info("%s: receiving %s.", url, names)
        pmus = np.unique(self.site.channels.pmu[carried])
        weight = 1 + 0.5 * self.site.channels.trusted[pmus].any() + 0.001 * pmus.size
        self.aligner.join(key, round(codec.config.period_s * NS), weight, now)
        self._first_heard_at = self._first_heard_at or now

    async def _keep_pace(self) -> None:
        """Faster than real time, wait for the analyst, so that repairs rest on recent windows."""
        began = time.monotonic()
        while self._untaken:
            time_ns, sent_at = self._untaken[0]
            if (self._last_ns - time_ns) / NS < 1.5 * (time.monotonic() - sent_at) + max(
                self.window_s, 1
            ):
                break
            for client in self.clients:
                client.pause(True)
            await asyncio.sleep(0.002)
        self.aligner.excuse(time.monotonic() - began)

    def _step(self, now: float) -> bool:
        """Do what is due; return whether any instants were released."""
        if now - self._status_at > _STATUS_EVERY_S:
            self._status_at = now
            self._send(self._status())
        if self._first_heard_at is None:
            return False
        if self._incoming is None:
            if (
                len({key[0] for key in self._known}) < len(self.clients)
                and now < self._first_heard_at + _START_WAIT_S
            ):
                return False
            self._arrange({key: self._known[key] for key in self.aligner.senders})
        instants: list[_Instant] = self.aligner.release(now, most=32)
        for run in self._runs(instants):
            self._pass_on(run, now)
        if instants:
            self._frames_at = now
            self._wake.set()
        elif now - self._frames_at > self.aligner.wait_s:
            self._hand_over()
        for client in self.clients:
            client.pause(len(instants) == 32)
        if self._held and (self.repairer.guidance or now - self._held_since > _FIRST_JUDGEMENT_S):
            held, self._held = self._held, None
            for batch in held:
                self._publish(*batch)
        return bool(instants)

    def _arrange(self, codecs: dict[SenderKey, DataCodec]) -> Incoming:
        self._incoming = Incoming(self.site, codecs, self.server.id_code)
        if self.server.config is None:
            self.server.configure(self._incoming.outgoing.codec.config)
        return self._incoming

    def _runs(self, instants: list[_Instant]) -> list[list[_Instant]]:
        """Split instants wherever a sender's configuration changes, or time starts over."""
        current: dict[SenderKey, DataCodec] = {}
        number, labels, last_ns = 0, [], self._last_ns
        for time_ns, items in instants:
            own = {key: codec for key, (codec, _) in items.items()}
            number += time_ns <= last_ns or any(
                current.get(key, codec) is not codec for key, codec in own.items()
            )
            current, last_ns = current | own, time_ns
            labels.append(number)
        return [
            [instant for _, instant in run]
            for _, run in groupby(zip(labels, instants, strict=True), lambda pair: pair[0])
        ]

    def _pass_on(self, instants: list[_Instant], now: float) -> None:
        incoming = self._incoming
        assert incoming is not None
        codecs = incoming.codecs | {
            key: codec for _, items in instants for key, (codec, _) in items.items()
        }
        if any(incoming.codecs.get(key) is not codec for key, codec in codecs.items()):
            incoming = self._arrange(codecs)
        frames, block = incoming.decode(
            [(t, {k: f for k, (_, f) in items.items()}) for t, items in instants]
        )
        if self._held is None:
            self._publish(incoming, frames, block)
        else:  # The first frames are held until the analyst has had a look at them.
            self._held_since = self._held_since or now
            self._held.append((incoming, frames, block))
        if frames.time_ns[0] <= self._last_ns:
            self._hand_over()
        opens_window = (
            len(window_starts(np.array([self._last_ns, frames.time_ns[-1]]), self.window_s or 0.1))
            > 1
        )
        self._unsent.append(frames)
        self._last_ns = int(frames.time_ns[-1])
        if opens_window or self._held is not None or len(self._unsent) >= 256:
            self._hand_over()

    def _publish(self, incoming: Incoming, frames: Frames, block: DataBlock) -> None:
        angles, outgoing = self.repairer.angles(frames), incoming.outgoing
        self._published += len(frames)
        if self.server.config is not outgoing.codec.config:
            self.server.configure(outgoing.codec.config)
        if self.server.has_audience:
            turned = (angles != 0) & (block.stat & int(Stat.ERROR) != Stat.ABSENT)
            block = replace(
                block,
                angle_rad=block.angle_rad - angles[:, outgoing.codec.phasor_station],
                stat=block.stat | turned * np.uint16(Stat.MODIFIED),
            )
            self.server.send(outgoing.codec.encode(block))

    def _hand_over(self) -> None:
        if not self._unsent:
            return
        frames, self._unsent = Frames.joined(self._unsent), []
        if len(self._untaken) < _MOST_UNTAKEN:
            self._untaken.append((int(frames.time_ns[-1]), time.monotonic()))
            self._send(frames)
        else:
            self._unjudged += len(frames)

    def _status(self) -> RelayStatus:
        sources, warnings = [], list(self._useless.values())
        for index, client in enumerate(self.clients):
            own = [s for key, s in self.aligner.senders.items() if key[0] == index]
            recent = [s.newest_ns for s in own if s.newest_ns and time.monotonic() - s.heard_at < 1]
            lead_s = max(((t - self.aligner.front_ns) / NS for t in recent), key=abs, default=0.0)
            if abs(lead_s) > _CLOCK_LEAD_S + max((s.period_ns / NS for s in own), default=0):
                warnings.append(
                    f"{client.source.url}: its timestamps run "
                    f"{'ahead of' if lead_s > 0 else 'behind'} the other sources'. Its clock may "
                    "be spoofed."
                )
            counts = client.counts
            sources.append(
                SourceStatus(
                    client.source.url,
                    client.connected,
                    counts["frames"],
                    counts["damaged"],
                    sum(s.late for s in own),
                    sum(s.discarded for s in own),
                    counts["reconnections"],
                    round(lead_s, 3),
                )
            )
        if self._incoming is not None and self._incoming.unseen:
            warnings.append(f"No source carries {listed(self._incoming.unseen)}.")
        for text in set(warnings) - self._warned:
            log.warning("%s", text)
        self._warned = set(warnings)
        server = self.server
        return RelayStatus(
            tuple(sources),
            self._published,
            self._unjudged,
            len(server.subscribers),
            server.dropped,
            tuple(warnings),
        )
