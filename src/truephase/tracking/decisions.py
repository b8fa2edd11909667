"""Verdicts and corrections for windows or pieces of them, from the estimate and the counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from truephase.arrays import NS, STANDARD_LIMIT_RAD, Bools, ByRow, Floats, Ints, row_median, wrap
from truephase.clocks.assessment import Assessment, Verdict
from truephase.cycles.corrections import Shift, lateness_s
from truephase.cycles.recent import Recent
from truephase.cycles.watch import CycleWatch
from truephase.events.log import ClockWindows
from truephase.measurements.windows import Windows
from truephase.tracking import priors
from truephase.tracking.bound import BOUND_SIGMAS
from truephase.tracking.estimate import Setup
from truephase.tracking.judgement import Judgement
from truephase.tracking.pooling import Rows

_USELESS_BOUND_RAD = np.pi  # No angle can be further off, so it says nothing.
_SPREAD_SIGMAS = (
    2.0  # The furthest of ten to sixty frames usually lies this far out by noise alone.
)


@dataclass(frozen=True, eq=False)
class Decisions(ByRow):
    """Rows by PMUs."""

    offset_rad: Floats
    """Not wrapped, inside an episode."""
    sigma_rad: Floats
    verdict: Ints
    applied_rad: Floats
    """The angle to take off; zero outside an episode."""
    drift_rad_per_s: Floats
    total_rad: Floats
    """The offset with its whole cycles; NaN while they are in doubt."""
    bound_rad: Floats
    is_wrong: Bools
    """Whether the clock is in an episode, even if it could not be judged here."""
    since_ns: Ints
    shifted: Bools
    """Whether the values are known to be another instant's, even if not of which."""
    rough_s: Floats
    deviation_rad: Floats
    """What was measured, less the offset that is reported."""
    is_adrift: Bools
    is_disturbed: Bools
    """Both as `Judgement` has them, but by PMUs."""

    def for_events(self, assessment: Assessment) -> ClockWindows:
        windows = assessment.windows
        return ClockWindows(
            windows.first_ns,
            windows.last_ns,
            windows.frames,
            self.is_wrong,
            self.verdict != int(Verdict.UNKNOWN),
            self.since_ns,
            np.where(np.isfinite(self.total_rad), self.total_rad, self.offset_rad),
            self.deviation_rad,
            self.sigma_rad**2,
            self.drift_rad_per_s,
            assessment.jump_rad,
            assessment.unlocked,
            self.shifted,
            self.rough_s,
            self.is_adrift,
            self.is_disturbed[:, 0],
        )


def decide(
    setup: Setup, judged: Judgement, windows: Rows, within: Windows, cycles: CycleWatch
) -> Decisions:
    """`within` gives the slope and the spread of the frames within each of the `windows`."""
    timing = windows.first_ns, windows.last_ns, windows.frames
    loading = setup.variables.loading(windows.values)
    measured = np.isfinite(judged.offset_rad)
    flags = judged.is_wrong, judged.is_adrift & ~measured, judged.believed, windows.unlocked
    angles = judged.offset_rad, judged.variance, judged.unexplained_rad, windows.jump_rad
    seen = Recent(*timing, *angles, loading, *flags)
    counts = cycles.feed(seen)
    is_wrong = judged.is_wrong | counts.shifted
    offset = np.where(judged.is_wrong & measured, judged.applied_rad, judged.offset_rad)
    drift = within.drift_rad_per_s.astype(float)
    for area in np.unique(judged.area[0]):
        common = row_median(np.where(judged.believed & (judged.area == area), drift, np.nan))
        drift -= np.nan_to_num(common[:, None]) * (judged.area == area)
    half_s = (windows.last_ns - windows.first_ns)[:, None] / NS / 2
    # The tracker sees each window's mean. A frame may lie further off, by what is not its noise.
    noise = _SPREAD_SIGMAS**2 * judged.noise * windows.frames[:, None]
    spread = np.sqrt(np.maximum(within.spread_rad**2 - noise, 0))
    applied_drift = np.where(judged.may_swing | (drift == 0), judged.rate_rad_per_s, drift)
    applied_drift *= judged.is_wrong
    bound = judged.bound_rad + np.abs(drift - applied_drift) * half_s * ~counts.shifted + spread
    bound = np.maximum(bound, priors.CLOCK_TOLERANCE_RAD)  # Less than that is never repaired.
    # A window that is far off, and yet in no episode, is a spike or the first of a change.
    least_rad = np.maximum(STANDARD_LIMIT_RAD, setup.limit * np.sqrt(judged.variance))
    stray = (np.abs(wrap(offset)) > least_rad) | np.isnan(counts.total_rad)
    is_reference = judged.believed & setup.trusted & ~is_wrong
    unknown = ~(measured | is_reference) | ((stray | (bound > _USELESS_BOUND_RAD)) & ~is_wrong)
    verdicts = [Verdict.TRUSTED, Verdict.UNKNOWN, Verdict.SPOOFED]
    verdict = np.select([is_reference, unknown, is_wrong], verdicts, Verdict.CLEAN)
    # The count follows the measured offset, and the total must agree with what is reported.
    total = np.where(
        counts.shifted, counts.total_rad, counts.total_rad + offset - judged.offset_rad
    )
    total = np.where(is_wrong, total, wrap(offset))
    numbers = (
        np.where(counts.shifted & np.isfinite(total), total, offset),
        np.where(measured, np.sqrt(judged.variance), np.nan),
        np.where(unknown, np.nan, total),
        bound,
    )
    reported, sigma, total, bound = (np.where(is_reference, 0.0, own) for own in numbers)
    return Decisions(
        reported,
        sigma,
        verdict,
        judged.applied_rad,
        applied_drift,
        total,
        bound,
        is_wrong,
        judged.since_ns,
        counts.shifted,
        counts.rough_s,
        (judged.offset_rad - offset) * ~counts.shifted,
        judged.is_adrift & ~counts.shifted,
        np.broadcast_to(judged.is_disturbed[:, None], is_wrong.shape),
    )


def as_assessed(assessment: Assessment) -> Decisions:
    """Return each row's own verdict and correction, with no memory of other rows."""
    spoofed, offset = assessment.verdict == int(Verdict.SPOOFED), assessment.offset_rad
    numbers, marks = np.zeros((2, *offset.shape)), np.zeros((3, *offset.shape), bool)
    return Decisions(
        offset,
        assessment.sigma_rad,
        assessment.verdict,
        np.where(spoofed, offset, 0),
        assessment.drift_rad_per_s * spoofed,
        np.where(spoofed, np.nan, offset),
        np.abs(offset) * ~spoofed + BOUND_SIGMAS * assessment.sigma_rad,
        spoofed,
        assessment.windows.first_ns[:, None].repeat(offset.shape[1], axis=1),
        marks[0],
        numbers[0],
        numbers[1],
        marks[1],
        marks[2],
    )


def amend(
    decisions: Decisions, windows: Rows, shifts: Sequence[Shift], trusted: Bools, speed: float
) -> None:
    """Apply the counts that were made later. `speed` is 2 pi times the nominal frequency."""
    for pmu in {shift.pmu for shift in shifts}:
        own = [shift for shift in shifts if shift.pmu == pmu]
        ends = speed * np.array([lateness_s(own, t) for t in (windows.first_ns, windows.last_ns)])
        column = Decisions(*(values[:, pmu] for values in vars(decisions).values()))
        measured, shifted = np.isfinite(column.offset_rad), (np.abs(ends) > 0).any(axis=0)
        whole = shifted & measured & (np.abs(ends[1] - ends[0]) < np.pi)
        column.is_wrong[shifted] = column.shifted[shifted] = True
        column.verdict[shifted & measured], column.total_rad[shifted] = Verdict.SPOOFED, np.nan
        column.offset_rad[whole] = column.total_rad[whole] = ends.mean(axis=0)[whole]
        column.rough_s[shifted] = column.deviation_rad[shifted] = 0
        right = (ends == 0).all(axis=0) & column.is_wrong
        left_rad = wrap(column.applied_rad[right]) * ~trusted[pmu]
        column.offset_rad[right] = column.total_rad[right] = np.where(
            measured[right], left_rad, np.nan
        )
        column.bound_rad[right] = (column.bound_rad[right] + np.abs(left_rad)) * ~trusted[pmu]
        column.verdict[right & measured] = Verdict.TRUSTED if trusted[pmu] else Verdict.CLEAN
        column.is_wrong[right] = column.shifted[right] = False
        column.applied_rad[right] = column.drift_rad_per_s[right] = column.rough_s[right] = 0
