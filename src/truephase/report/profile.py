"""The voltage profile of one window, estimated with and without correcting the clocks."""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import Complexes, Floats, wrap
from truephase.clocks.assessment import Verdict
from truephase.estimation.configurations import Configurations
from truephase.estimation.fit import Assumptions
from truephase.estimation.state import uncorrected_voltages
from truephase.grid.powerflow import factorise
from truephase.grid.topology import bus_tree
from truephase.measurements.site import Site
from truephase.measurements.windows import Windows
from truephase.report.charts import Chart, Tick, round_ticks, segments
from truephase.tracking.outputs import Tracked


@dataclass(frozen=True, eq=False)
class WorstWindow:
    """A window worth showing, and how badly its clocks were off."""

    window: Windows
    severity: float


@dataclass(frozen=True, eq=False)
class Profile:
    time_ns: int
    corrected: Complexes
    uncorrected: Complexes


def worst_window(tracked: Tracked, rival: WorstWindow | None) -> WorstWindow | None:
    """Return the ordinary window whose clocks were furthest off, `rival` included."""
    assessment, judged = tracked.assessment, tracked.decisions.verdict != Verdict.UNKNOWN
    sound = assessment.is_ordinary & (judged.sum(axis=1) > 1)
    severity = np.abs(wrap(tracked.decisions.applied_rad)).sum(axis=1)
    row = int(np.argmax(np.where(sound, severity, -1)))
    if not sound[row] or (rival is not None and severity[row] <= rival.severity):
        return rival
    return WorstWindow(assessment.windows[np.array([row])], float(severity[row]))


def estimate_profile(configurations: Configurations, window_shown: WorstWindow) -> Profile:
    [(rows, reported)] = configurations.runs(window_shown.window)
    estimator = configurations.estimator(reported.switches)
    [fit] = estimator.fit(window_shown.window, rows, Assumptions(reported.equipment))
    point, order = fit.weights.prior.point, configurations.node_order(estimator.site.network)
    clock = int((configurations.site.channels.trusted & fit.weights.present).argmax())
    corrected = point.voltages + point.respond(fit.inputs()[None])[0]
    return Profile(
        int(window_shown.window.first_ns[0]),
        corrected[order],
        uncorrected_voltages(fit, clock)[0, order],
    )


class ProfileCharts:
    """Draws every phase from bus to parent, against the number of branches from the source."""

    def __init__(self, site: Site) -> None:
        network = self.network = site.network
        tree = bus_tree(network)
        depth = {tree.order[0]: 0}
        for bus in tree.order[1:]:
            depth[bus] = depth[tree.parent[bus]] + 1
        shown = network.live & (network.node_phase <= 3)
        if (network.base_volts > 1000).mean() > 0.1 and shown.sum() > 1000:
            shown &= network.base_volts > 1000
        pairs = [
            (network.node_index.get(f"{tree.parent[bus]}.{network.node_phase[node]}", node), node)
            for node, bus in enumerate(network.node_bus)
            if shown[node] and bus in tree.parent
        ]
        self.pairs = np.array([(a if shown[a] else b, b) for a, b in pairs], int).reshape(-1, 2)
        self.depth = np.array([depth.get(bus, 0) for bus in network.node_bus])
        admittance = network.admittance(network.setting)
        self.unloaded: Complexes = factorise(network, admittance).solve(
            network.source_injection @ network.emf
        )

    def draw(self, profile: Profile) -> list[Chart]:
        states = np.array([profile.uncorrected, profile.corrected])
        if not self.pairs.size:
            return []
        return [
            self._chart("Magnitude", "pu", np.abs(states) / self.network.base_volts),
            self._chart(
                "Angle, less its value at no load",
                "deg",
                np.angle(states * np.conj(self.unloaded), deg=True),
            ),
        ]

    def _chart(self, title: str, unit: str, values: Floats) -> Chart:
        low, high = values[:, self.pairs].min(), values[:, self.pairs].max()
        margin = 0.05 * (high - low) + 1e-4
        low, high, deepest = low - margin, high + margin, max(int(self.depth[self.pairs].max()), 5)
        x, y = self.depth / deepest * 1000, (high - values) / (high - low) * 1000
        chart = Chart(
            title,
            [Tick(tick / deepest * 1000, f"{tick:g}") for tick in round_ticks(0, deepest)],
            [
                Tick((high - tick) / (high - low) * 1000, f"{tick:.4g}")
                for tick in round_ticks(low, high, 6)
            ],
            unit,
        )
        for kind, heights in zip(("uncorrected", "corrected"), y, strict=True):
            points = np.stack([x, heights], axis=1)
            chart.paths.append((kind, segments(points[self.pairs[:, 0]], points[self.pairs[:, 1]])))
        return chart
