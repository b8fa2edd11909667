"""Node voltages and their standard deviations from a fit."""

from collections import OrderedDict
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from truephase.arrays import Complexes, Floats, as_complex, as_real, unit
from truephase.estimation.fit import Fit
from truephase.estimation.prior import Prior
from truephase.estimation.weights import Weights

_SKETCH_ENTRIES = 1_000_000
_LEAST_SKETCH = 192
_KEPT_SIGMAS = 64


class _Responses:
    """How the node voltages answer to one prior, in single precision."""

    def __init__(self, prior: Prior) -> None:
        point = prior.point
        self.centre = (point.voltages + point.respond(prior.mean[None])[0]).astype(np.complex64)
        inputs = (prior.causes @ prior.reach).T
        self.gain = as_real(point.respond(inputs)).astype(np.float32)
        """Weighted residuals by real node voltages."""
        sketch = _sketch(prior)
        self.true_change = point.respond((prior.causes @ sketch).T).astype(np.complex64)
        self.seen_change = sketch.T @ prior.reach
        self.sigmas: OrderedDict[bytes, tuple[Floats, Floats]] = OrderedDict()


_responses: "WeakKeyDictionary[Prior, _Responses]" = WeakKeyDictionary()


def _responses_of(prior: Prior) -> _Responses:
    if prior not in _responses:
        _responses[prior] = _Responses(prior)
    return _responses[prior]


def _sketch(prior: Prior) -> sparse.csr_array:
    """Causes by columns. On a large feeder the many small causes share columns, with random signs.

    That leaves every variance unbiased, and its root within about 5%.
    """
    count = prior.causes.shape[1]
    width = max(_LEAST_SKETCH, _SKETCH_ENTRIES // len(prior.point.voltages))
    if count <= width:
        return sparse.eye_array(count, format="csr")
    inputs = prior.point.inputs
    touched = abs(prior.causes).sign()
    large = (touched.sum(axis=0) > 24) | (touched[inputs.emf.start : inputs.closed.stop].sum(0) > 0)
    random = np.random.default_rng(0)
    column = np.where(large, width + np.cumsum(large) - 1, random.permutation(count) % width)
    signs = random.choice([-1.0, 1.0], count)
    return sparse.csr_array((signs, (np.arange(count), column)))


def voltages(fit: Fit, change_rad: Floats, clock_rad: Floats) -> Complexes:
    """Return rows of node voltages.

    `change_rad` (rows by PMUs) moves the fitted rotations to those that the state should agree
    with; `clock_rad` (rows) is the rotation of the clock on which angles are wanted.
    """
    responses = _responses_of(fit.weights.prior)
    pull = fit.pull - change_rad @ fit.weights.weighted_turning.T
    state = as_complex(pull.astype(np.float32) @ responses.gain)
    first, last = fit.epoch.min(), fit.epoch.max()
    centres = fit.epochs.voltages[first : last + 1].astype(np.complex64) + responses.centre
    state += centres if first == last else centres[fit.epoch - first]
    state *= unit(clock_rad).astype(np.complex64)[:, None]
    return state


def voltage_sigmas(weights: Weights, tie: Floats, clock: int) -> tuple[Floats, Floats]:
    """Return each node's standard deviation in volts and in radians.

    `tie` (PMUs by PMUs) maps fitted rotations to those that the state agrees with, and `clock`
    is the PMU on whose clock the angles are.
    """
    responses = _responses_of(weights.prior)
    key = weights.counts.tobytes() + (tie.diagonal() == 1).tobytes() + str(clock).encode()
    if key not in responses.sigmas:
        # Each row is one independent cause: what the channels see, and the error that it leaves.
        scale = np.sqrt(weights.errors.diagonal())
        noise = np.linalg.cholesky(
            weights.errors / scale / scale[:, None] + 1e-12 * np.eye(scale.size)
        )
        seen = np.concatenate([responses.seen_change, noise.T * scale])
        rotation = seen @ weights.gain @ tie.T
        pull = seen @ weights.inverse - rotation @ weights.weighted_turning.T
        error = as_complex(pull.astype(np.float32) @ responses.gain)
        error[: len(responses.true_change)] -= responses.true_change
        centre = weights.prior.point.voltages
        size = np.maximum(np.abs(centre), 1e-9)
        error *= (np.conj(centre) / size).astype(np.complex64)
        turned = error.imag / size.astype(np.float32) + rotation[:, [clock]].astype(np.float32)
        responses.sigmas[key] = (
            np.sqrt(np.einsum("ij,ij->j", error.real, error.real)),
            np.minimum(np.sqrt(np.einsum("ij,ij->j", turned, turned)), np.pi),
        )
        if len(responses.sigmas) > _KEPT_SIGMAS:
            responses.sigmas.popitem(last=False)
    return responses.sigmas[key]


def uncorrected_voltages(fit: Fit, clock: int) -> Complexes:
    """Return the state that an estimator would find if it believed every PMU's clock.

    Like `voltages` with no `clock_rad`, it is in the model's own frame.
    """
    prior = fit.weights.prior
    offsets = fit.rotation_rad - fit.rotation_rad[:, [clock]]
    measured = (as_complex(fit.residual) + fit.expected) * unit(offsets)[
        :, prior.point.channels.pmu
    ]
    pull = as_real(measured - fit.expected) @ fit.weights.inverse
    change = prior.point.respond(prior.mean + prior.inputs_from(pull))
    return np.asarray(prior.point.voltages + fit.epochs.voltages[fit.epoch] + change)
