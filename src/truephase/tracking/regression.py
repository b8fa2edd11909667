"""The rotation of each PMU that the operating point does not explain.

With S the scatter matrix of the variables on clean data, L the prior as a ridge, and A the way
that clocks move the variables, generalised least squares gives the rotations

    theta = (A' K A)^-1 A' K u,    K = (S + L)^-1

for a deviation u. That is the ridge regression of the angles between PMUs on all that no clock
changes. What is left of u, its *leverage* u' Q u with Q = K - K A (A' K A)^-1 A' K, says how far
the row lies from what has been learned; times the noise, it is the regression's own variance.
"""

import numpy as np
from scipy import linalg

from truephase.arrays import Bools, Floats, equal_rows


class Regression:
    def __init__(self, scatter: Floats, ridge: Floats, rotation_jacobian: Floats) -> None:
        self.rotation_jacobian = rotation_jacobian
        total = scatter + np.diag(ridge)
        scale = 1 / np.sqrt(total.diagonal())
        lower = np.linalg.cholesky(total * scale * scale[:, None] + 1e-12 * np.eye(scale.size))
        root = linalg.lapack.dtrtri(lower, lower=1)[0] * scale  # K = root' root
        turned = root @ rotation_jacobian
        information = turned.T @ turned
        information += np.diag(information.diagonal() == 0)  # A PMU may have no voltage.
        self.gain: Floats = np.linalg.solve(information, turned.T @ root)
        """PMUs by variables."""
        self.whitening: Floats = (root - turned @ self.gain).T
        """Variables by variables: the squared length of u times this is its leverage."""

    def filled(self, deviation: Floats, unlearned: Bools) -> tuple[Floats, Floats]:
        """Give each NaN its likeliest value; also return the scatter that this adds to each PMU.

        Variables that have never been seen are `unlearned`: nothing yet depends on them.
        """
        missing, added = np.isnan(deviation), np.zeros((len(deviation), self.gain.shape[0]))
        deviation = np.where(missing, 0.0, deviation)
        rows = np.flatnonzero(missing.any(axis=1))
        for group in equal_rows(missing[rows]):
            alike, lost = rows[group], missing[rows[group[0]]]
            whitening = self.whitening[lost]
            precision = whitening @ whitening.T
            # A PMU with no angle left has no rotation: hold it at zero.
            free = self.rotation_jacobian[lost][:, ~self.rotation_jacobian[~lost].any(axis=0)]
            size = np.maximum(precision.diagonal(), 1e-30)
            held = free * np.maximum(size @ free, 1.0) @ free.T
            covariance = np.linalg.inv(precision + held + np.diag(1e-9 * size))
            deviation[np.ix_(alike, lost)] = (
                -(deviation[alike] @ self.whitening) @ whitening.T @ covariance
            )
            gain = self.gain[:, lost] * ~unlearned[lost]
            gain = gain - gain[~self.rotation_jacobian[lost].any(axis=0)].sum(axis=0) / len(gain)
            added[alike] = (gain @ covariance * gain).sum(axis=1)
        return deviation, added
