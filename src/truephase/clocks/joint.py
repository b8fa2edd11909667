"""The joint method: every offset and the state from one weighted least-squares problem."""

from collections import Counter
from functools import partial

import numpy as np

from truephase.arrays import Bools, Floats, Ints, as_run, equal_rows, unit, wrap
from truephase.clocks.assessment import Assessment, States, Verdict
from truephase.clocks.method import Settings
from truephase.diagnosis.review import Explained, Reviewer
from truephase.diagnosis.switching import switching_text
from truephase.estimation import assumptions
from truephase.estimation.configurations import Configurations
from truephase.estimation.fit import Fit
from truephase.estimation.instruments import ErrorModel
from truephase.estimation.reference import (
    Referred,
    refer,
    reference_of,
    sigmas_for,
    tie,
    usable_pmus,
)
from truephase.estimation.state import VoltageSigmas, voltages
from truephase.estimation.weights import Weights, kept_with_weights
from truephase.measurements.frames import MeterReadings, StatusChanges
from truephase.measurements.site import Site
from truephase.measurements.windows import Windows

_CLEAN = int(Verdict.CLEAN)  # NumPy compares with a plain number several times faster.


class Joint:
    """Fits each window to the feeder's model, with every PMU's rotation free."""

    accumulates = True

    def __init__(self, site: Site, errors: ErrorModel, settings: Settings) -> None:
        self.site, self.trusted = site, site.channels.trusted
        self.configurations = Configurations(site, errors)
        self.reviewer = Reviewer(self.configurations)
        self.suspect_meters: dict[str, int] = Counter()
        self._sigmas = VoltageSigmas()
        self._alone, self._has_trusted = not settings.window_s, bool(self.trusted.any())
        self._limit = sigmas_for(settings.false_alarm_rate)

    def use(self, readings: MeterReadings, status: StatusChanges) -> None:
        self.configurations.use(readings, status)

    def forget(self) -> None:
        self.reviewer.forget()
        self._sigmas = VoltageSigmas()

    def assess(self, windows: Windows, with_state: Bools) -> tuple[Assessment, States]:
        assessment = Assessment.blank(windows)
        states = States.blank(windows, with_state, len(self.site.network.node_names))
        places = with_state.cumsum() * with_state - 1
        for part in self.reviewer.explain(windows):
            fit = part.fit
            self._note_findings(assessment, part)
            lost = fit.widening > assumptions.MOST_WIDENING
            if lost.any():
                states.volts[places[fit.rows[lost & with_state[fit.rows]]]] = np.nan
                fit = fit[~lost]
            for referred in refer(fit, self.trusted) if len(fit) else ():
                rows = as_run(fit.rows[referred.rows])
                self._judge(assessment, rows, fit, referred)
                if with_state[rows].any():
                    honest = (assessment.verdict[rows] == _CLEAN) | referred.reference.members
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

    def _judge(self, assessment: Assessment, rows: Ints | slice, fit: Fit, own: Referred) -> None:
        """Test each offset against its own sigma, which no other PMU's clock affects."""
        reference, usable = own.reference, usable_pmus(fit.weights)
        slow, standing, if_usable, if_judged, verdicts = _standing(fit.weights, reference.members)
        widening = fit.widening[own.rows, None]
        assessment.rotation_rad[rows] = own.relative_rad * if_usable
        assessment.clock[rows] = reference.clock
        assessment.slow_variance[rows] = slow + (widening**2 - 1) * reference.variance
        assessment.standing_variance[rows] = standing
        drift = assessment.drift_rad_per_s[rows]
        assessment.drift_rad_per_s[rows] = drift - drift[:, reference.clock, None]
        offset: Floats = own.offset_rad * if_judged + 0.0  # The sum makes -0 into 0.
        sigma: Floats = widening * reference.sigma_rad
        if not self._has_trusted and usable.sum() > 2:
            offset, sigma = _against_the_median(offset, sigma, usable)
        elif not reference.members.any():
            return
        assessment.verdict[rows] = verdicts + (np.abs(offset) > self._limit * sigma)
        assessment.offset_rad[rows], assessment.sigma_rad[rows] = offset, sigma * if_judged

    def _states(
        self, states: States, places: Ints, fit: Fit, referred: Referred, honest: Bools
    ) -> None:
        """Estimate the state with the clean PMUs on the trusted clock, and the others free."""
        wanted, clock = (places >= 0).nonzero()[0], referred.reference.clock
        relative, weights, place = referred.relative_rad, fit.weights, places[wanted]
        if wanted.size < len(fit):
            fit, relative, honest = fit[referred.rows[wanted]], relative[wanted], honest[wanted]
        order = self.configurations.node_order(weights.prior.point.network)
        change = -relative
        for alike in equal_rows(honest):
            tied = tie(weights, honest[alike[0]])
            change[alike] += relative[alike] @ tied.T
            states.put_sigmas(place[alike], partial(self._sigmas, weights, tied, clock, order))
        clock_rad, run = fit.rotation_rad[:, clock] + change[:, clock], as_run(place)
        if isinstance(order, slice) and isinstance(run, slice):
            voltages(fit, change, clock_rad, states.volts[run])
        else:
            volts = np.empty((place.size, fit.epochs.voltages.shape[1]), np.complex64)
            voltages(fit, change, clock_rad, volts)
            states.volts[run] = volts[:, order]
        excess = np.maximum(fit.chi_square - weights.dof - 2 * (2 * weights.dof) ** 0.5, 0)
        widening = np.minimum(np.sqrt(1 + excess / assumptions.FLAW_DOF), assumptions.MOST_WIDENING)
        states.widening[run] = np.maximum(widening, fit.widening)
        if self._alone and self._has_trusted and not referred.reference.members.any():
            states.clock_sigma_rad[run] = np.pi / np.sqrt(3)  # Any angle is as likely.


@kept_with_weights
def _standing(weights: Weights, members: Bools) -> tuple[Floats, Floats, Floats, Floats, Ints]:
    """Return, by PMU, what is the same in every window with these weights and this reference.

    That is the slow and the standing variance; 1 for a usable PMU, or else NaN; the same with 0 for
    the reference; and the verdict unless the clock is off.
    """
    reference, usable = reference_of(weights, members), usable_pmus(weights)
    slow = reference.variance_for(weights.slow_covariance)
    standing = reference.variance - reference.variance_for(weights.random_covariance) - slow
    if_usable = np.where(usable, 1.0, np.nan)
    verdicts = np.select([~usable, members], [Verdict.UNKNOWN, Verdict.TRUSTED], Verdict.CLEAN)
    return slow, np.maximum(standing, 0), if_usable, if_usable * ~members, verdicts


def _against_the_median(offset: Floats, sigma: Floats, usable: Bools) -> tuple[Floats, Floats]:
    """With no trusted clock, believe the majority. The sigmas were against one of the clocks."""
    centre = np.angle(unit(offset[:, usable]).sum(axis=1, keepdims=True))
    centre += np.median(wrap(offset[:, usable] - centre), axis=1, keepdims=True)
    return wrap(offset - centre), np.maximum(sigma, np.median(sigma[:, usable], axis=1)[:, None])
