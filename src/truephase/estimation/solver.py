"""Fit any number of windows at one linearisation, reusing priors and weights while they serve."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from truephase._kernels import first_rotations
from truephase.arrays import (
    Bools,
    Complexes,
    Floats,
    Ints,
    as_run,
    equal_rows,
    squared,
)
from truephase.estimation.chord import ChordFlow, Epochs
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
_KEPT_EXPECTATIONS = 8  # Of one window, with each of the meters that a search doubts.
_MOST_SIZES = 3  # Sets of weights that differ only in the phasors' sizes; beyond, the last serves.
_KEPT_WEIGHT_ENTRIES = 3_000_000  # 24 MB for each matrix that weights keep.


@dataclass(eq=False)
class _Expectation:
    """What the meters say of some windows, whatever is assumed of the PMUs or of the prior."""

    beliefs: LoadBeliefs
    epoch: Ints
    spread: Floats
    """Epochs by channels: the variance that tells whether a prior serves."""
    noise: Floats
    epochs: Epochs
    frames: float


class Solver:
    """Everything that belongs to one linearisation."""

    def __init__(self, point: Linearisation, loads: LoadModel, errors: ErrorModel) -> None:
        self.point, self.loads, self.errors = point, loads, errors
        self.effects = LoadEffects(point, loads)
        self._flows = ChordFlow(point, loads)
        channels = point.channels
        self._priors: deque[Prior] = deque(maxlen=_KEPT_PRIORS)
        kept = int(np.clip(_KEPT_WEIGHT_ENTRIES / (2 * len(channels)) ** 2, 8, 64))
        self._weights: deque[tuple[object, Weights]] = deque(maxlen=kept)
        # Currents set the first guess of a rotation only where the PMU has no voltage.
        vote = np.where(channels.is_voltage, 1, 1e-6) / channels.typical**2
        self._matched: Complexes = np.conj(point.predicted * vote)
        self._gain = 1 / errors.gain
        self._expectations: dict[object, _Expectation] = {}
        self._noise = errors.scatter**2 * (squared(point.predicted) + channels.floor**2) / 2

    def fit(self, windows: Windows, rows: Ints, assumed: Assumptions) -> Iterator[Fit]:
        """Fit `rows`, which are in time order; the fits come in no order."""
        run = as_run(rows)
        phasors, counts, gain = windows.phasors[run], windows.counts[run], self._gain
        if assumed.rewired:  # An instrument's gain goes with its own channel.
            phasors, gain = phasors * gain, np.ones_like(gain)
        phasors, counts = assumed.mended(phasors, counts)
        # Starting from the voltages' own angles removes all wrapping and all local minima.
        channels = self.point.channels
        rotation, turned = first_rotations(
            phasors, gain, self._matched, len(channels.pmu_names), channels.pmu
        )
        most, least = float(counts.max()), float(counts.min())
        known = self._expected(windows.first_ns[run], windows.last_ns[run], assumed.doubted, most)
        epoch, rescaled = known.epoch, frozenset(channel for channel, _ in assumed.rescaled)
        for prior, served in self._priors_for(known, assumed):
            expected, members = known.epochs.channels + prior.expected, served[epoch].nonzero()[0]
            rounded = _rounded(counts[:1] if most == least else counts[members])
            for group in [slice(None)] if most == least else equal_rows(rounded):
                found = self._weights_for(
                    prior, turned, members[group], rounded[group][0], rescaled
                )
                for weights, own in found:
                    further, *residuals = weights.solve(turned, expected, own, epoch)
                    further += rotation[own]
                    yield Fit(weights, known.epochs, rows[own], epoch[own], further, *residuals)

    def _expected(
        self, first_ns: Ints, last_ns: Ints, doubted: frozenset[int], frames: float
    ) -> _Expectation:
        """The same windows are fitted again and again, under other assumptions."""
        key = first_ns.tobytes(), last_ns.tobytes(), doubted, frames
        if key not in self._expectations:
            last = next(reversed(self._expectations.values()), None)
            if len(self._expectations) >= (_KEPT_EXPECTATIONS if first_ns.size == 1 else 1):
                self._expectations.clear()
            beliefs, epoch = self.loads.at(first_ns, last_ns, doubted)
            if last and last.frames == frames and _are_same(beliefs, last.beliefs):
                self._expectations[key] = replace(last, epoch=epoch)  # The readings still stand.
                return self._expectations[key]
            variance, noise = self.effects.channel_variance(beliefs), self._noise / max(frames, 1)
            epochs = self._flows.run(beliefs.power_va, variance + noise)
            self._expectations[key] = _Expectation(
                beliefs, epoch, variance + noise / 4, noise, epochs, frames
            )
        return self._expectations[key]

    def _priors_for(
        self, known: _Expectation, assumed: Assumptions
    ) -> Iterator[tuple[Prior, Bools]]:
        pending = np.ones(len(known.spread), bool)
        kind = assumed.equipment, assumed.loose
        kept = [prior for prior in self._priors if (prior.equipment, prior.loose) == kind]
        while True:
            first, fresh = int(pending.argmax()), not kept
            if fresh:
                beliefs = known.beliefs[first : first + 1]
                self._priors.append(Prior(self.effects, beliefs, self.errors, *kind))
            prior = self._priors[-1] if fresh else kept.pop()
            ratio = known.spread / (prior.channel_variance + known.noise / 4)
            near = np.maximum(ratio, 1 / ratio).max(axis=1) < _SAME_VARIANCE
            near[first] |= fresh
            if (served := pending & near).any():
                yield prior, served
                if not (pending := pending ^ served).any():
                    return

    def _weights_for(
        self, prior: Prior, turned: Complexes, rows: Ints, counts: Floats, rescaled: frozenset[int]
    ) -> Iterator[tuple[Weights, Ints]]:
        key = prior, counts.tobytes(), rescaled
        kept = [weights for its_key, weights in self._weights if its_key == key]
        while rows.size:
            weights = next((w for w in reversed(kept) if w.serves(turned, rows[:1])[0]), None)
            if weights is None and len(kept) < _MOST_SIZES:
                is_rescaled = np.isin(np.arange(counts.size), list(rescaled))
                weights = Weights(prior, self.errors, turned[rows[0]], counts, is_rescaled)
                self._weights.append((key, weights))
                kept.append(weights)
            if rows.size == 1:
                yield weights or kept[-1], rows
                return
            if weights is None:
                weights, near = kept[-1], ~np.any([w.serves(turned, rows) for w in kept], axis=0)
            else:
                near = weights.serves(turned, rows)
            near[0] = True
            yield weights, rows[near]
            rows = rows[~near]


def _are_same(first: LoadBeliefs, second: LoadBeliefs) -> bool:
    pairs = zip(vars(first).values(), vars(second).values(), strict=True)
    return all(np.array_equal(*pair) for pair in pairs)


def _rounded(counts: Floats) -> Floats:
    """Round frame counts, so that windows that lost a frame or two share their weights."""
    if ((counts == 1) | (counts == 0)).all():
        return counts
    most = np.maximum(counts.max(axis=1, keepdims=True), 1)
    steps = np.floor(np.log(most / np.maximum(counts, 1e-3)) / np.log(_COUNT_STEP) + 0.3)
    most = 2 ** (np.round(8 * np.log2(most)) / 8)
    return np.asarray(most / _COUNT_STEP**steps * (counts > 0), np.float32)
