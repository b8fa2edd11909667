"""The channels' covariance as C = D + F'F, and its inverse by Woodbury's identity.

D holds what each channel errs by alone, a 2 by 2 block each. Each row of F is one cause that moves
many channels, such as a load. A feeder has only so many causes, however many PMUs watch it, so the
cost of inverting grows in step with the channels, and not with their cube.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from truephase._kernels import blocks_power, blocks_times
from truephase.arrays import Bools, Complexes, Floats, as_complex, squared

_ROUNDING = 1e-11  # Of a channel's variance. Added to D, it keeps five digits in the inverse.
_DENSE_SIZE = 512  # Up to here, writing the inverse out takes a few milliseconds.


@dataclass(frozen=True, eq=False)
class Ellipses:
    """A symmetric 2 by 2 block for each channel, which maps a phasor z to mean z + skew conj(z).

    Its eigenvalues are `mean` plus and minus the size of `skew`.
    """

    mean: Floats
    skew: Complexes

    @staticmethod
    def polar(phasors: Complexes, ratio_variance: Floats, angle_variance: Floats) -> "Ellipses":
        """Return the covariance of relative errors in each phasor's magnitude and angle."""
        return Ellipses(
            squared(phasors) * (ratio_variance + angle_variance) / 2,
            phasors**2 * (ratio_variance - angle_variance) / 2,
        )

    @staticmethod
    def of_causes(causes: Floats) -> "Ellipses":
        """Return the diagonal blocks of `causes`' Gram matrix."""
        effects = as_complex(causes)
        return Ellipses(squared(effects).sum(axis=0) / 2, (effects * effects).sum(axis=0) / 2)

    def __add__(self, other: "Ellipses | Floats") -> "Ellipses":
        """An array adds that variance in every direction."""
        if isinstance(other, Ellipses):
            return Ellipses(self.mean + other.mean, self.skew + other.skew)
        return Ellipses(self.mean + other, self.skew)

    def __mul__(self, factor: Floats | float) -> "Ellipses":
        return Ellipses(self.mean * factor, self.skew * factor)

    def power(self, exponent: float, least: Floats | float = 0.0) -> "Ellipses":
        """Raise each block to a power. Eigenvalues up to `least` become zero."""
        return Ellipses(*blocks_power(self.mean, self.skew, exponent, least + 0 * self.mean))

    def times(self, rows: Floats) -> Floats:
        """Return `rows` (of real channels) times the block-diagonal matrix."""
        table = rows.reshape(math.prod(rows.shape[:-1]), rows.shape[-1])
        return blocks_times(self.mean, self.skew, table).reshape(rows.shape)

    def dense(self) -> Floats:
        return self.times(np.eye(2 * self.mean.size))


def compressed(causes: Floats) -> Floats:
    """Return no more causes than there are real channels, with the same covariance."""
    if len(causes) <= causes.shape[1]:
        return causes
    gram = causes.T @ causes
    scale = np.sqrt(gram.diagonal()) + 1e-150
    scaled = gram / scale / scale[:, None] + 1e-13 * np.eye(scale.size)
    return np.asarray(np.linalg.cholesky(scaled).T * scale)


@dataclass(frozen=True, eq=False)
class Precision:
    """An inverse covariance, as `blocks` less the Gram matrix of `explained`."""

    blocks: Ellipses
    explained: Floats

    def less(self, more: Floats) -> "Precision":
        """Take off the Gram matrix of `more` rows too."""
        return Precision(self.blocks, np.concatenate([self.explained, more]))

    def times(self, rows: Floats) -> Floats:
        """Return `rows` (of real channels) times the matrix."""
        if rows.shape[-1] <= _DENSE_SIZE:
            return np.asarray(rows @ self._dense)
        return np.asarray(self.blocks.times(rows) - rows @ self.explained.T @ self.explained)

    @cached_property
    def diagonal(self) -> Ellipses:
        return self.blocks + Ellipses.of_causes(self.explained) * -1.0

    @cached_property
    def _dense(self) -> Floats:
        return np.asarray(self.blocks.dense() - self.explained.T @ self.explained)


class Covariance:
    """Of the channels that are `used`. The inverse is zero for the others."""

    def __init__(self, blocks: Ellipses, causes: Floats, used: Bools) -> None:
        blocks = blocks + _ROUNDING * np.einsum("ij,ij->j", causes, causes).reshape(-1, 2).sum(
            axis=1
        )
        self._whitening = blocks.power(-0.5) * used
        self._blocks = blocks.power(-1.0) * used
        self._whitened = compressed(self._whitening.times(causes))
        inner = self._whitened @ self._whitened.T
        inner.flat[:: len(inner) + 1] += 1
        self._lower = np.linalg.cholesky(inner)
        areas = (blocks.mean + np.abs(blocks.skew)) * (blocks.mean - np.abs(blocks.skew))
        self.log_determinant = float(
            np.log(areas[used]).sum() + 2 * np.log(self._lower.diagonal()).sum()
        )

    def inverse(self) -> Precision:
        explained = linalg.blas.dtrsm(1.0, self._lower.T, self._whitened.T, side=1).T
        return Precision(self._blocks, self._whitening.times(explained))
