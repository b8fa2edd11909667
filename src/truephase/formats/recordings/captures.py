"""C37.118 streams from a packet capture or a dump of bare frames."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from truephase.arrays import Floats, Ints
from truephase.formats.c37.config import Config
from truephase.formats.c37.data import DataBlock, DataCodec, Stat
from truephase.formats.c37.receiver import Receiver
from truephase.formats.files import Format, InputFile
from truephase.formats.recordings.packets import Flow, payloads
from truephase.formats.recordings.spellings import label_of
from truephase.formats.recordings.stream import BLOCK_CELLS, Column, Stream, block_starts
from truephase.measurements.spec import LABELS

MAX_STREAMS = 2000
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
        own = station.label
        for phasor in station.phasors:
            signal = f"{own}.{phasor.name}"
            seen[signal] += 1
            signal += f" #{seen[signal]}" * (seen[signal] > 1)
            unit, code = "A" if phasor.is_current else "V", station.id_code
            label = None
            if phasor.component in _PHASE_CODES and not label_of(phasor.name):
                label = LABELS[phasor.component - _PHASE_CODES[0] + 3 * phasor.is_current]
            columns.append(Column(f"{signal}.mag", signal, "mag", unit, own, label, id_code=code))
            columns.append(Column(f"{signal}.ang", signal, "ang", "deg", own, label, id_code=code))
    return columns


def usable_values(codec: DataCodec, block: DataBlock) -> Floats:
    """Return frames by `config_columns`, with NaN where STAT says not to use the data."""
    values = np.stack([block.magnitude, np.degrees(block.angle_rad)], axis=2)
    values[block.unusable[:, codec.phasor_station] | (np.abs(block.magnitude) > 1e15)] = np.nan
    return values.reshape(len(block), -1)


class FrameStream(Stream):
    """The data frames of one sender under one configuration, kept in a temporary file."""

    def __init__(self, file: InputFile, codec: DataCodec) -> None:
        stations = codec.config.stations
        columns = config_columns(codec.config)
        if columns:
            columns += [
                Column(
                    f"{s.label}.STAT",
                    f"{s.label}.STAT",
                    None,
                    None,
                    s.label,
                    None,
                    "stat",
                    s.id_code,
                )
                for s in stations
            ]
        super().__init__(file, columns)
        self.nominal_hz = float(stations[0].nominal_hz) if stations else None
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
        size = self.codec.frame_size
        count = max(16, 4 * BLOCK_CELLS // size)
        with self._path.open("rb") as source:
            for start in block_starts(self._path.stat().st_size // size, count, rows):
                source.seek(start * size)
                yield start, source.read(count * size)

    def read(self, chosen: list[int], rows: range | None) -> Iterator[tuple[int, Ints, Floats]]:
        for start, raw in self.raw_blocks(rows):
            if not chosen:
                times = self.codec.times(raw)
                yield start, times, np.zeros((times.size, 0))
                continue
            block = self.codec.decode(raw)
            for bits, text in _FLAGS.items():
                self.notes.flags[text] += int(np.count_nonzero(block.stat & int(bits)))
            self.notes.flags["frames with a time-quality warning"] += int(
                np.count_nonzero(block.time_quality & 15)
            )
            self.notes.flags["frames near a leap second"] += int(
                np.count_nonzero(block.time_quality & 0x30)
            )
            stat = block.whole_stat(one_clock=block.stat.shape[1] == 1)
            # What is unusable is lost already, and another sender may have the same PMU's data.
            stat = np.where(block.unusable, np.nan, stat)
            yield (
                start,
                block.time_ns,
                np.hstack([usable_values(self.codec, block), stat])[:, chosen],
            )


def capture_streams(file: InputFile) -> list[Stream]:
    """Find C37.118 traffic on any port."""
    skipped: Counter[str] = Counter()
    receivers: dict[Flow, Receiver] = {}
    streams: dict[tuple[Flow, Config], FrameStream] = {}
    configured: dict[Flow, None] = {}
    known: dict[tuple[Flow, int], FrameStream] = {}

    def keep(flow: Flow, runs: Iterable[tuple[DataCodec, list[bytes]]]) -> None:
        for codec, frames in runs:
            stream = known.get((flow, codec.config.id_code))
            if stream is None or stream.codec is not codec:
                if len(streams) >= MAX_STREAMS:
                    raise file.error(f"more than {MAX_STREAMS:,} streams. Filter the capture.")
                stream = streams.setdefault((flow, codec.config), FrameStream(file, codec))
                stream.codec, known[flow, codec.config.id_code] = codec, stream
            stream.add(frames)

    def borrow(flow: Flow, receiver: Receiver) -> None:
        """Data over UDP, or after reconnecting, has its configuration on another flow."""
        code = receiver.last_id_code
        others = [f for f in configured if f != flow and code in receivers[f].codecs]
        if others and code is not None:
            nearest = max(reversed(others), key=lambda other: other.source == flow.source)
            keep(flow, receiver.adopt(receivers[nearest].codecs[code]))

    for flow, data in payloads(file, skipped) if file.format == Format.CAPTURE else _dump(file):
        if flow not in receivers:
            if b"\xaa" not in data:
                continue
            receivers[flow] = Receiver()
        receiver = receivers[flow]
        keep(flow, receiver.feed(data))
        if receiver.configs_seen:
            configured[flow] = None
        if flow.protocol == "UDP" and receiver.is_waiting:
            borrow(flow, receiver)
    for flow, receiver in receivers.items():
        if receiver.last_id_code is not None:
            if receiver.is_waiting:
                borrow(flow, receiver)
            keep(flow, receiver.finish())
            skipped += receiver.skipped
            skipped["damaged frames"] += receiver.splitter.bad_frames
    found = [stream for stream in streams.values() if stream.columns]
    if not found:
        unread = skipped["frames without a configuration"]
        raise file.error(
            f"{unread:,} C37.118 data frames, but no configuration frame for them. Capture again "
            "from before the connection starts."
            if unread
            else "no C37.118 data frames with phasors. Capture the PMU's own traffic."
        )
    for stream in found:
        stream.save()
    found[0].notes.dropped_rows += skipped
    return list(found)


def _dump(file: InputFile) -> Iterator[tuple[Flow, bytes]]:
    with file.content.open("rb") as source:
        while data := source.read(1 << 20):
            yield Flow("file", b"", 0, b"", 0), data
