"""Receive one C37.118 source over TCP or UDP, asking again and reconnecting as needed."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from truephase.formats.c37.data import DataCodec, Stat
from truephase.formats.c37.framing import HEAD, Command, encode_command
from truephase.formats.c37.receiver import Receiver
from truephase.live.addresses import Source

log = logging.getLogger("truephase")

_TICK_S = 0.1
_ASK_AGAIN_S = 1.0
_SILENCE_S = 5.0
_BACK_OFF_S = (0.25, 8.0)
_WAITING_BYTES = 1 << 20
_CONFIG_CHANGE = Stat.CONFIG_CHANGE >> 8


class _Link(asyncio.Protocol, asyncio.DatagramProtocol):
    def __init__(self, client: "Client") -> None:
        self.client, self.lost = client, False

    def data_received(self, data: bytes) -> None:
        self.client.receive(data)

    def datagram_received(self, data: bytes, address: Any) -> None:
        self.client.receive(data)

    def connection_lost(self, error: Exception | None) -> None:
        self.lost = True


class Client:
    def __init__(self, source: Source, deliver: Callable[[DataCodec, list[bytes]], None]) -> None:
        self.source, self._deliver = source, deliver
        self.connected = False
        self.counts: Counter[str] = Counter()
        self.receiver = Receiver(_WAITING_BYTES)
        self._transport: Any = None
        self._heard_at = self._asked_at = 0.0
        self._paused = self._announced = self._stale = False
        self._asks = 0

    def receive(self, data: bytes) -> None:
        receiver = self.receiver
        before, configs = receiver.splitter.bad_frames, receiver.configs_seen
        for codec, frames in receiver.feed(data):
            self._heard_at = time.monotonic()
            self.counts["frames"] += len(frames)
            # The flag goes up before a change and comes down when it has been made.
            announced = bool(frames[-1][HEAD.size] & _CONFIG_CHANGE)
            self._stale |= announced != self._announced
            self._announced = announced
            self._deliver(codec, frames)
        self.counts["damaged"] += receiver.splitter.bad_frames - before
        if receiver.configs_seen > configs:
            first, self._stale, self._asks = not configs, False, 0
            for codec in receiver.codecs.values():
                self._deliver(codec, [])
            if first:
                self._command(Command.ON)
        elif self._stale and not self._asks:
            self._ask()

    def pause(self, paused: bool) -> None:
        """Stop reading while the monitor is behind a source that is faster than real time."""
        if paused != self._paused and self._transport is not None and self.source.protocol == "tcp":
            (self._transport.pause_reading if paused else self._transport.resume_reading)()
            self._paused, self._heard_at = paused, time.monotonic()

    async def run(self) -> None:
        """Keep the source connected until cancelled."""
        delay_s, reported = _BACK_OFF_S[0], False
        while True:
            before = self.counts["frames"]
            try:
                reason = await self._session()
            except (OSError, TimeoutError, UnicodeError) as error:
                reason = str(error) or "it does not answer"
            if self.counts["frames"] > before:
                delay_s, reported = _BACK_OFF_S[0], False
            if not reported:
                log.warning("%s: %s. Trying again.", self.source.url, reason)
            self.counts["reconnections"] += 1
            await asyncio.sleep(delay_s)
            delay_s, reported = min(2 * delay_s, _BACK_OFF_S[1]), True

    async def _session(self) -> str:
        """Stay connected for as long as data comes; return why it ended."""
        source, loop, link = self.source, asyncio.get_running_loop(), _Link(self)
        self.receiver, self._paused, self._asks = Receiver(_WAITING_BYTES), False, 0
        address: Any = (source.host, source.port)
        async with asyncio.timeout(_SILENCE_S):
            if source.protocol == "tcp":
                self._transport, _ = await loop.create_connection(lambda: link, *address)
            else:
                local, remote = (address, None) if source.listens else (None, address)
                self._transport, _ = await loop.create_datagram_endpoint(
                    lambda: link, local, remote
                )
        self.connected, self._heard_at = True, time.monotonic()
        try:
            self._ask()
            while not link.lost:
                await asyncio.sleep(_TICK_S)
                now, codecs = time.monotonic(), self.receiver.codecs.values()
                silence_s = _SILENCE_S + 3 * max(
                    (codec.config.period_s for codec in codecs), default=0
                )
                if now - self._heard_at > silence_s and not (self._paused or source.listens):
                    return "no data. Check the ID code, which ?id=N sets"
                unsure = self._stale or self.receiver.is_waiting or not codecs
                if unsure and now - self._asked_at > _ASK_AGAIN_S:
                    if not codecs:  # Some devices describe themselves only once data is on.
                        self._command(Command.ON)
                    self._ask()
            return "the connection was closed"
        finally:
            self.connected = False
            self._command(Command.OFF)
            self._transport.close()
            self._transport = None

    def _ask(self) -> None:
        """Ask for CFG-2, and every third time for CFG-3, which a very large stream needs."""
        self._asks, self._asked_at = self._asks + 1, time.monotonic()
        self._command(Command.CFG2 if self._asks % 3 else Command.CFG3)

    def _command(self, command: Command) -> None:
        if self._transport is None or self._transport.is_closing() or self.source.listens:
            return
        heard = self.receiver.last_id_code
        frame = encode_command(
            command, self.source.id_code if heard is None else heard, second=int(time.time())
        )
        (self._transport.write if self.source.protocol == "tcp" else self._transport.sendto)(frame)
