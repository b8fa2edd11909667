"""Turn each frame back as it arrives, or say that its angles are in doubt.

The last judged window gives each PMU's offset and a template of its phasors. Each frame is compared
with that template, against the clocks that have run on smoothly. A PMU whose own angles jump far,
while nothing else on the feeder changes, is repaired from that frame on. Any other departure may be
the feeder's or the clock's, so nothing new is turned, and the PMU is in doubt until it is judged.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from truephase.arrays import (
    NS,
    STANDARD_LIMIT_RAD,
    Bools,
    Complexes,
    Floats,
    Scalar,
    by_name,
    squared,
    unit,
    wrap,
)
from truephase.clocks.assessment import Verdict
from truephase.live.ipc.guidance import Guidance
from truephase.measurements.frames import Frames
from truephase.measurements.site import Site

_DOUBT_RAD = 0.6 * STANDARD_LIMIT_RAD  # The rest of the limit is for the tracker's own error.
_DOUBT_SIGMAS, _JUMP_SIGMAS = 4.0, 5.0
_SURE_STEP_RAD = 0.04  # Capacitors and load steps turn a PMU by less, unless shapes change too.
_SHAPE_SIGMAS = 4.0
_VOLTAGE_CHANGE, _CURRENT_CHANGE = 0.01, 0.2
_SMOOTHED_FRAMES, _NOISE_FRAMES = 4, 64
_LEAST_VARIANCE = 1e-10  # In rad^2. Exact values must not make every frame a departure.
_CONTINUOUS_S = 0.25  # For this long, the grid's phase can be foretold to a milliradian.


class Repair(NamedTuple):
    """Frames by PMUs."""

    angle_rad: Floats
    """To take off."""
    is_in_doubt: Bools
    bound_rad: Floats
    """The most by which a frame that is not in doubt may then be off; 0 for the reference."""


class Repairer:
    def __init__(self, site: Site, earlier: "Repairer | None" = None) -> None:
        """`earlier` is that of the site as it was. It passes on what it knew of each PMU."""
        channels = self.channels = site.channels
        self.guidance: Guidance | None = None
        self._firsts = np.flatnonzero(np.diff(channels.pmu, prepend=-1))
        pmus = len(channels.pmu_names)
        self._variance = self._variance_for(
            np.full(len(channels), site.spec.accuracy.pmu_angle / 3)
        )
        """Of one frame's angle against another PMU's: as stated at first, and then as seen."""
        self._last = np.zeros(len(channels), np.complex64)
        self._last_ns, self._jumped_ns = np.zeros((2, pmus), np.int64)
        self._speed: float | None = None
        self._level, self._smoothed, self._last_away = np.zeros((3, pmus))
        self._since_step = np.zeros(pmus, int)
        self._frames = 0
        if earlier is not None and earlier.guidance is not None:
            old = earlier.channels
            self._speed, self._frames = earlier._speed, earlier._frames
            self._last = by_name(earlier._last, old.names, channels.names, 0)
            for key in (
                "_variance",
                "_last_ns",
                "_jumped_ns",
                "_level",
                "_smoothed",
                "_since_step",
            ):
                known, fill = getattr(earlier, key), getattr(self, key)
                setattr(self, key, by_name(known, old.pmu_names, channels.pmu_names, fill))
            self.guide(earlier.guidance)

    def _variance_for(self, angle_sigma_rad: Floats) -> Floats:
        voices = np.maximum(self._by_pmu(1.0 * self.channels.is_voltage), 1)
        variance = 2 * self._by_pmu(self.channels.is_voltage * angle_sigma_rad**2) / voices**2
        return np.asarray(np.maximum(variance, _LEAST_VARIANCE))

    def _by_pmu(self, values: NDArray[Scalar]) -> NDArray[Scalar]:
        return np.asarray(np.add.reduceat(values, self._firsts))

    def guide(self, guidance: Guidance) -> None:
        guidance = self.guidance = guidance.carried(channels := self.channels)
        if not self._frames:
            self._variance = self._variance_for(guidance.angle_sigma_rad)
        leeway = _SHAPE_SIGMAS * guidance.scatter + np.where(
            channels.is_voltage, _VOLTAGE_CHANGE, _CURRENT_CHANGE
        )
        size = squared(guidance.phasors)
        largest = np.where(
            channels.is_voltage,
            channels.largest_of_pmu(size * channels.is_voltage),
            channels.largest_of_pmu(size * ~channels.is_voltage),
        )
        self._allowed = leeway**2 * np.maximum(
            size, 0.09 * np.maximum(largest, channels.typical**2)
        )
        self._matched = np.conj(guidance.phasors) * channels.is_voltage
        self._judged = (guidance.verdict != Verdict.UNKNOWN) & ~guidance.is_shifted
        # A step that came after this window is still ours to follow.
        self._since_step[self._jumped_ns <= guidance.time_ns] = 0
        self._smoothed[self._since_step == 0] = 0
        self._last_away[:] = np.nan

    def judge(self, frames: Frames) -> Repair:
        shape = (len(frames), self._level.size)
        angles, doubt, bound = np.zeros(shape), np.ones(shape, bool), np.zeros(shape)
        unlocked = np.zeros(shape, bool) if frames.unlocked is None else frames.unlocked
        for row, time_ns in enumerate(frames.time_ns.tolist()):
            phasors = frames.phasors[row]
            phasors = np.where(np.isfinite(phasors), phasors, 0)
            jumped = self._own_jumps(time_ns, phasors)
            if self.guidance is not None:
                angles[row], doubt[row], bound[row] = self._frame(
                    self.guidance, time_ns, phasors, jumped, unlocked[row]
                )
        return Repair(angles, doubt, bound)

    def _own_jumps(self, time_ns: int, phasors: Complexes) -> Bools:
        """Mark the PMUs whose angles did not run on from their last frames."""
        total = self._by_pmu(phasors * np.conj(self._last) * self.channels.is_voltage)
        elapsed_s = (time_ns - self._last_ns) / NS
        followed = (total != 0) & (elapsed_s > 0) & (elapsed_s <= _CONTINUOUS_S)
        present = self._by_pmu(np.abs(phasors) * self.channels.is_voltage) > 0
        self._last = np.where(present[self.channels.pmu], phasors, self._last)
        self._last_ns[present] = time_ns
        jumped = np.zeros(followed.size, bool)
        if followed.any():
            advance: Floats = np.angle(total)
            if self.guidance is not None:
                advance = advance - self.guidance.drift_rad_per_s * elapsed_s
            if self._speed is not None:
                limit = np.maximum(_JUMP_SIGMAS * np.sqrt(self._variance), _DOUBT_RAD)
                jumped = followed & (np.abs(wrap(advance - self._speed * elapsed_s)) > limit)
            if jumped[present | (elapsed_s < _CONTINUOUS_S)].all():  # The grid's own phase has.
                jumped, self._speed = jumped & False, None
            if (smooth := followed & ~jumped).any():
                speed = float(np.median(advance[smooth] / elapsed_s[smooth]))
                self._speed = speed if self._speed is None else (3 * self._speed + speed) / 4
            self._jumped_ns[jumped] = time_ns
        return jumped

    def _frame(
        self, guidance: Guidance, time_ns: int, phasors: Complexes, jumped: Bools, unlocked: Bools
    ) -> tuple[Floats, Bools, Floats]:
        pmu, age_s = self.channels.pmu, (time_ns - guidance.time_ns) / NS
        total = self._by_pmu(phasors * self._matched)
        turn, seen = np.angle(total), total != 0
        changed = squared(phasors * unit(-turn)[pmu] - guidance.phasors) > self._allowed
        changed &= (phasors != 0) & (guidance.phasors != 0)
        drifted = guidance.drift_rad_per_s * min(age_s, guidance.trust_s)
        planned = np.where(self._since_step > 0, self._level, guidance.applied_rad + drifted)
        visible = seen & self._judged
        sound = visible & ~unlocked & (self._jumped_ns <= guidance.time_ns)
        sound &= guidance.verdict != Verdict.SPOOFED
        if not sound.any():
            return planned * visible, np.ones(seen.size, bool), guidance.bound_rad
        trusted = sound & (guidance.verdict == Verdict.TRUSTED)
        turns = turn[trusted if trusted.any() else sound]
        common = turns[0] + (np.median(wrap(turns - turns[0])) if turns.size > 1 else 0)
        offset = wrap(guidance.offset_rad + turn - common)

        away = wrap(offset - planned)
        if visible.sum() == 1:  # Alone in its frame, it is as it last was beside the others.
            away = self._smoothed
        sigma = np.sqrt(self._variance)
        step = jumped & visible & (np.abs(away) > np.maximum(_SURE_STEP_RAD, _JUMP_SIGMAS * sigma))
        if step.any() and not changed.any():
            self._since_step[step], self._smoothed[step] = 1, 0
            is_back = np.abs(offset) < np.maximum(_DOUBT_RAD, _DOUBT_SIGMAS * sigma)
            planned = np.where(step, offset * ~is_back, planned)
            away = wrap(offset - planned)
        following = visible & (self._since_step > 0) & (planned != 0)
        self._level = planned
        if (
            following.any() and not changed.any()
        ):  # Average the noise of the step's first frame away.
            near = following & (np.abs(away) < _JUMP_SIGMAS * sigma)
            self._since_step += near
            self._level = planned + near * away / np.maximum(self._since_step, 1)

        self._learn_noise(np.where(visible, away, np.nan))
        self._smoothed += visible * (away - self._smoothed) / _SMOOTHED_FRAMES
        # An exponential mean over n frames has 1 / (2n - 1) of one frame's variance.
        limits = np.maximum(
            _DOUBT_RAD, _DOUBT_SIGMAS * sigma * [[1], [(2 * _SMOOTHED_FRAMES - 1) ** -0.5]]
        )
        doubt = (np.abs(away) > limits[0]) | (np.abs(self._smoothed) > limits[1])
        doubt |= ~visible | (guidance.sigma_rad > _DOUBT_RAD) | (abs(age_s) > guidance.trust_s)
        since_rad = np.maximum(np.abs(self._smoothed), np.abs(away) - _DOUBT_SIGMAS * sigma)
        bound = guidance.bound_rad + since_rad * (guidance.bound_rad > 0)
        # A PMU in doubt may be right again, and then it must not be turned.
        return planned * (visible & (np.abs(away) <= np.abs(offset) + limits[0])), doubt, bound

    def _learn_noise(self, away: Floats) -> None:
        """From the change between frames, clipped so that steps do not count."""
        squares = np.minimum((away - self._last_away) ** 2 / 2, 9 * self._variance)
        self._frames += 1
        gain = max(1 / _NOISE_FRAMES, 1 / (4 + self._frames))
        self._variance = np.where(
            np.isnan(squares),
            self._variance,
            self._variance + gain * (squares + _LEAST_VARIANCE - self._variance),
        )
        # The reference's own departure is zero by definition; it is as noisy as the others.
        self._variance = np.maximum(self._variance, np.median(self._variance) / 2)
        self._last_away = np.where(np.isnan(away), self._last_away, away)
