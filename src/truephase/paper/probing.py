"""The paper's method: identification by probing (III-C), and correction by swarm (III-D)."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from truephase.arrays import Bools, Complexes, Floats
from truephase.clocks.method import Settings
from truephase.errors import InputError
from truephase.estimation.instruments import ErrorModel
from truephase.measurements.site import Site
from truephase.paper.branch_current import Snapshot, closed_form_estimate
from truephase.paper.snapshots import SnapshotMethod, corrected_estimate, suspects
from truephase.paper.swarm import MOST_STEPS, particle_swarm


class Range(Enum):
    """Where a PMU's shift lies (Table I); the value is the range's ends."""

    ZERO = (0.0, 0.0)
    PI = (np.pi, np.pi)
    POSITIVE = (0.0, np.pi)
    NEGATIVE = (-np.pi, 0.0)


@dataclass(frozen=True)
class Identification:
    """The result of the identification procedure, by PMU index."""

    ranges: tuple[Range, ...]

    def _those(self, wanted: Range) -> frozenset[int]:
        return frozenset(pmu for pmu, found in enumerate(self.ranges) if found is wanted)

    @property
    def p1(self) -> frozenset[int]:
        """The PMUs shifted by pi."""
        return self._those(Range.PI)

    @property
    def p2(self) -> frozenset[int]:
        """The PMUs shifted by 0 to pi."""
        return self._those(Range.POSITIVE)

    @property
    def p3(self) -> frozenset[int]:
        """The PMUs shifted by -pi to 0."""
        return self._those(Range.NEGATIVE)

    @property
    def bounds_rad(self) -> tuple[Floats, Floats]:
        """Each PMU's least and greatest shift (27.b to 27.e); they are equal where it is known."""
        low, high = np.array([found.value for found in self.ranges]).T
        return low, high

    @property
    def attacked(self) -> Bools:
        """The indicators a_i."""
        return np.array([found is not Range.ZERO for found in self.ranges])


def check_probe(probe_rad: float, largest_angle_error_rad: float) -> None:
    """Raise `InputError` unless 2 alpha < probe < pi (Corollary 1; beyond pi, + and - swap)."""
    if not 2 * largest_angle_error_rad < probe_rad < np.pi:
        raise InputError(
            f"--probe: {probe_rad:g} rad is out of range. Give more than twice the PMUs' largest "
            f"angle error ({2 * largest_angle_error_rad:g} rad), and less than pi."
        )


def probing_set(snapshot: Snapshot, pmu: int) -> Snapshot:
    """Return the test dataset N_i (Definition 1): the meters, the trusted PMUs and this one.

    Example:
        >>> used = np.flatnonzero(paper.probing_set(snapshot, 2).used)
        >>> sorted({site.channel_names[channel][:4] for channel in used})
        ['P800', 'P820']
    """
    trusted = snapshot.model.channels.trusted
    return snapshot.only(trusted | (np.arange(trusted.size) == pmu))


def probed_residuals(snapshot: Snapshot, pmu: int, angles_rad: Floats) -> Floats:
    """Return J (21 to 23) on the PMU's test dataset, with each angle added to its phasors.

    Returns:
        One J for each angle. `pmu` is an index into `site.pmu_names`.

    Example:
        >>> print(paper.probed_residuals(snapshot, 2, np.array([0, 0.2, -0.2])).argsort())
        [2 0 1]
    """
    test_set = probing_set(snapshot, pmu)
    angles = np.outer(angles_rad, np.arange(snapshot.model.channels.trusted.size) == pmu)
    return closed_form_estimate(test_set, test_set.turned(angles)).residual_sum


def truth_table(residual: float, raised: float, lowered: float) -> Range:
    """Apply Table I to J_i, J_i+ and J_i-.

    Example:
        >>> paper.truth_table(100, 190, 40).name
        'POSITIVE'
    """
    if raised >= residual:
        return Range.ZERO if lowered >= residual else Range.POSITIVE
    return Range.NEGATIVE if lowered >= residual else Range.PI


def identify(snapshot: Snapshot, *, probe_rad: float = Settings.probe_rad) -> Identification:
    """Run the identification procedure (21 to 23, Corollaries 1 and 2) on every untrusted PMU.

    Raises:
        InputError: `probe_rad` is not between twice the PMUs' largest angle error and pi.

    Example:
        >>> paper.identify(snapshot).p2
        frozenset({2})
    """
    check_probe(probe_rad, snapshot.model.site.spec.accuracy.pmu_angle)
    probes = np.array([0, probe_rad, -probe_rad])
    return Identification(
        tuple(
            truth_table(*probed_residuals(snapshot, pmu, probes)) if suspect else Range.ZERO
            for pmu, suspect in enumerate(suspects(snapshot))
        )
    )


def correct_by_swarm(
    snapshot: Snapshot, identification: Identification, *, seed: int = 0
) -> Floats:
    """Return each PMU's shift in radians: those that minimise J_corr (26) in their ranges (27).

    Example:
        >>> print(paper.correct_by_swarm(snapshot, paper.identify(snapshot))[2].round(1))
        0.5
    """
    return swarm_shifts(snapshot, identification, seed, MOST_STEPS)


def swarm_shifts(
    snapshot: Snapshot, identification: Identification, seed: int, most_steps: int
) -> Floats:
    """Like `correct_by_swarm`, with a limit on the swarm's steps."""
    low, high = identification.bounds_rad
    free = low < high
    if not free.any():
        return low
    start: Complexes | None = None

    def residual_sums(positions: Floats) -> Floats:
        nonlocal start  # Each particle's estimator starts from its last voltages.
        shifts = np.tile(low, (len(positions), 1))
        shifts[:, free] = positions
        estimate = corrected_estimate(snapshot, shifts, start)
        start = estimate.leg_voltages
        return estimate.residual_sum

    shifts, random = low.copy(), np.random.default_rng(seed)
    shifts[free] = particle_swarm(residual_sums, low[free], high[free], random, most_steps)
    return shifts


class Probing(SnapshotMethod):
    """The paper's whole method, as `--method probing` runs it.

    To follow its identification with a correction of your own, override `correct` and give
    `module:Class` as the method. `examples/own_correction.py` does so.
    """

    def __init__(self, site: Site, errors: ErrorModel, settings: Settings) -> None:
        check_probe(settings.probe_rad, site.spec.accuracy.pmu_angle)
        super().__init__(site, errors, settings)

    def correct(self, snapshot: Snapshot, identification: Identification, seed: int) -> Floats:
        """Return each PMU's shift in radians, within `identification.bounds_rad`."""
        return correct_by_swarm(snapshot, identification, seed=seed)

    def solve(self, snapshot: Snapshot, time_ns: int) -> tuple[Floats, Bools]:
        found = identify(snapshot, probe_rad=self.settings.probe_rad)
        # Seeding by time gives a window one result, however the recording is split.
        return self.correct(snapshot, found, self.settings.seed << 64 | time_ns), found.attacked
