"""Episodes as runs of the verdict `spoofed`, where each window is judged with no memory."""

import numpy as np

from truephase.clocks.assessment import Assessment, Verdict
from truephase.events.episodes import Episode

_POINTS_A_RUN = 64  # Enough to name a shape.


def follow_runs(
    names: tuple[str, ...],
    assessment: Assessment,
    open_runs: dict[str, Episode],
    ended: list[Episode],
) -> None:
    """Extend, open and close the runs of each PMU. A row that was not judged changes nothing."""
    windows, verdict = assessment.windows, assessment.verdict
    for pmu in np.flatnonzero(
        (verdict == Verdict.SPOOFED).any(axis=0) | [n in open_runs for n in names]
    ):
        name, rows = names[pmu], np.flatnonzero(verdict[:, pmu] != Verdict.UNKNOWN)
        spoofed = verdict[rows, pmu] == Verdict.SPOOFED
        for run in np.split(rows, np.flatnonzero(np.diff(spoofed)) + 1) if rows.size else ():
            if verdict[run[0], pmu] != Verdict.SPOOFED:
                ended += filter(None, [open_runs.pop(name, None)])
                continue
            started = Episode.at(name, "spoofed", int(windows.first_ns[run[0]]))
            episode = open_runs.setdefault(name, started)
            episode.extend(int(windows.last_ns[run[-1]]), int(windows.frames[run].sum()))
            offsets = assessment.offset_rad[:, pmu]
            episode.note_level(float(offsets[run[np.abs(offsets[run]).argmax()]]), 0.0)
            for row in run[:: 1 + run.size // _POINTS_A_RUN].tolist():
                variance = float(assessment.sigma_rad[row, pmu]) ** 2
                episode.add_point(int(windows.first_ns[row]), float(offsets[row]), variance)
