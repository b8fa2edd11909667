"""Many power flows near one linearisation, by the chord method, as far as the PMUs can tell."""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import Complexes, Floats, Ints, as_complex, as_real, cached_slices, squared
from truephase.estimation.linear import Linearisation
from truephase.estimation.loads import LoadModel

_SETTLED_SIGMAS = 0.3  # Less than this adds under a tenth to a channel's variance.
_MOST_ITERATIONS = 8  # A step cuts the error by the voltage's relative change; two are usual.
_WILD_CHANGE = 0.3  # Of a leg's voltage. No working feeder moves this far.


@dataclass(frozen=True, eq=False)
class Epochs:
    """The meters' power flow for each epoch, as changes from the linearisation."""

    leg_amps: Complexes
    voltages: Complexes
    channels: Complexes


class ChordFlow:
    """Changes are small beside the point itself, so all but the solve is in single precision."""

    def __init__(self, point: Linearisation, loads: LoadModel) -> None:
        self.point, self.loads = point, loads
        legs, live = point.inputs.legs, point.network.live_legs
        self._injection = point.injection[:, legs]
        self._sensitivity = point.sensitivity[legs].astype(np.float32)
        self._per_volt = (1 / point.leg_voltages).astype(np.complex64)
        self._currents = point.leg_currents.astype(np.complex64)
        ends = point.network.leg_nodes
        self._starts, self._between = ends[:, 0], np.flatnonzero(live & (ends[:, 1] >= 0))
        self._from_ground, self._ends = np.flatnonzero(ends[:, 0] < 0), ends[self._between, 1]

    def run(self, power_va: Complexes, variance: Floats) -> Epochs:
        """Solve rows of meter points' powers. `variance` is each channel's, for when to stop."""
        count, nodes = len(power_va), self.point.voltages.size
        epochs = Epochs(
            np.empty((count, self._currents.size), np.complex64),
            np.empty((count, nodes), np.complex64),
            np.empty(variance.shape, complex),
        )
        for rows in cached_slices(count, nodes, least=16):
            # Each leg's current at the linearisation's voltage.
            drawn = np.conj(self.loads.leg_powers(power_va[rows]) * self._per_volt)
            self._iterate(
                drawn, variance[rows], *(values[rows] for values in vars(epochs).values())
            )
        return epochs

    def _iterate(
        self,
        drawn: Complexes,
        variance: Floats,
        amps: Complexes,
        volts: Complexes,
        channels: Complexes,
    ) -> None:
        np.subtract(drawn, self._currents, out=amps)
        channels[:] = as_complex(as_real(amps) @ self._sensitivity)
        busy: Ints | slice = slice(None)
        for _ in range(_MOST_ITERATIONS):
            volts[busy] = self.point.solve(self._injection @ as_real(amps[busy]).T)
            change = np.conj(self._across(volts[busy]) * self._per_volt)
            # Far beyond the feeder's means the flow is left as it is; the PMUs correct the rest.
            change[np.abs(as_real(change)).max(axis=1, initial=0) > _WILD_CHANGE] = 0
            better = drawn[busy] / (1 + change)
            change -= 1
            change *= self._currents
            better += change
            seen = as_complex(as_real(better) @ self._sensitivity)
            moved = squared(seen - channels[busy]) > _SETTLED_SIGMAS**2 * variance[busy]
            amps[busy], channels[busy] = better, seen
            if not (busy := np.arange(len(amps))[busy][moved.any(axis=1)]).size:
                break

    def _across(self, volts: Complexes) -> Complexes:
        across = volts.take(self._starts, axis=1)
        across[:, self._from_ground] = 0
        across[:, self._between] -= volts.take(self._ends, axis=1)
        return across
