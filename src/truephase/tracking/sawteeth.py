"""Clocks that drift and are reset at even intervals, as some receivers do.

Each tooth would take a change of its own, and a recording may hold thousands. But they are all
alike, so three numbers describe them: a start, a period and a size. They are measured here from
the windows and taken off. The model then judges whatever is left, as it would any other clock.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from truephase.arrays import NS, Bools, Floats, Ints, row_median, wrap
from truephase.tracking import priors
from truephase.tracking.pooling import Rows
from truephase.tracking.variables import Variables

LEAST_RESETS = 6
"""Fewer are easily fitted as changes, and a load might switch so evenly by chance."""

_PLAIN_QUARTILES = 5.0  # Times the upper quartile of the moves' sizes: 5.5 sigmas of noise.
_ALIKE_SHARE = 0.25  # Resets within this share of each other's size are one sawtooth's.
_STEADY_MOVES = 5  # Their median is the drift between resets, if a tooth has as many windows.


@dataclass(frozen=True, eq=False)
class Sawtooth:
    pmu: int
    start_ns: int
    """When the first tooth left zero."""
    resets_ns: Ints
    """The first frame after each reset. The last one ends the sawtooth."""
    reset_rad: float
    rate_rad_per_s: float

    def during(self, windows: Rows) -> Bools:
        return np.asarray(
            (windows.middle_ns >= self.start_ns) & (windows.first_ns < self.resets_ns[-1])
        )


def sawteeth_at(sawteeth: Sequence[Sawtooth], windows: Rows) -> tuple[Floats, Floats, Ints]:
    """Return windows by PMUs: the offset, the rate, and when the sawtooth began; or zeros."""
    offset, rate = np.zeros((2, *windows.erratic.shape))
    since_ns = np.zeros(offset.shape, np.int64)
    for own in sawteeth:
        inside = np.flatnonzero(own.during(windows))
        resets = own.resets_ns.searchsorted(windows.first_ns[inside], side="right")
        drift_rad = own.rate_rad_per_s * (windows.middle_ns[inside] - own.start_ns) / NS
        offset[inside, own.pmu] = drift_rad + own.reset_rad * resets
        rate[inside, own.pmu], since_ns[inside, own.pmu] = own.rate_rad_per_s, own.start_ns
    return offset, rate, since_ns


def without_sawteeth(sawteeth: Sequence[Sawtooth], variables: Variables, windows: Rows) -> Rows:
    """Return the windows as they would have been without them."""
    if not sawteeth:
        return windows
    offset, rate, _ = sawteeth_at(sawteeth, windows)
    is_reset = np.zeros(offset.shape, bool)
    for own in sawteeth:
        is_reset[:, own.pmu] |= np.isin(windows.first_ns, own.resets_ns)
    return replace(
        windows,
        values=variables.turned(windows.values, -offset),
        jump_rad=np.where(is_reset, np.nan, windows.jump_rad),
        step=np.where(is_reset[:, :, None], np.nan, windows.step),
        drift_rad_per_s=np.where(rate != 0, np.nan, windows.drift_rad_per_s),
    )


def find_sawteeth(chunks: Iterable[tuple[Rows, Floats]], pmus: Ints) -> list[Sawtooth]:
    """Return those of these PMUs.

    Each chunk is some windows with the PMUs' offsets in them, against any level of its own.
    """
    jumps: dict[int, list[tuple[Ints, Floats]]] = {pmu: [] for pmu in pmus.tolist()}
    for windows, offsets_rad in chunks:
        for pmu, found in jumps.items():
            known = np.flatnonzero(np.isfinite(offsets_rad[:, pmu]))
            if known.size > _STEADY_MOVES:
                found.append(_jumps(windows[known], offsets_rad[known, pmu]))
    return [
        sawtooth
        for pmu, found in jumps.items()
        if found
        for sawtooth in _even_runs(pmu, *map(np.concatenate, zip(*found, strict=True)))
    ]


def _jumps(windows: Rows, offset_rad: Floats) -> tuple[Ints, Floats]:
    """Return, for each jump, the frames on either side of it; and its size and the rate around."""
    moves, elapsed_s = wrap(np.diff(offset_rad)), np.maximum(np.diff(windows.middle_ns), 1) / NS
    rates = np.pad(moves / elapsed_s, _STEADY_MOVES // 2, constant_values=np.nan)
    rate = row_median(sliding_window_view(rates, _STEADY_MOVES))
    size = moves - rate * elapsed_s
    least = max(_PLAIN_QUARTILES * np.quantile(np.abs(size), 0.75), priors.CLOCK_TOLERANCE_RAD)
    at = np.flatnonzero(np.abs(size) > least)
    # The mean rate of the moves since the last jump is far surer than the median of a few.
    sums = np.cumsum(np.where(np.abs(size) > least, 0, [moves, elapsed_s]), axis=1)[:, at]
    travel_rad, time_s = np.diff(sums, prepend=0)
    return (
        np.column_stack([windows.last_ns[at], windows.first_ns[at + 1]]),
        np.column_stack([moves[at], elapsed_s[at], size[at], travel_rad, time_s]),
    )


def _even_runs(pmu: int, sides_ns: Ints, table: Floats) -> Iterator[Sawtooth]:
    """Yield a sawtooth for each run of even jumps of one size, which the drift undoes."""
    if len(table) < LEAST_RESETS:
        return
    size = table[:, 2]
    tried = np.quantile(size, np.linspace(0, 1, 33), method="nearest")[:, None]
    alike = np.abs(size - tried) < _ALIKE_SHARE * np.abs(tried)
    count = alike.sum(axis=1)
    chosen = np.flatnonzero(alike[(count * np.abs(tried[:, 0]) * (count >= LEAST_RESETS)).argmax()])
    if chosen.size < LEAST_RESETS:
        return
    time_s, slack_s = ((sides_ns[chosen] - sides_ns[0, 0]) / NS @ [[0.5, -1], [0.5, 1]]).T
    apart_s, ended_ns = np.diff(time_s), 0
    usual_s = np.median(apart_s)
    is_uneven = np.abs(apart_s - usual_s) > np.minimum(
        slack_s[1:] + slack_s[:-1] + usual_s / 20, usual_s / 2
    )
    for run in np.split(np.arange(chosen.size), 1 + np.flatnonzero(is_uneven)):
        if run.size < LEAST_RESETS:
            continue
        number, resets = 1 + np.arange(run.size), chosen[run]
        period_s, start_s = np.polyfit(number, time_s[run], 1)
        # Each of those moves is a reset, and the drift of its own time besides.
        moves, elapsed_s = table[resets, :2].mean(axis=0)
        reset_rad = moves / (1 - elapsed_s / period_s)
        travel_rad, drifted_s = table[resets[0] + 1 : resets[-1] + 1, 3:].sum(axis=0)
        is_undone = abs(travel_rad / max(drifted_s, 1e-9) * period_s / reset_rad + 1) < _ALIKE_SHARE
        is_even = np.abs(time_s[run] - start_s - period_s * number).max() < _ALIKE_SHARE * period_s
        start_ns = int(sides_ns[0, 0]) + round(start_s * NS)
        if is_undone and is_even:
            skipped = int(start_ns < ended_ns)  # Its first tooth is the last of the run before.
            start_ns, ended_ns = start_ns + skipped * round(period_s * NS), sides_ns[resets[-1], 1]
            yield Sawtooth(
                pmu, start_ns, sides_ns[resets[skipped:], 1], reset_rad, -reset_rad / period_s
            )
