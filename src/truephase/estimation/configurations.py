"""The feeder under each set of switch states, and what the status table reports when."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from truephase.arrays import Complexes, Ints
from truephase.errors import InputError
from truephase.estimation.instruments import ErrorModel
from truephase.estimation.nodal import NodalEstimator
from truephase.estimation.prior import Equipment
from truephase.grid.network import Network
from truephase.measurements.frames import MeterReadings, StatusChanges
from truephase.measurements.site import Site
from truephase.measurements.windows import Windows

_KEPT_NODES = 20_000  # Estimators are kept while their networks together have no more.


@dataclass(frozen=True)
class Reported:
    """What the status table says at one time."""

    equipment: Equipment
    switches: dict[str, bool]


class Configurations:
    """One estimator for each set of switch states."""

    def __init__(self, site: Site, errors: ErrorModel) -> None:
        self.site, self.errors = site, errors
        self.readings, self.status = MeterReadings.none(), StatusChanges.none()
        self._estimators: dict[frozenset[tuple[str, bool]], NodalEstimator] = {}
        self._tapped: set[str] = set()
        """Transformers that are no regulators in the model, and whose taps are reported."""
        self._take_settings(site.network)

    def _take_settings(self, network: Network) -> None:
        names = [network.branches[e.branch].name.lower() for e in network.adjustable]
        values = np.concatenate([network.setting.taps, network.setting.closed])
        self._modelled = dict(zip(names, values.tolist(), strict=True))

    def use(self, readings: MeterReadings, status: StatusChanges) -> None:
        if readings is not self.readings:
            for estimator in self._estimators.values():
                estimator.use_readings(readings)
        self.readings, self.status = readings, status
        pairs = zip(status.element, status.value.tolist(), strict=True)
        tapped = {name for name, value in pairs if value not in (0, 1)} - self._modelled.keys()
        if tapped := tapped & self.site.network.tap_steps.keys():
            self._tapped |= tapped
            self._estimators.clear()
            self._take_settings(self.estimator({}).site.network)

    def forget(self) -> None:
        """Go back to the model's own operating point."""
        for estimator in self._estimators.values():
            estimator.forget()

    def runs(self, windows: Windows) -> Iterator[tuple[Ints, Reported]]:
        """Split the rows wherever the status table reports a change."""
        if not self.status.element:
            yield np.arange(len(windows)), self._reported(0)
            return
        middle_ns = (windows.first_ns + windows.last_ns) // 2
        changes = np.searchsorted(self.status.time_ns, middle_ns, side="right")
        for rows in np.split(np.arange(len(windows)), np.flatnonzero(np.diff(changes)) + 1):
            yield rows, self._reported(changes[rows[0]])

    def _reported(self, count: int) -> Reported:
        reported = self.status.after(count)
        known = {name: value for name, value in reported.items() if name in self._modelled}
        switches = {name: bool(value) for name, value in reported.items() if name not in known}
        if self.site.spec.accuracy.impedance == 0:
            known = self._modelled | known
        return Reported(Equipment(tuple(sorted(known.items()))), switches)

    def estimator(self, switches: dict[str, bool]) -> NodalEstimator:
        """Return the estimator of the feeder with these branches closed (True) or open."""
        key = frozenset(switches.items())
        if key not in self._estimators:
            if len(self._estimators) >= np.clip(
                _KEPT_NODES // len(self.site.network.node_names), 3, 32
            ):
                del self._estimators[next(iter(self._estimators))]
            site = (
                self.site.switched(switches, self._tapped)
                if switches or self._tapped
                else self.site
            )
            if site.channel_names != self.site.channel_names:
                raise InputError(
                    f"{self.site.path}: switching {', '.join(switches)} changes the phases at a "
                    "PMU. Leave that switch enabled in the model, and open it there with 'Open'."
                )
            errors = self.errors.carried_over(self.site.network, site.network)
            self._estimators[key] = NodalEstimator(site, self.readings, errors)
        self._estimators[key] = self._estimators.pop(key)  # The least recently used goes first.
        return self._estimators[key]

    def modelled_phasors(self) -> Complexes:
        """Return what the channels read at the model's own loads."""
        return self.estimator({}).home.predicted

    def node_order(self, network: Network) -> Ints | slice:
        """Return where the site's nodes lie in a switched network."""
        if network.node_names == self.site.network.node_names:
            return slice(None)
        return np.array([network.node_index[name] for name in self.site.network.node_names])
