"""A whole monitor in one thread, with mock PMUs on loopback. Its time comes from their frames."""

import json
import socket
from collections import deque
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace

import numpy as np
from recordings import data_frames, site_codec
from streams import Subscriber, crc

from truephase.batch.job import Job
from truephase.formats.c37.config import encode_config
from truephase.formats.c37.framing import Kind
from truephase.live.analysis.process import AnalysisProcess
from truephase.live.ipc.messages import AnalysisConfig
from truephase.live.options import checked_options
from truephase.live.relay.relay import Relay
from truephase.live.relay.repair import Repairer
from truephase.live.relay.status import relay_status
from truephase.live.storage.records import FeederRecords
from truephase.live.transport.addresses import Source
from truephase.live.transport.client import Client, Layouts, _Link
from truephase.live.transport.server import StreamServer

DOUBT, MODIFIED = 0x2000, 0x200


class Listener(StreamServer):
    """It decodes what is published with the tests' own parser."""

    has_audience = True

    def __init__(self):
        super().__init__(1)
        self.reader = Subscriber.__new__(Subscriber)
        self.reader.frames, self.reader.layouts, self._told = [], [], None

    def send(self, frames, size):
        if self._told is not self.config:
            self._told = self.config
            self.reader.layouts.append(self.reader._layout(self.described(Kind.CFG2)))
        self.reader.frames += [
            self.reader._data(frames[at : at + size]) for at in range(0, len(frames), size)
        ]


class Wire:
    """One PMU's connection to the monitor. Whatever is sent is read at once, so nothing waits."""

    def __init__(self, stack, deliver):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            self.url = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
            self._ours = stack.enter_context(socket.create_connection(listener.getsockname(), 10))
            self._device = stack.enter_context(listener.accept()[0])
        self._device.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.client = Client(Source.parse(self.url), deliver, Layouts())
        self._link, self._codec = _Link(self.client, "127.0.0.1", "", self._ours.sendall), None
        self.client.connections.add(self)
        self.client.problem = "no data"

    def send(self, codec, frame):
        data = encode_config(codec.config) * (codec is not self._codec) + frame
        self._codec, left = codec, len(data)
        self._device.sendall(data)
        while left:
            self._link.receive(part := self._ours.recv(left))
            left -= len(part)


@dataclass
class Habit:
    """What one PMU does, as functions of the true seconds from the first frame."""

    ahead_s: object = lambda t: 0
    delay_s: object = lambda t: 0
    silent: object = lambda t: False
    stat: object = lambda t: 0
    quality: object = lambda t: 0
    every: int = 1


@dataclass
class Rig:
    """Each PMU is a source of its own."""

    site: object
    out: object
    meters: object = None
    page_above_us: float = 0
    host_offset_s: float = 1e6
    """How far the host's clock is from the frames'; near 0, the stream is current."""
    stalled: object = lambda t: False
    """When the analysis does not run."""
    notices: list = field(default_factory=list)

    def play(self, frames, rate=10, **habits):
        with ExitStack() as stack:
            wires = [
                Wire(stack, partial(self._deliver, k)) for k in range(len(self.site.pmu_names))
            ]
            return self._play(wires, frames, rate, habits)

    def _deliver(self, source, peer, codec, frames):
        self.relay.deliver(source, peer, codec, frames, self.now)

    def _play(self, wires, frames, rate, habits):
        site, self.start_ns, self.now = self.site, int(frames.time_ns[0]), 1.0
        self.out.mkdir(exist_ok=True)
        urls = [wire.url for wire in wires]
        feeder = {"name": "test", "sources": urls, "out": self.out}
        options = checked_options({"feeder": [feeder], "page_above_us": self.page_above_us})
        self.records = FeederRecords(site, options.feeder[0], options, self._host_s, must_open=True)
        self.records.couriers = [self._courier()]
        brief = AnalysisConfig(
            Job.of(site, (), self.meters, None), self.records.saved, False, 86400
        )
        self.analysis, self.server = AnalysisProcess(brief, lambda: self.now), Listener()
        ready = self.analysis.ready()
        self.child = SimpleNamespace(untaken=deque(), problem=None, restarts=0)
        self.clients = [wire.client for wire in wires]
        self.relay = Relay(
            site,
            [client.source for client in self.clients],
            self.server,
            Repairer(site.channels, ready.angle_sigma_rad, ready.scatter),
            lambda batch: not self.child.untaken.append((batch, self.now)),
            window_s=1,
            wait_s=0.25,
        )
        sent = deque(sorted(self._sendings(frames, rate, habits), key=lambda own: own[0]))
        self.sent, self.health = len(sent), []
        for tick in range(round((sent[-1][0] + 0.5) * 2 * rate)):
            self.now = 1 + tick / (2 * rate)
            while sent and sent[0][0] + 1 <= self.now + 1e-6:
                _, pmu, codec, frame = sent.popleft()
                wires[pmu].send(codec, frame)
            self.relay.step(self.now)
            self._analyse(tick % rate == 0)
        self.relay.drain(self.now)
        self._analyse(False)
        self.records.take(self.analysis.finish().report)
        self.published = self.server.reader.frames
        return self

    def _host_s(self):
        return self.start_ns / 1e9 + self.now - 1 + self.host_offset_s

    def _courier(self):
        def add(key, body):
            self.notices.append(json.loads(body) | {"at_s": self.now - 1})

        return SimpleNamespace(
            name="webhook",
            add=add,
            delivered=deque(),
            waiting=(),
            failures=0,
            close=lambda patience_s: None,
        )

    def _sendings(self, frames, rate, habits):
        seconds = (frames.time_ns - self.start_ns) / 1e9
        for pmu, name in enumerate(self.site.pmu_names):
            habit = habits.get(name) or habits.get("all") or Habit()
            codec, carried = site_codec(self.site, [pmu], rate=rate // habit.every)
            rows = [k for k in range(0, len(frames), habit.every) if not habit.silent(seconds[k])]
            ahead_s, stat = (
                np.array([own(t) for t in seconds[rows]]) for own in (habit.ahead_s, habit.stat)
            )
            phasors = frames.phasors[rows][:, carried] * np.exp(-2j * np.pi * 60 * ahead_s)[:, None]
            stamps = frames.time_ns[rows] + np.round(1e9 * ahead_s).astype(np.int64)
            latest = 0
            for t, frame in zip(
                seconds[rows], data_frames(codec, stamps, phasors, stat[:, None]), strict=True
            ):
                if quality := habit.quality(t):
                    frame = frame[:10] + bytes([quality]) + frame[11:-2]
                    frame += crc(frame).to_bytes(2)
                yield (latest := max(latest, t + habit.delay_s(t))), pmu, codec, frame

    def _analyse(self, tends):
        while self.child.untaken and not self.stalled(self.now - 1):
            self._take(self.analysis.take(self.child.untaken.popleft()[0]))
        if tends:
            self._take(self.analysis.tend())
            self.status = relay_status(
                self.relay, self.clients, self.child, self.now, 1, self._host_s()
            )
            self.records.take(self.status)
            self.records.tend()

    def _take(self, taken):
        if taken and taken.guidance:
            self.relay.repairer.guide(taken.guidance)
        if taken and taken.report:
            self.records.take(taken.report)

    def alarms(self):
        return [(own["alarm"], own["kind"], own["pmu"] or own["source"]) for own in self.notices]

    def judged(self, true):
        """Return frames by PMUs, against `true`: the angle's error (NaN if absent) and STAT."""
        rows = np.searchsorted(true.time_ns, [frame["time_ns"] - 1000 for frame in self.published])
        error, stat = (
            np.full((len(true), len(self.site.pmu_names)), np.nan),
            np.zeros((len(true), len(self.site.pmu_names)), int),
        )
        for pmu, name in enumerate(self.site.pmu_names):
            label = self.site.channel_names[np.searchsorted(self.site.channels.pmu, pmu)]
            values = np.array([frame[label] for frame in self.published])
            error[rows, pmu] = np.abs(
                np.angle(values * np.conj(true.phasors[rows, self.site.channel_names.index(label)]))
            )
            stat[rows, pmu] = [frame[name][0] for frame in self.published]
        return error, stat
