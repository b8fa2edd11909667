"""Network addresses as users write them."""

import ipaddress
import socket
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

from truephase.errors import InputError


@dataclass(frozen=True)
class Source:
    """Where a C37.118 stream comes from."""

    url: str
    protocol: str
    host: str
    port: int
    id_code: int
    listens: bool
    """The device sends or dials to this address of ours unasked."""
    data_port: int | None = None
    """A UDP port of ours, to which a device that we command sends its data."""
    interface: str | None = None
    """Our address on the network of a multicast group."""
    config: Path | None = None
    """A saved configuration frame, for a device that sends none."""
    stations: frozenset[int] = frozenset()
    """The ID codes of the stations to use; if empty, all."""
    prefers_cfg3: bool = False

    @staticmethod
    def parse(url: str) -> "Source":
        try:
            parts = urlsplit(url)
            query = dict(parse_qsl(parts.query, keep_blank_values=True))
            source = Source(
                url,
                parts.scheme,
                parts.hostname or "",
                parts.port or 0,
                int(query.pop("id", 1)),
                query.pop("listen", None) is not None,
                int(query.pop("data")) if "data" in query else None,
                str(ipaddress.IPv4Address(query.pop("interface")))
                if "interface" in query
                else None,
                Path(query.pop("config")) if "config" in query else None,
                frozenset(int(code) for code in query.pop("stations", "").split(",") if code),
                bool(("2", "3").index(query.pop("cfg", "2"))),
            )
            numbers = source.id_code, source.data_port or 0, *source.stations
            valid = parts.scheme in ("tcp", "udp") and not query and not parts.path.strip("/")
            valid &= not (source.listens and source.data_port) and all(
                0 <= n <= 0xFFFF for n in numbers
            )
            if valid and source.host and source.port:
                return source
        except ValueError:
            pass
        raise InputError(
            f"--source: {url!r} is not a source. Write tcp://HOST:PORT or udp://HOST:PORT. After a "
            "?, join any of id=N, listen, data=PORT, interface=ADDRESS, config=FILE, cfg=3 and "
            "stations=N,N with &."
        )


def host_and_port(text: str, option: str) -> tuple[str, int]:
    """Read HOST:PORT. Without a host, it is loopback."""
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit()) or int(port) > 65535:
        raise InputError(
            f"{option}: {text!r} is not an address. Write HOST:PORT, as 127.0.0.1:4712."
        )
    return host.strip("[]") or "127.0.0.1", int(port)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def listen_on(text: str, option: str) -> socket.socket:
    host, port = host_and_port(text, option)
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        raise InputError(
            f"{option}: cannot listen on {text}: {error.strerror}. Choose another address."
        ) from error


def address_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
