"""Tell a jump of one sender's stamps from lost frames and from a slow network.

A frame's *lag* is its arrival less its stamp. The network can only add to it. So a gap in the
stamps that comes with less lag than has ever been seen is the clock jumping ahead, and stamps that
go back over new content are the clock stepping back. More lag alone is never a clock's doing.
"""

from collections import OrderedDict

import numpy as np

from truephase.arrays import NS

_PACED_FRAMES = 8  # Arrivals say nothing until this many have kept time with their stamps.
_GAP_FRAMES = 8  # For which a gap may yet prove a jump: the first frames after it may be delayed.
_HOST_DRIFT = 1e-4  # A free-running crystal's.
_REMEMBERED = 64
_LEAP_FLAGS = 0x30  # FRACSEC's "pending" and "occurred".
_NEAR_A_LEAP_NS = 60 * NS  # Receivers have been seen to make a leap some seconds early or late.


def allows_a_leap(time_ns: int) -> bool:
    """Tell whether a month ends about then. ITU-R TF.460 puts leap seconds nowhere else."""
    ends_ns = time_ns + np.array([-_NEAR_A_LEAP_NS, _NEAR_A_LEAP_NS])
    before, after = ends_ns.astype("datetime64[ns]").astype("datetime64[M]")
    return bool(before != after)


class StampWatch:
    def __init__(self, period_ns: int, leap_ns: int = 0) -> None:
        self.period_ns = period_ns
        self.skew_ns = 0
        """How far its stamps have jumped ahead, all told."""
        self.leap_ns = leap_ns
        """The leap seconds that it has flagged. Times here run on through them."""
        self._last_ns: int | None = None
        self._last_at = self._jitter_ns = 0.0
        self._floor_ns, self._steady = float("inf"), 0
        self._gap_ns = self._gap_frames = 0
        self._seen: OrderedDict[int, bytes] = OrderedDict()

    @property
    def is_paced(self) -> bool:
        """Whether frames come in real time, as they do not in a fast replay."""
        return self._steady >= min(_PACED_FRAMES, max(8 * NS // self.period_ns, 2))

    def accept_skew(self) -> None:
        """Take the stamps as right after all."""
        self.skew_ns, self._floor_ns, self._steady, self._gap_frames = 0, float("inf"), 0, 0

    def place(self, stamp_ns: int, quality: int, check: bytes, now: float) -> int | None:
        """Return a frame's true time, or None for a repeat. `check` tells contents apart."""
        period, last_ns = self.period_ns, self._last_ns
        step = period if last_ns is None else stamp_ns - last_ns
        if not period // 8 < step < 3 * period // 2:
            leap = quality & _LEAP_FLAGS and abs(abs(step - period) - NS) < period
            if self._seen.get(stamp_ns) == check and not leap:
                return None
            if leap:
                self.leap_ns += NS if step < period else -NS
            elif step > period:
                self._note_gap(step - period)
            elif (
                stamp_ns not in self._seen
                and stamp_ns > next(iter(self._seen), stamp_ns)
                and not self._is_seen_near(stamp_ns)
            ):
                self._seen[stamp_ns] = check  # It was overtaken on the way.
                return stamp_ns - self.skew_ns + self.leap_ns
            else:
                self._step_back(stamp_ns, step - period, now)
        self._seen[stamp_ns] = check
        if len(self._seen) > _REMEMBERED:
            self._seen.popitem(last=False)
        self._weigh_arrival(stamp_ns, now)
        self._last_ns, self._last_at = stamp_ns, now
        return stamp_ns - self.skew_ns + self.leap_ns

    def _is_seen_near(self, stamp_ns: int) -> bool:
        return any(abs(seen - stamp_ns) < self.period_ns // 2 for seen in self._seen)

    def _lag_ns(self, stamp_ns: int, now: float) -> float:
        return now * NS - (stamp_ns - self.skew_ns + self.leap_ns)

    def _jump(self, by_ns: int) -> None:
        self.skew_ns += by_ns
        self.skew_ns *= abs(self.skew_ns) > self.period_ns // 4
        self._gap_frames = 0
        self._seen.clear()

    def _note_gap(self, gap_ns: int) -> None:
        if abs(gap_ns + self.skew_ns) < self.period_ns // 4:  # It is back where it was.
            self._jump(gap_ns)
        elif self.is_paced:
            self._gap_ns, self._gap_frames = gap_ns, _GAP_FRAMES

    def _step_back(self, stamp_ns: int, by_ns: int, now: float) -> None:
        was_silent = (now - self._last_at) * NS > 2 * self.period_ns + self._jitter_ns + NS / 4
        if self.is_paced and was_silent:  # Frames may be missing too, so go by the arrival.
            by_ns = self._whole(self._floor_ns - self._lag_ns(stamp_ns, now), by_ns)
        self._jump(by_ns)

    def _whole(self, jump_ns: float, likeliest_ns: int) -> int:
        """Round what arrivals show to the likeliest jump, or to whole seconds or frames."""
        slack_ns = self.period_ns / 2 + self._jitter_ns
        for candidate_ns in (likeliest_ns, -self.skew_ns, NS * round(jump_ns / NS)):
            if candidate_ns and abs(candidate_ns - jump_ns) < slack_ns:
                return candidate_ns
        return self.period_ns * round(jump_ns / self.period_ns)

    def _weigh_arrival(self, stamp_ns: int, now: float) -> None:
        self._floor_ns += _HOST_DRIFT * (now - self._last_at) * NS
        lag_ns = self._lag_ns(stamp_ns, now)
        early_ns = self._floor_ns - lag_ns
        if self._gap_frames:
            self._gap_frames -= 1
            if early_ns > 0.6 * self.period_ns:
                self._jump(min(self._whole(early_ns, self._gap_ns), self._gap_ns))
            return
        if early_ns > 0:
            self._floor_ns = lag_ns
        if early_ns > 0.3 * self.period_ns:
            self._steady = 0
        elif -early_ns < 2 * self.period_ns or -early_ns < NS // 10:
            self._steady += 1
            self._jitter_ns = max(0.99 * self._jitter_ns, -early_ns)
