"""Running under systemd: its watchdog, and the private files that it hands to a service."""

import os
import socket
from contextlib import suppress
from pathlib import Path

from truephase.errors import InputError


def notify(state: str) -> None:
    """Send a state such as READY=1 as sd_notify(3) does, if systemd has asked for them."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as datagrams:
            datagrams.setblocking(False)
            datagrams.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)


def watchdog_period_s() -> float | None:
    """Return how often to say that we are alive: half of `WatchdogSec`, if that is set."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    return int(microseconds) / 2e6 or None if microseconds.isdecimal() else None


def readable(path: Path) -> Path:
    """Return the file, or if it is private, the copy that `LoadCredential` made under its name.

    Raises:
        InputError: the file has changed since that copy was made, at the service's start.
    """
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if not folder or os.access(path, os.R_OK) or not (copy := Path(folder) / path.name).exists():
        return path
    with suppress(OSError):  # Its folder may be private too.
        if path.stat().st_mtime > copy.stat().st_mtime:
            raise InputError(
                f"{path}: it has changed, but it is private, and systemd copies it only at the "
                "start. Restart the service."
            )
    return copy
