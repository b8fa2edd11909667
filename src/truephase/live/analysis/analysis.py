"""Judge one site's frames, for the relay to repair by and for the storage process to keep."""

import logging
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np

from truephase.arrays import NS, Floats, by_name, iso_time
from truephase.calibration.file import Calibration
from truephase.clocks.assessment import Verdict
from truephase.engine import Block, Engine
from truephase.errors import InputError, listed
from truephase.estimation.configurations import Configurations
from truephase.events.episodes import ONGOING, Event
from truephase.formats.meters.readings import read_meters
from truephase.formats.meters.status import read_status
from truephase.formats.recordings.plausibility import check_units
from truephase.live.analysis.clips import Clips
from truephase.live.analysis.file_watcher import FileWatcher
from truephase.live.analysis.fingerprints import differences, fingerprints
from truephase.live.analysis.restamped import Restamped, leap_event
from truephase.live.ipc.guidance import Guidance
from truephase.live.ipc.messages import (
    AnalysisConfig,
    Batch,
    Report,
    Saved,
    Taken,
)
from truephase.measurements.frames import Frames, MeterReadings, StatusChanges
from truephase.measurements.overrides import Override
from truephase.report.digest import REASONS, reasons_of
from truephase.report.profile import Profile, estimate_profile, worst_window

log = logging.getLogger("truephase")

_POLL_S = 0.5
_IDLE_S = 1.5
_PROFILE_EVERY_S, _PROFILE_SHARE = 5.0, 0.02  # And it takes no more than that share of the time.
_SAVE_LEARNING_S = 300.0  # It is a few hundred kB, and a level is learned no sooner.
_BREAK_NS = 30 * NS
_BRIEF_RUN_NS = 60 * NS


class Analysis:
    def __init__(
        self, brief: AnalysisConfig, calibration: Calibration | None, clock: Callable[[], float]
    ) -> None:
        self.brief, self._clock, self._overrides = brief, clock, brief.overrides
        site, options = brief.site, brief.options
        self.site, self._learned_under = site, fingerprints(site, calibration)
        if calibration is not None:
            calibration = calibration if site.is_file else calibration.including(site)
            calibration.error_model(site, options.calibration)
        self.calibration, must_read = calibration, brief.is_first
        meters, status = (options.meters, options.status) if site.has_model else (None, None)
        self.meters = FileWatcher(
            meters, partial(read_meters, site), MeterReadings.none(), clock(), must_read=must_read
        )
        self.status = FileWatcher(
            status, partial(read_status, site), StatusChanges.none(), clock(), must_read=must_read
        )
        self.engine, self._restamped = self._new_engine(), Restamped(site, brief.saved.jumps)
        self._restore(brief.saved)
        self._clips = Clips(site, self.engine.open_events())
        self._first_ns, self._judged_ns, self._fed_ns = brief.saved.first_ns, brief.saved.last_ns, 0
        self._rehearsal: Engine | None = None
        self._ended: list[Event] = []
        self._open_ids: set[str] = set()
        self._period_s = self._polled_at = self._profile_due = self._learning_due = 0.0
        self._frames_at: float | None = None
        self._units_problem: str | None = None
        self._units_checked = self._previewed = False

    def _new_engine(self) -> Engine:
        engine = Engine(
            self.site,
            meters=self.meters.content,
            status=self.status.content,
            calibration=self.calibration,
            settings=replace(self.brief.settings, voltages_every_s=None),
        )
        engine.overrule(self._overrides)
        return engine

    def _restore(self, saved: Saved) -> None:
        """Carry on with the open episodes, and with what was learned of each PMU."""
        if saved.episodes:
            changed = differences(saved.learned_under, self._learned_under)
            self.engine.tracker.restore(saved.episodes, saved.learning, **vars(changed))
            if changed.moved:
                log.info("%s: another bus or voltage, so learned afresh.", listed(changed.moved))

    def overrule(self, overrides: tuple[Override, ...]) -> None:
        self._overrides = overrides
        for engine in filter(None, (self.engine, self._rehearsal)):
            engine.overrule(overrides)

    def _guidance(self, block: Block) -> Guidance:
        return Guidance.of(block, self.engine, self._spacing_s)

    def _of_this_site(self, batch: Batch) -> tuple[Frames, Floats]:
        """Return the frames and their lateness. After a restart they may be an earlier site's."""
        frames, site, late_s = batch.frames, self.site, batch.late_s
        late_s = np.zeros((len(frames), len(batch.pmus))) if late_s is None else late_s
        if batch.channels != site.channel_names:
            phasors = by_name(frames.phasors, batch.channels, site.channel_names, np.nan)
            unlocked = np.zeros(late_s.shape, bool) if frames.unlocked is None else frames.unlocked
            unlocked = by_name(unlocked, batch.pmus, site.pmu_names, False)
            frames = Frames(frames.time_ns, phasors, unlocked)
            late_s = by_name(late_s, batch.pmus, site.pmu_names, 0)
        for span, in_force in self.engine.tracker.overrides.spans(frames.time_ns):
            late_s[span, in_force.in_maintenance] = 0
        return frames, late_s

    @property
    def _spacing_s(self) -> float:
        return max(self.brief.settings.window_s, min(self._period_s, 60))

    def take(self, batch: Batch) -> Taken:
        """Judge frames. Times that have been judged already are judged only to guide the repair."""
        (frames, late_s), earlier, guidance = self._of_this_site(batch), None, None
        if batch.unflagged_leap_s:
            self._ended.append(leap_event(int(frames.time_ns[0]), batch.unflagged_leap_s))
        self._check_units(frames)
        if frames.time_ns[0] <= self._fed_ns or not self._fed_ns:
            earlier = self._start_at(int(frames.time_ns[0]))
        steps = np.diff(frames.time_ns, prepend=self._fed_ns)
        self._period_s = abs(float(np.median(steps))) / NS if self._fed_ns else 0.0
        self._fed_ns, self._frames_at = int(frames.time_ns[-1]), self._clock()
        self._clips.add(frames)
        if not self._previewed and (block := self.engine.preview(frames)):
            self._previewed = bool((block.offsets.verdict[-1] >= Verdict.CLEAN).any())
            guidance = self._guidance(block)
        new = frames.time_ns > (self._judged_ns if self._rehearsal else 0)
        if self._rehearsal is not None:
            if block := self._rehearsal.feed(frames[~new], last=bool(new.any())):
                guidance = self._guidance(block)
            self._rehearsal = None if new.any() else self._rehearsal
        present = self.site.channels.by_pmu(np.isfinite(frames.phasors[new]))
        self._restamped.take(frames.time_ns[new], present, late_s[new])
        if block := self.engine.feed(frames[new]):
            guidance = self._guidance(block)
        return Taken(
            1, guidance, self._report(block or earlier) if block or earlier or self._ended else None
        )

    def _start_at(self, time_ns: int) -> Block | None:
        """Begin, or begin again after time has gone back; return the last of the time before."""
        block, self._rehearsal = self.engine.flush(), None
        if block is not None:
            self._judged_ns = int(block.tracked.assessment.windows.last_ns[-1])
        if time_ns > self._judged_ns:
            return block
        if time_ns > self._first_ns - 2 * NS:
            self._rehearsal = self._new_engine()
            return block
        log.warning("The stream's time has gone back to where nothing is recorded.")
        old, self.engine = self.engine, self._new_engine()
        if self._judged_ns - self._first_ns < _BRIEF_RUN_NS:  # It is the same feeder and clocks.
            self.engine.tracker.restore(old.tracker.save_episodes(), old.tracker.save_learning())
        else:
            self._ended += [
                replace(e, ongoing=False, detail=e.detail.removesuffix(ONGOING))
                for e in old.open_events()
            ]
        self._ended += block.events if block else []
        self._first_ns = self._judged_ns = 0
        return None

    def _check_units(self, frames: Frames) -> None:
        try:
            self._units_checked = self._units_checked or check_units(
                self.site, frames.phasors, "the stream"
            )
            self._units_problem = None
        except InputError as error:
            if self._units_problem is None:
                log.error("%s", error)
            self._units_problem = str(error)

    def _report(self, block: Block | None, *, last: bool = False) -> Report:
        now, tracker, offsets = self._clock(), self.engine.tracker, None
        if block is not None:
            self._previewed = True
            if block.offsets.time_ns[0] - self._judged_ns > _BREAK_NS + 3 * self._spacing_s * NS:
                self._first_ns = int(block.offsets.time_ns[0])
            self._judged_ns = int(block.tracked.assessment.windows.last_ns[-1])
            offsets = self._restamped.offsets(block.offsets, self.brief.settings.window_s)
        ended, self._ended = self._ended + (block.events if block else []), []
        events = self._restamped.events(ended + self.engine.open_events())
        before, self._open_ids, learning = self._open_ids, {e.id for e in events if e.ongoing}, None
        # A young record changes quickly, so it is saved more often.
        wait_s = min(_SAVE_LEARNING_S, (self._judged_ns - self._first_ns) / NS / 2)
        if last or before != self._open_ids or now > self._learning_due:
            learning, self._learning_due = tracker.save_learning().decode(), now + wait_s
        episodes, clips = tracker.save_episodes().decode(), {}
        with suppress(OSError, InputError):  # With no room for temporary files, there are none.
            clips = self._clips.ready(events, self._period_s, now=last)
        judged_ns = self._first_ns, self._judged_ns
        return Report(
            self.site.pmu_names,
            self.site.channel_names,
            offsets,
            events,
            Saved(episodes, learning, self._learned_under, *judged_ns, self._restamped.save()),
            deepcopy(self.engine.fitter.quality),
            self._spacing_s,
            tuple(filter(None, (self._units_problem, self.meters.problem, self.status.problem))),
            self._stale_meters(),
            self._profile(block, now) if block else None,
            clips,
            self._reasons(block) if block else {},
        )

    def _reasons(self, block: Block) -> dict[str, str]:
        marks = reasons_of(block.tracked, self.site.channels, self.engine.tracker.overrides)
        return {self.site.pmu_names[pmu]: REASONS[k] for k, pmu in np.argwhere(marks[:, -1])}

    def _stale_meters(self) -> str | None:
        times = self.meters.content.time_ns
        if (
            not times.size
            or self._fed_ns - (latest_ns := int(times.max()))
            < self.brief.options.meters_stale_s * NS
        ):
            return None
        return (
            f"The latest meter reading is of {iso_time(latest_ns)[:16].replace('T', ' ')} UTC, so "
            "the voltages rest on old loads. Check the meter export."
        )

    def _profile(self, block: Block, now: float) -> Profile | None:
        fitted: Configurations | None = getattr(self.engine.fitter.method, "configurations", None)
        if not (self.brief.wants_profile and fitted and now >= self._profile_due):
            return None
        window_shown = worst_window(block.tracked, None)
        profile = estimate_profile(fitted, window_shown) if window_shown else None
        self._profile_due = now + max(_PROFILE_EVERY_S, (self._clock() - now) / _PROFILE_SHARE)
        return profile

    def tend(self) -> Taken | None:
        """Do the chores: changed files, and a last window that no frame will close."""
        now = self._clock()
        if now - self._polled_at < _POLL_S:
            return None
        self._polled_at, problems = now, (self.meters.problem, self.status.problem)
        if changed := self.meters.refresh(now) | self.status.refresh(now):
            for engine in filter(None, (self.engine, self._rehearsal)):
                engine.use(meters=self.meters.content, status=self.status.content)
        if self._frames_at is not None and now - self._frames_at > _IDLE_S + 2 * self._spacing_s:
            self._frames_at = None
            return self.finish()
        if changed or problems != (self.meters.problem, self.status.problem):
            return Taken(0, None, self._report(None))
        return None

    def finish(self) -> Taken:
        block = self.engine.flush()
        guidance = self._guidance(block) if block else None
        return Taken(0, guidance, self._report(block, last=True))
