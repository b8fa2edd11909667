"""Hold a recording's offsets back until no count of cycles can change them, and amend them."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from truephase.arrays import NS, Bools, Floats, Ints, wrap
from truephase.clocks.assessment import Verdict
from truephase.cycles.corrections import Shift, lateness_s, merged_shifts
from truephase.cycles.dating import KEPT_S
from truephase.events.episodes import Event
from truephase.tracking.counting import KEPT_ROWS
from truephase.tracking.tracker import Offsets, Tracked


def joined_events(events: list[Event]) -> list[Event]:
    """Let each shift take in the episodes that it proved to have spanned.

    Before its cycles are counted, the grid's wander may take its angle through zero and end one.
    """
    joined: list[Event] = []
    last_of: dict[str, int] = {}
    for event in sorted(events, key=lambda event: -event.end_ns):
        later = joined[last_of[event.pmu]] if event.pmu in last_of else None
        if event.kind == "spoofed" and later and later.start_ns <= event.end_ns:
            start_ns = min(later.start_ns, event.start_ns)
            joined[last_of[event.pmu]] = replace(later, start_ns=start_ns)
            continue
        if event.kind == "spoofed":
            last_of[event.pmu] = len(joined)
        joined.append(event)
    return joined


class Hindsight:
    """A shift is counted some time after it began, and its end may be found as late."""

    def __init__(self, trusted: Bools, frequency_hz: float) -> None:
        self._trusted, self._speed = trusted, 2 * np.pi * frequency_hz
        self._held: list[NDArray[Any]] = []
        """The columns of `Offsets`; each window's last frame; the angle that it was turned by."""
        self._shifts: tuple[Shift, ...] = ()
        self._doubts: list[Shift] = []

    def add(self, tracked: Tracked) -> Offsets:
        """Take the next windows; return the earlier ones that are now final."""
        opening = np.flatnonzero(tracked.assessment.opens_window)
        last_ns = np.maximum.reduceat(tracked.assessment.windows.last_ns, opening)
        new = [*vars(tracked.offsets).values(), last_ns, tracked.decisions.applied_rad[opening]]
        self._held = (
            list(map(np.concatenate, zip(self._held, new, strict=True))) if self._held else new
        )
        self._shifts = merged_shifts((*self._shifts, *tracked.corrections.shifts))
        self._doubts += tracked.doubts
        time_ns = self._held[0]
        old = int(np.searchsorted(time_ns, time_ns[-1] - round(KEPT_S * NS))) - 1
        # A count may use as many rows as it keeps, and be made as many later.
        return self._release(max(min(old, len(time_ns) - 2 * KEPT_ROWS), 0))

    def flush(self) -> Offsets | None:
        """Return the rest, since no more will come."""
        return self._release(len(self._held[0])) if self._held else None

    def _release(self, count: int) -> Offsets:
        *columns, last_ns, turned_rad = (values[:count].copy() for values in self._held)
        self._held = [values[count:] for values in self._held]
        offsets = Offsets(*columns)
        if count:
            for pmu in {shift.pmu for shift in self._shifts}:
                self._amend(offsets, last_ns, turned_rad[:, pmu], pmu)
            for doubt in self._doubts:
                rows = (last_ns >= doubt.first_ns) & (offsets.time_ns <= doubt.last_ns)
                offsets.total_rad[rows, doubt.pmu] = np.nan
            self._shifts = tuple(shift for shift in self._shifts if shift.last_ns > last_ns[-1])
            self._doubts = [doubt for doubt in self._doubts if doubt.last_ns > last_ns[-1]]
        return offsets

    def _amend(self, offsets: Offsets, last_ns: Ints, turned_rad: Floats, pmu: int) -> None:
        shifts = [shift for shift in self._shifts if shift.pmu == pmu]
        ends = self._speed * np.array([lateness_s(shifts, t) for t in (offsets.time_ns, last_ns)])
        offset, verdict, total = (
            values[:, pmu] for values in (offsets.offset_rad, offsets.verdict, offsets.total_rad)
        )
        shifted = (np.abs(ends) > 0).any(axis=0) & np.isfinite(offset)
        whole = shifted & (np.abs(ends[1] - ends[0]) < np.pi)
        verdict[shifted], total[shifted] = Verdict.SPOOFED, np.nan
        total[whole] = ends.mean(axis=0)[whole]
        offset[whole] = wrap(total[whole])
        right = (ends == 0).all(axis=0) & (verdict == Verdict.SPOOFED)
        verdict[right] = Verdict.TRUSTED if self._trusted[pmu] else Verdict.CLEAN
        offset[right] = total[right] = wrap(turned_rad[right]) * ~self._trusted[pmu]
