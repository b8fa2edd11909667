"""Check the sources' stamps against their declared rates and against each other."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from truephase.arrays import Ints
from truephase.errors import listed
from truephase.formats.recordings.grids import (
    Grid,
    grid_of,
    measured_rate_hz,
    rates_agree,
    squeezed_into_s,
)
from truephase.formats.recordings.taps import Tap, same_instant_ns


@dataclass
class Timing:
    """The taps to read, and what was found."""

    taps: list[Tap] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    set_aside: dict[int, str] = field(default_factory=dict)
    """Why some PMUs' frames are not used."""


def checked_timing(
    taps: Sequence[Tap], target_pmu: Ints, names: Sequence[str], trusted: Sequence[bool]
) -> Timing:
    """Put the taps on one grid. `target_pmu` is the PMU of each column of the merged table."""
    heads = [finding for tap in taps for finding in _by_stamping(tap, target_pmu)]
    timing, squeezed = Timing(), [squeezed_into_s(times) for _, times in heads]
    found: dict[str, dict[str, None]] = {}

    def note(tap: Tap, text: str) -> None:
        found.setdefault(text, {}).update({names[k]: None for k in target_pmu[tap.targets]})

    kept: list[tuple[Tap, Ints, Grid | None]] = []
    for (tap, times), reach_s in zip(heads, squeezed, strict=True):
        declared, rate = tap.stream.rate_hz, measured_rate_hz(times)
        if reach_s and (declared or not all(squeezed)):
            fit = f"DATA_RATE ({declared:g} a second)" if declared else "the others'"
            text = (
                f"do not fit {fit}: all lie in the first {reach_s:.2f} s of each second, as when "
                "FRACSEC is not counted in TIME_BASE"
            )
            note(tap, text + "; those frames were left out" * (not all(squeezed)))
            if not all(squeezed):
                reason = "its timestamps do not fit its rate"
                timing.set_aside |= dict.fromkeys(target_pmu[tap.targets].tolist(), reason)
                continue
        elif declared and rate and not rates_agree(rate, declared):
            note(tap, f"come {rate:.3g} a second, where DATA_RATE is {declared:g}")
        kept.append((tap, times, None if reach_s else grid_of(times, declared)))
    is_trusted = [any(trusted[k] for k in target_pmu[tap.targets]) for tap, _, _ in kept]
    phase_ns = _common_phase_ns(kept, is_trusted)
    for tap, times, grid in kept:
        if grid is not None and len(kept) > 1:
            grid, jitter_ns = replace(grid, phase_ns=phase_ns), same_instant_ns([grid.period_ns])
            tap = replace(tap, grid=grid, slack_ns=0 if tap.is_sparse else jitter_ns)
            if (off_ns := np.quantile(np.abs(times - grid.nearest(times)), 0.8)) > jitter_ns:
                note(
                    tap,
                    f"lie up to {off_ns / 1e6:.0f} ms off the reporting grid. The frames were "
                    "moved onto it, with their angles carried along at the grid's frequency",
                )
        timing.taps.append(tap)
    timing.warnings = [f"The timestamps of {listed([*own])} {text}." for text, own in found.items()]
    return timing


def _by_stamping(tap: Tap, target_pmu: Ints) -> list[tuple[Tap, Ints]]:
    """Split a table whose PMUs are stamped a little apart, so that each has rows of its own."""
    owner, whole = target_pmu[tap.targets], [(tap, tap.stream.outline.head_ns)]
    if np.unique(owner).size < 2 or tap.stream.rate_hz:
        return whole
    times, values = tap.stream.head(tap.chosen)
    present = {pmu: np.isfinite(values) @ (owner == pmu) for pmu in np.unique(owner)}
    grids = {pmu: grid_of(np.unique(times[rows]), None) for pmu, rows in present.items()}
    fastest = max(grids, key=lambda pmu: (grids[pmu] or Grid(0)).rate_hz)
    # With one stamp an instant, the rows lie on the fastest PMU's grid, one to each instant.
    if (grid := grids[fastest]) is None:
        return whole
    grid, distinct = replace(grid, phase_ns=grid.lag_ns(times[present[fastest]])), np.unique(times)
    shared = np.mean([rows[present[fastest]].mean() for p, rows in present.items() if p != fastest])
    if np.unique(grid.nearest(distinct)).size > 0.8 * distinct.size or shared > 0.99:
        return whole
    parts = []
    for pmu, rows in present.items():
        part = Tap(tap.stream, list(compress(tap.links, owner == pmu)), is_sparse=True)
        parts.append((part, np.unique(times[rows if grids[pmu] else present[fastest]])))
    return parts


def _common_phase_ns(taps: Sequence[tuple[Tap, Ints, Grid | None]], is_trusted: list[bool]) -> int:
    """Take the standard's grid, which begins with each second, unless no source is on it."""
    lags = [
        (grid.lag_ns(times), grid, trusted)
        for (_, times, grid), trusted in zip(taps, is_trusted, strict=True)
        if grid is not None
    ]
    if not lags or any(abs(lag) <= same_instant_ns([own.period_ns]) for lag, own, _ in lags):
        return 0
    return max(lags, key=lambda entry: (entry[2], -entry[1].rate_hz))[0]
