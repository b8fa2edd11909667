"""All that the tracker has learned, with the rows in hand."""

from dataclasses import dataclass, field

from truephase.stored import Stored
from truephase.tracking.baseline import Baseline
from truephase.tracking.rows import Rows


@dataclass(eq=False)
class Break:
    """A sudden step of the operating point, which may be switching."""

    before: Stored
    """The variables just before it, as a deviation from the anchor."""
    offset_rad: Stored
    """The clocks' offsets then."""
    jump: Stored | None = None
    """The step itself, once it has lasted. It is learned if the weights outlive it."""


@dataclass(eq=False)
class Memory:
    """Plain values only, so that it can be stored and carried on after a restart."""

    baseline: Baseline
    rows: Rows
    judged: int = 0
    """How many of `rows` have been."""
    studied: int = 0
    """And how many have been learned from."""
    since_start: int = 0
    """Rows studied since the anchor was last set."""
    sudden: Break | None = None
    clear_since_ns: list[int] = field(default_factory=list)
    """For each PMU, when the run began or its last episode ended."""
    shifted_until_ns: dict[int, int] = field(default_factory=dict)
    """By PMU, when its last episode of whole cycles ended."""
    known_shifted: list[int] = field(default_factory=list)
    """The PMUs whose levels were learned in the knowledge that their clocks were far off."""
    in_step: list[int] = field(default_factory=list)
    """The PMUs whose angles have been seen not to follow the frequency, as a slip's would."""

    @property
    def is_unsettled(self) -> bool:
        """Whether a sudden step is not yet known to last."""
        return self.sudden is not None and self.sudden.jump is None

    def keep_last(self, count: int) -> None:
        """Drop all but this many of the rows that have been judged, which count as studied."""
        dropped = max(self.judged - count, 0)
        self.rows = self.rows[dropped:]
        self.studied = self.judged = self.judged - dropped
