"""The result of fitting windows, and the assumptions that a fit can be made under."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from truephase.arrays import Bools, Complexes, Floats, Ints, as_real
from truephase.estimation.chord import Epochs
from truephase.estimation.prior import Equipment
from truephase.estimation.weights import Weights


@dataclass(frozen=True)
class Assumptions:
    """What to set aside or mend before fitting. The default takes everything as it comes."""

    equipment: Equipment = field(default_factory=Equipment)
    left_out: frozenset[int] = frozenset()
    """Channels."""
    rewired: tuple[tuple[int, int, int], ...] = ()
    """(channel, the channel that really holds it, sign)."""
    rescaled: tuple[tuple[int, float], ...] = ()
    """(channel, rough factor that mends it); its magnitude then counts for nothing."""
    doubted: frozenset[int] = frozenset()
    """Meter points."""
    switches: tuple[tuple[str, bool], ...] = ()
    """(lower-case name, closed), where it is not as modelled or reported."""
    loose: bool = False
    """Whether to take the feeder as differing from its model by more than the site file says."""

    def mended(self, phasors: Complexes, counts: Floats) -> tuple[Complexes, Floats]:
        if not (self.left_out or self.rewired or self.rescaled):
            return phasors, counts
        source = np.arange(phasors.shape[1])
        factor = np.ones(source.size)
        for channel, holder, sign in self.rewired:
            source[channel], factor[channel] = holder, sign
        for channel, scale in self.rescaled:
            factor[channel] *= scale
        factor[list(self.left_out)] = 0
        return phasors[:, source] * factor, counts[:, source] * (factor != 0)


@dataclass(frozen=True, eq=False)
class Fit:
    """Windows that were fitted with the same weights."""

    weights: Weights
    epochs: Epochs
    rows: Ints
    epoch: Ints
    rotation_rad: Floats
    """Rows by PMUs: the angle from the model's frame to each PMU's."""
    residual: Floats
    """Rows by real channels: what was measured, turned back, less what the prior expects."""
    weighted_residual: Floats
    """The residuals weighted by the projected inverse covariance."""

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: slice | Ints | Bools) -> "Fit":
        if isinstance(chosen, np.ndarray) and chosen.dtype == bool and chosen.all():
            return self
        arrays = (self.rotation_rad, self.residual, self.weighted_residual)
        rows, epoch = self.rows[chosen], self.epoch[chosen]
        part = Fit(self.weights, self.epochs, rows, epoch, *(values[chosen] for values in arrays))
        for name in {"chi_square", "fits"}.intersection(vars(self)):  # What is worked out stays so.
            vars(part)[name] = vars(self)[name][chosen]
        return part

    @cached_property
    def chi_square(self) -> Floats:
        return np.asarray(np.einsum("ij,ij->i", self.residual, self.weighted_residual))

    @cached_property
    def fits(self) -> Bools:
        """Whether each row passes the chi-square and the largest-normalised-residual tests."""
        weights = self.weights
        fits = self.chi_square <= weights.misfit_limit
        # No normalised residual can exceed chi-square.
        if (fits & (self.chi_square > weights.residual_limit)).any():
            fits &= weights.largest_residual(self.weighted_residual) <= weights.residual_limit
        return fits

    @cached_property
    def widening(self) -> Floats:
        """The factor on each row's sigmas: 1 if it fits, or else what its residuals show."""
        if self.fits.all():
            return np.ones(len(self))
        shown = np.sqrt(np.maximum(self.chi_square / max(self.weights.dof, 1), 1))
        return np.where(self.fits, 1.0, shown)

    @property
    def expected(self) -> Complexes:
        """What the prior expects each channel to read."""
        prior = self.weights.prior
        return np.asarray(self.epochs.channels[self.epoch] + prior.point.predicted + prior.shift)

    def inputs(self) -> Floats:
        """Return the estimated inputs of the first row."""
        prior = self.weights.prior
        inputs = prior.mean + prior.inputs_from(self.weighted_residual[:1])[0]
        inputs[prior.point.inputs.legs] += as_real(self.epochs.leg_amps[self.epoch[0]])
        return np.asarray(inputs)

    def setting_changes(self) -> Floats:
        """Return the estimated taps and capacitor steps, less the linearisation's."""
        prior = self.weights.prior
        inputs = prior.point.inputs
        mean = prior.mean[inputs.taps.start : inputs.closed.stop]
        return np.asarray(mean + self.weighted_residual @ prior.setting_covariance[1].T)
