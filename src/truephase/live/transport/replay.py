"""Serve a recording as a C37.118.2 stream."""

import asyncio
import time
from collections.abc import Callable, Iterator

import numpy as np

from truephase.arrays import NS, Floats, Ints
from truephase.errors import InputError
from truephase.formats.c37.data import Stat
from truephase.formats.c37.framing import MAX_FRAME
from truephase.formats.recordings.opening import FilePaths
from truephase.formats.recordings.recording import Recording
from truephase.live.transport.outgoing import TOO_LARGE, Outgoing, Style, rate_word
from truephase.live.transport.server import StreamServer
from truephase.measurements.frames import Frames
from truephase.measurements.site import SiteLike, load_site

_ENCODED_CELLS = 1 << 13
_BURST_FRAMES = 64
_LINGER_S = 120.0


async def replay(
    site: SiteLike,
    recording: FilePaths,
    *,
    listen: str,
    speed: float = 1.0,
    id_code: int = 1,
    on_ready: Callable[[str], None] | None = None,
) -> int:
    """Serve a recording at `listen` (HOST:PORT) until it ends; return the number of frames.

    The recording plays while any client has data turned on, at `speed` times real time, or with
    0 as fast as the quickest client reads. Frames keep their own times. `on_ready` is called
    with the address.

    Args:
        site: a site file, or a loaded `Site`.
        recording: one or more files, in any supported format.
        listen: HOST:PORT; a port of 0 is any that is free.
        speed: times real time.
        id_code: of the stream.
        on_ready: called with the address.

    Raises:
        InputError: a file cannot be read, or the address cannot be bound.

    Example:
        >>> playing = truephase.replay(site, "pmu.csv", listen="127.0.0.1:0", on_ready=print)
        >>> with contextlib.suppress(TimeoutError):
        ...     asyncio.run(asyncio.wait_for(playing, 0.5))
        127.0.0.1:...
    """
    if not 0 <= speed < 1e9 or not 0 <= id_code <= 0xFFFF:
        raise InputError("--speed or --id: out of range. Give 0 or more; an ID is at most 65535.")
    source = Recording(load_site(site), recording)
    outgoing = Outgoing(source.site, source.carried, rate_word(source.period_ns), Style(id_code))
    if outgoing.codec.frame_size > MAX_FRAME:
        raise InputError(f"{source.site.path}: {TOO_LARGE}")
    blocks, size = _encoded(source, outgoing), outgoing.codec.frame_size
    block = next(blocks, None)  # A recording in the wrong units is refused before listening.
    server = StreamServer(id_code)
    server.configure(outgoing.codec.config)
    server.second = source.first_ns // NS
    address = await server.open(listen, "--listen")
    if on_ready:
        on_ready(address)
    sent, origin, patience_s = 0, None, 0.0
    try:
        while block is not None:
            time_ns, raw = block
            due_s = (time_ns - source.first_ns) / NS / speed if speed else np.zeros(time_ns.size)
            row = 0
            while row < time_ns.size:
                if not server.has_audience or min(server.backlogs, default=0) > 0:
                    origin = origin if server.has_audience else None
                    await asyncio.sleep(0.005)
                    continue
                origin = time.monotonic() - due_s[row] if origin is None else origin
                await asyncio.sleep(max(origin + due_s[row] - time.monotonic(), 0))
                stop = int(
                    np.clip(
                        np.searchsorted(due_s, time.monotonic() - origin),
                        row + 1,
                        row + _BURST_FRAMES,
                    )
                )
                stop = min(stop if speed else row + _BURST_FRAMES, time_ns.size)
                server.send(raw[row * size : stop * size], size)
                sent, row = sent + stop - row, stop
            block = next(blocks, None)
        patience_s = _LINGER_S
    finally:
        await server.close(patience_s)
    return sent


def _encoded(source: Recording, outgoing: Outgoing) -> Iterator[tuple[Ints, bytes]]:
    """Yield a few frames at a time, scaled as the site file expects to receive them."""
    site = source.site
    channels = site.channels
    size = max(_ENCODED_CELLS // len(channels), 2)
    for frames in source.frames():
        frequency = site.frequency_hz + _frequency_offsets(
            frames, channels.membership * channels.is_voltage[:, None]
        )
        for start in range(0, len(frames), size):
            part = frames[start : start + size]
            block = outgoing.block(
                Frames(part.time_ns, part.phasors / channels.primary_scale),
                frequency[start : start + size],
                None if part.unlocked is None else part.unlocked * np.uint16(Stat.SYNC_LOST),
            )
            yield part.time_ns, outgoing.codec.encode(block)


def _frequency_offsets(frames: Frames, voltages: Floats) -> Floats:
    """Derive each PMU's frequency from how its voltages turn; tables do not record it."""
    if len(frames) < 2:
        return np.zeros((len(frames), voltages.shape[1]))
    advance = np.nan_to_num(frames.phasors[1:] * np.conj(frames.phasors[:-1])) @ voltages
    offsets = np.angle(advance) / (2 * np.pi * np.diff(frames.time_ns)[:, None] / NS)
    return np.concatenate([offsets[:1], offsets])
