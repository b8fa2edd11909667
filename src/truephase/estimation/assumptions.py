"""What the fit assumes of every feeder, beyond the accuracies in its site file.

Sizes are one standard deviation. They are engineering judgement, with the reason given, and none
was fitted to data. `benchmarks/flawed.py` checks them together: on feeders that are simulated in
another way, the true voltages must lie within the sigmas that follow from them.
"""

# The source and the equipment.

SOURCE_MAGNITUDE = 0.05
"""Per unit. The edge of ANSI C84.1's range A, so that the PMUs decide the source's voltage."""
SOURCE_UNBALANCE = 0.01
"""Of each phase. A third of the 3% unbalance that ANSI C84.1 recommends as a limit."""
TAP_RATIO = 0.04
"""About the modelled tap. Three of these span a regulator's range of 10% either way."""
CAPACITOR_STEP = 0.5
"""Of a whole bank: that of a switch which is as likely open as closed."""
ZERO_SEQUENCE = 0.02
"""Per unit, where nothing is grounded and stray capacitance alone sets it."""
IMPEDANCE_ANGLE_SHARE = 0.5
"""An impedance's angle errs by this share of its size's error: a wrong length leaves it alone."""

# How loads behave.

LOAD_MEMORY_S = 900.0
"""Loads forget where they were in about this time, which is why demand is metered over it."""
DAILY_S, DAILY_SHARE = 4 * 3600.0, 2.5
"""They also follow the day: over about this time, and this many times as far as they wander. With
the default wander of 20%, a reading of half a day ago is then good to about 55%."""
UNMETERED = 0.6
"""Of a load with no reading, about the model's: a little less sure than that stale reading."""
APPLIANCE_VA = 20e3
"""Loads far below this size vary by whole appliances and not by a share. A load of size S is a sum
of switched appliances, whose variance goes with S, so the variance is wander^2 S (S + this)."""
EVEN_SPLIT = 0.02
"""Of a leg's share of the power under one meter, as unequal voltages alone would move it."""
LOADS_TOGETHER = 0.75
"""All loads move together, with weather and the hour, by this share of their own wander."""
POWER_FACTOR_SHARE = 0.35
"""A load turns by this share of its wander: what is switched on is mostly like what is there."""
UNREAD_KVAR = 0.25
"""Of a load's size, where only kW is metered: the range from a power factor of 0.9 to 1."""
LOAD_CHANGE = 0.2
"""How far a branch's current may be from that of the linearisation, before a new one is made."""

# The loose prior, for a feeder that differs from its model by more than its site file says.

LOOSE_LOADS = 4.0
"""Loads are this many times less sure. With the default wander that is about a whole load: what a
wrong phase label or unmetered solar does."""
LOOSE_IMPEDANCES = 4.0
"""And impedances: from the default 3.3% to the 13% by which conductor records and heat can err."""
LOOSE_PHASE = 0.4
"""Of a one-phase load, on each other phase. It is the root of a chance of one in six."""
LOOSE_VOLTAGE, LOOSE_CURRENT = 0.002, 0.01
"""A PT may be a class worse than stated, and a CT at light load several."""

# When the data does not fit.

MISFIT_RATE = 1e-6
"""How often a sound window fails the chi-square test, and likewise the residual test. At a window a
second, that is once in twelve days."""
UNKNOWN_RATIO = 0.3
"""Of a channel whose wrong ratio was only roughly mended, so that its magnitude says nothing."""
FLAW_DOF = 6
"""What chi-square has over chance is seldom spread evenly. A wrong line or load puts it into about
the six numbers of one three-phase phasor, so the voltages there may be that much further out."""
MOST_WIDENING = 5.0
"""Beyond this, the feeder is not the modelled one with larger errors: it is faulted or switched."""
