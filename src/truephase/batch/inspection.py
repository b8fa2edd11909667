"""Say what a recording holds, and draft its mapping for a site file."""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import NS
from truephase.batch.conversion import Signals
from truephase.formats.recordings.recording import FilePaths, open_streams
from truephase.formats.recordings.spellings import label_of, split_signal
from truephase.measurements.site import SiteLike, load_site
from truephase.measurements.spec import LABELS, RecordingSpec
from truephase.text import toml_string


@dataclass(frozen=True)
class InspectedChannel:
    station: str
    name: str
    label: str | None
    """What it is taken for, such as VA, if its name says."""
    magnitude: float
    """The mean of the values that are present."""
    first_angle_deg: float
    lost_share: float


@dataclass(frozen=True)
class Inspection:
    formats: tuple[str, ...]
    frames: int
    first_ns: int
    last_ns: int
    rate_hz: float
    gaps: int
    longest_gap_s: float
    channels: tuple[InspectedChannel, ...]
    counts: dict[str, int]
    """Quality flags and dropped rows, by cause."""
    warnings: tuple[str, ...]

    @property
    def mapping(self) -> str:
        """Tables to paste into a site file."""
        lines = []
        for station in dict.fromkeys(channel.station for channel in self.channels):
            own = [channel for channel in self.channels if channel.station == station]
            mapped = {c.label: c.name for c in reversed(own) if c.label}
            pairs = ", ".join(
                f"{label} = {toml_string(mapped[label])}" for label in LABELS if label in mapped
            )
            lines += ["[[pmu]]", f"name = {toml_string(station or 'PMU')}", 'bus = ""  # fill in']
            lines += [f"station = {toml_string(station)}"] * bool(station)
            lines.append(f"channels = {{ {pairs} }}")
            if others := [toml_string(c.name) for c in own if c.name not in mapped.values()]:
                lines.append(f"# not mapped: {', '.join(others)}")
            lines.append("")
        return "\n".join(lines)


def inspect(recording: FilePaths, *, site: SiteLike | None = None) -> Inspection:
    """Read a recording once through. `site` supplies its time zone, date order and decimal mark."""
    streams = open_streams(
        recording, RecordingSpec() if site is None else load_site(site).spec.recording
    )
    signals = Signals(streams)
    period_ns = min((s.outline.period_ns for s in streams if s.outline.period_ns), default=0)
    present, total = np.zeros((2, len(signals.names)))
    angle = np.full(len(signals.names), np.nan)
    frames = gaps = longest = 0
    ends: list[int] = []
    for time_ns, values in signals.blocks():
        steps = np.diff(time_ns, prepend=ends[-1] if ends else time_ns[0])
        missed = steps[steps > 1.5 * period_ns]
        frames, gaps, longest = (
            frames + time_ns.size,
            gaps + missed.size,
            max(longest, missed.max(initial=0)),
        )
        ends = [ends[0] if ends else int(time_ns[0]), int(time_ns[-1])]
        present += np.isfinite(values[:, ::2]).sum(axis=0)
        total += np.nansum(values[:, ::2], axis=0)
        angle = np.where(np.isnan(angle), values[0, 1::2], angle)
    stations = {c.signal: c.station for stream in streams for c in stream.columns}
    channels = []
    for index, signal in enumerate(signals.names):
        station, name = split_signal(signal, stations.get(signal))
        mean = total[index] / present[index] if present[index] else np.nan
        channels.append(
            InspectedChannel(
                station, name, label_of(name), mean, angle[index], 1 - present[index] / frames
            )
        )
    notes = signals.notes
    return Inspection(
        formats=tuple(dict.fromkeys(stream.file.format.value for stream in streams)),
        frames=frames,
        first_ns=ends[0],
        last_ns=ends[1],
        rate_hz=NS / period_ns if period_ns else np.nan,
        gaps=gaps,
        longest_gap_s=longest / NS,
        channels=tuple(channels),
        counts=dict(notes.flags) | {f"dropped: {why}": n for why, n in notes.dropped_rows.items()},
        warnings=tuple(notes.warnings),
    )
