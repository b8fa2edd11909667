"""Line up the frames of several senders by their own times, with a bounded wait.

Time moves on when a majority of the senders has reached it, so one whose clock runs ahead cannot
flush the others, and one that runs behind cannot hold them up. No I/O happens here.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

from truephase.arrays import NS
from truephase.formats.recordings.alignment import same_instant_ns

SenderKey = tuple[int, int]
"""A source's number and an ID code."""

_MOST_QUEUED = 20_000
_VOTES_FOR_S = 10.0
_LEAP_NS = 2 * NS
_REWIND_NS = 30 * NS


@dataclass
class Sender:
    period_ns: int
    weight: float
    queue: deque[tuple[int, Any]] = field(default_factory=deque)
    newest_ns: int | None = None
    heard_at: float = 0.0
    awaited: bool = True
    unconfirmed: tuple[int, Any] | None = None
    late: int = 0
    discarded: int = 0


class Aligner:
    def __init__(self, wait_s: float) -> None:
        self.wait_s = wait_s
        self.senders: dict[SenderKey, Sender] = {}
        self.released_ns = self.front_ns = 0
        self._front_at = 0.0
        self._reached: deque[tuple[int, float]] = deque()
        self._tolerance_ns = 0

    def join(self, key: SenderKey, period_ns: int, weight: float, now: float) -> None:
        """Add a sender, or update one. `weight` is its vote on what the time is."""
        sender = self.senders.setdefault(key, Sender(period_ns, weight, heard_at=now))
        sender.period_ns, sender.weight = period_ns, weight
        self._tolerance_ns = same_instant_ns([own.period_ns for own in self.senders.values()])

    def put(self, key: SenderKey, time_ns: int, item: Any, now: float) -> None:
        sender = self.senders[key]
        held, sender.unconfirmed = sender.unconfirmed, None
        usual_ns = _LEAP_NS + 3 * sender.period_ns
        if held is not None and 0 < time_ns - held[0] < usual_ns:
            self._accept(sender, *held, now)
        else:
            sender.discarded += held is not None
            # A leap in time is believed once the next frame bears it out.
            if sender.newest_ns is not None and abs(time_ns - sender.newest_ns) > usual_ns:
                sender.unconfirmed = time_ns, item
                return
        self._accept(sender, time_ns, item, now)

    def _accept(self, sender: Sender, time_ns: int, item: Any, now: float) -> None:
        sender.heard_at, queue = now, sender.queue
        reordered = bool(queue) and 0 <= queue[-1][0] - time_ns < self.wait_s * NS
        if not reordered:
            sender.newest_ns = time_ns
            while queue and queue[-1][0] >= time_ns:  # Its clock has stepped back.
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
        if len(queue) > _MOST_QUEUED:
            queue.popleft()
            sender.discarded += 1

    def release(self, now: float, most: int = 256) -> list[tuple[int, dict[SenderKey, Any]]]:
        """Return the instants that are ready, each with the items that came for it."""
        self._advance(now)
        instants: list[tuple[int, dict[SenderKey, Any]]] = []
        tolerance = self._tolerance_ns
        while len(instants) < most:
            time_ns = min((s.queue[0][0] for s in self.senders.values() if s.queue), default=None)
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
                for sender in self.senders.values()
                if sender.awaited
                and not sender.queue
                and (sender.newest_ns or 0) + sender.period_ns <= time_ns + tolerance
            ]
            if (missing or not self._reached) and now < reached_at + self.wait_s:
                break
            for sender in missing:
                sender.awaited = False
            items = {
                key: sender.queue.popleft()[1]
                for key, sender in self.senders.items()
                if sender.queue and sender.queue[0][0] <= time_ns + tolerance
            }
            instants.append((time_ns, items))
            self.released_ns = time_ns
        return instants

    def excuse(self, seconds: float) -> None:
        """Do not count a time in which we were not listening against any sender."""
        self._front_at += seconds
        self._reached = deque((time_ns, at + seconds) for time_ns, at in self._reached)
        for sender in self.senders.values():
            sender.heard_at += seconds

    def _advance(self, now: float) -> None:
        """Find the latest time that more than half of the vote has reached."""
        voters = [
            (sender.newest_ns, sender.weight)
            for sender in self.senders.values()
            if now - sender.heard_at
            < (self.wait_s if sender.newest_ns is None else _VOTES_FOR_S)
            + 3 * sender.period_ns / NS
        ]
        left = sum(weight for _, weight in voters) / 2
        for time_ns, weight in sorted(((t, w) for t, w in voters if t is not None), reverse=True):
            if (left := left - weight) < 0:
                if time_ns < self.released_ns - _REWIND_NS:  # The majority has started over.
                    self.released_ns = 0
                if time_ns < self.front_ns:
                    self._reached.clear()
                if time_ns != self.front_ns:
                    self.front_ns, self._front_at = time_ns, now
                    self._reached.append((time_ns, now))
                return
