"""Count the whole cycles in a clock's error, from the wander of the grid's own phase.

A PMU whose clock is late by d reports the phasor of time t + d. Its angle is then off by

    2 pi f0 d + phi(t + d) - phi(t)

where phi is the grid's phase against nominal, which any sound PMU shows. The first term hides
whole cycles. The rest does not, since the frequency never stands still: only at the true d does
the PMU's angle keep step with another's. The angle itself leaves candidates a cycle apart, and one
is accepted when a likelihood ratio test rejects all the others.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import special

from truephase._kernels import count_tests
from truephase.arrays import STANDARD_LIMIT_RAD, Floats, row_median, unit, wrap
from truephase.measurements.phases import MeanPhase

REACH_S = 70.0
"""How far either way a shift is looked for: a minute, and room for GPS time's leap seconds."""
MIMICKED_S = 0.65
"""Flows that follow the frequency move an angle as a shift in time does, but one of under this:
4 rad for 1 Hz."""
LEAST_ROWS = 14  # The test fits six unknowns, and Student's limit needs as many again.
LEAST_SIGMA_RAD = 2e-5  # What interpolating between frames may leave.

COARSE_S = 0.25  # The grid's phase is smooth over this.
_PLAIN_RATIO = 2.5  # Over 24 rows, that is four sigmas for a phase that is no copy.
_NEAR_CYCLES = 24  # Over a coarse step either way.
_FEWEST_CHECKED_ROWS = 24  # So that a change of whole cycles with no jump soon shows.
_WRONG_COUNT = 2e-8  # In one try. An episode makes tens, and its noise is not quite Gaussian.
_MEMORIES = np.array([0, 0.4, 0.7, 0.9, 1])  # Correlations of one row's noise with the last's.
_OUTLIER_SIGMAS = 4.0  # Noise passes it in 1 row of 16,000.
_FITTED_ROWS = 64  # The line is then eight times surer than a row, and still follows a clock.
_SLOPE_SIGMAS = 12.0  # Loads make neighbouring rows alike, so these are worth about four.


@dataclass(frozen=True)
class Line:
    """A clock's whole error, as an angle at nominal frequency that is not wrapped."""

    time_ns: int
    offset_rad: float
    drift_rad_per_s: float

    def at(self, time_ns: int) -> float:
        return self.offset_rad + self.drift_rad_per_s * (time_ns - self.time_ns) / 1e9


RIGHT = Line(0, 0.0, 0.0)
"""A clock with no error."""


@dataclass(frozen=True, eq=False)
class Run:
    """Rows of one PMU in which its clock has not jumped. Times are from `origin_ns`."""

    origin_ns: int
    first_s: Floats
    last_s: Floats
    offset_rad: Floats
    """As the tracker measured it."""
    variance: Floats
    own_rad: Floats
    """The PMU's mean angle."""
    loading: Floats
    """Rows by a few of the PMU's own variables. They show what loads did to its angle."""
    speed: float
    """2 pi f0."""

    @cached_property
    def middle_s(self) -> Floats:
        return np.asarray((self.first_s + self.last_s) / 2)

    @property
    def was_adrift(self) -> bool:
        """Whether the PMU was taken for an island, so that some offsets were not measured."""
        return bool(np.isnan(self.offset_rad).any())

    def last(self, count: int) -> "Run":
        origin_ns, *by_row, speed = (getattr(self, own.name) for own in fields(self))
        return Run(*(origin_ns, *(values[-count:] for values in by_row), speed))

    def seen_by(self, other: MeanPhase, shift_s: Floats | float) -> Floats:
        """Return the other PMU's angle at the rows' true times."""
        return other.over(self.first_s + shift_s, self.last_s + shift_s)

    def shift_s(self, line: Line) -> Floats:
        angle = line.at(self.origin_ns) + line.drift_rad_per_s * self.middle_s
        return np.asarray(angle / self.speed)

    def clock_rad(self, other: MeanPhase, line: Line) -> Floats:
        """Return the offsets less the grid's part, if the clock kept to `line`; NaN if unknown."""
        shift_s = self.shift_s(line)
        grid = self.seen_by(other, shift_s) - self.seen_by(other, 0.0)
        return np.asarray(
            self.speed * shift_s + wrap(self.offset_rad - grid - self.speed * shift_s)
        )


def rough_line(run: Run, other: MeanPhase) -> tuple[Line | None, bool]:
    """Return the shift, to a coarse step, at which the two angles advance most alike.

    Also tell whether that shift is plain.
    """
    shifts_s = np.arange(-REACH_S, REACH_S + COARSE_S, COARSE_S)
    advance = np.diff(run.own_rad - run.seen_by(other, shifts_s[:, None]), axis=1)
    known = np.isfinite(advance)
    count, advance = known.sum(axis=1), np.nan_to_num(advance)
    usual = np.angle((unit(advance) * known).sum(axis=1))
    spread = (np.abs(wrap(advance - usual[:, None])) * known).sum(axis=1) / np.maximum(count, 1)
    best = int(np.where(count >= LEAST_ROWS, spread, np.inf).argmin())
    if count[best] < LEAST_ROWS:
        return None, False
    plain = abs(shifts_s[best]) > COARSE_S and _is_a_copy(run, other, shifts_s[best])
    drift = usual[best] / float(np.median(np.diff(run.middle_s)))
    middle_ns = run.origin_ns + round(1e9 * run.middle_s[1:][known[best]].mean())
    return Line(middle_ns, float(run.speed * shifts_s[best]), float(drift)), bool(plain)


def _is_a_copy(run: Run, other: MeanPhase, shift_s: float) -> bool:
    """Tell whether the PMU's frequency changes as the other's does, this much later.

    A phase wanders so smoothly that some shift may fit it by chance. But the changes of an
    island's frequency from row to row are its own.
    """
    seen_rad = [0 * run.own_rad, run.seen_by(other, 0.0), run.seen_by(other, shift_s)]
    bends = wrap(np.diff(run.own_rad - seen_rad, 2))
    bends = bends[:, np.isfinite(bends[2])]
    # A frequency that changes steadily looks the same at any shift.
    own, unshifted, left = row_median(np.abs(bends - row_median(bends)[:, None]))
    return bool(
        bends.shape[1] >= _FEWEST_CHECKED_ROWS and _PLAIN_RATIO * left < min(own, unshifted)
    )


def fitted_line(run: Run, other: MeanPhase, near: Line) -> Line | None:
    """Return the line through the latest offsets, with the count of cycles nearest to `near`."""
    clock = run.clock_rad(other, near)
    rows = np.flatnonzero(np.isfinite(clock))[-_FITTED_ROWS:]
    if rows.size < 3:
        return None
    time_s, base = run.middle_s[rows], run.speed * run.shift_s(near)[rows]
    clock, weight = clock[rows], 1 / run.variance[rows]
    clock[1:] -= 2 * np.pi * np.cumsum(np.rint(np.diff(clock - base) / (2 * np.pi)))
    middle_s, level = (float(weight @ series / weight.sum()) for series in (time_s, clock))
    centred = time_s - middle_s
    lever = float(weight @ centred**2)
    slope = float(weight @ (centred * clock)) / lever
    left = float(weight @ (clock - level - slope * centred) ** 2) / rows.size
    slope *= bool(slope**2 * lever > _SLOPE_SIGMAS**2 * max(left, 0.25))
    slope *= bool(abs(slope) * (time_s[-1] - time_s[0]) > STANDARD_LIMIT_RAD)  # Or in steps.
    return Line(run.origin_ns + round(1e9 * middle_s), level, slope)


def counted_line(
    run: Run, other: MeanPhase, near: Line, *, has_level: bool = True
) -> tuple[Line | None, float]:
    """Return the line with its cycles counted, or None if in doubt; and the noise left, in rad.

    Without a level the offsets mean nothing, and the candidates are whole cycles from `near`.
    """
    if (line := fitted_line(run, other, near) if has_level else near) is None:
        return None, np.inf
    grid_speed = row_median(wrap(np.diff(run.seen_by(other, 0.0))) / np.diff(run.middle_s))
    cycles = np.arange(-_NEAR_CYCLES, _NEAR_CYCLES + 1)
    steps_s = 2 * np.pi * cycles / (run.speed + grid_speed)
    apart = run.own_rad - run.seen_by(other, run.shift_s(line) + steps_s[:, None])
    rows = np.isfinite(apart).all(axis=0)
    if rows.sum() < LEAST_ROWS:
        return None, np.inf
    nuisance = np.column_stack([np.ones(rows.sum()), run.middle_s[rows], run.loading[rows]])
    # A load that steps between the two PMUs says nothing of the count, so it is an outlier.
    bests, usual, least, second, noises = count_tests(
        apart[:, rows], nuisance, _MEMORIES, _OUTLIER_SIGMAS * 1.4826, LEAST_SIGMA_RAD
    )
    likeliest = int(noises.argmin())
    best, noise = int(bests[likeliest]), float(noises[likeliest])
    # A short run understates how long its noise lasts, so the next longer memory must agree.
    for memory in {likeliest, min(likeliest + 1, _MEMORIES.size - 1)}:
        dof = max(int(usual[memory]) - nuisance.shape[1] - 1, 1)
        limit = special.stdtrit(dof, _WRONG_COUNT) ** 2 * (least[memory] / dof + LEAST_SIGMA_RAD**2)
        if bests[memory] != best or second[memory] - least[memory] <= limit:
            return None, noise
    if abs(cycles[best]) == _NEAR_CYCLES:
        return None, noise
    line = replace(line, offset_rad=line.offset_rad + run.speed * float(steps_s[best]))
    return fitted_line(run, other, line) if has_level else line, noise


def latest_count(run: Run, other: MeanPhase, line: Line) -> Line | None:
    """Return the count by the fewest of the last rows that settle one, near `line` or near none."""
    rows, nears = _FEWEST_CHECKED_ROWS, [line]
    if abs(line.at(run.origin_ns)) > np.pi * _NEAR_CYCLES:
        nears.append(RIGHT)
    while rows < 2 * len(run.first_s):
        for near in nears:
            if counted := counted_line(run.last(rows), other, near)[0]:
                return counted
        rows *= 2
    return None
