"""How likely each explanation is taken to be, in a window that does not fit.

An explanation must lower chi-square, which is -2 ln likelihood, by its penalty of -2 ln p. No
survey gives these chances. Their order is what decides, and it was set on the simulated faults of
the tests and on the clean days of `benchmarks/flawed.py`, which must raise no `fault` event.
"""

import math


def penalty_of(chance: float) -> float:
    """Return a prior probability in the units of chi-square."""
    return -2 * math.log(chance)


ROLLED = penalty_of(0.4)
"""Utilities disagree on which phase is A. It must beat the 120 degree offset that it mimics."""
SPOOFED = penalty_of(1e-2)
"""That one PMU's clock is wrong."""
MISWIRED, EACH_MISTAKE = penalty_of(7e-3), penalty_of(0.14)
"""That one PMU is miswired; and each reversed transformer or swap that this takes."""
BAD_METER = penalty_of(2.5e-3)
"""That one given meter's reading is far off."""
EACH_SWITCH = penalty_of(1e-3)
"""That one given switch has been operated and not reported."""
WRONG_RATIO = penalty_of(3e-4)
"""That a transformer's ratio is wrong, or its channel dead."""
LOAD_MIMICS = penalty_of(1e-5)
"""A few houses can draw three times their usual, far more often than a Gaussian has it. A CT's
ratio pays this besides, which no simulated day of households then reaches."""
BAD_CHANNEL = penalty_of(2e-6)
"""That a channel fits nothing. It would explain anything, so it must be the last resort."""
EACH_FURTHER_CHANNEL = 0.4
"""Of the first one's penalty: channels of one PMU share fuses and cables, and fail together."""

MOST_VAGUE, METERS_A_VAGUE_FINDING = 2, 3
"""Findings that a change in the feeder could mimic are believed at up to this many PMUs; more at
once are likelier to be that change. This many doubted meters count as one of them."""
