"""Say where the feeder's model seems wrong, from a sample of a run's windows.

The PMUs' currents cut the feeder into sections. What each section draws on each phase is then
measured, and can be set against what its meters and the model say. None of this uses a clock.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from truephase.arrays import Bools, Floats, Ints, as_real
from truephase.errors import listed
from truephase.estimation.assumptions import LOAD_MEMORY_S, LOOSE_LOADS, UNMETERED
from truephase.estimation.configurations import Configurations
from truephase.estimation.fit import Assumptions, Fit
from truephase.estimation.instruments import ErrorModel
from truephase.estimation.loads import LoadModel
from truephase.estimation.nodal import NodalEstimator
from truephase.grid.topology import bus_tree
from truephase.measurements.frames import MeterReadings, StatusChanges
from truephase.measurements.site import Site
from truephase.measurements.windows import Windows

_KEPT_WINDOWS = 96  # One for each quarter of an hour in a day.
_LEAST_WINDOWS = 8  # Fewer give no spread to test against.
_SIGMAS = 4.0  # With a few dozen things tested, a false finding in one run of 500.
_LEAST_IMPEDANCE_ERROR = 0.15  # Less is not worth a visit,
_LEAST_LOAD_SHARE = 0.1  # nor less of what a section draws.
_METER_SLACK = 1.6
"""Losses, and an hour's mean against a moment, leave the PMUs' power within this factor of the
meters'. The least slip of a unit is 2: half-hourly kWh read as kW."""


class Findings(NamedTuple):
    of_model: list[str]
    """A sentence for each place where the model seems wrong."""
    of_meters: list[str]
    """A warning, if the meters together are not of the size that the PMUs allow."""


class Sample:
    """Windows spread evenly over a run of any length."""

    def __init__(self) -> None:
        self._kept: Windows | None = None
        self._count, self._stride = 0, 1
        self._numbers: Ints = np.zeros(0, int)

    def add(self, windows: Windows, ordinary: Bools) -> None:
        """Take the `ordinary` rows: those with no fault, switching or misfit."""
        rows = np.flatnonzero(ordinary)
        numbers = self._count + np.arange(rows.size)
        self._count += rows.size
        while self._count > _KEPT_WINDOWS * self._stride:
            self._stride *= 2
        new = windows[rows[numbers % self._stride == 0]]
        if self._kept is not None:
            new = Windows.joined(
                [self._kept[np.flatnonzero(self._numbers % self._stride == 0)], new]
            )
        self._kept, self._numbers = new, np.arange(0, self._count, self._stride)

    def findings(self, site: Site, meters: MeterReadings, status: StatusChanges) -> Findings:
        if not site.has_model or self._kept is None or len(self._kept) < _LEAST_WINDOWS:
            return Findings([], [])
        windows, configurations = self._kept, Configurations(site, ErrorModel.stated(site))
        configurations.use(meters, status)
        runs = list(configurations.runs(windows))
        switches = max(runs, key=lambda run: run[0].size)[1].switches
        rows = np.concatenate(
            [run_rows for run_rows, reported in runs if reported.switches == switches]
        )
        estimator, loose = configurations.estimator(switches), Assumptions(loose=True)
        estimator.follow(windows, int(rows[rows.size // 2]), loose)
        fits = list(estimator.solver.fit(windows, rows, loose))
        span_s = (windows.last_ns[rows[-1]] - windows.first_ns[rows[0]]) / 1e9
        draws = min(1 + span_s / LOAD_MEMORY_S, rows.size)
        sections = _sections(estimator.site)
        of_model = [
            *_impedances(estimator.site, fits),
            *(text for section in sections for text in _loads(estimator, fits, section, draws)),
            *_exports(site, meters),
        ]
        return Findings(of_model, _meters_in_all(estimator.loads, windows, fits, sections))


@dataclass(frozen=True, eq=False)
class _Section:
    place: str
    nodes: Bools


def _sections(site: Site) -> list[_Section]:
    """Split the loads by the nearest PMU above them whose current feeds them."""
    network = site.network
    tree = bus_tree(network)
    measured = {
        network.branch_index[pmu.element.lower()]: pmu.name for pmu in site.spec.pmu if pmu.element
    }
    top: dict[str, str | None] = {tree.order[0]: None}
    below: dict[str, list[str]] = {}
    for bus in tree.order[1:]:
        sensor = next((measured[b] for b in tree.feeding[bus] if b in measured), None)
        above = top[tree.parent[bus]]
        top[bus] = sensor or above
        if sensor and above:
            below.setdefault(above, []).append(sensor)
    node_top = np.array([top.get(bus) for bus in network.node_bus])
    return [
        _Section(
            f"Between {name} and {listed(below[name])}" if name in below else f"Beyond {name}",
            node_top == name,
        )
        for name in measured.values()
    ]


def _extra_kw(fits: list[Fit], nodes: Bools) -> tuple[Floats, Floats]:
    """Return windows by phases: what some nodes draw beyond what is expected; and its sigma."""
    extra, stated = [], []
    for fit in fits:
        point, causes = fit.weights.prior.point, fit.weights.prior.input_factor
        on_phase = nodes[:, None] & (point.network.node_phase[:, None] == [1, 2, 3])
        # The watts drawn on each phase, by the real and imaginary parts of the currents drawn.
        watts = -point.injection.T @ as_real((point.voltages[:, None] * on_phase).T).T
        watts[point.inputs.emf.start : point.inputs.zones.stop] = watts[point.inputs.impedance] = 0
        by_cause = causes.T @ watts
        extra.append(fit.weighted_residual @ (fit.weights.prior.channel_factor.T @ by_cause))
        stated.append(np.sqrt((by_cause**2).sum(axis=0)) / LOOSE_LOADS)
    return np.concatenate(extra) / 1e3, np.mean(stated, axis=0) / 1e3


def _meters_in_all(
    loads: LoadModel, windows: Windows, fits: list[Fit], sections: list[_Section]
) -> list[str]:
    """Compare the power that flows past the PMUs with the sum of the meters beyond them.

    A load with no meter may draw anything up to what the model gives it.
    """
    network = fits[0].weights.prior.point.network
    nodes = np.any([0 * network.live, *(section.nodes for section in sections)], axis=0)
    points = np.unique(loads.leg_point[nodes[network.leg_nodes.max(axis=1)] & network.live_legs])
    beliefs, epoch = loads.at(windows.first_ns, windows.last_ns)
    beliefs = beliefs[epoch[np.concatenate([fit.rows for fit in fits])]]
    kw, is_read = beliefs.power_va[:, points].real / 1e3, beliefs.wander[:, points] != UNMETERED
    measured_kw = (kw.sum(axis=1) + _extra_kw(fits, nodes)[0].sum(axis=1)).mean()
    read, unread = kw * is_read, kw * ~is_read
    least = np.minimum(read / _METER_SLACK, read * _METER_SLACK) + np.minimum(unread, 0)
    most = np.maximum(read / _METER_SLACK, read * _METER_SLACK) + np.maximum(unread, 0)
    if not read.any() or least.sum(axis=1).mean() <= measured_kw <= most.sum(axis=1).mean():
        return []
    return [
        f"The meters add up to about {read.sum(axis=1).mean():,.0f} kW where the PMUs measure "
        f"{measured_kw:,.0f} kW. Unless the model lacks much load or generation, check unit, "
        "interval_s and multipliers in the site file's [meters]."
    ]


def _loads(
    estimator: NodalEstimator, fits: list[Fit], section: _Section, draws: float
) -> Iterator[str]:
    """Compare what a section draws on each phase with what is expected of it."""
    network = estimator.site.network
    legs = section.nodes[network.leg_nodes.max(axis=1)] & network.live_legs
    if not legs.any():
        return
    extra_kw, sigma_kw = _extra_kw(fits, section.nodes)
    mean = extra_kw.mean(axis=0)
    size_kw = np.abs(network.leg_powers[legs].real).sum() / 1e3
    limit = np.maximum(_SIGMAS * sigma_kw / np.sqrt(draws), _LEAST_LOAD_SHARE * size_kw / 3)
    apart = mean - mean.mean()
    more, less = int(apart.argmax()), int(apart.argmin())
    moved_kw = min(mean[more], -mean[less])
    if moved_kw > min(limit[more], limit[less]) and moved_kw > limit.max() / 2:
        yield (
            f"{section.place}, about {moved_kw:.3g} kW that the model has on phase {'ABC'[less]} "
            f"is on phase {'ABC'[more]}. Check the phase labels of the loads there."
        )
    total = extra_kw.sum(axis=1)
    if -total.mean() > np.sqrt((limit**2).sum()) and -total.min() > 2 * _LEAST_LOAD_SHARE * size_kw:
        yield (
            f"{section.place}, the feeder draws up to {-total.min():.3g} kW less than its meters "
            "and its model say. Look for unmetered generation there."
        )


def _exports(site: Site, meters: MeterReadings) -> Iterator[str]:
    devices = site.network.devices
    exporting = [devices[k] for k in np.unique(meters.device[meters.power_va.real < 0])]
    if names := [device.name for device in exporting if device.sign > 0]:
        yield f"The meters of {listed(names)} export at times: the model lacks their generation."


def _impedances(site: Site, fits: list[Fit]) -> Iterator[str]:
    """Scale the lines between each PMU and the next one up, and see if the data calls for that."""
    network = site.network
    tree, at_bus = bus_tree(network), {pmu.bus_key: pmu.name for pmu in site.spec.pmu}
    for bus, name in at_bus.items():
        path: list[int] = []
        while bus in tree.parent and (not path or bus not in at_bus):
            path, bus = path + tree.feeding[bus], tree.parent[bus]
        lines = np.array([step for step in path if network.branches[step].kind == "line"], int)
        if bus not in at_bus or not lines.size:
            continue
        error, sigma = _impedance_error(fits, lines)
        if abs(error) > max(_SIGMAS * sigma, _LEAST_IMPEDANCE_ERROR):
            names = [network.branches[line].name for line in lines[::-1]]
            yield (
                f"Between {at_bus[bus]} and {name}, the impedance seems about {abs(error):.0%} "
                f"{'more' if error > 0 else 'less'} than the model's. Check the lengths and "
                f"conductors of {listed(names, 4)}."
            )


def _impedance_error(fits: list[Fit], lines: Ints) -> tuple[float, float]:
    """Return the generalised least-squares estimate of the lines' common error, and its sigma."""
    weighted_residual = information = spread = count = 0.0
    for fit in fits:
        prior = fit.weights.prior
        rows = prior.point.inputs.impedance.start + 2 * lines
        each: Floats = prior.point.sensitivity[rows]
        effect = each.sum(axis=0)
        weighted = fit.weights.projected.times(effect)
        weighted_residual += float((fit.weighted_residual @ effect).sum())
        information += len(fit) * float(effect @ weighted)
        # The lines' own errors are in the prior too, but they are what is being measured.
        sigma = abs(prior.input_factor.tocsr()[rows]).sum(axis=1)
        spread += len(fit) * float(((sigma * (each @ weighted)) ** 2).sum())
        count += len(fit)
    if information <= 0:
        return 0.0, np.inf
    # Instrument errors stand, so more windows make the estimate no surer.
    variance = count / information - spread * count / information**2
    return weighted_residual / information, float(np.sqrt(max(variance, 0)))
