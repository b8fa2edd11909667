"""Convert a recording of any format to the standard phasor table."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from truephase.errors import InputError
from truephase.formats.files import FilePath
from truephase.formats.recordings.opening import FilePaths, as_paths, open_streams
from truephase.formats.recordings.recording import Recording
from truephase.formats.recordings.repairing import write_frames
from truephase.formats.recordings.rewriting import write_standard
from truephase.formats.recordings.signals import Signals
from truephase.formats.staging import staged_file
from truephase.measurements.site import SiteLike, load_site
from truephase.measurements.spec import RecordingSpec


@dataclass(frozen=True)
class Converted:
    rows: int
    signals: tuple[str, ...]
    dropped_rows: dict[str, int]
    warnings: tuple[str, ...]


def convert(recording: FilePaths, out: FilePath, *, site: SiteLike | None = None) -> Converted:
    """Write `recording` as a CSV or Parquet table with a row for each distinct time.

    The source's own station and channel names are kept. With `site`, its names, units and time
    settings are applied instead. A station that ever admits a bad clock keeps a `.STAT` column.

    Args:
        recording: one or more files, in any supported format.
        out: a .csv or .parquet file. Magnitudes are in volts and amperes, and angles in degrees.
        site: a site file, or a loaded `Site`.

    Raises:
        InputError: a file cannot be read.

    Example:
        >>> _ = truephase.convert("pmu.csv", "pmu.parquet")
        >>> len(truephase.read_frames(site, "pmu.parquet"))
        80
    """
    out, paths = Path(out), as_paths(recording)
    if out.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{out}: cannot tell the format. End the name in .csv or .parquet.")
    with staged_file(out, paths) as stage:
        if site is not None:
            bound = Recording(load_site(site), paths)
            names = bound.site.channel_names
            rows, notes = write_frames(stage, bound, bound.frames()), bound.notes
        else:
            signals = Signals(open_streams(paths, RecordingSpec()), RecordingSpec())
            names, flagged = signals.names, signals.unlocked_stations
            stations = [signals.stations[k] for k in flagged]
            rows = write_standard(stage, names, signals.blocks(flagged), np.float64, stations)
            notes = signals.notes
    return Converted(rows, names, dict(+notes.dropped_rows), tuple(notes.warnings))
