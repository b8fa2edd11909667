"""The last windows, as the count of cycles needs them."""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import Bools, ByRow, Floats, Ints

KEPT_WINDOWS = 200  # Those that a count may use: over the two minutes in which it is due.


@dataclass(frozen=True, eq=False)
class Recent(ByRow):
    """Windows by PMUs, where nothing else is said."""

    first_ns: Ints
    last_ns: Ints
    frames: Ints
    offset_rad: Floats
    """Against the believed clocks; NaN where it was not measured."""
    variance: Floats
    unexplained_rad: Floats
    """The angle less what the operating point explains, against any common phase."""
    jump_rad: Floats
    """The largest jump of the PMU's own angles."""
    loading: Floats
    """And by three: a few of the PMU's own variables, which show what loads did to its angle."""
    is_wrong: Bools
    """Whether the tracker holds the clock to be wrong."""
    is_alone: Bools
    """Whether the PMU is adrift with no witness: an island, or a clock that is many seconds off."""
    believed: Bools
    unlocked: Bools

    @property
    def middle_ns(self) -> Ints:
        return np.asarray(self.first_ns + (self.last_ns - self.first_ns) // 2)

    @property
    def is_suspect(self) -> Bools:
        """Whether the clock's cycles are to be counted."""
        return np.asarray(self.is_wrong | self.is_alone)
