"""When each PMU's data can be used: as strips for a timeline, and in words."""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import NS, STANDARD_LIMIT_RAD, iso_time
from truephase.clocks.assessment import Verdict
from truephase.errors import listed
from truephase.report.digest import Trace

STATES = {
    "sound": "within the limit",
    "repaired": "repaired to within the limit",
    "loose": "its bound is past the limit",
    "loosely-repaired": "repaired, with a bound past the limit",
    "faulty": "a fault",
    "unjudged": "not judged",
}
"""Each one's CSS class and meaning. Data in the first two can be used."""


@dataclass(frozen=True)
class Strip:
    paths: dict[str, str]
    """For each of its states, boxes of height 1 between 0 and 1000."""
    usable: str


def strip_of(trace: Trace, pmu: int) -> Strip:
    """Where a bucket of time holds several windows, the worst of them counts."""
    verdict, bound = trace.verdict[:, pmu], trace.bound_rad[:, pmu]
    state = (verdict == Verdict.SPOOFED) + 2 * (bound > STANDARD_LIMIT_RAD)
    state = np.where(verdict == Verdict.FAULT, 4, np.where(np.isinf(bound), 5, state))
    step_ns = int(np.median(np.diff(trace.first_ns))) if len(state) > 1 else NS
    has_gap = np.append(True, trace.first_ns[1:] - trace.last_ns[:-1] > 3 * step_ns)
    ends_ns = np.where(np.roll(has_gap, -1), trace.last_ns, np.roll(trace.first_ns, -1))
    start_ns, length_ns = trace.first_ns[0], max(trace.last_ns[-1] - trace.first_ns[0], 1)

    def runs(values: np.ndarray) -> list[tuple[int, int, int]]:
        firsts = np.flatnonzero(has_gap | (np.diff(values, prepend=-1) != 0))
        lasts = np.append(firsts[1:], len(values)) - 1
        return list(zip(values[firsts], trace.first_ns[firsts], ends_ns[lasts], strict=True))

    paths: dict[str, str] = {}
    for own, first_ns, last_ns in runs(state):
        name, left = list(STATES)[own], (first_ns - start_ns) / length_ns * 1000
        width = max((last_ns - first_ns) / length_ns * 1000, 2)  # So that one window still shows.
        paths[name] = paths.get(name, "") + f"M{left:.1f} 0h{width:.1f}v1h-{width:.1f}Z"
    is_one_day = iso_time(start_ns)[:10] == iso_time(trace.last_ns[-1])[:10]
    shown = slice(11, 19) if is_one_day else slice(5, 16)
    spans = [
        " to ".join(iso_time(own)[shown].replace("T", " ") for own in ends)
        for is_usable, *ends in runs(1 * (state < 2))
        if is_usable
    ]
    return Strip(paths, "throughout" if (state < 2).all() else listed(spans, 3) or "never")
