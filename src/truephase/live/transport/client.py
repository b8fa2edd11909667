"""Receive one C37.118 source, by whichever transport it uses, and ask again as needed."""

import asyncio
import ipaddress
import logging
import socket
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from truephase.errors import InputError, listed
from truephase.formats.c37.data import DataCodec
from truephase.formats.c37.framing import Command, encode_command
from truephase.formats.c37.receiver import LATER_VERSION, Receiver
from truephase.live.transport.addresses import Source

log = logging.getLogger("truephase")

Deliver = Callable[[str, DataCodec, list[bytes]], None]
"""Takes the address of a sender that came unasked, or "", with a layout and frames of it."""

_TICK_S = 0.25
_ASK_AGAIN_S = 1.0
_SILENCE_S = 5.0
_FORGOTTEN_S = 600.0
_BACK_OFF_S = (0.25, 8.0)
_WAITING_BYTES = 1 << 20
_MOST_PEERS = 1000
_DATAGRAM_BUFFER_BYTES = 1 << 22
_LATER_VERSION = f"it sends {LATER_VERSION}. Set the device to the version of 2011 or 2005"


@dataclass
class Layouts:
    """Configurations by host and ID code. A device's data may come by another way than they do."""

    codecs: dict[tuple[str, int], DataCodec] = field(default_factory=dict)
    heard_at: dict[DataCodec, float] = field(default_factory=dict)
    changing: set[DataCodec] = field(default_factory=set)
    """Those whose data says that they are out of date."""


def saved_layout(path: Path) -> dict[int, DataCodec]:
    """Read configuration frames as a device sent them."""
    receiver = Receiver()
    try:
        with path.open("rb") as file:
            receiver.feed(file.read(1 << 23))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the name after config=.") from error
    receiver.finish()
    if not receiver.codecs:
        raise InputError(
            f"{path}: no C37.118 configuration frame. Save the device's CFG-2 as bytes."
        )
    return receiver.codecs


class _Link:
    """What comes from one address, and the way back to it, if there is one."""

    def __init__(
        self, client: "Client", host: str, peer: str, send: Callable[[bytes], None] | None
    ) -> None:
        self.client, self.host, self.peer, self.send = client, host, peer, send
        self.receiver, self.heard_at = Receiver(_WAITING_BYTES), time.monotonic()
        self._asked_at, self._asks, self._announced = 0.0, 0, False
        self._own_layout = False
        for codec in client.saved.values():
            self.receiver.adopt(codec)

    def receive(self, data: bytes) -> None:
        receiver, client = self.receiver, self.client
        damaged, configs = receiver.splitter.bad_frames, receiver.configs_seen
        if not self._own_layout and receiver.last_id_code is not None:
            self._borrow()
        self._pass_on(receiver.feed(data))
        if receiver.skipped and (later := receiver.skipped.pop(LATER_VERSION, 0)):
            client.counts["later version"] += later
        if receiver.splitter.bad_frames > damaged:
            client.counts["damaged"] += receiver.splitter.bad_frames - damaged
        if receiver.configs_seen > configs:
            self._asks, self._own_layout = 0, True
            for code, codec in receiver.codecs.items():
                if self.send is not None:
                    client.layouts.codecs[self.host, code] = codec
                client.layouts.changing.discard(codec)
                client.deliver(self.peer, codec, [])
            if not configs:
                self.command(Command.ON)
        elif not self._own_layout:
            self._borrow()

    def _borrow(self) -> None:
        """Use the layout that the same host gave over a connection of ours."""
        codec = self.client.layouts.codecs.get((self.host, self.receiver.last_id_code or 0))
        if codec is not None and self.send is None:
            self._pass_on(self.receiver.adopt(codec))

    def _pass_on(self, runs: list[tuple[DataCodec, list[bytes]]]) -> None:
        client = self.client
        for codec, frames in runs:
            self.heard_at = client.layouts.heard_at[codec] = time.monotonic()
            client.counts["frames"] += len(frames)
            # The flag goes up before a change and comes down when it has been made.
            announced = codec.announces_change(frames[-1])
            if announced or self._announced:
                client.layouts.changing.add(codec)
                if announced != self._announced and self.send is not None:
                    self.ask()
            self._announced = announced
            client.deliver(self.peer, codec, frames)

    def silent_s(self, now: float) -> float:
        """Return how long its data has been overdue, by whichever way that comes."""
        codecs = self.receiver.codecs.values()
        heard_at = max([self.heard_at, *(self.client.layouts.heard_at.get(c, 0) for c in codecs)])
        return now - heard_at - 3 * max((codec.config.period_s for codec in codecs), default=0)

    def is_undescribed(self, now: float) -> bool:
        """Tell whether data has waited for its configuration for longer than an answer takes."""
        return self.receiver.is_waiting and _ASK_AGAIN_S < now - self.heard_at < _FORGOTTEN_S

    def tend(self, now: float) -> None:
        codecs = self.receiver.codecs.values()
        unsure = self.receiver.is_waiting or not self._own_layout
        if (
            unsure or not self.client.layouts.changing.isdisjoint(codecs)
        ) and now - self._asked_at > _ASK_AGAIN_S:
            if (
                not self._own_layout and self._asks
            ):  # Some describe themselves only once data is on.
                self.command(Command.ON)
            self.ask()

    def ask(self) -> None:
        """Ask for CFG-2, and every third time for CFG-3, which a very large stream needs.

        For a source that prefers CFG-3 it is the other way round.
        """
        self._asks, self._asked_at = self._asks + 1, time.monotonic()
        is_usual = bool(self._asks % 3)
        self.command(Command.CFG3 if is_usual == self.client.source.prefers_cfg3 else Command.CFG2)

    def command(self, command: Command) -> None:
        if self.send is not None:
            heard = self.receiver.last_id_code
            code = self.client.source.id_code if heard is None else heard
            self.send(encode_command(command, code, second=int(time.time())))


class _Connection(asyncio.Protocol, asyncio.DatagramProtocol):
    """A conversation with one device, which either of us began."""

    def __init__(self, client: "Client") -> None:
        self.client, self.lost = client, False

    def connection_made(self, transport: Any) -> None:
        self.transport, client = transport, self.client
        host, port = transport.get_extra_info("peername")[:2]
        write = transport.write if client.source.protocol == "tcp" else transport.sendto

        def send(frame: bytes) -> None:
            if not transport.is_closing():
                write(frame)

        self.link = _Link(client, host, f"{host}:{port}" * client.source.listens, send)
        if len(client.connections) >= _MOST_PEERS:
            transport.abort()
            return
        client.connections.add(self)
        self.link.ask()

    def data_received(self, data: bytes) -> None:
        self.link.receive(data)

    def datagram_received(self, data: bytes, address: Any) -> None:
        self.link.receive(data)

    def connection_lost(self, error: Exception | None) -> None:
        self.lost = True
        self.client.connections.discard(self)

    def close(self) -> None:
        self.link.command(Command.OFF)
        self.transport.close()
        self.client.connections.discard(self)
        for codec in self.link.receiver.codecs.values():
            self.client.layouts.heard_at.pop(codec, None)


class _Datagrams(asyncio.DatagramProtocol):
    """A port of ours, to which any number of devices send."""

    def __init__(self, client: "Client") -> None:
        self.client = client

    def datagram_received(self, data: bytes, address: Any) -> None:
        links = self.client.datagram_links
        if (link := links.get(address[:2])) is None:
            now = time.monotonic()
            for gone in [key for key, own in links.items() if own.silent_s(now) > _FORGOTTEN_S]:
                del links[gone]
            if len(links) >= _MOST_PEERS:
                self.client.counts["damaged"] += 1
                return
            link = _Link(self.client, address[0], f"{address[0]}:{address[1]}", None)
            links[address[:2]] = link
        link.receive(data)


class Client:
    def __init__(self, source: Source, deliver: Deliver, layouts: Layouts) -> None:
        self.source, self.deliver, self.layouts = source, deliver, layouts
        self.began_at = time.monotonic()
        self.saved = saved_layout(source.config) if source.config else {}
        self.counts: Counter[str] = Counter()
        self.connections: set[_Connection] = set()
        self.datagram_links: dict[tuple[str, int], _Link] = {}
        self.problem = "nothing has come from it yet"
        self._listening = self._paused = False

    @property
    def connected(self) -> bool:
        return bool(self.connections) or (
            self._listening and self.source.protocol == "udp" and self.source.listens
        )

    @property
    def warnings(self) -> list[str]:
        """Say which of its devices send data that cannot be read, or not yet."""
        url, now = self.source.url, time.monotonic()
        links = [*(own.link for own in self.connections), *self.datagram_links.values()]
        waiting = [own.peer for own in links if own.is_undescribed(now)]
        return [
            f"{url}: data comes from {listed([own or 'it' for own in waiting])}, with no "
            "configuration frame yet. Those PMUs are not judged until one comes."
        ] * bool(waiting) + [f"{url}: {_LATER_VERSION}."] * bool(self.counts["later version"])

    @property
    def why_silent(self) -> str:
        is_unread = self.counts["later version"] and not self.counts["frames"]
        return _LATER_VERSION if is_unread else self.problem

    def pause(self, paused: bool) -> None:
        """Stop reading while the monitor is behind a source that is faster than real time."""
        if paused != self._paused and self.source.protocol == "tcp":
            self._paused = paused
            for connection in self.connections:
                (
                    connection.transport.pause_reading
                    if paused
                    else connection.transport.resume_reading
                )()
                connection.link.heard_at = time.monotonic()

    async def run(self) -> None:
        """Keep the source connected until cancelled."""
        delay_s, reported, self.began_at = _BACK_OFF_S[0], False, time.monotonic()
        while True:
            before = self.counts["frames"]
            try:
                self.problem = await self._session()
            except (OSError, TimeoutError, UnicodeError) as error:
                self.problem = str(error) or "it does not answer"
            if self.counts["frames"] > before:
                delay_s, reported = _BACK_OFF_S[0], False
            if not reported:
                log.warning("%s: %s. Trying again.", self.source.url, self.why_silent)
            self.counts["reconnections"] += 1
            await asyncio.sleep(delay_s)
            delay_s, reported = min(2 * delay_s, _BACK_OFF_S[1]), True

    async def _session(self) -> str:
        """Stay connected for as long as data comes; return why it ended."""
        opened: list[Any] = []
        self._paused = False
        try:
            async with asyncio.timeout(_SILENCE_S):
                await self._open(opened)
            self._listening, self.problem = True, "no data comes from it"
            while self.connections or self.source.listens:
                await asyncio.sleep(_TICK_S)
                now = time.monotonic()
                for connection in list(self.connections):
                    connection.link.tend(now)
                    if connection.link.silent_s(now) > _SILENCE_S and not self._paused:
                        connection.close()
                        if not self.source.listens:
                            return "no data. Check the ID code, which ?id=N sets"
            return "the connection was closed"
        finally:
            self._listening = False
            for connection in [*self.connections, *opened]:
                connection.close()

    async def _open(self, opened: list[Any]) -> None:
        source, loop = self.source, asyncio.get_running_loop()
        if source.listens and source.protocol == "tcp":
            opened.append(
                await loop.create_server(lambda: _Connection(self), source.host, source.port)
            )
            return
        if source.listens or source.data_port:
            endpoint = _bound(source) if source.listens else _data_socket(source)
            opened.append(
                (await loop.create_datagram_endpoint(lambda: _Datagrams(self), sock=endpoint))[0]
            )
        if source.protocol == "tcp":
            await loop.create_connection(lambda: _Connection(self), source.host, source.port)
        elif not source.listens:
            address = source.host, source.port
            await loop.create_datagram_endpoint(lambda: _Connection(self), remote_addr=address)


def _datagram_socket(host: str, port: int, *, shared: bool = False) -> socket.socket:
    endpoint = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    try:
        endpoint.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, shared)
        with suppress(OSError):
            endpoint.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _DATAGRAM_BUFFER_BYTES)
        endpoint.bind((host, port))
    except OSError:
        endpoint.close()
        raise
    return endpoint


def _bound(source: Source) -> socket.socket:
    """Listen on an address of ours, or join an IPv4 multicast group."""
    try:
        is_group = ipaddress.IPv4Address(source.host).is_multicast
    except ValueError:
        is_group = False
    endpoint = _datagram_socket(source.host, source.port, shared=is_group)
    if is_group:
        request = socket.inet_aton(source.host) + socket.inet_aton(source.interface or "0.0.0.0")
        endpoint.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
    return endpoint


def _data_socket(source: Source) -> socket.socket:
    """Listen for a commanded device's data, on only the address by which we reach it."""
    with _datagram_socket("::" if ":" in source.host else "", 0) as probe:
        probe.connect((source.host, source.port))  # For UDP this sends nothing.
        return _datagram_socket(probe.getsockname()[0], source.data_port or 0)
