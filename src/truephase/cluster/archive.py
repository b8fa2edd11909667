"""Correct one long recording as tasks: spans of time apart, followed through in order.

Each span is judged without memory, and its result is kept on disk until the run ends, so a rerun
does only what is missing.
"""

import shutil
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from truephase.batch.collecting import Progress
from truephase.batch.job import Inputs, Job
from truephase.batch.result import Result
from truephase.cluster import parts
from truephase.cluster.following import SpanFollower, follow_whole
from truephase.cluster.tasks import Tasks, Then
from truephase.errors import InputError
from truephase.formats.recordings.stream import Span
from truephase.formats.staging import PARTIAL

_FILES_A_TASK = 8


class Archive:
    """Drives one job's tasks. `done` gets a `Result`, an earlier run's summary, or an exception."""

    def __init__(
        self,
        tasks: Tasks,
        job: Job,
        out: Path,
        split_s: float,
        done: Callable[[Any], None],
        progress: Progress | None = None,
        stack: ExitStack | None = None,
    ) -> None:
        """With `stack`, which must be left without error for the result to stand, this is the only
        job. It is then followed in this process, while the workers judge and repair."""
        if not 0 < split_s < 1e9:
            raise InputError(f"--split: {split_s} is out of range. Give a time in seconds.")
        self.tasks, self.job, self.out, self.split_s = (
            tasks,
            job.absolute(),
            out.absolute(),
            split_s,
        )
        self._done, self._progress, self._stack = done, progress or (lambda share: None), stack
        self._run, self._failed = uuid.uuid4().hex, False
        self._problems: dict[Path, str] = {}
        self._follower: SpanFollower | None = None
        files = self.job.recording if len(self.job.recording) > 1 else ()
        self._waiting = len(starts := range(0, len(files), _FILES_A_TASK))
        for start in starts:
            group = files[start : start + _FILES_A_TASK]
            self._submit(self._checked, 0, parts.read_through, self.job, group)
        if not files:
            self._start()

    def _submit(self, then: Then, rank: int, *call: Any) -> None:
        def guarded(result: Any) -> None:
            if self._failed:
                return
            if isinstance(result, Exception):
                self._failed = True
                self._done(result)
            else:
                then(result)

        self.tasks.submit(guarded, *call, rank=rank)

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
        if self._stack is None:
            self._submit(self._planned, 0, parts.begin, self.job, self._run, self.out, self.split_s)
            return
        inputs = Inputs(self.job)
        plan = parts.plan_of(inputs, self.out, self.split_s)
        self._follower = SpanFollower(inputs, plan, self.out, self._stack)
        self._planned(plan)

    def _planned(self, plan: parts.Plan | Result | dict[str, Any]) -> None:
        if not isinstance(plan, parts.Plan):
            self._finished(plan)
            return
        self._plan, self._missing = plan, {span for span in plan.spans if not plan.is_judged(span)}
        self._waiting = 0
        for rank, span in enumerate(plan.spans):
            if span in self._missing:
                then = partial(self._span_judged, span)
                self._submit(then, rank, parts.judge_span, self.job, self._run, plan, span)
        self._span_judged(None, None)

    def _span_judged(self, span: Span | None, _: None) -> None:
        self._missing -= {span}
        spans, follower = self._plan.spans, self._follower
        self._progress(0.9 * (1 - len(self._missing) / len(spans)))
        if follower is None:
            if not self._missing:
                self._submit(self._finished, 0, follow_whole, self.job, self._plan, self.out)
            return
        while follower.followed < len(spans) and spans[follower.followed] not in self._missing:
            follower.follow_next()
            for repair in follower.repairs():  # After the spans, for which the follower waits.
                self._waiting += 1
                call = parts.repair_span, self.job, self._run, *repair
                self._submit(self._span_repaired, len(spans), *call)
        self._finish_here()

    def _span_repaired(self, _: None) -> None:
        self._waiting -= 1
        self._finish_here()

    def _finish_here(self) -> None:
        follower = self._follower
        assert follower is not None and self._stack is not None
        if follower.followed == len(self._plan.spans) and not self._waiting:
            result = follower.finish()
            self._stack.close()
            self._finished(result)

    def _finished(self, result: Result | dict[str, Any]) -> None:
        # A worker that was killed could not clear away its own work.
        for leftover in (self.out / parts.PARTS, *self.out.glob(f"{PARTIAL}*")):
            shutil.rmtree(leftover, ignore_errors=True)
        self._progress(1.0)
        self._done(result)
