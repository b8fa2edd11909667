"""The attack model of Zhang, Wang and Liu (section II-B)."""

import numpy as np
from scipy import linalg

from truephase.arrays import Complexes, Floats, wrap
from truephase.measurements.site import Site


def phase_shift_rad(clock_offset_s: Floats | float, frequency_hz: float) -> Floats:
    """Return the shift 2 pi f dt that a clock offset gives every phasor, in (-pi, pi] (II-B).

    Example:
        >>> print(paper.phase_shift_rad(26.5e-6, 60).round(3))
        0.01
    """
    return wrap(2 * np.pi * frequency_hz * np.asarray(clock_offset_s))


def clock_offset_s(shift_rad: Floats | float, frequency_hz: float) -> Floats:
    """Undo `phase_shift_rad`. The offset is known only modulo one cycle; this is the least.

    Example:
        >>> print(round(1e6 * paper.clock_offset_s(0.01, 60)))
        27
    """
    return np.asarray(wrap(shift_rad) / (2 * np.pi * frequency_hz))


def attack_matrix(site: Site, shifts_rad: Floats) -> Floats:
    """Return the PMU part of A (16 to 18), for the channels' real and imaginary parts in turn (15).

    Its inverse (24) is its transpose. The meters' block of (17) is the identity.

    Returns:
        A square matrix, twice as wide as there are channels. `shifts_rad` has one for each PMU.

    Example:
        >>> matrix = paper.attack_matrix(site, shifts_rad)
        >>> np.allclose(matrix @ matrix.T, np.eye(2 * len(site.channel_names)))
        True
    """
    angles = np.asarray(shifts_rad)[site.channels.pmu]
    blocks = [[[c, -s], [s, c]] for c, s in zip(np.cos(angles), np.sin(angles), strict=True)]
    return np.asarray(linalg.block_diag(*blocks))


def spoof(site: Site, phasors: Complexes, shifts_rad: Floats) -> Complexes:
    """Return A z (17): each PMU's phasors turned by its shift. Both may have rows.

    Returns:
        An array like `phasors`, whose last axis is the channels; that of `shifts_rad` is the PMUs.

    Example:
        >>> turned = paper.spoof(site, frames.phasors[0], shifts_rad)
        >>> print(np.nanmax(np.angle(turned / frames.phasors[0])).round(2))
        0.5
    """
    return np.asarray(phasors * np.exp(1j * np.asarray(shifts_rad))[..., site.channels.pmu])
