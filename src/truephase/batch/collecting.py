"""Gather a run's windows, and write its result files."""

import json
import math
import platform
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, astuple, dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from truephase._version import __version__
from truephase.arrays import NS, Floats, Ints, iso_time
from truephase.batch.job import Inputs
from truephase.batch.result import Result
from truephase.calibration.file import write_calibration
from truephase.calibration.learning import calibration_from_run
from truephase.clocks.assessment import Assessment, Verdict
from truephase.clocks.fitting import Quality
from truephase.cycles.corrections import Corrections
from truephase.diagnosis.model import Sample
from truephase.engine import Engine
from truephase.errors import listed
from truephase.estimation.configurations import Configurations
from truephase.events.causes import by_cause
from truephase.events.episodes import IN_DOUBT, TOGETHER, Event
from truephase.formats import results
from truephase.formats.notes import Notes, merged
from truephase.formats.recordings.repairing import corrected_name, left_alone, write_corrected
from truephase.formats.staging import staged_file
from truephase.formats.tables.joining import join_parts
from truephase.formats.tables.writing import TableWriter
from truephase.report.digest import Digest
from truephase.report.evidence import Excerpts
from truephase.report.outcome import Outcome, headline, run_outcomes
from truephase.report.page import MOST_EVENTS, Content, Pages
from truephase.report.profile import WorstWindow, estimate_profile, worst_window
from truephase.report.reach import Reach
from truephase.threads import behind
from truephase.tracking.hindsight import Hindsight
from truephase.tracking.limits import limits_of
from truephase.tracking.outputs import Tracked

SUMMARY_FORMAT = 1
_GRAVE = re.compile("as lost|bad clock|marks|words in|absurd|not understood")
"""The flags that cost values or a reference. The others are only counted in the summary."""

Progress = Callable[[float], None]
"""Called with the share of the work that is done, from 0 to 1."""


@dataclass
class Tally:
    """What a pass over the frames leaves, besides its windows."""

    quality: Quality
    notes: Notes
    suspect_meters: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Tally") -> None:
        self.quality.add(other.quality)
        self.notes.add(other.notes)
        self.suspect_meters += other.suspect_meters


class Collector:
    """Puts assessments through the tracker in order, and writes the offsets once they are final."""

    def __init__(self, inputs: Inputs, engine: Engine, stage: Path) -> None:
        self.inputs, self.site, self.engine, self.stage = inputs, inputs.site, engine, stage
        self.digest = Digest(len(self.site.pmu_names))
        self.events: list[Event] = []
        self._corrections: list[Corrections] = []
        self._state_turns: list[tuple[Ints, Floats]] = []
        self._sample, self._excerpts = Sample(), Excerpts()
        self._judged_ns: int | None = None
        self._worst_window: WorstWindow | None = None
        self._offsets = TableWriter(stage / f"offsets.{inputs.job.offsets_format}", results.OFFSETS)
        self._stack = ExitStack()
        self._hindsight: Hindsight | None = None

    def __enter__(self) -> "Collector":
        self._stack.enter_context(self._offsets)
        self._hand_over = self._stack.enter_context(behind())
        if self.engine.tracker.remembers and not self.inputs.job.causal:
            self._hindsight = Hindsight(self.engine.tracker, self._stack, self.stage)
        return self

    def __exit__(self, *problem: Any) -> None:
        if problem[0] is not None:
            self._stack.__exit__(*problem)
            return
        with self._stack:
            if self._hindsight is None:
                self._take(self.engine.tracker.feed(None, last=True))
            else:
                for tracked in self._hindsight.tracked():
                    self._take(tracked)

    def add(self, assessment: Assessment) -> None:
        if self._hindsight is None:
            self._take(self.engine.tracker.feed(assessment))
        else:
            self._hindsight.add(assessment)

    def _take(self, tracked: Tracked | None) -> None:
        if tracked is None:
            return
        site, offsets = self.site, tracked.offsets
        columns = results.offset_columns(offsets, site.pmu_names, site.frequency_hz)
        self._hand_over(self._offsets.write, columns)
        self.digest.add(offsets)
        self.digest.add_reasons(tracked, site.channels, self.engine.tracker.overrides)
        self._excerpts.add(offsets)
        self.events += tracked.events
        if self._judged_ns is None and (judged := offsets.verdict >= Verdict.CLEAN).any():
            self._judged_ns = int(offsets.time_ns[judged.any(axis=1)][0])
        if len(tracked.corrections.first_ns) or tracked.corrections.shifts or not self._corrections:
            self._corrections.append(tracked.corrections)
        if (turned := tracked.clock_rad != 0).any():
            self._state_turns.append((offsets.time_ns[turned], tracked.clock_rad[turned]))
        if site.has_model:
            self._sample.add(tracked.assessment.windows, tracked.assessment.is_ordinary)
            self._worst_window = worst_window(tracked, self._worst_window)

    @property
    def corrections(self) -> Corrections:
        """Of all that has been decided so far."""
        self._corrections = [Corrections.joined(self._corrections)]
        return self._corrections[0]

    def finish(self, tally: Tally, out: Path, parts: Sequence[Path] = ()) -> Result:
        """Write the other files. `parts` are the repaired recording's, if workers wrote it."""
        with behind() as hand_over:
            result = self._finish(tally, out, parts, hand_over)
        self._save_calibration(tally)
        return result

    def _finish(
        self, tally: Tally, out: Path, parts: Sequence[Path], hand_over: Callable[..., None]
    ) -> Result:
        inputs, site, recording = self.inputs, self.site, self.inputs.recording
        events = self.events + self.engine.open_events(final=True)
        events.sort(key=lambda e: (e.start_ns, e.pmu, e.kind))
        outcomes = [
            replace(outcome, detail=self._why_unjudged(pmu, tally))
            if outcome.verdict == Verdict.UNKNOWN
            else outcome
            for pmu, outcome in enumerate(run_outcomes(site, self.digest, events))
        ]
        corrections = self.corrections
        warnings = self._warnings(tally, events) + left_alone(recording, corrections)
        if shifted := sorted(
            {site.pmu_names[shift.pmu] for shift in corrections.shifts if not shift.withdraws}
        ):
            warnings.append(
                f"Values of {listed(shifted)} were put back at their true instants. Where that "
                "leaves an instant with none, the repaired recording is empty."
            )
        notes = recording.notes, inputs.meter_notes, inputs.status_notes, inputs.override_notes
        repaired = self.stage / corrected_name(recording)
        if parts:
            hand_over(join_parts, parts, repaired)
        else:
            hand_over(write_corrected, recording, corrections, repaired)
        if self._state_turns and inputs.wants_voltages:
            turns = map(np.concatenate, zip(*self._state_turns, strict=True))
            hand_over(results.turn_voltages, self.stage / "voltages.parquet", *turns)
        findings, of_meters = self._sample.findings(site, inputs.meters, inputs.status)
        warnings += of_meters
        summary = self._summary(tally, outcomes, events, warnings)
        summary["model_findings"] = findings
        decisions = merged(decision for own in notes for decision in own.decisions)
        summary["how_read"] = list(map(asdict, decisions))
        reach = self._reach()
        summary["learning"] = reach and reach.record(site)
        seen = reach.sentences(site) if reach else []
        results.write_events(self.stage / "events.csv", events, site.frequency_hz)
        profile = None
        if self._worst_window is not None:
            profile = estimate_profile(self._configurations(), self._worst_window)
        content = Content(
            outcomes,
            self.digest,
            events,
            tally.quality,
            profile,
            _facts(summary),
            warnings,
            findings,
            seen,
            decisions=list(map(astuple, decisions)),
            evidence=self._excerpts.evidence(
                site, [own[0] for own in by_cause(events)[-MOST_EVENTS:]]
            ),
        )
        (self.stage / "report.html").write_text(Pages(site).render(content), encoding="utf-8")
        (self.stage / "summary.json").write_text(
            json.dumps(summary, indent=2) + "\n", encoding="utf-8"
        )
        return Result(
            out,
            summary["verdict"],
            tuple(outcomes),
            tuple(events),
            tuple(warnings),
            site.frequency_hz,
            tuple(findings),
            tuple(seen),
        )

    def _why_unjudged(self, pmu: int, tally: Tally) -> str:
        has_data = self.site.channels.by_pmu(tally.quality.lost < tally.quality.frames) > 0
        if reason := self.inputs.recording.why_absent(pmu) or self.digest.reason(pmu):
            return reason
        if not has_data[pmu]:
            return "all its values are lost, or flagged as bad"
        if has_data.sum() < 2:
            return "no other PMU has usable values"
        if np.isnan(self.digest.usual_sigma_rad[pmu]):
            return "its voltages and a reference's were never live at the same instants"
        return "its angles could not be told from the grid's own"

    def _reach(self) -> Reach | None:
        tracker, recording = self.engine.tracker, self.inputs.recording
        if (estimate := (self._hindsight or tracker).estimate) is None:
            return None
        spacing_s = max(tracker.settings.window_s, recording.period_ns / NS)
        limits = limits_of(estimate.model, tracker.setup.trusted, tracker.setup.limit, spacing_s)
        first_s = self._judged_ns and (self._judged_ns - recording.first_ns) / NS
        compared = bool(np.isfinite(self.digest.usual_sigma_rad).sum() > 1)
        is_blind = bool(estimate.model.point.blindness.any())
        return Reach(limits, first_s, estimate.is_wide, is_blind, compared)

    def _configurations(self) -> Configurations:
        configurations = Configurations(self.site, self.engine.errors)
        configurations.use(self.inputs.meters, self.inputs.status)
        return configurations

    def _save_calibration(self, tally: Tally) -> None:
        """It may replace the calibration that the run began from, but no other input."""
        job, recording, engine = self.inputs.job, self.inputs.recording, self.engine
        if job.save_calibration is not None:
            span = recording.first_ns, recording.last_ns, tally.quality.frames
            learned = (self._hindsight or engine.tracker).head_start()
            calibration = calibration_from_run(self.site, engine.errors, learned, *span)
            others = [path for path in job.files if path != job.calibration]
            with staged_file(job.save_calibration, others) as stage:
                write_calibration(calibration, stage)

    def _warnings(self, tally: Tally, events: list[Event]) -> list[str]:
        warnings, quality = self.inputs.warnings(), tally.quality
        for doubt in (TOGETHER, IN_DOUBT):
            if any(doubt in event.detail for event in events):
                warnings.append(f"At times {doubt}.")
        if quality.misfit_frames:
            warnings.append(
                f"{quality.misfit_frames:,} of {quality.frames:,} frames do not fit the feeder "
                "model, so their voltages are less sure, or empty. Check "
                "switch states, each PMU's bus and element, and the stated accuracies."
            )
        if tally.suspect_meters:
            names = [name for name, _ in tally.suspect_meters.most_common()]
            warnings.append(
                f"The PMUs contradict the readings of {listed(names)}, which were left out. The "
                "bad meter may be another between the same PMUs."
            )
        for what, notes in (
            ("the recording", tally.notes),
            ("the meter file", self.inputs.meter_notes),
            ("the status file", self.inputs.status_notes),
        ):
            told = [
                f"{cause}: {n:,}" for cause, n in (+notes.flags).items() if _GRAVE.search(cause)
            ]
            warnings += [f"Found in {what}: {'; '.join(told)}."] * bool(told)
            if dropped := +notes.dropped_rows:
                reasons = ", ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
                warnings.append(f"Rows of {what} were dropped ({reasons}).")
        return warnings

    def _summary(
        self, tally: Tally, outcomes: list[Outcome], events: list[Event], warnings: list[str]
    ) -> dict[str, Any]:
        inputs, site, quality = self.inputs, self.site, tally.quality
        job, recording = inputs.job, inputs.recording
        libraries = ("numpy", "scipy", "pyarrow", "opendssdirect.py")
        return {
            "format": SUMMARY_FORMAT,
            "verdict": headline(site, outcomes, events),
            "fingerprint": inputs.fingerprint,
            "versions": {"truephase": __version__, "python": platform.python_version()}
            | {name: version(name) for name in libraries},
            "inputs": {
                "site": job.site_file and str(job.site_file),
                "feeder": site.spec.feeder,
                "recording": list(map(str, job.recording)),
            }
            | {
                key: (path := getattr(job, key)) and str(path)
                for key in ("meters", "status", "calibration", "overrides")
            },
            "settings": asdict(job.settings)
            | {
                "causal": job.causal,
                "accuracy": site.spec.accuracy.model_dump(),
                "meter_interval_s": site.spec.meters.interval_s,
            },
            "first_frame": iso_time(recording.first_ns),
            "last_frame": iso_time(recording.last_ns),
            "counts": {
                "frames": quality.frames,
                "windows": self.digest.windows,
                "nodes": len(site.network.node_names) if site.has_model else 0,
                "meter_readings": len(inputs.meters),
                "events": len(events),
                "misfit_frames": quality.misfit_frames,
                "lost_values": int(quality.lost.sum()),
                "spike_values": int(quality.spikes.sum()),
                "dropped_rows": {
                    "recording": +tally.notes.dropped_rows,
                    "meters": +inputs.meter_notes.dropped_rows,
                    "status": +inputs.status_notes.dropped_rows,
                },
                "flags": {"recording": +tally.notes.flags, "meters": +inputs.meter_notes.flags},
            },
            "pmus": {
                outcome.pmu: {
                    "verdict": str(outcome.verdict),
                    "detail": outcome.detail,
                    "offset_rad": _finite(outcome.offset_rad),
                    "sigma_rad": _finite(outcome.sigma_rad),
                    "total_offset_us": _finite(site.microseconds(outcome.whole_offset_rad)),
                    "worst_bound_us": _rounded_up(site.microseconds(outcome.bound_rad)),
                    "share_within_limit": round(outcome.share_within_limit, 6),
                    "windows": dict(zip(map(str, Verdict), counts, strict=True)),
                }
                for outcome, counts in zip(outcomes, self.digest.counts.tolist(), strict=True)
            },
            "faulty": sorted({event.pmu for event in events if event.kind == "fault"}),
            "suspect_meters": tally.suspect_meters,
            "warnings": warnings,
        }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _rounded_up(bound_us: float) -> float | None:
    return math.ceil(1e3 * bound_us) / 1e3 if math.isfinite(bound_us) else None


def _facts(summary: dict[str, Any]) -> dict[str, str]:
    inputs, settings, counts = summary["inputs"], summary["settings"], summary["counts"]
    facts = {"Recording": listed([Path(name).name for name in inputs["recording"]])}
    facts |= {
        key.title(): Path(inputs[key] or "none").name for key in ("meters", "status", "calibration")
    }
    facts["Method"] = (
        f"{settings['method']}, {settings['window_s']:g} s windows, false-alarm rate "
        f"{settings['false_alarm_rate']:g}{', causal' * settings['causal']}"
    )
    facts["Size"] = ", ".join(
        f"{counts[key]:,} {key.replace('_', ' ')}"
        for key in ("frames", "windows", "nodes", "meter_readings")
    )
    return facts | {
        text[0].upper() + text[1:]: f"{n:,}" for text, n in counts["flags"]["recording"].items()
    }
