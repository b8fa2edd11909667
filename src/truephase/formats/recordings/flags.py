"""Apply the PMUs' STAT words to their values, whatever container they came in."""

from collections import Counter

import numpy as np

from truephase.arrays import Ints
from truephase.formats.c37.data import is_unlocked, is_unusable
from truephase.measurements.channels import Channels
from truephase.measurements.frames import Frames


def flagged(frames: Frames, stat: Ints, channels: Channels, counts: Counter[str]) -> Frames:
    """Return `frames` less the values that `stat` (frames by PMUs) disowns.

    A trusted PMU that admits a bad clock is lost too. Any other is judged, and is no reference.
    """
    if not stat.any():
        return frames
    unusable, unlocked = is_unusable(stat), is_unlocked(stat)
    had = np.isfinite(frames.phasors) @ channels.membership > 0
    counts["PMU frames whose status says that they are bad, taken as lost"] += int(
        (unusable & had).sum()
    )
    counts["PMU frames whose status admits a bad clock"] += int((unlocked & had).sum())
    lost = (unusable | (unlocked & channels.trusted))[:, channels.pmu]
    return Frames(frames.time_ns, np.where(lost, np.nan, frames.phasors), unlocked)
