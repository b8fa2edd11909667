"""Regenerate the tables and figures of Zhang, Wang and Liu, beside the published values."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from truephase.batch.collecting import Progress
from truephase.clocks.method import METHODS, Settings
from truephase.cluster.cluster import Cluster, run_all
from truephase.errors import missing_extra
from truephase.formats.files import FilePath
from truephase.formats.staging import staged_folder
from truephase.paper import published
from truephase.studies import paper_figures
from truephase.studies.coordinated import coordinated_shifts, share_that_passes
from truephase.studies.departures import VARIANTS
from truephase.studies.study import cached_site, check_trials, phase_a_mean, score_cell, write_rows
from truephase.studies.trials import Score

Rows = list[dict[str, Any]]

DETECTION_SHIFTS_RAD = (0.002, 0.005, 0.0075, 0.01, 0.015, 0.02, 0.05, 0.08, 0.1, 0.12, 0.15, 0.3)
PASSING = (0.9, 0.5)
"""The chances with which the coordinated attacks are made to pass the residual test."""
TITLES = {
    "table2": "Table II: measurements over states",
    "table3": "Table III: offset error on IEEE 34 (rad)",
    "table4": "Table IV: offset error on IEEE 123 (rad)",
    "table5": "Table V: phase-a voltage RMSE on IEEE 34 (pu, rad)",
    "table6": "Table VI: time for one snapshot on IEEE 34 (s)",
    "table8": "Table VIII: with generators",
    "table9": "Table IX: against golden-section search on IEEE 34",
    "detection": "Probability of detection against the size of one attack on IEEE 34",
    "coordinated": "Coordinated attacks on IEEE 34 that pass the residual test",
    "departures": "Offset error on IEEE 34 with one thing changed in probing (rad)",
}
_OURS = ("probing", "joint")
_Cell = tuple[str, tuple[float, ...], str]
"""The site, every PMU's shift, and the method."""


@dataclass(frozen=True)
class PaperStudy:
    tables: dict[str, Rows]
    """Each is also a CSV file of its name."""
    missed: dict[str, float]
    """For probing and joint, the largest PMD of any cell of Tables III and IV."""
    false_alarms: dict[str, float]
    """Likewise the mean PFD."""
    warnings: tuple[str, ...]


def study_paper(
    *,
    out: FilePath,
    trials: int = 100,
    seed: int = 0,
    cluster: Cluster | None = None,
    progress: Progress | None = None,
) -> PaperStudy:
    """Write Tables II to VI, VIII and IX, Figures 4 to 7 and our further studies to `out`.

    Args:
        out: the folder to write.
        trials: snapshots in each cell; the paper has 100.
        seed: of the trials and the swarm.
        cluster: where to run; by default in this process.
        progress: called now and then with the share done.

    Raises:
        InputError: `trials` is out of range.

    Example:
        >>> truephase.study_paper(out="paper").tables["table3"][0]  # doctest: +SKIP
    """
    check_trials(trials)
    with staged_folder(Path(out).absolute(), ["table3.csv"], []) as stage:
        _write_sites(stage)
        cells = list(dict.fromkeys(_cells(stage)))
        # Methods share a cell's trials, so its seed goes by the site and the shifts alone.
        numbers = {key: k for k, key in enumerate(dict.fromkeys(cell[:2] for cell in cells))}
        calls: list[tuple[Any, ...]] = [
            (
                score_cell,
                stage / f"{site}.toml",
                shifts,
                trials,
                (seed, numbers[site, shifts]),
                Settings(method=method, seed=seed),
            )
            for site, shifts, method in cells
        ]
        calls += [
            (make, stage / "ieee34.toml", trials, seed) for make in paper_figures.DATA.values()
        ]
        results = run_all(cluster or Cluster(workers=0), calls, progress)
        scores = dict(zip(cells, results, strict=False))
        tables = _Tables(scores, stage, trials, seed).all()
        figures = dict(zip(paper_figures.DATA, results[len(cells) :], strict=True))
        for name, rows in (tables | figures).items():
            write_rows(stage / f"{name}.csv", rows)
        warnings = []
        if find_spec("matplotlib"):
            from truephase.studies.plots import draw

            draw(figures | {"detection": tables["detection"]}, stage)
        else:
            warnings.append(str(missing_extra("Drawing the figures", "plot")))
    main = {m: [scores[f, s, m] for f in published.PLACES for _, _, s in _grid(f)] for m in _OURS}
    return PaperStudy(
        tables,
        {
            method: max(score.missed for score in cell_scores)
            for method, cell_scores in main.items()
        },
        {
            method: float(np.nanmean([score.false_alarms for score in cell_scores]))
            for method, cell_scores in main.items()
        },
        tuple(warnings),
    )


def _write_sites(folder: Path) -> None:
    for feeder in published.PLACES:
        script = f"{feeder}-generators.dss"
        (folder / script).write_text(published.generator_script(feeder), encoding="utf-8")
        (folder / f"{feeder}.toml").write_text(published.site_text(feeder), encoding="utf-8")
        (folder / f"{feeder}-generators.toml").write_text(
            published.site_text(feeder, script=script), encoding="utf-8"
        )


def _grid(feeder: str) -> Iterator[tuple[int, int, tuple[float, ...]]]:
    """Yield (scenario, column, shifts) for the 21 cells of Table III or IV."""
    for scenario in (1, 2, 3):
        for column, shift in enumerate(published.SHIFTS_RAD):
            yield (
                scenario,
                column,
                published.scenario_shifts(scenario, shift, len(published.PLACES[feeder])),
            )


def _by_number(feeder: str, shifts: dict[int, float]) -> tuple[float, ...]:
    return tuple(shifts.get(index + 1, 0.0) for index in range(len(published.PLACES[feeder])))


def _cells(folder: Path) -> Iterator[_Cell]:
    for feeder in reversed(published.PLACES):  # The slowest first, so that workers end together.
        for method in _OURS:
            yield from ((feeder, shifts, method) for _, _, shifts in _grid(feeder))
            for shifts, _ in published.GENERATOR_CASES:
                yield f"{feeder}-generators", _by_number(feeder, shifts), method
    yield from (
        ("ieee34", shifts, "golden") for scenario, _, shifts in _grid("ieee34") if scenario == 1
    )
    coordinated = _coordinated(folder)
    for method in METHODS:
        yield from (("ieee34", _by_number("ieee34", {2: s}), method) for s in DETECTION_SHIFTS_RAD)
        yield from (("ieee34", shifts, method) for shifts in coordinated)
    for method in VARIANTS.values():
        yield from (
            ("ieee34", shifts, method) for _, column, shifts in _grid("ieee34") if column < 2
        )


def _coordinated(folder: Path) -> list[tuple[float, ...]]:
    site = cached_site(folder / "ieee34.toml")
    return [tuple(coordinated_shifts(site, passing).round(6).tolist()) for passing in PASSING]


class _Tables:
    def __init__(self, scores: dict[_Cell, Score], folder: Path, trials: int, seed: int) -> None:
        self.scores, self.site = scores, cached_site(folder / "ieee34.toml")
        self.folder, self.trials, self.seed = folder, trials, seed

    def all(self) -> dict[str, Rows]:
        return {
            "table2": list(self._redundancy()),
            "table3": self._by_cell("ieee34", published.ERRORS_RAD["ieee34"], "offset_error_rad"),
            "table4": self._by_cell("ieee123", published.ERRORS_RAD["ieee123"], "offset_error_rad"),
            "table5": self._voltages(),
            "table6": self._by_cell("ieee34", published.SECONDS, "seconds"),
            "table8": list(self._generators()),
            "table9": list(self._golden()),
            "detection": [
                {"shift_rad": shift}
                | {
                    m: 1 - self.scores["ieee34", _by_number("ieee34", {2: shift}), m].missed
                    for m in METHODS
                }
                for shift in DETECTION_SHIFTS_RAD
            ],
            "coordinated": list(self._coordinated()),
            "departures": list(self._departures()),
        }

    def _redundancy(self) -> Iterator[dict[str, Any]]:
        """Each node has one balance, by a meter or as zero, and one branch current."""
        for feeder, value in published.REDUNDANCY.items():
            site = cached_site(self.folder / f"{feeder}.toml")
            nodes = len(site.network.node_names)
            ours = (len(site.channels) + nodes) / (site.network.emf.size + nodes)
            yield {"feeder": feeder, "published": value, "ours": ours}

    def _coordinated(self) -> Iterator[dict[str, Any]]:
        for shifts in _coordinated(self.folder):
            passes = share_that_passes(self.site, np.array(shifts), self.trials, self.seed)
            for method in METHODS:
                score = self.scores["ieee34", shifts, method]
                yield {
                    "largest_shift_rad": max(shifts),
                    "passes": passes,
                    "method": method,
                    "pmd": score.missed,
                    "offset_error_rad": score.offset_error_rad,
                }

    def _departures(self) -> Iterator[dict[str, Any]]:
        for scenario, column, shifts in _grid("ieee34"):
            if column < 2:
                yield {
                    "scenario": scenario,
                    "shift_pi": _in_pi(published.SHIFTS_RAD[column]),
                    "published": published.ERRORS_RAD["ieee34"][scenario - 1][column],
                } | {
                    name: self.scores["ieee34", shifts, method].offset_error_rad
                    for name, method in ({"probing": "probing"} | VARIANTS).items()
                }

    def _ours(self, site: str, shifts: tuple[float, ...], figure: str) -> dict[str, float]:
        return {method: getattr(self.scores[site, shifts, method], figure) for method in _OURS}

    def _by_cell(self, feeder: str, values: tuple[tuple[float, ...], ...], figure: str) -> Rows:
        return [
            {
                "scenario": scenario,
                "shift_pi": _in_pi(published.SHIFTS_RAD[column]),
                "published": values[scenario - 1][column],
            }
            | self._ours(feeder, shifts, figure)
            for scenario, column, shifts in _grid(feeder)
        ]

    def _voltages(self) -> Rows:
        rows = []
        for quantity, figure in (("magnitude", "magnitude_rmse"), ("angle", "angle_rmse_rad")):
            for scenario, value in enumerate(published.RMSE[quantity], start=1):
                cells = [
                    self._ours("ieee34", shifts, figure)
                    for s, _, shifts in _grid("ieee34")
                    if s == scenario
                ]
                means = {
                    m: phase_a_mean(self.site, np.mean([c[m] for c in cells], axis=0))
                    for m in _OURS
                }
                rows.append(
                    {"quantity": quantity, "scenario": scenario, "published": value} | means
                )
        return rows

    def _generators(self) -> Iterator[dict[str, Any]]:
        for feeder in published.PLACES:
            for figure, position in (("offset_error_rad", 1), ("seconds", 0)):
                for shifts, values in published.GENERATOR_CASES:
                    label = ", ".join(f"PMU {n}: {_in_pi(shift):g}" for n, shift in shifts.items())
                    ours = self._ours(f"{feeder}-generators", _by_number(feeder, shifts), figure)
                    yield {
                        "feeder": feeder,
                        "quantity": figure,
                        "shifts_pi": label,
                        "published": values[feeder][position],
                    } | ours

    def _golden(self) -> Iterator[dict[str, Any]]:
        for figure, proposed, rival in (
            ("offset_error_rad", published.ERRORS_RAD["ieee34"][0], published.GOLDEN_ERRORS_RAD),
            ("seconds", published.SECONDS[0], published.GOLDEN_SECONDS),
        ):
            for _, column, shifts in list(_grid("ieee34"))[: len(rival)]:
                yield (
                    {
                        "quantity": figure,
                        "shift_pi": _in_pi(published.SHIFTS_RAD[column]),
                        "published": proposed[column],
                    }
                    | self._ours("ieee34", shifts, figure)
                    | {
                        "published_golden": rival[column],
                        "golden": getattr(self.scores["ieee34", shifts, "golden"], figure),
                    }
                )


def _in_pi(angle_rad: float) -> float:
    return round(angle_rad / math.pi, 2)
