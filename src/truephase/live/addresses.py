"""Network addresses as users write them."""

import ipaddress
import socket
from dataclasses import dataclass
from urllib.parse import parse_qs, urlsplit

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
    """The device sends to this UDP address of ours unasked."""

    @staticmethod
    def parse(url: str) -> "Source":
        try:
            parts = urlsplit(url)
            query = parse_qs(parts.query, keep_blank_values=True)
            id_code = int(query.pop("id", ["1"])[0])
            listens = parts.scheme == "udp" and query.pop("listen", None) is not None
            valid = parts.scheme in ("tcp", "udp") and not query and not parts.path.strip("/")
            if valid and parts.hostname and parts.port and 0 <= id_code <= 0xFFFF:
                return Source(url, parts.scheme, parts.hostname, parts.port, id_code, listens)
        except ValueError:
            pass
        raise InputError(
            f"--source: {url!r} is not a source. Write tcp://HOST:PORT or udp://HOST:PORT, with "
            "?id=N for an ID code other than 1, or udp://HOST:PORT?listen to receive unasked."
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
