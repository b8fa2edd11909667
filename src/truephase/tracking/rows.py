"""The recent windows, as the tracker keeps them."""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import Ints
from truephase.stored import Stored


@dataclass(eq=False)
class Rows:
    """Windows or pieces of them. Arrays are rows by PMUs, where nothing else is said."""

    first_ns: Stored
    last_ns: Stored
    frames: Stored
    values: Stored
    """Rows by variables of the `Signature`."""
    rotation_rad: Stored
    """By the model; NaN without one."""
    slow_variance: Stored
    standing_variance: Stored
    drift_rad_per_s: Stored
    jump_rad: Stored
    """The largest jump of each PMU's own angles, against no other's."""
    unlocked: Stored
    """Whether the PMU admitted that its clock had lost its lock."""
    calm: Stored
    """Rows only: false in a short circuit or an outage, and while a sudden change is in doubt."""
    measured: Stored
    """Whether the PMU had a usable voltage."""
    gap_variance: Stored
    """What the channels that were missing add."""
    suspended: Stored
    """In an episode, or a spike: neither a reference nor anything to learn a level from."""
    opens_run: Stored
    """Rows only: true after a gap in time or a new start. No mean reaches back across it."""

    @staticmethod
    def none(variables: int, pmus: int) -> "Rows":
        shapes: dict[str, tuple[tuple[int, ...], type]] = {"values": ((0, variables), float)}
        shapes |= dict.fromkeys(("first_ns", "last_ns", "frames"), ((0,), np.int64))
        shapes |= dict.fromkeys(("calm", "opens_run"), ((0,), bool))
        shapes |= dict.fromkeys(("unlocked", "measured", "suspended"), ((0, pmus), bool))
        return Rows(
            *(np.zeros(*shapes.get(name, ((0, pmus), float))) for name in Rows.__annotations__)
        )

    def __len__(self) -> int:
        return len(self.first_ns)

    def __getitem__(self, rows: slice | Ints) -> "Rows":
        return Rows(*(values[rows] for values in vars(self).values()))

    def followed_by(self, later: "Rows") -> "Rows":
        return Rows(
            *map(np.concatenate, zip(vars(self).values(), vars(later).values(), strict=True))
        )

    @property
    def middle_ns(self) -> Ints:
        return np.asarray(self.first_ns + (self.last_ns - self.first_ns) // 2)

    @property
    def usual_jump_rad(self) -> float:
        """The median of the PMUs' largest jumps in a row, or 0 if none is known."""
        jumps = np.abs(self.jump_rad)
        return float(np.nanmedian(jumps)) if np.isfinite(jumps).any() else 0.0
