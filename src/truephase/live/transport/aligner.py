"""Line up the frames of several senders by their true times, with a bounded wait.

Time moves on when a majority of the senders has reached it, so one whose clock runs ahead cannot
flush the others, and one that runs behind cannot hold them up. No I/O happens here.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

from truephase.arrays import NS
from truephase.formats.recordings.taps import same_instant_ns
from truephase.live.transport.stamps import StampWatch, allows_a_leap

SenderKey = tuple[str, str, int]
"""A source's URL, the address of a sender that came unasked, and an ID code."""

STRAY_FRAMES = 8
"""A jump of the stamps that lasts fewer frames is stray. Receivers glitch for a handful."""

_MOST_QUEUED = 20_000
_VOTES_FOR_S = 10.0
_LEAP_NS = 2 * NS
_APART_NS = 30 * NS
_CURRENT_S = 2.0  # A stream whose stamps are this near the host's clock is current.


@dataclass(slots=True)
class Sender:
    watch: StampWatch
    weight: float
    queue: deque[tuple[int, Any]] = field(default_factory=deque)
    newest_ns: int | None = None
    heard_at: float = 0.0
    used_at: float = 0.0
    """When it last gave a frame that was in time for its instant."""
    missed_at: float = -1e9
    """When an instant last went without it, though it was overdue."""
    awaited: bool = True
    is_apart: bool = False
    """Whether it is so far from the others' time that it has no say in it."""
    unconfirmed: list[tuple[int, Any]] = field(default_factory=list)
    """Frames since a leap that arrivals cannot vouch for, or since the stamps jumped."""
    skewed_frames: int = 0
    late: int = 0
    discarded: int = 0
    stray: int = 0

    @property
    def period_ns(self) -> int:
        return self.watch.period_ns

    @property
    def frames_to_believe(self) -> int:
        return min(STRAY_FRAMES, max(2 * NS // self.period_ns, 2))


class Aligner:
    def __init__(self, wait_s: float) -> None:
        self.wait_s = wait_s
        self.senders: dict[SenderKey, Sender] = {}
        self.released_ns = self.front_ns = self.leap_ns = 0
        self.is_current = False
        """Whether the stream has kept the host's time. If so, not even all senders can move it."""
        self._front_at = 0.0
        self._reached: deque[tuple[int, float]] = deque()
        self._tolerance_ns = 0
        self._laggard: Sender | None = None

    def join(self, key: SenderKey, period_ns: int, weight: float, now: float) -> None:
        """Add a sender, or update one. `weight` is its vote on what the time is."""
        new = Sender(StampWatch(period_ns, self.leap_ns), weight, heard_at=now, used_at=now)
        sender = self.senders.setdefault(key, new)
        sender.watch.period_ns, sender.weight = period_ns, weight
        self._tolerance_ns = same_instant_ns([sender.period_ns for sender in self.senders.values()])

    def put(
        self,
        key: SenderKey,
        stamp_ns: int,
        item: Any,
        now: float,
        *,
        quality: int = 0,
        check: bytes = b"",
    ) -> None:
        """Take a frame. `quality` is FRACSEC's top byte, and `check` tells contents apart."""
        sender = self.senders[key]
        sender.heard_at = now
        if (time_ns := sender.watch.place(stamp_ns, quality, check, now)) is None:
            sender.discarded += 1
        elif sender.watch.skew_ns:
            self._put_skewed(sender, time_ns, item, now)
        else:
            if sender.skewed_frames:
                sender.stray += sender.skewed_frames * (sender.skewed_frames < STRAY_FRAMES)
                sender.skewed_frames, sender.unconfirmed = 0, []
            self._put_as_stamped(sender, time_ns, item, now)

    def _put_as_stamped(self, sender: Sender, time_ns: int, item: Any, now: float) -> None:
        """A leap ahead that neither arrivals nor the others bear out needs several frames."""
        newest_ns = sender.newest_ns
        leaps = newest_ns is not None and time_ns - newest_ns > _LEAP_NS + 3 * sender.period_ns
        if not leaps or sender.watch.is_paced or time_ns < self.front_ns + NS:
            self._accept(sender, time_ns, item, now)
            return
        sender.unconfirmed.append((time_ns, item))
        if len(sender.unconfirmed) >= sender.frames_to_believe:
            held, sender.unconfirmed = sender.unconfirmed, []
            for waiting in held:
                self._accept(sender, *waiting, now)

    def _put_skewed(self, sender: Sender, time_ns: int, item: Any, now: float) -> None:
        watch = sender.watch
        if (
            not sender.skewed_frames and sender.unconfirmed
        ):  # It is back from a leap never believed.
            sender.stray += len(sender.unconfirmed)
            time_ns, sender.unconfirmed = time_ns + watch.skew_ns, []
            watch.accept_skew()
            self._put_as_stamped(sender, time_ns, item, now)
            return
        sender.skewed_frames += 1
        if sender.skewed_frames >= sender.frames_to_believe and self._is_a_leap(sender, now):
            self._leap(-NS if watch.skew_ns > 0 else NS)
            self._put_as_stamped(sender, time_ns, item, now)
            return
        if len(sender.unconfirmed) < _MOST_QUEUED and not self.is_current:
            sender.unconfirmed.append((time_ns + watch.skew_ns, item))
        if self.is_current or not self.all_skewed(now):
            del sender.unconfirmed[: -8 * STRAY_FRAMES]
            self._accept(sender, time_ns, item, now)
        elif min(sender.skewed_frames for sender in self._live(now)) < sender.frames_to_believe:
            if watch.is_paced:
                self._accept(sender, time_ns, item, now)
        else:
            self._start_over(now)

    def _live(self, now: float) -> list[Sender]:
        return [sender for sender in self.senders.values() if self._is_live(sender, now)]

    @staticmethod
    def _is_live(sender: Sender, now: float) -> bool:
        heard = sender.newest_ns and now - sender.heard_at < 6 * _VOTES_FOR_S
        return bool(heard) and not sender.is_apart

    def all_skewed(self, now: float) -> bool:
        """Tell whether every sender's stamps have jumped alike, as when a replay starts over."""
        skews = [sender.watch.skew_ns for sender in self._live(now)]
        return bool(skews) and all(skews) and max(skews) - min(skews) < NS // 2

    def _is_a_leap(self, sender: Sender, now: float) -> bool:
        """Tell whether a sender's jump is a leap second that the PMUs do not flag.

        It is if all have made it. Where UTC allows one, it is enough that most have.
        """
        skew_ns, live = sender.watch.skew_ns, self._live(now)
        if abs(abs(skew_ns) - NS) > sender.period_ns // 4:
            return False
        heard = [own for own in live if now - own.heard_at < 1 + 2 * own.period_ns / NS]
        alike = [own for own in heard if abs(own.watch.skew_ns - skew_ns) < own.period_ns // 2]
        if allows_a_leap(self.front_ns - self.leap_ns):
            return 2 * sum(own.weight for own in alike) > sum(own.weight for own in heard)
        return len(alike) == len(heard) and 2 * len(heard) > len(live)

    def _leap(self, by_ns: int) -> None:
        """Let time run on through a leap second, for the senders that have made it."""
        for sender in self.senders.values():
            if abs(sender.watch.skew_ns + by_ns) < sender.period_ns // 2:
                sender.watch.skew_ns, sender.watch.leap_ns = 0, sender.watch.leap_ns + by_ns
                sender.skewed_frames, sender.unconfirmed = 0, []

    def may_be_leaping(self, now: float) -> bool:
        """Tell whether every sender's stamps have just jumped by one second."""
        live = self._live(now)
        return self.all_skewed(now) and abs(abs(live[0].watch.skew_ns) - NS) < live[0].period_ns

    def leave(self, key: SenderKey) -> None:
        self.senders.pop(key, None)
        self._laggard = None

    def _start_over(self, now: float) -> None:
        self.released_ns = self.front_ns = 0
        self._reached.clear()
        for sender in self._live(now):
            held, sender.unconfirmed = sender.unconfirmed, []
            sender.watch.accept_skew()
            sender.queue.clear()
            sender.skewed_frames, sender.newest_ns = 0, None
            for waiting in held:
                self._accept(sender, *waiting, now)

    def _accept(self, sender: Sender, time_ns: int, item: Any, now: float) -> None:
        queue = sender.queue
        if not queue and time_ns > self.released_ns + self._tolerance_ns:  # As nearly all do.
            sender.newest_ns, sender.awaited = time_ns, True
            queue.append((time_ns, item))
            return
        reordered = bool(queue) and 0 <= queue[-1][0] - time_ns < self.wait_s * NS
        if not reordered:
            sender.newest_ns = time_ns
            while queue and queue[-1][0] >= time_ns:  # They were taken too far ahead.
                queue.pop()
                sender.discarded += 1
        if time_ns <= self.released_ns + self._tolerance_ns:
            sender.late += 1
            sender.awaited = self.released_ns - time_ns < self.wait_s * NS - sender.period_ns / 2
            return
        sender.awaited = True
        place = len(queue)
        while place and queue[place - 1][0] > time_ns:
            place -= 1
        if place and queue[place - 1][0] == time_ns:
            sender.discarded += 1
            return
        queue.insert(place, (time_ns, item))
        if len(queue) > (STRAY_FRAMES if sender.is_apart else _MOST_QUEUED):
            queue.popleft()
            sender.discarded += 1

    def is_complete(self) -> bool:
        """Tell cheaply whether an instant may be ready before its wait is over."""
        if self._laggard is None or not self._is_due(self._laggard):
            # Senders tend to keep their order, so the last of them is the one to watch.
            self._laggard = next(filter(self._is_due, reversed(self.senders.values())), None)
        return self._laggard is None

    def _is_due(self, sender: Sender) -> bool:
        return not sender.queue and sender.awaited and sender.period_ns <= self._tolerance_ns * 9

    def release(self, now: float, most: int = 256) -> list[tuple[int, dict[SenderKey, Any]]]:
        """Return the instants that are ready, each with the items that came for it."""
        self._advance(now)
        instants: list[tuple[int, dict[SenderKey, Any]]] = []
        tolerance = self._tolerance_ns
        senders = {key: sender for key, sender in self.senders.items() if not sender.is_apart}
        while len(instants) < most:
            time_ns = min((s.queue[0][0] for s in senders.values() if s.queue), default=None)
            if time_ns is None:
                break
            while self._reached and self._reached[0][0] + tolerance < time_ns:
                self._reached.popleft()
            # If the majority has fallen silent, time goes on at the pace of the wall clock.
            reached_at = (
                self._reached[0][1]
                if self._reached
                else self._front_at + (time_ns - self.front_ns) / NS
            )
            missing = [
                sender
                for sender in senders.values()
                if sender.awaited
                and not sender.queue
                and (sender.newest_ns or 0) + sender.period_ns <= time_ns + tolerance
            ]
            if (missing or not self._reached) and now < reached_at + self.wait_s:
                break
            for sender in missing:
                sender.awaited = False
            items, leaps = {}, 0.0
            for key, sender in senders.items():
                if sender.queue and sender.queue[0][0] <= time_ns + tolerance:
                    items[key], sender.used_at = sender.queue.popleft()[1], now
                    leaps += sender.watch.leap_ns - self.leap_ns
                elif not sender.awaited:
                    sender.missed_at = now
            # Senders may be a frame ahead of this instant, so `leap_ns` is only for the absent.
            if leap_ns := NS * round(leaps / len(items) / NS):
                self.leap_ns += leap_ns
                for sender in senders.values():
                    if not sender.awaited and not sender.queue:
                        sender.watch.leap_ns = self.leap_ns
            instants.append((time_ns, items))
            self.released_ns = time_ns
        return instants

    def compare_with_host(self, host_s: float, now: float) -> float:
        """Return how far the stream is ahead of the host's clock, or 0 if it is not flowing."""
        if not self.front_ns or now - self._front_at > 1:
            return 0.0
        lead_s = (self.front_ns - self.leap_ns) / NS + (now - self._front_at) - host_s
        self.is_current |= abs(lead_s) < _CURRENT_S
        return lead_s

    def excuse(self, seconds: float) -> None:
        """Do not count a time in which we were not listening against any sender."""
        self._front_at += seconds
        self._reached = deque((time_ns, at + seconds) for time_ns, at in self._reached)
        for sender in self.senders.values():
            sender.heard_at += seconds
            sender.used_at += seconds

    def _advance(self, now: float) -> None:
        """Find the latest time that more than half of the vote has reached."""
        if self.released_ns and any(self._is_live(sender, now) for sender in self.senders.values()):
            expected_ns = self.front_ns + (now - self._front_at) * NS
            for sender in self.senders.values():
                if sender.is_apart or (
                    sender.queue and sender.queue[0][0] > expected_ns + _APART_NS
                ):
                    sender.is_apart = abs((sender.newest_ns or 0) - expected_ns) > _APART_NS
            if all(sender.is_apart for sender in self.senders.values() if sender.newest_ns):
                for sender in self.senders.values():  # They have all moved on: a gap in a replay.
                    sender.is_apart = False
        voters = [
            (sender.newest_ns, sender.weight)
            for sender in self.senders.values()
            if not sender.is_apart
            and now - sender.heard_at
            < (self.wait_s if sender.newest_ns is None else _VOTES_FOR_S)
            + 3 * sender.period_ns / NS
        ]
        left = sum(weight for _, weight in voters) / 2
        for time_ns, weight in sorted(((t, w) for t, w in voters if t is not None), reverse=True):
            if (left := left - weight) < 0:
                if time_ns < self.released_ns - _APART_NS:
                    if any(
                        now - sender.used_at < 6 * _VOTES_FOR_S and sender.newest_ns != time_ns
                        for sender in self._live(now)
                    ):
                        return  # One that is far behind gets no say while the others pause.
                    self.released_ns = 0
                if time_ns < self.front_ns:
                    self._reached.clear()
                if time_ns != self.front_ns:
                    self.front_ns, self._front_at = time_ns, now
                    self._reached.append((time_ns, now))
                return
