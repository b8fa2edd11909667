"""What a site file may say. `docs/site.md` describes each key."""

import math
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator

MAX_PMUS = 500

Label = Literal["VA", "VB", "VC", "IA", "IB", "IC"]
LABELS: tuple[Label, ...] = ("VA", "VB", "VC", "IA", "IB", "IC")


def _as_text(value: object) -> object:
    """Let `bus = 800` stand for `bus = "800"`."""
    if isinstance(value, int) and not isinstance(value, bool):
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
    date_order: Literal["day-first", "month-first"] | None = None
    decimal: Literal[".", ","] | None = None
    time_column: Name | None = None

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
    columns: dict[Literal["element", "kw", "kvar", "phase"], Name] = {}
    names: dict[str, Name] = {}


class RecordingSpec(TableSpec):
    voltage_unit: Literal["V", "kV"] | None = None
    current_unit: Literal["A", "kA"] | None = None
    angle_unit: Literal["deg", "rad"] | None = None


class PmuSpec(Section):
    name: Name
    bus: Name | None = None
    element: Name | None = None
    trusted: bool = False
    station: Name | None = None
    id_code: Annotated[int, Field(ge=0, le=65535)] | None = None
    channels: dict[Label, Name | tuple[Name, Name]] = {}
    rectangular: bool = False
    voltage: Literal["line-to-neutral", "line-to-line", "line-to-line-magnitude"] = (
        "line-to-neutral"
    )
    pt_ratio: Ratio = 1.0
    ct_ratio: Ratio = 1.0

    @property
    def bus_key(self) -> str:
        """The bus as the network spells it."""
        return (self.bus or "").lower()

    @property
    def voltage_scale(self) -> float:
        """Primary volts for each reported volt."""
        return self.pt_ratio / math.sqrt(3 if self.voltage == "line-to-line-magnitude" else 1)


class SiteSpec(Section):
    format: Literal[1] = 1
    feeder: Annotated[str, Field(min_length=1)] | None = None
    frequency_hz: Annotated[float, Field(ge=10, le=1000)] | None = None
    accuracy: Accuracy = Accuracy()
    meters: MeterSpec = MeterSpec()
    recording: RecordingSpec = RecordingSpec()
    pmu: Annotated[tuple[PmuSpec, ...], Field(min_length=1, max_length=MAX_PMUS)]
