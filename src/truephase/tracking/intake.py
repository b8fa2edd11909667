"""From a method's assessments to the tracker's rows; and what vouches for each PMU's level."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from truephase.arrays import NS, Bools, Floats, row_median, wrap
from truephase.clocks.assessment import Assessment
from truephase.clocks.method import Settings
from truephase.cycles.corrections import Shift
from truephase.estimation.reference import sigmas_for
from truephase.events.health import Condition
from truephase.measurements.site import Site
from truephase.measurements.windows import Windows
from truephase.tracking import priors
from truephase.tracking.estimate import Setup
from truephase.tracking.operating_point import OperatingPoint
from truephase.tracking.pooling import Rows
from truephase.tracking.variables import Centring, Variables

_FALSE_EVENT_WINDOWS = 1000
"""A false event lasts about this long before later windows disprove it, so it must be this many
times rarer than the false-alarm rate of one window."""

_ELSEWHEN_SHARE = 0.25  # Of a window. A PMU that is further off shows another operating point.


def frame_variance(site: Site, angle_sigma_rad: Floats) -> Floats:
    """Return the variance of each PMU's angle in one frame, from each channel's sigma."""
    by_pmu, voltages = site.channels.by_pmu, site.channels.is_voltage
    return np.asarray(by_pmu(angle_sigma_rad**2 * voltages) / np.maximum(by_pmu(voltages), 1) ** 2)


def setup_of(site: Site, settings: Settings, angle_sigma_rad: Floats) -> Setup:
    stated = np.maximum(angle_sigma_rad, site.spec.accuracy.pmu_angle / 3)
    names = [pmu.clock for pmu in site.spec.pmu]
    return Setup(
        Variables(site.channels),
        site.channels.trusted,
        site.spec.flows or ("feeder" if site.has_model else None),
        sigmas_for(settings.false_alarm_rate / _FALSE_EVENT_WINDOWS),
        np.maximum(frame_variance(site, stated), priors.LEAST_NOISE_RAD**2),
        np.array([names.index(name) if name else -1 for name in names]),
    )


def model_variance(slow: Floats, standing: Floats, apart_rad: Floats, site: Site) -> Floats:
    """Return how far from zero the model may put a right clock, from the fit's own variances.

    Those have been widened by all that the fit's residuals show, which no clock can touch. An
    impedance error that turns whole PMUs leaves no residual, so a share of each angle is added.
    """
    share = priors.MODEL_ANGLE_SHARE * site.spec.accuracy.impedance
    return np.asarray(priors.MODEL_SLOW_MARGIN * slow + standing + (share * apart_rad) ** 2)


class Intake:
    def __init__(self, site: Site, setup: Setup, vouched: Rows) -> None:
        self.site, self.setup, self.vouched = site, setup, vouched
        self.centring = Centring.after(setup.variables, vouched.values)
        self.asks_the_model = site.has_model
        self.held_rad = np.zeros(setup.variables.pmus)
        """The offsets of episodes that have outlived what was learned, as after an upgrade."""
        self._last_ns, self._last_lead_rad = 0, 0.0
        self._last_modelled = np.full((1, setup.variables.angles.stop), np.nan)

    def rows(self, assessment: Assessment, condition: Condition) -> Rows:
        windows, variables = assessment.windows, self.setup.variables
        values = variables.of(windows.phasors, condition.usable)
        values, move_rad, switched_rad, advance_rad = self.centring.feed(variables, values)
        common = row_median(windows.drift_rad_per_s)
        # If the windows' anchor drifts, every mean leads its first frame, and that is no frequency.
        lead_rad = common * (windows.last_ns - windows.first_ns) / NS / 2
        advance_rad -= np.diff(lead_rad, prepend=self._last_lead_rad)
        step_s = np.diff(windows.first_ns, prepend=self._last_ns) / NS
        self._last_ns, self._last_lead_rad = int(windows.first_ns[-1]), float(lead_rad[-1])
        drift = windows.drift_rad_per_s - common[:, None]
        rows = replace(
            Rows.at(windows.first_ns, values, variables.pmus),
            last_ns=windows.last_ns,
            middle_ns=windows.first_ns + (windows.last_ns - windows.first_ns) // 2,
            frames=windows.frames,
            move_rad=move_rad,
            switched_rad=switched_rad,
            jump_rad=assessment.jump_rad,
            unlocked=assessment.unlocked,
            doubt=self._for_lost_frames(windows),
            step=assessment.step,
            drift_rad_per_s=np.where(drift != 0, drift, np.nan),
            speed_rad_per_s=advance_rad / step_s,
        )
        if self.asks_the_model:
            rotation_rad = np.where(condition.model_lost, np.nan, assessment.rotation_rad)
            self._vouch(rows, rotation_rad, assessment)
            rows = self._with_modelled_steps(rows, rotation_rad, assessment)
        elif self.held_rad.any():
            self._vouch(rows, np.tile(self.held_rad, (len(rows), 1)), assessment)
        return rows

    def _for_lost_frames(self, windows: Windows) -> Floats:
        """Return the variance of a mean that lacks frames, while its angle moves in the window."""
        channels = self.site.channels
        seen = channels.largest_of_pmu(windows.counts * channels.is_voltage)
        seen = seen[:, np.flatnonzero(np.diff(channels.pmu, prepend=-1))]
        half_s = (windows.last_ns - windows.first_ns)[:, None] / NS / 2
        reach_rad = np.abs(windows.drift_rad_per_s) * half_s + windows.spread_rad
        lacking = 1 - seen / np.maximum(seen.max(axis=1, keepdims=True), 1)
        return np.asarray((lacking * reach_rad / 2) ** 2 * (seen > 0), float)

    def _with_modelled_steps(self, rows: Rows, rotation_rad: Floats, fit: Assessment) -> Rows:
        """Add what the model makes of each large move of the flows.

        The angles alone cannot tell that from a step of a clock in the same window. The model's
        standing errors are the same on both sides, so only a share of the step is in doubt.
        """
        variables = self.setup.variables
        right = variables.turned(rows.values, -rotation_rad)[:, variables.angles]
        right[fit.misfit] = np.nan
        both, self._last_modelled = np.vstack([self._last_modelled, right]), right[-1:]
        at = np.flatnonzero(rows.move_rad > priors.SWITCHING_RAD)
        if at.size:
            steps = both[at + 1] - both[at]
            steps = variables.by_pmu(wrap(steps - np.fmax.reduce(steps, axis=1, keepdims=True)))
            reach = np.fmax.reduce(steps, axis=1) - np.fmin.reduce(steps, axis=1)
            error = priors.UNEXPLAINED_SHARE * np.fmax(reach, rows.move_rad[at])
            rows.modelled_rad[at] = steps - row_median(steps)[:, None]
            variance = error[:, None] ** 2 / 2 + 2 * fit.slow_variance[at]
            rows.modelled_variance[at] = np.nan_to_num(variance)
        return rows

    def _vouch(self, rows: Rows, rotation_rad: Floats, assessment: Assessment) -> None:
        """Add a row of the angles that right clocks would give, when a PMU is first seen."""
        variables = self.setup.variables
        known = np.isfinite(rotation_rad + variables.by_pmu(rows.values[:, variables.angles]))
        known &= known.sum(axis=1, keepdims=True) > 1
        while True:
            levels = variables.by_pmu(
                self.vouched.values[~self.vouched.is_measured, variables.angles]
            )
            news = (known & np.isnan(levels).all(axis=0)).any(axis=1)
            if not news.any():
                return
            place = int(news.argmax())
            values = variables.turned(rows.values[[place]], -wrap(rotation_rad[[place]]))
            apart_rad = OperatingPoint(variables, values, self.setup.flows).apart_rad
            slow, standing = assessment.slow_variance[place], assessment.standing_variance[place]
            doubt = model_variance(slow, standing, apart_rad * self.site.has_model, self.site)
            doubt += self.setup.frame_variance / rows.frames[place]
            row = replace(
                Rows.at(rows.first_ns[[place]], values, variables.pmus), doubt=doubt[None]
            )
            self.vouched = Rows.joined([self.vouched, replace(row, frames=rows.frames[[place]])])


def late_in(rows: Rows, shifts: Sequence[Shift]) -> Floats:
    """Return rows by PMUs: roughly how late the shifts that reach into each make it, or 0."""
    late_s = np.zeros(rows.erratic.shape)
    for shift in shifts:
        inside = (rows.last_ns >= shift.first_ns) & (rows.first_ns <= shift.last_ns)
        late_s[inside, shift.pmu] = shift.late_s or shift.drift_s_per_s
    return late_s


def set_aside(variables: Variables, rows: Rows, late_s: Floats, spacing_s: float) -> Rows:
    """Return rows in which the PMUs that are `late_s` off in time teach nothing.

    NaN is a lateness that is not known yet.
    """
    if not late_s.any():
        return rows
    elsewhen: Bools = ~(np.abs(late_s) <= _ELSEWHEN_SHARE * spacing_s)[:, variables.pmu]
    elsewhen[:, variables.angles] = False
    values = np.where(elsewhen, np.nan, rows.values)
    modelled_rad = np.where(late_s.any(axis=1, keepdims=True), np.nan, rows.modelled_rad)
    erratic = rows.erratic | (late_s != 0)
    return replace(rows, values=values, erratic=erratic, modelled_rad=modelled_rad)
