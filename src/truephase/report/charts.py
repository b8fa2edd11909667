"""Charts as plain geometry, for a template to draw as SVG.

Coordinates run from 0 to 1000 across and down, whatever the chart's size on screen. Drawing them
here, rather than with a plotting library, keeps a report small, fast and free of scripts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from truephase.arrays import NS, STANDARD_LIMIT_RAD, Bools, Floats, Ints, iso_time
from truephase.events.episodes import Event
from truephase.measurements.site import Site
from truephase.report.digest import Trace

_LINEAR_US = 8.0
_MOST_DOTS = 100
_STEPS_S = (
    0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800,
    3600, 7200, 10800, 21600, 43200, 86400,
)  # fmt: skip


@dataclass(frozen=True)
class Tick:
    at: float
    label: str
    other: str = ""
    """The label on the right-hand axis."""


@dataclass
class Chart:
    title: str
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    y_unit: str
    other_unit: str = ""
    paths: list[tuple[str, str]] = field(default_factory=list)
    """(CSS class, SVG path), drawn in order."""


def polyline(x: Floats, y: Floats) -> str:
    return (
        "M"
        + "L".join(f"{a:.1f} {b:.1f}" for a, b in zip(x.tolist(), y.tolist(), strict=True))
        + "h0"
    )


def segments(start: Floats, end: Floats) -> str:
    """Return a path of separate lines, from rows of (x, y) to rows of (x, y)."""
    lines = np.unique(np.rint(np.hstack([start, end])).astype(int), axis=0)
    return "".join(f"M{a} {b}L{c} {d}" for a, b, c, d in lines.tolist())


def round_ticks(low: float, high: float, count: int = 5) -> Floats:
    power = 10 ** math.floor(math.log10((high - low) / count))
    step = next(power * m for m in (1, 2, 5, 10) if (high - low) / (power * m) <= count)
    return np.asarray(np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step)


def trace_charts(
    site: Site,
    trace: Trace,
    events: Sequence[Event],
    pmus: Sequence[int],
    limits_ns: tuple[int, int] | None = None,
) -> dict[int, Chart]:
    """Chart offsets, on one scale that is linear near zero and logarithmic beyond."""
    largest = np.nan_to_num(np.abs([trace.low_rad[:, pmus], trace.high_rad[:, pmus]])).max(
        initial=0
    )
    reach = 1.08 * np.arcsinh(max(site.microseconds(largest), 100.0) / _LINEAR_US)
    start, end = limits_ns or (int(trace.first_ns[0]), int(trace.last_ns[-1]))
    span, is_thinned = max(end - start, 1), bool((trace.high_rad > trace.low_rad).any())

    def y(angle_rad: Floats | float) -> Floats:
        return np.asarray(
            np.clip(
                500 - 500 * np.arcsinh(site.microseconds(angle_rad) / _LINEAR_US) / reach, 0, 1000
            )
        )

    per_us = 1 / site.microseconds(1.0)
    marks = [0, 10, 100, 1000] if reach > 4.2 else [0, 10, 30, 100]
    y_ticks = [
        Tick(
            float(y(us * per_us)),
            f"{us:g}",
            f"{math.degrees(us * per_us):.3g}"
            if abs(us) > 50
            else f"{math.degrees(us * per_us):.2g}",
        )
        for us in sorted({sign * mark for mark in marks for sign in (-1, 1)})
        if 0 < y(us * per_us) < 1000
    ]
    limits = "".join(f"M0 {y(sign * STANDARD_LIMIT_RAD):.0f}H1000" for sign in (-1, 1))
    left, right = ((times - start) / span * 1000 for times in (trace.first_ns, trace.last_ns))
    charts = {}
    for pmu in pmus:
        name = site.pmu_names[pmu]
        chart = Chart(name, time_ticks(start, span), y_ticks, "µs", "deg")
        chart.paths += _shading([event for event in events if event.pmu == name], start, span)
        chart.paths.append(("limit", limits))
        low, high, sigma = (
            trace.low_rad[:, pmu],
            trace.high_rad[:, pmu],
            2 * trace.sigma_rad[:, pmu],
        )
        for run in _runs(np.isfinite(low), left):
            x = (left[run] + right[run]) / 2
            edge = np.append(y(high[run] + sigma[run]), y(low[run] - sigma[run])[::-1])
            chart.paths.append(("band", polyline(np.append(x, x[::-1]), edge) + "Z"))
            both = np.stack([y(low[run]), y(high[run])], axis=1).ravel()
            chart.paths.append(
                (
                    "line",
                    polyline(np.repeat(x, 2), both) if is_thinned else polyline(x, both[::2]),
                )
            )
            if left.size <= _MOST_DOTS and not is_thinned:
                dots = zip(x.tolist(), both[::2].tolist(), strict=True)
                chart.paths.append(("dots", "".join(f"M{a:.1f} {b:.1f}h0" for a, b in dots)))
        charts[pmu] = chart
    return charts


def _runs(marked: Bools, x: Floats) -> list[Ints]:
    """Split the marked buckets into runs, breaking at gaps in time too."""
    rows = np.flatnonzero(marked)
    usual = np.median(np.diff(x)) if x.size > 1 else 0
    breaks = (np.diff(rows) > 1) | (np.diff(x[rows]) > 3 * usual)
    return np.split(rows, np.flatnonzero(breaks) + 1) if rows.size else []


def _shading(events: Sequence[Event], start_ns: int, span_ns: int) -> list[tuple[str, str]]:
    """Frame the events. A window that chance alone flagged is none, and is not framed."""
    paths = []
    for event in events:
        left, right = (
            (time_ns - start_ns) / span_ns * 1000 for time_ns in (event.start_ns, event.end_ns)
        )
        if right >= 0 and left <= 1000:
            left = max(left, 0)
            right = max(min(right, 1000), left + 1)
            paths.append((f"span {event.kind}", f"M{left:.1f} 0H{right:.1f}V1000H{left:.1f}Z"))
    return paths


def time_ticks(start_ns: int, span_ns: int) -> list[Tick]:
    step_s = next(
        (s for s in _STEPS_S if span_ns / NS / s <= 4), 86400 * math.ceil(span_ns / NS / 86400 / 4)
    )
    step = round(step_s * NS)
    shown = (
        slice(5, 10)
        if step_s >= 86400
        else slice(11, 16 if step_s >= 60 else 19 if step_s >= 1 else 21)
    )
    times = range(-(-start_ns // step) * step, start_ns + span_ns + 1, step)
    return [Tick((time - start_ns) / span_ns * 1000, iso_time(time)[shown]) for time in times]
