"""What the tracker assumes of every feeder and PMU. All else about them is learned.

Sizes are one standard deviation of the angle between two PMUs. "Measured" figures are those
published for micro-PMUs at Lawrence Berkeley National Laboratory and at EPFL.
"""

from typing import NamedTuple

from truephase.estimation.reference import sigmas_for

LEAST_FRAMES = 3
"""Anything shorter is a spike, not an episode."""

LEAST_SIGMA_RAD = 1.2e-4
"""No test is sharper than this, the top of the measured noise: it is not all white or Gaussian."""

DAILY_DRIFT_RAD, DAILY_DRIFT_SHARE, DAILY_DRIFT_S = 5e-4, 0.015, 4 * 3600.0
"""Instruments and conductors follow the day's heat. The first is twice the measured drift of
micro-PMUs. The second is a share of the angle between the PMUs: on simulated days on which IEEE
34's resistances swing by 12%, what the operating point does not explain peaks at four times it."""

SEASONAL_DRIFT_RAD, SEASONAL_DRIFT_S = 1e-3, 30 * 86400.0
"""The seasons swing twice as far as a day does. Instruments add a measured 0.25 mrad."""


class UnmeasuredFlows(NamedTuple):
    """What flows that no PMU measures do to the angle between two PMUs."""

    rad: float
    share: float
    """In the end they move it by the first, and by this share of the angle itself,"""
    time_s: float
    """most of it in this time,"""
    sudden_rad: float
    """and this much at once."""
    per_magnitude: float
    """They also move it by this many times what they move the magnitudes apart."""


ON_A_FEEDER = UnmeasuredFlows(3e-3, 0.25, 4 * 3600.0, 6e-4, 0.25)
"""Where there are no currents. Tuned on eight clean days of IEEE 34 and 123 with rooftop solar,
on which clouds turn a lateral by up to 3.6 mrad at once, with its magnitude nearly still. A share
of 0.1 raised false events on two of those days."""

ONE_CURRENT_SHARE = 0.5
"""Of that, where no PMU has more than one current. A positive sequence hides each phase's flow."""

WIDE_AREA = UnmeasuredFlows(0.2, 0.0, 1800.0, 2e-3, 5.0)
"""Dispatch turns far buses by tens of degrees over a day, and by 0.1 mrad a second as plants ramp.
Lines have several times more reactance than resistance, so a trip moves angles that much further
than magnitudes. These are round figures, tried only on generated grids."""

TRANSMISSION_VOLTS = 35e3
"""To neutral. The 69 kV class is above it, and the 46 kV class below."""

FASTEST_DRIFT_RAD_PER_S = 0.01 / 240
"""A level that leaves faster than this, which is the standard's limit in four minutes, teaches
nothing. Tuned on clean runs: at 0.4 of it, a cold start on IEEE 34 was flagged; and at an eighth,
the sunrise on a lateral of IEEE 123."""

MAGNITUDE_WEIGHT = 0.5
"""Before anything is learned, a change of one voltage's magnitude or unbalance may come with
a change of this share of it in an angle between PMUs: X and R are of one order."""

CURRENT_WEIGHT_RAD = 0.02
"""And a change of one current by its PMU's usual current, with this angle, for a usual drop."""

MODEL_ERROR = 0.15
"""The share of a change of angle that the model may get wrong, as it may the impedances."""

WEIGHTS_MEMORY_S, WEIGHTS_MEMORY_ROWS = 2 * 3600.0, 2400
"""The dependence on the operating point is learned over the longer of these. Loads and sun change
it over hours, and it takes some twenty rows for each weight."""

ANCHOR_DELAY_S, ANCHOR_MEMORY_S = 300.0, 600.0
"""A clock's level is learned this long after it was seen, and averaged over this long. Only a
ramp that stays under the level test's limit for their sum can be learned, and then the limit on
drift stops it. Longer times let more of the heat through."""

WANDER_MEMORY_S = 300.0
"""How long the loads that no PMU measures stay as they are: appliances run for minutes."""

_TESTS = 10  # Each window is tested this many ways, near enough.
_FALSE_EVENT_WINDOWS = 1000  # A false event may last until the level has been learned again.


def event_sigmas(false_alarm_rate: float) -> float:
    """Return the limit of each test at which false events flag that share of clean windows."""
    return sigmas_for(false_alarm_rate / (_TESTS * _FALSE_EVENT_WINDOWS))
