"""What a method says about each window, before anything is remembered between windows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from truephase.arrays import Bools, Complexes, Floats, Ints
from truephase.measurements.windows import Windows

Sigmas = Callable[[], tuple[Floats, Floats]]
"""Gives each node's standard deviation in volts and in radians, which not every caller wants."""


class Verdict(IntEnum):
    """What is said of a PMU in a window. Where pieces of a window differ, the highest stands."""

    UNKNOWN = 0
    TRUSTED = 1
    CLEAN = 2
    SPOOFED = 3
    FAULT = 4

    def __str__(self) -> str:
        return self.name.lower()


@dataclass(frozen=True, eq=False)
class Assessment:
    """Rows are windows or pieces of them; columns are PMUs."""

    first_ns: Ints
    last_ns: Ints
    frames: Ints
    opens_window: Bools
    """False for the later pieces of a window that was cut."""
    offset_rad: Floats
    sigma_rad: Floats
    drift_rad_per_s: Floats
    verdict: Ints
    random_sigma_rad: Floats
    """The part of the uncertainty that is independent from row to row."""
    lasting_limit_rad: Floats
    """How far from zero the lasting part of the error could ever keep a clean clock's offset."""
    misfit: Bools
    """Rows whose data the model cannot explain at all."""
    causes: NDArray[Any]
    """The likely cause of each fault, as text."""

    def __len__(self) -> int:
        return len(self.first_ns)

    @staticmethod
    def blank(windows: Windows) -> "Assessment":
        """Return an assessment that knows nothing, for a method to fill in."""
        shape = windows.drift_rad_per_s.shape
        return Assessment(
            first_ns=windows.first_ns,
            last_ns=windows.last_ns,
            frames=windows.frames,
            opens_window=np.ones(len(windows), bool),
            offset_rad=np.full(shape, np.nan),
            sigma_rad=np.full(shape, np.nan),
            drift_rad_per_s=windows.drift_rad_per_s.copy(),
            verdict=np.zeros(shape, np.int8),
            random_sigma_rad=np.zeros(shape),
            lasting_limit_rad=np.zeros(shape),
            misfit=np.zeros(len(windows), bool),
            causes=np.empty(shape, object),
        )

    def mark_fault(self, rows: Ints, pmu: int, cause: str) -> None:
        self.verdict[rows, pmu] = Verdict.FAULT
        self.causes[rows, pmu] = cause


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
    clock_pmu: Ints = field(default_factory=lambda: np.zeros(0, int))
    """For each time without a reference, the PMU on whose clock the angles are; otherwise -1."""

    def __len__(self) -> int:
        return len(self.time_ns)

    @staticmethod
    def blank(windows: Windows, wanted: Bools, nodes: int) -> "States":
        """Return room for the `wanted` rows; a method must fill every one."""
        count = int(wanted.sum())
        unknown = np.full(nodes, np.nan, np.float32)
        return States(
            windows.first_ns[wanted],
            np.empty((count, nodes), np.complex64),
            np.zeros(count, int),
            [lambda: (unknown, unknown)],
            windows.start_sigma_rad[wanted].astype(np.float32),
            np.full(count, -1),
        )

    def put_sigmas(self, places: Ints, sigmas: Sigmas) -> None:
        self.sigma_index[places] = len(self.sigmas)
        self.sigmas.append(sigmas)

    @property
    def magnitude_sigma(self) -> Floats:
        """Times by nodes, in volts."""
        return np.array([own()[0] for own in self.sigmas], np.float32)[self.sigma_index]

    @property
    def angle_sigma_rad(self) -> Floats:
        """Times by nodes."""
        own = np.array([own()[1] for own in self.sigmas], np.float32)[self.sigma_index]
        return np.asarray(np.sqrt(own**2 + self.clock_sigma_rad[:, None] ** 2))
