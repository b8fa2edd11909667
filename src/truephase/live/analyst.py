"""Judge the monitor's frames, and keep its database, alarms and dashboard up to date."""

import hashlib
import logging
import time
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from truephase.arrays import NS
from truephase.clocks.assessment import Verdict
from truephase.engine import Block, Engine
from truephase.errors import InputError
from truephase.estimation.configurations import Configurations
from truephase.formats.meters.readings import read_meters
from truephase.formats.meters.status import read_status
from truephase.formats.recordings.plausibility import check_units
from truephase.live.alarms import Alarms
from truephase.live.board import Board
from truephase.live.messages import Brief
from truephase.live.repair import Guidance
from truephase.live.store import Store
from truephase.live.watching import Watched
from truephase.measurements.frames import Frames, MeterReadings, StatusChanges
from truephase.report.digest import Digest
from truephase.report.profile import estimate_profile, worst_specimen
from truephase.tracking.calibration import load_calibration
from truephase.tracking.episodes import ONGOING

log = logging.getLogger("truephase")

POLL_S = 0.5
_IDLE_S = 1.5
_SHOWN_EVENTS = 200
_SHOWN_WINDOWS = 3600
_PROFILE_EVERY_S = 5.0
_SAVE_LEARNING_S = 300.0  # It is a few hundred kB, and a level is learned no sooner.
_EXPORTED_ROWS = 2_000_000


class Analyst:
    def __init__(self, brief: Brief, store: Store) -> None:
        self.brief, self.store, job = brief, store, brief.job
        site = self.site = job.load_site()
        self.calibration = None if job.calibration is None else load_calibration(job.calibration)
        if self.calibration is not None:
            self.calibration.error_model(site, job.calibration)
        self.meters = Watched(job.meters, partial(read_meters, site), MeterReadings.none())
        self.status = Watched(job.status, partial(read_status, site), StatusChanges.none())
        self.engine = self._new_engine()
        self._restore()
        self._learning_saved_at = 0.0
        self._committed_ns = int(store.meta("judged_until_ns") or 0)
        self._rehearsal: Engine | None = None
        self._fed_ns = 0
        self._period_s = self._frames_at = self._polled_at = self._profiled_at = self._pruned_at = (
            0.0
        )
        self._units_problem: str | None = None
        self._units_checked = self._previewed = False
        self.alarms = Alarms(site, brief.webhook, self.engine.open_events())
        digest = Digest(len(site.pmu_names))
        digest.add(store.recent_offsets(site.pmu_names, _SHOWN_WINDOWS))
        self.board = Board(
            site, brief.out, digest, self.engine.fitter.quality, store.events(_SHOWN_EVENTS), 5.0
        )
        self._commit(None)
        store.write_events(brief.out / "events.csv")

    def _new_engine(self) -> Engine:
        settings = replace(self.brief.job.settings, voltages_every_s=None)
        return Engine(
            self.site,
            meters=self.meters.content,
            status=self.status.content,
            calibration=self.calibration,
            settings=settings,
        )

    def _restore(self) -> None:
        """Carry on with the open episodes, and with what was learned under this calibration."""
        if episodes := self.store.meta("episodes"):
            same = self.store.meta("learned_under") == self._learned_under
            learning = self.store.meta("learning") if same else None
            if not self.engine.tracker.restore(str(episodes), str(learning) if learning else None):
                log.info(
                    "The site or its calibration has changed, so the feeder is learned afresh."
                )

    @cached_property
    def _learned_under(self) -> str:
        """Changes with whatever would make the learned baseline wrong."""
        calibration = self.calibration and self.calibration.model_dump_json()
        described = repr((self.site.spec.pmu, self.brief.job.settings.window_s, calibration))
        return hashlib.sha256(described.encode()).hexdigest()

    def take(self, frames: Frames) -> Guidance | None:
        """Judge frames. Times that the database has already are judged only to guide the repair."""
        self._check_units(frames)
        if frames.time_ns[0] <= self._fed_ns or not self._fed_ns:
            self._start_at(int(frames.time_ns[0]))
        steps = np.diff(frames.time_ns, prepend=self._fed_ns)
        self._period_s = float(np.median(steps)) / NS if self._fed_ns else 0.0
        self._fed_ns, self._frames_at, guidance = int(frames.time_ns[-1]), time.monotonic(), None
        if not self._previewed and (block := self.engine.preview(frames)):
            self._previewed = bool((block.offsets.verdict[-1] >= Verdict.CLEAN).any())
            guidance = Guidance.of(block, self.engine.tracker.held_rad)
        if self._rehearsal is not None:
            old = frames.time_ns <= self._committed_ns
            if block := self._rehearsal.feed(frames[old], last=not old.all()):
                guidance = Guidance.of(block, self._rehearsal.tracker.held_rad)
            frames = frames[~old]
            self._rehearsal = None if len(frames) else self._rehearsal
        return self._record(self.engine.feed(frames)) or guidance

    def _start_at(self, time_ns: int) -> None:
        """Begin, or begin again after time has gone back."""
        self._record(self.engine.flush())
        self._rehearsal = None
        if time_ns > self._committed_ns:
            return
        near_ns = round((self.brief.job.settings.window_s + 2) * NS)
        if self.store.offset_rows((time_ns - near_ns, time_ns + near_ns), most=1).fetchone():
            self._rehearsal = self._new_engine()
            return
        log.warning(
            "The stream's time has gone back to where nothing is recorded. Starting afresh."
        )
        ended = [
            replace(e, ongoing=False, detail=e.detail.removesuffix(ONGOING))
            for e in self.engine.open_events()
        ]
        self.engine, self._committed_ns = self._new_engine(), 0
        self.store.commit(self.site.pmu_names, None, ended)
        self.alarms.update(ended)
        with self.board.lock:
            self.board.digest, self.board.quality = (
                Digest(len(self.site.pmu_names)),
                self.engine.fitter.quality,
            )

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

    def _commit(self, block: Block | None) -> None:
        events = (block.events if block else []) + self.engine.open_events()
        self.store.commit(
            self.site.pmu_names,
            block.offsets if block else None,
            events,
            episodes=self.engine.tracker.save_episodes().decode(),
            judged_until_ns=self._committed_ns,
            frequency_hz=self.site.frequency_hz,
        )
        if changed := self.alarms.update(events):
            self.store.write_events(self.brief.out / "events.csv")
        if changed or time.monotonic() - self._learning_saved_at > _SAVE_LEARNING_S:
            self._save_learning()

    def _save_learning(self) -> None:
        learning, self._learning_saved_at = self.engine.tracker.save_learning(), time.monotonic()
        self.store.set_meta(learning=learning.decode(), learned_under=self._learned_under)

    def _record(self, block: Block | None) -> Guidance | None:
        if block is None:
            return None
        self._previewed = True
        self._committed_ns, now, board = (
            int(block.tracked.assessment.windows.last_ns[-1]),
            time.monotonic(),
            self.board,
        )
        self._commit(block)
        events, profile = self.store.events(_SHOWN_EVENTS), board.profile
        watched = profile is None or (board.viewed_at is not None and now - board.viewed_at < 60)
        fitted: Configurations | None = getattr(self.engine.fitter.method, "configurations", None)
        if self.brief.http and fitted and watched and now - self._profiled_at > _PROFILE_EVERY_S:
            specimen = worst_specimen(block.tracked, None)
            profile, self._profiled_at = (
                (estimate_profile(fitted, specimen) if specimen else None),
                now,
            )
        with board.lock:
            board.digest.add(block.offsets)
            board.events, board.profile, board.judged_at = events, profile, now
            board.stale_after_s = 5 + 2 * max(
                self.brief.job.settings.window_s, min(self._period_s, 60)
            )
        return Guidance.of(block, self.engine.tracker.held_rad)

    def tend(self) -> Guidance | None:
        """Do the chores: changed files, old rows, and a last window that no frame will close."""
        now, guidance = time.monotonic(), None
        if now - self._polled_at < POLL_S:
            return None
        self._polled_at = now
        if self.meters.refresh() | self.status.refresh():
            for engine in filter(None, (self.engine, self._rehearsal)):
                engine.use(meters=self.meters.content, status=self.status.content)
        if self._frames_at and now - self._frames_at > _IDLE_S + max(
            self.brief.job.settings.window_s, 2 * min(self._period_s, 60)
        ):
            self._frames_at, guidance = 0.0, self._record(self.engine.flush())
            self.store.write_events(self.brief.out / "events.csv")
        if now - self._pruned_at > 60 or not self._pruned_at:
            self._pruned_at = now
            self.store.forget_before(time.time() - 86400 * self.brief.retention_days)
        with self.board.lock:
            self.board.warnings = [
                p for p in (self._units_problem, self.meters.problem, self.status.problem) if p
            ]
            self.board.webhook_failures = self.alarms.failures
        return guidance

    def finish(self) -> None:
        self._record(self.engine.flush())
        self._save_learning()
        self.store.write_events(self.brief.out / "events.csv")
        if self.store.offset_count() <= _EXPORTED_ROWS:
            self.store.write_offsets(self.brief.out / "offsets.csv")
        else:
            (self.brief.out / "offsets.csv").unlink(missing_ok=True)
        self.alarms.close()
