"""A C37.118.2 server over TCP, and a sender over UDP. No subscriber can delay another."""

import asyncio
import hashlib
import logging
import socket
import time
from contextlib import suppress
from dataclasses import replace
from typing import cast

from truephase._version import __version__
from truephase.errors import InputError
from truephase.formats.c37.config import Config, encode_config
from truephase.formats.c37.framing import (
    Command,
    FrameError,
    Kind,
    Splitter,
    decode_command,
    encode_header,
    kind_of,
)
from truephase.live.transport.addresses import address_of, host_and_port, listen_on

log = logging.getLogger("truephase")

MAX_SUBSCRIBERS = 64
_MOST_BEHIND_BYTES = 8 << 20
_STALLED_S = 3.0
_CHANGE_FLAG_S = 60  # As the standard has it.
_UDP_CONFIG_EVERY_S = 10
_SEND_BUFFER_BYTES = 1 << 17
_CONFIG_KINDS = {
    int(Command.CFG1): Kind.CFG1,
    int(Command.CFG2): Kind.CFG2,
    int(Command.CFG3): Kind.CFG3,
}


class _Subscriber(asyncio.Protocol):
    def __init__(self, server: "StreamServer") -> None:
        self.server, self.splitter = server, Splitter()
        self.is_on = False
        self.owed: set[Kind] = set()
        self.config_kind = Kind.CFG2
        self._behind, self._moved_at = 0, time.monotonic()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast("asyncio.WriteTransport", transport)
        endpoint = transport.get_extra_info("socket")
        endpoint.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
        endpoint.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.came_at = time.monotonic()
        self.server.admit(self)

    def connection_lost(self, error: Exception | None) -> None:
        self.server.subscribers.discard(self)

    def eof_received(self) -> bool:
        return self.is_on  # A client may close its sending half and go on reading.

    def data_received(self, data: bytes) -> None:
        for frame in self.splitter.feed(data):
            command = decode_command(frame) if kind_of(frame) == Kind.COMMAND else None
            if command in (Command.ON, Command.OFF):
                self.is_on = command == Command.ON
            elif command == Command.HEADER:
                self.send(encode_header(f"truephase {__version__}", self.server.id_code))
            elif command in _CONFIG_KINDS:
                self.owed.add(_CONFIG_KINDS[command])
                self.answer()

    def answer(self) -> None:
        """Send the configurations that were asked for, once the layout is known."""
        while self.owed and self.server.config is not None:
            kind = self.owed.pop()
            self.config_kind = self.config_kind if kind == Kind.CFG1 else kind
            self.send(self.server.described(kind))

    def send(self, data: bytes) -> None:
        if self.transport.is_closing():
            return
        behind, now = self.transport.get_write_buffer_size(), time.monotonic()
        if not behind or behind < self._behind:
            self._moved_at = now
        if behind > _MOST_BEHIND_BYTES or now - self._moved_at > _STALLED_S:
            log.warning(
                "Dropped a slow subscriber at %s.", self.transport.get_extra_info("peername")
            )
            self.server.dropped += 1
            self.transport.abort()
            return
        self.transport.write(data)
        self._behind = self.transport.get_write_buffer_size()


class StreamServer:
    """Answers commands whatever their ID code, and sends data to those that have turned it on."""

    def __init__(self, id_code: int) -> None:
        self.id_code, self.second, self.dropped = id_code, 0, 0
        self.config: Config | None = None
        self.subscribers: set[_Subscriber] = set()
        self._servers: list[asyncio.Server] = []
        self._targets: list[socket.socket] = []
        self.layout, self.changes = "", 0
        """A digest of the last layout that was served, and CFGCNT. Both outlive a restart."""
        self._changed_second, self._has_changed = 0, False
        self._described_second: int | None = None

    async def open(self, address: str, option: str) -> str:
        """Serve at HOST:PORT, or send to udp://HOST:PORT; return the address as it is in use."""
        if not address.startswith("udp://"):
            listener = listen_on(address.removeprefix("tcp://"), option)
            loop = asyncio.get_running_loop()
            self._servers.append(await loop.create_server(lambda: _Subscriber(self), sock=listener))
            return address_of(listener)
        host, port = host_and_port(address.removeprefix("udp://"), option)
        target = socket.socket(
            socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM
        )
        self._targets.append(target)
        try:
            target.connect((host, port))
        except OSError as error:
            raise InputError(f"{option}: cannot send to {address}: {error}. Check it.") from error
        target.setblocking(False)
        return address

    def admit(self, new: _Subscriber) -> None:
        """When there is no room, the longest idle subscriber makes way."""
        gone = None
        if len(self.subscribers) >= MAX_SUBSCRIBERS:
            idle = (subscriber for subscriber in self.subscribers if not subscriber.is_on)
            gone = min(idle, key=lambda subscriber: subscriber.came_at, default=new)
            log.warning(
                "There are %d subscribers, so %s was %s.",
                MAX_SUBSCRIBERS,
                gone.transport.get_extra_info("peername"),
                "refused" if gone is new else "dropped as idle",
            )
            gone.transport.abort()
            self.subscribers.discard(gone)
            self.dropped += 1
        if gone is not new:
            self.subscribers.add(new)

    def configure(self, config: Config) -> None:
        """Set the layout as of `second`. On a change, subscribers get it before any more data."""
        if config is self.config:
            return
        layout = hashlib.sha256(encode_config(config, Kind.CFG3)).hexdigest()[:16]
        changed, self.config, self.layout = self.layout not in ("", layout), config, layout
        if changed:
            self.changes, self._changed_second = self.changes + 1, self.second
            self._described_second, self._has_changed = None, True
        for subscriber in list(self.subscribers):
            if changed and subscriber.is_on:
                subscriber.owed.add(subscriber.config_kind)
            subscriber.answer()

    @property
    def has_just_changed(self) -> bool:
        """Whether data frames should tell those who missed it to ask for the configuration."""
        # A layout that is set before any frame dates from the first.
        since = self._changed_second = self._changed_second or self.second * self._has_changed
        return self._has_changed and 0 <= self.second - since < _CHANGE_FLAG_S

    def described(self, kind: Kind) -> bytes:
        """Return the configuration frame; CFG-3, if no other can hold it."""
        assert self.config is not None
        stations = tuple(replace(s, changes=self.changes % 65536) for s in self.config.stations)
        config = replace(self.config, stations=stations)
        try:
            return encode_config(config, kind, second=self.second)
        except FrameError:
            return encode_config(config, Kind.CFG3, second=self.second, most_bytes=60_000)

    def send(self, frames: bytes, frame_size: int) -> None:
        self.second = int.from_bytes(frames[6:10])
        for subscriber in [subscriber for subscriber in self.subscribers if subscriber.is_on]:
            subscriber.send(frames)
        if not self._targets:
            return
        datagrams = [frames[at : at + frame_size] for at in range(0, len(frames), frame_size)]
        if (
            self._described_second is None
            or abs(self.second - self._described_second) >= _UDP_CONFIG_EVERY_S
        ):
            self._described_second = self.second
            datagrams = Splitter().feed(self.described(Kind.CFG2)) + datagrams
        for target in self._targets:
            for datagram in datagrams:
                with suppress(OSError):  # Nobody may be listening there yet.
                    target.send(datagram)

    @property
    def has_audience(self) -> bool:
        return bool(self._targets) or any(subscriber.is_on for subscriber in self.subscribers)

    @property
    def backlogs(self) -> list[int]:
        """The bytes waiting to go to each subscriber that has data on."""
        return [
            subscriber.transport.get_write_buffer_size()
            for subscriber in self.subscribers
            if subscriber.is_on
        ]

    async def close(self, patience_s: float = _STALLED_S) -> None:
        """Let what was sent get through, if it does so in time, and hang up."""
        for server in self._servers:
            server.close()
        for target in self._targets:
            target.close()
        deadline = time.monotonic() + patience_s
        while any(self.backlogs) and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        for subscriber in list(self.subscribers):
            (
                subscriber.transport.abort
                if subscriber.transport.get_write_buffer_size()
                else subscriber.transport.close
            )()
        await asyncio.sleep(0)
