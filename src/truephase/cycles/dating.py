"""Find the frame at which a clock went from one known error to another.

A shift of whole cycles hardly turns the angle, so it may be found long after it came, or went.
Under the right error a PMU keeps step with a sound one. The change is put at the frame where
passing from the one error to the other leaves the two steadiest against each other.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from truephase.arrays import NS, Floats, Ints, wrap
from truephase.cycles.counting import LEAST_SIGMA_RAD, REACH_S, Line
from truephase.measurements.phases import MeanPhase, Phases

KEPT_S = 2 * REACH_S + 130
"""How much of the grid's phase a count may look back over."""
DATED_S = KEPT_S - REACH_S
"""And so how far back a change can be dated."""

_LAG_S = 1.0  # Between neighbouring frames, the grid's wander is lost in the noise.
_PLAUSIBLE = 6.0  # In -2 ln likelihood: a frame that is a twentieth as likely as the best.


@dataclass(eq=False)
class Grid:
    """The grid's recent phase, as the PMUs showed it."""

    phases: Phases
    frequency_hz: float
    sound_since_ns: dict[int, int]
    """The PMUs whose clocks are right, and since when."""
    in_step: set[int] | None
    """On a transmission grid, those whose angles were seen not to follow the frequency."""
    nearness: Callable[[int], Ints]
    """Gives how near each PMU is to one: the more, the nearer; 0 if they are not synchronous."""

    @property
    def speed(self) -> float:
        """2 pi f0, in rad/s."""
        return 2 * np.pi * self.frequency_hz

    def sound_near(self, pmu: int, first: int | None = None) -> list[int]:
        """Return the sound PMUs that are synchronous with this one: `first`, then the nearest."""
        nearness = self.nearness(pmu).tolist()
        others = [other for other in self.sound_since_ns if nearness[other]]
        return sorted(others, key=lambda other: (other != first, -nearness[other]))

    def witnesses(self, pmu: int, others: list[int]) -> list[int]:
        """Return those of the `others` against which this one's cycles can be counted.

        Flows that follow the frequency move an angle just as a shift in time does.
        """
        if self.in_step is None:
            return others
        return [other for other in others if other in self.in_step and pmu in self.in_step]

    def phase(self, pmu: int, last_ns: int) -> MeanPhase:
        """Return a sound PMU's phase up to this time, which is its origin."""
        return MeanPhase(self.before(last_ns), pmu, last_ns, self.sound_since_ns[pmu])

    def before(self, last_ns: int) -> Phases:
        """Return the phases that may be gone by at this time."""
        return self.phases.between(last_ns - round(KEPT_S * NS), last_ns)


@dataclass(frozen=True)
class Change:
    """Stamps of the first frame with a clock's new error."""

    likeliest_ns: int
    earliest_ns: int
    latest_ns: int


def date_change(
    grid: Grid, pmu: int, other: int, lines: tuple[Line, Line], span_ns: tuple[int, int]
) -> Change | None:
    """Return when in this span the PMU passed from one line to the next, going by `other`."""
    origin_ns = span_ns[1]
    phases, since_ns = grid.before(origin_ns), origin_ns - round(DATED_S * NS)
    seen = np.isfinite(phases.angle_rad[:, pmu]) & (phases.time_ns >= max(span_ns[0], since_ns))
    time_ns, own_rad = phases.time_ns[seen], phases.angle_rad[seen, pmu]
    sound = grid.phase(other, origin_ns)
    time_s, lag = (time_ns - origin_ns) / NS, max(round(_LAG_S / sound.period_s), 1)

    def apart(line: Line) -> Floats:
        clock_rad = line.at(origin_ns) + line.drift_rad_per_s * time_s
        true_s = time_s + clock_rad / grid.speed
        return np.asarray(own_rad - sound.over(true_s, true_s) - clock_rad)

    before, after = map(apart, lines)
    if (misfit := _misfit(before, after, lag)) is None:
        return None
    plausible, best = misfit < misfit.min() + _PLAUSIBLE, int(misfit.argmin())
    # Neighbouring frames place a jump exactly, but further afield they take a load's for it.
    if (closely := _misfit(before, after, 1)) is not None:
        near = np.abs(np.arange(len(time_s)) - best) <= lag
        best = int(np.where(near, misfit + closely, np.inf).argmin())
        plausible[best] = True
    return Change(int(time_ns[best]), *time_ns[plausible][[0, -1]].tolist())


def _misfit(before: Floats, after: Floats, lag: int) -> Floats | None:
    """Return -2 ln likelihood of a change at each frame, from the moves over `lag` frames.

    The loads' steps have long tails, so the errors are taken to be Cauchy's.
    """
    pairs = ((before, before), (after, before), (after, after))
    changes = np.array([wrap(later[lag:] - earlier[:-lag]) for later, earlier in pairs])
    least = np.fmin(np.abs(changes[0]), np.abs(changes[2]))
    if not np.isfinite(least).any():
        return None
    sigma = max(1.4826 * float(np.nanmedian(least)), LEAST_SIGMA_RAD)
    # What the sound PMU did not see, or has yet to, is taken to fit as usual.
    costs = 2 * np.log1p(np.nan_to_num(changes / sigma, nan=1.0) ** 2) / lag
    old, across, new = np.pad(np.cumsum(costs, axis=1), ((0, 0), (1, 0)))
    frame = np.arange(len(before))
    first, stop = np.maximum(frame - lag, 0), np.minimum(frame, changes.shape[1])
    return np.asarray(old[first] + across[stop] - across[first] - new[stop])
