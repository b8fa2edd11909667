"""A C37.118.2 server over TCP. No subscriber can delay another."""

import asyncio
import logging
import socket
import time

from truephase._version import __version__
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

log = logging.getLogger("truephase")

MAX_SUBSCRIBERS = 64
_MOST_BEHIND_BYTES = 8 << 20
_STALLED_S = 3.0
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
        assert isinstance(transport, asyncio.WriteTransport)
        self.transport = transport
        own = transport.get_extra_info("socket")
        own.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
        own.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if len(self.server.subscribers) >= MAX_SUBSCRIBERS:
            transport.abort()
        else:
            self.server.subscribers.add(self)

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
            try:
                self.send(encode_config(self.server.config, kind, second=self.server.second))
            except FrameError as error:
                log.warning("A subscriber's request was not answered: %s", error)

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

    async def start(self, listener: socket.socket) -> None:
        self._server = await asyncio.get_running_loop().create_server(
            lambda: _Subscriber(self), sock=listener
        )

    def configure(self, config: Config) -> None:
        """Set the layout. On a change, those receiving data get the new one before any more."""
        changed, self.config = self.config not in (None, config), config
        for subscriber in list(self.subscribers):
            if changed and subscriber.is_on:
                subscriber.owed.add(subscriber.config_kind)
            subscriber.answer()

    def send(self, frames: bytes) -> None:
        self.second = int.from_bytes(frames[6:10])
        for subscriber in [own for own in self.subscribers if own.is_on]:
            subscriber.send(frames)

    @property
    def has_audience(self) -> bool:
        return any(subscriber.is_on for subscriber in self.subscribers)

    @property
    def backlogs(self) -> list[int]:
        """The bytes waiting to go to each subscriber that has data on."""
        return [own.transport.get_write_buffer_size() for own in self.subscribers if own.is_on]

    async def close(self, patience_s: float = _STALLED_S) -> None:
        """Let what was sent get through, if it does so in time, and hang up."""
        self._server.close()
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
