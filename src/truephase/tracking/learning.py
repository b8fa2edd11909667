"""Learn a calibration from frames known to be clean.

The standing errors (each channel's ratio and angle, and the impedances that matter most) get a
Gaussian posterior, starting from the site's stated accuracies. An error too large for those has
its prior widened, so that it is learned all the same, and earns a warning.
"""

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
    iso_time,
    paired,
    robust_sigma,
    wrap,
)
from truephase.clocks.assessment import Assessment, Verdict
from truephase.clocks.joint import Joint
from truephase.clocks.method import Settings
from truephase.errors import InputError
from truephase.estimation.configurations import Configurations
from truephase.estimation.fit import Fit
from truephase.estimation.instruments import ANGLE_SHARE, LEAST_SIGMA, ErrorModel
from truephase.estimation.linear import Linearisation
from truephase.estimation.scatter import measure_scatter
from truephase.measurements.frames import Frames, MeterReadings, StatusChanges
from truephase.measurements.grouping import Grouper
from truephase.measurements.site import Site
from truephase.measurements.windows import Windows
from truephase.tracking.calibration import (
    CalibratedBranch,
    CalibratedChannel,
    CalibratedPmu,
    Calibration,
)

LEAST_FRAMES = 30
_WINDOWS = 60
_LEARNED_BRANCHES = 80
_LOADS_FORGET_NS = 900 * NS
_TOO_LARGE_SIGMAS = 4.0
_FIRST_GUESS_SIGMA = 0.03


def learn(site: Site, frames: Frames, meters: MeterReadings, status: StatusChanges) -> Calibration:
    """Return the calibration of `site`.

    Raises:
        InputError: the recording is too short, has no reference, or is plainly faulty.
    """
    if len(frames) < LEAST_FRAMES:
        raise InputError(
            f"the recording has {len(frames)} frames. Give at least {LEAST_FRAMES}, and "
            "several minutes if you can."
        )
    return _Learner(site, frames, meters, status).calibration()


class _Learner:
    def __init__(
        self, site: Site, frames: Frames, meters: MeterReadings, status: StatusChanges
    ) -> None:
        self.site, self.frames, self.meters, self.status = site, frames, meters, status
        self.channels, self.warnings = site.channels, list[str]()
        stated = ErrorModel.stated(site)
        magnitude, angle = measure_scatter(frames.phasors, site.channels)
        self.seen: Bools = np.isfinite(magnitude)
        self.errors = replace(
            stated,
            magnitude_sigma=np.where(
                self.seen, np.maximum(magnitude, LEAST_SIGMA), stated.magnitude_sigma
            ),
            angle_sigma_rad=np.where(
                self.seen, np.maximum(angle, LEAST_SIGMA), stated.angle_sigma_rad
            ),
            learned_branches=_influential_branches(site),
        )
        impedance = site.spec.accuracy.impedance / 3 * np.array([1, ANGLE_SHARE])
        sigma = [
            stated.standing_factor.diagonal(),
            np.tile(impedance, self.errors.learned_branches.size),
        ]
        self.stated_sigma = np.maximum(np.concatenate(sigma), LEAST_SIGMA)

    def calibration(self) -> Calibration:
        step_s = float(np.median(np.diff(self.frames.time_ns))) / NS
        window_s = float(np.clip(len(self.frames) * step_s / _WINDOWS, step_s, max(30.0, step_s)))
        windows = self._windows(window_s)
        standing = np.zeros(self.stated_sigma.size)
        loose = self.stated_sigma.copy()
        loose[: 2 * len(self.channels)] += _FIRST_GUESS_SIGMA
        factor = np.diag(loose)
        rows = self._sound_rows(windows, self._model(standing, factor))
        for round_number in range(4):
            if round_number == 1:  # Now the standing errors are known well enough to see a jump.
                rows &= self._steady_rows(windows, self._model(standing, factor))
            information, pull = self._evidence(windows, rows, self._model(standing, factor))
            pull = pull + information @ standing
            prior, too_large = self._widened_prior(information, pull)
            factor = np.linalg.cholesky(prior)
            inner = np.eye(len(prior)) + factor.T @ information @ factor
            posterior = factor @ np.linalg.solve(inner, factor.T)
            standing = posterior @ pull
        self.warnings += too_large
        ridge = np.diag(1e-10 * posterior.diagonal() + 1e-16)
        errors = self._model(standing, np.linalg.cholesky((posterior + posterior.T) / 2 + ridge))
        return self._record(replace(errors, wander_rad=self._wander(errors)))

    def _windows(self, window_s: float) -> Windows:
        grouper = Grouper(self.channels, window_s, self.errors.angle_sigma_rad, self.errors.scatter)
        grouped = grouper.feed(self.frames, last=True)
        assert grouped is not None
        return grouped.windows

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

    def _sound_rows(self, windows: Windows, errors: ErrorModel) -> Bools:
        """Mark the windows that have a reference and no fault."""
        assessment = self._assess(windows, errors)
        faulty = assessment.verdict == Verdict.FAULT
        referred = (assessment.verdict == Verdict.TRUSTED).any(axis=1)
        sound = referred & ~faulty.any(axis=1)
        if 2 * windows.frames[faulty.any(axis=1)].sum() > len(self.frames):
            pmu = int(faulty.sum(axis=0).argmax())
            raise InputError(
                f"not a clean recording: {self.site.pmu_names[pmu]}: "
                f"{assessment.causes[faulty[:, pmu].argmax(), pmu]}. Mend the wiring, the model or "
                "the site file, or choose another recording."
            )
        if not sound.any():
            raise InputError("the trusted PMU has no usable data. Choose another recording.")
        return np.asarray(sound)

    def _steady_rows(self, windows: Windows, errors: ErrorModel) -> Bools:
        """Mark the windows in which no clock strays from its usual place."""
        assessment, steady = self._assess(windows, errors), np.ones(len(windows), bool)
        for column, name in enumerate(self.site.pmu_names):
            offset = assessment.offset_rad[:, column]
            if not np.isfinite(offset).any():
                continue
            away = wrap(
                offset
                - np.angle(np.nansum(np.exp(1j * np.nan_to_num(offset)) * np.isfinite(offset)))
            )
            away -= np.nanmedian(away)
            random = assessment.random_sigma_rad[:, column]
            strays = np.abs(away) > 6 * np.maximum(random, robust_sigma(away)) + 0.002
            steady &= ~strays
            if windows.frames[strays].sum() > 0.05 * len(self.frames):
                self.warnings.append(
                    f"{name}'s clock jumps in this recording, which may not be clean. Those "
                    "windows were left out."
                )
        return np.asarray(steady)

    def _evidence(
        self, windows: Windows, steady: Bools, errors: ErrorModel
    ) -> tuple[Floats, Floats]:
        """Return the information matrix of the standing errors, and their weighted residual."""
        configurations = Configurations(self.site, errors)
        configurations.use(self.meters, self.status)
        period = windows.first_ns // _LOADS_FORGET_NS
        _, period, sizes = np.unique(period, return_inverse=True, return_counts=True)
        information = np.zeros((self.stated_sigma.size,) * 2)
        pull = np.zeros(self.stated_sigma.size)
        for estimator, _, fits in configurations.fit(windows):
            for fit in fits:
                if len(fit := fit[steady[fit.rows] & fit.fits]):
                    alike = float(sizes[period[fit.rows]].mean())
                    own = _fit_evidence(fit, estimator.errors, alike, int(steady.sum()))
                    information, pull = information + own[0], pull + own[1]
        if not information.any():
            raise InputError("no window fits the feeder model. Run 'truephase correct' to see why.")
        return information, pull

    def _widened_prior(self, information: Floats, pull: Floats) -> tuple[Floats, list[str]]:
        prior, warnings = np.diag(self.stated_sigma**2), []
        names, directions = zip(*self._directions(), strict=True)
        table = np.array(directions)
        for _ in range(len(table)):
            damping = np.linalg.inv(np.eye(len(prior)) + information @ prior)
            precision = np.maximum((table @ damping @ information * table).sum(axis=1), 1e-6)
            size = table @ damping @ pull / precision
            evidence = size**2 * precision
            # Of directions that explain the same, the one listed first is the likeliest.
            worst = int((evidence >= 0.999 * evidence.max()).argmax())
            if evidence[worst] < _TOO_LARGE_SIGMAS**2:
                break
            prior = prior + (3 * size[worst]) ** 2 * np.outer(table[worst], table[worst])
            what, is_angle = names[worst]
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

    def _wander(self, errors: ErrorModel) -> Floats:
        """Measure how much more the offsets of one-second windows scatter than they should."""
        assessment = self._assess(self._windows(1.0), errors)
        wander = np.zeros(len(self.site.pmu_names))
        for column in range(wander.size):
            rows = np.isin(assessment.verdict[:, column], [Verdict.CLEAN, Verdict.SPOOFED])
            if rows.sum() >= LEAST_FRAMES:
                offset = assessment.offset_rad[rows, column]
                found = max(robust_sigma(offset), np.quantile(np.abs(offset), 0.9) / 1.645) ** 2
                expected = np.median(assessment.sigma_rad[rows, column]) ** 2
                wander[column] = np.sqrt(found - expected) if found > 1.3 * expected else 0.0
        return wander

    def _record(self, errors: ErrorModel) -> Calibration:
        site = self.site
        if unseen := [n for n, seen in zip(site.channel_names, self.seen, strict=True) if not seen]:
            self.warnings.append(f"No data for {', '.join(unseen)}: the stated accuracies stand.")
        columns = (
            np.abs(errors.gain),
            np.angle(errors.gain),
            errors.magnitude_sigma,
            errors.angle_sigma_rad,
        )
        return Calibration(
            site=site.path.name,
            feeder=site.spec.feeder,
            start=iso_time(self.frames.time_ns[0]),
            end=iso_time(self.frames.time_ns[-1]),
            frames=len(self.frames),
            warnings=tuple(self.warnings),
            pmus=tuple(
                CalibratedPmu(name=pmu.name, bus=pmu.bus, element=pmu.element, wander_rad=wander)
                for pmu, wander in zip(site.spec.pmu, errors.wander_rad.tolist(), strict=True)
            ),
            channels=tuple(
                CalibratedChannel(
                    name=n, ratio=r, angle_rad=a, magnitude_scatter=m, angle_scatter_rad=s
                )
                for n, r, a, m, s in zip(site.channel_names, *columns, strict=True)
            ),
            branches=tuple(
                CalibratedBranch(
                    name=site.network.branches[index].name, impedance_error=(e.real, e.imag)
                )
                for index, e in zip(
                    errors.learned_branches,
                    errors.impedance_error[errors.learned_branches],
                    strict=True,
                )
            ),
            uncertainty=tuple(
                tuple(float(f"{value:.6g}") for value in row[: index + 1])
                for index, row in enumerate(errors.standing_factor.tolist())
            ),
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
    prior, used = weights.prior, np.repeat(weights.used, 2)
    point = prior.point
    rotation = fit.rotation_rad
    rotation = wrap(rotation - rotation[:, [weights.covariance.diagonal().argmin()]])
    residual = (fit.residual + rotation @ weights.turning.T)[:, used].sum(axis=0)
    learned = point.sensitivity[point.inputs.impedance][paired(errors.learned_branches)]
    effect = np.hstack([weights.blocks, learned.T])[used]
    common = weights.turning.sum(axis=1)
    covariance = weights.random + alike * prior.slow_covariance + total * prior.standing_covariance
    covariance += alike * weights.unsure + np.outer(common, common)
    scale = 1 / np.sqrt(covariance.diagonal()[used])[:, None]
    weighted = scale * np.linalg.solve(
        covariance[np.ix_(used, used)] * scale * scale.T, effect * scale
    )
    return len(fit) * effect.T @ weighted, residual @ weighted
