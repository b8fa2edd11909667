"""A flawed feeder's frames for the rig, and the first of the monitor's promises as a check."""

from functools import cache

import numpy as np
from rig import DOUBT
from support import paper_site

import truephase
from truephase.simulation.scenario import FLAWS
from truephase.simulation.simulator import record

SITE = paper_site(exact=False)
P800, P816, P820, P836, P854, P858 = range(6)


def recorded(seconds=30, rate=10, **more):
    settings = FLAWS | {"seconds": seconds, "rate": rate, "solve_every_s": 5, "seed": 2}
    return record(SITE, truephase.make_scenario(**settings | more)).run.frames


@cache
def clean(seconds=30, rate=10):
    return recorded(seconds, rate)


def turned(frames, *attacks):
    """Each attack is (PMU, rad, from, to)."""
    seconds, phasors = (frames.time_ns - frames.time_ns[0]) / 1e9, frames.phasors.copy()
    for pmu, angle, start, end in attacks:
        phasors[np.ix_((seconds >= start) & (seconds < end), SITE.channels.pmu == pmu)] *= np.exp(
            1j * angle
        )
    return truephase.Frames(frames.time_ns, phasors)


def during(start, end, value=True):
    return lambda t: value * bool(start - 1e-6 <= t < end - 1e-6)


def assert_honest(rig, true, *, lost=0, most_doubted=0.1):
    """No angle is marked good and wrong, and no frame that was sent is missing."""
    error, stat = rig.judged(true)
    assert np.nanmax(error[stat & DOUBT == 0]) < 0.01
    assert rig.sent - np.isfinite(error).sum() <= lost
    assert (stat & DOUBT > 0)[np.isfinite(error)].mean() <= most_doubted
    return error, stat
