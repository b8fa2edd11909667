"""Follow the episodes through a recording's spans in order, and put its result together."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from truephase.batch.collecting import Collector, Tally
from truephase.batch.job import Inputs, Job
from truephase.batch.result import RESULT_FILES, Result
from truephase.cluster.parts import Plan
from truephase.cycles.corrections import Corrections
from truephase.formats.recordings.repairing import can_split, corrected_name, reach_of
from truephase.formats.recordings.stream import Span
from truephase.formats.staging import staged_folder
from truephase.formats.tables.joining import join_parts
from truephase.threads import behind


class SpanFollower:
    """The one step that cannot be shared out. It keeps up with the spans as they are judged."""

    def __init__(self, inputs: Inputs, plan: Plan, out: Path, stack: ExitStack) -> None:
        """Leaving `stack` puts the result in place, or after an error clears it away."""
        self.inputs, self.plan, self.out = inputs, plan, out
        engine = inputs.engine()
        self._tally = Tally(engine.fitter.quality, inputs.recording.notes)
        self._stage = stack.enter_context(staged_folder(out, RESULT_FILES, inputs.job.files))
        self._tracking = stack.enter_context(ExitStack())
        self._collector = self._tracking.enter_context(Collector(inputs, engine, self._stage))
        self.followed = 0
        """How many spans have been."""
        self._unrepaired = list(plan.spans) * can_split(inputs.recording)
        self._repaired: list[Span] = []

    def follow_next(self) -> None:
        assessments, tally = self.plan.judged(self.plan.spans[self.followed])
        self._tally.add(tally)
        for assessment in assessments:
            self._collector.add(assessment)
        self.followed += 1
        if self.followed == len(self.plan.spans):
            with behind() as hand_over:  # The workers have nothing to do meanwhile.
                if self.inputs.wants_voltages:
                    parts = [self.plan.part(span, ".voltages.parquet") for span in self.plan.spans]
                    hand_over(join_parts, parts, self._stage / "voltages.parquet")
                self._tracking.close()

    def repairs(self) -> Iterator[tuple[Span, Corrections, Path]]:
        """Once every span is followed, yield each with its corrections and the part to write."""
        while self._unrepaired and self.followed == len(self.plan.spans):
            stop_ns = reach_of(self.inputs.recording, span := self._unrepaired.pop(0))
            self._repaired.append(span)
            yield span, self._collector.corrections.within(span[0], stop_ns), self._part(span)

    def finish(self) -> Result:
        """Call this once every span is followed, and every part that `repairs` gave is written."""
        repaired = [self._part(span) for span in self._repaired]
        return self._collector.finish(self._tally, self.out, repaired)

    def _part(self, span: Span) -> Path:
        return self.plan.part(span, f".{corrected_name(self.inputs.recording)}")


def follow_whole(job: Job, plan: Plan, out: Path) -> Result:
    """Do it all as one task, which suits a fleet: its other feeders keep the workers busy."""
    with ExitStack() as stack:
        follower = SpanFollower(Inputs(job), plan, out, stack)
        for _ in plan.spans:
            follower.follow_next()
        return follower.finish()
