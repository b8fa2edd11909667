"""Many power flows near one linearisation, by the chord method, as far as the PMUs can tell."""

from dataclasses import dataclass

import numpy as np

from truephase._kernels import chord_step
from truephase.arrays import Complexes, Floats, as_complex, as_real, cached_slices, squared
from truephase.estimation.linear import Linearisation
from truephase.estimation.loads import LoadModel

_SETTLED_SIGMAS = 0.3  # Less than this adds under a tenth to a channel's variance.
_MOST_ITERATIONS = 8  # A step cuts the error by the voltage's relative change; one is usual.
_LEFT_SHARE = 0.1
"""Of a step's change, at most, is left for the next. That is what the currents lack. The voltages
are those that the step began with, so they lack the whole of it."""
_WILD_CHANGE = 0.3
"""Of a leg's voltage. No working feeder moves this far, so that flow is left as it is, and the PMUs
correct the rest."""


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
        self._sensitivity = point.sensitivity[point.inputs.legs].astype(np.float32)
        self._per_volt = (1 / point.leg_voltages).astype(np.complex64)
        self._currents = point.leg_currents.astype(np.complex64)
        ends = np.where(point.network.live_legs[:, None], point.network.leg_nodes, -1)
        self._settled = (_SETTLED_SIGMAS / np.where(point.channels.is_voltage, 1, _LEFT_SHARE)) ** 2
        self._feeder = *point.factor.parts, ends, self._per_volt, self._currents, _WILD_CHANGE

    def run(self, power_va: Complexes, variance: Floats) -> Epochs:
        """Solve rows of meter points' powers. `variance` is each channel's, for when to stop."""
        count, nodes = len(power_va), self.point.voltages.size
        epochs = Epochs(
            np.empty((count, self._currents.size), np.complex64),
            np.empty((count, nodes), np.complex64),
            np.empty(variance.shape, complex),
        )
        for rows in cached_slices(count, nodes, least=48):
            # Each leg's current at the linearisation's voltage.
            drawn = self.loads.leg_powers(power_va[rows]) * self._per_volt
            own = epochs.leg_amps[rows], epochs.voltages[rows], epochs.channels[rows]
            self._iterate(np.conjugate(drawn, out=drawn), variance[rows], *own)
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
        busy = np.arange(len(amps))
        for _ in range(_MOST_ITERATIONS):
            rows = slice(None) if busy.size == len(amps) else busy
            better, moved = amps[rows], volts[rows]
            chord_step(*self._feeder, drawn[rows], better, moved)
            if rows is busy:
                amps[rows], volts[rows] = better, moved
            seen = as_complex(as_real(better) @ self._sensitivity)
            is_unsettled = squared(seen - channels[rows]) > self._settled * variance[rows]
            channels[rows] = seen
            if not (busy := busy[is_unsettled.any(axis=1)]).size:
                break
