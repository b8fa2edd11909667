"""Clocks that drift and are reset at even intervals, as some receivers do.

Each tooth would take a change of its own, and a recording may hold thousands. But they are all
alike, so three numbers describe them: a start, a period and a size. They are measured here from
the windows and taken off. The model then judges whatever is left, as it would any other clock.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from truephase.arrays import NS, Bools, ByRow, Floats, Ints, row_median, wrap
from truephase.tracking import priors
from truephase.tracking.pooling import Rows
from truephase.tracking.variables import Variables

LEAST_RESETS = 6
"""Fewer are easily fitted as changes, and a load might switch so evenly by chance."""

_PLAIN_QUARTILES = 5.0  # Times the upper quartile of the moves' sizes: 5.5 sigmas of noise.
_ALIKE_SHARE = 0.25  # Resets within this share of each other's size are one sawtooth's.
_STEADY_SHARE = 0.05  # Of its period: how far a receiver's resets may stray from even.
_MOST_MISSED = 2  # Resets in a row. One that is near the noise goes unseen now and then.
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


@dataclass(frozen=True, eq=False)
class _Jumps(ByRow):
    """Moves of one PMU's offset that stand out from those beside them."""

    before_ns: Ints
    after_ns: Ints
    """The frames on either side."""
    move_rad: Floats
    elapsed_s: Floats
    size_rad: Floats
    """The move, less the drift around it."""
    drift_rad: Floats
    drift_s: Floats
    """The sums of the other moves since the last jump, and of their times."""


def find_sawteeth(chunks: Iterable[tuple[Rows, Floats]], pmus: Ints) -> list[Sawtooth]:
    """Return those of these PMUs.

    Each chunk is some windows with the PMUs' offsets in them, against any level of its own.
    """
    jumps: dict[int, list[_Jumps]] = {pmu: [] for pmu in pmus.tolist()}
    for windows, offsets_rad in chunks:
        for pmu, parts in jumps.items():
            known = np.flatnonzero(np.isfinite(offsets_rad[:, pmu]))
            if known.size > _STEADY_MOVES:
                parts.append(_jumps(windows[known], offsets_rad[known, pmu]))
    found: list[Sawtooth] = []
    for pmu, parts in jumps.items():
        if sum(map(len, parts)) >= LEAST_RESETS:
            every, ended_ns = _Jumps.joined(parts), 0
            for resets, numbers in _even_runs(every):
                if own := _sawtooth(pmu, every, resets, numbers, ended_ns):
                    found, ended_ns = [*found, own], int(own.resets_ns[-1])
    return found


def _jumps(windows: Rows, offset_rad: Floats) -> _Jumps:
    moves, elapsed_s = wrap(np.diff(offset_rad)), np.maximum(np.diff(windows.middle_ns), 1) / NS
    rates = np.pad(moves / elapsed_s, _STEADY_MOVES // 2, constant_values=np.nan)
    size = moves - row_median(sliding_window_view(rates, _STEADY_MOVES)) * elapsed_s
    least = max(_PLAIN_QUARTILES * np.quantile(np.abs(size), 0.75), priors.CLOCK_TOLERANCE_RAD)
    at = np.flatnonzero(is_jump := np.abs(size) > least)
    sums = np.cumsum(np.where(is_jump, 0, [moves, elapsed_s]), axis=1)[:, at]
    sides_ns = windows.last_ns[at], windows.first_ns[at + 1]
    return _Jumps(*sides_ns, moves[at], elapsed_s[at], size[at], *np.diff(sums, prepend=0))


def _even_runs(jumps: _Jumps) -> Iterator[tuple[Ints, Ints]]:
    """Yield each run of evenly spaced jumps of one size: their places, and their periods' numbers.

    The size is the one whose jumps add up to most.
    """
    tried = np.quantile(jumps.size_rad, np.linspace(0, 1, 33), method="nearest")
    alike = np.abs(jumps.size_rad / tried[:, None] - 1) < _ALIKE_SHARE
    count = alike.sum(axis=1)
    if count.max() < LEAST_RESETS:
        return
    chosen = np.flatnonzero(alike[(count * np.abs(tried) * (count >= LEAST_RESETS)).argmax()])
    apart_ns, blur_ns = np.diff(jumps.after_ns[chosen]), (jumps.after_ns - jumps.before_ns)[chosen]
    period_ns = np.median(apart_ns)
    periods = np.rint(apart_ns / period_ns).astype(int)
    slack_ns = blur_ns[1:] + blur_ns[:-1] + _STEADY_SHARE * period_ns
    is_even = np.abs(apart_ns - periods * period_ns) <= periods * slack_ns
    is_even &= (periods > 0) & (periods <= 1 + _MOST_MISSED)
    numbers = np.cumsum([0, *periods])
    for run in np.split(np.arange(chosen.size), 1 + np.flatnonzero(~is_even)):
        if run.size >= LEAST_RESETS:
            yield chosen[run], 1 + numbers[run] - numbers[run[0]]


def _sawtooth(
    pmu: int, jumps: _Jumps, places: Ints, numbers: Ints, earliest_ns: int
) -> Sawtooth | None:
    """Return the one that these jumps reset, if the drift between them undoes them."""
    resets, origin_ns = jumps[places], int(jumps.before_ns[places[0]])
    time_s = (resets.before_ns - origin_ns + resets.after_ns - origin_ns) / 2 / NS
    period_s, start_s = np.polyfit(numbers, time_s, 1)
    if np.abs(time_s - start_s - period_s * numbers).max() > _ALIKE_SHARE * period_s:
        return None
    if not resets.elapsed_s.mean() < period_s / 2:  # Then a reset cannot be told from the drift.
        return None
    # Each of those moves is a reset, and the drift of its own time besides.
    reset_rad = resets.move_rad.mean() / (1 - resets.elapsed_s.mean() / period_s)
    between = jumps[places[0] + 1 : places[-1] + 1]
    unseen = max(numbers[-1] - 1 - len(between), 0)
    drift_rad = between.drift_rad.sum() - unseen * reset_rad
    if (
        not abs(drift_rad * period_s / reset_rad + between.drift_s.sum())
        < _ALIKE_SHARE * between.drift_s.sum()
    ):
        return None
    edges_s = start_s + period_s * np.arange(numbers[-1] + 1)
    edges_ns = origin_ns + np.rint(edges_s * NS).astype(np.int64)
    edges_ns[numbers] = resets.after_ns
    if edges_ns[0] < earliest_ns:  # Its first tooth is the last of the one before.
        edges_ns[1] = edges_ns[0] + round(period_s * NS)
        edges_ns = edges_ns[1:]
    return Sawtooth(pmu, int(edges_ns[0]), edges_ns[1:], reset_rad, -reset_rad / period_s)
