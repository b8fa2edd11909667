"""Find a clock that has slipped by whole cycles, which leaves its angle almost as it was.

A slip of k cycles adds k times the grid's advance over one cycle to the angle: 1.6 mrad a cycle at
15 mHz off nominal. That may pass no test of a step or a level. But it follows every change of the
frequency, which the angle between two PMUs of a feeder does not. A sign test on those changes says
where to look, and the count of cycles decides.
"""

from dataclasses import dataclass, replace

import numpy as np

from truephase.arrays import NS, Bools, Floats, wrap
from truephase.cycles.counting import COARSE_S, LEAST_ROWS, RIGHT, Line
from truephase.cycles.dating import Grid, date_change
from truephase.events.episodes import Episode
from truephase.measurements.phases import MeanPhase
from truephase.tracking.counting import KEPT_ROWS, CycleCounter
from truephase.tracking.decisions import samples_of
from truephase.tracking.evidence import Criteria, Evidence, weigh
from truephase.tracking.following import Follower
from truephase.tracking.memory import Memory
from truephase.tracking.opening import LEAST_MEMORY, jumped_instead
from truephase.tracking.reference import Blame, blame
from truephase.tracking.rows import Rows

_SUSPECT_SIGMAS = 2.5  # Of the sign test. Where chance passes it, that costs only a count.
_IN_STEP_SIGMAS = 3.5  # It must be passed both ways at once, which chance does not do.


@dataclass(frozen=True)
class _Suspicion:
    pmu: int
    cycles: int
    """Against the pivot."""
    alike: Bools
    """The PMUs that seem to have slipped as far."""


def open_slips(
    criteria: Criteria,
    memory: Memory,
    evidence: Evidence,
    grid: Grid,
    names: tuple[str, ...],
) -> dict[int, CycleCounter]:
    """Return a counter for each clock that has slipped in the rows that were judged."""
    rows = memory.rows[: memory.judged]
    pivots = [pmu for pmu in grid.sound_since_ns if evidence.members[len(rows) - 1, pmu]]
    if len(rows) <= LEAST_ROWS or not pivots:
        return {}
    if (found := _suspect(memory, rows, evidence, grid, pivots[0])) is None:
        return {}
    since_ns = max(memory.shifted_until_ns.get(found.pmu, 0), int(rows.first_ns[-KEPT_ROWS:][0]))
    lines = RIGHT, Line(0, 2 * np.pi * found.cycles, 0.0)
    change = date_change(grid, found.pmu, pivots[0], lines, (since_ns, int(rows.last_ns[-1])))
    if change is None:
        return {}
    row = int(np.searchsorted(rows.last_ns, change.likeliest_ns))
    among = np.isin(np.arange(len(names)), list(grid.sound_since_ns))
    among &= np.isfinite(evidence.offset_rad[row : len(rows)]).any(axis=0)
    blamed = blame(1.0 * found.alike, np.full(len(names), 0.5), among, criteria.trusted)
    span = slice(row, row + 1)
    blamed = jumped_instead(criteria, rows, evidence, grid, span, blamed.moved, among) or blamed
    return _counted(criteria, memory, grid, blamed, row, names)


def _suspect(
    memory: Memory, rows: Rows, evidence: Evidence, grid: Grid, pivot: int
) -> _Suspicion | None:
    """Test which PMUs' angles from the `pivot` follow the frequency, and note those that do not."""
    chosen = np.flatnonzero(evidence.weight[: len(rows), pivot] > 0.5)[-KEPT_ROWS:]
    if chosen.size <= LEAST_ROWS:
        return None
    origin_ns = int(rows.last_ns[-1])
    phases = grid.before(origin_ns).between(int(rows.first_ns[chosen[0]]) - NS, origin_ns)
    phase = MeanPhase(phases, pivot, origin_ns, grid.sound_since_ns[pivot])
    first_s, last_s = (np.array([rows.first_ns, rows.last_ns])[:, chosen] - origin_ns) / NS
    cycle_s = 1 / grid.frequency_hz
    advance = phase.over(first_s, last_s) - phase.over(first_s - cycle_s, last_s - cycle_s)
    offset = np.where(evidence.weight[chosen] > 0.5, evidence.offset_rad[chosen], np.nan)
    moves, cycle = wrap(np.diff(offset - offset[:, [pivot]], axis=0)), np.diff(advance)[:, None]
    known = np.isfinite(moves + cycle)
    moves, cycle = np.where(known, moves, 0), np.where(known, cycle, 0)

    # Either way: how much nearer each move is to a cycle's than to none.
    nearer = np.abs(moves) - np.abs(moves - np.array([1, -1])[:, None, None] * cycle)
    until, score = _sign_test(nearer, cycle), _sign_test(nearer[:, ::-1], cycle[::-1])
    # Across a transmission grid angles swing with the frequency, and that is no slip.
    steady = {pivot, *np.flatnonzero(until.max(axis=0).min(axis=0) < -_IN_STEP_SIGMAS).tolist()}
    if len(steady) > 1:
        memory.in_step = sorted({*memory.in_step, *steady})
    watched = np.isin(np.arange(moves.shape[1]), memory.in_step) & (pivot in memory.in_step)
    # A PMU that never was in step may have been seconds off all along, which no flows mimic.
    far = np.abs(moves).sum(axis=0) > COARSE_S * grid.frequency_hz * np.abs(cycle).sum(axis=0)
    score = score * ((watched | far) & np.isin(np.arange(far.size), list(grid.sound_since_ns)))
    if score.max() < _SUSPECT_SIGMAS:
        return None
    sign, _, pmu = np.unravel_index(score.argmax(), score.shape)
    count = int(np.cumsum(nearer[sign, ::-1, pmu]).argmax()) + 1
    moves, cycle = moves[-count:], cycle[-count:]
    cycles = _slope(cycle[:, pmu], moves[:, pmu])
    alike = np.abs(moves - cycles * cycle).sum(axis=0) < np.abs(moves).sum(axis=0)
    if not alike[pmu] or not (watched[pmu] or abs(cycles) > COARSE_S * grid.frequency_hz):
        return None
    return _Suspicion(int(pmu), cycles, alike)


def _sign_test(nearer: Floats, cycle: Floats) -> Floats:
    """Return the sum up to each row, in sigmas: whatever the noise, no term exceeds its cycle."""
    return np.asarray(np.cumsum(nearer, axis=1) / np.sqrt(np.cumsum(cycle**2, axis=0) + 1e-30))


def _slope(cycle: Floats, moves: Floats) -> int:
    """Return the whole number that leaves the least absolute error: a weighted median."""
    ratio = moves / np.where(cycle == 0, 1, cycle)
    order = np.argsort(ratio)
    weight = np.cumsum(np.abs(cycle[order]))
    return round(float(ratio[order[np.searchsorted(weight, weight[-1] / 2)]]))


def _counted(
    criteria: Criteria, memory: Memory, grid: Grid, blamed: Blame, row: int, names: tuple[str, ...]
) -> dict[int, CycleCounter]:
    rows, span = memory.rows[: memory.judged], slice(row, memory.judged)
    rows.suspended = rows.suspended.copy()
    rows.suspended[row:] |= blamed.moved
    evidence, counters = weigh(criteria, rows, row), {}
    sound = {pmu: since for pmu, since in grid.sound_since_ns.items() if not blamed.moved[pmu]}
    for pmu in np.flatnonzero(blamed.moved).tolist():
        episode = Episode.at(names[pmu], "spoofed", int(rows.first_ns[-1]))
        episode.in_doubt, episode.by_own_jump = blamed.in_doubt, blamed.by_own_jump
        counter = CycleCounter(pmu, Follower(episode, 0.0, LEAST_MEMORY), memory)
        samples = samples_of(criteria, rows, evidence, span, pmu, rows.drift_rad_per_s[span])
        loading = criteria.signature.loading(rows.values[span], pmu)
        judged = [
            pair for pair in zip(samples, loading, strict=True) if np.isfinite(pair[0].offset_rad)
        ]
        if judged and counter.recall(judged, replace(grid, sound_since_ns=sound), criteria.limit):
            counters[pmu] = counter
    for pmu, counter in counters.items():
        counter.follower.episode.companions = [names[other] for other in counters if other != pmu]
    return counters
