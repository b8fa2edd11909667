"""Verdicts and corrections for rows in which no episode opens."""

import math
from dataclasses import dataclass

import numpy as np

from truephase.arrays import Bools, Floats, Ints
from truephase.clocks.assessment import Verdict
from truephase.cycles.dating import Grid
from truephase.tracking.counting import CycleCounter
from truephase.tracking.evidence import Criteria, Evidence
from truephase.tracking.following import Sample
from truephase.tracking.noise import ROW, WHITE_SHARE
from truephase.tracking.rows import Rows

_USELESS_SIGMA_RAD = 0.05  # Five times the standard's limit: calling that clean would mislead.


@dataclass(frozen=True, eq=False)
class Decisions:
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
    shifted: Bools
    """Whether the values are known to be another instant's, even if not of which."""

    def __len__(self) -> int:
        return len(self.offset_rad)

    def __getitem__(self, rows: slice) -> "Decisions":
        return Decisions(*(values[rows] for values in vars(self).values()))

    @staticmethod
    def joined(parts: list["Decisions"], pmus: int) -> "Decisions":
        nothing = Decisions(*np.zeros((len(Decisions.__annotations__), 0, pmus)))
        columns = zip(*(vars(part).values() for part in [nothing, *parts]), strict=True)
        *numbers, shifted = map(np.concatenate, columns)
        return Decisions(*[*numbers, shifted > 0])


def decide(
    criteria: Criteria,
    rows: Rows,
    evidence: Evidence,
    span: slice,
    counters: dict[int, CycleCounter],
    unlearned: Bools,
    grid: Grid,
    values: Floats,
) -> Decisions:
    """Judge the rows of `span`, or those up to one that ends an episode.

    `counters` hold the open episodes. Nothing can be said yet of the other PMUs that are
    `unlearned`. `values` are the span's variables as they came.
    """
    tested = slice(span.start - evidence.first, span.stop - evidence.first)
    offset, sigma = evidence.value_rad[ROW, tested].copy(), evidence.sigma_rad[tested].copy()
    members = evidence.members[span]
    offset[np.isfinite(offset).sum(axis=1) < 2] = np.nan  # One clock alone shows nothing.
    unjudged = np.isnan(offset) | unlearned | (sigma > _USELESS_SIGMA_RAD)
    verdict = np.where(unjudged, Verdict.UNKNOWN, Verdict.CLEAN)
    reference = members & criteria.trusted
    verdict[reference], offset[reference], sigma[reference] = Verdict.TRUSTED, 0, 0
    sigma[np.isnan(offset)] = np.nan
    drift = rows.drift_rad_per_s[span]
    drift = drift - ((drift * members).sum(axis=1) / np.maximum(members.sum(axis=1), 1))[:, None]
    applied, shifted, count = np.zeros(offset.shape), np.zeros(offset.shape, bool), len(offset)
    total = np.where(verdict == Verdict.UNKNOWN, np.nan, offset)
    samples = {pmu: samples_of(criteria, rows, evidence, span, pmu, drift) for pmu in counters}
    loading = {pmu: criteria.signature.loading(values, pmu) for pmu in counters}
    for row in range(count if counters else 0):
        for pmu, counter in counters.items():
            follower, sample, cell = counter.follower, samples[pmu][row], (row, pmu)
            if math.isnan(offset[cell]):
                counter.hold(sample, grid)
                applied[cell], drift[cell] = follower.hold(sample), 0
                continue
            counter.take(sample, loading[pmu][row], grid, criteria.limit)
            if follower.is_shifted(sample):
                follower.take_shifted(sample)
            elif not follower.take(sample, criteria.limit, counting=counter.is_counting):
                count = row + 1 if follower.is_over else count
                if follower.may_go_on and follower.line is None:
                    total[cell] = np.nan
                if follower.is_in_doubt:
                    verdict[cell] = Verdict.UNKNOWN
                continue
            verdict[cell], applied[cell] = Verdict.SPOOFED, follower.applied_rad
            shifted[cell] = follower.shift_rad or follower.episode.rough_s
            total[cell] = whole = counter.total_rad(sample, criteria.limit)
            offset[cell] = follower.applied_rad if math.isnan(whole) else whole
        if count == row + 1:
            break
    return Decisions(offset, sigma, verdict, applied, drift * (applied != 0), total, shifted)[
        :count
    ]


def samples_of(
    criteria: Criteria, rows: Rows, evidence: Evidence, span: slice, pmu: int, drift: Floats
) -> list[Sample]:
    tested, span_rows = slice(span.start - evidence.first, span.stop - evidence.first), rows[span]
    variance = evidence.variance[ROW, tested, pmu]
    noise = (
        criteria.bound[0, pmu]
        / WHITE_SHARE[0]
        * np.maximum(criteria.baseline.frames / span_rows.frames, 1)
    )
    follows_on = span_rows.calm & ~span_rows.opens_run
    columns = (
        span_rows.first_ns,
        span_rows.last_ns,
        span_rows.frames,
        evidence.value_rad[ROW, tested, pmu],
        variance,
        noise,
        evidence.unlearned[ROW, tested, pmu],
        np.where(follows_on, evidence.unlearned[0, tested, pmu], variance),
        drift[:, pmu],
        span_rows.unlocked[:, pmu],
        span_rows.jump_rad[:, pmu],
    )
    return list(map(Sample._make, zip(*(column.tolist() for column in columns), strict=True)))
