"""Judge a stream of assessments as they come, with no knowledge of later ones."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from truephase.arrays import NS, Bools, Floats
from truephase.clocks.assessment import Assessment
from truephase.clocks.method import Settings
from truephase.cycles.corrections import Shift
from truephase.cycles.watch import CycleWatch
from truephase.events.episodes import LEAST_FRAMES, Event
from truephase.events.health import Condition, Health
from truephase.events.log import EventLog
from truephase.measurements.overrides import InForce, Overrides
from truephase.measurements.site import Site
from truephase.tracking import state
from truephase.tracking.carrying import carried
from truephase.tracking.decisions import Decisions, as_assessed, decide
from truephase.tracking.earlier_formats import read_episodes, read_learning
from truephase.tracking.estimate import Estimate
from truephase.tracking.filter import Filter, Memory
from truephase.tracking.head_start import head_start
from truephase.tracking.intake import Intake, late_in, set_aside, setup_of
from truephase.tracking.judgement import Judgement
from truephase.tracking.outputs import Tracked
from truephase.tracking.pooling import Rows

_PASSED_WINDOWS = 256  # More than the filter judges at once; the rest need not be copied for it.


class Tracker:
    """Remembers the feeder and each PMU's episodes from block to block."""

    def __init__(
        self,
        site: Site,
        settings: Settings,
        angle_sigma_rad: Floats,
        learned: state.Learned | None,
        *,
        remembers: bool,
    ) -> None:
        """Without `remembers`, each row's verdict and correction are its own."""
        self.site, self.settings, self.remembers = site, settings, remembers
        self.setup = setup_of(site, settings, angle_sigma_rad)
        self.log = EventLog(
            site.pmu_names,
            site.channels.trusted,
            site.frequency_hz,
            Health.blank(site.channels),
            remembers,
            1 if settings.window_s else LEAST_FRAMES,
        )
        self.overrides = Overrides(site.pmu_names)
        self._overruled_before_ns = self.overrides.at(0).overruled_before_ns
        self._start(learned or state.Learned(state.table_of(self._no_rows)))

    @property
    def _no_rows(self) -> Rows:
        return state.rows_from(None, self.setup.variables)

    @property
    def estimate(self) -> Estimate | None:
        return self.filter.estimate

    def _start(self, learned: state.Learned) -> None:
        variables, site = self.setup.variables, self.site
        vouched, rows, latest = (
            state.rows_from(table, variables)
            for table in (learned.vouched, learned.rows, learned.latest)
        )
        noise = state.noise_from(learned.noise, variables)
        self.filter = Filter(
            self.setup, Memory(rows, latest, learned.unused, learned.changes, noise)
        )
        self.intake = Intake(site, self.setup, vouched)
        self.intake.centring.carry_on(variables, Rows.joined([rows, latest]).values, learned.moves)
        self.cycles = self.new_cycle_watch()
        self.cycles.in_step = set(learned.in_step)
        self._waiting: tuple[Assessment, Bools] | None = None
        """The rows that have not been given out, and which PMUs are faulty in them;"""
        self._decided: list[Decisions] = []
        """the first of those, which wait for the rest of their window;"""
        self._unjudged = self._no_rows
        """and the others."""
        self._shifts: list[Shift] = []

    def new_cycle_watch(self) -> CycleWatch:
        is_vouched = self.site.has_model or bool(len(self.intake.vouched))
        return CycleWatch(self.setup.trusted, self.site.frequency_hz, is_vouched)

    def feed(self, assessment: Assessment | None, *, last: bool = False) -> Tracked | None:
        """Return the windows that can now be decided, if any.

        A change that may be a spike waits for two more rows, unless this is the `last`.
        """
        if assessment is not None:
            self._take(assessment)
        if self._waiting is None:
            return None
        assessment, faulty = self._waiting
        while len(self._unjudged) and self._judge(assessment, last=last):
            pass
        if (count := sum(map(len, self._decided))) < len(assessment):
            count = int(np.flatnonzero(assessment.opens_window[: count + 1])[-1])
        if not count:
            return None
        decided, shifts = self._decided, self._shifts
        given = assessment, faulty, decided[0] if len(decided) == 1 else Decisions.joined(decided)
        self._decided, self._shifts, self._waiting = [], [], None
        if count < len(assessment):
            self._decided, self._waiting = [given[2][count:]], (assessment[count:], faulty[count:])
            given = assessment[:count], faulty[:count], given[2][:count]
        return Tracked.of(*given, shifts, self.log.take_events(), self.overrides)

    def _take(self, assessment: Assessment) -> None:
        memory = self.filter.memory
        if len(memory.latest) and assessment.windows.first_ns[0] <= memory.latest.last_ns[-1]:
            self._start(self.head_start())  # Time has gone back, but it is the same feeder.
        condition = self.condition_of(assessment)
        faulty = condition.faulty
        if self.remembers:
            self._unjudged = Rows.joined([self._unjudged, self.intake.rows(assessment, condition)])
            self.cycles.hear(assessment.phases)
        else:
            faulty = assessment.causes.astype(bool)
            self._decided.append(as_assessed(assessment))
            self.follow(self._decided[-1], assessment)
        if self._waiting is not None:
            assessment = Assessment.joined(self._waiting[0], assessment)
            faulty = np.concatenate([self._waiting[1], faulty])
        self._waiting = assessment, faulty

    def condition_of(self, assessment: Assessment) -> Condition:
        """Follow the channels' health through the next windows."""
        channels, health, parts = self.site.channels, self.log.health, []
        for span, in_force in self.overrides.spans(assessment.windows.first_ns):
            before_ns = in_force.overruled_before_ns
            for pmu in (before_ns > self._overruled_before_ns).nonzero()[0].tolist():
                self.log.ended += health.start_afresh(channels, pmu, int(before_ns[pmu]))
            self._overruled_before_ns = before_ns
            parts.append(health.feed(channels, assessment[span], self.log.ended))
        return parts[0] if len(parts) == 1 else Condition.joined(parts)

    def decide(
        self, judged: Judgement, rows: Rows, fit: Assessment, cycles: CycleWatch, in_force: InForce
    ) -> Decisions:
        """Decide windows in all of which the same overrides are in force."""
        cycles.overrule(in_force.overruled_before_ns)
        judged = judged.excusing(in_force.in_maintenance)
        return decide(self.setup, judged, rows, fit.windows, cycles)

    def follow(self, decisions: Decisions, assessment: Assessment) -> None:
        """Pass decisions on to the episodes."""
        for span, in_force in self.overrides.spans(assessment.windows.first_ns):
            now_ns = int(assessment.windows.first_ns[span.start])
            self.log.overrule(in_force.overruled_before_ns, now_ns)
            own = decisions if span == slice(0, len(decisions)) else decisions[span]
            self.log.follow(own.for_events(assessment[span]))

    def _judge(self, waiting: Assessment, *, last: bool) -> bool:
        """Judge the next rows; return False if that needs rows that are still to come."""
        cycles, rows = self.cycles, self._unjudged[:_PASSED_WINDOWS]
        rows = self._set_aside(rows, cycles.late_s(rows.first_ns, rows.jump_rad))
        span, in_force = next(self.overrides.spans(rows.first_ns))
        self.filter.accept(in_force.accepted_ns, self.intake.vouched)
        most = min(cycles.windows_until_due, span.stop)
        judged = self.filter.advance(rows, self.intake.vouched, most, last=last)
        if judged is None:
            return False
        assert self.estimate is not None
        count, first = len(judged.offset_rad), len(waiting) - len(self._unjudged)
        assessment = waiting[first : first + count]
        self.estimate.brief(cycles)
        self._decided.append(self.decide(judged, rows[:count], assessment, cycles, in_force))
        self._unjudged = self._unjudged[count:]
        self.follow(self._decided[-1], assessment)
        for shift in cycles.shifts:
            self._reach_back(shift, int(rows.first_ns[0]))
        for shift in cycles.rough:
            if shift.first_ns < rows.first_ns[0]:
                self._revise(shift)
        self._shifts += cycles.shifts
        cycles.shifts, cycles.rough, cycles.doubts = [], [], []
        self.log.note_from_the_start(cycles.from_the_start)
        return True

    def _set_aside(self, rows: Rows, late_s: Floats) -> Rows:
        return set_aside(self.setup.variables, rows, late_s, self.settings.window_s)

    def _reach_back(self, shift: Shift, now_ns: int) -> None:
        """Tell the events and the filter of a count that overrules what they were told before."""
        if shift.withdraws:
            self.log.end_at(shift.pmu, self.cycles.frame_before(shift.first_ns))
        elif shift.first_ns < now_ns:
            span_ns, speed = (shift.first_ns, shift.last_ns), 2 * np.pi * self.site.frequency_hz
            last_s = shift.late_s + shift.drift_s_per_s * (shift.last_ns - shift.first_ns) / NS
            self.log.recount(shift.pmu, span_ns, (speed * shift.late_s, speed * last_s))
            self._revise(shift)

    def _revise(self, shift: Shift) -> None:
        self.filter.revise(lambda rows: self._set_aside(rows, late_in(rows, [shift])))

    def open_events(self, *, final: bool = False) -> list[Event]:
        """Return the episodes that have not ended. If `final`, those in a lull are over."""
        return self.log.open_events(final=final)

    def head_start(self) -> state.Learned:
        """Return what has been learned, as a calibration holds it."""
        vouched = self.intake.vouched
        return head_start(vouched, self.filter.latest_estimate(vouched), self.filter.accepted_ns)

    def save_episodes(self) -> bytes:
        """Return the open episodes as JSON. It is small enough to store with every window."""
        counts = {self.site.pmu_names[pmu]: own for pmu, own in self.cycles.counters.items()}
        open_ones = self.log.open, counts, self.log.health
        return state.OpenEpisodes(self.site.channel_names, *open_ones).as_json()

    def save_learning(self) -> bytes:
        """Return all that has been learned, as JSON."""
        memory = self.filter.judged_memory()
        learned = state.Learned(
            state.table_of(self.intake.vouched),
            state.table_of(memory.noise) if memory.noise else None,
            state.table_of(memory.rows),
            state.table_of(memory.latest),
            memory.unused,
            memory.changes,
            self.intake.centring.moves,
            sorted(self.cycles.in_step),
            self.site.channel_names,
            self.site.channels.trusted_names,
        )
        return state.LEARNED.dump_json((learned,))

    def restore(
        self,
        episodes: bytes | str,
        learning: bytes | str | None,
        *,
        moved: Collection[str] = (),
        scaled: Collection[str] = (),
        recalibrated: bool = False,
    ) -> bool:
        """Carry on from what was saved, for each PMU that is still in the site.

        Args:
            episodes: from `save_episodes`.
            learning: from `save_learning`, if there is any.
            moved: PMUs that now measure something else, and so are learned afresh.
            scaled: PMUs whose ratios have changed, of which only the angles are kept.
            recalibrated: whether this tracker's own calibration replaces the one in `learning`.

        Returns:
            Whether any learning was of use.
        """
        saved, channels = read_episodes(episodes), self.site.channels
        learned = None if learning is None else read_learning(learning)
        known = {name.rpartition(".")[0] for name in learned.channels} if learned else set()
        known = known.intersection(channels.pmu_names).difference(moved)
        if learned is not None and known:
            learned = carried(learned, channels, moved, scaled)
            if recalibrated:
                learned = replace(learned, vouched=state.table_of(self.intake.vouched))
            self._start(learned)
        clocks = saved.clocks.items()
        self.log.open = {name: own for name, own in clocks if name in channels.pmu_names}
        held = {name: own.offset_rad for name, own in self.log.open.items() if not own.lull}
        for pmu, name in enumerate(channels.pmu_names):
            if name in saved.counts:
                self.cycles.counters[pmu] = replace(saved.counts[name], pmu=pmu, other=None)
            if name in held and held.keys() - known:
                self.intake.held_rad[pmu] = held[name]
        if saved.health is not None:
            self.log.health = saved.health.carried(saved.channels, channels)
            for pmu, name in enumerate(channels.pmu_names):
                if name in moved or name in scaled:
                    self.log.health.start_afresh(channels, pmu, 0)
        return bool(known)
