"""The monitor's fast path: align frames, have them published, and hand them to the analysis.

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
from truephase.formats.c37.config import scaling_warnings
from truephase.formats.c37.data import DataBlock, DataCodec
from truephase.formats.c37.framing import MAX_FRAME, time_of
from truephase.live.ipc.messages import Batch
from truephase.live.relay.publisher import Publisher
from truephase.live.relay.roster import Roster
from truephase.live.transport.addresses import Source
from truephase.live.transport.aligner import Aligner, SenderKey
from truephase.live.transport.incoming import Incoming, Item
from truephase.live.transport.outgoing import TOO_LARGE, Style
from truephase.measurements.frames import Frames
from truephase.measurements.windows import window_starts

log = logging.getLogger("truephase")

MOST_AT_ONCE = 32
_START_WAIT_S = 1.0
_FIRST_JUDGEMENT_S = 3.0
_FORGOTTEN_S = 60.0
_LEAP_FLAGS = 0x30  # FRACSEC's "pending" and "occurred".

_Instant = tuple[int, dict[SenderKey, Item]]


class Relay:
    def __init__(
        self,
        roster: Roster,
        publisher: Publisher,
        send: Callable[[Batch], bool],
        tell_of_site: Callable[[], None],
        *,
        window_s: float,
        wait_s: float,
    ) -> None:
        """`send` takes frames for the analysis, and returns False if that is too far behind.

        `tell_of_site` is called when `site` has changed.
        """
        self.roster, self.publisher, self.site = roster, publisher, publisher.site
        self._send, self._tell_of_site = send, tell_of_site
        self.window_s, self.aligner, self.style = window_s, Aligner(wait_s), Style()
        self.sources: dict[str, Source] = {}
        self.pmus_of: dict[SenderKey, list[str]] = {}
        self.incoming: Incoming | None = None
        self.unjudged = self.last_ns = 0
        self._remarks: dict[SenderKey, list[str]] = {}
        self._known: dict[SenderKey, DataCodec] = {}
        self._first_heard_at: float | None = None
        self._unsent: list[tuple[Frames, Floats]] = []
        self._held: list[list[_Instant]] | None = []
        self._frames_at = self._held_since = 0.0
        self._repeat_until_ns = self._leaps_s = 0
        self._has_leapt = False
        self._unflagged_s = 0
        """A leap second that no PMU flagged, until the analysis has been told of it."""

    @property
    def warnings(self) -> list[str]:
        found = [text for own in self._remarks.values() for text in own]
        if self.incoming is not None:
            if self.incoming.unseen:
                found.append(f"No source carries {listed(self.incoming.unseen)}.")
            if self.incoming.outgoing.codec.frame_size > MAX_FRAME:
                found.append(f"There are {TOO_LARGE}")
        return list(dict.fromkeys(found))

    def configure(self, sources: Sequence[Source], style: Style, now: float) -> None:
        """Take the sources, the style and the roster as they now are."""
        self.sources, self.style = {source.url: source for source in sources}, style
        self._forget([key for key in self._known if key[0] not in self.sources])
        self._meet_again(now)

    def deliver(
        self, url: str, peer: str, codec: DataCodec, frames: list[bytes], now: float
    ) -> None:
        key, config = (url, peer, codec.config.id_code), codec.config
        if self._known.get(key) is not codec or (frames and key not in self.pmus_of):
            if url not in self.sources:  # It has just been removed.
                return
            self._meet(key, codec, now, has_data=bool(frames))
            if self.pmus_of.get(key):
                log.info("%s: receiving %s.", url, listed(self.pmus_of[key]))
        if (sender := self.aligner.senders.get(key)) is not None:
            for frame in frames:
                stamp_ns = time_of(frame, config.time_base)
                item = Item(codec, frame, stamp_ns, sender.watch)
                self.aligner.put(key, stamp_ns, item, now, quality=frame[10], check=frame[-6:])

    def _bound(self, key: SenderKey, codec: DataCodec) -> dict[str, int]:
        try:
            return self.roster.bind(codec.config, self.sources[key[0]], key[1])
        except InputError as error:
            self._remarks[key] = [str(error)]
            return {}

    def _meet(self, key: SenderKey, codec: DataCodec, now: float, *, has_data: bool) -> None:
        self._known[key], config = codec, codec.config
        self._remarks[key] = [f"{key[0]}: {text}" for text in scaling_warnings(config)]
        if not has_data and self.sources[key[0]].data_port:  # It may come from another address.
            return
        bound = self._bound(key, codec)
        pmus = self.pmus_of[key] = list(dict.fromkeys(name.rpartition(".")[0] for name in bound))
        self._remarks[key] += [
            _two_of_one_name(key[0], name) for name in self.roster.unnamed(config, bound.values())
        ]
        if not pmus:
            self.aligner.leave(key)
            return
        is_trusted = any(name in pmus for name in self.site.channels.trusted_names)
        weight = 1 + 0.5 * is_trusted + 0.001 * len(pmus)
        self.aligner.join(key, round(config.period_s * NS), weight, now)
        self._first_heard_at = self._first_heard_at or now

    def _meet_again(self, now: float) -> None:
        for key in list(self.pmus_of):
            self._meet(key, self._known[key], now, has_data=True)
        if not self._follow_roster():
            self._rearrange()

    def _follow_roster(self) -> bool:
        """Take up a change of the PMUs, if there has been one."""
        if (site := self.roster.site(list(self.sources))) is self.site:
            return False
        self._hand_over()
        self.site = site
        self.publisher.use(site)
        self._rearrange()
        self._tell_of_site()
        return True

    def _rearrange(self) -> None:
        if self.incoming is not None:
            codecs = self.incoming.codecs.items()
            self.incoming = None
            self._arrange({key: codec for key, codec in codecs if key in self.aligner.senders})

    def _forget(self, keys: Sequence[SenderKey]) -> None:
        for key in keys:
            self.aligner.leave(key)
            for table in (self._known, self.pmus_of, self._remarks):
                table.pop(key, None)

    def tend(self, now: float) -> None:
        """Tell namesakes apart, and drop the old addresses of devices that come unasked."""
        senders = self.aligner.senders
        heard = [self.pmus_of[key] for key, own in senders.items() if own.heard_at > now - 1]
        if gone := [
            key
            for key, own in senders.items()
            if key[1] and now - own.heard_at > _FORGOTTEN_S and self.pmus_of[key] in heard
        ]:
            self._forget(gone)
            self._rearrange()
        incoming, changed = self.incoming, False
        for (key, number), name in incoming.namesakes().items() if incoming else ():
            assert incoming is not None
            station = incoming.codecs[key].config.stations[number]
            if self.roster.tell_apart(station, key[:2], {pmu for own in heard for pmu in own}):
                changed = True
            elif (text := _two_of_one_name(key[0], name)) not in self._remarks[key]:
                self._remarks[key].append(text)
        if changed:
            self._meet_again(now)

    def step(self, now: float) -> int:
        """Do what is due; return how many instants were released."""
        if self._first_heard_at is None:
            return 0
        if not self.last_ns and now < self._first_heard_at + _START_WAIT_S:
            unasked = any(source.listens for source in self.sources.values())
            if unasked or len({key[0] for key in self._known}) < len(self.sources):
                return 0
        self._follow_roster()
        if self.incoming is None:
            self._arrange({key: self._known[key] for key in self.aligner.senders})
        instants: list[_Instant] = self.aligner.release(now, most=MOST_AT_ONCE)
        for run in self._runs([self._civil(*instant) for instant in instants]):
            self._pass_on(run, now)
        if instants:
            self._frames_at = now
        elif now - self._frames_at > self.aligner.wait_s:
            self._hand_over()
        is_guided = self.publisher.repairer.guidance is not None
        if self._held and (is_guided or now - self._held_since > _FIRST_JUDGEMENT_S):
            held, self._held = self._held, None
            for run in held:
                if (decoded := self._decoded(run)) is not None:
                    self._publish(*decoded, now)
        return len(instants)

    def drain(self, now: float) -> None:
        """Pass on everything that is still waiting."""
        while self.step(now + self.aligner.wait_s + _FIRST_JUDGEMENT_S):
            pass
        self._hand_over()

    def _civil(self, time_ns: int, items: dict[SenderKey, Item]) -> _Instant:
        """Return an instant under its UTC time, in which a leap second comes twice."""
        if self._leaps_s or any(item.watch.leap_ns for item in items.values()):
            leaps = Counter(
                round((time_ns - item.stamp_ns + item.watch.skew_ns) / NS)
                for item in items.values()
            )
            if (leaps_s := leaps.most_common(1)[0][0]) != self._leaps_s:
                if not any(item.frame[10] & _LEAP_FLAGS for item in items.values()):
                    self._unflagged_s = leaps_s - self._leaps_s
                self._has_leapt, self._leaps_s = leaps_s > self._leaps_s, leaps_s
            time_ns -= NS * leaps_s
        return time_ns, items

    def _arrange(self, codecs: dict[SenderKey, DataCodec]) -> None:
        if not codecs:
            return
        bound = {key: self._bound(key, codec) for key, codec in codecs.items()}
        style = replace(self.style, known_codes=self.roster.id_codes)
        self.incoming = Incoming(self.site, codecs, bound, style)
        server, codec = self.publisher.server, self.incoming.outgoing.codec
        if server.config is None and codec.frame_size <= MAX_FRAME:
            server.configure(codec.config)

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

    def _decoded(self, instants: list[_Instant]) -> tuple[Frames, DataBlock, Floats] | None:
        arranged = self.incoming.codecs if self.incoming else {}
        codecs = {key: item.codec for _, items in instants for key, item in items.items()}
        if not codecs.items() <= arranged.items():
            self._arrange(arranged | {k: c for k, c in codecs.items() if k in self.aligner.senders})
        return self.incoming.decode(instants) if self.incoming else None

    def _pass_on(self, instants: list[_Instant], now: float) -> None:
        if (decoded := self._decoded(instants)) is None:
            return
        frames, _, late_s = decoded
        if self._held is None:
            self._publish(*decoded, now)
        else:  # The first frames are held until the analysis has had a look at them.
            self._held_since = self._held_since or now
            self._held.append(instants)
        if frames.time_ns[0] <= self.last_ns:
            self._hand_over()
            # The second that comes twice has no time of its own, so it is judged only once.
            self._repeat_until_ns, self._has_leapt = self.last_ns * self._has_leapt, False
        edges = np.array([self.last_ns, frames.time_ns[-1]])
        self.last_ns = int(frames.time_ns[-1])
        judged = frames.time_ns > self._repeat_until_ns
        if judged.any():
            self._unsent.append(
                (frames, late_s) if judged.all() else (frames[judged], late_s[judged])
            )
        opens_window = len(window_starts(edges, self.window_s or 0.1)) > 1
        if opens_window or self._held is not None or len(self._unsent) >= 256:
            self._hand_over()

    def _publish(self, frames: Frames, block: DataBlock, late_s: Floats, now: float) -> None:
        assert self.incoming is not None
        aligner, codec = self.aligner, self.incoming.outgoing.codec
        # With no clock to go by, it may be the time that has moved, and not the stamps.
        is_moved = late_s.any() and aligner.all_skewed(now)
        is_timely = not is_moved or (aligner.is_current and not aligner.may_be_leaping(now))
        self.publisher.publish(codec, frames, block, late_s, is_timely)

    def _hand_over(self) -> None:
        if self._unsent:
            frames = Frames.joined([times for times, _ in self._unsent])
            late_s, self._unsent = np.concatenate([payload for _, payload in self._unsent]), []
            names = self.site.pmu_names, self.site.channel_names
            if self._send(
                Batch(frames, *names, late_s if late_s.any() else None, self._unflagged_s)
            ):
                self._unflagged_s = 0
            else:
                self.unjudged += len(frames)


def _two_of_one_name(url: str, name: str) -> str:
    return (
        f"{url}: two different stations pass for {name}, and only the first is judged. Give each a "
        "[[pmu]] with its 'id_code' in the site file, or choose one with ?stations=N."
    )
