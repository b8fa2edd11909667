"""Turn each frame back as it arrives, without waiting for its window to be judged.

The last judged window gives each PMU's offset and a template of its phasors. A frame that has
turned against the template, while its shape and the reference's have not changed, shows a step
of that PMU's clock, and is repaired from that frame on.
"""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import NS, Bools, Complexes, Floats, Ints, squared, unit, wrap
from truephase.clocks.assessment import Verdict
from truephase.engine import Block
from truephase.measurements.channels import Channels
from truephase.measurements.frames import Frames

_STEP_SIGMAS = 5.0
_LEAST_STEP_RAD = 0.012
_SHAPE_SIGMAS = 4.0
_VOLTAGE_CHANGE, _CURRENT_CHANGE = 0.01, 0.2
_LONGEST_DRIFT_S = 5.0


@dataclass(frozen=True, eq=False)
class Guidance:
    """The last piece of the last judged window."""

    time_ns: int
    phasors: Complexes
    verdict: Ints
    offset_rad: Floats
    applied_rad: Floats
    drift_rad_per_s: Floats

    @staticmethod
    def of(block: Block, held_rad: Floats) -> "Guidance":
        """`held_rad` is each PMU's offset in an open episode."""
        windows, decisions = block.tracked.assessment.windows, block.tracked.decisions
        verdict = decisions.verdict[-1].astype(int)
        applied = np.where(verdict == Verdict.UNKNOWN, held_rad, wrap(decisions.applied_rad[-1]))
        return Guidance(
            int(windows.first_ns[-1] + windows.last_ns[-1]) // 2,
            windows.phasors[-1],
            verdict,
            wrap(decisions.offset_rad[-1]),
            applied,
            decisions.drift_rad_per_s[-1],
        )


class Repairer:
    def __init__(self, channels: Channels, angle_sigma_rad: Floats, scatter: Floats) -> None:
        self.channels = channels
        self.guidance: Guidance | None = None
        self._voltages = channels.membership * channels.is_voltage[:, None]
        self._variance = angle_sigma_rad**2
        self._leeway = _SHAPE_SIGMAS * scatter + np.where(
            channels.is_voltage, _VOLTAGE_CHANGE, _CURRENT_CHANGE
        )
        pmus = len(channels.pmu_names)
        self._applied, self._level = np.zeros((2, pmus))
        self._since_step = np.zeros(pmus, int)
        self._stepped_ns = np.zeros(pmus, np.int64)

    def guide(self, guidance: Guidance) -> None:
        self.guidance = guidance
        self._matched = (
            np.conj(guidance.phasors)[:, None]
            * self._voltages
            / self.channels.typical[:, None] ** 2
        )
        self._allowed = self._leeway**2 * np.maximum(
            squared(guidance.phasors), (0.3 * self.channels.typical) ** 2
        )
        self._judged: Bools = np.isin(guidance.verdict, [Verdict.CLEAN, Verdict.SPOOFED])
        self._trusted: Bools = guidance.verdict == Verdict.TRUSTED
        # A step that came after this window is still ours to follow.
        self._since_step[self._stepped_ns <= guidance.time_ns] = 0

    def angles(self, frames: Frames) -> Floats:
        """Return frames by PMUs: the angle to take off each."""
        angles = np.zeros((len(frames), self._applied.size))
        if self.guidance is not None:
            for row, (time_ns, phasors) in enumerate(
                zip(frames.time_ns.tolist(), frames.phasors, strict=True)
            ):
                angles[row] = self._applied = self._frame(self.guidance, time_ns, phasors)
        return angles

    def _frame(self, guidance: Guidance, time_ns: int, phasors: Complexes) -> Floats:
        channels = self.channels
        known = np.isfinite(phasors) & (guidance.phasors != 0)
        phasors = np.where(known, phasors, 0)
        turn, voices = np.angle(phasors @ self._matched), known @ self._voltages
        variance = (known * self._variance) @ self._voltages / np.maximum(voices, 1) ** 2
        changed = known & (
            squared(phasors * unit(-turn)[channels.pmu] - guidance.phasors) > self._allowed
        )
        steady = (voices > 0) & (changed @ channels.membership == 0)
        drifted = guidance.drift_rad_per_s * min(
            (time_ns - guidance.time_ns) / NS, _LONGEST_DRIFT_S
        )
        planned = np.where(self._since_step > 0, self._applied, guidance.applied_rad + drifted)
        if not (references := steady & self._trusted).any():
            return planned
        reference = int(references.argmax())
        sigma = np.sqrt(variance + variance[reference])
        seen = np.nan_to_num(guidance.offset_rad) + turn - turn[reference]
        following, visible = self._since_step > 0, steady & self._judged
        change = wrap(
            seen - np.where(following, self._level, np.nan_to_num(guidance.offset_rad) + drifted)
        )
        step = visible & (np.abs(change) > np.maximum(_STEP_SIGMAS * sigma, _LEAST_STEP_RAD))
        self._stepped_ns[step] = time_ns
        self._since_step = np.where(step, 1, self._since_step + (following & visible))
        # A short memory, so that a fast ramp is followed too.
        level = np.where(step, seen, self._level + change / np.clip(self._since_step, 1, 8))
        following = visible & (self._since_step > 0)
        self._level = np.where(following, wrap(level), self._level)
        needed = np.maximum(
            4 * sigma / np.sqrt(np.clip(self._since_step, 1, 8)), _LEAST_STEP_RAD / 2
        )
        return np.where(following, self._level * (np.abs(self._level) > needed), planned)
