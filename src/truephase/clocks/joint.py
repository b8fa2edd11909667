"""The joint method: every offset and the state from one weighted least-squares problem."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np

from truephase.arrays import Bools, Ints, equal_rows
from truephase.clocks.assessment import Assessment, States, Verdict
from truephase.clocks.method import Settings
from truephase.diagnosis.search import MISFIT, Diagnosis, Diagnostician, looks_miswired, score
from truephase.estimation.configurations import Configurations
from truephase.estimation.fit import Assumptions, Fit
from truephase.estimation.instruments import ErrorModel
from truephase.estimation.nodal import NodalEstimator
from truephase.estimation.reference import Referred, refer, sigmas_for, tie, usable_pmus
from truephase.estimation.state import VoltageSigmas, voltages
from truephase.measurements.frames import MeterReadings, StatusChanges
from truephase.measurements.site import Site
from truephase.measurements.windows import Windows

_DOUBT = 2.0  # Sigmas grow by this where something was left out for no known reason.
_DISAGREES = "a trusted clock that disagrees with the other trusted clocks; it is not used"

_Explained = tuple[Fit, Diagnosis | None]


class Joint:
    """See `docs/methods.md`."""

    accumulates = True

    def __init__(self, site: Site, errors: ErrorModel, settings: Settings) -> None:
        self.site, self.trusted = site, site.channels.trusted
        self.configurations = Configurations(site, errors)
        self.suspect_meters: dict[str, int] = Counter()
        self._sigmas = VoltageSigmas()
        rate = settings.false_alarm_rate
        self._limit = sigmas_for(rate)
        # An event needs more than a window does: stated accuracies are rarely quite Gaussian.
        self._lasting_limit = sigmas_for(rate / 1000)

    def use(self, readings: MeterReadings, status: StatusChanges) -> None:
        self.configurations.use(readings, status)

    def forget(self) -> None:
        self.configurations.forget()
        self._sigmas = VoltageSigmas()

    def assess(self, windows: Windows, with_state: Bools) -> tuple[Assessment, States]:
        assessment = Assessment.blank(windows)
        states = States.blank(windows, with_state, len(self.site.network.node_names))
        places = np.where(with_state, np.cumsum(with_state) - 1, -1)
        for estimator, assumed, fits in self.configurations.fit(windows):
            for fit in fits:
                for part, diagnosis in self._explain(estimator, windows, fit, assumed):
                    self._record(assessment, states, places, part, diagnosis)
        return assessment, states

    def _explain(
        self, estimator: NodalEstimator, windows: Windows, fit: Fit, assumed: Assumptions
    ) -> Iterator[_Explained]:
        """Split a fit into rows that share a diagnosis; None stands for a misfit."""
        odd = looks_miswired(fit, self.trusted)
        sound = fit.fits & ~odd.any(axis=1)
        if sound.any():
            yield fit[sound], Diagnosis(assumed)
        pending = ~sound
        while pending.any():
            first = int(pending.argmax())
            diagnosis = self._diagnose(estimator, windows, int(fit.rows[first]), assumed)
            taken = np.zeros_like(pending)
            if diagnosis is not None and (diagnosis.findings or not fit.fits[first]):
                before = score(fit, self.trusted)
                for refit in estimator.fit(windows, fit.rows[pending], diagnosis.assumed):
                    own = np.searchsorted(fit.rows, refit.rows)
                    better = refit.fits & (score(refit, self.trusted) < before[own])
                    better |= refit.fits & ~fit.fits[own]
                    taken[own[better]] = True
                    if better.any():
                        yield refit[better], diagnosis
            if not taken[first]:
                alike = pending & ~taken & (fit.fits == fit.fits[first])
                if fit.fits[first]:
                    alike &= (odd == odd[first]).all(axis=1)
                else:
                    apart = (fit.residual - fit.residual[first]) * (fit.pull - fit.pull[first])
                    near = 2 * fit.weights.chi_square_limit() + fit.chi_square[first] / 4
                    alike &= apart.sum(axis=1) < near
                alike[first] = True
                taken |= alike
                yield fit[alike], Diagnosis(assumed) if fit.fits[first] else None
            pending &= ~taken

    def _diagnose(
        self, estimator: NodalEstimator, windows: Windows, row: int, assumed: Assumptions
    ) -> Diagnosis | None:
        diagnostician = Diagnostician(estimator, windows, row)
        solver, diagnosis = estimator.solver, diagnostician.diagnose(assumed)
        if diagnosis is not None and diagnosis.findings:
            # Some findings may only have made up for a stale linearisation.
            estimator.fit(windows, diagnostician.rows, diagnosis.assumed)
            if estimator.solver is not solver:
                diagnosis = diagnostician.diagnose(assumed)
        return diagnosis if diagnosis is not None and diagnosis.believable else None

    def _record(
        self,
        assessment: Assessment,
        states: States,
        places: Ints,
        fit: Fit,
        diagnosis: Diagnosis | None,
    ) -> None:
        usable = usable_pmus(fit.weights)
        faulty = np.zeros_like(usable)
        findings = diagnosis.findings if diagnosis else ()
        faulty[[finding.pmu for finding in findings if finding.pmu is not None]] = True
        for referred in refer(fit, self.trusted):
            rows = fit.rows[referred.rows]
            if referred.members.any():
                doubt = _DOUBT if diagnosis is None or diagnosis.doubtful else 1.0
                self._judge(assessment, fit, referred, doubt)
            if (self.trusted & usable).sum() > 1:
                for pmu in np.flatnonzero(self.trusted & usable & ~referred.members).tolist():
                    assessment.mark_fault(rows, pmu, _DISAGREES)
            wanted = places[rows] >= 0
            if diagnosis is None:
                states.volts[places[rows[wanted]]] = np.nan
            elif wanted.any():
                honest = (assessment.verdict[rows] == Verdict.CLEAN) & ~faulty | referred.members
                self._states(states, places[rows], fit, referred, honest)
        for pmu in np.flatnonzero(faulty).tolist():
            causes = "; ".join(finding.cause for finding in findings if finding.pmu == pmu)
            assessment.mark_fault(fit.rows, pmu, causes)
        for finding in findings:
            if finding.pmu is None:
                self.suspect_meters[finding.cause] += len(fit)
        if diagnosis is None:
            assessment.misfit[fit.rows] = True
            for pmu in np.flatnonzero(fit.weights.present & ~self.trusted).tolist():
                assessment.mark_fault(fit.rows, pmu, MISFIT)

    def _judge(self, assessment: Assessment, fit: Fit, referred: Referred, doubt: float) -> None:
        """Test each offset against its own sigma, which no other PMU's clock affects."""
        weights, rows = fit.weights, fit.rows[referred.rows]
        usable = usable_pmus(weights)
        total = doubt * referred.sigma_rad(weights.covariance)
        random = doubt * referred.sigma_rad(weights.random_covariance)
        offset = np.where(referred.members, 0.0, referred.offset_rad)
        verdict = Verdict.CLEAN + (np.abs(offset) > self._limit * total).astype(np.int8)
        verdict[:, referred.members] = Verdict.TRUSTED
        verdict[:, ~usable] = Verdict.UNKNOWN
        offset[:, ~usable] = np.nan
        assessment.offset_rad[rows] = offset
        assessment.verdict[rows] = verdict
        assessment.sigma_rad[rows] = np.where(usable, total * ~referred.members, np.nan)
        assessment.random_sigma_rad[rows] = random
        lasting = np.sqrt(np.maximum(total**2 - random**2, 0))
        assessment.lasting_limit_rad[rows] = self._lasting_limit * lasting
        drift = assessment.drift_rad_per_s[rows]
        assessment.drift_rad_per_s[rows] = drift - drift[:, [referred.clock]]

    def _states(
        self, states: States, places: Ints, fit: Fit, referred: Referred, honest: Bools
    ) -> None:
        """Estimate the state with the clean PMUs on the trusted clock, and the others free."""
        wanted = np.flatnonzero(places >= 0)
        part = fit if wanted.size == len(fit) else fit[referred.rows[wanted]]
        places, relative = places[wanted], referred.relative_rad[wanted]
        order = self.configurations.node_order(fit.weights.prior.point.network)
        change = np.zeros_like(relative)
        for own in equal_rows(honest[wanted]):
            tied = tie(fit.weights.covariance, honest[wanted[own[0]]])
            change[own] = relative[own] @ (tied - np.eye(len(tied))).T
            sigmas = partial(self._sigmas, fit.weights, tied, referred.clock, order)
            states.put_sigmas(places[own], sigmas)
        clock = part.rotation_rad[:, referred.clock] + change[:, referred.clock]
        for rows, volts in voltages(part, change, clock):
            states.volts[places[rows]] = volts[:, order]
        if not referred.members.any():
            states.clock_pmu[places] = referred.clock
            states.clock_sigma_rad[places] = np.pi / np.sqrt(3)
