"""The monitor's fast path: align, repair, publish, and hand the frames to the analysis.

It does no waiting of its own, and is told the time, so that tests can drive it from their frames.
"""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from truephase.arrays import NS, Floats
from truephase.errors import InputError, listed
from truephase.formats.c37.data import DataBlock, DataCodec, Stat
from truephase.formats.c37.framing import time_of
from truephase.live.ipc.messages import Batch
from truephase.live.relay.repair import Repairer
from truephase.live.transport.addresses import Source
from truephase.live.transport.aligner import Aligner, SenderKey
from truephase.live.transport.incoming import Incoming, Item, bound_channels
from truephase.live.transport.server import StreamServer
from truephase.measurements.frames import Frames
from truephase.measurements.site import Site
from truephase.measurements.windows import window_starts

log = logging.getLogger("truephase")

MOST_AT_ONCE = 32
_START_WAIT_S = 1.0
_FIRST_JUDGEMENT_S = 3.0
_FORGOTTEN_S = 60.0
_IN_DOUBT = np.uint16(Stat.SYNC_LOST | Stat.TIME_QUALITY)

_Instant = tuple[int, dict[SenderKey, Item]]


class Relay:
    def __init__(
        self,
        site: Site,
        sources: Sequence[Source],
        server: StreamServer,
        repairer: Repairer,
        send: Callable[[Batch], bool],
        *,
        window_s: float,
        wait_s: float,
    ) -> None:
        """`send` takes frames for the analysis, and returns False if that is too far behind."""
        self.site, self.sources, self.server, self.repairer = site, sources, server, repairer
        self.window_s, self.aligner, self._send = window_s, Aligner(wait_s), send
        self.useless: dict[SenderKey, str] = {}
        """Why a sender's frames cannot be used."""
        self.pmus_of: dict[SenderKey, list[int]] = {}
        self.incoming: Incoming | None = None
        self.counts: Counter[str] = Counter()
        self.last_ns = 0
        self._known: dict[SenderKey, DataCodec] = {}
        self._first_heard_at: float | None = None
        self._unsent: list[tuple[Frames, Floats]] = []
        self._held: list[tuple[Incoming, Frames, DataBlock, Floats]] | None = []
        self._frames_at = self._held_since = 0.0
        self._leap_until_ns = 0

    def deliver(
        self, source: int, peer: str, codec: DataCodec, frames: list[bytes], now: float
    ) -> None:
        key, config = (source, peer, codec.config.id_code), codec.config
        if self._known.get(key) is not codec or (frames and key not in self.pmus_of):
            self._meet(key, codec, now, has_data=bool(frames))
        if (sender := self.aligner.senders.get(key)) is not None and key not in self.useless:
            for frame in frames:
                stamp_ns = time_of(frame, config.time_base)
                item = Item(codec, frame, stamp_ns, sender.watch)
                self.aligner.put(key, stamp_ns, item, now, quality=frame[10], check=frame[-6:])

    def _meet(self, key: SenderKey, codec: DataCodec, now: float, *, has_data: bool) -> None:
        source = self.sources[key[0]]
        self._known[key] = codec
        names = listed([station.label for station in codec.config.stations])
        try:
            carried = list(bound_channels(self.site, codec.config, source))
            problem = (
                f"{source.url}: none of its stations ({names}) is a PMU of the site. Set 'station' "
                "and 'channels' in the site file."
            )
        except InputError as error:
            carried, problem = [], str(error)
        self.useless.pop(key, None)
        pmus = np.unique(self.site.channels.pmu[carried])
        if not carried:
            self.useless[key], self.pmus_of[key] = problem, []
        elif has_data or not source.data_port:  # Its data may come from another address.
            log.info("%s: receiving %s.", source.url, names)
            self.pmus_of[key] = pmus.tolist()
            weight = 1 + 0.5 * self.site.channels.trusted[pmus].any() + 0.001 * pmus.size
            self.aligner.join(key, round(codec.config.period_s * NS), weight, now)
            self._first_heard_at = self._first_heard_at or now

    def forget_the_gone(self, now: float) -> None:
        """A device that comes unasked has a new address each time. Drop its old ones."""
        for key, sender in list(self.aligner.senders.items()):
            replaced = any(
                other != key
                and self.pmus_of[other] == self.pmus_of[key]
                and peer.heard_at > now - 1
                for other, peer in self.aligner.senders.items()
            ) if now - sender.heard_at > _FORGOTTEN_S and key[1] else False  # fmt: skip
            if replaced:
                del self.aligner.senders[key], self._known[key], self.pmus_of[key]
                if self.incoming is not None:
                    self._arrange(
                        {k: codec for k, codec in self.incoming.codecs.items() if k != key}
                    )

    def step(self, now: float) -> int:
        """Do what is due; return how many instants were released."""
        if self._first_heard_at is None:
            return 0
        if self.incoming is None:
            heard = {key[0] for key in self._known}
            unasked = any(source.listens for source in self.sources)
            if (
                len(heard) < len(self.sources) or unasked
            ) and now < self._first_heard_at + _START_WAIT_S:
                return 0
            self._arrange({key: self._known[key] for key in self.aligner.senders})
        instants: list[_Instant] = self.aligner.release(now, most=MOST_AT_ONCE)
        for run in self._runs([self._civil(*instant) for instant in instants]):
            self._pass_on(run, now)
        if instants:
            self._frames_at = now
        elif now - self._frames_at > self.aligner.wait_s:
            self._hand_over()
        if self._held and (self.repairer.guidance or now - self._held_since > _FIRST_JUDGEMENT_S):
            held, self._held = self._held, None
            for batch in held:
                self._publish(*batch, now)
        return len(instants)

    def drain(self, now: float) -> None:
        """Pass on everything that is still waiting."""
        while self.step(now + self.aligner.wait_s + _FIRST_JUDGEMENT_S):
            pass
        self._hand_over()

    def _civil(self, time_ns: int, items: dict[SenderKey, Item]) -> _Instant:
        """Return an instant under its UTC time, in which a leap second comes twice."""
        if self.aligner.leap_ns or any(item.watch.leap_ns for item in items.values()):
            leaps = Counter(
                round((time_ns - item.stamp_ns + item.watch.skew_ns) / NS)
                for item in items.values()
            )
            time_ns -= NS * leaps.most_common(1)[0][0]
        return time_ns, items

    def _arrange(self, codecs: dict[SenderKey, DataCodec]) -> Incoming:
        self.incoming = Incoming(self.site, codecs, self.sources, self.server.id_code)
        if self.server.config is None:
            self.server.configure(self.incoming.outgoing.codec.config)
        return self.incoming

    def _runs(self, instants: list[_Instant]) -> list[list[_Instant]]:
        """Split instants wherever a sender's configuration changes, or time starts over."""
        if len(instants) < 2:
            return [instants] * len(instants)
        current: dict[SenderKey, DataCodec] = {}
        number, labels, last_ns = 0, [], self.last_ns
        for time_ns, items in instants:
            codecs = {key: item.codec for key, item in items.items()}
            number += time_ns <= last_ns or any(
                current.get(key, codec) is not codec for key, codec in codecs.items()
            )
            current, last_ns = current | codecs, time_ns
            labels.append(number)
        return [
            [instant for _, instant in run]
            for _, run in groupby(zip(labels, instants, strict=True), lambda pair: pair[0])
        ]

    def _pass_on(self, instants: list[_Instant], now: float) -> None:
        incoming = self.incoming
        assert incoming is not None
        codecs = {key: item.codec for _, items in instants for key, item in items.items()}
        if not codecs.items() <= incoming.codecs.items():
            incoming = self._arrange(incoming.codecs | codecs)
        frames, block, late_s = incoming.decode(instants)
        if self._held is None:
            self._publish(incoming, frames, block, late_s, now)
        else:  # The first frames are held until the analysis has had a look at them.
            self._held_since = self._held_since or now
            self._held.append((incoming, frames, block, late_s))
        first_ns = int(frames.time_ns[0])
        if first_ns <= self.last_ns:
            self._hand_over()
            is_leap = block.time_quality[0] & 0x30 and self.last_ns - first_ns < NS
            self._leap_until_ns = self.last_ns if is_leap else 0
        edges = np.array([self.last_ns, frames.time_ns[-1]])
        self.last_ns = int(frames.time_ns[-1])
        judged = frames.time_ns > self._leap_until_ns  # A leap second has no time of its own.
        if judged.any():
            self._unsent.append(
                (frames, late_s) if judged.all() else (frames[judged], late_s[judged])
            )
        opens_window = len(window_starts(edges, self.window_s or 0.1)) > 1
        if opens_window or self._held is not None or len(self._unsent) >= 256:
            self._hand_over()

    def _publish(
        self, incoming: Incoming, frames: Frames, block: DataBlock, late_s: Floats, now: float
    ) -> None:
        (angles, doubt), codec = self.repairer.judge(frames), incoming.outgoing.codec
        if restamped := late_s.any():
            # With no clock to go by, it may be the time that has moved, and not the stamps.
            doubt |= not self.aligner.is_current and self.aligner.all_skewed(now)
        present = block.stat & int(Stat.ERROR) != Stat.ABSENT
        self.counts["published"] += len(frames)
        self.counts["doubted"] += int(np.count_nonzero(doubt & present))
        self.server.configure(codec.config)
        if self.server.has_audience:
            turned = ((angles != 0) | (late_s != 0) if restamped else angles != 0) & present
            stat = block.stat | turned * np.uint16(Stat.MODIFIED) | (doubt & present) * _IN_DOUBT
            stat &= np.uint16(0xFFFF ^ Stat.CONFIG_CHANGE)
            stat |= np.uint16(Stat.CONFIG_CHANGE * self.server.has_just_changed)
            angle_rad = block.angle_rad - angles[:, codec.phasor_station]
            self.server.send(
                codec.encode(replace(block, angle_rad=angle_rad, stat=stat)), codec.frame_size
            )

    def _hand_over(self) -> None:
        if self._unsent:
            frames = Frames.joined([times for times, _ in self._unsent])
            late_s, self._unsent = np.concatenate([payload for _, payload in self._unsent]), []
            if not self._send(Batch(frames, late_s if late_s.any() else None)):
                self.counts["unjudged"] += len(frames)
