"""The data of the paper's Figures 4 to 7, all on IEEE 34."""

from pathlib import Path
from typing import Any

import numpy as np

from truephase.clocks.method import Settings
from truephase.paper.branch_current import iterative_estimate
from truephase.paper.probing import probed_residuals
from truephase.paper.published import IDENTIFICATION_SCENARIOS, SHIFTS_RAD, scenario_shifts
from truephase.studies.probe_size import probe_ratios, trial_snapshots
from truephase.studies.study import cached_site
from truephase.studies.trials import draw_trials, score_trials, voltage_rmse


def identification_ratios(path: Path, trials: int, seed: int) -> list[dict[str, Any]]:
    """Figure 4: J+/J and J-/J of each PMU in each trial of the three scenarios of IV-A."""
    rows = []
    for scenario, shifts in enumerate(IDENTIFICATION_SCENARIOS, start=1):
        drawn = draw_trials(
            cached_site(path), np.pi * np.array(shifts), trials, (seed, 4, scenario)
        )
        ratios = probe_ratios(drawn, np.array([Settings.probe_rad]))[..., 0]
        rows += [
            {
                "scenario": scenario,
                "trial": trial + 1,
                "pmu": pmu + 2,
                "raised": ratios[trial, pmu, 0],
                "lowered": ratios[trial, pmu, 1],
            }
            for trial, pmu in np.ndindex(*ratios.shape[:2])
        ]
    return rows


def false_detections(path: Path, trials: int, seed: int) -> list[dict[str, Any]]:
    """Figure 5: PFD and PMD (28) in scenario 1, against the probe's size and the shift."""
    site, probes, rows = cached_site(path), np.round(np.arange(0.025, 0.2001, 0.005), 3), []
    for number, shift in enumerate(SHIFTS_RAD):
        drawn = draw_trials(
            site, scenario_shifts(1, shift, len(site.pmu_names)), trials, (seed, 5, number)
        )
        accused = probe_ratios(drawn, probes).min(axis=2) < 1
        rows += [
            {
                "shift_pi": round(shift / np.pi, 1),
                "probe_rad": probe,
                "pfd": accused[:, 1:, k].mean(),
                "pmd": 1 - accused[:, 0, k].mean(),
            }
            for k, probe in enumerate(probes)
        ]
    return rows


def rmse_before_and_after(path: Path, trials: int, seed: int) -> list[dict[str, Any]]:
    """Figure 6: the largest RMSE (30) among each bus's phases, without and with correction."""
    site = cached_site(path)
    drawn = draw_trials(site, np.pi * np.array(IDENTIFICATION_SCENARIOS[2]), trials, (seed, 6))
    believed = np.array(
        [iterative_estimate(snapshot).voltages for snapshot in trial_snapshots(drawn)]
    )
    found = {"uncorrected": voltage_rmse(believed, drawn.voltages)}
    for method in ("probing", "joint"):
        score = score_trials(drawn, Settings(method=method, seed=seed))
        found[method] = score.magnitude_rmse, score.angle_rmse_rad
    buses = np.array(site.network.node_bus)
    return [
        {
            "bus": bus,
            "method": method,
            "magnitude_rmse_pu": size[buses == bus].max(),
            "angle_rmse_rad": angle[buses == bus].max(),
        }
        for method, (size, angle) in found.items()
        for bus in sorted(bus for bus in set(site.network.node_bus) if bus.isdigit())
    ]


def residual_curves(path: Path, trials: int, seed: int) -> list[dict[str, Any]]:
    """Figure 7: J (33) against the shift of each of PMUs 2 to 5, in one snapshot."""
    site, shifts = cached_site(path), np.linspace(-np.pi, np.pi, 181)
    [snapshot] = trial_snapshots(draw_trials(site, np.zeros(len(site.pmu_names)), 1, (seed, 7)))
    return [
        {"pmu": pmu + 1, "shift_rad": shift, "residual_sum": value}
        for pmu in (1, 2, 3, 4)
        for shift, value in zip(shifts, probed_residuals(snapshot, pmu, shifts), strict=True)
    ]


DATA = {
    "figure4": identification_ratios,
    "figure5": false_detections,
    "figure6": rmse_before_and_after,
    "figure7": residual_curves,
}
