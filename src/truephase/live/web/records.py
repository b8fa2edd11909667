"""What the JSON API takes and gives."""

from datetime import datetime
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from truephase.live.ipc.messages import RelayStatus
from truephase.measurements.overrides import Action


class OffsetRecord(BaseModel):
    """A row of offsets.csv."""

    time: str | None
    pmu: str
    offset_rad: float | None
    sigma_rad: float | None
    offset_us: float | None
    verdict: str
    total_offset_us: float | None = None
    bound_us: float | None = None


class EventRecord(BaseModel):
    pmu: str | None
    kind: str
    start: str
    end: str
    ongoing: bool
    peak_offset_rad: float
    peak_offset_us: float
    drift_us_per_s: float
    detail: str
    id: str
    peak_total_offset_us: float | None = None
    notes: list[str] = []


class AlarmRecord(BaseModel):
    id: str
    kind: str
    pmu: str | None
    source: str | None
    start: str
    end: str
    ongoing: bool
    detail: str


class NewOverride(BaseModel):
    model_config = ConfigDict(extra="forbid")

    action: Action
    pmu: str | None = None
    """Without one, a repair is stopped or resumed for all."""
    until: datetime | None = None
    """In UTC, unless it states a zone."""
    note: Annotated[str, Field(max_length=2000)] = ""


class OverrideRecord(BaseModel):
    id: str
    action: str
    pmu: str | None
    time: str
    """From when it holds, by the stream's time."""
    until: str | None
    undone: str | None
    written: str
    """When it was given, by the host's clock."""
    note: str
    holds: bool
    text: str


class RefusedNotice(BaseModel):
    destination: str
    id: str
    alarm: str
    reason: str


class Status(BaseModel):
    verdict: str
    pmus: list[OffsetRecord]
    streams: RelayStatus
    warnings: list[str]
    alarms: list[AlarmRecord]
    overrides: list[OverrideRecord] = []
    mark_only: bool = False
    bound_limit_us: float | None = None
    refused: list[RefusedNotice] = []


class Health(BaseModel):
    ok: bool
    reasons: list[str] = []
    """Why the monitor cannot see, or sees less than it should."""


class Note(BaseModel):
    note: Annotated[str, Field(max_length=2000)] = ""
