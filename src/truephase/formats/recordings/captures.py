"""C37.118 streams from a packet capture or a dump of bare frames."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from truephase.arrays import Floats, Ints
from truephase.formats.c37.config import Config, scaling_warnings
from truephase.formats.c37.data import DataBlock, DataCodec, Stat
from truephase.formats.c37.framing import second_of
from truephase.formats.c37.receiver import Receiver
from truephase.formats.files import Format, InputFile
from truephase.formats.foreign import foreign_protocol
from truephase.formats.notes import Notes
from truephase.formats.recordings.packets import Flow, payloads
from truephase.formats.recordings.spellings import label_of
from truephase.formats.recordings.stream import BLOCK_CELLS, Column, Stream
from truephase.measurements.spec import LABELS

MAX_STREAMS = 2000
_HEAD_BYTES = 4096
_UNCONFIGURED = "frames without a configuration"
_PHASE_CODES = (4, 5, 6)
_FLAGS = {
    Stat.ERROR: "PMU frames flagged as bad, taken as lost",
    Stat.BY_ARRIVAL: "PMU frames stamped on arrival, taken as lost",
    Stat.SYNC_LOST: "PMU frames with synchronisation lost",
    Stat.MODIFIED: "PMU frames marked as modified",
    Stat.CONFIG_CHANGE: "PMU frames announcing a configuration change",
}


def config_columns(config: Config) -> list[Column]:
    """Return a magnitude and an angle for each phasor. Names that repeat are numbered."""
    columns = []
    seen: Counter[str] = Counter()
    for station in config.stations:
        for phasor in station.phasors:
            signal = f"{station.label}.{phasor.name}"
            seen[signal] += 1
            signal += f" #{seen[signal]}" * (seen[signal] > 1)
            unit, code = "A" if phasor.is_current else "V", station.id_code
            label = None
            if phasor.component in _PHASE_CODES and not label_of(phasor.name):
                label = LABELS[phasor.component - _PHASE_CODES[0] + 3 * phasor.is_current]
            size = Column(f"{signal}.mag", signal, "mag", unit, station.label, label, id_code=code)
            columns += [size, replace(size, name=f"{signal}.ang", part="ang", unit="deg")]
    return columns


def usable_values(codec: DataCodec, block: DataBlock) -> Floats:
    """Return frames by `config_columns`, with NaN where STAT says not to use the data."""
    values = np.stack([block.magnitude, np.degrees(block.angle_rad)], axis=2)
    values[block.unusable[:, codec.phasor_station] | (np.abs(block.magnitude) > 1e15)] = np.nan
    return values.reshape(len(block), -1)


class FrameStream(Stream):
    """The data frames of one sender under one configuration, kept in a temporary file."""

    def __init__(self, file: InputFile, codec: DataCodec, address: str | None) -> None:
        stations, columns = codec.config.stations, config_columns(codec.config)
        columns += [Column.of_status(s.label, s.label, s.id_code) for s in stations if columns]
        super().__init__(file, [replace(column, address=address) for column in columns])
        self.nominal_hz = float(stations[0].nominal_hz) if stations else None
        self.rate_hz = 1 / codec.config.period_s if codec.config.rate else None
        self.notes.warnings += scaling_warnings(codec.config)
        self.codec, self._path = codec, file.scratch.new_path()
        self._unsaved: list[bytes] = []

    def add(self, frames: list[bytes]) -> None:
        self._unsaved += frames
        if len(self._unsaved) * self.codec.frame_size > 1 << 18:
            self.save()

    def save(self) -> None:
        with self._path.open("ab") as sink:
            sink.writelines(self._unsaved)
        self._unsaved = []

    def raw_blocks(self, rows: range | None = None) -> Iterator[tuple[int, bytes]]:
        size, rows = self.codec.frame_size, range(2**62) if rows is None else rows
        count = max(16, 4 * BLOCK_CELLS // size)
        with self._path.open("rb") as source:
            for start in rows[: max(self._path.stat().st_size // size - rows.start, 0) : count]:
                source.seek(start * size)
                yield start, source.read(count * size)

    def read(self, chosen: list[int], rows: range | None) -> Iterator[tuple[int, Ints, Floats]]:
        for start, raw in self.raw_blocks(rows):
            if not chosen:
                yield start, (times := self.codec.times(raw)), np.zeros((times.size, 0))
                continue
            block = self.codec.decode(raw)
            for bits, text in _FLAGS.items():
                self.notes.flag(text, block.stat & int(bits) > 0)
            self.notes.flag("frames with a time-quality warning", block.time_quality & 15 > 0)
            self.notes.flag("frames near a leap second", block.time_quality & 0x30 > 0)
            stat = block.whole_stat(one_clock=block.stat.shape[1] == 1)
            # What is unusable is lost already, and another sender may have the same PMU's data.
            stat = np.where(block.unusable, np.nan, stat)
            values = np.hstack([usable_values(self.codec, block), stat])
            yield start, block.time_ns, values[:, chosen]


class _Flows:
    """Gives each flow's frames to its own receiver, and keeps them by flow and configuration."""

    def __init__(self, file: InputFile) -> None:
        self.file = file
        self.receivers: dict[Flow, Receiver] = {}
        self.streams: dict[tuple[Flow, Config], FrameStream] = {}
        self.heads: dict[Flow, bytes] = {}
        self.packets: Counter[Flow] = Counter()
        self._configured: dict[Flow, None] = {}
        self._present: dict[tuple[Flow, int], FrameStream] = {}
        self._seconds: dict[tuple[Flow, int], tuple[int, int]] = {}
        """The first and last second of the data that a flow has had under an ID code."""

    def feed(self, flow: Flow, data: bytes) -> None:
        self.packets[flow] += 1
        if len(head := self.heads.get(flow, b"")) < _HEAD_BYTES and (head or len(self.heads) < 64):
            self.heads[flow] = head + data[:_HEAD_BYTES]
        if flow not in self.receivers:
            if b"\xaa" not in data:
                return
            self.receivers[flow] = Receiver()
        receiver = self.receivers[flow]
        self._keep(flow, receiver.feed(data))
        if receiver.configs_seen:
            self._configured[flow] = None
        if flow.protocol == "UDP" and receiver.is_waiting:
            self._borrow(flow, receiver, at_end=False)

    def finish(self, notes: Notes) -> None:
        for flow, count in self.packets.items():
            receiver = self.receivers.get(flow)
            if receiver is None or receiver.last_id_code is None:
                speaks = receiver and not (receiver.splitter.skipped_bytes or receiver.skipped)
                notes.dropped_rows["packets of other traffic"] += count * (not speaks)
                continue
            if receiver.is_waiting:
                self._borrow(flow, receiver, at_end=True)
            self._keep(flow, receiver.finish())
            notes.dropped_rows += receiver.skipped
            notes.dropped_rows["damaged frames"] += receiver.splitter.bad_frames
            if receiver.skipped[_UNCONFIGURED] and flow.address:
                notes.warn(
                    f"Frames from {flow.address} (ID code {receiver.last_id_code}) were left out, "
                    "for want of their configuration. Capture from before the connection starts."
                )

    def _keep(self, flow: Flow, runs: Iterable[tuple[DataCodec, list[bytes]]]) -> None:
        for codec, frames in runs:
            key = flow, codec.config.id_code
            stream = self._present.get(key)
            if stream is None or stream.codec is not codec:
                if len(self.streams) >= MAX_STREAMS:
                    raise self.file.error(f"more than {MAX_STREAMS:,} streams. Filter the capture.")
                if (stream := self.streams.get((flow, codec.config))) is None:
                    stream = FrameStream(self.file, codec, flow.address)
                self.streams[flow, codec.config] = self._present[key] = stream
                stream.codec = codec
            stream.add(frames)
            first = self._seconds[key][0] if key in self._seconds else second_of(frames[0])
            self._seconds[key] = first, second_of(frames[-1])

    def _borrow(self, flow: Flow, receiver: Receiver, *, at_end: bool) -> None:
        """Data over UDP, or after reconnecting, has its configuration on another flow.

        Devices leave the factory with one ID code, so a configuration is not lent while its own
        sender's data runs beside the borrower's, nor to another host before the capture ends.
        """
        code = receiver.last_id_code
        if code is None or not (waiting := receiver.waiting_seconds(code)):
            return

        def is_busy(lender: Flow) -> bool:
            is_near = lender.source == flow.source
            return any(
                first < waiting[1] and last > waiting[0] if at_end else True
                for (sender, own_code), (first, last) in self._seconds.items()
                if own_code == code and sender != flow
                if (sender == lender if is_near else sender.source == lender.source)
            )

        lenders = [
            other
            for other in self._configured
            if other != flow and code in self.receivers[other].codecs
            if (at_end or other.source == flow.source) and not is_busy(other)
        ]
        if lenders:
            nearest = max(reversed(lenders), key=lambda other: other.source == flow.source)
            self._keep(flow, receiver.adopt(self.receivers[nearest].codecs[code]))


def capture_streams(file: InputFile) -> list[Stream]:
    """Find C37.118 traffic on any port."""
    flows, notes, is_capture = _Flows(file), Notes(), file.format == Format.CAPTURE
    for flow, data in payloads(file, notes.dropped_rows) if is_capture else _dump(file):
        flows.feed(flow, data)
    flows.finish(notes)
    foreign = {
        protocol: flow.address
        for flow, head in flows.heads.items()
        if not any(key[0] == flow for key in flows.streams) and (protocol := foreign_protocol(head))
    }
    found = [stream for stream in flows.streams.values() if stream.columns]
    if not found:
        raise file.error(next(iter(foreign), None) or _why_none(notes.dropped_rows))
    for stream in found:
        stream.save()
    notes.warnings += [f"{address} was left out: {text}" for text, address in foreign.items()]
    found[0].notes.add(notes)
    return list(found)


def _why_none(skipped: Counter[str]) -> str:
    if unread := skipped[_UNCONFIGURED]:
        return (
            f"{unread:,} C37.118 data frames, but no configuration frame for them. Capture again "
            "from before the connection starts."
        )
    counts = "".join(f"; {cause}: {count:,}" for cause, count in (+skipped).items())
    return f"no C37.118 data frames with phasors{counts}. Capture a PMU's own traffic on Ethernet."


def _dump(file: InputFile) -> Iterator[tuple[Flow, bytes]]:
    with file.content.open("rb") as source:
        while data := source.read(1 << 20):
            yield Flow("file", b"", 0, b"", 0), data
