"""The receiving end of one connection: bytes in, data frames with their layout out."""

from collections import Counter
from dataclasses import dataclass, field, replace

from truephase.formats.c37.config import Config, ConfigDecoder
from truephase.formats.c37.data import DataCodec
from truephase.formats.c37.framing import (
    FrameError,
    Kind,
    Splitter,
    id_code_of,
    kind_of,
    second_of,
    version_of,
)

MAX_WAITING_BYTES = 64 << 20
_MAX_STREAMS = 1024
LATER_VERSION = "frames of version 3 (IEEE C37.118.2-2024), which is not read"


@dataclass
class _Stream:
    decoder: ConfigDecoder = field(default_factory=ConfigDecoder)
    codec: DataCodec | None = None
    capability: DataCodec | None = None
    """From CFG-1, which says what a device can send and not what it does."""
    waiting: list[bytes] = field(default_factory=list)


class Receiver:
    """Data that comes before its configuration waits for it."""

    _usual_codec: DataCodec

    def __init__(self, most_waiting_bytes: int = MAX_WAITING_BYTES) -> None:
        self.splitter = Splitter()
        self.skipped: Counter[str] = Counter()
        self.last_id_code: int | None = None
        self.configs_seen = 0
        self._streams: dict[int, _Stream] = {}
        self._room = most_waiting_bytes
        self._usual_head: bytes | None = None
        """The type, size and ID code of the last frame, if that was data."""

    @property
    def codecs(self) -> dict[int, DataCodec]:
        """The present layout of each ID code."""
        return {code: s.codec for code, s in self._streams.items() if s.codec is not None}

    @property
    def is_waiting(self) -> bool:
        """Whether data has come that no configuration describes."""
        return any(stream.waiting for stream in self._streams.values())

    def waiting_seconds(self, id_code: int) -> tuple[int, int] | None:
        """Return the first and last second of the data that waits under an ID code."""
        waiting = self._streams[id_code].waiting if id_code in self._streams else []
        return (second_of(waiting[0]), second_of(waiting[-1])) if waiting else None

    def feed(self, data: bytes) -> list[tuple[DataCodec, list[bytes]]]:
        """Return runs of data frames, each with the codec that decodes it."""
        runs: list[tuple[DataCodec, list[bytes]]] = []
        if data[:6] == self._usual_head and self.splitter.is_one_frame(data):
            return [(self._usual_codec, [data])]  # A live device's packet, nearly always.
        for frame in self.splitter.feed(data):
            self._usual_head = None
            kind, code = kind_of(frame), id_code_of(frame)
            if version_of(frame) > 2:
                self.skipped[LATER_VERSION] += 1
                continue
            if kind in (Kind.COMMAND, Kind.HEADER):
                continue
            if (stream := self._streams.get(code)) is None:
                if len(self._streams) >= _MAX_STREAMS:
                    self.skipped["frames past the limit on streams"] += 1
                    continue
                stream = self._streams[code] = _Stream()
            self.last_id_code = code
            if kind != Kind.DATA:
                runs += self._configure(stream, frame)
            elif stream.codec is not None and len(frame) == stream.codec.frame_size:
                if not runs or runs[-1][0] is not stream.codec:
                    runs.append((stream.codec, []))
                runs[-1][1].append(frame)
                self._usual_head, self._usual_codec = frame[:6], stream.codec
            elif len(frame) <= self._room:
                self._room -= len(frame)
                stream.waiting.append(frame)
            else:
                self.skipped["frames without a configuration"] += 1
        return runs

    def adopt(self, codec: DataCodec) -> list[tuple[DataCodec, list[bytes]]]:
        """Use a configuration that came another way, such as over TCP for data over UDP."""
        stream = self._streams.setdefault(codec.config.id_code, _Stream())
        return self._use(stream, codec) if stream.codec is not codec else []

    def finish(self) -> list[tuple[DataCodec, list[bytes]]]:
        """At the end of the stream, fall back on CFG-1, and count whatever is left."""
        self.splitter.finish()
        runs = []
        for stream in self._streams.values():
            if stream.capability is not None and stream.codec is None:
                runs += self._use(stream, stream.capability)
            self._release(stream, 0)
        return runs

    def _configure(self, stream: _Stream, frame: bytes) -> list[tuple[DataCodec, list[bytes]]]:
        try:
            config = stream.decoder.feed(frame)
            if config is None:
                return []
            if kind_of(frame) == Kind.CFG1:
                stream.capability = DataCodec(config)
                return []
            self.configs_seen += 1
            same = stream.codec is not None and _layout(stream.codec.config) == _layout(config)
            return self._use(stream, stream.codec if stream.codec and same else DataCodec(config))
        except FrameError:
            self.skipped["malformed configuration frames"] += 1
            return []

    def _use(self, stream: _Stream, codec: DataCodec) -> list[tuple[DataCodec, list[bytes]]]:
        stream.codec, self._usual_head = codec, None
        frames = self._release(stream, codec.frame_size)
        return [(codec, frames)] if frames else []

    def _release(self, stream: _Stream, size: int) -> list[bytes]:
        fitting = [frame for frame in stream.waiting if len(frame) == size]
        if unfit := len(stream.waiting) - len(fitting):
            self.skipped["frames without a configuration"] += unfit
        self._room += sum(map(len, stream.waiting))
        stream.waiting = []
        return fitting


def _layout(config: Config) -> Config:
    return replace(config, stations=tuple(replace(s, changes=0) for s in config.stations))
