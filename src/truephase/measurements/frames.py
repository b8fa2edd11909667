"""Phasor frames, meter readings and status changes, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from truephase.arrays import Bools, Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class Frames:
    """PMU frames in time order."""

    time_ns: Ints
    """Nanoseconds since 1970 in UTC, shape (frames,)."""
    phasors: Complexes
    """RMS volts and amperes, shape (frames, `Site.channel_names`); NaN is a lost value."""
    unlocked: Bools | None = None
    """Shape (frames, PMUs): where a PMU admits that its clock has lost its lock. None is never."""

    def __len__(self) -> int:
        return len(self.time_ns)

    def __getitem__(self, rows: slice | Ints | Bools) -> "Frames":
        unlocked = None if self.unlocked is None else self.unlocked[rows]
        return Frames(self.time_ns[rows], self.phasors[rows], unlocked)

    @staticmethod
    def joined(parts: Sequence["Frames"]) -> "Frames":
        """Put blocks of frames end to end."""
        filled = [part for part in parts if len(part)] or parts[:1]
        if len(filled) == 1:
            return filled[0]
        return Frames(
            np.concatenate([part.time_ns for part in filled]),
            np.concatenate([part.phasors for part in filled]),
            _joined_flags(filled),
        )


def _joined_flags(parts: Sequence[Frames]) -> Bools | None:
    pmus = next((part.unlocked.shape[1] for part in parts if part.unlocked is not None), None)
    if pmus is None:
        return None
    return np.concatenate(
        [np.zeros((len(p), pmus), bool) if p.unlocked is None else p.unlocked for p in parts]
    )


@dataclass(frozen=True, eq=False)
class MeterReadings:
    """Meter readings in any order, one entry a reading."""

    time_ns: Ints
    """The end of the reading's interval."""
    device: Ints
    """Its index in `Network.devices`."""
    power_va: Complexes
    """W + j var in the device's own sense; the imaginary part is NaN without a kvar reading."""
    phase: Ints
    """0 for the device's total, or 1 to 3 for the leg that starts at phase A to C."""
    interval_s: Floats = field(default_factory=lambda: np.zeros(0))
    """What each reading is the mean over. NaN, the default, stands for the site's `interval_s`."""

    def __post_init__(self) -> None:
        if not self.interval_s.size:
            object.__setattr__(self, "interval_s", np.broadcast_to(np.nan, len(self.time_ns)))

    def __len__(self) -> int:
        return len(self.time_ns)

    @staticmethod
    def none() -> "MeterReadings":
        """No readings: the model's loads stand, with wide uncertainty."""
        empty = np.zeros(0, np.int64)
        return MeterReadings(empty, empty, np.zeros(0, complex), empty)


@dataclass(frozen=True, eq=False)
class StatusChanges:
    """Reported taps, capacitor steps and switch states in time order. Each holds until changed."""

    time_ns: Ints
    element: tuple[str, ...]
    """Full names in lower case."""
    value: Floats
    """A regulator's ratio; the share of a capacitor in service; 1 for a closed switch, else 0."""

    def after(self, count: int) -> dict[str, float]:
        """Return each element's value once the first `count` changes have happened."""
        return dict(zip(self.element[:count], self.value[:count].tolist(), strict=True))

    @staticmethod
    def none() -> "StatusChanges":
        return StatusChanges(np.zeros(0, np.int64), (), np.zeros(0))
