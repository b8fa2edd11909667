"""The tests that the tracker makes, and the variance of each as learned from clean data.

A *step* test compares the mean of the last few rows with the mean of those before. A *level* test
compares it with the learned level. Their mean squares are kin to the Allan variance of a clock:
learning each one apart takes in noise of any colour, with no model of it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from truephase.arrays import Floats
from truephase.stored import Stored
from truephase.tracking.assumptions import ANCHOR_DELAY_S, ANCHOR_MEMORY_S, WANDER_MEMORY_S

SPANS = np.array([1, 4, 16, 1, 4, 16, 64, 256])
"""Rows in each test's mean. They are a factor of 4 apart, so one is always near the best."""
STEPS, LEVELS = slice(0, 3), slice(3, None)
ROW = 3
"""The level test of one row, which is the offset itself."""
BEFORE = 2 * SPANS[STEPS] + 2
"""Rows in the mean that a step test compares with."""
WHITE_SHARE = 1 / SPANS + np.append(1 / BEFORE, np.zeros(5))
"""Each test's variance, for white noise of variance 1."""

_MEMORY_SAMPLES = np.array([400, 150, 60, 24, 24, 24, 24, 24])
"""Independent samples remembered. 24 of the wander are two hours, as for the weights."""
_WANDER_TEST = 6  # The mean of 64 rows: little white noise is left, and it comes soon enough.
_LEAST_SAMPLES = 3.0  # Student's distribution has no variance with fewer.


def _sample_rows(spacing_s: float) -> Floats:
    """Return the rows that make one independent sample of each test."""
    wander = np.maximum(SPANS[LEVELS], WANDER_MEMORY_S / spacing_s)
    return np.append((SPANS[STEPS] + BEFORE) / 2 - 1.5, wander)


@dataclass
class Noise:
    """Tests by PMUs, in rad^2, for a row with the usual number of frames."""

    mean_square: Stored
    samples: Stored
    """How many independent samples each mean square is worth."""
    activity: Stored
    """PMUs only: the last rows' step variance over the usual, or 1. Clouds come in a minute."""

    @staticmethod
    def unknown(pmus: int) -> "Noise":
        return Noise(np.zeros((SPANS.size, pmus)), np.zeros((SPANS.size, pmus)), np.ones(pmus))

    @staticmethod
    def settled(white: Floats, wander: Floats) -> "Noise":
        """Return what would be learned in the end of rows with these variances."""
        mean_square = white * WHITE_SHARE[:, None]
        mean_square[LEVELS] += wander
        return Noise(
            mean_square, _MEMORY_SAMPLES[:, None] * np.ones(white.size), np.ones(white.size)
        )

    def learn(self, tests: slice, total: Floats, rows: Floats, spacing_s: float) -> None:
        """Take the sum of the squares of some `tests`, over this many `rows`."""
        new = rows / _sample_rows(spacing_s)[tests, None]
        old = self.samples[tests] * np.exp(-new / _MEMORY_SAMPLES[tests, None])
        found = total / np.maximum(rows, 1e-30)
        if tests == STEPS:
            usual = np.maximum(self.mean_square[:2], 1e-30)
            # Two standard errors are left to chance.
            ratio = (found[:2] / usual / (1 + 2 * np.sqrt(2 / np.maximum(new[:2], 1e-9)))).max(0)
            known = self.samples[1] > _LEAST_SAMPLES
            self.activity = np.maximum(np.where(known, ratio, 1), np.sqrt(self.activity))
        self.mean_square[tests] += (
            (found - self.mean_square[tests]) * new / np.maximum(old + new, 1e-30)
        )
        self.samples[tests] = old + new

    def likeliest(self, stated: Floats) -> Floats:
        """Return each test's variance. `stated` is that of a row's noise, by the site file."""
        white = self._white(
            np.where(self.samples > _LEAST_SAMPLES, self.mean_square, np.nan), stated
        )
        return np.asarray(np.maximum(white, self.mean_square * (self.samples > 0.1)))

    def bound(self, stated: Floats, wander: Floats, limit: float, spacing_s: float) -> Floats:
        """Return the variances to test against, at `limit` sigmas.

        A variance learned from few samples calls for Student's limit instead of the normal one.
        Until that is the lesser, the prior stands: `stated` for the noise, and for the level's
        wander the lesser of `wander` and what a random walk with these steps would reach.
        """
        samples = np.maximum(self.samples, _LEAST_SAMPLES)
        student = (special.stdtrit(samples, special.ndtr(-limit)) / limit) ** 2
        upper = np.where(self.samples > _LEAST_SAMPLES, self.mean_square * student, np.inf)
        lower = self.mean_square * (1 + 2 * np.sqrt(2 / samples)) * (self.samples > 0.1)
        prior = stated * WHITE_SHARE[:, None]
        white = self._white(np.maximum(np.minimum(prior, upper), lower), stated)
        age_rows = (ANCHOR_DELAY_S + ANCHOR_MEMORY_S) / spacing_s
        walk = white[2] * max(age_rows / (SPANS[2] + BEFORE[2]) * 2, 1)
        learned = np.maximum(upper[_WANDER_TEST] - white[_WANDER_TEST] / 2, 0)
        white[LEVELS] += np.minimum(np.minimum(wander, walk), learned)
        return np.asarray(np.maximum(white, lower) * self.activity)

    @staticmethod
    def _white(variance: Floats, stated: Floats) -> Floats:
        """Return every test's variance without wander, from the step tests' (NaN if unknown)."""
        per_row = variance[STEPS] / WHITE_SHARE[STEPS, None]
        for test in range(len(per_row)):
            shorter = per_row[test - 1] if test else stated
            per_row[test] = np.where(np.isnan(per_row[test]), shorter, per_row[test])
        return np.asarray(per_row[[0, 1, 2, 0, 1, 2, 2, 2]] * WHITE_SHARE[:, None])
