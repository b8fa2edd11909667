"""What the monitor's processes say to each other over pipes.

The relay starts the others, and all messages pass through it: frames to each feeder's analysis,
and the analyses' reports on to the storage process.
"""

import pickle
from dataclasses import dataclass, field
from typing import Any

from truephase.arrays import Floats
from truephase.clocks.fitting import Quality
from truephase.clocks.method import Settings
from truephase.events.episodes import Event
from truephase.live.ipc.guidance import Guidance
from truephase.live.options import FeederOptions, Options
from truephase.measurements.frames import Frames
from truephase.measurements.overrides import Override
from truephase.measurements.site import Site
from truephase.report.profile import Profile
from truephase.tracking.outputs import Offsets

LENGTH_BYTES = 4


@dataclass(frozen=True)
class Saved:
    """What an analysis process needs to carry on. The texts are JSON."""

    episodes: str | None = None
    learning: str | None = None
    learned_under: str | None = None
    first_ns: int = 0
    last_ns: int = 0
    """The last unbroken run of time that has been judged."""
    jumps: str | None = None
    """The jumps of stamps that are going on."""


@dataclass(frozen=True)
class AnalysisConfig:
    """An analysis process's first message. Another is sent whenever any of it changes."""

    site: Site
    options: FeederOptions
    settings: Settings
    saved: Saved
    overrides: tuple[Override, ...] = ()
    wants_profile: bool = False
    is_first: bool = True
    """If not, it must run even without its meter file."""


@dataclass(frozen=True)
class Overruling:
    """All of a feeder's overrides."""

    overrides: tuple[Override, ...]


@dataclass(frozen=True)
class FeederSetup:
    """What the relay holds of a feeder, for the storage process to keep and show."""

    site: Site
    memory: str
    """The relay's own, as JSON."""
    overrides: tuple[Override, ...]


class Closing:
    """The monitor is stopping."""


@dataclass(frozen=True)
class StorageConfig:
    """The storage process's first message."""

    options: Options
    setups: dict[str, FeederSetup]
    """Of the feeders that have started."""
    http_descriptor: int | None
    is_restart: bool
    """If so, it must run even without its database."""


@dataclass(frozen=True)
class Remembered:
    """What a feeder's database holds for the other processes."""

    saved: Saved = field(default_factory=Saved)
    memory: str | None = None
    overrides: tuple[Override, ...] = ()


@dataclass(frozen=True)
class StorageReady:
    feeders: dict[str, Remembered]


@dataclass(frozen=True, eq=False)
class Batch:
    frames: Frames
    pmus: tuple[str, ...]
    channels: tuple[str, ...]
    late_s: Floats | None = None
    """Frames by PMUs: how much later than their own stamps they are. None is all zero."""
    unflagged_leap_s: int = 0
    """The second by which all the stamps have just gone back, or if negative, forward."""


@dataclass(frozen=True, eq=False)
class Report:
    """What an analysis process has found since its last."""

    pmus: tuple[str, ...]
    channels: tuple[str, ...]
    offsets: Offsets | None
    events: list[Event]
    """Those that ended, then all that are open."""
    saved: Saved
    """Its `learning` is None if that is as it was."""
    quality: Quality
    spacing_s: float
    warnings: tuple[str, ...] = ()
    stale_meters: str | None = None
    profile: Profile | None = None
    clips: dict[str, bytes] = field(default_factory=dict)
    """The frames around each new event's start, as gzipped CSV, by its ID."""
    reasons: dict[str, str] = field(default_factory=dict)
    """Why a PMU was not judged in the last window, where that is known."""


@dataclass(frozen=True, eq=False)
class Taken:
    """A process has dealt with `count` more messages. With none, it only shows that it is alive."""

    count: int = 0
    guidance: Guidance | None = None
    report: Report | None = None
    overrides: dict[str, tuple[Override, ...]] = field(default_factory=dict)
    """Of the feeders whose operators have changed them."""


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
    stray_frames: int = 0
    """Frames whose stamps were far off for only a moment."""
    pmus: tuple[str, ...] = ()
    problem: str | None = None
    """Why its frames are not being used, if they are not."""
    is_faltering: bool = False
    """Whether it has just failed or just come back, so that its PMUs' windows lack data."""


@dataclass(frozen=True)
class RelayStatus:
    sources: tuple[SourceStatus, ...] = ()
    published_frames: int = 0
    unjudged_frames: int = 0
    """Frames that were passed on while the analysis was too far behind to take them."""
    subscribers: int = 0
    dropped_subscribers: int = 0
    warnings: tuple[str, ...] = field(default=())
    doubted_frames: int = 0
    """Of single PMUs, published with their angles marked as in doubt."""
    analysis_problem: str | None = None
    analysis_restarts: int = 0
    host_clock_lead_s: float | None = None
    """How far the stream is ahead of the host's clock; None if it has never been current."""
    latest_ns: int = 0
    """The time of the last frame, in nanoseconds since 1970."""


def packed(message: Any) -> bytes:
    body = pickle.dumps(message)
    return len(body).to_bytes(LENGTH_BYTES) + body
