"""What the model of the angles assumes of every feeder and PMU before it has seen any data.

Sizes are one standard deviation, for one PMU's angle. "Measured" figures are those published for
micro-PMUs at Lawrence Berkeley National Laboratory and at EPFL. "Simulated" ones are from OpenDSS
runs of the IEEE test feeders with every flaw of `docs/simulation.md`.
"""

from typing import NamedTuple

HOUR_S, DAY_S = 3600.0, 86400.0

MAGNITUDE_WEIGHT = 0.15
"""Radians of angle for a unit change of one log magnitude, or of one angle between phases. X and R
are of one order, so the weights sum to about 1, and a feeder's PMUs have some forty of them."""

CURRENT_WEIGHT_RAD = 4e-3
"""The angle for a change of one current by its PMU's usual current. Full load turns a long feeder
by about 50 mrad, and a dozen measured currents carry that load."""

COMMON_WEIGHT_RATIO = 4.0
"""The weights are this many times larger for a change of all the active currents together, or of
all the reactive ones, since their effects then add. Simulated: opening one capacitor of IEEE 34
turns the far end by 35 mrad."""

PASSING_WEIGHT_SHARE, PASSING_WEIGHT_S = 1 / 7, 2 * HOUR_S
"""This share of each weight comes and goes over this time, as load and sun move along the feeder.
Simulated."""

LEVEL_RAD = 0.1
"""Of the angle at the mean operating point, from the first one seen. It is wide enough to say
nothing."""


class Drift(NamedTuple):
    """A smooth and bounded change of a PMU's angle that the operating point does not explain."""

    rad: float
    share: float
    """Of the PMU's angle from the others. The two parts add in quadrature."""
    time_s: float


DRIFTS = (Drift(2.5e-4, 0.02, 4 * HOUR_S), Drift(2.5e-4, 0.007, 4 * DAY_S))
"""The day's heat and the weather. Micro-PMUs were measured to drift by 0.25 mrad. The shares are
simulated: resistances that swing by 12% in a day turn the ends of IEEE 34 by up to a tenth of the
angle between them, beyond what the magnitudes show."""

SEASONS = Drift(7e-4, 0.0, 90 * DAY_S)
"""The seasons swing twice as far as a day does, and instruments age."""

WANDER_S = 200.0
"""Loads that no PMU measures keep their state for about this long: appliances run for minutes."""

PRIOR_SAMPLES = 3.0
"""The prior sizes of the wander and of the passing weights count as this many samples, the fewest
that give each a variance. The data may make them smaller, or up to `MOST_OVER_PRIOR` times."""
MOST_OVER_PRIOR = 3.0

UNEXPLAINED_SHARE = 0.15
"""The share of a sudden move of the flows that the weights may get wrong. It is that of the line
errors, 12% in R and 5% in X, since one load or capacitor is not where the average load is."""

SWITCHING_RAD, SWITCHING_OVER_USUAL = CURRENT_WEIGHT_RAD / 2, 10.0
"""A move of the flows that is worth the first, and is this many times the RMS of those before, is
switching, and what it changes lasts. The first is a change by half of the feeder's largest current.
Simulated: households and clouds stay under eight times their RMS."""

LARGEST_EFFECT = 15.0
"""Switching turns no PMU by more than this many times the move's likely angle. Simulated: opening a
capacitor at the far end of IEEE 34 turns it by ten times."""

LEAST_NOISE_RAD = 2e-5
"""In one window: the least that was measured between two micro-PMUs."""

CLOCK_TOLERANCE_RAD = 6e-4
"""No clock is called wrong for less. A sound GPS receiver is within 1 us, which is 0.38 mrad at 60
Hz, and two of them may err in opposite ways."""


MODEL_SLOW_MARGIN = 4.0
"""On flawed feeders the fit's slow errors reach twice the sigma that it states. Simulated."""

MODEL_ANGLE_SHARE = 0.8
"""Times the stated largest error of an impedance: the share of a PMU's angle from the others that
the model may get wrong. Simulated: the errors of a feeder's lines add up along it."""


class Flows(NamedTuple):
    """What flows that no PMU measures do to a PMU's angle."""

    drift: Drift
    wander_rad: float
    magnitude_weight: float


MEASURED = Flows(Drift(0.0, 0.0, HOUR_S), 2e-4, MAGNITUDE_WEIGHT)
"""Each phase's current is measured on the way to each PMU. Simulated: 0.03 to 0.3 mrad."""

UNMEASURED = Flows(Drift(2e-3, 0.15, 4 * HOUR_S), 2.5e-3, 0.5)
"""A feeder with no currents: a magnitude shows RP + XQ, and the angle XP - RQ. Simulated: clouds
turn a lateral by up to 3.6 mrad at once, with its magnitude nearly still."""

ONE_CURRENT_SHARE = 0.5
"""How much of that applies where no PMU has more than one current, as with positive sequences."""

FEEDER_ANGLE_FOR_MAGNITUDE = 1.3
"""A feeder's R and X are of one order, so its flows move the angles between PMUs no further than
this times the log magnitudes. Simulated: 0.4 to 1.3 on feeders, and 1.5 to 12 on transmission
grids. Measured: 6 in New England."""

FEEDER_UNBALANCE = 0.07
"""One-phase loads make the currents of a feeder's phases differ by more than this. A transmission
line's differ by a few percent."""

FEEDER_WALK = 1.5e-4
"""In radians over the root of a second: the most that a feeder's angles wander. It decides where
there are no currents, since a wall socket's magnitude follows its own house. Simulated
feeders reach 1.1e-4."""

FEEDER_APART_RAD = 0.035
"""Two degrees. Half of a feeder's PMUs stand nearer than this to the median one, whole steps of 30
degrees aside. Simulated: up to 0.9 degrees."""

WIDE_WALK = 4e-4
"""The same wander across a wide area, until it has been measured. Simulated: 0.2 to 12 times 1e-4.
Measured: 1.6e-4 in New England."""

DISPATCH = Drift(0.0, 0.3, HOUR_S / 2)
DISPATCH_FOR_WALK = 260.0
"""Dispatch changes the angle between two places by 30% in half an hour. It also drifts by this many
times its wander in a second, which gives far buses 0.1 mrad a second, as when plants ramp."""

STIRRED_MOVES, DISTURBED_MOVES = 2.5, 10.0
"""What makes the first number of its usual moves at once may have been disturbed. With the second
there is no doubt of it."""

SWING_WEIGHT_S = 60.0
"""For how long an angle follows the same swings in the same way: several periods of the slowest
modes between areas, and about as long as governors take to settle."""
SWING_FRESH_SHARE, SWING_WHITE_SHARE = 0.3, 0.3
"""The shares of each such move that follow nothing measured: one lasts, and one does not."""

WHITE_MARGIN = 1.4
"""On a measured noise, which is neither Gaussian nor steady."""
