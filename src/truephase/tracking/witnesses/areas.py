"""Find the PMUs that are not synchronous with the rest: an island, or another system.

Between synchronous PMUs an angle stays within about a radian. A wrong clock can carry it further,
but then at a steady rate, or in steps. An island's frequency differs, and wanders by itself.
"""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import Bools, Floats, Ints, row_median
from truephase.tracking.pooling import Rows
from truephase.tracking.witnesses.moves import Moves

_TRAVEL_RAD = 1.0  # Machines that swing this far from where they stood seldom keep in step.
SLIP_RAD_PER_S = 0.01  # 1.6 mHz. Dispatch moves angles a hundred times more slowly.
_UNSTEADY_RAD_PER_S = 2e-3
"""The usual change of the slip from one row to the next must pass this, which is 0.3 mHz. The
frequency of a large grid changes by 1 to 2 mHz in a second, and a small one's by more."""
_BEND_VARIANCE = 12 * 0.6745**2  # Of the median second difference between two PMUs, over one's.
_NOISE_MARGIN = 4.0  # The median of five such changes passes this once in 100,000 times.
_FASTEST_CLOCK_RAD_PER_S = 0.4  # 1,000 us a second. A receiver that is pulled so hard loses lock.
_LEAP_RAD, _LEAP_RATIO = 0.3, 50.0
"""A clock that is many seconds off wanders as an island does. But it begins with a leap of its own
angles by over the first, which is the second times another PMU's. A grid that splits shakes all."""
_LEAST_ROWS = 3  # A step of a clock fills one row, or two where it is spread.
_PAUSE_ROWS = 8  # The slip passes through zero now and then, and the PMU is adrift all the same.


@dataclass(frozen=True, eq=False)
class Areas:
    label: Ints
    """By PMU. 0 is the largest area. A PMU that is adrift alone has 0 too."""
    adrift: Bools
    """Rows by PMUs: whether the PMU is out of step with the largest area."""

    @property
    def alone(self) -> Bools:
        """Rows by PMUs: adrift, with no witness."""
        return np.asarray(self.adrift & (self.label == 0))


def areas_of(moves: Moves, rows: Rows, frame_variance: Floats) -> Areas:
    """`frame_variance` is that of each PMU's angle in one frame, as stated."""
    size = np.abs(rows.jump_rad)
    has_leapt = size > np.maximum(_LEAP_RAD, _LEAP_RATIO * np.fmin.reduce(size, 1)[:, None])
    has_leapt = np.logical_or.accumulate(has_leapt)
    # The lone jumps are put back, since without its resets a sawtooth would seem to travel.
    moves_rad, step_s = moves.angles_rad + np.nan_to_num(rows.step[:, :, 0]), moves.elapsed_s
    label, adrift = np.zeros(moves_rad.shape[1], int), np.zeros(moves_rad.shape, bool)
    left = np.arange(label.size)
    while left.size > 1:
        own = moves_rad[:, left]
        # The PMU that is most like the others stands for their area.
        unlike = np.abs(own - row_median(own)[:, None])
        lead = np.where(np.isnan(unlike), _TRAVEL_RAD, unlike).sum(axis=0).argmin()
        slips = own - own[:, [lead]]
        away = np.zeros(own.shape, bool)
        if (travelled := np.flatnonzero(np.nansum(np.abs(slips), axis=0) > _TRAVEL_RAD)).size:
            # Noise changes a slip too: by as much as the calm PMUs show, if the site allows that.
            calm = np.delete(slips, [lead, *travelled], axis=1).T / step_s
            shown = np.nan_to_num(row_median(row_median(np.abs(np.diff(calm)))))
            stated = np.sqrt(_BEND_VARIANCE * frame_variance.max() / rows.frames) / step_s
            noise = float(np.minimum(shown, np.median(stated)))
            least = max(_UNSTEADY_RAD_PER_S, _NOISE_MARGIN * noise)
        for pmu in travelled:
            away[:, pmu] = _adrift(slips[:, pmu], step_s, has_leapt[:, left[pmu]], least)
        stays = left[~away.any(axis=0)]
        if left.size == label.size:
            adrift = away
        elif stays.size > 1:
            label[stays] = label.max() + 1
        left = left[away.any(axis=0)]
    return Areas(label, adrift)


def _adrift(slip_rad: Floats, step_s: Floats, has_leapt: Bools, unsteady_rad_per_s: float) -> Bools:
    """Mark the rows in which one angle slips from another as no clock makes it."""
    found, known = np.zeros(slip_rad.size, bool), np.flatnonzero(np.isfinite(slip_rad))
    speed = slip_rad[known] / step_s[known]
    fast = np.flatnonzero(np.abs(speed) > SLIP_RAD_PER_S)
    for run in np.split(fast, np.flatnonzero(np.diff(fast) > _PAUSE_ROWS) + 1):
        if run.size < _LEAST_ROWS or has_leapt[known[run[1]]]:
            continue
        span = slice(run[0], run[-1] + 1)
        usual = np.median(np.abs(speed[span]))
        # Steps are left out of the travel, by allowing no row much more than the usual speed.
        travel = np.cumsum(np.clip(speed[span], -3 * usual, 3 * usual) * step_s[known[span]])
        # Rows count by how fast they slip, or the noise before a ramp could outvote the ramp.
        size, changes = np.abs(speed[span]), np.abs(np.diff(speed[span]))
        weights = np.minimum(size[1:], size[:-1]) + 1e-12
        change = np.quantile(changes, 0.5, weights=weights, method="inverted_cdf")
        is_unsteady = change > unsteady_rad_per_s
        if np.ptp(np.append(travel, 0)) > _TRAVEL_RAD and (
            is_unsteady or usual > _FASTEST_CLOCK_RAD_PER_S
        ):
            last = known[run[-1]] + 1 if run[-1] + _PAUSE_ROWS < known.size else None
            found[max(known[run[0]] - 1, 0) : last] = True
    return found
