"""Send alarms to a webhook or to syslog, in order, until each has been taken or refused."""

import base64
import errno
import hashlib
import html
import http.client
import json
import logging
import os
import socket
import threading
from collections import deque
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime
from urllib.parse import unquote_to_bytes, urlsplit

log = logging.getLogger("truephase")

_TIMEOUT_S = 5.0
_BACK_OFF_S = (0.25, 4.0)
_DAEMON, _WARNING, _NOTICE = 3, 4, 5  # RFC 5424's facility and severities.
_MONTHS = "JanFebMarAprMayJunJulAugSepOctNovDec"  # Syslog's, whatever the locale.
_OF_THE_NOTICE = (400, 409, 413, 415, 422)
"""The statuses that find fault with what was sent, so that sending it again is of no use."""
_OF_THE_SERVER = (408, 425, 429, 502, 503, 504)
"""Those that ask for patience. Any other may be either, as a proxy's 403 or a script's 500."""
_TRIES_ALONE = 3  # After so many of the others, a later notice is tried to see which it is.

Notice = tuple[str, str]
"""A key, which is the alarm's ID and its state, and the JSON."""


@dataclass(frozen=True)
class Settled:
    """A notice that need not be sent again."""

    sink: str
    key: str
    body: str
    refusal: str
    """Why it was set aside, or empty if it was taken."""
    address: str
    """A digest of where it went, since the address may hold a secret."""


class NotTaken(Exception):
    def __init__(self, reason: str, *, is_final: bool = False, is_unclear: bool = False) -> None:
        super().__init__(reason)
        self.is_final, self.is_unclear = is_final, is_unclear


class Courier:
    """One destination's queue. A notice may arrive twice, if we stop just as it is taken."""

    def __init__(self, name: str, address: str, send: Callable[[str, str], None]) -> None:
        """`send` takes the address and a notice's JSON. Call `start` to have a thread deliver."""
        self.name, self._address, self._send, self.failures = name, address, send, 0
        self.address = hashlib.sha256(address.encode()).hexdigest()[:16]
        self.waiting: deque[Notice] = deque()
        self.settled: deque[Settled] = deque()
        """Until the caller has noted them."""
        self._tries = 0
        self._changed, self._stopping = threading.Condition(), False
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def add(self, key: str, body: str) -> None:
        with self._changed:
            self.waiting.append((key, body))
            self._changed.notify()

    def close(self, patience_s: float) -> None:
        """Stop once the queue is empty, or at the next failure, or in this time."""
        with self._changed:
            self._stopping = True
            self._changed.notify()
        if self._thread.is_alive():
            self._thread.join(patience_s)

    def _run(self) -> None:
        delay_s = 0.0
        while True:
            with self._changed:
                if delay_s:
                    self._changed.wait_for(lambda: self._stopping, delay_s)
                self._changed.wait_for(lambda: self.waiting or self._stopping)
            if self.waiting and self.settle_next():
                delay_s = 0.0
            elif self._stopping:
                return
            else:
                delay_s = min(max(2 * delay_s, _BACK_OFF_S[0]), _BACK_OFF_S[1])

    def settle_next(self) -> bool:
        """Try the first notice; return whether it has been taken or set aside.

        It is set aside if the answer blames it, or if it fails just after another was taken.
        """
        first = self.waiting[0]
        failure = self._try(first)
        if failure and failure.is_unclear and self._tries >= _TRIES_ALONE:
            if not self._takes_another(first):
                return False
            if failure := self._try(first):
                failure.is_final = failure.is_unclear
        if failure and not failure.is_final:
            if not self._tries:
                text = "The %s did not take an alarm (%s). It is kept, and tried again."
                log.error(text, self.name, failure)
            self._tries += 1
            return False
        self._settle(first, failure)
        return True

    def _takes_another(self, first: Notice) -> bool:
        """Try the first notice of another alarm, a different one each time."""
        with self._changed:
            firsts = {key.split()[0]: (key, body) for key, body in reversed(self.waiting)}
        others = [notice for notice in reversed(firsts.values()) if notice != first]
        self._tries += 1
        if not others or self._try(other := others[self._tries % len(others)]):
            return False
        self._settle(other, None)
        return True

    def _try(self, notice: Notice) -> NotTaken | None:
        try:
            self._send(self._address, notice[1])
        except (NotTaken, OSError, http.client.HTTPException, ValueError) as error:
            self.failures += 1
            if isinstance(error, NotTaken):
                return error
            is_too_long = isinstance(error, OSError) and error.errno == errno.EMSGSIZE
            return NotTaken(type(error).__name__, is_final=is_too_long)  # Its text has the address.
        return None

    def _settle(self, notice: Notice, refusal: NotTaken | None) -> None:
        if refusal:
            text = "The %s refused the notice '%s' (%s). It is set aside, and the rest go on."
            log.error(text, self.name, notice[0], refusal)
        self.settled.append(Settled(self.name, *notice, str(refusal or ""), self.address))
        with self._changed:
            self.waiting.remove(notice)
        self._tries = 0


def post(url: str, body: str) -> None:
    """Post to exactly the address given: no proxy, and no redirect.

    The key `text` is added for chat services, with the three characters escaped that Slack takes
    for links and mentions.
    """
    parts, notice, headers = urlsplit(url), json.loads(body), {"Content-Type": "application/json"}
    subject = notice.get("pmu") or notice.get("source") or notice.get("feeder")
    text = f"truephase: {notice['kind']} alarm {notice['alarm']}, {subject}: {notice.get('detail')}"
    content = json.dumps(notice | {"text": html.escape(text, quote=False)}).encode()
    if parts.username is not None:
        pair = b":".join(unquote_to_bytes(own or "") for own in (parts.username, parts.password))
        headers["Authorization"] = f"Basic {base64.b64encode(pair).decode()}"
    kind = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
    with closing(kind(parts.hostname or "", parts.port, timeout=_TIMEOUT_S)) as connection:
        target = (parts.path or "/") + "?" * bool(parts.query) + parts.query
        connection.request("POST", target, content, headers)
        if (status := connection.getresponse().status) >= 300:
            is_final, is_unclear = status in _OF_THE_NOTICE, status not in _OF_THE_SERVER
            raise NotTaken(f"status {status}", is_final=is_final, is_unclear=is_unclear)


def syslog(address: str, body: str) -> None:
    """Send one message, whose text is the JSON.

    Over the network it follows RFC 5424, with RFC 6587's framing over TCP. A local socket gets
    the older form that the C library sends, since journald parses no other.
    """
    notice, parts = json.loads(body), urlsplit(address)
    priority = 8 * _DAEMON + (_WARNING if notice["alarm"] == "opened" else _NOTICE)
    if parts.scheme not in ("tcp", "udp"):
        local = datetime.now().astimezone()
        date = f"{_MONTHS[3 * local.month - 3 :][:3]} {local.day:2} {local:%H:%M:%S}"
        line = f"<{priority}>{date} truephase[{os.getpid()}]: {body}".encode()
        _send_datagram(socket.AF_UNIX, address, line)
        return
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    head = f"<{priority}>1 {now} {socket.gethostname() or '-'} truephase - {notice['kind']} -"
    line = f"{head} {body}".encode()
    if parts.scheme == "tcp":
        with socket.create_connection((parts.hostname, parts.port or 601), _TIMEOUT_S) as stream:
            stream.sendall(b"%d %s" % (len(line), line))
        return
    found = socket.getaddrinfo(parts.hostname, parts.port or 514, type=socket.SOCK_DGRAM)[0]
    _send_datagram(found[0], found[4], line)


def _send_datagram(family: int, target: str | tuple[object, ...], line: bytes) -> None:
    with socket.socket(family, socket.SOCK_DGRAM) as datagrams:
        datagrams.settimeout(_TIMEOUT_S)
        datagrams.sendto(line, target)
