"""The nodal estimator: fits windows, and can linearise again where the feeder has moved to."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from truephase._kernels import are_close_in_sum
from truephase.arrays import Bools, Floats, Ints
from truephase.errors import FeederError
from truephase.estimation.fit import Assumptions, Fit
from truephase.estimation.instruments import ErrorModel
from truephase.estimation.linear import Linearisation
from truephase.estimation.loads import LoadModel
from truephase.estimation.solver import Solver
from truephase.estimation.weights import Weights, kept_with_weights
from truephase.grid.network import Setting
from truephase.measurements.frames import MeterReadings
from truephase.measurements.site import Site
from truephase.measurements.windows import Windows

# How far the feeder may be from the linearisation.
_TAP_CHANGE = 0.008  # A little over one step of 0.625%.
_CAPACITOR_CHANGE = 0.4  # Of a bank: less than switching it.
_VOLTAGE_CHANGE = 0.012  # Its square, which the linear model lacks, is a micro-PMU's noise.
_POWER_CHANGE = 0.25  # On a drop of 5%, about that change of voltage.

_MAX_MOVES = 4  # Gauss-Newton steps, which converge quadratically or not at all.
_RELEASE_RATE = 0.01  # How often exact settings are doubted for nothing, which costs little.
_CHUNK_ENTRIES = 1_000_000  # Node voltages held at once: 8 MB.


class NodalEstimator:
    """Weighted least squares for the PMUs' rotations and the state, on any feeder."""

    def __init__(self, site: Site, readings: MeterReadings, errors: ErrorModel) -> None:
        self.site, self.errors = site, errors
        self.loads = LoadModel(site, readings)
        model = site.network.setting
        setting = Setting(model.taps, model.closed, errors.impedance_error)
        self.home = Linearisation.at_model(site.network, site.channels, setting)
        self.solver = Solver(self.home, self.loads, errors)
        self.chunk = int(np.clip(_CHUNK_ENTRIES / len(site.network.node_names), 32, 2048))
        """How many rows to fit at once, for memory's sake."""

    def use_readings(self, readings: MeterReadings) -> None:
        """Replace the meter readings, keeping the linearisation."""
        self.loads = LoadModel(self.site, readings)
        self.solver = Solver(self.solver.point, self.loads, self.errors)

    def forget(self) -> None:
        """Go back to the model's own operating point."""
        self.solver = Solver(self.home, self.loads, self.errors)

    def fit(self, windows: Windows, rows: Ints, assumed: Assumptions) -> list[Fit]:
        """Fit `rows` at the present linearisation, each under the tightest prior that suits it."""
        return _tightest(self.solver, windows, rows, assumed)

    def follow(self, windows: Windows, row: int, assumed: Assumptions) -> bool:
        """Linearise again, by Gauss-Newton from one window; return whether a new point was kept.

        It is kept only if the window fits there, or clearly better than it did.
        """
        rows, solver = np.array([row]), self.solver
        [fit] = _tightest(solver, windows, rows, assumed)
        at_first = fit.chi_square[0]
        if not fit.fits[0] and solver.point is not self.home:
            home = Solver(self.home, self.loads, self.errors)
            [from_home] = _tightest(home, windows, rows, assumed)
            if from_home.chi_square[0] < at_first:
                solver, fit = home, from_home
        for _ in range(_MAX_MOVES):
            before = fit.chi_square[0]
            try:
                point = solver.point.moved(fit.inputs())
                if not self._is_plausible(point):
                    return False
                solver = Solver(point, self.loads, self.errors)
                [fit] = _tightest(solver, windows, rows, assumed)
            except (FeederError, np.linalg.LinAlgError):
                return False
            if self.is_near(fit)[0] or not (fit.fits[0] or fit.chi_square[0] < 0.5 * before):
                break
        if kept := bool(fit.fits[0] or (self.is_near(fit)[0] and fit.chi_square[0] < at_first)):
            self.solver = solver
        return kept

    def _is_plausible(self, point: Linearisation) -> bool:
        """Bad data can lead anywhere; a point far from working voltages is no use to any window."""
        live = self.site.network.live_legs
        now, usual = (np.append(p.emf, p.leg_voltages[live]) for p in (point, self.home))
        return bool((np.abs(np.abs(now) - np.abs(usual)) < 0.45 * np.abs(usual)).all())

    def is_near(self, fit: Fit) -> Bools:
        """Mark the rows for which the linearisation still serves."""
        reach = _reach_of(fit.weights)
        shifts = fit.epochs.channels + fit.weights.prior.shift
        near = are_close_in_sum(shifts, fit.residual, fit.epoch, *reach[1:])
        if reach[0].size:
            near &= (np.abs(fit.setting_changes()) <= reach[0]).all(axis=1)
        return near


@kept_with_weights
def _reach_of(weights: Weights) -> tuple[Floats, Floats, Floats]:
    """Return how far the settings may move; and the weights and limits of two sums of channels."""
    point, channels = weights.prior.point, weights.prior.point.channels
    regulators, allowed = len(point.network.regulators), 3 * weights.setting_sigma
    allowed[:regulators] += _TAP_CHANGE
    allowed[regulators:] += _CAPACITOR_CHANGE
    voltage = (weights.used & channels.is_voltage) / channels.typical
    current = (weights.used & ~channels.is_voltage) * channels.base_volts
    scatter = 2 * np.sqrt(2 * weights.error_variance)
    usual = np.maximum(np.abs(point.predicted), 0.5 * channels.typical)
    of_voltages = (_VOLTAGE_CHANGE * channels.typical + scatter) @ voltage
    of_currents = (_POWER_CHANGE * usual + scatter) @ current
    return allowed, np.array([voltage, current]), np.array([of_voltages, of_currents])


def _tightest(solver: Solver, windows: Windows, rows: Ints, assumed: Assumptions) -> list[Fit]:
    """Try known settings as exact, then as only likely (reports come late), then loosely."""
    fits, priors = [], _in_turn(assumed, solver.errors.unlike_model)
    for assumptions in priors:
        objecting = []
        for fit in solver.fit(windows, rows, assumptions):
            good = fit.fits | (assumptions is priors[-1])
            if assumptions.equipment.held:
                good = good & (fit.chi_square <= fit.weights.chi_square_limit(_RELEASE_RATE))
            fits.append(kept := fit[good])
            objecting += [] if kept is fit else [fit.rows[~good]]
        if not objecting:
            break
        rows = np.sort(np.concatenate(objecting))
    return [fit for fit in fits if len(fit)]


@lru_cache(maxsize=16)
def _in_turn(assumed: Assumptions, unlike_model: bool) -> list[Assumptions]:
    loose = replace(assumed, loose=True)
    priors = [loose] if unlike_model else [assumed, loose]
    if assumed.equipment.known:
        priors.insert(0, replace(priors[0], equipment=replace(assumed.equipment, held=True)))
    return priors
