"""A whole monitor in one thread, with mock PMUs on loopback. Its time comes from their frames."""

import json
import socket
from collections import deque
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np
from recordings import data_frames, site_codec
from streams import Subscriber, crc

from truephase.formats.c37.config import encode_config
from truephase.formats.c37.data import DataCodec
from truephase.formats.c37.framing import Kind
from truephase.live.analysis.process import AnalysisProcess
from truephase.live.options import checked_options
from truephase.live.relay.feeder import FeederRelay
from truephase.live.storage.records import FeederRecords
from truephase.live.transport.client import _Link
from truephase.live.transport.server import StreamServer
from truephase.measurements.overrides import FOR_EVER

DOUBT, MODIFIED = 0x2000, 0x200


class Listener(StreamServer):
    """It decodes what is published with the tests' own parser."""

    has_audience = True

    def __init__(self, reader):
        super().__init__(1)
        self.reader, self._told = reader, None

    @staticmethod
    def new_reader():
        reader = Subscriber.__new__(Subscriber)
        reader.frames, reader.layouts = [], []
        return reader

    def send(self, frames, size):
        if self._told is not self.config:
            self._told = self.config
            self.reader.layouts.append(self.reader._layout(self.described(Kind.CFG2)))
        self.reader.frames += [
            self.reader._data(frames[at : at + size]) for at in range(0, len(frames), size)
        ]


class Wire:
    """One PMU's connection to the monitor. Whatever is sent is read at once, so nothing waits."""

    def __init__(self, stack):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            self.url = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
            self._ours = stack.enter_context(socket.create_connection(listener.getsockname(), 10))
            self._device = stack.enter_context(listener.accept()[0])
        self._device.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._link = self._codec = None

    def plug_into(self, client):
        if self._link is None or self._link.client is not client:
            self._link, self._codec = _Link(client, "127.0.0.1", "", lambda command: None), None
            client.datagram_links[self.url] = self._link
            client.problem = "no data"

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
    station: dict = field(default_factory=dict)
    """What its configuration says, in place of its own name and ID code."""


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
    has_site_file: bool = True
    site_file: object = None
    """The site as its file has it, if that is not `site`."""
    options: dict = field(default_factory=dict)
    """Further keys of the feeder."""
    sources: tuple = ()
    """The PMUs that are listened to, in order; if empty, all."""
    webhook: object = lambda t, notice: None
    """It raises to refuse."""

    def play(self, frames, rate=10, happenings=(), **habits):
        """`happenings` are pairs of a time in seconds and a function of this rig."""
        self.start_ns, self.now = int(frames.time_ns[0]), 1.0
        self.out.mkdir(exist_ok=True)
        self.reader, self.given = Listener.new_reader(), []
        self.site_file = self.site_file or self.site
        due = deque(sorted(happenings, key=lambda own: own[0]))
        sent = deque(sorted(self._sendings(frames, rate, habits), key=lambda own: own[0]))
        self.sent, self.heard = len(sent), []
        with ExitStack() as stack:
            self.wires = [Wire(stack) for _ in self.site.pmu_names]
            self.start()
            for tick in range(round((sent[-1][0] + 0.5) * 2 * rate)):
                self.now = 1 + tick / (2 * rate)
                while due and due[0][0] + 1 <= self.now:
                    due.popleft()[1](self)
                while sent and sent[0][0] + 1 <= self.now + 1e-6:
                    seconds, pmu, codec, frame = sent.popleft()
                    if self.feeder and self.wires[pmu].url in self.feeder.clients:
                        self.wires[pmu].send(codec, frame)
                        self.heard.append((seconds, pmu))
                if self.feeder:
                    self.feeder.relay.step(self.now)
                    self._analyse(tick % rate == 0)
        self._finish()
        self.published = self.reader.frames
        return self

    def _options(self):
        urls = [self.wires[pmu].url for pmu in self.sources or range(len(self.wires))]
        feeder = {"name": "test", "sources": urls, "out": self.out, "meters": self.meters}
        content = {"page_above_us": self.page_above_us, "webhook": "http://127.0.0.1:1/"}
        return checked_options(content | {"feeder": [feeder | self.options]})

    def start(self):
        options = self._options()
        self._open_records(options)
        self.feeder = feeder = FeederRelay(
            options.feeder[0],
            None,
            lambda name, message: self.records.take(message),
            wants_profile=False,
            clock=lambda: self.now,
        )
        feeder.server, feeder.analysis = Listener(self.reader), self
        self.untaken, self.problem, self.restarts = deque(), None, 0
        feeder.begin(self.site_file if self.has_site_file else None, self.records.remembered())
        self.analysis = AnalysisProcess(feeder.brief(False), lambda: self.now)
        self._plug_in()

    def _plug_in(self):
        for wire in self.wires:
            if wire.url in self.feeder.clients:
                wire.plug_into(self.feeder.clients[wire.url])

    def _open_records(self, options):
        self.records = FeederRecords(options.feeder[0], options, self._host_s, must_open=True)
        self.records.couriers[0]._send = self._post

    def _finish(self):
        self.feeder.drain()
        self._analyse(False)
        self.feeder.take(self.analysis.finish())
        self._deliver()

    def stop(self):
        self._finish()
        self.records.close(export=False)
        self.feeder = None

    def kill(self):
        self.records._store.close()
        self.feeder = None

    def kill_analysis(self):
        self.analysis = AnalysisProcess(self.feeder.brief(True), lambda: self.now)

    def kill_storage(self):
        self.records._store.close()
        self._open_records(self._options())
        self.records.take(self.feeder.setup)

    def reload(self, **changes):
        vars(self).update(changes)
        self.feeder.reload(
            self._options().feeder[0], self.site_file if self.has_site_file else None
        )
        self._plug_in()

    def give(self, action, pmu="", until_s=None):
        state = self.records.state
        until_ns = FOR_EVER if until_s is None else self.start_ns + round(until_s * 1e9)
        times_ns = state.now_ns, until_ns, round(self._host_s() * 1e9)
        self.given.append(state.overrides.give(action, pmu, state.site.pmu_names, "", times_ns))
        self._pass_overrides_on()

    def undo(self, number=-1):
        state = self.records.state
        self.given[number] = state.overrides.undo(self.given[number].id, state.now_ns)
        self._pass_overrides_on()

    def _pass_overrides_on(self):
        self.records._store.put_overrides(self.given)
        self.records._store.transaction().commit()
        self.feeder.overrule(self.records.state.overrides.every)

    def send(self, message, may_drop=True):
        """The rig stands in for the analysis's `Child`."""
        self.untaken.append((message, self.now))
        return True

    def _host_s(self):
        return self.start_ns / 1e9 + self.now - 1 + self.host_offset_s

    def _post(self, address, body):
        self.webhook(self.now - 1, notice := json.loads(body))
        self.notices.append(notice | {"at_s": self.now - 1})

    def _deliver(self):
        courier = self.records.couriers[0]
        while courier.waiting and courier.settle_next():
            pass

    def _sendings(self, frames, rate, habits):
        seconds = (frames.time_ns - self.start_ns) / 1e9
        for pmu, name in enumerate(self.site.pmu_names):
            habit = habits.get(name) or habits.get("all") or Habit()
            codec, carried = site_codec(self.site, [pmu], rate=rate // habit.every)
            station = replace(codec.config.stations[0], **habit.station)
            codec = DataCodec(replace(codec.config, stations=(station,)))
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
        while self.untaken and not self.stalled(self.now - 1):
            self.feeder.take(self.analysis.take(self.untaken.popleft()[0]))
        if tends:
            if chores := self.analysis.tend():
                self.feeder.take(chores)
            self.status = self.feeder.report(self.now, self._host_s())
            self.records.tend()
            self._deliver()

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
            values = np.array([frame.get(label, np.nan) for frame in self.published])
            error[rows, pmu] = np.abs(
                np.angle(values * np.conj(true.phasors[rows, self.site.channel_names.index(label)]))
            )
            stat[rows, pmu] = [frame.get(name, [0])[0] for frame in self.published]
        return error, stat
