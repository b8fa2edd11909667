"""The analysis process of one feeder. It starts its analysis anew whenever the site changes."""

import time
from collections.abc import Callable
from dataclasses import replace

from truephase.calibration.file import load_calibration
from truephase.live.analysis.analysis import Analysis
from truephase.live.ipc.messages import AnalysisConfig, Batch, Overruling, Taken


class AnalysisProcess:
    def __init__(self, brief: AnalysisConfig, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._start(brief)

    def _start(self, brief: AnalysisConfig) -> None:
        """One clock alone shows nothing, so until there are two its frames are let go."""
        self._saved, self.analysis, path = brief.saved, None, brief.options.calibration
        calibration = None if path is None else load_calibration(path)
        if len(brief.site.pmu_names) > 1 or brief.site.has_model:
            self.analysis = Analysis(brief, calibration, self._clock)

    def ready(self) -> Taken:
        return Taken()

    def take(self, message: Batch | Overruling | AnalysisConfig) -> Taken:
        if isinstance(message, AnalysisConfig):
            last = self.finish()
            self._start(replace(message, saved=last.report.saved if last.report else self._saved))
            return replace(last, count=1)
        if self.analysis is not None and isinstance(message, Batch):
            return self.analysis.take(message)
        if self.analysis is not None and isinstance(message, Overruling):
            self.analysis.overrule(message.overrides)
        return Taken(1)

    def tend(self) -> Taken | None:
        return self.analysis.tend() if self.analysis else None

    def finish(self) -> Taken:
        return self.analysis.finish() if self.analysis else Taken()
