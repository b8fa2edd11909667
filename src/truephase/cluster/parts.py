"""The tasks of one long recording, and the parts that they leave on disk until the run ends."""

import json
import pickle
import threading
import uuid
import zlib
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from truephase.arrays import NS
from truephase.batch.collecting import Tally
from truephase.batch.correction import in_one_pass
from truephase.batch.job import Inputs, Job
from truephase.batch.passes import Pass, stretch_ns
from truephase.batch.result import Result
from truephase.clocks.assessment import Assessment
from truephase.cycles.corrections import Corrections
from truephase.errors import InputError
from truephase.formats.notes import Notes
from truephase.formats.recordings.binding import Binder
from truephase.formats.recordings.opening import open_streams
from truephase.formats.recordings.repairing import write_corrected
from truephase.formats.recordings.stream import ALWAYS, Span
from truephase.measurements.windows import GRID_SLACK_NS

PARTS = ".truephase-parts"
_opened = threading.local()


@dataclass(frozen=True)
class Plan:
    folder: Path
    """For the parts. Its name is the job's fingerprint, so a changed job finds none."""
    spans: list[Span]

    def part(self, span: Span, suffix: str) -> Path:
        return self.folder / f"{span[0]}_{span[1]}{suffix}"

    def is_judged(self, span: Span) -> bool:
        """Tell whether a span's parts are there and whole, as they may not be after a power cut."""
        with suppress(OSError):
            data = self.part(span, ".pickle").read_bytes()
            return data[:12] == self._seal(span, data[12:])
        return False

    def judged(self, span: Span) -> tuple[list[Assessment], Tally]:
        found: tuple[list[Assessment], Tally] = pickle.loads(
            memoryview(self.part(span, ".pickle").read_bytes())[12:]
        )
        return found

    def keep(self, span: Span, assessments: list[Assessment], tally: Tally) -> None:
        data, scratch = pickle.dumps((assessments, tally), 5), self.folder / uuid.uuid4().hex
        scratch.write_bytes(self._seal(span, data) + data)
        scratch.replace(self.part(span, ".pickle"))

    def _seal(self, span: Span, data: bytes) -> bytes:
        voltages = self.part(span, ".voltages.parquet")
        return zlib.crc32(data).to_bytes(4) + (
            voltages.stat().st_size if voltages.exists() else 0
        ).to_bytes(8)


def opened_inputs(job: Job, run: str) -> Inputs:
    """Keep the last job's files open, since a worker's next task is usually of the same job."""
    if getattr(_opened, "key", None) != (job, run):
        _opened.key, _opened.inputs = None, Inputs(job)
        _opened.key = job, run
    inputs: Inputs = _opened.inputs
    return inputs


def read_through(job: Job, files: tuple[Path, ...]) -> dict[Path, str]:
    """Return what is wrong with each file that cannot be read."""
    site, problems = job.load_site(), {}
    for path in files:
        try:
            for stream in open_streams(path, site.spec.recording):
                bounds = Binder(site).bind(stream.columns, path)
                chosen = [
                    k for k, bound in enumerate(bounds) if bound and bound.channel is not None
                ]
                for _ in stream.blocks(chosen):
                    pass
        except InputError as error:
            problems[path] = str(error)
    return problems


def plan_of(inputs: Inputs, out: Path, split_s: float) -> Plan:
    """Cut time into spans of whole stretches, about `split_s` long, wherever there are frames."""
    stretch = stretch_ns(inputs)
    length = stretch * max(round(split_s * NS / stretch), 1)
    numbers: set[int] = set()
    for outline in (stream.outline for stream in inputs.recording.streams if stream.outline.rows):
        first, last = ((t + GRID_SLACK_NS) // length for t in (outline.first_ns, outline.last_ns))
        numbers.update(range(first, last + 1))
    inner = (number * length - GRID_SLACK_NS for number in sorted(numbers)[1:])
    return Plan(out / PARTS / inputs.fingerprint, list(pairwise([ALWAYS[0], *inner, ALWAYS[1]])))


def begin(job: Job, run: str, out: Path, split_s: float) -> Plan | Result | dict[str, Any]:
    """Return the summary of a run that is done; or do one that is short; or else plan it."""
    inputs = Inputs(job)
    with suppress(OSError, ValueError, KeyError, TypeError):
        summary: dict[str, Any] = json.loads((out / "summary.json").read_text(encoding="utf-8"))
        if summary["fingerprint"] == inputs.fingerprint:
            return summary
    if inputs.recording.last_ns - inputs.recording.first_ns <= split_s * NS:
        return in_one_pass(inputs, out)
    _opened.key, _opened.inputs = (job, run), inputs
    return plan_of(inputs, out, split_s)


def judge_span(job: Job, run: str, plan: Plan, span: Span) -> None:
    """Assess a span's windows, with no memory of other spans."""
    inputs, scratch = opened_inputs(job, run), plan.folder / f"{uuid.uuid4().hex}.parquet"
    plan.folder.mkdir(parents=True, exist_ok=True)
    before, judged = inputs.recording.notes, Pass(inputs, inputs.engine().fitter)
    assessments = list(judged.assessments(scratch, span))
    tally = judged.tally()
    tally.notes = Notes(
        tally.notes.dropped_rows - before.dropped_rows, tally.notes.flags - before.flags
    )
    if scratch.exists():
        scratch.replace(plan.part(span, ".voltages.parquet"))
    plan.keep(span, assessments, tally)


def repair_span(job: Job, run: str, span: Span, corrections: Corrections, target: Path) -> None:
    """Write a span's part of the repaired recording."""
    scratch = target.with_stem(uuid.uuid4().hex)
    write_corrected(opened_inputs(job, run).recording, corrections, scratch, span)
    scratch.replace(target)
