"""An episode while it is being followed, and the event that it becomes."""

import hashlib
import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from truephase.arrays import NS, STANDARD_LIMIT_RAD, Floats, microseconds
from truephase.errors import listed
from truephase.events.shapes import Shape, shape_of

Kind = Literal["spoofed", "fault", "feeder"]

LEAST_FRAMES = 3
"""Anything shorter is a spike, not an episode."""

TOGETHER = "all the other PMUs moved by the same angle, so the trusted clock may be the spoofed one"
IN_DOUBT = "as many clocks stayed as moved, so it may be the others that are wrong"
OVERRULED = "ended by an operator's override"
ONGOING = "; still on at the last frame"
_KEPT_POINTS = 512  # Enough to show a shape, and few enough to store with each window.
_KEPT_CAUSES = 64  # Texts hold numbers, so they could otherwise pile up without end.
_WHOLE_SECOND_S = 1e-3  # Far less than a cycle, so that only one count can match.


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
    peak_total_us: float | None = None
    """The peak with its whole cycles, as far as they are known."""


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
    shape: Shape | None = None
    """A sawtooth, if one was seen before merging blurred it."""
    drifts: tuple[int, float, float] = (0, 0.0, 0.0)
    """The count of rows, and sums of the drift within each and of its sign."""
    shifted: bool = False
    """Whether the PMU's values came from another time, so that they could not fit the others'."""
    rough_s: float = 0.0
    """How far off they plainly are, to a quarter of a second, while cycles are in doubt."""
    from_the_start: bool = False
    """Whether the shift was there when the level was learned, which then means nothing."""
    onset_ns: int = 0
    """When the tracker now holds the error to have begun, or 0 if that is not known."""
    overruled: bool = False
    """Whether an operator's override ended it."""
    in_own_voltages: bool = False
    """Whether a fault shows among the PMU's own voltages, which no shift in time can part."""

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

    def note_drifts(self, drift_rad_per_s: Floats) -> None:
        rows, total, signs = self.drifts
        total, signs = total + drift_rad_per_s.sum(), signs + np.sign(drift_rad_per_s).sum()
        self.drifts = rows + drift_rad_per_s.size, float(total), float(signs)

    def add_point(self, time_ns: int, offset_rad: float, variance: float) -> None:
        """An offset within half a cycle is taken to be on the last point's turn of the circle."""
        seconds, weight = (time_ns - self.start_ns) / NS, 1 / max(variance, 1e-14)
        if self.points:
            last = self.points[-1]
            if abs(offset_rad) <= math.pi and abs(last[1]) < 3 * math.pi:
                offset_rad += math.tau * round((last[1] - offset_rad) / math.tau)
            if seconds - last[0] < self.spacing_s:
                self.points[-1] = _merged(last, [seconds, offset_rad, weight])
                return
        self.points.append([seconds, offset_rad, weight])
        if len(self.points) >= _KEPT_POINTS:
            if not self.spacing_s and (seen := shape_of(np.array(self.points))).kind == "sawtooth":
                self.shape = seen
            self.points = list(map(_merged, self.points[::2], self.points[1::2]))
            self.spacing_s = seconds / _KEPT_POINTS

    def note_levels(self, level_rad: Floats, sigma_rad: Floats) -> None:
        """Keep the largest level, favouring well-averaged ones so that noise does not set it."""
        merit = np.nan_to_num(np.abs(level_rad) - 3 * sigma_rad, nan=-np.inf)
        if merit.max() > self.peak_merit:
            self.peak_rad, self.peak_merit = float(level_rad[merit.argmax()]), float(merit.max())

    def begin_at(self, since_ns: int) -> None:
        """Move the start back to this time, if it is later."""
        if (earlier_s := (self.start_ns - since_ns) / NS) > 0:
            self.start_ns, self.earliest_ns = since_ns, min(since_ns, self.earliest_ns)
            self.points = [[seconds + earlier_s, *rest] for seconds, *rest in self.points]

    def recount(self, since_ns: int, until_ns: int, first_rad: float, last_rad: float) -> None:
        """Replace what was seen since a time, which had the grid's wander in it, with a line."""
        self.begin_at(since_ns)
        start_s, stop_s = ((time_ns - self.start_ns) / NS for time_ns in (since_ns, until_ns))
        weight = min((point[2] for point in self.points), default=1e6)
        self.points = [point for point in self.points if point[0] < start_s]
        if len(self.points) < 4:  # Too few to have been another error.
            self.points, self.peak_merit, self.shape = [], -1e9, None
        ends = np.linspace([start_s, first_rad, weight], [stop_s, last_rad, weight], 8)
        self.points += ends.tolist()

    def _described(self, frequency_hz: float) -> tuple[Shape, float, list[str]]:
        """Return the shape, the peak in rad with its cycles, and what there is to say."""
        points, peak = np.reshape(self.points, (-1, 3)), self.peak_rad
        shape, us_per_rad = self.shape or shape_of(points), microseconds(1.0, frequency_hz)
        rows, total, signs = self.drifts
        if shape.kind in ("step", "irregular") and rows > 3 and abs(signs) > 0.6 * rows and total:
            # It climbs within each window and gets nowhere, so it resets as often.
            slope, level = total / abs(signs), float(np.median(points[:, 1]))
            if (period_s := abs(2 * level / slope)) < 3 * np.ptp(points[:, 0]) / rows:
                shape, peak = Shape("sawtooth", slope, round(period_s, 1)), 2 * level
            elif abs(slope) * points[-1, 0] > abs(peak) / 2:
                shape = Shape("ramp", slope)  # The points alone are too noisy to show its line.
        if shape.kind != "step":  # The running level lags behind these.
            peak = max(peak, float(points[np.abs(points[:, 1]).argmax(), 1]), key=abs)
        size, rate = (
            duration_text(peak * us_per_rad),
            f"{shape.drift_rad_per_s * us_per_rad:.3g} us/s",
        )
        seconds = peak * us_per_rad / 1e6
        whole = round(seconds) and abs(seconds - round(seconds)) < _WHOLE_SECOND_S
        text = {
            "step": f"step of {size}" + ": whole seconds, as from a leap second" * bool(whole),
            "ramp": f"ramp of {rate}, to {size}",
            "sawtooth": f"sawtooth of {rate} that resets every {shape.time_s:.3g} s, to {size}",
            "glitch": f"glitch of {size} that dies away, to half in {shape.time_s:.3g} s",
            "irregular": f"irregular offset of up to {size}, perhaps with whole cycles besides",
        }[shape.kind]
        if self.rough_s and not self.shifted:
            text = f"shift of about {self.rough_s:g} s, whose cycles could not be counted"
        past = abs(peak) > STANDARD_LIMIT_RAD or self.rough_s
        parts = [text, f"{'past' if past else 'within'} the standard's limit"]
        if self.unlocked_frames:
            parts.append("the PMU admitted lost lock")
        if self.companions:
            parts.append(f"moved with {listed(self.companions)}")
        if self.together or self.in_doubt:
            parts.append(TOGETHER if self.together else IN_DOUBT)
        if self.from_the_start:
            parts.append("there from the start")
        return shape, peak, parts

    def event(self, frequency_hz: float, *, ongoing: bool) -> Event:
        start_ns, drift, peak, total_us = self.start_ns, 0.0, 0.0, None
        if self.kind != "spoofed":
            parts = sorted(self.causes, key=lambda cause: -self.causes[cause])[:1]
        else:
            shape, peak, parts = self._described(frequency_hz)
            total_us = float(microseconds(peak, frequency_hz))
            if shape.kind == "ramp":
                drift, start_ns = shape.drift_rad_per_s, start_ns + round(shape.time_s * 1e6) * 1000
                start_ns = self.onset_ns or start_ns
                peak = min(max(peak, -math.pi), math.pi)
            start_ns = max(self.earliest_ns, min(start_ns, self.found_ns))
        parts += [OVERRULED] * self.overruled
        return Event(
            self.pmu,
            self.kind,
            start_ns,
            self.end_ns,
            math.remainder(peak, math.tau),
            drift,
            "; ".join(parts) + ONGOING * ongoing,
            ongoing,
            event_id(self.pmu, self.kind, self.found_ns),
            total_us,
        )


def duration_text(us: float) -> str:
    if abs(us) < 1e4:
        return f"{us:.1f} us"
    return f"{us / 1e3:.3f} ms" if abs(us) < 999e3 else f"{us / 1e6:.6f} s"


def _merged(first: list[float], second: list[float]) -> list[float]:
    weight = first[2] + second[2]
    return [*((first[k] * first[2] + second[k] * second[2]) / weight for k in (0, 1)), weight]
