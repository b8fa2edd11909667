"""Devices, subscribers and monitors on loopback, for the live tests."""

import json
import re
import socket
import struct
import subprocess
import sys
import threading
import urllib.error
import urllib.request
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np
from support import running, wait_for

PATIENCE_S = 60


def command_frame(word):
    """Build a command without truephase's codec."""
    body = struct.pack(">BBHHIIH", 0xAA, 0x41, 18, 1, 0, 0, word)
    return body + struct.pack(">H", crc(body))


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte << 8
        for _ in range(8):
            value = (value << 1 ^ 0x1021 * (value >> 15)) & 0xFFFF
    return value


class Subscriber:
    """A client written from the standard, sharing no code with truephase. It reads in a thread."""

    def __init__(self, address):
        host, port = address.rsplit(":", 1)
        self.socket = socket.create_connection((host, int(port)), PATIENCE_S)
        self.socket.sendall(command_frame(5) + command_frame(2))
        self.frames, self.layouts = [], []
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        with suppress(OSError), self.socket, self.socket.makefile("rb") as file:
            while len(head := file.read(4)) == 4:
                frame = head + file.read(int.from_bytes(head[2:]) - 4)
                if frame[1] >> 4 == 3:
                    assert crc(frame) == 0
                    self.layouts.append(self._layout(frame))
                elif frame[1] >> 4 == 0:
                    self.frames.append(self._data(frame))

    def _layout(self, frame):
        stations, at = {}, 20
        for _ in range(int.from_bytes(frame[18:20])):
            name, _, form, phasors, analogs, digitals = struct.unpack_from(">16s5H", frame, at)
            assert form == 0b1111
            labels = [frame[at + 26 + 16 * k :][:16].decode().strip() for k in range(phasors)]
            stations[name.decode().strip()] = labels, analogs, digitals
            at += 30 + 20 * (phasors + analogs) + 260 * digitals
        return stations

    def _data(self, frame):
        second, fraction = struct.unpack_from(">II", frame, 6)
        found, at = {"time_ns": second * 10**9 + (fraction & 0xFFFFFF) * 1000}, 14
        for name, (labels, analogs, digitals) in self.layouts[-1].items():
            layout = f">H{2 * len(labels) + 2 + analogs}f{digitals}H"
            stat, *values = struct.unpack_from(layout, frame, at)
            at += struct.calcsize(layout)
            found[name] = stat, values[2 * len(labels) :]
            for k, label in enumerate(labels):
                found[f"{name}.{label}"] = values[2 * k] * np.exp(1j * values[2 * k + 1])
        return found

    def phasors(self, site):
        return np.array([[frame[name] for name in site.channel_names] for frame in self.frames])


class Device:
    """A TCP source that the test drives by hand."""

    def __init__(self):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.listener.settimeout(PATIENCE_S)
        self.url = f"tcp://127.0.0.1:{self.listener.getsockname()[1]}"
        self.connection = None

    def accept(self, config=None):
        """Take a connection; with `config`, answer the request for it and wait for 'data on'."""
        self.connection = self.listener.accept()[0]
        self.connection.settimeout(PATIENCE_S)
        self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            if config is not None:
                self.expect(5)
                self.send(config)
                self.expect(2)
        except (IndexError, ConnectionError):  # On a busy host the monitor gave up waiting for us.
            self.connection.close()
            self.accept(config)

    def expect(self, word):
        while (frame := self.connection.recv(18, socket.MSG_WAITALL))[15] != word:
            assert crc(frame) == 0

    def send(self, *frames, piece=1 << 20):
        data = b"".join(frames)
        for at in range(0, len(data), piece):
            self.connection.sendall(data[at : at + piece])

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for own in filter(None, (self.connection, self.listener)):
            own.close()


@dataclass
class Monitor:
    process: subprocess.Popen
    publish: str
    http: str

    def get(self, path, headers=()):
        """Return (status, text), going straight to loopback."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(
                urllib.request.Request(self.http + path, headers=dict(headers)), timeout=PATIENCE_S
            ) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def api(self, path):
        return json.loads(self.get(f"api/{path}")[1])

    def subscribe(self):
        before, subscriber = self.api("status")["streams"]["subscribers"], Subscriber(self.publish)
        wait_for(lambda: self.api("status")["streams"]["subscribers"] > before)
        return subscriber

    def wait_for_windows(self, count):
        return wait_for(lambda: len(rows := self.api("offsets?pmu=P800")) >= count and rows)

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE_S) == 0


def printed(process, pattern):
    while not (found := re.search(pattern, line := process.stdout.readline())):
        assert line, "the process ended"
    return found[1]


@contextmanager
def truephase_process(*arguments, **options):
    with running(
        [sys.executable, "-m", "truephase", *arguments], stdout=subprocess.PIPE, **options
    ) as process:
        yield process


@contextmanager
def monitoring(site, sources, out, *more, **options):
    listening = ["--publish", "127.0.0.1:0", "--http", "127.0.0.1:0"]
    with truephase_process(
        "monitor", site, "--source", *sources, "--out", out, *listening, *more, **options
    ) as process:
        yield Monitor(
            process,
            printed(process, r"Publishing on (\S+)"),
            printed(process, r"Dashboard at (\S+)"),
        )
