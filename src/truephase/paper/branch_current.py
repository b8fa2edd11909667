"""The branch-current state estimator of Zhang, Wang and Liu (sections II-A and III-B).

The measurement vector z (11) holds the PMU channels, each leg's equivalent current, and a weak
prior on the slack voltage; nodes without a device balance exactly. With a constant H, the
solution of (19) then needs only a matrix the size of the PMU channels:

    e = z_pmu - M z_rest,   C = R_pmu + M R_rest M',   J = e' C^-1 e

where M gives the channels from the slack voltages and leg currents through both sweeps.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from truephase.arrays import Bools, Complexes, Floats, squared
from truephase.estimation.instruments import LEAST_SIGMA
from truephase.paper.radial import BranchModel

_SLACK_SIGMA = 0.1  # Per unit: thirty times a PMU's noise, so the PMUs decide.
_LEAST_VOLTAGE = 0.3  # Per unit. Only a swarm's wild guesses lead below it.
TOLERANCE_PU = 1e-6  # Far under any noise.


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One instant's measurements. Variances are of the real part, and of the imaginary."""

    model: BranchModel
    phasors: Complexes
    """Each channel, zero where lost, turned so that the trusted clock agrees with the model."""
    phasor_variance: Floats
    """Infinite for a channel that is lost or left out."""
    leg_powers: Complexes
    power_variance: Floats
    clock_rad: float
    """The angle by which `phasors` were turned back."""
    slack_scale: float
    """The trusted PMU's voltage over the model's."""

    @property
    def used(self) -> Bools:
        return np.isfinite(self.phasor_variance)

    def only(self, pmus: Bools) -> "Snapshot":
        """Keep the meters and the marked PMUs."""
        kept = pmus[self.model.channels.pmu]
        return replace(self, phasor_variance=np.where(kept, self.phasor_variance, np.inf))

    def turned(self, angles_rad: Floats) -> Complexes:
        """Return the phasors with each PMU's turned by its angle (17), for rows of angles."""
        return np.asarray(
            self.phasors * np.exp(1j * angles_rad).take(self.model.channels.pmu, axis=-1)
        )

    @cached_property
    def slack(self) -> Complexes:
        return self.slack_scale * self.model.network.emf

    @cached_property
    def flat_leg_voltages(self) -> Complexes:
        return self.model.network.leg_voltages(self.slack_scale * self.model.flat_voltages)

    @cached_property
    def supply_variance(self) -> Floats:
        """Of the slack voltages and the equivalent currents."""
        slack = _SLACK_SIGMA**2 * squared(self.slack)
        return np.concatenate([slack, self.power_variance / squared(self.flat_leg_voltages)])

    @cached_property
    def inverse(self) -> Complexes:
        """C^-1 as it acts on rows, with zeros for unused channels."""
        used, gain = self.used, self.model.channel_gain[:, self.used]
        covariance = (gain.conj().T * self.supply_variance) @ gain + np.diag(
            self.phasor_variance[used]
        )
        inverse = np.zeros((used.size, used.size), complex)
        inverse[np.ix_(used, used)] = np.linalg.inv(covariance)
        return inverse

    @cached_property
    def gain(self) -> Complexes:
        """Turns rows of e into corrections of the slack voltages and leg currents."""
        return np.asarray(self.inverse @ self.model.channel_gain.conj().T * self.supply_variance)

    def solve(self, phasors: Complexes, leg_voltages: Complexes) -> tuple[Complexes, Floats]:
        """One weighted least-squares step (4, 19); return the slack and leg currents, and J (2)."""
        supply = np.empty((*phasors.shape[:-1], self.supply_variance.size), complex)
        supply[..., : self.slack.size] = self.slack
        supply[..., self.slack.size :] = equivalent_currents(self.leg_powers, leg_voltages)
        mismatch = phasors - supply @ self.model.channel_gain
        supply += mismatch @ self.gain
        return supply, ((mismatch @ self.inverse) * mismatch.conj()).real.sum(axis=-1)

    def leg_voltages(self, supply: Complexes) -> Complexes:
        """The forward sweep, at the legs."""
        return self._uncollapsed(self.model.leg_voltages_from(supply))

    def _uncollapsed(self, across: Complexes) -> Complexes:
        """Phasors far from any state must not make a leg's voltage collapse."""
        flat = self.flat_leg_voltages
        return np.where(np.abs(across) > _LEAST_VOLTAGE * np.abs(flat), across, flat)

    @cached_property
    def starting_leg_voltages(self) -> Complexes:
        """Steps 1 and 2 of section II-A: a backward sweep on (14), then a forward sweep."""
        model = self.model
        currents = equivalent_currents(self.leg_powers, self.flat_leg_voltages)
        branch_currents = model.backward_sweep(currents, self.slack_scale * model.flat_voltages)
        across = model.network.leg_voltages(
            model.forward_sweep(np.append(self.slack, branch_currents))
        )
        return self._uncollapsed(across)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The result of the estimator (4, 19), for one row of phasors or for a batch."""

    snapshot: Snapshot
    supply: Complexes
    """The estimated slack voltages and leg currents."""
    residual_sum: Floats
    """J, the sum of weighted squared residuals (2)."""
    leg_voltages: Complexes

    @property
    def state(self) -> Complexes:
        """The slack voltages and branch currents (6), on the trusted clock."""
        return np.asarray(
            self.snapshot.model.state_from(self.supply) * np.exp(1j * self.snapshot.clock_rad)
        )

    @property
    def voltages(self) -> Complexes:
        """Every node's voltage, by the forward sweep."""
        return self.snapshot.model.forward_sweep(self.state)


def make_snapshot(
    model: BranchModel,
    phasors: Complexes,
    leg_powers: Complexes,
    *,
    phasor_sigma: Floats | float | None = None,
    power_sigma_va: Floats | None = None,
) -> Snapshot:
    """Weigh one frame (NaN where lost) and the legs' powers (VA drawn), as in section IV.

    `phasor_sigma` (relative) and `power_sigma_va` default to a third of the site's accuracies.

    Args:
        model: the feeder.
        phasors: one for each channel, in volts and amperes.
        leg_powers: one for each of the network's legs.
        phasor_sigma: of the real and of the imaginary part, for all channels or for each.
        power_sigma_va: likewise, for each leg.

    Example:
        >>> model = paper.BranchModel(site)
        >>> clean = paper.make_snapshot(model, frames.phasors[0], site.network.leg_powers)
    """
    channels, accuracy = model.channels, model.site.spec.accuracy
    if phasor_sigma is None:
        phasor_sigma = np.hypot(accuracy.pmu_magnitude, accuracy.pmu_angle) / 3 / np.sqrt(2)
    if power_sigma_va is None:
        power_sigma_va = accuracy.meter / 3 * np.abs(leg_powers) / np.sqrt(2)
    used = np.isfinite(phasors)
    phasors = np.where(used, phasors, 0).astype(complex)
    variance = np.maximum(phasor_sigma, LEAST_SIGMA) ** 2 * (squared(phasors) + channels.floor**2)
    vote = (used & channels.is_voltage & channels.trusted[channels.pmu]) / channels.typical**2
    ratio = (
        (vote * phasors)
        @ channels.modelled.conj()
        / max(float(vote @ squared(channels.modelled)), 1e-12)
    )
    clock = float(np.angle(ratio))
    return Snapshot(
        model,
        phasors * np.exp(-1j * clock),
        np.where(used, variance, np.inf),
        leg_powers,
        power_sigma_va**2 + 1e-6,
        clock,
        float(np.clip(abs(ratio), 0.7, 1.3)) if ratio else 1.0,
    )


def equivalent_currents(powers_va: Complexes, voltages: Complexes) -> Complexes:
    """Return the currents that stand for power readings: (10), or (14) at the slack voltage.

    Returns:
        Amperes, in the shape of `powers_va` and of `voltages`, which are in volts.

    Example:
        >>> paper.equivalent_currents(np.array([800 + 600j]), np.array([100 + 0j]))
        array([8.-6.j])
    """
    return np.asarray(np.conj(powers_va / voltages))


def closed_form_estimate(snapshot: Snapshot, phasors: Complexes | None = None) -> Estimate:
    """Estimate without iterating, with (14) for the equivalent currents (19, 20).

    `phasors`, one row or many, replaces the snapshot's own and keeps its weights.

    Example:
        >>> paper.closed_form_estimate(snapshot).voltages.shape == site.network.base_volts.shape
        True
    """
    phasors = snapshot.phasors if phasors is None else phasors
    flat = snapshot.flat_leg_voltages
    return Estimate(snapshot, *snapshot.solve(phasors, flat), flat)


def residual_sensitivity(snapshot: Snapshot) -> Complexes:
    """Return K = I - H G^-1 H' W (20), for z = (channels, slack voltages, equivalent currents).

    Returns:
        A square complex matrix, which gives the residuals in the units of z.

    Example:
        >>> k = paper.residual_sensitivity(snapshot)
        >>> np.allclose(k @ k, k, atol=1e-3)
        True
    """
    gain = snapshot.model.channel_gain
    mismatch = np.vstack([np.eye(gain.shape[1]), -gain])
    of_channels = snapshot.inverse * np.where(snapshot.used, snapshot.phasor_variance, 0)
    return np.asarray((mismatch @ np.hstack([of_channels, -snapshot.gain])).T)


def iterative_estimate(
    snapshot: Snapshot,
    phasors: Complexes | None = None,
    *,
    start: Complexes | None = None,
    tolerance_pu: float = TOLERANCE_PU,
    most_iterations: int = 50,
) -> Estimate:
    """Run steps 1 to 5 of section II-A (4, 5, 10, 14), on one row of `phasors` or on a batch.

    `start` gives leg voltages to start from, in place of steps 1 and 2.

    Example:
        >>> repaired = paper.spoof(site, snapshot.phasors, -shifts_rad)
        >>> both = paper.iterative_estimate(snapshot, np.array([snapshot.phasors, repaired]))
        >>> bool(both.residual_sum[1] < both.residual_sum[0] / 100)
        True
    """
    phasors = snapshot.phasors if phasors is None else phasors
    across = snapshot.starting_leg_voltages if start is None else start
    live = snapshot.model.network.live_legs
    live_only = slice(None) if live.all() else live
    allowed = tolerance_pu * np.abs(snapshot.flat_leg_voltages[live_only])
    for _ in range(most_iterations):
        supply, residual_sum = snapshot.solve(phasors, across)
        before, across = across, snapshot.leg_voltages(supply)
        if (np.abs(across[..., live_only] - before[..., live_only]) <= allowed).all():
            break
    return Estimate(snapshot, supply, residual_sum, across)
