"""Find a clock that has slipped by whole cycles, which leaves its angle almost as it was.

A slip of k cycles adds k times the grid's advance over one cycle to the angle: 1.6 mrad a cycle at
15 mHz off nominal. That may pass no test of a step or a level. But it follows every change of the
frequency, which the angle between two PMUs of a feeder does not. A sign test on those changes says
where to look, and the count of cycles decides.
"""

from dataclasses import dataclass

import numpy as np

from truephase._kernels import sign_tests
from truephase.arrays import NS, Bools, Floats, row_median, wrap
from truephase.cycles.counting import COARSE_S, LEAST_ROWS, RIGHT, Line
from truephase.cycles.dating import Grid, date_change
from truephase.cycles.recent import Recent
from truephase.measurements.jumps import FRAMES_BEFORE, jumps_in

_SUSPECT_SIGMAS = 2.5  # Of the sign test. Where chance passes it, that costs only a count.
_IN_STEP_SIGMAS = 3.5  # It must be passed both ways at once, which chance does not do.
_JUMP_MEDIANS = 11.0  # 5.5 sigmas of noise, since a jump is the lesser of two differences.
_JUMP_MARGIN = 3.0  # The side that did not move jumps by less than this share of the other's.


@dataclass(frozen=True)
class _Suspicion:
    pmu: int
    cycles: int
    """Against the pivot."""
    alike: Bools
    """The PMUs that seem to have slipped as far."""


def find_slip(
    recent: Recent, grid: Grid, trusted: Bools, in_step: set[int]
) -> tuple[list[int], int] | None:
    """Return the PMUs that seem to have slipped in these windows, and since when.

    PMUs whose angles are seen not to follow the frequency are added to `in_step`.
    """
    pivots = [pmu for pmu in grid.sound_since_ns if recent.believed[-1, pmu]]
    if not pivots or (found := _suspect(recent, grid, pivots[0], in_step)) is None:
        return None
    lines, now_ns = (RIGHT, Line(0, 2 * np.pi * found.cycles, 0.0)), int(recent.last_ns[-1])
    since_ns = max(grid.sound_since_ns[found.pmu], int(recent.first_ns[0]))
    if (change := date_change(grid, found.pmu, pivots[0], lines, (since_ns, now_ns))) is None:
        return None
    among = np.isin(np.arange(trusted.size), list(grid.sound_since_ns))
    among &= np.isfinite(recent.offset_rad).any(axis=0) & (grid.nearness(pivots[0]) > 0)
    moved, stayed = among & found.alike, among & ~found.alike
    # The grid's phase is continuous, so a side whose own angles jumped is the one that moved.
    phases = grid.before(now_ns)
    jumps = np.abs(jumps_in(phases.time_ns, wrap(np.diff(phases.angle_rad, axis=0))))
    near = np.abs(phases.time_ns - change.likeliest_ns) <= NS
    near[:FRAMES_BEFORE] = False
    ours, theirs = (np.fmax.reduce(jumps[near][:, side], axis=1) for side in (moved, stayed))
    least = _JUMP_MEDIANS * np.median(np.nan_to_num(jumps[:, among]))
    if (ours > np.maximum(least, _JUMP_MARGIN * theirs)).any():
        turned_round = False
    elif (theirs > np.maximum(least, _JUMP_MARGIN * ours)).any():
        turned_round = True
    else:
        turned_round = not (stayed & trusted).any() and moved.sum() > stayed.sum()
    return np.flatnonzero(stayed if turned_round else moved).tolist(), change.likeliest_ns


def _suspect(recent: Recent, grid: Grid, pivot: int, in_step: set[int]) -> _Suspicion | None:
    """Test which PMUs' angles from the `pivot` follow the frequency, and note those that do not."""
    sound = ~recent.is_wrong & (2 * recent.frames > row_median(recent.frames))[:, None]
    chosen = np.flatnonzero(sound[:, pivot] & np.isfinite(recent.offset_rad[:, pivot]))
    if chosen.size <= LEAST_ROWS:
        return None
    origin_ns = int(recent.last_ns[-1])
    phase = grid.phase(pivot, origin_ns)
    first_s, last_s = (np.array([recent.first_ns, recent.last_ns])[:, chosen] - origin_ns) / NS
    cycle_s = 1 / grid.frequency_hz
    advance = phase.over(first_s, last_s) - phase.over(first_s - cycle_s, last_s - cycle_s)
    offset = np.where(sound[chosen], recent.unexplained_rad[chosen], np.nan)
    moves, cycle, rejected, score = sign_tests(offset, advance, pivot)
    # Across a transmission grid angles swing with the frequency, and that is no slip.
    steady = {pivot, *np.flatnonzero(rejected < -_IN_STEP_SIGMAS).tolist()}
    if len(steady) > 1:
        in_step |= steady
    if score.max() < _SUSPECT_SIGMAS:
        return None
    watched = np.isin(np.arange(moves.shape[1]), list(in_step)) & (pivot in in_step)
    # A PMU that never was in step may have been seconds off all along, which no flows mimic.
    far = np.abs(moves).sum(axis=0) > COARSE_S * grid.frequency_hz * np.abs(cycle).sum(axis=0)
    score = score * ((watched | far) & np.isin(np.arange(far.size), list(grid.sound_since_ns)))
    score *= grid.nearness(pivot) > 0
    if score.max() < _SUSPECT_SIGMAS:
        return None
    is_early, pmu = np.unravel_index(score.argmax(), score.shape)
    nearer = np.abs(moves[:, pmu]) - np.abs(moves[:, pmu] - (-1) ** is_early * cycle[:, pmu])
    count = int(np.cumsum(nearer[::-1]).argmax()) + 1
    moves, cycle = moves[-count:], cycle[-count:]
    cycles = _slope(cycle[:, pmu], moves[:, pmu])
    alike = np.abs(moves - cycles * cycle).sum(axis=0) < np.abs(moves).sum(axis=0)
    if not alike[pmu] or not (watched[pmu] or abs(cycles) > COARSE_S * grid.frequency_hz):
        return None
    return _Suspicion(int(pmu), cycles, alike)


def _slope(cycle: Floats, moves: Floats) -> int:
    """Return the whole number that leaves the least absolute error: a weighted median."""
    ratio = moves / np.where(cycle == 0, 1, cycle)
    order = np.argsort(ratio)
    weight = np.cumsum(np.abs(cycle[order]))
    return round(float(ratio[order[np.searchsorted(weight, weight[-1] / 2)]]))
