"""Clock events that the relay saw in the stamps, joined with what the tracker finds.

The relay puts such frames back at their true instants, so the tracker sees only what is left: the
part of the jump that is less than a frame.
"""

import json
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from truephase.arrays import NS, Floats, Ints, wrap
from truephase.clocks.assessment import Verdict
from truephase.events.episodes import ONGOING, Event, duration_text, event_id
from truephase.formats.recordings.stamps import named_shift
from truephase.live.transport.aligner import STRAY_FRAMES
from truephase.live.transport.stamps import allows_a_leap
from truephase.measurements.site import Site
from truephase.tracking.outputs import Offsets

_SLACK_NS = 5 * NS  # The tracker's own episode may begin and end a few windows from the jump.


@dataclass
class Jump:
    pmu: str
    start_ns: int
    end_ns: int
    late_s: float
    """The largest."""
    frames: int = 0
    is_over: bool = False
    changes: list[tuple[int, float]] = field(default_factory=list)


def leap_event(time_ns: int, seconds: int) -> Event:
    """Return the one event of a second by which all the stamps went back, or forward."""
    detail = f"the PMUs' stamps went {'back' if seconds > 0 else 'forward'} by 1 s together, and "
    if allows_a_leap(time_ns):
        detail += "time follows them: a leap second that no PMU flagged"
    else:
        detail += (
            "time follows them as for a leap second; but UTC has none on this date, so check their "
            "receivers against another clock"
        )
    return Event("", "feeder", time_ns, time_ns, 0, 0, detail, False, event_id("", "leap", time_ns))


class Restamped:
    def __init__(self, site: Site, saved: str | None = None) -> None:
        self.site = site
        self._place = {name: pmu for pmu, name in enumerate(site.pmu_names)}
        jumps = [Jump(**own) for own in json.loads(saved or "[]")]
        self._open = {self._place[jump.pmu]: jump for jump in jumps if jump.pmu in self._place}
        self._recent: list[Jump] = []
        self._untold: list[Jump] = []

    def save(self) -> str:
        return json.dumps([asdict(jump) for jump in self._open.values()])

    def take(self, time_ns: Ints, present: Floats, late_s: Floats) -> None:
        """`present` and `late_s` are frames by PMUs."""
        for pmu in {*self._open, *np.flatnonzero(late_s.any(axis=0)).tolist()}:
            rows = present[:, pmu] > 0
            for at_ns, late in zip(time_ns[rows].tolist(), late_s[rows, pmu].tolist(), strict=True):
                if late:
                    self._extend(pmu, at_ns, late)
                elif (jump := self._open.pop(pmu, None)) and jump.frames >= STRAY_FRAMES:
                    jump.is_over = True
                    self._recent = [*self._recent[-len(self.site.pmu_names) :], jump]
                    self._untold.append(jump)

    def _extend(self, pmu: int, at_ns: int, late_s: float) -> None:
        jump = self._open.setdefault(pmu, Jump(self.site.pmu_names[pmu], at_ns, at_ns, late_s))
        jump.end_ns, jump.frames = at_ns, jump.frames + 1
        jump.late_s = max(jump.late_s, late_s, key=abs)
        if not jump.changes or abs(jump.changes[-1][1] - late_s) > 1e-4:
            jump.changes = [*jump.changes[-64:], (at_ns, late_s)]

    def _jumps(self) -> list[Jump]:
        return self._recent + [
            episode for episode in self._open.values() if episode.frames >= STRAY_FRAMES
        ]

    def offsets(self, offsets: Offsets, window_s: float) -> Offsets:
        """Return `offsets` with the jumps in them."""
        if not (jumps := self._jumps()):
            return offsets
        verdict, offset, total = (
            offsets.verdict.copy(),
            offsets.offset_rad.copy(),
            offsets.total_rad.copy(),
        )
        time_ns, speed = offsets.time_ns, 2 * np.pi * self.site.frequency_hz
        for jump in jumps:
            rows = (time_ns + round(window_s * NS) > jump.start_ns) & (time_ns <= jump.end_ns)
            since_ns, late_s = zip(*jump.changes, strict=True)
            added = (
                speed
                * np.array(late_s)[
                    np.maximum(np.searchsorted(since_ns, time_ns[rows], "right") - 1, 0)
                ]
            )
            cells = rows, self._place[jump.pmu]
            left = np.where(
                verdict[cells] == Verdict.SPOOFED, total[cells], np.nan_to_num(total[cells])
            )
            total[cells], verdict[cells] = added + left, Verdict.SPOOFED
            offset[cells] = wrap(added + np.nan_to_num(offset[cells]))
        # Where the tracker had no verdict, nothing limits what is left of the angle.
        bound = np.where(
            (verdict != offsets.verdict) & np.isnan(offsets.bound_rad), np.pi, offsets.bound_rad
        )
        return replace(
            offsets, offset_rad=offset, verdict=verdict, total_rad=total, bound_rad=bound
        )

    def events(self, tracked: list[Event]) -> list[Event]:
        """Return the jumps' events with the tracker's, less those that are the same."""
        kept = [
            event
            for event in tracked
            if event.kind != "spoofed"
            or not any(
                jump.pmu == event.pmu
                and jump.start_ns - NS // 2
                <= event.start_ns
                <= jump.end_ns + _SLACK_NS * jump.is_over
                and event.end_ns <= jump.end_ns + _SLACK_NS
                for jump in self._jumps()
            )
        ]
        jumps, self._untold = self._untold + [j for j in self._jumps() if not j.is_over], []
        return sorted(kept + [self._event(jump) for jump in jumps], key=lambda event: event.ongoing)

    def _event(self, jump: Jump) -> Event:
        name, late_s = jump.pmu, jump.late_s
        whole = round(late_s) and abs(late_s - round(late_s)) < 1e-3
        cause = named_shift(-late_s) or ("whole seconds" if whole else None)
        parts = [f"step of {duration_text(1e6 * late_s)}" + (f": {cause}" if cause else "")]
        parts += ["past the standard's limit", "its stamps jumped against their arrival"]
        return Event(
            name,
            "spoofed",
            jump.start_ns,
            jump.end_ns,
            float(wrap(2 * np.pi * self.site.frequency_hz * late_s)),
            0.0,
            "; ".join(parts) + ONGOING * (not jump.is_over),
            not jump.is_over,
            event_id(name, "stamps", jump.start_ns),
            1e6 * late_s,
        )
