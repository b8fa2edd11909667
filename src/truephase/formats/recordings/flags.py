"""Apply the PMUs' STAT words to their values, whatever container they came in."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from truephase.arrays import Floats, Ints
from truephase.formats.c37.data import is_unlocked, is_unusable
from truephase.formats.notes import Notes
from truephase.formats.recordings.taps import Tap
from truephase.measurements.channels import Channels
from truephase.measurements.frames import Frames


def pmu_words(columns: Floats, owner: Ints, count: int) -> Ints:
    """Join status columns, with NaN for none, into frames by `count` PMUs of STAT words."""
    words, stat = np.nan_to_num(columns).astype(np.int64), np.zeros((len(columns), count), np.int64)
    for column in np.flatnonzero(words.any(axis=0)):
        stat[:, owner[column]] |= words[:, column]
    return stat


def with_bad_clocks(taps: Sequence[Tap], first: int, owner: Ints) -> list[int]:
    """Return the PMUs that ever admit one. Status columns are the targets from `first` on."""
    found = set[int]()
    for tap in taps:
        links = [link for link in tap.links if link.target >= first]
        with tap.stream.uncounted():
            for _, _, values in tap.stream.read([k.column for k in links], None) if links else ():
                admits = map(np.any, is_unlocked(np.nan_to_num(values).astype(np.int64)).T)
                found |= {int(owner[link.target - first]) for link in compress(links, admits)}
    return sorted(found)


def flagged(frames: Frames, stat: Ints, channels: Channels, notes: Notes) -> Frames:
    """Return `frames` less the values that `stat` (frames by PMUs) disowns.

    A trusted PMU that admits a bad clock is lost too. Any other is judged, and is no reference.
    """
    if not stat.any():
        return frames
    unusable, unlocked = is_unusable(stat), is_unlocked(stat)
    had = channels.by_pmu(np.isfinite(frames.phasors)) > 0
    notes.flag("PMU frames whose status says that they are bad, taken as lost", unusable & had)
    notes.flag("PMU frames whose status admits a bad clock", unlocked & had)
    lost = (unusable | (unlocked & channels.trusted))[:, channels.pmu]
    return Frames(frames.time_ns, np.where(lost, np.nan, frames.phasors), unlocked)
