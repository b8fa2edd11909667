"""What the analysis tells the relay to repair by."""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import Bools, Complexes, Floats, Ints, wrap
from truephase.clocks.assessment import Verdict
from truephase.engine import Block

_LEAST_TRUST_S = 6.0  # Twice the three windows that a judgement may take.


@dataclass(frozen=True, eq=False)
class Guidance:
    """The last piece of the last judged window."""

    time_ns: int
    phasors: Complexes
    verdict: Ints
    offset_rad: Floats
    sigma_rad: Floats
    applied_rad: Floats
    drift_rad_per_s: Floats
    is_shifted: Bools
    """Whether the PMU's values are from another instant, which turning cannot mend."""
    trust_s: float
    """How long it can be gone by."""

    @staticmethod
    def of(block: Block, spacing_s: float) -> "Guidance":
        windows, decisions = block.tracked.assessment.windows, block.tracked.decisions
        verdict, applied = decisions.verdict[-1].astype(int), wrap(decisions.applied_rad[-1])
        spoofed = verdict == Verdict.SPOOFED
        return Guidance(
            int(windows.first_ns[-1] + windows.last_ns[-1]) // 2,
            windows.phasors[-1],
            verdict,
            np.where(spoofed, applied, np.nan_to_num(wrap(decisions.offset_rad[-1]))),
            np.nan_to_num(decisions.sigma_rad[-1]),
            applied * spoofed,
            decisions.drift_rad_per_s[-1] * spoofed,
            decisions.shifted[-1],
            _LEAST_TRUST_S * max(spacing_s, 1),
        )
