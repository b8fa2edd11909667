"""One pass of the fit over a recording, or over a span of it.

The frames go to the fit in blocks on a fixed grid of time, and the estimator starts afresh at
each *stretch*. A span of whole stretches therefore gives the very numbers that a full pass does.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from truephase.arrays import NS, Ints
from truephase.batch.collecting import Tally
from truephase.batch.job import Inputs
from truephase.clocks.assessment import Assessment
from truephase.clocks.fitting import Fitter
from truephase.formats import results
from truephase.formats.recordings.stream import ALWAYS, Span
from truephase.formats.tables.writing import TableWriter
from truephase.measurements.frames import Frames
from truephase.measurements.grouping import Grouped
from truephase.measurements.jumps import FRAMES_BEFORE
from truephase.measurements.windows import GRID_SLACK_NS
from truephase.threads import ahead, behind

_STRETCH_S = 600
_STRETCH_FRAMES = 7200  # Starting afresh costs as much as fitting about this many windows.
_STATE_CELLS = 1 << 19
_BLOCK_CELLS = 1 << 18


def _window_ns(inputs: Inputs) -> int:
    return max(round(inputs.job.settings.window_s * NS), 0) or NS // 100


def stretch_ns(inputs: Inputs) -> int:
    """Return the length of a stretch: ten minutes of whole windows, or more at a slow rate."""
    least = max(_STRETCH_S * NS, _STRETCH_FRAMES * inputs.recording.period_ns)
    return math.ceil(least / _window_ns(inputs)) * _window_ns(inputs)


class Pass:
    def __init__(self, inputs: Inputs, fitter: Fitter) -> None:
        self.inputs, self.fitter = inputs, fitter
        self._stretch_ns = stretch_ns(inputs)
        self._block_ns = self._block_length()

    def assessments(self, voltages: Path, span: Span = ALWAYS) -> Iterator[Assessment]:
        """Yield each block's assessment, writing its states to the file `voltages`."""
        with ExitStack() as stack:
            if self.inputs.wants_voltages:
                writer = stack.enter_context(TableWriter(voltages, results.VOLTAGES))
                names = self.inputs.site.network.node_names
            hand_over, stretch = stack.enter_context(behind()), None
            for number, grouped in stack.enter_context(closing(ahead(self._grouped(span)))):
                if stretch != (stretch := number):
                    self.fitter.method.forget()
                assessment, states = self.fitter.assess(grouped)
                if len(states):
                    hand_over(writer.write, results.voltage_columns(states, names))
                yield assessment

    def tally(self) -> Tally:
        suspects = Counter(self.fitter.method.suspect_meters)
        return Tally(self.fitter.quality, self.inputs.recording.notes, suspects)

    def _grouped(self, span: Span) -> Iterator[tuple[int, Grouped]]:
        """Yield each block's stretch and windows. The next one's first frame closes the last."""
        margin = (
            0 if span == ALWAYS else round((FRAMES_BEFORE + 0.5) * self.inputs.recording.period_ns)
        )
        wider = (max(span[0] - margin, ALWAYS[0]), min(span[1] + margin, ALWAYS[1]))
        blocks = self._on_grid(self.inputs.recording.frames(wider))
        fitter, fed = self.fitter, 0
        frames = next(blocks, None)
        while frames is not None and frames.time_ns[0] < span[1]:
            following = next(blocks, None)
            if frames.time_ns[0] < span[0]:
                fitter.look_back(frames)
            else:
                last = following is None or not fitter.settings.window_s
                closer = [following[:1]] if following is not None and not last else []
                if grouped := fitter.group(Frames.joined([frames[fed:], *closer]), last=last):
                    yield (int(frames.time_ns[0]) + GRID_SLACK_NS) // self._stretch_ns, grouped
                fed = len(closer)
            frames = following

    def _on_grid(self, blocks: Iterator[Frames]) -> Iterator[Frames]:
        held: list[Frames] = []
        for frames in blocks:
            cell = self._cell(frames.time_ns)
            before = self._cell(held[-1].time_ns[-1:]) if held else cell[:1]
            start = 0
            for stop in np.flatnonzero(np.diff(cell, prepend=before)).tolist():
                yield Frames.joined([*held, frames[start:stop]])
                held, start = [], stop
            held.append(frames[start:])
        if held:
            yield Frames.joined(held)

    def _cell(self, time_ns: Ints) -> Ints:
        """Return the start of each time's block."""
        time_ns = time_ns + GRID_SLACK_NS
        return np.asarray(time_ns - time_ns % self._stretch_ns % self._block_ns)

    def _block_length(self) -> int:
        """Choose blocks in which neither the frames nor the states take much memory."""
        settings, site = self.fitter.settings, self.inputs.site
        period_ns = self.inputs.recording.period_ns or NS
        length = period_ns * _BLOCK_CELLS / len(site.channels)
        if self.inputs.wants_voltages:
            state_ns = max(settings.window_s * NS, (settings.voltages_every_s or 0) * NS, period_ns)
            length = min(length, state_ns * _STATE_CELLS / len(site.network.node_names))
        window_ns = _window_ns(self.inputs)
        return (
            math.ceil(self._stretch_ns / math.ceil(self._stretch_ns / length) / window_ns)
            * window_ns
        )
