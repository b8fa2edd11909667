"""Seeded Monte Carlo studies of any site and any methods."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from truephase.arrays import Floats
from truephase.batch.collecting import Progress
from truephase.clocks.method import Settings
from truephase.cluster.cluster import Cluster, run_all
from truephase.errors import InputError, suggestion
from truephase.formats.files import FilePath
from truephase.formats.staging import staged_file
from truephase.formats.tables.writing import write_table
from truephase.measurements.site import Site, load_site
from truephase.paper.published import SHIFTS_RAD, scenario_shifts
from truephase.studies.trials import Score, draw_trials, score_trials


@dataclass(frozen=True)
class StudyRow:
    """One method on one pattern of attacks. NaN where there is no case to go by."""

    case: str
    method: str
    trials: int
    pmd: float
    """The probability of a missed detection (28.a)."""
    pfd: float
    """The probability of a false detection (28.b)."""
    offset_error_rad: float
    """(29)"""
    magnitude_rmse_pu: float
    """(30.a), averaged over the nodes of phase a."""
    angle_rmse_rad: float
    """(30.b), likewise."""
    seconds: float
    """For one snapshot."""


@lru_cache(maxsize=4)
def _site(path: Path, changed_ns: int) -> Site:
    return load_site(path)


def cached_site(path: Path) -> Site:
    """Load a site once for all of a worker's cells."""
    return _site(path, path.stat().st_mtime_ns)


def score_cell(
    path: Path,
    shifts_rad: tuple[float, ...],
    trials: int,
    seed: tuple[int, ...],
    settings: Settings,
) -> Score:
    return score_trials(draw_trials(cached_site(path), shifts_rad, trials, seed), settings)


def phase_a_mean(site: Site, values: Floats) -> float:
    return float(np.nanmean(values[site.network.node_phase == 1]))


def write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    write_table(
        path, {key: pa.array([row[key] for row in rows], from_pandas=True) for key in rows[0]}
    )


def check_trials(trials: int) -> None:
    if not 1 <= trials <= 1_000_000:
        raise InputError(f"--trials: {trials} is out of range. Give 1 to 1,000,000.")


def study(
    site: FilePath,
    *,
    out: FilePath,
    methods: Sequence[str] = ("joint",),
    shifts_rad: Mapping[str, float] | None = None,
    trials: int = 100,
    settings: Settings | None = None,
    cluster: Cluster | None = None,
    progress: Progress | None = None,
) -> list[StudyRow]:
    """Score methods on simulated snapshots of a site file, and write `study.csv` in `out`.

    By default the paper's three scenarios are run at its seven shifts. All methods see the same
    trials.

    Args:
        site: a site file.
        out: the folder to write.
        methods: their names, as for `Settings`.
        shifts_rad: each attacked PMU's shift, by its name.
        trials: snapshots in each case.
        settings: the false-alarm rate, the probe and the seed.
        cluster: where to run; by default in this process.
        progress: called now and then with the share done.

    Returns:
        The rows of `study.csv`.

    Raises:
        InputError: a method or a PMU is unknown, or the site cannot be used.

    Example:
        >>> truephase.study("site.toml", out="study", shifts_rad={"P820": 0.3}, trials=3)[0].pmd
        0.0
    """
    check_trials(trials)
    loaded, path, settings = load_site(site), Path(site).absolute(), settings or Settings()
    cases = _cases(loaded, shifts_rad)
    cells = [
        (case, number, replace(settings, method=m))
        for number, case in enumerate(cases)
        for m in methods
    ]
    calls = [
        (score_cell, path, cases[case], trials, (settings.seed, number), cell_settings)
        for case, number, cell_settings in cells
    ]
    with staged_file(Path(out) / "study.csv", [path]) as stage:
        scores = run_all(cluster or Cluster(workers=0), calls, progress)
        rows = [
            StudyRow(
                case,
                cell_settings.method,
                trials,
                s.missed,
                s.false_alarms,
                s.offset_error_rad,
                phase_a_mean(loaded, s.magnitude_rmse),
                phase_a_mean(loaded, s.angle_rmse_rad),
                s.seconds,
            )
            for (case, _, cell_settings), s in zip(cells, scores, strict=True)
        ]
        write_rows(stage, [asdict(row) for row in rows])
    return rows


def _cases(site: Site, shifts_rad: Mapping[str, float] | None) -> dict[str, tuple[float, ...]]:
    names, suspects = site.pmu_names, np.flatnonzero(~site.channels.trusted)
    if shifts_rad:
        for name in shifts_rad.keys() - set(names):
            raise InputError(f"--attack: the site has no PMU {name!r}.{suggestion(name, names)}")
        label = " ".join(f"{name}={shift:g}" for name, shift in shifts_rad.items())
        return {label: tuple(shifts_rad.get(name, 0.0) for name in names)}
    cases = {"clean": (0.0,) * len(names)}
    for scenario in (1, 2, 3):
        for shift in SHIFTS_RAD:
            shifts = np.zeros(len(names))
            shifts[suspects] = scenario_shifts(scenario, shift, suspects.size + 1)[1:]
            cases[f"scenario {scenario}, {shift / np.pi:.1f} pi"] = tuple(shifts.tolist())
    return cases
