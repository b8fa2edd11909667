"""Send alarms to a webhook or to syslog, in order, again and again until each has been taken."""

import http.client
import json
import logging
import socket
import threading
from collections import deque
from collections.abc import Callable
from contextlib import closing
from datetime import UTC, datetime
from urllib.parse import urlsplit

log = logging.getLogger("truephase")

_TIMEOUT_S = 5.0
_BACK_OFF_S = (0.25, 4.0)
_DAEMON, _WARNING, _NOTICE = 3, 4, 5  # RFC 5424's facility and severities.


class Courier:
    """One destination's queue. A notice may arrive twice, if we stop just as it is taken."""

    def __init__(self, name: str, send: Callable[[str], None]) -> None:
        self.name, self._send, self.failures = name, send, 0
        self.waiting: deque[tuple[str, str]] = deque()
        """Each notice's key and JSON."""
        self.delivered: deque[str] = deque()
        """The keys of those that have been taken, until the caller has noted that."""
        self._changed, self._stopping = threading.Condition(), False
        self._thread = threading.Thread(target=self._run, daemon=True)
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
        self._thread.join(patience_s)

    def _run(self) -> None:
        delay_s = 0.0
        while True:
            with self._changed:
                if delay_s:
                    self._changed.wait_for(lambda: self._stopping, delay_s)
                self._changed.wait_for(lambda: self.waiting or self._stopping)
                if not self.waiting:
                    return
            try:
                self._send(self.waiting[0][1])
            except (OSError, http.client.HTTPException, ValueError) as error:
                self.failures += 1
                if not delay_s:  # The address may hold a secret, so it stays out of the log.
                    problem = str(error) if isinstance(error, _Refused) else type(error).__name__
                    log.error(
                        "The %s did not take an alarm (%s). It is kept, and tried again.",
                        self.name,
                        problem,
                    )
                if self._stopping:
                    return
                delay_s = min(max(2 * delay_s, _BACK_OFF_S[0]), _BACK_OFF_S[1])
            else:
                self.delivered.append(self.waiting[0][0])
                self.waiting.popleft()
                delay_s = 0.0


class _Refused(ValueError):
    pass


def post(url: str, body: str) -> None:
    """Post to exactly the address given: no proxy, and no redirect."""
    parts = urlsplit(url)
    kind = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
    with closing(kind(parts.hostname or "", parts.port, timeout=_TIMEOUT_S)) as connection:
        target = (parts.path or "/") + "?" * bool(parts.query) + parts.query
        connection.request("POST", target, body.encode(), {"Content-Type": "application/json"})
        if (status := connection.getresponse().status) >= 300:
            raise _Refused(f"status {status}")


def syslog(address: str, body: str) -> None:
    """Send one RFC 5424 message, whose text is the JSON. Over TCP it is framed by RFC 6587."""
    notice, parts = json.loads(body), urlsplit(address)
    priority = 8 * _DAEMON + (_WARNING if notice["alarm"] == "opened" else _NOTICE)
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    head = f"<{priority}>1 {now} {socket.gethostname() or '-'} truephase - {notice['kind']} -"
    line = f"{head} {body}".encode()
    if parts.scheme == "tcp":
        with socket.create_connection((parts.hostname, parts.port or 601), _TIMEOUT_S) as stream:
            stream.sendall(b"%d %s" % (len(line), line))
        return
    family, target = socket.AF_UNIX, address
    if parts.scheme == "udp":
        family, *_, found = socket.getaddrinfo(
            parts.hostname, parts.port or 514, type=socket.SOCK_DGRAM
        )[0]
    with socket.socket(family, socket.SOCK_DGRAM) as datagrams:
        datagrams.settimeout(_TIMEOUT_S)
        datagrams.sendto(line, found if parts.scheme == "udp" else target)
