"""Verdicts and corrections for rows in which no episode opens."""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import Bools, Floats
from truephase.clocks.assessment import Verdict
from truephase.tracking.evidence import Evidence, Yardstick
from truephase.tracking.following import Follower, Sample
from truephase.tracking.noise import ROW, WHITE_SHARE
from truephase.tracking.rows import Rows


@dataclass(frozen=True, eq=False)
class Decisions:
    """Rows by PMUs."""

    offset_rad: Floats
    """Not wrapped, inside an episode."""
    sigma_rad: Floats
    verdict: Floats
    applied_rad: Floats
    """The angle to take off; zero outside an episode."""
    drift_rad_per_s: Floats

    def __len__(self) -> int:
        return len(self.offset_rad)

    def __getitem__(self, rows: slice) -> "Decisions":
        return Decisions(*(values[rows] for values in vars(self).values()))

    @staticmethod
    def joined(parts: list["Decisions"], pmus: int) -> "Decisions":
        nothing = Decisions(*np.zeros((len(Decisions.__annotations__), 0, pmus)))
        columns = zip(*(vars(part).values() for part in [nothing, *parts]), strict=True)
        return Decisions(*map(np.concatenate, columns))


def decide(
    stick: Yardstick,
    rows: Rows,
    evidence: Evidence,
    span: slice,
    followers: dict[int, Follower],
    unlearned: Bools,
) -> Decisions:
    """Judge the rows of `span`, or those up to one that ends an episode.

    Nothing can be said yet of the PMUs that are `unlearned`, unless they are in an episode.
    """
    tested = slice(span.start - evidence.first, span.stop - evidence.first)
    offset, sigma = evidence.value_rad[ROW, tested].copy(), evidence.sigma_rad[tested].copy()
    members = evidence.members[span]
    offset[np.isfinite(offset).sum(axis=1) < 2] = np.nan  # One clock alone shows nothing.
    verdict = np.where(np.isnan(offset) | unlearned, Verdict.UNKNOWN, Verdict.CLEAN)
    reference = members & stick.trusted
    verdict[reference], offset[reference], sigma[reference] = Verdict.TRUSTED, 0, 0
    sigma[np.isnan(offset)] = np.nan
    drift = rows.drift_rad_per_s[span]
    drift = drift - ((drift * members).sum(axis=1) / np.maximum(members.sum(axis=1), 1))[:, None]
    applied, count = np.zeros(offset.shape), len(offset)
    samples = {pmu: _samples(stick, rows, evidence, span, pmu, drift) for pmu in followers}
    for row in range(count if followers else 0):
        for pmu, follower in followers.items():
            if np.isnan(offset[row, pmu]):
                applied[row, pmu], drift[row, pmu] = follower.hold(samples[pmu][row]), 0
            elif follower.take(samples[pmu][row], stick.limit):
                offset[row, pmu] = applied[row, pmu] = follower.applied_rad
                verdict[row, pmu] = Verdict.SPOOFED
            elif follower.is_over:
                count = row + 1
        if count == row + 1:
            break
    return Decisions(offset, sigma, verdict, applied, drift * (applied != 0))[:count]


def _samples(
    stick: Yardstick, rows: Rows, evidence: Evidence, span: slice, pmu: int, drift: Floats
) -> list[Sample]:
    tested, own = slice(span.start - evidence.first, span.stop - evidence.first), rows[span]
    variance = evidence.variance[ROW, tested, pmu]
    noise = stick.bound[0, pmu] / WHITE_SHARE[0] * np.maximum(stick.baseline.frames / own.frames, 1)
    follows_on = own.calm & ~own.opens_run
    columns = (
        own.first_ns,
        own.last_ns,
        own.frames,
        evidence.value_rad[ROW, tested, pmu],
        variance,
        noise,
        evidence.unlearned[ROW, tested, pmu],
        np.where(follows_on, evidence.unlearned[0, tested, pmu], variance),
        drift[:, pmu],
        own.unlocked[:, pmu],
    )
    return list(map(Sample._make, zip(*(column.tolist() for column in columns), strict=True)))
