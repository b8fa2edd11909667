"""Judge the clocks row by row against what has been learned, and learn from the rows in turn.

Between two lessons the weights stand still, so all the rows up to the next lesson are tested at
once. The first row at which something happens ends that batch. Lessons fall at rows that the data
alone decides, so the result does not depend on how the rows arrive.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from truephase.arrays import NS, Bools, Floats
from truephase.clocks.assessment import Verdict
from truephase.cycles.dating import KEPT_S, Grid
from truephase.events.episodes import Episode
from truephase.measurements.phases import Phases
from truephase.measurements.spec import Flows
from truephase.tracking import anchoring, lessons
from truephase.tracking.assumptions import LEAST_FRAMES
from truephase.tracking.baseline import Baseline
from truephase.tracking.counting import CycleCounter
from truephase.tracking.decisions import Decisions, decide
from truephase.tracking.drift import Drift
from truephase.tracking.evidence import Criteria, Evidence, weigh
from truephase.tracking.limits import limits_of
from truephase.tracking.memory import Memory
from truephase.tracking.noise import SPANS
from truephase.tracking.opening import (
    LOOK_AHEAD,
    Onset,
    find_onset,
    moved_with_the_rest,
    open_episodes,
)
from truephase.tracking.rows import Rows
from truephase.tracking.signature import Signature
from truephase.tracking.slips import open_slips
from truephase.tracking.wrong import WrongClocks

_LESSON_ROWS = (4, 64)  # From the first lessons to the usual; one costs as much as 60 rows' tests.
_LESSON_NS = 180 * NS  # Sparse rows get a lesson this often, if there are 16 of them.
_WARM_UP_SAMPLES, _WARM_UP_VARIANCE = 6, 0.01**2
"""With no model, nothing is known of the noise at first but that it is within the standard's 1%."""
_GAP_SPACINGS, _LEAST_GAP_S = 10, 30.0  # Across a longer gap, no step can be told from drift.
_MISSING_MARGIN = 4.0  # The scatter holds only the quicker half, in sigma, of what a channel says.


@dataclass(eq=False)
class Clocks:
    signature: Signature
    pmu_names: tuple[str, ...]
    trusted: Bools
    frame_variance: Floats
    """Of each PMU's offset in one frame, as the site file states it."""
    limit: float
    """In sigmas."""
    memory: Memory
    frequency_hz: float
    phases: Phases
    flows: Flows | None
    """As the site file states them."""
    known_clean: bool = False
    """Whether the user vouches for the clocks, so that any level may be learned."""
    wrong: WrongClocks = field(init=False)
    progress: list[tuple[int, float]] = field(default_factory=list)
    """When the least lasting step that can be found last fell by a fifth, and to what."""
    _criteria: Criteria | None = None

    def __post_init__(self) -> None:
        self.wrong = WrongClocks(len(self.pmu_names))

    def feed(self, new: Rows, phases: Phases, ended: list[Episode], *, last: bool) -> Decisions:
        """Return the decisions on the next rows. Without `last`, a few may wait for later ones."""
        memory, parts, room = self.memory, list[Decisions](), _LESSON_ROWS[1] + LOOK_AHEAD
        self.phases = self.phases.followed_by(phases)
        if len(new) and not memory.clear_since_ns:
            memory.clear_since_ns = [int(new.first_ns[0])] * len(self.pmu_names)
        while len(new) or memory.judged < len(memory.rows):
            wanted = max(room - (len(memory.rows) - memory.judged), 0)
            memory.rows, new = memory.rows.followed_by(new[:wanted]), new[wanted:]
            if not self._advance(parts, ended, last=last and not len(new)):
                break
        if memory.judged:
            kept_ns = int(memory.rows.last_ns[memory.judged - 1]) - round(KEPT_S * NS)
            self.phases = self.phases.between(kept_ns, 2**62)
        return Decisions.joined(parts, len(self.pmu_names))

    @property
    def criteria(self) -> Criteria:
        """What the tests go by at present."""
        if self._criteria is None:
            baseline, noise = self.memory.baseline, self.memory.baseline.noise
            stated, wander = self.frame_variance / max(baseline.frames, 1), np.array(np.inf)
            slow = self.memory.rows.slow_variance[: self.memory.judged + 1][-_LESSON_ROWS[1] :]
            if baseline.has_model and len(slow):
                wander = 2 * slow.max(axis=0)  # The anchor's share and the row's.
            stated = np.where(self.unlearned, np.maximum(stated, _WARM_UP_VARIANCE), stated)
            likeliest = noise.likeliest(stated)
            variance = baseline.long_run_variance(likeliest * noise.activity)
            self._criteria = Criteria(
                self.signature,
                baseline,
                baseline.regression(self.signature, variance, trusting=False),
                self.trusted,
                self.limit,
                noise.bound(stated, wander, self.limit, baseline.spacing_s),
                likeliest,
                variance,
                Drift.of(self.signature, baseline, self.trusted, self.flows),
            )
        return self._criteria

    @property
    def unlearned(self) -> Bools:
        """The PMUs of which too little is known to call them clean."""
        baseline = self.memory.baseline
        return np.asarray((baseline.noise.samples[0] < _WARM_UP_SAMPLES) & (not baseline.has_model))

    def remember(self, memory: Memory) -> None:
        self.memory, self._criteria = memory, None

    def learn_the_rest(self) -> None:
        """Learn all that has been judged, since no more rows will come."""
        memory = self.memory
        if memory.judged > memory.studied and not memory.is_unsettled:
            self._learn(memory.rows, weigh(self.criteria, memory.rows, memory.studied))
        while memory.baseline.waiting:
            lessons.learn_lesson(self.criteria, memory.baseline.waiting.pop(0))
        self._criteria = None

    def _advance(self, parts: list[Decisions], ended: list[Episode], *, last: bool) -> bool:
        """Judge rows up to the first at which something happens; return False to wait for more."""
        memory = self.memory
        self._adopt()
        rows, start = self._prepared(), memory.judged
        evidence, lesson = weigh(self.criteria, rows, memory.studied), self._next_lesson(rows)
        if memory.is_unsettled:
            anchoring.look_within_break(self.criteria, rows, evidence)
        stop = min(start + anchoring.rows_until_fresh(memory), lesson)
        tested = slice(start - memory.studied, stop - memory.studied)
        failed = (evidence.score[:, tested] > self.limit**2).any(axis=0)
        breaks = anchoring.find_breaks(memory, evidence)[tested]
        alarms = (failed & ~rows.suspended[start:stop]).any(axis=1) | breaks
        alarm = start + int(np.append(alarms, True).argmax())
        if alarm > start:
            parts.append(self._decide(rows, evidence, slice(start, alarm), ended))
        if memory.judged == lesson and memory.is_unsettled:
            steady = self.wrong.expected_rad(memory, self._grid())
            anchoring.settle_break(self.criteria, memory, rows, evidence, steady, self.wrong.marked)
            self._criteria = None
        elif memory.judged == lesson:
            if not (self._open_slips(evidence) or self._start_over()):
                self._learn(rows, evidence)
        elif alarm == start and breaks[0]:
            lessons.study(
                self.criteria,
                rows,
                evidence,
                slice(memory.studied, start),
                self.wrong.bearings(memory, self._grid()),
            )
            anchoring.begin_break(self.criteria, memory, rows, evidence)
            self._criteria = None
        elif alarm == start:
            return self._open(rows, evidence, parts, ended, last=last)
        return True

    def _adopt(self) -> None:
        memory = self.memory
        if anchoring.adopt(self.criteria, memory, self.wrong.held_rad, self.wrong.marked):
            self._criteria, row = None, memory.rows[memory.judged :]
            if not self.known_clean:
                variance = lessons.model_variance(row.slow_variance[0], row.standing_variance[0])
                variance += self.frame_variance / row.frames[0]
                lessons.check_model(self.criteria, variance, np.isfinite(row.rotation_rad[0]))

    def _prepared(self) -> Rows:
        """Return the rows, with the missing values of those still to be judged filled in."""
        memory, baseline = self.memory, self.memory.baseline
        rows, first = memory.rows, max(memory.judged, 1)
        if baseline.rows and not self.unlearned.all():  # Short clips have little else to teach.
            gap_ns = max(_GAP_SPACINGS * baseline.spacing_s, _LEAST_GAP_S) * NS
            gaps = np.abs(rows.first_ns[first:] - rows.last_ns[first - 1 : -1]) > gap_ns
        else:
            gaps = np.zeros(len(rows) - first, bool)
        new = rows[memory.judged :]
        new = replace(
            new,
            suspended=new.suspended | self.wrong.marked,
            calm=new.calm & (not memory.is_unsettled),
            opens_run=new.opens_run
            | np.append([False] * (first - memory.judged), gaps).astype(bool),
        )
        if elsewhen := self.wrong.elsewhen(memory, self.frequency_hz):
            new.values = np.where(self.signature.operating_point_of(elsewhen), np.nan, new.values)
        if np.isnan(new.values).any():
            deviation = self.signature.deviation(new.values, baseline.anchor)
            deviation, added = self.criteria.regression.filled(deviation, np.isnan(baseline.anchor))
            new.values = baseline.anchor + deviation
            new.gap_variance = _MISSING_MARGIN * added / max(baseline.rows, 1) * new.measured
        return rows[: memory.judged].followed_by(new)

    def _next_lesson(self, rows: Rows) -> int:
        """Return the row before which the next lesson falls, which may be beyond these."""
        memory = self.memory
        if memory.is_unsettled:
            return memory.studied + anchoring.BREAK_ROWS
        count = np.arange(1, len(rows) - memory.studied + 1)
        elapsed_ns = rows.last_ns[memory.studied :] - rows.first_ns[memory.studied]
        most = SPANS[2] if self.criteria.drift.is_wide else _LESSON_ROWS[1]
        due = count >= np.clip(memory.since_start // 2, _LESSON_ROWS[0], most)
        due |= (count >= SPANS[2]) & (elapsed_ns >= _LESSON_NS)
        return max(memory.studied + int(np.append(due, True).argmax()) + 1, memory.judged)

    def _decide(
        self, rows: Rows, evidence: Evidence, span: slice, ended: list[Episode]
    ) -> Decisions:
        memory = self.memory
        counters, values = self.wrong.counters(memory), memory.rows.values[span]
        decided = decide(
            self.criteria, rows, evidence, span, counters, self.unlearned, self._grid(), values
        )
        ended += self.wrong.close(memory)
        memory.judged += len(decided)
        memory.rows = rows[: memory.judged].followed_by(memory.rows[memory.judged :])
        return decided

    def _open_slips(self, evidence: Evidence) -> bool:
        """Open an episode for each clock that slipped in rows that were called clean, if any."""
        opened = open_slips(self.criteria, self.memory, evidence, self._grid(), self.pmu_names)
        self.wrong.open(opened, self.memory)
        if opened and len(self.wrong.followers) > 1 and (self.wrong.marked != self.trusted).all():
            self.wrong.note_together()
        return bool(opened)

    def _open(
        self,
        rows: Rows,
        evidence: Evidence,
        parts: list[Decisions],
        ended: list[Episode],
        *,
        last: bool,
    ) -> bool:
        """Look into the alarm at the next row; return False if that needs rows still to come."""
        memory, baseline, row = self.memory, self.memory.baseline, self.memory.judged
        onset = find_onset(self.criteria, rows, evidence, self._grid(), row)
        if onset.lasts is None and not last:
            return False
        young = not baseline.anchor_rows and 0 < rows.frames[:row].sum() < LEAST_FRAMES
        if young and not baseline.anchor_doubt.any():  # The anchor itself may have been the spike.
            baseline.anchor[:] = baseline.anchor_rotation_rad[:] = np.nan
            baseline.origin_ns = 0
        elif onset.lasts and (returned := self._returned(onset))[1].any():
            baseline.unlearn(self.signature, returned[1], -onset.level_rad)
            memory.rows.opens_run[row] = True
        elif onset.lasts:
            if self.criteria.drift.is_wide and not onset.is_level:
                onset = self._from_the_step(onset)
            opened = open_episodes(self.criteria, rows, evidence, onset, row, self.pmu_names)
            for pmu, follower in opened.items():
                follower.episode.may_be_return = bool(returned[0][pmu])
            counters = {pmu: CycleCounter(pmu, opened[pmu], memory) for pmu in opened}
            self.wrong.open(counters, memory)
            if moved_with_the_rest(self.criteria, evidence, onset, row, self.wrong.marked):
                self.wrong.note_together()
        elif onset.moved.any():
            memory.rows.suspended[row] |= onset.moved
            if onset.lasts is None:
                rows = self._prepared()
                evidence = weigh(self.criteria, rows, memory.studied)
                parts.append(self._decide(rows, evidence, slice(row, row + 1), ended))
                parts[-1].verdict[:, onset.moved] = Verdict.UNKNOWN
        elif memory.rows.opens_run[row] or onset.is_level:
            memory.rows.suspended[row] |= onset.failed
        else:  # A step back to the learned level, from an offset too small to have been flagged.
            memory.rows.opens_run[row] = True
        return True

    def _from_the_step(self, onset: Onset) -> Onset:
        """Put the levels where they stood just before a step: flows move them all the time."""
        strayed_rad = onset.level_rad - onset.step_rad
        self.memory.baseline.unlearn(self.signature, onset.moved, -strayed_rad)
        return replace(onset, level_rad=onset.step_rad, offset_rad=onset.offset_rad - strayed_rad)

    def _returned(self, onset: Onset) -> tuple[Bools, Bools]:
        """Mark the PMUs whose steps may have put them right, and those whose steps surely did."""
        now_ns = int(self.memory.rows.first_ns[self.memory.judged])
        sound = ~self.wrong.marked & self.signature.has_angle(
            np.isfinite(self.memory.baseline.origin)
        )
        step_rad = np.where(onset.moved & (not onset.is_level), onset.level_rad, 0)
        return lessons.undoes_drift(self.criteria, now_ns, sound, step_rad)

    def _grid(self) -> Grid:
        since_ns, unlocked = (
            self.memory.clear_since_ns,
            self.memory.rows.unlocked[self.memory.judged - 1],
        )
        sound = np.flatnonzero(~self.wrong.marked & ~unlocked).tolist()
        in_step = self.memory.in_step if self.criteria.drift.is_wide else None
        return Grid(self.phases, self.frequency_hz, {pmu: since_ns[pmu] for pmu in sound}, in_step)

    def _start_over(self) -> bool:
        """Forget all that was learned with a clock that has proved to be shifted from the start."""
        memory, followers = self.memory, self.wrong.followers.items()
        misled = {pmu for pmu, follower in followers if follower.episode.from_the_start}
        if misled <= set(memory.known_shifted):
            return False
        memory.known_shifted = sorted({*memory.known_shifted, *misled})
        memory.baseline, self._criteria = Baseline.blank(self.signature), None
        memory.sudden, memory.since_start = None, 0
        memory.keep_last(0)
        return True

    def _learn(self, rows: Rows, evidence: Evidence) -> None:
        memory, span = self.memory, slice(self.memory.studied, self.memory.judged)
        lessons.study(
            self.criteria, rows, evidence, span, self.wrong.bearings(memory, self._grid())
        )
        memory.since_start += span.stop - span.start
        anchoring.end_probation(self.criteria, memory, self.wrong.marked)
        self._criteria = None
        sound = ~self.wrong.marked & self.signature.has_angle(np.isfinite(memory.baseline.anchor))
        now_ns = int(rows.last_ns[span.stop - 1])
        lessons.learn_levels(self.criteria, now_ns, sound, limited=not self.known_clean)
        memory.keep_last(int(SPANS.max()))
        if not self.unlearned[sound].any():
            least = float(np.median(limits_of(self.criteria).lasting_rad))
            if not self.progress or least < 0.8 * self.progress[-1][1]:
                self.progress.append((now_ns, least))
