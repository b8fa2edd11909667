"""Fit each window under the switches, taps and capacitor steps reported for its time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from truephase.arrays import Complexes, Ints
from truephase.errors import InputError
from truephase.estimation.fit import Assumptions, Fit
from truephase.estimation.instruments import ErrorModel
from truephase.estimation.nodal import NodalEstimator
from truephase.estimation.prior import Equipment
from truephase.estimation.solver import Solver
from truephase.grid.network import Network
from truephase.measurements.frames import MeterReadings, StatusChanges
from truephase.measurements.site import Site
from truephase.measurements.windows import Windows

_RELEASE_RATE = 0.01
_KEPT_TOPOLOGIES = 8


class Configurations:
    """One estimator for each set of switch states."""

    def __init__(self, site: Site, errors: ErrorModel) -> None:
        self.site, self.errors = site, errors
        self.readings, self.status = MeterReadings.none(), StatusChanges.none()
        self._estimators: dict[frozenset[tuple[str, bool]], NodalEstimator] = {}
        network = site.network
        names = [network.branches[e.branch].name.lower() for e in network.adjustable]
        values = np.concatenate([network.setting.taps, network.setting.closed])
        self._modelled = dict(zip(names, values.tolist(), strict=True))

    def use(self, readings: MeterReadings, status: StatusChanges) -> None:
        if readings is not self.readings:
            for estimator in self._estimators.values():
                estimator.use_readings(readings)
        self.readings, self.status = readings, status

    def forget(self) -> None:
        """Go back to the model's own operating point."""
        for estimator in self._estimators.values():
            estimator.solver = Solver(estimator.home, estimator.loads, estimator.errors)

    def fit(self, windows: Windows) -> Iterator[tuple[NodalEstimator, Assumptions, list[Fit]]]:
        """Yield fits that cover every row once, with what a diagnosis of them should start from."""
        middle_ns = (windows.first_ns + windows.last_ns) // 2
        changes = np.searchsorted(self.status.time_ns, middle_ns, side="right")
        for rows in np.split(np.arange(len(windows)), np.flatnonzero(np.diff(changes)) + 1):
            reported = self.status.after(changes[rows[0]])
            known = {name: value for name, value in reported.items() if name in self._modelled}
            estimator = self._estimator(
                {name: bool(value) for name, value in reported.items() if name not in known}
            )
            if self.site.spec.accuracy.impedance == 0:
                known = self._modelled | known
            free = Assumptions(Equipment(tuple(sorted(known.items()))))
            yield estimator, free, self._held_then_free(estimator, windows, rows, free)

    def _held_then_free(
        self, estimator: NodalEstimator, windows: Windows, rows: Ints, free: Assumptions
    ) -> list[Fit]:
        """Take known settings as exact, unless the data objects: reports can come late."""
        fits = []
        if free.equipment.known:
            held = Assumptions(replace(free.equipment, held=True))
            objecting = [rows[:0]]
            for fit in estimator.fit(windows, rows, held):
                good = fit.fits & (fit.chi_square <= fit.weights.chi_square_limit(_RELEASE_RATE))
                fits.append(fit[good])
                objecting.append(fit.rows[~good])
            rows = np.sort(np.concatenate(objecting))
        return [fit for fit in fits + estimator.fit(windows, rows, free) if len(fit)]

    def _estimator(self, switches: dict[str, bool]) -> NodalEstimator:
        key = frozenset(switches.items())
        if key not in self._estimators:
            if len(self._estimators) >= _KEPT_TOPOLOGIES:
                del self._estimators[next(iter(self._estimators))]
            site = self.site.switched(switches) if switches else self.site
            if site.channel_names != self.site.channel_names:
                raise InputError(
                    f"{self.site.path}: switching {', '.join(switches)} changes the phases at a "
                    "PMU. Leave that switch enabled in the model, and open it there with 'Open'."
                )
            errors = self.errors.carried_over(self.site.network, site.network)
            self._estimators[key] = NodalEstimator(site, self.readings, errors)
        return self._estimators[key]

    def modelled_phasors(self) -> Complexes:
        """Return what the channels read at the model's own loads."""
        return self._estimator({}).home.predicted

    def node_order(self, network: Network) -> Ints | slice:
        """Return where the site's nodes lie in a switched network."""
        if network.node_names == self.site.network.node_names:
            return slice(None)
        return np.array([network.node_index[name] for name in self.site.network.node_names])
