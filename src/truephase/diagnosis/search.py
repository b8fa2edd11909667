"""Explain a window that does not fit: bad wiring, bad channels, bad meters, or a wrong model.

The largest normalised residuals propose explanations. Each is tried by fitting again, and the
one that lowers chi-square most, after a penalty for how unlikely it is, is adopted.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from truephase.arrays import Bools, Floats, Ints, as_complex, as_real, paired, wrap
from truephase.diagnosis import assumptions
from truephase.diagnosis.wiring import likely_wirings
from truephase.estimation.fit import Assumptions, Fit
from truephase.estimation.nodal import NodalEstimator
from truephase.estimation.reference import Referred, refer, usable_pmus
from truephase.measurements.windows import Windows

_MAX_FINDINGS = 6  # As many as one PMU has channels.
_LEAST_CT_ERROR = 1.2  # The taps of a multi-ratio CT are at least this far apart.
_OFF_LOAD_TAPS = 0.06  # Two steps of 2.5%, and a little.
_DEAD_SHARE = 0.03  # Of what is expected. An open circuit still picks up a percent or so.
_DEAD_CURRENT_SHARE = 0.01  # Solar can bring a live current near zero, but seldom its kvar too.
_WHOLE_SHARE = 0.9  # Of a current. Charging and the coupling of phases make the rest.
_ABSURD_VOLTAGE = 0.25  # Past any tap and any drop together.
_NEAR_A_THIRD_RAD = 0.1  # Phases are 120 degrees apart to within this, however unbalanced.


@dataclass(frozen=True)
class Finding:
    """One thing found wrong, with a PMU's `channels` or (where `pmu` is None) with a meter."""

    pmu: int | None
    cause: str
    sure: bool
    """Whether only an instrument could do this. A change in the feeder can mimic the others."""
    explained: bool = True
    channels: tuple[int, ...] = ()
    slight: bool = False
    """Whether it is within what a nameplate or an off-load tap may be wrong by: no fault."""
    is_wiring: bool = False


@dataclass(frozen=True)
class Diagnosis:
    assumed: Assumptions
    findings: tuple[Finding, ...] = ()
    penalty: float = 0.0

    def plus(self, finding: Finding, penalty: float, assumed: Assumptions) -> "Diagnosis":
        return Diagnosis(assumed, (*self.findings, finding), self.penalty + penalty)

    @property
    def believable(self) -> bool:
        """Several vague findings at once more likely mean that the feeder itself has changed."""
        vague = {finding.pmu for finding in self.findings if not finding.sure} - {None}
        unexplained = {finding.pmu for finding in self.findings if not finding.explained} - {None}
        meters = len(self.assumed.doubted)
        if meters > 1 and any(finding.pmu is not None for finding in self.findings):
            return False
        count = round(len(vague) + meters / assumptions.METERS_A_VAGUE_FINDING)
        return len(unexplained) < 2 and count <= assumptions.MOST_VAGUE


def score(fit: Fit, trusted: Bools) -> Floats:
    """Return each row's -2 ln likelihood, with a penalty for each clock that it takes as wrong."""
    total = fit.chi_square + fit.weights.loosening
    for referred in refer(fit, trusted):
        sigma = np.maximum(referred.reference.sigma_rad, 1e-12)
        wrong = np.minimum((referred.offset_rad / sigma) ** 2, assumptions.SPOOFED)
        total[referred.rows] += wrong @ usable_pmus(fit.weights)
    return total


def looks_miswired(fit: Fit, trusted: Bools) -> Bools:
    """Rows by PMUs: where wiring deserves a look, even if wide load priors let the data fit."""
    weights, channels = fit.weights, fit.weights.prior.point.channels
    expected = fit.epochs.channels[fit.epoch[0]] + weights.prior.expected
    odd = np.zeros(fit.rotation_rad.shape, bool)
    if (askew := np.abs(np.angle(weights.phasors * np.conj(expected))) > 0.9).any():
        askew &= np.minimum(np.abs(weights.phasors), np.abs(expected)) > 0.1 * channels.typical
        odd[:] = askew @ channels.membership > 0
    for referred in refer(fit, trusted):
        limit = 0.05 + 5 * referred.reference.sigma_rad
        if (third := np.abs(np.abs(referred.offset_rad) - 2 * np.pi / 3) < limit).any():
            third[:, referred.reference.clock] = third.any(axis=1)
            three_phase = (weights.used & channels.is_voltage) @ channels.membership == 3
            odd[referred.rows] |= third & three_phase
    return odd


def _makes_a_third(referred: Referred, pmu: int, turn_rad: float) -> bool:
    """Rolled voltages are 120 degrees of offset. A wiring may explain that, but not make it."""
    clock = referred.reference.clock
    moved = turn_rad * (np.arange(referred.offset_rad.size) == pmu)
    offset_rad = wrap(referred.offset_rad[0] + moved - moved[clock])
    third = np.abs(np.abs(offset_rad) - 2 * np.pi / 3) < _NEAR_A_THIRD_RAD
    return bool(third[pmu] or (pmu == clock and 2 * third.sum() >= third.size))


class Diagnostician:
    """Diagnoses one window at the estimator's present linearisation."""

    def __init__(self, estimator: NodalEstimator, windows: Windows, row: int) -> None:
        self.estimator, self.windows, self.rows = estimator, windows, np.array([row])
        self.channels, self._is_gross = estimator.site.channels, True

    def diagnose(self, start: Diagnosis) -> Diagnosis | None:
        """Add to `start` what best explains the window; return None if nothing makes it fit."""
        best = start
        fit, least = self._try(best)
        if not fit.fits[0]:
            best = self._obvious(best, fit)
            fit, least = self._try(best)
        for _ in range(_MAX_FINDINGS):
            trials = [(trial, *self._try(trial)) for trial in self._proposals(best, fit)]
            trials = [
                tried for tried in trials if tried[2] < least and self._convinces(fit, *tried[:2])
            ]
            if not trials:
                break
            best, fit, least = min(trials, key=lambda tried: tried[2])
            if not best.believable:
                return None
        return best if fit.fits[0] and best.believable else None

    def _convinces(self, before: Fit, trial: Diagnosis, after: Fit) -> bool:
        """Tell whether a finding that improves the fit is more than a feeder unlike its model."""
        finding = trial.findings[-1]
        on_voltage = self.channels.is_voltage[list(finding.channels)].any()
        if finding.sure or on_voltage or not before.fits[0]:
            return True
        # Wrong loads can explain this window, so a vague finding must explain all of it.
        whole = len(finding.channels) == len(self.channels.of(finding.pmu or 0, voltage=False))
        plausible = finding.pmu is None or (finding.explained and whole)
        return plausible and not after.weights.prior.loose

    def _obvious(self, so_far: Diagnosis, fit: Fit) -> Diagnosis:
        """Deal first with voltages of an absurd size, which would mislead a linear search."""
        channels, used = self.channels, fit.weights.used
        expected = np.abs(fit.weights.prior.point.predicted)  # A bad meter cannot bend this.
        live = used & (expected > 0.1 * channels.typical)
        ratio = np.abs(fit.weights.phasors) / np.where(live, expected, 1)
        absurd = live & channels.is_voltage & (np.abs(ratio - 1) > _ABSURD_VOLTAGE)
        for pmu in np.unique(channels.pmu[absurd]).tolist():
            of_pmu = used & (channels.pmu == pmu)
            dead = of_pmu & (
                np.abs(fit.weights.phasors) < _DEAD_SHARE * np.maximum(expected, channels.floor)
            )
            if (dead & absurd).any():
                so_far = self._without(so_far, np.flatnonzero(dead), dead=True)
            if (scaled := np.flatnonzero(of_pmu & absurd & ~dead)).size:
                so_far = self._rescaled(so_far, scaled, 1 / ratio[scaled])
        return so_far

    def _try(self, diagnosis: Diagnosis) -> tuple[Fit, float]:
        [fit] = self.estimator.fit(self.windows, self.rows, diagnosis.assumed)
        return fit, float(score(fit, self.channels.trusted)[0] + diagnosis.penalty)

    def _proposals(self, so_far: Diagnosis, fit: Fit) -> Iterator[Diagnosis]:
        self._is_gross = not fit.fits[0]
        if fit.weights.prior.loose and fit.fits[0]:  # The loose prior hides what is to be found.
            [fit] = self.estimator.solver.fit(self.windows, self.rows, so_far.assumed)
        suspects = np.flatnonzero(looks_miswired(fit, self.channels.trusted)[0]).tolist()
        if not fit.fits[0]:
            residuals = fit.weights.normalised_residuals(fit.weighted_residual)[
                0, : len(self.channels)
            ]
            worst = [c for c in np.argsort(-residuals)[:2].tolist() if fit.weights.used[c]]
            suspects = [*self.channels.pmu[worst].tolist(), *suspects]
            groups = {(channel,) for channel in worst}
            for channel in worst[:1]:
                kind = self.channels.of(
                    self.channels.pmu[channel], voltage=self.channels.is_voltage[channel]
                )
                used = kind[fit.weights.used[kind]].tolist()
                groups |= {tuple(used), *((single,) for single in used)}
            for group in sorted(groups):
                yield from self._bad_channels(so_far, fit, np.array(group))
            yield from self._bad_meters(so_far, fit)
        rewired = {self.channels.pmu[change[0]] for change in so_far.assumed.rewired}
        for pmu in [pmu for pmu in dict.fromkeys(suspects) if pmu not in rewired][:4]:
            yield from self._miswirings(so_far, fit, pmu)

    def _miswirings(self, so_far: Diagnosis, fit: Fit, pmu: int) -> Iterator[Diagnosis]:
        [referred], expected = refer(fit, self.channels.trusted), fit.expected[0]
        for wiring in likely_wirings(self.channels, pmu, fit.weights.phasors, expected):
            if wiring.turn_rad is not None and _makes_a_third(referred, pmu, wiring.turn_rad):
                continue
            penalty = (
                assumptions.MISWIRED + assumptions.EACH_MISTAKE * wiring.mistakes
                if wiring.mistakes
                else assumptions.ROLLED
            )
            assumed = replace(so_far.assumed, rewired=so_far.assumed.rewired + wiring.changes)
            moved = tuple(channel for channel, _, _ in wiring.changes)
            yield so_far.plus(
                Finding(pmu, wiring.cause, True, channels=moved, is_wiring=True), penalty, assumed
            )

    def _bad_channels(self, so_far: Diagnosis, fit: Fit, group: Ints) -> Iterator[Diagnosis]:
        expected = fit.expected[0, group]
        measured = as_complex(fit.residual[0])[group] + expected
        least = np.where(self.channels.is_voltage[group], _DEAD_SHARE, _DEAD_CURRENT_SHARE)
        dead = bool((np.abs(measured) < least * np.abs(expected)).all())
        dead = dead and not self._is_of_one_load(fit, group)
        if dead or self._is_gross:
            yield self._without(so_far, group, dead=dead)
        along = np.zeros(2 * len(self.channels))
        along[paired(group)] = as_real(measured)
        information = fit.weights.projected.times(along) @ along
        if information > 0 and not any(channel in group for channel, _ in so_far.assumed.rescaled):
            factor = float(1 - along @ fit.weighted_residual[0] / information)
            slight = (
                not self.channels.is_voltage[group[0]]
                and 1 / _LEAST_CT_ERROR < factor < _LEAST_CT_ERROR
            )
            # A factor that leaves next to nothing of the channels only throws them away.
            left = np.abs(factor * measured / self.channels.typical[group]).max()
            if 1e-4 < factor < 1e4 and left > _DEAD_SHARE and not slight:
                yield self._rescaled(so_far, group, np.full(group.size, factor))

    def _is_of_one_load(self, fit: Fit, group: Ints) -> bool:
        """Tell whether a lone load draws all of a current. It may be off, or on another phase."""
        effects, loads = fit.weights.prior.effects, self.estimator.loads
        by_part = as_complex(effects.sensitivity)[:, group].reshape(len(loads), 2, group.size)
        amps = np.abs((by_part * as_real(loads.nominal_va).reshape(-1, 2, 1)).sum(axis=1))
        largest = amps[np.bincount(loads.leg_point) == 1].max(axis=0, initial=0)
        return bool((largest > _WHOLE_SHARE * np.abs(effects.point.predicted[group])).all())

    def _without(self, so_far: Diagnosis, group: Ints, *, dead: bool) -> Diagnosis:
        cause = (
            "dead channel: {} reads zero"
            if dead
            else "bad channel: {} fits nothing else, unless the feeder has changed near it"
        )
        return so_far.plus(
            Finding(
                int(self.channels.pmu[group[0]]),
                cause.format(self._labels(group)),
                sure=dead,
                explained=dead,
                channels=tuple(group.tolist()),
            ),
            (assumptions.WRONG_RATIO if dead else assumptions.BAD_CHANNEL)
            * (1 + assumptions.EACH_FURTHER_CHANNEL * (group.size - 1)),
            replace(so_far.assumed, left_out=so_far.assumed.left_out | set(group.tolist())),
        )

    def _rescaled(self, so_far: Diagnosis, group: Ints, factors: Floats) -> Diagnosis:
        voltage, ratio = self.channels.is_voltage[group[0]], float(1 / np.median(factors))
        cause = (
            f"wrong {'PT' if voltage else 'CT'} ratio: {self._labels(group)} reads about "
            f"{ratio:.3g} times the truth"
        )
        # A short circuit can pull a voltage down, and a load can change a current.
        sure = not 0.1 < ratio < 1.3 if voltage else group.size > 1 and not 0.4 < ratio < 2.5
        slight = abs(ratio - 1) < _OFF_LOAD_TAPS
        mimicked = not (voltage or self._is_gross)
        sure &= not (mimicked and 0.25 < ratio < 4)
        rescaled = tuple(zip(group.tolist(), factors.tolist(), strict=True))
        return so_far.plus(
            Finding(
                int(self.channels.pmu[group[0]]), cause, sure, True, tuple(group.tolist()), slight
            ),
            assumptions.WRONG_RATIO
            + assumptions.EACH_MISTAKE * group.size
            + assumptions.LOAD_MIMICS * mimicked,
            replace(so_far.assumed, rescaled=so_far.assumed.rescaled + rescaled),
        )

    def _labels(self, group: Ints) -> str:
        return ", ".join(self.channels.labels[channel] for channel in group)

    def _bad_meters(self, so_far: Diagnosis, fit: Fit) -> Iterator[Diagnosis]:
        loads, assumed = self.estimator.loads, so_far.assumed
        if not len(loads):
            return
        times = self.windows.first_ns[self.rows], self.windows.last_ns[self.rows]
        beliefs = loads.at(*times, assumed.doubted)[0][0]
        effect = fit.weights.prior.effects.sensitivity.reshape(len(loads), 2, -1)
        # The fall in chi-square if each point were the model's load, give or take twice that.
        change = as_real(loads.nominal_va - beliefs.power_va).reshape(-1, 2, 1)
        information = fit.weights.projected.times(effect.reshape(2 * len(loads), -1)).reshape(
            effect.shape
        ) @ effect.transpose(0, 2, 1)
        weighted_residual = (effect @ fit.weighted_residual[0])[:, :, None]
        left = weighted_residual - information @ change
        spread = np.eye(2) / (2 * loads.rating_va[:, None, None]) ** 2
        fall = (
            change * (weighted_residual + left) + left * np.linalg.solve(information + spread, left)
        ).sum(1)
        for point in np.argsort(-fall[:, 0])[:2].tolist():
            promising = (
                self._is_gross or fit.chi_square[0] - fall[point, 0] < fit.weights.misfit_limit
            )
            if promising and point not in assumed.doubted:
                finding = Finding(None, loads.names[point], sure=False, explained=False)
                doubted = replace(assumed, doubted=assumed.doubted | {point})
                yield so_far.plus(finding, assumptions.BAD_METER, doubted)
