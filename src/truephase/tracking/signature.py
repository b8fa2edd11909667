"""A window's phasors as real variables, in which a clock moves the voltage angles and no more.

The variables are each voltage's angle, each voltage's log magnitude, and the real and imaginary
parts of each current over its own phase's voltage. Currents stay rectangular, since the angle of
a small one is noise.
"""

import numpy as np

from truephase.arrays import Bools, Complexes, Floats, wrap
from truephase.measurements.channels import Channels
from truephase.tracking.assumptions import CURRENT_WEIGHT_RAD, MAGNITUDE_WEIGHT

_LEAST_SIEMENS = 1e-9  # Only keeps a dead current from dividing by zero.
_MOST_WITNESSES = 32
"""The PMUs whose magnitudes and currents stand for the operating point. Their 288 weights are
already more than two hours can teach well, and the cost grows with the cube."""


class Signature:
    def __init__(self, channels: Channels) -> None:
        place = {name: index for index, name in enumerate(channels.names)}
        own_voltage = np.array(
            [place.get(f"{name[:-2]}V{name[-1]}", -1) for name in channels.names]
        )
        self._volts = np.flatnonzero(channels.is_voltage)
        pmus = len(channels.pmu_names)
        spread = np.linspace(0, pmus - 1, min(pmus, _MOST_WITNESSES)).round().astype(int)
        witness = np.isin(channels.pmu, np.argsort(~channels.trusted, kind="stable")[spread])
        self._sized = np.flatnonzero(witness & channels.is_voltage)
        self._amps = np.flatnonzero(witness & ~channels.is_voltage & (own_voltage >= 0))
        self._over = own_voltage[self._amps]
        self.channel = np.concatenate([self._volts, self._sized, self._amps, self._amps])
        """Each variable's channel."""
        self.pmu = channels.pmu[self.channel]
        self.angles = slice(0, self._volts.size)
        self.magnitudes = slice(self._volts.size, self._volts.size + self._sized.size)
        self.currents = slice(self.magnitudes.stop, None)
        self.rotation_jacobian: Floats = np.zeros((self.channel.size, len(channels.pmu_names)))
        """Variables by PMUs: how each clock moves them."""
        self.rotation_jacobian[self.angles] = channels.membership[self._volts]
        self._firsts = np.flatnonzero(np.diff(self.pmu[self.angles], prepend=-1))
        self._owner = np.cumsum(np.diff(self.pmu[self.angles], prepend=-1) != 0) - 1

    def __len__(self) -> int:
        return int(self.channel.size)

    def of(self, phasors: Complexes, usable: Bools) -> Floats:
        """Return rows by variables; NaN where a channel is not `usable`."""
        phasors = np.where(usable & (phasors != 0), phasors, np.nan).astype(complex)
        angles, sizes = np.angle(phasors[:, self._volts]), np.abs(phasors[:, self._sized])
        with np.errstate(invalid="ignore"):
            siemens = phasors[:, self._amps] / phasors[:, self._over]
        return np.hstack([angles, np.log(sizes), siemens.real, siemens.imag])

    def deviation(self, values: Floats, anchor: Floats) -> Floats:
        """Return `values` less `anchor`, with each PMU's angles on one turn of the circle."""
        deviation: Floats = values - anchor
        angles = wrap(deviation[:, self.angles])
        lead = np.fmax.reduceat(angles, self._firsts, axis=1)[:, self._owner]
        # An angle that has never been seen turns with its PMU's others, and says no more.
        unseen = np.isnan(anchor[..., self.angles])
        deviation[:, self.angles] = lead + np.where(unseen, 0, wrap(angles - lead))
        return deviation

    def has_angle(self, known: Bools) -> Bools:
        """Return rows by PMUs, from rows by variables."""
        return np.asarray(known[..., self.angles] @ self.rotation_jacobian[self.angles] > 0)

    def volts(self, values: Floats) -> Floats:
        """Return each PMU's highest voltage in one row, or 0 where none is among the variables."""
        highest = np.zeros(self.rotation_jacobian.shape[1])
        np.fmax.at(highest, self.pmu[self.magnitudes], np.exp(values[self.magnitudes]))
        return highest

    def magnitudes_apart(self, change: Floats) -> Floats:
        """Return by PMU how far these changes of the magnitudes are from all being alike, squared.

        That is the mean over its own voltages, and over all, since the reference's angle moves too.
        """
        squares = (change - change.mean(axis=-1, keepdims=True)) ** 2
        owner = np.eye(self.rotation_jacobian.shape[1])[self.pmu[self.magnitudes]]
        own = squares @ owner / np.maximum(owner.sum(axis=0), 1)
        return np.asarray(own + squares.mean(axis=-1, keepdims=True))

    def currents_seen(self, values: Floats) -> Floats:
        """Return how many currents each PMU has in one row; NaN if it lends no variables."""
        pmus = self.pmu[self.currents][np.isfinite(values[self.currents])]
        count = np.bincount(pmus, minlength=self.rotation_jacobian.shape[1]) / 2
        return np.where(self.volts(values) > 0, count, np.nan)

    def operating_point_of(self, pmus: list[int]) -> Bools:
        """Mark all of these PMUs' variables but the angles."""
        return np.asarray(np.isin(self.pmu, pmus) & ~self.rotation_jacobian.any(axis=1))

    def loading(self, values: Floats, pmu: int) -> Floats:
        """Return rows by three: one PMU's summed log voltages, conductances and susceptances."""
        amps = self._amps.size
        kind = np.repeat([-1, 0, 1, 2], [self._volts.size, self._sized.size, amps, amps])
        of_pmu = self.pmu == pmu
        return np.asarray(np.nan_to_num(values[:, of_pmu]) @ (kind[of_pmu, None] == np.arange(3)))

    def angles_apart(self, values: Floats, reference: Bools) -> Floats:
        """Return each PMU's angle from the `reference`, less whole steps of 30 degrees."""
        steps = (
            np.nan_to_num(np.exp(12j * values[self.angles])) @ self.rotation_jacobian[self.angles]
        )
        apart = np.abs(np.angle(steps * np.conj(steps[reference].sum()))) / 12
        return np.asarray(np.where(reference, apart.mean(), apart))

    def usual_siemens(self, size: Floats) -> Floats:
        """Return each PMU's largest current over voltage, from the variables' sizes."""
        largest = np.full(self.rotation_jacobian.shape[1], _LEAST_SIEMENS)
        parts = np.nan_to_num(size[self.currents]).reshape(2, -1)
        np.maximum.at(largest, self.pmu[self.currents][: parts.shape[1]], np.hypot(*parts))
        return np.asarray(largest)

    def prior_weights(self, siemens: Floats) -> Floats:
        """Return the prior standard deviation of an angle's dependence on each variable."""
        weights = np.full(len(self), MAGNITUDE_WEIGHT)
        weights[self.currents] = CURRENT_WEIGHT_RAD / siemens[self.pmu[self.currents]]
        return np.asarray(weights)
