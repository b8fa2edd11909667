"""Fit any number of windows at one linearisation, reusing priors and weights while they serve."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from truephase.arrays import (
    Bools,
    Complexes,
    Floats,
    Ints,
    equal_rows,
    squared,
    unit,
)
from truephase.estimation.chord import ChordFlow
from truephase.estimation.fit import Assumptions, Fit
from truephase.estimation.instruments import ErrorModel
from truephase.estimation.linear import Linearisation
from truephase.estimation.loads import LoadBeliefs, LoadModel
from truephase.estimation.prior import LoadEffects, Prior
from truephase.estimation.weights import Weights
from truephase.measurements.windows import Windows

_SAME_VARIANCE = 1.6  # Weights that are off by this factor cost at most 6% in variance.
_COUNT_STEP = 1.25  # Rounding a count by this moves a sigma by under 10%.
_KEPT_PRIORS = 6  # Tight and loose, held and not, and two to spare.
_MOST_SIZES = 3  # Sets of weights that differ only in the phasors' sizes; beyond, the last serves.
_KEPT_WEIGHT_ENTRIES = 3_000_000  # 24 MB for each matrix that weights keep.


class Solver:
    """Everything that belongs to one linearisation."""

    def __init__(self, point: Linearisation, loads: LoadModel, errors: ErrorModel) -> None:
        self.point, self.loads, self.errors = point, loads, errors
        self.effects = LoadEffects(point, loads)
        self._flows = ChordFlow(point, loads)
        channels = point.channels
        self._priors: deque[Prior] = deque(maxlen=_KEPT_PRIORS)
        kept = int(np.clip(_KEPT_WEIGHT_ENTRIES / (2 * len(channels)) ** 2, 8, 64))
        self._weights: deque[tuple[bytes, Weights]] = deque(maxlen=kept)
        # Currents set the first guess of a rotation only where the PMU has no voltage.
        vote = np.where(channels.is_voltage, 1, 1e-6) / channels.typical**2
        self._matched = (np.conj(point.predicted) * vote)[:, None] * channels.membership
        self._noise = errors.scatter**2 * (squared(point.predicted) + channels.floor**2) / 2

    def fit(self, windows: Windows, rows: Ints, assumed: Assumptions) -> Iterator[Fit]:
        """Fit `rows`, which are in time order; the fits come in no order."""
        run = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == rows.size else rows
        phasors, counts = windows.phasors[run], windows.counts[run]
        if (self.errors.gain != 1).any():
            phasors = phasors * (1 / self.errors.gain).astype(phasors.dtype)
        phasors, counts = assumed.mended(phasors, counts)
        # Starting from the voltages' own angles removes all wrapping and all local minima.
        rotation = np.angle(phasors @ self._matched.astype(phasors.dtype))
        turned = phasors * unit(-rotation).take(self.point.channels.pmu, axis=1)
        beliefs, epoch = self.loads.at(
            windows.first_ns[rows], windows.last_ns[rows], assumed.doubted
        )
        variance = self.effects.channel_variance(beliefs)
        noise = self._noise / max(float(counts.max()), 1.0)
        epochs = self._flows.run(beliefs.power_va, variance + noise)
        rescaled = np.zeros(len(self.point.channels), bool)
        rescaled[[channel for channel, _ in assumed.rescaled]] = True
        for prior, served in self._priors_for(beliefs, variance, noise, assumed):
            expected = epochs.channels + self.point.predicted + prior.shift
            members = np.flatnonzero(served[epoch])
            rounded = _rounded(counts if members.size == rows.size else counts[members])
            for group in equal_rows(rounded):
                alike = members[group]
                for weights, served_rows in self._weights_for(
                    prior, turned, alike, rounded[group[0]], rescaled
                ):
                    chosen = slice(None) if served_rows.size == rows.size else served_rows
                    own_epochs = epoch[chosen] if len(beliefs) > 1 else slice(None)
                    further, residual, weighted_residual = weights.solve(
                        turned[chosen], expected[own_epochs]
                    )
                    found = rotation[chosen] + further.astype(float)
                    yield Fit(
                        weights,
                        epochs,
                        rows[chosen],
                        epoch[chosen],
                        found,
                        residual,
                        weighted_residual,
                    )

    def _priors_for(
        self, beliefs: LoadBeliefs, variance: Floats, noise: Floats, assumed: Assumptions
    ) -> Iterator[tuple[Prior, Bools]]:
        pending = np.ones(len(beliefs), bool)
        kind = assumed.equipment, assumed.loose
        kept = [prior for prior in self._priors if (prior.equipment, prior.loose) == kind]
        while pending.any():
            first, fresh = int(pending.argmax()), not kept
            if fresh:
                self._priors.append(
                    Prior(self.effects, beliefs[first : first + 1], self.errors, *kind)
                )
            prior = self._priors[-1] if fresh else kept.pop()
            ratio = (variance + noise / 4) / (prior.channel_variance + noise / 4)
            near = np.asarray(((ratio < _SAME_VARIANCE) & (ratio > 1 / _SAME_VARIANCE)).all(axis=1))
            near[first] |= fresh
            if (served := pending & near).any():
                yield prior, served
                pending = pending & ~served

    def _weights_for(
        self, prior: Prior, turned: Complexes, rows: Ints, counts: Floats, rescaled: Bools
    ) -> Iterator[tuple[Weights, Ints]]:
        key = counts.tobytes() + rescaled.tobytes()
        kept = [
            weights
            for its_key, weights in self._weights
            if its_key == key and weights.prior is prior
        ]
        while rows.size:
            first = turned[rows[:1]]
            weights = next((w for w in reversed(kept) if w.serves(first)[0]), None)
            if weights is None and len(kept) < _MOST_SIZES:
                weights = Weights(prior, self.errors, first[0], counts, rescaled)
                self._weights.append((key, weights))
                kept.append(weights)
            phasors = turned if rows.size == len(turned) else turned[rows]
            if weights is None:
                weights, near = kept[-1], ~np.any([w.serves(phasors) for w in kept], axis=0)
            else:
                near = weights.serves(phasors)
            near[0] = True
            yield weights, rows[near]
            rows = rows[~near]


def _rounded(counts: Floats) -> Floats:
    """Round frame counts, so that windows that lost a frame or two share their weights."""
    if counts.max() <= 1 and counts.min() == 1:
        return counts
    most = np.maximum(counts.max(axis=1, keepdims=True), 1)
    steps = np.floor(np.log(most / np.maximum(counts, 1e-3)) / np.log(_COUNT_STEP) + 0.3)
    most = 2 ** (np.round(8 * np.log2(most)) / 8)
    return np.asarray(most / _COUNT_STEP**steps * (counts > 0), np.float32)
