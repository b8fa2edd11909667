"""What changes from one row to the next: the angles, and all that no clock can touch."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from truephase.arrays import NS, Floats, last_known, row_median
from truephase.tracking.pooling import Rows
from truephase.tracking.variables import Variables


@dataclass(frozen=True, eq=False)
class Moves:
    """What changed into each row. NaN where that is not known."""

    elapsed_s: Floats
    least_s: float
    """The usual time between rows. Noise makes as large a move in any shorter time."""
    angles_rad: Floats
    """Rows by PMUs, less the lone jumps."""
    local: Floats
    """Rows by PMUs by three: the log voltage, the conductance and the susceptance."""
    speed_rad_per_s: Floats
    """The grid's frequency."""

    @cached_property
    def step_s(self) -> Floats:
        """The time elapsed, but no less than `least_s`."""
        return np.maximum(self.elapsed_s, self.least_s)

    def steady(self, moves: Floats, count: int) -> Floats:
        """Return the moves, rows by any columns, at the median rate of the `count` rows around."""
        elapsed_s = self.elapsed_s[:, None]
        # The short pieces of one swing must not outvote the seconds around it.
        rates = np.where(2 * elapsed_s >= np.median(elapsed_s), moves / elapsed_s, np.nan)
        rates = np.pad(rates, ((count // 2,) * 2, (0, 0)), constant_values=np.nan)
        return np.asarray(row_median(sliding_window_view(rates, count, axis=0)) * elapsed_s)

    @staticmethod
    def into(variables: Variables, rows: Rows, *, bridged: bool = False) -> "Moves":
        """A lost value is measured from when it was last seen; an angle only if `bridged`."""
        step_s = np.maximum(np.diff(rows.middle_ns, prepend=rows.middle_ns[:1]) / NS, 1e-3)
        table = np.column_stack([rows.values, rows.speed_rad_per_s])
        change = table - np.vstack([table[:1] * np.nan, last_known(table)[:-1]])
        angles = change[:, variables.angles]
        if not bridged:
            angles = np.diff(rows.values[:, variables.angles], axis=0, prepend=np.nan)
        angles = variables.by_pmu(angles) - np.nan_to_num(rows.step[:, :, 0])
        least_s = float(np.quantile(step_s, 0.25))
        return Moves(step_s, least_s, angles, variables.local(change[:, :-1]), change[:, -1])

    def between(self, variables: Variables, rows: Rows, later: Rows) -> "Moves":
        """Return the moves from each of `rows` to the one of `later` in its place."""
        change, step_s = later.values - rows.values, np.abs(later.middle_ns - rows.middle_ns) / NS
        angles = variables.by_pmu(change[:, variables.angles])
        speed = later.speed_rad_per_s - rows.speed_rad_per_s
        return Moves(step_s, self.least_s, angles, variables.local(change), speed)
