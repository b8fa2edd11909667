"""Correct one long recording as tasks: spans of time apart, then one pass that joins them.

Each span is judged without memory, and its result is kept on disk until the run ends, so a rerun
does only what is missing. The last task follows the episodes through all the spans in order.
"""

import json
import pickle
import shutil
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from truephase.arrays import NS
from truephase.batch.job import Inputs, Job
from truephase.batch.passes import Pass, stretch_ns
from truephase.batch.results import RESULT_FILES, Collector, Result, Tally
from truephase.cluster.tasks import Tasks
from truephase.errors import InputError
from truephase.formats import results
from truephase.formats.notes import Notes
from truephase.formats.recordings.binding import Binder
from truephase.formats.recordings.opening import open_streams
from truephase.formats.recordings.stream import ALWAYS, Span
from truephase.formats.staging import PARTIAL, staged_folder
from truephase.formats.tables.writing import TableWriter
from truephase.measurements.windows import GRID_SLACK_NS

_PARTS = ".truephase-parts"
_opened = threading.local()


def _inputs(job: Job, run: str) -> Inputs:
    """Keep the last job's files open, since a worker's next task is usually of the same job."""
    if getattr(_opened, "key", None) != (job, run):
        _opened.key, _opened.inputs = None, Inputs(job)
        _opened.key = job, run
    inputs: Inputs = _opened.inputs
    return inputs


def _read_through(job: Job, files: tuple[Path, ...]) -> dict[Path, str]:
    """Return what is wrong with each file that cannot be read."""
    site, problems = job.load_site(), {}
    for path in files:
        try:
            for stream in open_streams(path, site.spec.recording):
                bounds = Binder(site).bind(stream.columns, path)
                for _ in stream.blocks(
                    [k for k, b in enumerate(bounds) if b and b.channel is not None]
                ):
                    pass
        except InputError as error:
            problems[path] = str(error)
    return problems


def _plan(
    job: Job, run: str, out: Path | None, split_s: float
) -> tuple[str, list[Span]] | dict[str, Any]:
    """Return the fingerprint and the spans, or the summary of a run that is already done."""
    inputs = _inputs(job, run)
    if out is not None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            summary: dict[str, Any] = json.loads((out / "summary.json").read_text(encoding="utf-8"))
            if summary["fingerprint"] == inputs.fingerprint:
                return summary
    stretch = stretch_ns(inputs)
    length = stretch * max(round(split_s * NS / stretch), 1)
    numbers: set[int] = set()
    for stream in inputs.recording.streams:
        if stream.outline.rows:
            first, last = (
                (t + GRID_SLACK_NS) // length
                for t in (stream.outline.first_ns, stream.outline.last_ns)
            )
            numbers.update(range(first, last + 1))
    edges = [
        ALWAYS[0],
        *(number * length - GRID_SLACK_NS for number in sorted(numbers)[1:]),
        ALWAYS[1],
    ]
    return inputs.fingerprint, list(pairwise(edges))


def _part_path(folder: Path, span: Span) -> Path:
    return folder / f"{span[0]}_{span[1]}.pickle"


def _judge_span(job: Job, run: str, folder: Path, span: Span) -> None:
    inputs, target = _inputs(job, run), _part_path(folder, span)
    folder.mkdir(parents=True, exist_ok=True)
    scratch = folder / uuid.uuid4().hex
    before, judged = inputs.recording.notes, Pass(inputs, inputs.engine().fitter)
    assessments = list(judged.assessments(scratch.with_suffix(".parquet"), span))
    tally = judged.tally()
    tally.notes = Notes(
        tally.notes.dropped_rows - before.dropped_rows, tally.notes.flags - before.flags
    )
    if scratch.with_suffix(".parquet").exists():
        scratch.with_suffix(".parquet").replace(target.with_suffix(".parquet"))
    scratch.write_bytes(pickle.dumps((assessments, tally)))
    scratch.replace(target)


def _join(job: Job, folder: Path, spans: list[Span], out: Path) -> Result:
    inputs = Inputs(job)
    engine = inputs.engine()
    total = Tally(engine.fitter.quality, inputs.recording.notes)
    with staged_folder(out, RESULT_FILES, job.files) as stage:
        with Collector(inputs, engine, stage) as collector:
            for span in spans:
                assessments, tally = pickle.loads(_part_path(folder, span).read_bytes())
                total.add(tally)
                for assessment in assessments:
                    collector.add(assessment)
        if inputs.wants_voltages:
            with TableWriter(stage / "voltages.parquet", results.VOLTAGES) as writer:
                for span in spans:
                    with pq.ParquetFile(_part_path(folder, span).with_suffix(".parquet")) as part:
                        for group in range(part.num_row_groups):
                            writer.write(
                                [own.combine_chunks() for own in part.read_row_group(group).columns]
                            )
        return collector.finish(total, out)


class Archive:
    """Drives one job's tasks. `done` gets a `Result`, an earlier run's summary, or an exception."""

    def __init__(
        self,
        tasks: Tasks,
        job: Job,
        out: Path,
        split_s: float,
        done: Callable[[Any], None],
        *,
        redo: bool = False,
        progress: Callable[[float], None] | None = None,
    ) -> None:
        self.tasks, self.job, self.out, self.split_s, self._done = (
            tasks,
            job.absolute(),
            out.absolute(),
            split_s,
            done,
        )
        self._progress = progress or (lambda share: None)
        self._run, self._redo, self._failed = uuid.uuid4().hex, redo, False
        if not 0 < split_s < 1e9:
            raise InputError(f"--split: {split_s} is out of range. Give a time in seconds.")
        self._problems: dict[Path, str] = {}
        files = self.job.recording
        groups = [files[k : k + 8] for k in range(0, len(files), 8)] if len(files) > 1 else []
        self._waiting = len(groups)
        for group in groups:
            self._submit(self._checked, _read_through, self.job, group)
        if not groups:
            self._start()

    def _submit(self, then: Callable[[Any], None], *call: Any) -> None:
        def guarded(result: Any) -> None:
            if self._failed:
                return
            if isinstance(result, Exception):
                self._failed = True
                self._done(result)
            else:
                then(result)

        self.tasks.submit(guarded, *call)

    def _checked(self, problems: dict[Path, str]) -> None:
        self._problems |= problems
        self._waiting -= 1
        if not self._waiting:
            # With no readable file, planning fails on the first and says why.
            if good := tuple(path for path in self.job.recording if path not in self._problems):
                reasons = tuple(self._problems[path] for path in sorted(self._problems))
                self.job = replace(self.job, recording=good, left_out=reasons)
            self._start()

    def _start(self) -> None:
        earlier = None if self._redo else self.out
        self._submit(self._planned, _plan, self.job, self._run, earlier, self.split_s)

    def _planned(self, plan: tuple[str, list[Span]] | dict[str, Any]) -> None:
        if isinstance(plan, dict):
            self._finished(plan)
            return
        folder, spans = self.out / _PARTS / plan[0], plan[1]
        missing = [span for span in spans if not _part_path(folder, span).exists()]
        self._waiting = len(missing) + 1
        for span in missing:
            self._submit(
                partial(self._span_done, folder, spans),
                _judge_span,
                self.job,
                self._run,
                folder,
                span,
            )
        self._span_done(folder, spans, None)

    def _span_done(self, folder: Path, spans: list[Span], _: None) -> None:
        self._waiting -= 1
        self._progress(0.8 * (1 - self._waiting / len(spans)))
        if not self._waiting:
            self._submit(self._finished, _join, self.job, folder, spans, self.out)

    def _finished(self, result: Result | dict[str, Any]) -> None:
        # A worker that was killed could not clear away its own work.
        for leftover in (self.out / _PARTS, *self.out.glob(f"{PARTIAL}*")):
            shutil.rmtree(leftover, ignore_errors=True)
        self._progress(1.0)
        self._done(result)
