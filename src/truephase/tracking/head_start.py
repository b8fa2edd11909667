"""Boil what a run has learned down to rows that a later run can take as right."""

import numpy as np

from truephase.arrays import Ints
from truephase.tracking.estimate import Estimate
from truephase.tracking.pooling import Rows
from truephase.tracking.state import Learned, table_of

_MOST_ROWS = 100  # Half as many as a recording gets, so that a later run costs 3.4 times at most.


def head_start(vouched: Rows, estimate: Estimate | None, accepted_ns: Ints) -> Learned:
    """Return the estimate's rows with their clocks repaired, after those `vouched` for before."""
    if estimate is None:
        return Learned(table_of(vouched))
    rows = estimate.repaired_rows()
    vouched = vouched.without_angles(accepted_ns > 0, estimate.setup.variables.angle_pmu)
    # What a model said of the levels is in the repair now. Earlier rows fill any room that is left.
    earlier = vouched[np.flatnonzero(vouched.is_measured & (vouched.last_ns < rows.first_ns[0]))]
    rows = Rows.joined([earlier[max(len(earlier) - _MOST_ROWS // 2, 0) :], rows])
    if len(rows) > _MOST_ROWS:
        even = np.linspace(0, len(rows), _MOST_ROWS, endpoint=False).astype(int)
        rows = rows.pooled(np.union1d(even, np.flatnonzero(rows.edges)[-_MOST_ROWS // 4 :]))
    return Learned(table_of(rows), table_of(estimate.noise))
