"""Node voltages and their standard deviations from a fit."""

from collections import deque

import numpy as np
from scipy import sparse

from truephase._kernels import finish_states
from truephase.arrays import Complexes, Floats, Ints, as_complex, as_real, cached_slices, unit
from truephase.estimation.covariance import compressed
from truephase.estimation.fit import Fit
from truephase.estimation.prior import Prior
from truephase.estimation.weights import Weights

_SKETCH_ENTRIES = 1_000_000  # 8 MB of voltage changes.
_LEAST_SKETCH = 192  # A sigma from n columns is good to 1 / sqrt(2 n), or 5%.
_KEPT_SIGMAS = 64  # Enough for the sets of channels and of clean PMUs in one block.
_SAME_VARIANCE = 2.5  # Of the channels. Voltages' sigmas move far less, since PMUs pin them.


def _sketch(prior: Prior) -> sparse.csr_array:
    """Causes by columns. On a large feeder the many small causes share columns, with random signs.

    That leaves every variance unbiased, and its root within about 5%.
    """
    count = prior.input_factor.shape[1]
    width = max(_LEAST_SKETCH, _SKETCH_ENTRIES // len(prior.point.voltages))
    if count <= width:
        return sparse.eye_array(count, format="csr")
    inputs = prior.point.inputs
    touched = abs(prior.input_factor).sign()
    large = (touched.sum(axis=0) > 24) | (touched[inputs.emf.start : inputs.closed.stop].sum(0) > 0)
    random = np.random.default_rng(0)
    column = np.where(large, width + np.cumsum(large) - 1, random.permutation(count) % width)
    signs = random.choice([-1.0, 1.0], count)
    return sparse.csr_array((signs, (np.arange(count), column)))


def voltages(fit: Fit, change_rad: Floats, clock_rad: Floats, out: Complexes) -> None:
    """Put each row's node voltages in `out`, as many at a time as stay in the processor's cache.

    `change_rad` (rows by PMUs) moves the fitted rotations to those that the state should agree
    with; `clock_rad` (rows) is the rotation of the clock on which angles are wanted.
    """
    prior = fit.weights.prior
    weighted_residual = fit.weighted_residual - change_rad @ fit.weights.weighted_jacobian.T
    for rows in cached_slices(len(fit), prior.centre.size, least=128):
        prior.voltage_changes(weighted_residual[rows], len(fit), out[rows])
        known = prior.centre, fit.epochs.voltages, fit.epoch[rows], clock_rad[rows]
        finish_states(out[rows], *known)


class VoltageSigmas:
    """The nodes' standard deviations. They hardly depend on the operating point, so are reused."""

    def __init__(self) -> None:
        self._kept: deque[tuple[object, Floats, tuple[Floats, Floats]]] = deque(maxlen=_KEPT_SIGMAS)

    def __call__(
        self, weights: Weights, tie: Floats, clock: int, nodes: Ints | slice
    ) -> tuple[Floats, Floats]:
        """Return the `nodes`' standard deviations in volts and in radians.

        `tie` (PMUs by PMUs) maps fitted rotations to those that the state agrees with, and
        `clock` is the PMU on whose clock the angles are.
        """
        prior, tied = weights.prior, tie.diagonal() != 1
        key = (
            prior.point.network,
            prior.equipment,
            prior.loose,
            weights.counts.tobytes(),
            tied.tobytes(),
            clock,
        )
        spread = prior.channel_variance + weights.error_variance
        for its_key, before, sigmas in self._kept:
            if its_key == key and np.abs(np.log(spread / before)).max() < np.log(_SAME_VARIANCE):
                return sigmas[0][nodes], sigmas[1][nodes]
        magnitude, angle = _propagated(weights, tie, clock)
        self._kept.append((key, spread, (magnitude, angle)))
        return magnitude[nodes], angle[nodes]


def _propagated(weights: Weights, tie: Floats, clock: int) -> tuple[Floats, Floats]:
    """Each row below is one independent cause: what the channels see, and the error it leaves."""
    prior, sketch = weights.prior, _sketch(weights.prior)
    noise = compressed(
        np.concatenate([weights.own_errors.power(0.5).dense(), weights.shared_errors])
    )
    seen = np.concatenate([sketch.T @ prior.channel_factor, noise])
    rotation = seen @ weights.gain @ tie.T
    weighted_residual = weights.inverse.times(seen) - rotation @ weights.weighted_jacobian.T
    error = np.empty((len(seen), prior.point.voltages.size), np.complex64)
    prior.voltage_changes(weighted_residual, len(seen), error)
    if prior.sketched_changes is None:
        prior.sketched_changes = prior.point.respond_to_many(prior.input_factor, sketch.tocsc())
    error[: sketch.shape[1]] -= prior.sketched_changes
    size = np.maximum(np.abs(prior.point.voltages), 1e-9)
    error *= (np.conj(prior.point.voltages) / size).astype(np.complex64)
    magnitude = np.sqrt(np.einsum("ij,ij->j", error.real, error.real))
    turned = error.imag / size.astype(np.float32)
    turned += rotation[:, [clock]].astype(np.float32)
    return magnitude, np.minimum(np.sqrt(np.einsum("ij,ij->j", turned, turned)), np.pi)


def uncorrected_voltages(fit: Fit, clock: int) -> Complexes:
    """Return the state that an estimator would find if it believed every PMU's clock.

    Its angles are in the model's own frame, not on any clock.
    """
    prior = fit.weights.prior
    offsets = fit.rotation_rad - fit.rotation_rad[:, [clock]]
    measured = (as_complex(fit.residual) + fit.expected) * unit(offsets)[
        :, prior.point.channels.pmu
    ]
    weighted_residual = fit.weights.inverse.times(as_real(measured - fit.expected))
    change = prior.point.respond(prior.mean + prior.inputs_from(weighted_residual))
    return np.asarray(prior.point.voltages + fit.epochs.voltages[fit.epoch] + change)
