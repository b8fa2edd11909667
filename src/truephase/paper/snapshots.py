"""What the paper's method and its rivals share: each window is one snapshot, solved alone."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from truephase.arrays import Bools, Complexes, Floats, squared, wrap
from truephase.clocks.assessment import Assessment, Sigmas, States, Verdict
from truephase.clocks.method import Settings
from truephase.errors import InputError
from truephase.estimation.assumptions import EVEN_SPLIT
from truephase.estimation.instruments import ErrorModel
from truephase.estimation.loads import LoadModel
from truephase.estimation.reference import sigmas_for
from truephase.measurements.frames import MeterReadings, StatusChanges
from truephase.measurements.site import Site
from truephase.measurements.windows import Windows
from truephase.paper.branch_current import (
    Estimate,
    Snapshot,
    iterative_estimate,
    make_snapshot,
)
from truephase.paper.radial import BranchModel


def corrected_estimate(
    snapshot: Snapshot, shifts_rad: Floats, start: Complexes | None = None
) -> Estimate:
    """Take rows of shifts off (24) and estimate (25); `residual_sum` is J_corr (26).

    Args:
        snapshot: the measurements.
        shifts_rad: one for each PMU, or rows of them.
        start: leg voltages to start from, in volts.

    Example:
        >>> tried = np.outer([0, 1, 2], shifts_rad)
        >>> print(paper.corrected_estimate(snapshot, tried).residual_sum.argmin())
        1
    """
    return iterative_estimate(
        snapshot, snapshot.turned(-shifts_rad), start=start, tolerance_pu=1e-5, most_iterations=12
    )


def suspects(snapshot: Snapshot) -> Bools:
    """Mark the PMUs that have data and are not trusted."""
    channels = snapshot.model.channels
    return np.asarray(snapshot.used @ channels.membership > 0) & ~channels.trusted


def shift_covariance(snapshot: Snapshot, shifts_rad: Floats) -> tuple[Complexes, Floats]:
    """Return how each suspect's shift moves the channels, and the shifts' covariance."""
    suspect = suspects(snapshot)
    rotation_jacobian = (
        1j * snapshot.turned(-shifts_rad) * (snapshot.model.channels.membership * suspect).T
    )
    information = (rotation_jacobian @ snapshot.inverse @ rotation_jacobian.conj().T).real
    covariance = np.linalg.inv(information + np.eye(suspect.size) / np.pi**2)
    return rotation_jacobian, covariance * np.outer(suspect, suspect)


class SnapshotMethod(ABC):
    """A method on the branch-current estimator. A subclass supplies `solve`."""

    accumulates = False

    def __init__(self, site: Site, errors: ErrorModel, settings: Settings) -> None:
        self.site, self.errors, self.settings = site, errors, settings
        self.model = BranchModel(site)
        self.limit = sigmas_for(settings.false_alarm_rate)
        self.suspect_meters: dict[str, int] = {}
        standing = (errors.standing_factor[: 2 * len(site.channels)] ** 2).sum(axis=1)
        self._standing_variance = standing.reshape(-1, 2).mean(axis=1)

    @abstractmethod
    def solve(self, snapshot: Snapshot, time_ns: int) -> tuple[Floats, Bools]:
        """Return each PMU's shift, and whether it is spoofed."""

    def use(self, readings: MeterReadings, status: StatusChanges) -> None:
        if len(status.time_ns):
            raise InputError(
                f"--status: the {self.settings.method} method takes the model as exact. Leave the "
                "option out, or use --method joint."
            )
        self.loads = LoadModel(self.site, readings)

    def forget(self) -> None:
        """Nothing is kept from one window to the next."""
        return

    def assess(self, windows: Windows, with_state: Bools) -> tuple[Assessment, States]:
        assessment = Assessment.blank(windows)
        assessment.drift_rad_per_s[:] = 0
        states = States.blank(windows, with_state, len(self.site.network.node_names))
        states.volts[:] = np.nan
        places, trusted = np.cumsum(with_state) - 1, self.site.channels.trusted
        sigmas: dict[bytes, Sigmas] = {}
        for row, snapshot in enumerate(self.snapshots(windows)):
            present = snapshot.used @ self.site.channels.membership > 0
            if not (present & trusted).any():
                continue
            assessment.clock[row] = (present & trusted).argmax()
            shifts, spoofed = self.solve(snapshot, int(windows.first_ns[row]))
            rotation_jacobian, covariance = shift_covariance(snapshot, shifts)
            assessment.offset_rad[row, present] = wrap(shifts)[present]
            assessment.sigma_rad[row, present] = np.sqrt(covariance.diagonal())[present]
            verdict = np.where(trusted, Verdict.TRUSTED, Verdict.CLEAN + spoofed)
            assessment.verdict[row, present] = verdict[present]
            if with_state[row]:
                voltages = iterative_estimate(snapshot, snapshot.turned(-shifts * spoofed)).voltages
                if (key := snapshot.used.tobytes() + spoofed.tobytes()) not in sigmas:
                    free = covariance * np.outer(spoofed, spoofed)
                    sigmas[key] = cache(
                        partial(_voltage_sigmas, snapshot, rotation_jacobian, free, voltages)
                    )
                states.volts[places[row]] = voltages
                states.put_sigmas(places[[row]], sigmas[key])
        return assessment, states

    def snapshots(self, windows: Windows) -> Iterator[Snapshot]:
        beliefs, epoch = self.loads.at(windows.first_ns, windows.last_ns)
        loads, meter = self.loads, self.site.spec.accuracy.meter / 3
        shared = np.bincount(loads.leg_point)[loads.leg_point] > 1
        for phasors, counts, window_epoch in zip(
            windows.phasors, windows.counts, epoch.tolist(), strict=True
        ):
            belief = beliefs[window_epoch]
            powers = loads.leg_powers(belief.power_va.astype(complex))
            wander = belief.own_sigma_va[loads.leg_point] * loads.leg_share
            variance = (meter**2 + EVEN_SPLIT**2 * shared) * squared(powers) / 2 + wander**2
            noise = self.errors.scatter**2 / 2 / np.maximum(counts, 1)
            yield make_snapshot(
                self.model,
                np.where(counts > 0, phasors / self.errors.gain, np.nan),
                powers,
                phasor_sigma=np.sqrt(noise + self._standing_variance),
                power_sigma_va=np.sqrt(variance),
            )


def _voltage_sigmas(
    snapshot: Snapshot, rotation_jacobian: Complexes, covariance: Floats, voltages: Complexes
) -> tuple[Floats, Floats]:
    """Propagate the measurements' variances, and the estimated shifts', to the nodes."""
    model, sigma = snapshot.model, np.sqrt(snapshot.supply_variance)
    noise = np.sqrt(np.where(snapshot.used, snapshot.phasor_variance, 0))
    variance = squared(model.voltages_from(noise[:, None] * snapshot.gain)).sum(axis=0)
    for start in range(0, sigma.size, 256):
        left = (
            np.eye(min(256, sigma.size - start), sigma.size, start)
            - model.channel_gain[start : start + 256] @ snapshot.gain
        )
        variance += squared(model.voltages_from(sigma[start : start + 256, None] * left)).sum(
            axis=0
        )
    moved = np.abs(model.voltages_from(rotation_jacobian @ snapshot.gain))
    turned = variance + (covariance @ moved * moved).sum(axis=0)
    return np.sqrt(variance), np.minimum(
        np.sqrt(turned) / np.maximum(np.abs(voltages), 1e-9), np.pi
    )
