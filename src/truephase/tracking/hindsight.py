"""Judge each window of a recording from the whole of it. The windows wait on disk meanwhile."""

import pickle
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from truephase.arrays import Bools, Ints
from truephase.clocks.assessment import Assessment
from truephase.cycles.corrections import MergedShifts, ShiftIndex
from truephase.cycles.watch import CycleWatch
from truephase.measurements.overrides import InForce
from truephase.threads import behind, mapped
from truephase.tracking.decisions import Decisions, amend
from truephase.tracking.estimate import Estimate
from truephase.tracking.head_start import head_start
from truephase.tracking.intake import late_in, set_aside
from truephase.tracking.judgement import Judgement
from truephase.tracking.outputs import Tracked
from truephase.tracking.pooling import Rows
from truephase.tracking.smoother import smoothed
from truephase.tracking.state import Learned
from truephase.tracking.tracker import Tracker

_BLOCK_CELLS = 1 << 16
"""Windows times channels. Every block is gone through many times, so small ones are joined."""

Item = TypeVar("Item")
Part = tuple[slice, InForce, Estimate]
"""Windows of a block in which the same overrides are in force."""


class _Spool(Generic[Item]):
    """A list in a temporary file that has no name, so that only this process can write to it."""

    def __init__(self, stack: ExitStack, folder: Path | None) -> None:
        self._file, self._places = stack.enter_context(tempfile.TemporaryFile(dir=folder)), [0]  # noqa: SIM115

    def append(self, item: Item) -> None:
        self._file.seek(self._places[-1])
        pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
        self._places.append(self._file.tell())

    def clear(self) -> None:
        self._places = [0]

    def __iter__(self) -> Iterator[Item]:
        for place in self._places[:-1]:
            self._file.seek(place)
            yield pickle.load(self._file)


def _ends(rows: Rows) -> tuple[int, int]:
    return int(rows.first_ns.min(initial=2**62)), int(rows.last_ns.max(initial=0))


def _judged(block: tuple[Rows, list[Part]]) -> tuple[Rows, list[tuple[Part, Judgement]]]:
    rows, parts = block
    return rows, [(part, part[2].judge(rows[part[0]])) for part in parts]


class Hindsight:
    """Uses a new `Tracker`'s intake and events, with the smoother in place of its filter."""

    def __init__(self, tracker: Tracker, stack: ExitStack, folder: Path | None = None) -> None:
        """The temporary files are made in `folder`, and go when `stack` is left."""
        self.tracker, tracker.log.longest_lull = tracker, np.inf  # No alarm waits on it here.
        self.estimate: Estimate | None = None
        self._writing = ExitStack()
        self._assessed = _Spool[tuple[Assessment, Bools]](stack, folder)
        self._rows, self._decided = _Spool[Rows](stack, folder), _Spool[Decisions](stack, folder)
        self._hand_over = stack.enter_context(self._writing).enter_context(behind())
        self._held: list[Assessment] = []
        self._count, self._aside = 0, ShiftIndex([])
        self._switched_rad = np.zeros(0)
        self._accepted_ns = tracker.filter.accepted_ns

    def add(self, assessment: Assessment) -> None:
        """Take the next whole windows."""
        self._held.append(assessment)
        if sum(own.windows.phasors.size for own in self._held) >= _BLOCK_CELLS:
            self._spool_held()

    def _spool_held(self) -> None:
        if not (held := self._held):
            return
        assessment, self._held = held[0], []
        if len(held) > 1:
            phases = assessment.phases.followed_by(*(own.phases for own in held[1:]))
            assessment = replace(Assessment.joined(*held), phases=phases)
        condition = self.tracker.condition_of(assessment)
        rows = self.tracker.intake.rows(assessment, condition)
        self._hand_over(self._rows.append, rows)
        self._switched_rad = np.append(self._switched_rad, rows.switched_rad[rows.switched_rad > 0])
        self._hand_over(self._assessed.append, (assessment, condition.faulty))
        self._count += len(assessment)

    def head_start(self) -> Learned:
        return head_start(self.tracker.intake.vouched, self.estimate, self._accepted_ns)

    def tracked(self) -> Iterator[Tracked]:
        """Yield all the windows, judged. The events come from the tracker's `open_events`."""
        self._spool_held()
        self._writing.close()
        if not self._count:
            return
        tracker = self.tracker
        cycles = self._judge()
        from_the_start = cycles.from_the_start
        if cycles.rough or not all(shift.withdraws for shift in cycles.shifts):
            # A PMU that showed other instants has misled the first estimate.
            cycles = self._judge()
        counted = tuple(cycles.shifts)
        index, doubts = ShiftIndex(counted), ShiftIndex(cycles.doubts)
        speed, first = 2 * np.pi * tracker.site.frequency_hz, True
        for (assessment, faulty), rows, decisions in zip(
            self._assessed, self._rows, self._decided, strict=True
        ):
            amend(decisions, rows, index.reaching(*_ends(rows)), tracker.setup.trusted, speed)
            tracker.follow(decisions, assessment)
            tracker.log.note_from_the_start(from_the_start)
            decisions.total_rad[late_in(rows, doubts.reaching(*_ends(rows))) != 0] = np.nan
            shifts = counted if first else ()
            yield Tracked.of(assessment, faulty, decisions, shifts, [], tracker.overrides)
            first = False

    def _blocks(self) -> Iterator[Rows]:
        variables, window_s = self.tracker.setup.variables, self.tracker.settings.window_s
        # A morning's first cloud stands out from the night, but not from the whole recording.
        least_rad = self.tracker.intake.centring.least_switching_rad(self._switched_rad)
        for rows in self._rows:
            rows.switched_rad[rows.switched_rad < least_rad] = 0
            late_s = late_in(rows, self._aside.reaching(*_ends(rows)))
            yield set_aside(variables, rows, late_s, window_s)

    def _accepted_blocks(self) -> Iterator[Rows]:
        angle_pmu = self.tracker.setup.variables.angle_pmu
        for rows in self._blocks():
            yield rows.without_angles(rows.first_ns[:, None] < self._accepted_ns, angle_pmu)

    def _estimate(self, accepted_ns: Ints) -> Estimate:
        """Return the estimate in which each PMU is taken as first seen at these times."""
        if self.estimate is None or (accepted_ns != self._accepted_ns).any():
            tracker, self._accepted_ns = self.tracker, accepted_ns
            self.estimate = None  # With thousands of PMUs, there is no room for two.
            angle_pmu, noise = tracker.setup.variables.angle_pmu, tracker.filter.memory.noise
            vouched = tracker.intake.vouched.without_angles(accepted_ns > 0, angle_pmu)
            self.estimate = smoothed(
                tracker.setup, vouched, noise, self._accepted_blocks, self._count
            )
            self.estimate.unseen_rad(np.arange(len(self.estimate.rows)))  # Not for each block.
        return self.estimate

    def _parts(self) -> Iterator[tuple[Rows, list[Part]]]:
        for rows in self._blocks():
            spans = self.tracker.overrides.spans(rows.first_ns)
            yield rows, [(span, own, self._estimate(own.accepted_ns)) for span, own in spans]

    def _judge(self) -> CycleWatch:
        """Decide every window, and return what the counts of cycles found."""
        tracker, cycles, self.estimate = self.tracker, self.tracker.new_cycle_watch(), None
        self._decided.clear()
        shifts, rough = MergedShifts(), MergedShifts()
        for (assessment, _), (rows, judged) in zip(
            self._assessed, mapped(_judged, self._parts()), strict=True
        ):
            cycles.hear(assessment.phases)
            parts = []
            for (span, in_force, estimate), own in judged:
                estimate.brief(cycles)
                parts.append(tracker.decide(own, rows[span], assessment[span], cycles, in_force))
            self._decided.append(Decisions.joined(parts))
            shifts.add(cycles.shifts)
            rough.add(cycles.rough)
            cycles.shifts, cycles.rough = [], []
        cycles.shifts, cycles.rough = shifts.in_order(), rough.in_order()
        self._aside = ShiftIndex([own for own in cycles.shifts if not own.withdraws] + cycles.rough)
        return cycles
