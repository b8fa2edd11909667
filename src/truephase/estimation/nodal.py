"""The nodal estimator: fits windows, and linearises again when the feeder has moved."""

import numpy as np

from truephase.arrays import Bools, Ints, as_complex
from truephase.errors import FeederError
from truephase.estimation.fit import Assumptions, Fit
from truephase.estimation.instruments import ErrorModel
from truephase.estimation.linear import Linearisation
from truephase.estimation.loads import LoadModel
from truephase.estimation.solver import Solver
from truephase.grid.network import Setting
from truephase.measurements.frames import MeterReadings
from truephase.measurements.site import Site
from truephase.measurements.windows import Windows

# How far the feeder may be from the linearisation.
_TAP_CHANGE = 0.008
_CAPACITOR_CHANGE = 0.4
_VOLTAGE_CHANGE = 0.012
_POWER_CHANGE = 0.25

_MAX_MOVES = 5
_CHUNK_ENTRIES = 1_000_000


class NodalEstimator:
    """Weighted least squares for the PMUs' rotations and the state, on any feeder."""

    def __init__(self, site: Site, readings: MeterReadings, errors: ErrorModel) -> None:
        self.site, self.errors = site, errors
        self.loads = LoadModel(site, readings)
        model = site.network.setting
        setting = Setting(model.taps, model.closed, errors.impedance_error)
        self.home = Linearisation.at_model(site.network, site.channels, setting)
        self.solver = Solver(self.home, self.loads, errors)
        self._chunk = int(np.clip(_CHUNK_ENTRIES / len(site.network.node_names), 32, 2048))

    def use_readings(self, readings: MeterReadings) -> None:
        """Replace the meter readings, keeping the linearisation."""
        self.loads = LoadModel(self.site, readings)
        self.solver = Solver(self.solver.point, self.loads, self.errors)

    def fit(self, windows: Windows, rows: Ints, assumed: Assumptions) -> list[Fit]:
        """Fit `rows`, each near a linearisation if it can be made to fit at all."""
        done: list[Fit] = []
        while rows.size:
            far = []
            for fit in self.solver.fit(windows, rows[: self._chunk], assumed):
                settled = self._is_near(fit)
                if hopeless := fit.weights.hopeless_chi_square:
                    alike = (fit.chi_square > hopeless / 3) & (fit.chi_square < 3 * hopeless)
                    settled |= alike & ~fit.fits
                done.append(fit[settled])
                if not settled.all():
                    far.append(fit[~settled])
            rows = rows[self._chunk :]
            if far:
                seed = min(far, key=lambda fit: fit.rows[0])[:1]
                done.append(self._follow(windows, seed, assumed))
                again = np.setdiff1d(np.concatenate([fit.rows for fit in far]), seed.rows)
                rows = np.concatenate([again, rows])
        return [fit for fit in done if len(fit)]

    def _follow(self, windows: Windows, seed: Fit, assumed: Assumptions) -> Fit:
        """Gauss-Newton from one window. The new point is kept only if the window fits there."""
        starts = [self.solver]
        if self.solver.point is not self.home:
            starts.append(Solver(self.home, self.loads, self.errors))
        for solver in starts:
            [fit] = solver.fit(windows, seed.rows, assumed)
            for _ in range(_MAX_MOVES):
                before = fit.chi_square[0]
                try:
                    point = solver.point.moved(fit.inputs())
                    if not self._is_plausible(point):
                        break
                    solver = Solver(point, self.loads, self.errors)
                    [fit] = solver.fit(windows, seed.rows, assumed)
                except (FeederError, np.linalg.LinAlgError):
                    break
                if fit.fits[0] and self._is_near(fit)[0]:
                    break
                if not fit.fits[0] and not fit.chi_square[0] < 0.5 * before:
                    break
            if fit.fits[0]:
                self.solver = solver
                return fit
        seed.weights.hopeless_chi_square = float(seed.chi_square[0])
        return seed

    def _is_plausible(self, point: Linearisation) -> bool:
        """Bad data can lead anywhere; a point far from working voltages is no use to any window."""
        live = self.site.network.live_legs
        now, usual = (np.append(p.emf, p.leg_voltages[live]) for p in (point, self.home))
        return bool((np.abs(np.abs(now) - np.abs(usual)) < 0.45 * np.abs(usual)).all())

    def _is_near(self, fit: Fit) -> Bools:
        weights, channels = fit.weights, self.site.channels
        point = weights.prior.point
        regulators = len(point.network.regulators)
        allowed = 3 * weights.setting_sigma
        allowed[:regulators] += _TAP_CHANGE
        allowed[regulators:] += _CAPACITOR_CHANGE
        near = (np.abs(fit.setting_changes()) <= allowed).all(axis=1)
        shifts = (fit.epochs.channels + weights.prior.shift).astype(np.complex64)
        away = np.abs(as_complex(fit.residual) + (shifts[fit.epoch] if len(shifts) > 1 else shifts))
        voltage = (weights.used & channels.is_voltage) / channels.typical
        current = (weights.used & ~channels.is_voltage) * channels.base_volts
        scatter = 2 * np.sqrt(weights.errors.diagonal().reshape(-1, 2).sum(axis=1))
        usual = np.maximum(np.abs(point.predicted), 0.5 * channels.typical)
        for weight, limit in (
            (voltage, _VOLTAGE_CHANGE * channels.typical),
            (current, _POWER_CHANGE * usual),
        ):
            near &= away @ weight.astype(away.dtype) <= (limit + scatter) @ weight
        return np.asarray(near)
