"""The joint method: every offset and the state from one weighted least-squares problem."""

from collections import Counter
from functools import partial

import numpy as np

from truephase.arrays import Bools, Floats, Ints, equal_rows, unit, wrap
from truephase.clocks.assessment import Assessment, States, Verdict
from truephase.clocks.method import Settings
from truephase.diagnosis.review import Explained, Reviewer
from truephase.diagnosis.switching import switching_text
from truephase.estimation import assumptions
from truephase.estimation.configurations import Configurations
from truephase.estimation.fit import Fit
from truephase.estimation.instruments import ErrorModel
from truephase.estimation.reference import Referred, refer, sigmas_for, tie, usable_pmus
from truephase.estimation.state import VoltageSigmas, voltages
from truephase.measurements.frames import MeterReadings, StatusChanges
from truephase.measurements.site import Site
from truephase.measurements.windows import Windows


class Joint:
    """Fits each window to the feeder's model, with every PMU's rotation free."""

    accumulates = True

    def __init__(self, site: Site, errors: ErrorModel, settings: Settings) -> None:
        self.site, self.trusted = site, site.channels.trusted
        self.configurations = Configurations(site, errors)
        self.reviewer = Reviewer(self.configurations)
        self.suspect_meters: dict[str, int] = Counter()
        self._sigmas = VoltageSigmas()
        self._alone = not settings.window_s
        self._limit = sigmas_for(settings.false_alarm_rate)

    def use(self, readings: MeterReadings, status: StatusChanges) -> None:
        self.configurations.use(readings, status)

    def forget(self) -> None:
        self.reviewer.forget()
        self._sigmas = VoltageSigmas()

    def assess(self, windows: Windows, with_state: Bools) -> tuple[Assessment, States]:
        assessment = Assessment.blank(windows)
        states = States.blank(windows, with_state, len(self.site.network.node_names))
        places = np.where(with_state, np.cumsum(with_state) - 1, -1)
        for part in self.reviewer.explain(windows):
            fit = part.fit
            self._note_findings(assessment, part)
            lost = fit.widening > assumptions.MOST_WIDENING
            if lost.any():
                states.volts[places[fit.rows[lost & with_state[fit.rows]]]] = np.nan
                fit = fit[~lost]
            for referred in refer(fit, self.trusted):
                rows = fit.rows[referred.rows]
                self._judge(assessment, fit, referred)
                if with_state[rows].any():
                    honest = (assessment.verdict[rows] == Verdict.CLEAN) | referred.members
                    self._states(states, places[rows], fit, referred, honest)
        return assessment, states

    def _note_findings(self, assessment: Assessment, part: Explained) -> None:
        fit, diagnosis = part.fit, part.diagnosis
        assessment.misfit[fit.rows] = ~fit.fits
        if switches := diagnosis.assumed.switches:
            assessment.switching[fit.rows] = switching_text(switches, self.site.network)
        findings = [finding for finding in diagnosis.findings if not finding.slight]
        for pmu in {finding.pmu for finding in findings}:
            of_pmu = [finding for finding in findings if finding.pmu == pmu]
            if pmu is None:
                for finding in of_pmu:
                    self.suspect_meters[finding.cause] += len(fit)
            else:
                channels = [channel for finding in of_pmu for channel in finding.channels]
                assessment.mark_fault(fit.rows, pmu, "; ".join(f.cause for f in of_pmu), channels)
                assessment.vague[fit.rows, pmu] = not any(finding.sure for finding in of_pmu)
                assessment.miswired[fit.rows, pmu] = all(f.is_wiring for f in of_pmu)
                assessment.load_like[fit.rows, pmu] = all(
                    f.explained and not f.sure for f in of_pmu
                )

    def _judge(self, assessment: Assessment, fit: Fit, referred: Referred) -> None:
        """Test each offset against its own sigma, which no other PMU's clock affects."""
        weights, rows = fit.weights, fit.rows[referred.rows]
        usable, widening = usable_pmus(weights), fit.widening[referred.rows, None] ** 2
        total, random, slow = (
            referred.sigma_rad(covariance) ** 2
            for covariance in (
                weights.covariance,
                weights.random_covariance,
                weights.slow_covariance,
            )
        )
        offset = np.where(usable, np.where(referred.members, 0.0, referred.offset_rad), np.nan)
        assessment.rotation_rad[rows] = np.where(usable, referred.relative_rad, np.nan)
        assessment.clock[rows] = referred.clock
        assessment.slow_variance[rows] = slow + (widening - 1) * total
        assessment.standing_variance[rows] = np.maximum(total - random - slow, 0)
        drift = assessment.drift_rad_per_s[rows]
        assessment.drift_rad_per_s[rows] = drift - drift[:, [referred.clock]]
        sigma = np.sqrt(widening * total)
        if not self.trusted.any() and usable.sum() > 2:
            offset, sigma = _against_the_median(offset, sigma, usable)
        elif not referred.members.any():
            return
        verdict = Verdict.CLEAN + (np.abs(offset) > self._limit * sigma).astype(np.int8)
        verdict[:, referred.members] = Verdict.TRUSTED
        verdict[:, ~usable] = Verdict.UNKNOWN
        assessment.offset_rad[rows], assessment.verdict[rows] = offset, verdict
        assessment.sigma_rad[rows] = np.where(usable, sigma * ~referred.members, np.nan)

    def _states(
        self, states: States, places: Ints, fit: Fit, referred: Referred, honest: Bools
    ) -> None:
        """Estimate the state with the clean PMUs on the trusted clock, and the others free."""
        wanted = np.flatnonzero(places >= 0)
        part = fit if wanted.size == len(fit) else fit[referred.rows[wanted]]
        places, relative = places[wanted], referred.relative_rad[wanted]
        order = self.configurations.node_order(fit.weights.prior.point.network)
        change = np.zeros_like(relative)
        for alike in equal_rows(honest[wanted]):
            tied = tie(fit.weights.covariance, honest[wanted[alike[0]]])
            change[alike] = relative[alike] @ (tied - np.eye(len(tied))).T
            sigmas = partial(self._sigmas, fit.weights, tied, referred.clock, order)
            states.put_sigmas(places[alike], sigmas)
        clock = part.rotation_rad[:, referred.clock] + change[:, referred.clock]
        if isinstance(order, slice) and places[-1] - places[0] + 1 == places.size:
            voltages(part, change, clock, states.volts[places[0] : places[-1] + 1])
        else:
            volts = np.empty((places.size, part.epochs.voltages.shape[1]), np.complex64)
            voltages(part, change, clock, volts)
            states.volts[places] = volts[:, order]
        dof = fit.weights.dof
        excess = np.maximum(part.chi_square - dof - 2 * np.sqrt(2 * dof), 0)
        widening = np.minimum(np.sqrt(1 + excess / assumptions.FLAW_DOF), assumptions.MOST_WIDENING)
        states.widening[places] = np.maximum(widening, part.widening)
        if self._alone and self.trusted.any() and not referred.members.any():
            states.clock_sigma_rad[places] = np.pi / np.sqrt(3)  # Any angle is as likely.


def _against_the_median(offset: Floats, sigma: Floats, usable: Bools) -> tuple[Floats, Floats]:
    """With no trusted clock, believe the majority. The sigmas were against one of the clocks."""
    centre = np.angle(unit(offset[:, usable]).sum(axis=1, keepdims=True))
    centre += np.median(wrap(offset[:, usable] - centre), axis=1, keepdims=True)
    return wrap(offset - centre), np.maximum(sigma, np.median(sigma[:, usable], axis=1)[:, None])
