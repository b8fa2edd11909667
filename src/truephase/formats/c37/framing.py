"""The envelope of every frame, and cutting a byte stream into frames."""

import re
import struct
from binascii import crc_hqx
from enum import IntEnum

from truephase.arrays import NS
from truephase.errors import InputError

HEAD = struct.Struct(">BBHHII")
"""Sync byte, type and version, size, ID code, second of century, fraction with time quality."""
_STAMP = struct.Struct(">II")
OVERHEAD = HEAD.size + 2
MAX_FRAME = 0xFFFF

_TYPES = [kind << 4 | version for kind in range(6) for version in (1, 2)]
_TYPES += [kind << 4 | 3 for kind in range(8)]  # Version 3 is only recognised, so as to be named.
_SYNC = re.compile(b"\xaa[%s]" % re.escape(bytes(_TYPES)))
_WASTE_ALLOWED = 1 << 22


class FrameError(InputError):
    """A frame with a good check word whose content makes no sense."""


class Kind(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    OFF = 1
    ON = 2
    HEADER = 3
    CFG1 = 4
    CFG2 = 5
    CFG3 = 6


def check_word(data: bytes | bytearray | memoryview) -> int:
    """CRC-CCITT from 0xFFFF. Over a whole frame, check word included, it is zero."""
    return crc_hqx(data, 0xFFFF)


def kind_of(frame: bytes) -> int:
    return frame[1] >> 4


def version_of(frame: bytes) -> int:
    return frame[1] & 15


def id_code_of(frame: bytes) -> int:
    return frame[4] << 8 | frame[5]


def second_of(frame: bytes) -> int:
    return int.from_bytes(frame[6:10])


def time_of(frame: bytes, time_base: int) -> int:
    """Return a frame's time in nanoseconds since 1970."""
    second, fraction = _STAMP.unpack_from(frame, 6)
    return int(second * NS + ((fraction & 0xFFFFFF) * NS + time_base // 2) // time_base)


def payload_of(frame: bytes) -> bytes:
    return frame[HEAD.size : -2]


def encode_frame(
    kind: Kind, id_code: int, payload: bytes, *, second: int = 0, version: int = 2
) -> bytes:
    if len(payload) + OVERHEAD > MAX_FRAME:
        raise FrameError(f"a frame of {len(payload):,} bytes is too long. Send fewer channels.")
    body = (
        HEAD.pack(0xAA, kind << 4 | version, len(payload) + OVERHEAD, id_code, second, 0) + payload
    )
    return body + check_word(body).to_bytes(2)


def encode_command(command: Command, id_code: int, *, second: int = 0) -> bytes:
    # Version 1 is what every device accepts; only the CFG-3 request is new in 2011.
    version = 2 if command == Command.CFG3 else 1
    return encode_frame(Kind.COMMAND, id_code, command.to_bytes(2), second=second, version=version)


def decode_command(frame: bytes) -> int:
    return int.from_bytes(payload_of(frame)[:2])


def encode_header(text: str, id_code: int, *, second: int = 0) -> bytes:
    return encode_frame(Kind.HEADER, id_code, text.encode("ascii", "replace"), second=second)


def decode_header(frame: bytes) -> str:
    return payload_of(frame).decode("utf-8", "replace")


class Splitter:
    """Cuts bytes, however they arrive, into frames with good check words."""

    def __init__(self) -> None:
        self.skipped_bytes = 0
        self.bad_frames = 0
        """How often a frame was expected and something else was there."""
        self._held = b""
        self._in_step = True
        self._last_size = 0
        self._looked_to = 0
        # Garbage can claim a 64 kB frame at every fourth byte; this bounds the checking of it.
        self._allowance = _WASTE_ALLOWED

    def feed(self, data: bytes) -> list[bytes]:
        held, frames, at = self._held + data, [], 0
        self._allowance = min(self._allowance + 16 * len(data), _WASTE_ALLOWED)
        while len(held) - at >= 4:
            size = held[at + 2] << 8 | held[at + 3]
            plausible = size >= OVERHEAD and _SYNC.match(held, at)
            if plausible and at + size > len(held):
                # A damaged size must not make us wait for bytes while good frames pile up.
                after = None if size == self._last_size else self._next_good(held, at)
                if after is None:
                    break
            elif plausible and self._is_good(frame := held[at : at + size]):
                frames.append(frame)
                at += size
                self._in_step, self._last_size = True, size
                continue
            else:
                match = _SYNC.search(held, at + 1)
                after = match.start() if match else len(held) - 1
            self.bad_frames += self._in_step
            self.skipped_bytes += after - at
            at, self._in_step = after, False
        self._held, self._looked_to = held[at:], max(self._looked_to - at, 0)
        return frames

    def is_one_frame(self, data: bytes) -> bool:
        """Tell whether `data` is a good frame of the last one's size, with nothing held before."""
        return (
            len(data) == self._last_size
            and self._in_step
            and not (self._held or crc_hqx(data, 0xFFFF))
        )

    def finish(self) -> None:
        """Count what is left over at the end of the stream, and forget it."""
        self.bad_frames += bool(self._held) and self._in_step
        self.skipped_bytes += len(self._held)
        self._held, self._in_step, self._looked_to = b"", True, 0

    def _is_good(self, frame: bytes) -> bool:
        if self._allowance < 0 and len(frame) != self._last_size and len(frame) > 512:
            return False
        if check_word(frame):
            self._allowance -= len(frame)
            return False
        return True

    def _next_good(self, held: bytes, at: int) -> int | None:
        recent = max(at + 1, self._looked_to - max(2 * self._last_size, 2048))
        self._looked_to = len(held)
        for match in _SYNC.finditer(held, recent):
            start = match.start()
            size = int.from_bytes(held[start + 2 : start + 4])
            if OVERHEAD <= size <= len(held) - start and self._is_good(held[start : start + size]):
                self._looked_to = start
                return start
        return None
