"""Draw the study's figures with Matplotlib, from the rows of their CSV files."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

Rows = Sequence[Mapping[str, Any]]


def draw(data: Mapping[str, Rows], folder: Path) -> None:
    for name, plot in (
        ("figure4", _ratios),
        ("figure5", _false_detections),
        ("figure6", _rmse),
        ("figure7", _residuals),
        ("detection", _detection),
    ):
        figure = Figure(figsize=(8.5, 3.8), layout="constrained")
        plot(figure, data[name])
        for axes in figure.axes:
            axes.grid(alpha=0.3)
        figure.savefig(folder / f"{name}.png", dpi=100, metadata={"Software": None})


def _groups(rows: Rows, key: str) -> Iterator[tuple[Any, dict[str, list[Any]], str]]:
    """Yield each value of `key`, its rows as columns, and a marker of its own."""
    for value, marker in zip(
        dict.fromkeys(row[key] for row in rows), cycle("os^vDP*"), strict=False
    ):
        yield (
            value,
            {name: [row[name] for row in rows if row[key] == value] for name in rows[0]},
            marker,
        )


def _ratios(figure: Figure, rows: Rows) -> None:
    panels = figure.subplots(1, 3, sharey=True)
    for axes, (scenario, group, _) in zip(panels, _groups(rows, "scenario"), strict=True):
        for key, label, marker, aside in (
            ("raised", "$J^+/J$", "^", -0.12),
            ("lowered", "$J^-/J$", "v", 0.12),
        ):
            axes.semilogy(
                [pmu + aside for pmu in group["pmu"]],
                group[key],
                marker,
                ms=4,
                alpha=0.5,
                label=label,
            )
        axes.axhline(1, color="black", lw=0.8)
        axes.set(title=f"Scenario {scenario}", xlabel="PMU", xticks=sorted(set(group["pmu"])))
    panels[0].set_ylabel("probed over unprobed residual sum")
    panels[1].legend()
    figure.suptitle("Figure 4: a ratio under 1 marks a spoofed PMU")


def _false_detections(figure: Figure, rows: Rows) -> None:
    axes = figure.subplots()
    for shift, group, marker in _groups(rows, "shift_pi"):
        axes.plot(
            group["probe_rad"], group["pfd"], marker=marker, ms=4, lw=1, label=rf"{shift}$\pi$"
        )
    axes.set(title="Figure 5: false detections in scenario 1", xlabel="probe (rad)", ylabel="PFD")
    axes.legend(title="shift of PMU 2", ncols=2)


def _rmse(figure: Figure, rows: Rows) -> None:
    panels = figure.subplots(2, 1, sharex=True)
    for method, group, marker in _groups(rows, "method"):
        for axes, key in zip(panels, ("magnitude_rmse_pu", "angle_rmse_rad"), strict=True):
            axes.semilogy(group["bus"], group[key], marker=marker, ms=4, lw=1, label=method)
    panels[0].set(
        title="Figure 6: the largest RMSE among each bus's phases", ylabel="magnitude (pu)"
    )
    panels[1].set(xlabel="bus", ylabel="angle (rad)")
    panels[1].tick_params(axis="x", rotation=90, labelsize=8)
    panels[1].legend(ncols=3, loc="center right")


def _residuals(figure: Figure, rows: Rows) -> None:
    axes = figure.subplots()
    for pmu, group, marker in _groups(rows, "pmu"):
        axes.plot(
            group["shift_rad"],
            group["residual_sum"],
            marker=marker,
            markevery=15,
            label=f"PMU {pmu}",
        )
    axes.set(title="Figure 7: the residual sum has one minimum", xlabel="shift (rad)", ylabel="$J$")
    axes.legend()


def _detection(figure: Figure, rows: Rows) -> None:
    axes, shifts = figure.subplots(), [row["shift_rad"] for row in rows]
    for method, marker in zip(list(rows[0])[1:], cycle("os^v"), strict=False):
        axes.semilogx(
            shifts, [row[method] for row in rows], marker=marker, fillstyle="none", label=method
        )
    axes.axvline(0.01, color="black", lw=0.8, ls="--", label="the standard's limit")
    axes.set(
        title="One attack, one snapshot, IEEE 34",
        xlabel="shift of PMU 2 (rad)",
        ylabel="probability of detection",
    )
    axes.legend()
