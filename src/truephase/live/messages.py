"""What the monitor's two processes, the relay and the analyst, say to each other over a pipe."""

import pickle
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from truephase.arrays import Floats
from truephase.batch.job import Job
from truephase.live.repair import Guidance

LENGTH_BYTES = 4


@dataclass(frozen=True)
class Brief:
    """The analyst's first message. `job.recording` is empty."""

    job: Job
    out: Path
    retention_days: float
    http: str | None
    token: str | None
    webhook: str | None


@dataclass(frozen=True, eq=False)
class Ready:
    """The analyst's first answer, unless that is an error."""

    http: str | None
    angle_sigma_rad: Floats
    scatter: Floats


@dataclass(frozen=True)
class SourceStatus:
    url: str
    connected: bool
    frames: int
    damaged_frames: int
    late_frames: int
    discarded_frames: int
    reconnections: int
    clock_lead_s: float
    """How far its timestamps are ahead of most sources'."""


@dataclass(frozen=True)
class RelayStatus:
    sources: tuple[SourceStatus, ...] = ()
    published_frames: int = 0
    unjudged_frames: int = 0
    """Frames that were passed on while the analysis was too far behind to take them."""
    subscribers: int = 0
    dropped_subscribers: int = 0
    warnings: tuple[str, ...] = field(default=())


@dataclass(frozen=True, eq=False)
class Taken:
    """The analyst has dealt with `batches` more batches of frames."""

    batches: int
    guidance: Guidance | None


def packed(message: Any) -> bytes:
    body = pickle.dumps(message)
    return len(body).to_bytes(LENGTH_BYTES) + body
