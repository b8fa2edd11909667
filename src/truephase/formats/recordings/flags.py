"""Apply the PMUs' STAT words to their values, whatever container they came in."""

from collections import Counter

import numpy as np

from truephase.arrays import Floats, Ints
from truephase.formats.c37.data import is_unlocked, is_unusable
from truephase.formats.recordings.stream import Stream
from truephase.measurements.channels import Channels
from truephase.measurements.frames import Frames


def pmu_words(columns: Floats, owner: Ints, count: int) -> Ints:
    """Join status columns, with NaN for none, into frames by `count` PMUs of STAT words."""
    words, stat = np.nan_to_num(columns).astype(np.int64), np.zeros((len(columns), count), np.int64)
    for column in np.flatnonzero(words.any(axis=0)):
        stat[:, owner[column]] |= words[:, column]
    return stat


def admits_bad_clock(stream: Stream, chosen: list[int]) -> list[int]:
    """Return those of a stream's status columns that ever admit a bad clock."""
    found = np.zeros(len(chosen), bool)
    with stream.uncounted():
        for _, _, values in stream.read(chosen, None) if chosen else ():
            found |= is_unlocked(np.nan_to_num(values).astype(np.int64)).any(axis=0)
    return [column for column, admits in zip(chosen, found, strict=True) if admits]


def flagged(frames: Frames, stat: Ints, channels: Channels, counts: Counter[str]) -> Frames:
    """Return `frames` less the values that `stat` (frames by PMUs) disowns.

    A trusted PMU that admits a bad clock is lost too. Any other is judged, and is no reference.
    """
    if not stat.any():
        return frames
    unusable, unlocked = is_unusable(stat), is_unlocked(stat)
    had = channels.by_pmu(np.isfinite(frames.phasors)) > 0
    counts["PMU frames whose status says that they are bad, taken as lost"] += int(
        (unusable & had).sum()
    )
    counts["PMU frames whose status admits a bad clock"] += int((unlocked & had).sum())
    lost = (unusable | (unlocked & channels.trusted))[:, channels.pmu]
    return Frames(frames.time_ns, np.where(lost, np.nan, frames.phasors), unlocked)
