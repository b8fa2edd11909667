"""Learn the instruments' standing errors from frames known to be clean.

The standing errors (each channel's ratio and angle, and the impedances that matter most) get a
Gaussian posterior, starting from the site's stated accuracies. An error too large for those has
its prior widened, so that it is learned all the same, and earns a warning.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from truephase.arrays import (
    NS,
    Bools,
    Complexes,
    Floats,
    Ints,
    as_complex,
    robust_sigma,
    wrap,
)
from truephase.clocks.assessment import Assessment, Verdict
from truephase.clocks.joint import Joint
from truephase.clocks.method import Settings
from truephase.diagnosis.review import Reviewer
from truephase.estimation.assumptions import IMPEDANCE_ANGLE_SHARE, LOAD_MEMORY_S, LOOSE_IMPEDANCES
from truephase.estimation.configurations import Configurations
from truephase.estimation.covariance import Covariance
from truephase.estimation.fit import Fit
from truephase.estimation.instruments import LEAST_SIGMA, ErrorModel
from truephase.estimation.linear import Linearisation
from truephase.estimation.scatter import measure_scatter
from truephase.measurements.frames import Frames, MeterReadings, StatusChanges
from truephase.measurements.grouping import Grouper
from truephase.measurements.site import Site
from truephase.measurements.windows import Windows

_WINDOWS = 60  # Standing errors do not average away, so more would add little.
_LEAST_CT_ERROR, _MOST_CT_ERROR = 0.03, 0.1
"""A wrong load mimics less than the first, and the diagnosis takes more than the second."""
_MOST_IMPEDANCE_ERROR = 2.5  # A length in metres that was taken for feet is 2.3 out.
_ROUNDS = 3  # The errors act almost linearly, so the third round changes little.
_LEARNED_BRANCHES = 80  # The most that are learned. The file grows with their square.
_LOADS_FORGET_NS = round(LOAD_MEMORY_S * NS)
_TOO_LARGE_SIGMAS = 4.0  # With fifty channels, chance passes it in 1 calibration of 300.
_UNLIKE_ODDS = 2 * math.log(20)  # What it takes to overrule the site file.
_FIRST_GUESS_SIGMA = 0.03  # Ten times the stated errors, so that the first fit rejects nothing.
_JUMP_SIGMAS, _LEAST_JUMP_RAD = 6.0, 0.002  # Past any noise, and past what a load step does.


def learn_standing_errors(
    site: Site, frames: Frames, meters: MeterReadings, status: StatusChanges
) -> tuple[ErrorModel, list[str]]:
    """Return each channel's noise and, with a model, the standing errors; and any warnings."""
    stated = ErrorModel.stated(site)
    magnitude, angle = measure_scatter(frames.phasors, site.channels)
    seen = np.isfinite(magnitude)
    errors = replace(
        stated,
        magnitude_sigma=np.where(seen, np.maximum(magnitude, LEAST_SIGMA), stated.magnitude_sigma),
        angle_sigma_rad=np.where(seen, np.maximum(angle, LEAST_SIGMA), stated.angle_sigma_rad),
    )
    warnings = []
    if unseen := [
        name for name, is_seen in zip(site.channel_names, seen, strict=True) if not is_seen
    ]:
        warnings.append(f"No data for {', '.join(unseen)}: the stated accuracies stand.")
    if not site.has_model:
        return errors, warnings
    step_s = float(np.median(np.diff(frames.time_ns))) / NS
    window_s = float(np.clip(len(frames) * step_s / _WINDOWS, step_s, max(30.0, step_s)))
    grouped = Grouper(site.channels, window_s, *errors.screening_sigmas).feed(frames, last=True)
    assert grouped is not None
    windows = grouped.windows[:: 1 + len(grouped.windows) // (4 * _WINDOWS)]
    errors, too_large = _Learner(site, errors, meters, status).learned(windows)
    return errors, too_large + warnings


class _Learner:
    def __init__(
        self, site: Site, errors: ErrorModel, meters: MeterReadings, status: StatusChanges
    ) -> None:
        self.site, self.meters, self.status, self.channels = site, meters, status, site.channels
        self.errors = replace(errors, learned_branches=_influential_branches(site))
        impedance = site.spec.accuracy.impedance / 3 * np.array([1, IMPEDANCE_ANGLE_SHARE])
        sigma = [
            errors.standing_factor.diagonal(),
            np.tile(impedance, self.errors.learned_branches.size),
        ]
        self.stated_sigma = np.maximum(np.concatenate(sigma), LEAST_SIGMA)

    def learned(self, windows: Windows) -> tuple[ErrorModel, list[str]]:
        standing, wide = np.zeros(self.stated_sigma.size), self.stated_sigma.copy()
        wide[: 2 * len(self.channels)] += _FIRST_GUESS_SIGMA
        factor, rows = np.diag(wide), np.ones(len(windows), bool)
        stated = np.diag(self.stated_sigma**2)
        for round_number in range(_ROUNDS):
            if round_number == 1:  # Now the standing errors are known well enough to see a jump.
                rows = self._steady_rows(windows, self._model(standing, factor))
            information, weighted_residual, loose = self._evidence(
                windows, rows, self._model(standing, factor)
            )
            if not information.any():
                unlearned = replace(self.errors, learned_branches=np.zeros(0, int))
                return unlearned, [
                    "No window fits the feeder's model. Run 'truephase correct' to see why."
                ]
            weighted_residual = weighted_residual + information @ standing
            prior, too_large = self._widened_prior(information, weighted_residual)
            odds = _likelihood(prior, information, weighted_residual) - _likelihood(
                stated, information, weighted_residual
            )
            if loose or odds > _UNLIKE_ODDS:
                self.errors = replace(self.errors, unlike_model=True)
            else:
                prior, too_large = stated, []
            root = np.linalg.cholesky(prior)
            posterior = root @ np.linalg.solve(
                np.eye(len(prior)) + root.T @ information @ root, root.T
            )
            standing = posterior @ weighted_residual
            # Later rounds must allow for what this one may have got wrong.
            factor = root
        ridge = np.diag(1e-10 * posterior.diagonal() + 1e-16)
        errors = self._model(standing, np.linalg.cholesky((posterior + posterior.T) / 2 + ridge))
        return replace(
            errors, wander_rad=self._wander(windows[np.flatnonzero(rows)], errors)
        ), too_large

    def _model(self, standing: Floats, factor: Floats) -> ErrorModel:
        values: Complexes = as_complex(standing)
        impedance = np.zeros(len(self.site.network.branches), complex)
        learned = values[len(self.channels) :]
        impedance[self.errors.learned_branches] = np.maximum(learned.real, -0.8) + 1j * learned.imag
        gain = np.exp(values[: len(self.channels)])
        return replace(self.errors, gain=gain, impedance_error=impedance, standing_factor=factor)

    def _assess(self, windows: Windows, errors: ErrorModel) -> Assessment:
        joint = Joint(self.site, errors, Settings())
        joint.use(self.meters, self.status)
        return joint.assess(windows, np.zeros(len(windows), bool))[0]

    def _steady_rows(self, windows: Windows, errors: ErrorModel) -> Bools:
        """Mark the windows in which no clock strays from its usual place."""
        assessment, steady = self._assess(windows, errors), np.ones(len(windows), bool)
        for column in range(len(self.site.pmu_names)):
            offset = assessment.rotation_rad[:, column]
            if np.isfinite(offset).any():
                deviation = wrap(
                    offset - np.angle(np.nansum(np.exp(1j * offset[np.isfinite(offset)])))
                )
                deviation -= np.nanmedian(deviation)
                steady &= ~(
                    np.abs(deviation) > _JUMP_SIGMAS * robust_sigma(deviation) + _LEAST_JUMP_RAD
                )
        return np.asarray(steady)

    def _evidence(
        self, windows: Windows, steady: Bools, errors: ErrorModel
    ) -> tuple[Floats, Floats, bool]:
        """Return the information matrix of the standing errors and their weighted residual, and
        whether most windows needed the loose prior."""
        configurations = Configurations(self.site, errors)
        configurations.use(self.meters, self.status)
        period = windows.first_ns // _LOADS_FORGET_NS
        _, period, sizes = np.unique(period, return_inverse=True, return_counts=True)
        information = np.zeros((self.stated_sigma.size,) * 2)
        weighted_residual, loose = np.zeros(self.stated_sigma.size), 0
        for part in Reviewer(configurations).explain(windows):
            if len(fit := part.fit[steady[part.fit.rows] & part.fit.fits]):
                alike = float(sizes[period[fit.rows]].mean())
                # Where a load is not as modelled, that lasts as long as any standing error.
                alike = float(steady.sum()) if fit.weights.prior.loose else alike
                evidence = _fit_evidence(fit, part.estimator.errors, alike, int(steady.sum()))
                information, weighted_residual = (
                    information + evidence[0],
                    weighted_residual + evidence[1],
                )
                loose += len(fit) * fit.weights.prior.loose
        return information, weighted_residual, bool(2 * loose > steady.sum())

    def _widened_prior(
        self, information: Floats, weighted_residual: Floats
    ) -> tuple[Floats, list[str]]:
        """Widen the impedances' prior, and then that of each error which is still too large."""
        sigma, warnings = self.stated_sigma.copy(), []
        sigma[2 * len(self.channels) :] *= LOOSE_IMPEDANCES
        prior = np.diag(sigma**2)
        names, directions = zip(*self._directions(), strict=True)
        table, count = np.array(directions), 2 * len(self.channels)
        on_voltage = table[:, :count] @ np.repeat(self.channels.is_voltage, 2) > 0
        of_branch = np.asarray(table[:, count:].any(axis=1))
        most = np.select([on_voltage, of_branch], [np.inf, _MOST_IMPEDANCE_ERROR], _MOST_CT_ERROR)
        least = _LEAST_CT_ERROR * ~(on_voltage | of_branch)
        for _ in range(len(table)):
            damping = np.linalg.inv(np.eye(len(prior)) + information @ prior)
            precision = np.maximum((table @ damping @ information * table).sum(axis=1), 1e-6)
            size = table @ damping @ weighted_residual / precision
            # What would have to be absurdly far out stands in for a load that is not as modelled.
            evidence = size**2 * precision * (np.abs(size) < most) * (np.abs(size) > least)
            # Of directions that explain the same, the one listed first is the likeliest.
            worst = int((evidence >= 0.999 * evidence.max()).argmax())
            if evidence[worst] < _TOO_LARGE_SIGMAS**2:
                break
            prior = prior + (3 * size[worst]) ** 2 * np.outer(table[worst], table[worst])
            what, is_angle = names[worst]
            if not of_branch[worst]:  # A wrong impedance is among the model's findings.
                warnings.append(self._too_large(what, is_angle, float(size[worst])))
        return prior, warnings

    def _directions(self) -> Iterator[tuple[tuple[str, bool], Floats]]:
        """Yield ((what, whether an angle), direction) for each kind of standing error."""
        channels = self.channels
        groups: list[tuple[str, Ints]] = []
        for pmu in np.argsort(channels.trusted, kind="stable").tolist():
            name = channels.pmu_names[pmu]
            groups.append((name, np.flatnonzero(channels.pmu == pmu)))
            groups.append((f"{name}'s voltages", channels.of(pmu, voltage=True)))
            groups.append((f"{name}'s currents", channels.of(pmu, voltage=False)))
        groups += [(name, np.array([index])) for index, name in enumerate(channels.names)]
        for index, branch in enumerate(self.errors.learned_branches.tolist()):
            groups.append(
                (self.site.network.branches[branch].name, np.array([len(channels) + index]))
            )
        for name, members in groups:
            for is_angle in (True, False):
                direction = np.zeros(self.stated_sigma.size)
                direction[2 * members + is_angle] = 1
                yield (name, is_angle), direction

    def _too_large(self, what: str, is_angle: bool, size: float) -> str:
        if not is_angle:
            return (
                f"{what}: a standing ratio error of {size:+.1%} is too large for the stated "
                "accuracies. Check the transformer ratios and the model."
            )
        return (
            f"{what}: a standing angle error of {np.degrees(size):+.2f} degrees "
            f"({self.site.microseconds(size):+.0f} us) is too large for the stated accuracies. The "
            "baseline may itself be spoofed, and an attack present throughout it becomes the norm."
        )

    def _wander(self, windows: Windows, errors: ErrorModel) -> Floats:
        """Measure how much more the windows' offsets scatter than they should."""
        assessment = self._assess(windows, errors)
        wander = np.zeros(len(self.site.pmu_names))
        for column in range(wander.size):
            rows = np.isin(assessment.verdict[:, column], [Verdict.CLEAN, Verdict.SPOOFED])
            if rows.any():
                offset = assessment.offset_rad[rows, column]
                found = (np.quantile(np.abs(offset), 0.9) / 1.645) ** 2
                expected = np.median(assessment.sigma_rad[rows, column]) ** 2
                wander[column] = np.sqrt(max(found - expected, 0))
        return wander


def _likelihood(prior: Floats, information: Floats, weighted_residual: Floats) -> float:
    """Return twice the log likelihood of a prior covariance, less a constant."""
    damping = np.eye(len(prior)) + information @ prior
    return float(
        weighted_residual @ prior @ np.linalg.solve(damping, weighted_residual)
        - np.linalg.slogdet(damping)[1]
    )


def _influential_branches(site: Site) -> Ints:
    """Return the branches whose impedance moves the PMUs' voltages most."""
    if site.spec.accuracy.impedance == 0:
        return np.zeros(0, int)
    channels = site.channels
    point = Linearisation.at_model(site.network, channels, site.network.setting)
    effect = as_complex(point.sensitivity[point.inputs.impedance][::2]) / channels.typical
    influence = (np.abs(effect[:, channels.is_voltage]) ** 2).sum(axis=1)
    best = np.argsort(-influence, kind="stable")[:_LEARNED_BRANCHES]
    return np.sort(best[influence[best] > 1e-8])


def _fit_evidence(fit: Fit, errors: ErrorModel, alike: float, total: int) -> tuple[Floats, Floats]:
    """Weigh one fit's residuals with all its clocks taken as right.

    Errors shared by `alike` windows (slow ones) or by all `total` (standing ones) count as that
    many times larger in each, so that they do not average away.
    """
    weights = fit.weights
    prior, rotation = weights.prior, fit.rotation_rad
    rotation = wrap(rotation - rotation[:, [weights.covariance.diagonal().argmin()]])
    residual = (fit.residual + rotation @ weights.rotation_jacobian.T).sum(axis=0)
    effect = weights.standing_effect(np.eye(len(errors.standing_factor)))
    common = weights.rotation_jacobian.sum(axis=1)[None]  # The feeder's own angle is unknown.
    causes = [
        math.sqrt(alike) * prior.slow_factor,
        math.sqrt(total) * prior.standing_factor,
        common,
    ]
    independent = weights.random + weights.unsure * alike
    weighted = Covariance(independent, np.concatenate(causes), weights.used).inverse().times(effect)
    return len(fit) * weighted @ effect.T, weighted @ residual
