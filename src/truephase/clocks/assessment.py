"""What a method says about each window, before anything is remembered between windows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from truephase.arrays import Bools, Complexes, Floats, Ints
from truephase.measurements.phases import Phases
from truephase.measurements.windows import Windows

Sigmas = Callable[[], tuple[Floats, Floats]]
"""Gives each node's standard deviation in volts and in radians, which not every caller wants."""

FROZEN = "frozen channel: "
"""How the cause begins where values are held."""


class Verdict(IntEnum):
    """What is said of a PMU in a window."""

    UNKNOWN = 0
    TRUSTED = 1
    CLEAN = 2
    SPOOFED = 3
    FAULT = 4

    def __str__(self) -> str:
        return self.name.lower()


GRAVITY = np.array([0, 1, 2, 4, 3], np.int8)
"""Ranks verdicts, and being its own inverse, turns ranks back: `spoofed` wins over `fault`."""


@dataclass(eq=False)
class Assessment:
    """Rows are windows or pieces of them; columns are PMUs."""

    windows: Windows
    opens_window: Bools
    """False for the later pieces of a window that was cut."""
    offset_rad: Floats
    """Against the trusted clock; NaN without one."""
    sigma_rad: Floats
    drift_rad_per_s: Floats
    verdict: Ints
    """On the clock alone, from this row alone."""
    rotation_rad: Floats
    """Like `offset_rad`, but against whichever PMU served as the clock. NaN without a model."""
    clock: Ints
    """Rows only: that PMU, on whose clock the state's angles are too."""
    slow_variance: Floats
    """The part of that rotation's variance that comes and goes with the loads."""
    standing_variance: Floats
    """The part that stays: instrument transformers and impedances."""
    causes: NDArray[np.object_]
    """What seems wrong with each PMU's channels, as text, or None."""
    suspect: Bools
    """Rows by channels: those that the causes are about."""
    vague: Bools
    """Whether a change in the feeder could mimic the cause,"""
    load_like: Bools
    """and whether an ordinary change of load could."""
    miswired: Bools
    """Whether the cause is only that channels are swapped or reversed."""
    switching: NDArray[np.object_]
    """Rows only: the unreported switch states that fit, as text, or None."""
    misfit: Bools
    """Rows whose data the model cannot explain at all."""
    jump_rad: Floats
    """The largest jump of each PMU's own angles within the row or at its start."""
    step: Floats
    """And by two: the size and the variance of a lone jump into the row's first frame, or NaN."""
    unlocked: Bools
    """Whether the PMU admitted that its clock had lost its lock."""
    phases: Phases
    """Of the frames of all the rows that were assessed together; a slice keeps them whole."""

    def __len__(self) -> int:
        return len(self.windows)

    def __getitem__(self, rows: slice | Ints) -> "Assessment":
        if isinstance(rows, slice) and rows == slice(0, len(self)):
            return self
        fields: list[Any] = [v if v is self.phases else v[rows] for v in vars(self).values()]
        return Assessment(*fields)

    @property
    def has_findings(self) -> Bools:
        """Rows only: those that show a fault, switching or a misfit."""
        if not (np.count_nonzero(self.causes) or np.count_nonzero(self.switching)):
            return self.misfit
        found = np.column_stack([self.causes, self.switching]).astype(bool)
        return np.asarray(self.misfit | found.any(axis=1))

    @property
    def is_ordinary(self) -> Bools:
        """Rows only: the whole windows with no findings."""
        return np.asarray(self.opens_window & ~self.has_findings)

    @staticmethod
    def joined(*parts: "Assessment") -> "Assessment":
        """The `phases` are the last one's."""
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name, values in vars(parts[0]).items()
            if isinstance(values, np.ndarray)
        }
        windows = Windows.joined([part.windows for part in parts])
        return replace(parts[-1], windows=windows, **arrays)

    @staticmethod
    def blank(windows: Windows) -> "Assessment":
        """Return an assessment that knows nothing, for a method to fill in."""
        shape = windows.drift_rad_per_s.shape
        unknown, marks = np.full((4, *shape), np.nan), np.zeros((4, *shape), bool)
        return Assessment(
            windows=windows,
            opens_window=np.ones(len(windows), bool),
            offset_rad=unknown[0],
            sigma_rad=unknown[1],
            drift_rad_per_s=windows.drift_rad_per_s.copy(),
            verdict=np.zeros(shape, np.int8),
            rotation_rad=unknown[2],
            clock=np.zeros(len(windows), int),
            slow_variance=np.zeros(shape),
            standing_variance=np.zeros(shape),
            causes=np.empty(shape, object),
            suspect=np.zeros(windows.phasors.shape, bool),
            vague=marks[0],
            load_like=marks[1],
            miswired=marks[2],
            switching=np.empty(len(windows), object),
            misfit=np.zeros(len(windows), bool),
            jump_rad=unknown[3],
            step=np.full((*shape, 2), np.nan, np.float32),
            unlocked=marks[3],
            phases=Phases.none(shape[1]),
        )

    def mark_fault(self, rows: Ints, pmu: int, cause: str, channels: Sequence[int]) -> None:
        self.causes[rows, pmu] = cause
        self.suspect[np.ix_(rows, np.array(channels, int))] = True


@dataclass(eq=False)
class States:
    """Estimated node voltages, in the order of `Network.node_names`."""

    time_ns: Ints
    volts: Complexes
    """Times by nodes, on the trusted clock; NaN where the data does not fit the model."""
    sigma_index: Ints
    """For each time, its entry in `sigmas`."""
    sigmas: list[Sigmas] = field(default_factory=list)
    clock_sigma_rad: Floats = field(default_factory=lambda: np.zeros(0))
    """For each time, the uncertainty that all its angles share besides."""
    widening: Floats = field(default_factory=lambda: np.zeros(0))
    """For each time, the factor on its sigmas, which is over 1 where the data does not fit."""

    def __len__(self) -> int:
        return len(self.time_ns)

    @staticmethod
    def blank(windows: Windows, wanted: Bools, nodes: int) -> "States":
        """Return room for the `wanted` rows; a method must fill every one."""
        count = int(wanted.sum())
        unknown = partial(np.full, nodes, np.nan, np.float32)
        return States(
            windows.first_ns[wanted],
            np.empty((count, nodes), np.complex64),
            np.zeros(count, int),
            [lambda: (unknown(), unknown())],
            windows.start_sigma_rad[wanted].astype(np.float32),
            np.ones(count, np.float32),
        )

    def __getitem__(self, rows: slice) -> "States":
        fields: list[Any] = [v if v is self.sigmas else v[rows] for v in vars(self).values()]
        return States(*fields)

    def followed_by(self, later: "States") -> "States":
        if not len(self):
            return later
        later = replace(later, sigma_index=later.sigma_index + len(self.sigmas))
        arrays = {
            name: np.concatenate([values, getattr(later, name)])
            for name, values in vars(self).items()
            if name != "sigmas"
        }
        return States(sigmas=self.sigmas + later.sigmas, **arrays)

    def put_sigmas(self, places: Ints, sigmas: Sigmas) -> None:
        self.sigma_index[places] = len(self.sigmas)
        self.sigmas.append(sigmas)

    @property
    def magnitude_sigma(self) -> Floats:
        """Times by nodes, in volts."""
        unwidened = np.array([compute()[0] for compute in self.sigmas], np.float32)[
            self.sigma_index
        ]
        return np.asarray(unwidened * self.widening[:, None])

    @property
    def angle_sigma_rad(self) -> Floats:
        """Times by nodes."""
        unwidened = np.array([compute()[1] for compute in self.sigmas], np.float32)[
            self.sigma_index
        ]
        return np.asarray(
            np.hypot(unwidened * self.widening[:, None], self.clock_sigma_rad[:, None])
        )
