"""Episodes as runs of one verdict: faults, and spoofing where no evidence is added up."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from truephase.arrays import Bools, Ints
from truephase.clocks.assessment import Assessment
from truephase.tracking.episodes import Episode, Kind


@dataclass
class Runs:
    """Plain values only, so that it can be stored and carried on after a restart."""

    pmu: str
    kind: Kind
    bridged_rows: int
    """A run goes on across this many rows without the verdict."""
    episode: Episode | None = None
    gap_rows: int = 0

    def feed(
        self,
        assessment: Assessment,
        column: int,
        rows: Ints,
        marked: Bools,
        together: Bools,
        ended: list[Episode],
    ) -> None:
        """Take one PMU's usable `rows`, of which `marked` have the verdict."""
        hits = np.flatnonzero(marked)
        if not hits.size and self.episode is None:
            return
        gaps = np.diff(hits, prepend=-1 - self.gap_rows) - 1
        breaks = np.flatnonzero(gaps > self.bridged_rows)
        for index, run in enumerate(np.split(rows[hits], breaks)):
            if index:
                self._close(ended)
            if run.size:
                self._extend(assessment, column, run, together)
        self.gap_rows = int(rows.size - 1 - hits[-1]) if hits.size else self.gap_rows + rows.size
        if self.gap_rows > self.bridged_rows:
            self._close(ended)

    def _close(self, ended: list[Episode]) -> None:
        if self.episode is not None:
            ended.append(self.episode)
        self.episode = None

    def _extend(self, assessment: Assessment, column: int, run: Ints, together: Bools) -> None:
        start_ns = int(assessment.first_ns[run[0]])
        episode = self.episode or Episode(
            self.pmu, self.kind, start_ns, start_ns, start_ns, start_ns
        )
        self.episode, episode.end_ns = episode, int(assessment.last_ns[run[-1]])
        episode.frames += int(assessment.frames[run].sum())
        episode.together_frames += int(assessment.frames[run] @ together[run])
        offsets = np.nan_to_num(assessment.offset_rad[run, column])
        episode.note_level(float(offsets[np.abs(offsets).argmax()]), 0.0)
        if self.kind == "fault":
            for cause, count in Counter(assessment.causes[run, column].tolist()).items():
                if cause in episode.causes or len(episode.causes) < 64:
                    episode.causes[cause] = episode.causes.get(cause, 0) + count
            return
        for row in run[:: 1 + run.size // 64].tolist():
            variance = float(assessment.sigma_rad[row, column]) ** 2
            offset = float(assessment.offset_rad[row, column])
            episode.add_point(int(assessment.first_ns[row]), offset, variance)
