"""An episode while it is being followed, and the event that it becomes."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from truephase.arrays import NS, Floats, microseconds

Kind = Literal["spoofed", "fault"]

LEAST_FRAMES = 3
"""Anything shorter is a spike, not an episode."""

TOGETHER = "all the other PMUs moved by the same angle, so the trusted clock may be the spoofed one"
ONGOING = "; still on at the last frame"
_KEPT_POINTS = 512
_RAMP_SIGMAS = 5.0


@dataclass(frozen=True)
class Event:
    """One episode of one PMU: a row of `events.csv`."""

    pmu: str
    kind: Kind
    start_ns: int
    end_ns: int
    """The last frame of the episode, or the last one seen while it is `ongoing`."""
    peak_offset_rad: float
    drift_rad_per_s: float
    """The slope of a ramp's rise; 0 for a step and for a fault."""
    detail: str
    ongoing: bool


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
    baseline_rad: float = 0.0
    """The offset before the onset, which is the standing error."""
    frames: int = 0
    together_frames: int = 0
    peak_rad: float = 0.0
    peak_merit: float = -1e9
    causes: dict[str, int] = field(default_factory=dict)
    points: list[list[float]] = field(default_factory=list)
    """[seconds from the start, unwrapped offset, weight], merged in pairs as they pile up."""
    spacing_s: float = 0.0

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
        if self.kind == "fault":
            parts = sorted(self.causes, key=lambda cause: -self.causes[cause])[:1]
        else:
            points = np.reshape(self.points, (-1, 3))
            drift, onset_s = _ramp(points - [0, self.baseline_rad, 0])
            start_ns += round(onset_s * 1e6) * 1000
            start_ns = max(self.earliest_ns, min(start_ns, self.found_ns))
            if drift and abs(top := points[np.abs(points[:, 1]).argmax(), 1]) <= np.pi:
                peak = float(top)  # The running level lags behind a ramp.
            shape = f"ramp of {drift * us_per_rad:.3g} us/s, to" if drift else "step of"
            parts = [f"{shape} {peak * us_per_rad:.1f} us"]
            if 2 * self.together_frames > self.frames:
                parts.append(TOGETHER)
        return Event(
            self.pmu,
            self.kind,
            start_ns,
            self.end_ns,
            peak,
            drift,
            "; ".join(parts) + ONGOING * ongoing,
            ongoing,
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
