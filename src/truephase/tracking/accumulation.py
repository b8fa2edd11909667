"""Follow one PMU's offset from window to window, adding up the evidence."""

import math
from dataclasses import dataclass, field

import numpy as np

from truephase.arrays import Bools, Floats, Ints
from truephase.tracking.episodes import LEAST_FRAMES, Episode

MEMORY_ROWS = 1024
_SPANS = 2 ** np.arange(11)
_JUMP_SIGMAS = 4.5
_QUIET_SHARE = 0.5
_QUIET_ROWS = 3
_LEAST_MEMORY = 8


@dataclass(frozen=True, eq=False)
class Series:
    """One PMU's usable rows in a block."""

    first_ns: Ints
    last_ns: Ints
    frames: Ints
    offset_rad: Floats
    variance: Floats
    """Of the random part of the error."""
    lasting_limit_rad: Floats
    together: Bools


@dataclass
class Accumulator:
    """Plain values only, so that it can be stored and carried on after a restart.

    While the clock is clean, the means over the last 1, 2, 4, ... 1024 rows are each tested
    against `limit` times their random error, combined with the lasting limit. Once one fails, a
    running level is followed until it is back under half that, or steps back to under all of it:
    a standing error may keep a clean clock's level between the two.
    """

    pmu: str
    limit: float
    history: list[list[float]] = field(default_factory=list)
    """[offset, variance, frames] of recent clean rows."""
    history_ns: list[int] = field(default_factory=list)
    episode: Episode | None = None
    level_rad: float = 0.0
    averaged: int = 0
    memory: int = 0
    quiet_rows: int = 0
    stepped_back: bool = False

    def feed(self, series: Series, ended: list[Episode]) -> Bools:
        """Return which rows lie in an episode; episodes that end are added to `ended`."""
        inside = np.zeros(len(series.first_ns), bool)
        row = 0
        while row < inside.size:
            if self.episode is None:
                row = self._watch(series, row)
            else:
                row = self._follow(self.episode, series, row, inside, ended)
        return inside

    def _watch(self, series: Series, start: int) -> int:
        """Open an episode at the first row whose evidence suffices; return that row."""
        rows = slice(start, start + MEMORY_ROWS)
        new = np.stack([series.offset_rad[rows], series.variance[rows], series.frames[rows]], 1)
        known = len(self.history)
        table = np.concatenate([np.reshape(self.history, (known, 3)), new])
        sums = np.concatenate([np.zeros((1, 2)), np.cumsum(table[:, :2], axis=0)])
        ends = np.arange(known + 1, len(table) + 1)[:, None]
        spans = np.minimum(_SPANS, ends)
        total, variance = np.moveaxis(sums[ends] - sums[ends - spans], 2, 0)
        allowed = (series.lasting_limit_rad[rows, None] * spans) ** 2 + self.limit**2 * variance
        failed = total**2 > allowed
        found = bool(failed.any())
        count = int(failed.any(axis=1).argmax()) if found else len(new)
        self.history += new[:count].tolist()
        self.history_ns += series.first_ns[rows][:count].tolist()
        if found:
            span = int(spans[count, failed[count].argmax()])
            self._open(table[: known + count + 1], int(series.first_ns[start + count]), span)
        del self.history[:-MEMORY_ROWS], self.history_ns[:-MEMORY_ROWS]
        return start + count

    def _open(self, table: Floats, now_ns: int, span: int) -> None:
        """Date the onset at the likeliest change of level; the last row of `table` is now."""
        total, variance = np.cumsum(table[::-1, :2][:MEMORY_ROWS], axis=0).T
        earlier, baseline = int((total**2 / variance).argmax()), 0.0
        if total.size > 1:
            # A standing error keeps the level before the change away from zero.
            after = np.arange(1, total.size)
            before = total.size - after
            old = (total[-1] - total[:-1]) / before
            spread = variance[:-1] / after**2 + (variance[-1] - variance[:-1]) / before**2
            evidence = (total[:-1] / after - old) ** 2 / np.maximum(spread, 1e-18)
            if evidence.max() > _JUMP_SIGMAS**2:
                earlier = int(evidence.argmax())
                baseline = float(np.median(table[: -1 - earlier, 0][: max(30, len(table) // 2)]))
        times = [*self.history_ns, now_ns]
        onset = times[-1 - earlier]
        self.episode = Episode(self.pmu, "spoofed", onset, now_ns, times[-MEMORY_ROWS:][0], now_ns)
        self.episode.baseline_rad = baseline
        for time_ns, (offset, own, frames) in zip(
            times[-1 - earlier : -1], table[-1 - earlier : -1].tolist(), strict=True
        ):
            self.episode.add_point(time_ns, offset, own)
            self.episode.frames += int(frames)
        self.level_rad, self.averaged = float(total[earlier] / (earlier + 1)), earlier + 1
        self.memory, self.quiet_rows, self.stepped_back = max(_LEAST_MEMORY, 2 * span), 0, False
        self.history, self.history_ns = [], []

    def _follow(
        self, episode: Episode, series: Series, start: int, inside: Bools, ended: list[Episode]
    ) -> int:
        """Follow the open episode; return the row after its last."""
        columns = (values[start : start + 256].tolist() for values in vars(series).values())
        row = start
        for first_ns, last_ns, frames, offset, variance, lasting, together in zip(
            *columns, strict=True
        ):
            change = math.remainder(offset - self.level_rad, math.tau)
            jump = _JUMP_SIGMAS**2 * variance * (1 + 1 / self.averaged)
            self.averaged = 1 if change**2 > jump else min(self.averaged + 1, self.memory)
            if change**2 > jump:
                self.stepped_back = abs(offset) < abs(self.level_rad) / 2
            self.level_rad = math.remainder(self.level_rad + change / self.averaged, math.tau)
            spread = variance / self.averaged
            row += 1
            share = 1.0 if self.stepped_back else _QUIET_SHARE
            if self.level_rad**2 < share**2 * (lasting**2 + self.limit**2 * spread):
                self.quiet_rows += 1
                if self.quiet_rows >= _QUIET_ROWS:
                    ended.append(episode)
                    self.episode = None
                    break
                continue
            inside[row - 1], self.quiet_rows = True, 0
            self.stepped_back &= self.averaged < _LEAST_MEMORY
            episode.end_ns = last_ns
            episode.frames += frames
            episode.together_frames += frames * together
            episode.add_point((first_ns + last_ns) // 2, offset, variance)
            lone = self.averaged * frames < LEAST_FRAMES  # It may be a spike; others go first.
            episode.note_level(self.level_rad, math.sqrt(spread) + math.tau * lone)
        return row
