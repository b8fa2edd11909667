"""One pass of the engine over a recording, or over a span of it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

import numpy as np

from truephase.batch.job import Inputs
from truephase.batch.results import Tally
from truephase.engine import Block
from truephase.formats import results
from truephase.formats.recordings.stream import ALWAYS, Span
from truephase.formats.tables.writing import TableWriter
from truephase.measurements.frames import Frames
from truephase.report.profile import Specimen, worst_specimen

_STATE_CELLS = 1 << 19
_BLOCK_CELLS = 1 << 18


class Pass:
    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.engine = inputs, inputs.engine()
        self._specimen: Specimen | None = None

    def blocks(self, voltages: Path, span: Span = ALWAYS) -> Iterator[Block]:
        """Yield the engine's blocks, writing their states to the file `voltages`."""
        nodes = self.inputs.site.network.node_names
        with ExitStack() as stack:
            if self.engine.settings.voltages_every_s is not None:
                writer = stack.enter_context(TableWriter(voltages, results.VOLTAGES))
            for block in self._judged(span):
                if len(block.states):
                    writer.write(results.voltage_columns(block.states, nodes))
                self._specimen = worst_specimen(block._assessment, block._windows, self._specimen)
                yield block

    def tally(self) -> Tally:
        suspects = Counter(self.engine.method.suspect_meters)
        return Tally(self.engine.quality, self.inputs.recording.notes, suspects, self._specimen)

    def _judged(self, span: Span) -> Iterator[Block]:
        for frames in self.inputs.recording.frames(span):
            for part in self._parts(frames):
                if block := self.engine.feed(part):
                    yield block
        if block := self.engine.flush():
            yield block

    def _parts(self, frames: Frames) -> Iterator[Frames]:
        """Cut a block so that neither its frames nor its states take much memory."""
        settings, site = self.engine.settings, self.inputs.site
        size = _BLOCK_CELLS / len(site.channels)
        if settings.voltages_every_s is not None:
            period_s = max(self.inputs.recording.period_ns / 1e9, 1e-4)
            frames_a_state = max(max(settings.window_s, settings.voltages_every_s) / period_s, 1)
            size = min(size, frames_a_state * _STATE_CELLS / len(site.network.node_names))
        edges = np.linspace(0, len(frames), max(round(len(frames) / max(size, 16)), 1) + 1).astype(
            int
        )
        yield from (frames[start:stop] for start, stop in pairwise(edges.tolist()))
