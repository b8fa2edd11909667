"""What a site file may say. `docs/site.md` describes each key."""

import math
from datetime import date
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator

MAX_PMUS = 2000

Label = Literal["VA", "VB", "VC", "IA", "IB", "IC"]
Flows = Literal["measured", "unmeasured", "wide-area"]
LABELS: tuple[Label, ...] = ("VA", "VB", "VC", "IA", "IB", "IC")


def _as_text(value: object) -> object:
    """Let `bus = 800` stand for `bus = "800"`, and a date go without quotes."""
    if isinstance(value, int | date) and not isinstance(value, bool):
        return str(value)
    return value.strip() if isinstance(value, str) else value


Name = Annotated[str, BeforeValidator(_as_text), Field(min_length=1, max_length=255)]
Fraction = Annotated[float, Field(ge=0, lt=1, allow_inf_nan=False)]
Ratio = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Accuracy(Section):
    """Largest errors, taken as three standard deviations."""

    pmu_magnitude: Fraction = 0.01
    pmu_angle: Fraction = 0.01
    meter: Fraction = 0.03
    instrument_ratio: Fraction = 0.003
    instrument_angle: Fraction = 0.0045
    impedance: Fraction = 0.1
    load_variation: Annotated[float, Field(ge=0, le=10)] = 0.6


class TableSpec(Section):
    """What a table cannot always say about itself."""

    timezone: str | None = None
    date_order: Literal["day-first", "month-first", "year-first"] | None = None
    decimal: Literal[".", ","] | None = None
    time_column: Name | Annotated[tuple[Name, ...], Field(min_length=1)] | None = None
    start: Annotated[str, BeforeValidator(_as_text)] | None = None
    time_base: Annotated[int, Field(gt=0)] | None = None
    missing: tuple[Annotated[float, Field(allow_inf_nan=False)], ...] = ()

    @property
    def time_names(self) -> tuple[str, ...]:
        """The headers that make up the time, if they are stated."""
        names = self.time_column
        return (names,) if isinstance(names, str) else names or ()

    @field_validator("timezone")
    @classmethod
    def _is_a_zone(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError) as error:
            raise ValueError("not a time zone; use a name such as 'Europe/Paris'") from error
        return name


class MeterSpec(TableSpec):
    interval_s: Annotated[float, Field(ge=0, le=32 * 86400)] = 900.0
    stamp: Literal["end", "start"] | None = None
    unit: Literal["W", "kW", "MW", "Wh", "kWh", "MWh"] | None = None
    columns: dict[Literal["element", "kw", "kvar", "phase", "duration", "multiplier"], Name] = {}
    names: dict[str, Name] = {}
    registers: dict[str, Literal["import", "export", "net", "ignore"]] = {}
    cumulative: bool | None = None
    multipliers: dict[str, Ratio] = {}
    multiplied: bool | None = None


class RecordingSpec(TableSpec):
    voltage_unit: Literal["V", "kV"] | None = None
    current_unit: Literal["A", "kA"] | None = None
    angle_unit: Literal["deg", "rad"] | None = None
    columns: dict[
        Literal["station", "channel", "phase", "part", "unit", "value", "status"], Name
    ] = {}


class PmuSpec(Section):
    name: Name
    bus: Name | None = None
    element: Name | None = None
    nodes: Annotated[tuple[Annotated[int, Field(ge=0)], ...], Field(max_length=3)] = (1, 2, 3)
    trusted: bool = False
    clock: Name | None = None
    station: Name | None = None
    id_code: Annotated[int, Field(ge=0, le=65535)] | None = None
    address: Name | None = None
    channels: dict[Label, Name | tuple[Name, Name]] = {}
    rectangular: bool = False
    angle_unit: Literal["deg", "rad"] | None = None
    voltage: Literal[
        "line-to-neutral", "line-to-ground", "line-to-line", "line-to-line-magnitude"
    ] = "line-to-neutral"
    pt_ratio: Ratio = 1.0
    ct_ratio: Ratio = 1.0

    @property
    def bus_key(self) -> str:
        """The bus as the network spells it."""
        return (self.bus or "").lower()

    @property
    def node_names(self) -> list[str]:
        """The nodes of phases A, B and C. One that is not in the network stands for none."""
        return [f"{self.bus_key}.{number}" for number in (*self.nodes, 0, 0, 0)[:3]]

    @property
    def voltage_scale(self) -> float:
        """Primary volts for each reported volt."""
        return self.pt_ratio / math.sqrt(3 if self.voltage == "line-to-line-magnitude" else 1)


class SiteSpec(Section):
    format: Literal[1] = 1
    feeder: Annotated[str, Field(min_length=1)] | None = None
    frequency_hz: Annotated[float, Field(ge=10, le=1000)] | None = None
    flows: Flows | None = None
    accuracy: Accuracy = Accuracy()
    meters: MeterSpec = MeterSpec()
    recording: RecordingSpec = RecordingSpec()
    pmu: Annotated[tuple[PmuSpec, ...], Field(min_length=1, max_length=MAX_PMUS)]
