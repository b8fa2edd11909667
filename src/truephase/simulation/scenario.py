"""What to simulate. Times are seconds from the recording's first frame."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from truephase.arrays import Bools, Floats
from truephase.errors import SiteError, suggestion
from truephase.measurements.site import Site, read_toml
from truephase.measurements.spec import Label

Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Spread = Annotated[float, Field(ge=0, le=0.3)]

MOST_SHIFT_S = 300.0
"""A clock further off than this shows the feeder as it was this long before or after."""


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class _Period(_Part):
    start_s: Finite = 0.0
    end_s: float = math.inf

    def covers(self, seconds: Floats) -> Bools:
        return np.asarray((seconds >= self.start_s - 1e-7) & (seconds < self.end_s - 1e-7))


class Attack(_Period):
    """A clock that steps at `start_s`, drifts on, and returns at `end_s`.

    `offset_s` and the ramp shift the instant that is measured; `offset_rad` only turns angles.
    """

    pmu: str
    offset_rad: Finite = 0.0
    ramp_us_per_s: Finite = 0.0
    offset_s: Annotated[float, Field(ge=-MOST_SHIFT_S, le=MOST_SHIFT_S)] = 0.0
    sawtooth_s: Positive | None = None
    decay_s: Positive | None = None
    ring_s: Positive | None = None


class ChannelFault(_Period):
    """A PMU's wiring or hardware failing. `channels` defaults to all of them."""

    pmu: str
    kind: Literal["reversed", "rolled", "swapped", "ratio", "dead", "frozen", "lost"]
    channels: tuple[Label, ...] = ()
    factor: Finite = 1.0


class Gap(_Period):
    """A time with no frames at all."""


class Operation(_Part):
    """A regulator moving by `value` steps, or a capacitor or switch closing (1) or opening (0)."""

    element: str
    at_s: Finite
    value: int


class LoadStep(_Period):
    """A load, or every load, multiplied by `factor`."""

    element: str | None = None
    factor: Finite


class ShortCircuit(_Period):
    """A resistance from a node, such as `832.1`, to ground."""

    node: str
    ohms: Positive = 5.0


class BadMeter(_Part):
    element: str
    factor: Finite


class Scenario(_Part):
    """What to simulate; `docs/simulation.md` gives each key.

    Noise and standing errors come from the site's accuracies, where no key gives them.
    """

    seconds: Positive = 60.0
    rate: Annotated[float, Field(ge=0.001, le=1000)] = 30.0
    seed: Annotated[int, Field(ge=0)] = 0
    start: AwareDatetime = datetime(2026, 1, 5, 12, tzinfo=UTC)
    baseline_s: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0.0
    load_wander: Share = 0.0
    daily_swing: Share = 0.0
    controls: bool = True
    solve_every_s: Positive = 1.0
    frequency_offset_hz: Annotated[float, Field(ge=-5, le=5)] = 0.0
    lost_frames: Share = 0.0
    spikes: Share = 0.0
    absent_meters: Share = 0.0
    meters_without_kvar: Share = 0.0
    meters_by_phase: bool = False
    meter_delay_s: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0.0
    meter_every_s: Positive = 1.0
    meter_arrival_s: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0.0
    households: bool = False
    solar_loads: Share = 0.0
    solar_size: Annotated[float, Field(ge=0, le=10)] = 0.8
    solar_metered: bool = True
    wrong_phases: Share = 0.0
    resistance_error: Spread = 0.0
    reactance_error: Spread = 0.0
    heating: Spread = 0.0
    voltage_noise: Spread | None = None
    current_noise: Spread | None = None
    noise_across_phases: Share = 0.0
    noise_across_frames: Annotated[float, Field(gt=-1, lt=1)] = 0.0
    clock_jitter_rad: Spread = 0.0
    ct_light_load_error: Spread = 0.0
    instrument_drift: Spread = 0.0
    frequency_wander_hz: Annotated[float, Field(ge=0, le=1)] = 0.0
    attacks: tuple[Attack, ...] = ()
    faults: tuple[ChannelFault, ...] = ()
    gaps: tuple[Gap, ...] = ()
    operations: tuple[Operation, ...] = ()
    load_steps: tuple[LoadStep, ...] = ()
    short_circuits: tuple[ShortCircuit, ...] = ()
    bad_meters: tuple[BadMeter, ...] = ()

    @property
    def start_ns(self) -> int:
        return round(self.start.timestamp() * 1e6) * 1000

    def check(self, site: Site) -> None:
        """Raise a `SiteError` that lists every name that the site does not have."""
        network = site.network
        devices = [device.name for device in network.devices]
        operable = [
            *network.switchable,
            *(network.branches[e.branch].name for e in network.adjustable),
        ]

        def unknown(kind: str, names: list[str], known: list[str]) -> Iterator[str]:
            lowered = {name.lower() for name in known}
            for name in names:
                if name.lower() not in lowered:
                    yield f"the site has no {kind} {name!r}.{suggestion(name, known)}"

        loads = [part.element for part in self.load_steps if part.element]
        problems = [
            *unknown(
                "PMU",
                [a.pmu for a in self.attacks] + [f.pmu for f in self.faults],
                list(site.pmu_names),
            ),
            *unknown("load", loads + [meter.element for meter in self.bad_meters], devices),
            *unknown(
                "regulator, capacitor or switch", [o.element for o in self.operations], operable
            ),
            *unknown(
                "node", [short.node for short in self.short_circuits], list(network.node_names)
            ),
        ]
        if problems:
            raise SiteError("the scenario", problems)


FIELD_CONDITIONS: dict[str, Any] = {
    "load_wander": 0.3,
    "frequency_offset_hz": 0.02,
    "lost_frames": 0.005,
    "absent_meters": 0.1,
}
"""Scenario settings for a feeder as it is in service."""

FLAWS: dict[str, Any] = {
    "households": True,
    "solar_loads": 0.4,
    "wrong_phases": 0.3,
    "resistance_error": 0.12,
    "reactance_error": 0.05,
    "heating": 0.12,
    "voltage_noise": 1e-4,
    "current_noise": 6e-4,
    "noise_across_phases": 0.5,
    "noise_across_frames": 0.3,
    "ct_light_load_error": 0.003,
    "instrument_drift": 3e-4,
    "frequency_wander_hz": 0.015,
    "meters_without_kvar": 1.0,
}
"""Scenario settings for a feeder that differs from its model, with PMUs as quiet as real ones."""


def make_scenario(source: str | PathLike[str] | None = None, **settings: object) -> Scenario:
    """Read a scenario file, if any, and override its keys with `settings`.

    Args:
        source: a TOML file.
        settings: keys of `docs/simulation.md`. Times are in seconds, and angles in radians.

    Raises:
        SiteError: with every key that is unknown or out of range.

    Example:
        >>> attack = {"pmu": "P820", "offset_s": 26e-6, "start_s": 2}
        >>> truephase.make_scenario(seconds=5, attacks=[attack]).seconds
        5.0
    """
    content = {} if source is None else read_toml(Path(source))
    try:
        return Scenario.model_validate(content | settings)
    except ValidationError as error:
        problems = [
            f"{'.'.join(map(str, e['loc']))}: {e['msg']}."
            + suggestion(str(e["loc"][-1]), Scenario.model_fields)
            * (e["type"] == "extra_forbidden")
            for e in error.errors()
        ]
        raise SiteError(source or "the scenario", problems) from error


def pmu_index(site: Site, name: str) -> int:
    return [known.lower() for known in site.pmu_names].index(name.lower())
