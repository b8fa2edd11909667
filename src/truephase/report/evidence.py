"""What there is to show for an event: its offsets from just before it began, and its facts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from truephase.arrays import NS
from truephase.clocks.assessment import Verdict
from truephase.events.episodes import ONGOING, Event, duration_text
from truephase.measurements.site import Site
from truephase.report.advice import advice_on
from truephase.report.charts import Chart, trace_charts
from truephase.report.digest import Trace
from truephase.tracking.outputs import Offsets

_EITHER_SIDE = 45
_MOST_EXCERPTS = 24


@dataclass(frozen=True, eq=False)
class Evidence:
    facts: dict[str, str]
    chart: Chart | None


def lasting_text(seconds: float) -> str:
    for size, name in ((86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {name}"
    return f"{seconds:.1f} s"


def evidence_of(site: Site, event: Event, trace: Trace | None) -> Evidence:
    """`trace` holds the windows around the event's start."""
    seen = event.detail.removesuffix(ONGOING).split("; ")
    facts = {"Seen": seen[0], "Also": "; ".join(seen[1:])}
    facts["Lasted"] = lasting_text((event.end_ns - event.start_ns) / NS) + " so far" * event.ongoing
    chart = None
    if trace is not None and event.pmu in site.pmu_names:
        pmu = site.pmu_names.index(event.pmu)
        chart = trace_charts(site, trace, [event], [pmu])[pmu]
        before = (trace.last_ns < event.start_ns) & np.isfinite(trace.low_rad[:, pmu])
        sigma = trace.sigma_rad[before, pmu]
        if event.kind == "spoofed" and (usual := np.median(sigma) if sigma.size else 0) > 0:
            peak_us = event.peak_total_us or site.microseconds(event.peak_offset_rad)
            sigma_us = site.microseconds(usual)
            facts["Against its noise"] = (
                f"{duration_text(peak_us)} is {abs(peak_us) / sigma_us:,.0f} times the sigma of "
                f"{sigma_us:.2f} us before it"
            )
    facts |= advice_on(event)
    return Evidence({label: text for label, text in facts.items() if text}, chart)


class Excerpts:
    """The windows around the first times at which PMUs stopped being clean."""

    def __init__(self) -> None:
        self._recent: list[np.ndarray] | None = None
        self._due: list[int] = []
        self._traces: list[Trace] = []

    def add(self, offsets: Offsets) -> None:
        if len(self._traces) >= _MOST_EXCERPTS:
            return
        new = [offsets.time_ns, offsets.offset_rad, offsets.sigma_rad, offsets.verdict]
        old = self._recent or [episode[:0] for episode in new]
        self._recent = time_ns, *_, verdict = [
            np.concatenate(pair) for pair in zip(old, new, strict=True)
        ]
        wrong = verdict >= Verdict.SPOOFED
        begins = (np.diff(wrong.astype(np.int8), axis=0, prepend=0) > 0).sum(axis=1)
        last_row = -_EITHER_SIDE
        for row in (len(old[0]) + np.flatnonzero(begins[len(old[0]) :])).tolist():
            if row - last_row >= _EITHER_SIDE // 2:
                self._due.append(int(time_ns[last_row := row]))
        self._cut(len(time_ns) - _EITHER_SIDE)
        self._recent = [block[-2 * _EITHER_SIDE :].copy() for block in self._recent]

    def _cut(self, before_row: int) -> None:
        assert self._recent is not None
        while (
            self._due and (row := int(np.searchsorted(self._recent[0], self._due[0]))) < before_row
        ):
            rows = slice(max(row - _EITHER_SIDE, 0), row + _EITHER_SIDE)
            time_ns, offset, sigma, verdict = (block[rows].copy() for block in self._recent)
            trace = Trace(time_ns, time_ns, offset, offset, sigma, verdict, sigma + np.inf)
            self._traces += [trace] * (len(self._traces) < _MOST_EXCERPTS)
            self._due.pop(0)

    def evidence(self, site: Site, events: Sequence[Event]) -> dict[str, Evidence]:
        """Return each event's, by its ID."""
        if self._recent is not None:
            self._cut(len(self._recent[0]))

        def around(event: Event) -> Trace | None:
            near = [
                t
                for t in self._traces
                if t.first_ns[0] <= event.end_ns and t.last_ns[-1] >= event.start_ns
            ]
            return min(
                near, key=lambda t: abs(int(np.median(t.first_ns)) - event.start_ns), default=None
            )

        return {event.id: evidence_of(site, event, around(event)) for event in events}
