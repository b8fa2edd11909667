"""Probing on off-line trials, and the probe size that they call for (section IV-B)."""

import numpy as np

from truephase.arrays import Floats
from truephase.clocks.method import Settings
from truephase.estimation.instruments import ErrorModel
from truephase.measurements.frames import StatusChanges
from truephase.measurements.site import Site
from truephase.measurements.windows import summarise
from truephase.paper.branch_current import Snapshot
from truephase.paper.probing import Probing, probed_residuals
from truephase.studies.trials import Trials, draw_trials


def trial_snapshots(trials: Trials) -> list[Snapshot]:
    """Return the trials as the branch-current estimator sees them."""
    site, errors = trials.site, ErrorModel.stated(trials.site)
    method = Probing(site, errors, Settings(probe_rad=3.0))
    method.use(trials.readings, StatusChanges.none())
    starts = np.arange(len(trials.frames))
    return list(
        method.snapshots(summarise(trials.frames, starts, site.channels, errors.angle_sigma_rad)[0])
    )


def probe_ratios(trials: Trials, probes_rad: Floats) -> Floats:
    """Return J+/J and J-/J, shape (trials, untrusted PMUs, 2, probes)."""
    angles = np.concatenate([[0], probes_rad, -probes_rad])
    pmus = np.flatnonzero(~trials.site.channels.trusted).tolist()
    sums = np.array(
        [
            [probed_residuals(snapshot, pmu, angles) for pmu in pmus]
            for snapshot in trial_snapshots(trials)
        ]
    )
    return np.asarray((sums[..., 1:] / sums[..., :1]).reshape(len(sums), len(pmus), 2, -1))


def smallest_probe_rad(site: Site, *, trials: int = 100, seed: int = 0) -> float:
    """Return the smallest probe, in steps of 0.005 rad, with no false alarm in clean trials (IV-B).

    It is never under the bound of Corollary 1, and NaN if no probe under pi will do.

    Raises:
        MeshedFeederError: the feeder has a loop or a second source.

    Example:
        >>> 0.02 < paper.smallest_probe_rad(site, trials=2) < 0.2
        True
    """
    probes = np.arange(2 * site.spec.accuracy.pmu_angle + 0.005, np.pi, 0.005)
    clean = draw_trials(site, np.zeros(len(site.pmu_names)), trials, seed)
    quiet = (probe_ratios(clean, probes) >= 1).all(axis=(0, 1, 2))
    return float(probes[quiet.argmax()]) if quiet.any() else np.nan
