"""What an offset method is, and the register of methods."""

import re
from dataclasses import dataclass
from importlib import import_module
from typing import Protocol

from truephase.arrays import Bools
from truephase.clocks.assessment import Assessment, States
from truephase.clocks.plain import Plain
from truephase.errors import InputError, suggestion
from truephase.estimation.instruments import ErrorModel
from truephase.measurements.frames import MeterReadings, StatusChanges
from truephase.measurements.site import Site
from truephase.measurements.windows import Windows

METHODS = {
    "joint": "truephase.clocks.joint:Joint",
    "probing": "truephase.paper.probing:Probing",
    "golden": "truephase.paper.golden:Golden",
    "alternating": "truephase.paper.alternating:Alternating",
}
"""To add a method, write a class that satisfies `Method` and name it here."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a recording is judged."""

    window_s: float = 1.0
    """Frames are averaged over this time; 0 judges every frame alone."""
    method: str = "joint"
    """One of `METHODS`, or `module:Class` for one of your own."""
    false_alarm_rate: float = 1e-4
    """For one clean PMU in one window."""
    voltages_every_s: float | None = 0.0
    """The least time between estimated states: 0 gives every window's, None gives none."""
    probe_rad: float = 0.2
    """The size of the probe of the `probing` method."""
    seed: int = 0
    """Seeds the particle swarm of the `probing` method."""

    def __post_init__(self) -> None:
        if self.method not in METHODS and not re.fullmatch(r"\w[\w.]*:\w+", self.method):
            raise InputError(
                f"--method: there is no method {self.method!r}.{suggestion(self.method, METHODS)} "
                f"Use one of {', '.join(METHODS)}, or module:Class."
            )
        if not 0 <= self.window_s <= 3600:
            raise InputError(f"--window: {self.window_s} is out of range. Give 0 to 3600 seconds.")
        if not 1e-12 <= self.false_alarm_rate <= 0.5:
            raise InputError(
                f"--false-alarm-rate: {self.false_alarm_rate} is out of range. Give 1e-12 to 0.5."
            )
        if self.voltages_every_s is not None and not 0 <= self.voltages_every_s < 1e9:
            raise InputError("--voltages-every: out of range. Give a time in seconds, 0 or more.")
        if self.seed < 0:
            raise InputError("--seed: it cannot be negative. Give 0 or more.")


class Method(Protocol):
    """Estimates offsets and the state in a block of windows.

    It is made from a `Site`, an `ErrorModel` and `Settings`.
    """

    accumulates: bool
    """Whether its sigmas are honest enough for evidence to be added up over windows."""
    suspect_meters: dict[str, int]
    """In how many windows each meter's reading has been set aside."""

    def use(self, readings: MeterReadings, status: StatusChanges) -> None:
        """Take new meter readings and status changes in place of the old."""

    def forget(self) -> None:
        """Drop whatever earlier windows have left, such as a linearisation."""

    def assess(self, windows: Windows, with_state: Bools) -> tuple[Assessment, States]:
        """Judge every row, and estimate the state of those marked in `with_state`."""


def make_method(site: Site, errors: ErrorModel, settings: Settings) -> Method:
    if not site.has_model:
        if not settings.window_s or settings.method != "joint":
            raise InputError(
                f"{site.path}: --window 0 and --method compare each window with the feeder's "
                "model, and there is none. Leave them out, or give a site file with a 'feeder'."
            )
        return Plain(site)
    if settings.method != "joint" and not site.channels.trusted.any():
        raise InputError(
            f"{site.path}: the method {settings.method!r} needs a reference. Set 'trusted = true' "
            "on one PMU, or use the method 'joint'."
        )
    module, _, name = METHODS.get(settings.method, settings.method).partition(":")
    try:
        kind = getattr(import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise InputError(f"--method: {error}. Put the module on PYTHONPATH.") from error
    if not (isinstance(kind, type) and hasattr(kind, "assess")):
        raise InputError(f"--method: {name} is no method. Subclass truephase.paper.Probing.")
    method: Method = kind(site, errors, settings)
    return method
