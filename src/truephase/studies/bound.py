"""The Cramér-Rao bound on one frame's offsets, from power flows and not from the estimator."""

from dataclasses import replace

import numpy as np

from truephase.arrays import Complexes, Floats, as_real
from truephase.grid.powerflow import power_flow
from truephase.measurements.site import Site

_SOURCE_STEP = 1e-4  # For a finite difference: far over the power flow's tolerance, and linear.


def cramer_rao_sigmas(site: Site) -> Floats:
    """Return the least standard deviation, in radians, of each offset after the first PMU's.

    The model is taken as exact, and every device as metered. The unknowns are the offsets, each
    device's P and Q, and the source's three phasors.
    """
    network, channels, accuracy = site.network, site.channels, site.spec.accuracy

    def phasors(powers: Complexes, emf: Complexes) -> Complexes:
        driven = replace(network, sources=(replace(network.sources[0], emf=emf),))
        voltages = power_flow(driven, leg_powers=powers)
        currents = driven.primitive(driven.setting) @ (driven.incidence @ voltages)
        return np.asarray(channels.node_rows @ voltages + channels.conductor_rows @ currents)

    base, columns, prior = phasors(network.leg_powers, network.emf), [], []
    for axis in (1, 1j):
        for device in network.devices:  # A step of one sigma, so the meter's information is 1.
            step, power = np.zeros_like(network.leg_powers), network.leg_powers[device.legs]
            step[device.legs] = accuracy.meter / 3 * axis * (power / axis).real
            columns.append(phasors(network.leg_powers + step, network.emf) / base - 1)
            prior.append(1.0)
        for phase in np.eye(3):
            emf = network.emf * (1 + _SOURCE_STEP * axis * phase)
            columns.append(phasors(network.leg_powers, emf) / base - 1)
            prior.append(0.0)
    turning = 1j * channels.membership.T[1:]
    noise = np.tile([accuracy.pmu_magnitude / 3, accuracy.pmu_angle / 3], len(channels))
    jacobian = as_real(np.vstack([turning, columns])) / noise
    fisher = jacobian @ jacobian.T + np.diag([0.0] * len(turning) + prior)
    return np.asarray(np.sqrt(np.linalg.inv(fisher).diagonal()[: len(turning)]))
