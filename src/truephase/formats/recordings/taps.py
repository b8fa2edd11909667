"""A tap: some of a stream's columns, on their way into the table of all streams."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from truephase.arrays import Floats, Ints
from truephase.formats.recordings.grids import Grid, carried
from truephase.formats.recordings.stream import ALWAYS, Span, Stream

_MOST_JITTER_NS = 20_000_000


def same_instant_ns(periods_ns: Sequence[int]) -> int:
    """Return how close two senders' times must be to count as one instant."""
    return min([period // 8 for period in periods_ns if period] + [_MOST_JITTER_NS])


class Link(NamedTuple):
    """Where one column of a stream goes in the merged table, and by what it is multiplied."""

    target: int
    column: int
    scale: float = 1.0
    is_angle: bool = False


@dataclass(frozen=True, eq=False)
class Tap:
    stream: Stream
    links: list[Link]
    grid: Grid | None = None
    """Stamps further from this than `slack_ns` are moved onto it."""
    slack_ns: int = 0
    is_sparse: bool = False
    """Rows in which all its columns are empty are another PMU's."""

    @property
    def chosen(self) -> list[int]:
        return [link.column for link in self.links]

    @property
    def targets(self) -> list[int]:
        return [link.target for link in self.links]

    @property
    def period_ns(self) -> int:
        return (self.grid if self.grid and self.is_sparse else self.stream.outline).period_ns

    @property
    def span(self) -> Span:
        """Holds every time that it gives."""
        outline, reach_ns = self.stream.outline, self.grid.period_ns if self.grid else 0
        return outline.first_ns - reach_ns, outline.last_ns + reach_ns + 1

    def blocks(self, span: Span) -> Iterator[tuple[Ints, Floats]]:
        last_ns = ALWAYS[0]
        for times, values in self.stream.blocks(self.chosen, self._widened(span)):
            if any(link.scale != 1 for link in self.links):
                values = values * np.array([link.scale for link in self.links], values.dtype)
            if self.is_sparse:
                has_values = np.isfinite(values).any(axis=1)
                times, values = times[has_values], values[has_values]
            if self.grid is not None and times.size:
                times, values = self._on_grid(self.grid, times, values, last_ns, span)
            if times.size:
                last_ns = int(times[-1])
                yield times, values

    def _widened(self, span: Span) -> Span:
        reach_ns = self.grid.period_ns // 2 if self.grid else 0
        return max(span[0] - reach_ns, ALWAYS[0]), min(span[1] + reach_ns, ALWAYS[1])

    def _on_grid(
        self, grid: Grid, times: Ints, values: Floats, last_ns: int, span: Span
    ) -> tuple[Ints, Floats]:
        lag_ns, notes = times - grid.nearest(times), self.stream.notes
        lag_ns[np.abs(lag_ns) <= self.slack_ns] = 0
        instants = times - lag_ns
        inside = (instants >= span[0]) & (instants < span[1])
        if lag_ns.any():
            values, angles = values.copy(), [k for k, own in enumerate(self.links) if own.is_angle]
            if angles:
                values[:, angles] = carried(values[:, angles], times, lag_ns)
            moved = inside & (np.abs(lag_ns) > same_instant_ns([grid.period_ns]))
            notes.flag("frames stamped off the reporting grid, and moved onto it", moved)
            before = np.maximum.accumulate(np.append(last_ns, instants[:-1]))
            crowded = inside & (instants <= before + self.slack_ns)
            notes.drop("a second frame at one reporting instant", crowded)
            inside &= ~crowded
        return (instants, values) if inside.all() else (instants[inside], values[inside])
