"""Tell a feeder from a meshed grid by how its phasors behave, and never by its voltage.

On a feeder the magnitudes and currents explain the angles, and the model may lean on them. Taking a
grid for a feeder gives false alarms, and the other mistake only widens bounds. So any one sign of a
grid decides.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from truephase.arrays import Floats, row_median
from truephase.cycles.counting import MIMICKED_S
from truephase.tracking import priors
from truephase.tracking.witnesses.areas import SLIP_RAD_PER_S
from truephase.tracking.witnesses.moves import Moves
from truephase.tracking.witnesses.survey import Survey

Kind = Literal["feeder", "near", "far"]
"""One feeder; or a meshed grid, on which the PMUs may be near each other, or are plainly far."""

_WILD_WALKS = 10.0  # An island, or a clock that is a second off, moves this much further.
_LEAST_ROWS = 32  # With fewer, no sign of a grid could have shown yet.
_PLAINLY_RESTLESS = 2.0  # Times what a feeder allows: one such PMU may stand far from the others.
_NO_LOAD = 40.0  # Usual moves. Simulated: a feeder's loads and clouds stay under this.
_FAR_APART = 3.0  # Times `FEEDER_APART_RAD`. Simulated: a feeder's furthest PMU reaches half.


def kind_of(survey: Survey, moves: Moves, apart_rad: Floats, unbalance: float) -> Kind:
    """Return what the PMUs stand on.

    Args:
        survey: of a sample of the windows.
        moves: of the whole recording.
        apart_rad: each PMU's standing angle from the median PMU's, or NaN.
        unbalance: of a typical PMU's currents, or NaN if none has several.
    """
    if row_median(apart_rad) > priors.FEEDER_APART_RAD:
        return "far"
    if unbalance > priors.FEEDER_UNBALANCE:
        return "feeder"
    if len(survey) < _LEAST_ROWS:
        return "near"
    sample, usual = survey.moves, survey.usual_moves.angles_rad
    follows_rad = MIMICKED_S * survey.usual_moves.speed_rad_per_s
    is_wild = usual > np.fmax(_WILD_WALKS * priors.WIDE_WALK, follows_rad)
    away = np.abs(sample.angles_rad - row_median(sample.angles_rad)[:, None])
    is_wild |= row_median(away.T / sample.step_s) > SLIP_RAD_PER_S
    is_wild &= 2 * is_wild.sum() < is_wild.size
    angles, volts = (
        np.where(is_wild, np.nan, own) for own in (sample.angles_rad, sample.local[:, :, 0])
    )
    angles_most, angles_least = survey.walk_limits(angles, survey.frame_noise_rad)
    volts_most, volts_least = survey.walk_limits(volts)
    has_currents = np.isfinite(sample.local[:, :, 1]).any(axis=0)

    feeder = priors.FEEDER_ANGLE_FOR_MAGNITUDE * volts_most
    feeder = survey.margin * np.where(has_currents, feeder, np.minimum(feeder, priors.FEEDER_WALK))
    is_restless = np.where(np.isnan(angles_least + feeder), np.nan, angles_least > feeder)
    is_far = (is_restless > 0) & (apart_rad > _FAR_APART * priors.FEEDER_APART_RAD)
    if row_median(is_restless) >= 1 / 2 or is_far.any():
        return "far"
    # Balanced currents are a transmission line's, unless the magnitudes show a feeder's resistance.
    lead = np.where(has_currents, volts_least - survey.margin * angles_most, np.nan)
    is_balanced = unbalance <= priors.FEEDER_UNBALANCE and not row_median(lead) > 0
    # One PMU's step may be its clock's, beside a load's. So the others must move, or it must ring,
    # or more must have happened than a load can do.
    away = np.abs(moves.angles_rad - row_median(moves.angles_rad)[:, None])
    is_furthest = away == np.fmax.reduce(away, axis=1)[:, None]
    others = replace(moves, angles_rad=np.where(is_furthest, np.nan, moves.angles_rad))
    # Clouds turn a feeder's PMUs by milliradians, and with no currents its model allows for that.
    least_rad = priors.SWITCHING_RAD if has_currents.any() else 2 * priors.UNMEASURED.wander_rad
    shaken, widely = (
        survey.shaken(own, 2 * priors.STIRRED_MOVES, least_rad) for own in (moves, others)
    )
    is_plain = widely.any() or (shaken[1:] & shaken[:-1]).any()
    is_plain |= survey.shaken(moves, _NO_LOAD, least_rad).any()
    is_plain |= (angles_least > _PLAINLY_RESTLESS * feeder)[~has_currents].any()
    return "near" if is_balanced or is_plain else "feeder"
