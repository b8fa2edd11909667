"""An episode while it is being followed, and the event that it becomes."""

import hashlib
import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from truephase.arrays import NS, Floats, microseconds

Kind = Literal["spoofed", "fault", "feeder"]

TOGETHER = "all the other PMUs moved by the same angle, so the trusted clock may be the spoofed one"
ONGOING = "; still on at the last frame"
_KEPT_POINTS = 512
_KEPT_CAUSES = 64
_RAMP_SIGMAS = 5.0


@dataclass(frozen=True)
class Event:
    """One episode of one PMU or of the feeder: a row of `events.csv`."""

    pmu: str
    """Empty for the kind `feeder`."""
    kind: Kind
    start_ns: int
    end_ns: int
    """The last frame of the episode, or the last one seen while it is `ongoing`."""
    peak_offset_rad: float
    drift_rad_per_s: float
    """The slope of a ramp's rise; 0 for a step and for a fault."""
    detail: str
    ongoing: bool
    id: str = ""
    """It never changes, though a ramp's start may as more of it is seen."""


def event_id(pmu: str, kind: str, found_ns: int) -> str:
    """It begins with letters, so that no spreadsheet takes it for a number."""
    return f"{kind[:2]}-{hashlib.sha256(f'{pmu} {found_ns}'.encode()).hexdigest()[:12]}"


@dataclass
class Episode:
    """Plain values only, so that it can be stored and carried on after a restart."""

    pmu: str
    kind: Kind
    start_ns: int
    end_ns: int
    earliest_ns: int
    found_ns: int
    """A ramp's onset is put between these two."""
    frames: int = 0
    unlocked_frames: int = 0
    together: bool = False
    companions: list[str] = field(default_factory=list)
    by_own_jump: bool = False
    in_doubt: bool = False
    peak_rad: float = 0.0
    peak_merit: float = -1e9
    causes: dict[str, int] = field(default_factory=dict)
    points: list[list[float]] = field(default_factory=list)
    """[seconds from the start, unwrapped offset, weight], merged in pairs as they pile up."""
    spacing_s: float = 0.0

    @staticmethod
    def at(pmu: str, kind: Kind, now_ns: int) -> "Episode":
        return Episode(pmu, kind, now_ns, now_ns, now_ns, now_ns)

    def extend(self, last_ns: int, frames: int, unlocked: bool = False) -> None:
        self.end_ns = last_ns
        self.frames += frames
        self.unlocked_frames += frames * unlocked

    def note_cause(self, cause: str) -> None:
        if cause in self.causes or len(self.causes) < _KEPT_CAUSES:
            self.causes[cause] = self.causes.get(cause, 0) + 1

    def slope_rad_per_s(self) -> float:
        """Return the slope of a ramp, or 0."""
        return _ramp(np.reshape(self.points, (-1, 3)))[0]

    def add_point(self, time_ns: int, offset_rad: float, variance: float) -> None:
        seconds, weight = (time_ns - self.start_ns) / NS, 1 / max(variance, 1e-14)
        if self.points:
            last = self.points[-1]
            offset_rad += 2 * np.pi * round((last[1] - offset_rad) / (2 * np.pi))
            if seconds - last[0] < self.spacing_s:
                self.points[-1] = _merged(last, [seconds, offset_rad, weight])
                return
        self.points.append([seconds, offset_rad, weight])
        if len(self.points) >= _KEPT_POINTS:
            self.points = list(map(_merged, self.points[::2], self.points[1::2]))
            self.spacing_s = seconds / _KEPT_POINTS

    def note_level(self, level_rad: float, sigma_rad: float) -> None:
        """Keep the largest level, favouring well-averaged ones so that noise does not set it."""
        if (merit := abs(level_rad) - 3 * sigma_rad) > self.peak_merit:
            self.peak_rad, self.peak_merit = level_rad, merit

    def event(self, frequency_hz: float, *, ongoing: bool) -> Event:
        start_ns, drift, peak = self.start_ns, 0.0, self.peak_rad
        us_per_rad = microseconds(1.0, frequency_hz)
        if self.kind != "spoofed":
            parts = sorted(self.causes, key=lambda cause: -self.causes[cause])[:1]
        else:
            points = np.reshape(self.points, (-1, 3))
            drift, onset_s = _ramp(points)
            start_ns += round(onset_s * 1e6) * 1000
            start_ns = max(self.earliest_ns, min(start_ns, self.found_ns))
            if drift:  # The running level lags behind a ramp.
                peak = float(points[np.abs(points[:, 1]).argmax(), 1])
            shape = f"ramp of {drift * us_per_rad:.3g} us/s, to" if drift else "step of"
            parts = [f"{shape} {peak * us_per_rad:.1f} us"]
            if self.together:
                parts.append(TOGETHER)
        return Event(
            self.pmu,
            self.kind,
            start_ns,
            self.end_ns,
            float(np.clip(peak, -math.pi, math.pi)),
            drift,
            "; ".join(parts) + ONGOING * ongoing,
            ongoing,
            event_id(self.pmu, self.kind, self.found_ns),
        )


def _merged(first: list[float], second: list[float]) -> list[float]:
    weight = first[2] + second[2]
    return [*((first[k] * first[2] + second[k] * second[2]) / weight for k in (0, 1)), weight]


def _ramp(points: Floats) -> tuple[float, float]:
    """Fit the rise with a line; return its slope and when it left zero, or zeros for a step."""
    if len(points) < 4:
        return 0.0, 0.0
    size = np.abs(points[:, 1])
    top = float((size - 2 / np.sqrt(points[:, 2])).max())
    time, offset, weight = points[: int((size >= 0.95 * top).argmax()) + 1].T
    if len(time) < 4:
        return 0.0, 0.0
    middle, level = np.average(time, weights=weight), np.average(offset, weights=weight)
    lever = weight @ (time - middle) ** 2
    slope = weight @ ((time - middle) * offset) / lever
    left = weight @ (offset - level - slope * (time - middle)) ** 2
    explained = slope**2 * lever
    # Two steps in a row are no ramp: a line leaves much of them unexplained.
    straight = left < 3 * len(time) + explained / 50
    rises = abs(slope) * (time[-1] - time[0]) > 0.3 * top and slope * level > 0
    if explained > _RAMP_SIGMAS**2 and straight and rises:
        return float(slope), float(middle - level / slope)
    return 0.0, 0.0
