"""Tell a clock that is many seconds off from an island.

Both wander from the other PMUs by radians. But the clock shows the grid's own phase, early or late,
and an island's frequency is no copy of the grid's.
"""

from collections.abc import Callable, Iterable

import numpy as np

from truephase.arrays import NS, Bools, Floats, row_median
from truephase.cycles.corrections import Shift
from truephase.cycles.counting import COARSE_S, REACH_S
from truephase.tracking.pooling import Rows
from truephase.tracking.variables import Variables
from truephase.tracking.witnesses.areas import Areas
from truephase.tracking.witnesses.moves import Moves

_COPY_RATIO, _LEAST_WINDOWS = 3.0, 24
"""A shift must explain all but a third of the slip, over this many windows. With fewer, one of the
hundreds of shifts that are tried may fit by chance."""
_TESTED_S = 300.0  # Either side of where a PMU goes adrift: several times the largest shift.


def mistaken_for_islands(
    variables: Variables, rows: Rows, areas: Areas, blocks: Callable[[], Iterable[Rows]]
) -> list[Shift]:
    """Return a rough shift for each PMU that is adrift alone in some `rows`, but copies the grid.

    `blocks` gives the windows, since rows are too long to show a shift.
    """
    found = []
    for pmu in np.flatnonzero(areas.alone.any(axis=0)).tolist():
        adrift = np.flatnonzero(areas.alone[:, pmu])
        first_ns, last_ns = int(rows.first_ns[adrift[0]]), int(rows.last_ns[adrift[-1]])
        ends_ns = first_ns + NS * np.array([-_TESTED_S, _TESTED_S]).astype(np.int64)
        windows = Rows.joined([own[slice(*own.first_ns.searchsorted(ends_ns))] for own in blocks()])
        moves = Moves.into(variables, windows)
        grid_rad = row_median(moves.angles_rad[:, ~areas.adrift.any(axis=0)])
        chosen = (windows.first_ns >= first_ns) & (windows.last_ns <= last_ns)
        advance_rad = np.nan_to_num(windows.speed_rad_per_s * moves.elapsed_s + grid_rad)
        slip_rad = moves.angles_rad[:, pmu] - grid_rad
        late_s, onset = _copy(slip_rad, chosen, advance_rad, np.cumsum(moves.elapsed_s))
        if late_s:
            found.append(Shift(pmu, int(windows.first_ns[onset]), last_ns, late_s, 0.0))
    return found


def _copy(
    slip_rad: Floats, chosen: Bools, advance_rad: Floats, time_s: Floats
) -> tuple[float, int]:
    """Return the shift of the grid's phase that explains the `chosen` slips, or 0 if none does;
    and the window from which it holds, since a slip that began slowly is seen late."""
    shifts_s, phase_rad = np.arange(-REACH_S, REACH_S, COARSE_S), np.cumsum(advance_rad)
    seen_rad = np.interp(time_s + shifts_s[:, None], time_s, phase_rad, np.nan, np.nan)
    left_rad = np.abs(slip_rad - np.diff(seen_rad - phase_rad, prepend=np.nan))
    tested_rad = left_rad[:, chosen]
    whole_rad = np.where(np.isfinite(tested_rad), np.abs(slip_rad[chosen]), np.nan)
    share = row_median(tested_rad) / (row_median(whole_rad) + 1e-30)
    share[np.isfinite(tested_rad).sum(axis=1) < _LEAST_WINDOWS] = np.inf
    best = int(share.argmin())
    # Before the onset a right clock fits better than the shift, and after it worse.
    worse_rad = np.nan_to_num(left_rad[best] - np.abs(slip_rad))[: chosen.argmax()]
    onset = int(np.append(0, np.cumsum(worse_rad)).argmax())
    return float(shifts_s[best]) * bool(_COPY_RATIO * share[best] < 1), onset
