"""What the analysis tells the relay to repair by."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from truephase.arrays import Bools, Complexes, Floats, Ints, by_name, wrap
from truephase.clocks.assessment import Verdict
from truephase.engine import Block, Engine
from truephase.measurements.channels import Channels

_LEAST_TRUST_S = 6.0  # Twice the three windows that a judgement may take.
_BY_CHANNEL = ("phasors", "angle_sigma_rad", "scatter")


@dataclass(frozen=True, eq=False)
class Guidance:
    """The last piece of the last judged window. Arrays are by PMU, but for the first three."""

    time_ns: int
    pmus: tuple[str, ...]
    channels: tuple[str, ...]
    phasors: Complexes
    angle_sigma_rad: Floats
    scatter: Floats
    """The noise of one frame, as stated or calibrated."""
    verdict: Ints
    offset_rad: Floats
    sigma_rad: Floats
    bound_rad: Floats
    applied_rad: Floats
    drift_rad_per_s: Floats
    is_shifted: Bools
    """Whether the PMU's values are from another instant, which turning cannot mend."""
    accepted_ns: Ints
    """The acceptances that the window was judged under."""
    trust_s: float
    """How long it can be gone by."""

    @staticmethod
    def of(block: Block, engine: Engine, spacing_s: float) -> "Guidance":
        windows, decisions = block.tracked.assessment.windows, block.tracked.decisions
        verdict, applied = decisions.verdict[-1].astype(int), wrap(decisions.applied_rad[-1])
        spoofed = verdict == Verdict.SPOOFED
        return Guidance(
            int(windows.first_ns[-1] + windows.last_ns[-1]) // 2,
            engine.site.pmu_names,
            engine.site.channel_names,
            windows.phasors[-1],
            engine.errors.angle_sigma_rad,
            engine.errors.scatter,
            verdict,
            np.where(spoofed, applied, np.nan_to_num(wrap(decisions.offset_rad[-1]))),
            np.nan_to_num(decisions.sigma_rad[-1]),
            np.nan_to_num(decisions.bound_rad[-1], nan=np.pi),
            applied * spoofed,
            decisions.drift_rad_per_s[-1] * spoofed,
            decisions.shifted[-1],
            engine.tracker.overrides.at(int(windows.first_ns[-1])).accepted_ns,
            _LEAST_TRUST_S * max(spacing_s, 1),
        )

    def carried(self, channels: Channels) -> "Guidance":
        """Return this for other channels. A PMU that it did not know is `unknown`, which is 0."""
        if channels.names == self.channels:
            return self
        arrays: dict[str, Any] = {
            key: by_name(values, self.channels, channels.names, 0)
            if key in _BY_CHANNEL
            else by_name(values, self.pmus, channels.pmu_names, 0)
            for key, values in vars(self).items()
            if isinstance(values, np.ndarray)
        }
        return replace(self, pmus=channels.pmu_names, channels=channels.names, **arrays)
