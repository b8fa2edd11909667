"""The operators' pages: what needs attention, any range of time, and each event's evidence."""

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from sqlite3 import Error as DatabaseError

import numpy as np

from truephase.arrays import NS, iso_time
from truephase.errors import InputError
from truephase.events.episodes import Event
from truephase.live.alarms.alarms import CONDITIONS
from truephase.live.storage.console_state import ConsoleState
from truephase.live.storage.store import Store
from truephase.live.storage.windows import Span
from truephase.measurements.site import Site
from truephase.report.charts import trace_charts
from truephase.report.digest import Trace
from truephase.report.evidence import evidence_of
from truephase.report.page import Concern, Content, Pages, View

RANGES_S = {
    "10 min": 600,
    "hour": 3600,
    "day": 86400,
    "week": 604800,
    "month": 2592000,
    "year": 31622400,
}
_BUCKETS = 400
_MOST_EVENTS = 2000
_AROUND_WINDOWS = 45


def stored_trace(store: Store, site: Site, span: Span) -> Trace | None:
    width_ns, rows = store.windows.buckets(span, max((span[1] - span[0]) // _BUCKETS, 1))
    place = {name: index for index, name in enumerate(site.pmu_names)}
    if not (rows := [row for row in rows if row[1] in place]):
        return None
    rows.sort(key=lambda row: row[0])
    starts = np.array([row[0] for row in rows], np.int64)
    _, first, bucket = np.unique(starts // width_ns, return_index=True, return_inverse=True)
    low, high, sigma = table = np.full((3, first.size, len(place)), np.nan)
    cells, values = (
        (bucket, np.array([place[row[1]] for row in rows])),
        np.array([r[2:] for r in rows], float),
    )
    for rule, extremes, own in zip((np.fmin, np.fmax, np.fmax), table, values.T, strict=True):
        rule.at(extremes, cells, own)
    time_ns = np.maximum(starts[first], span[0])
    return Trace(time_ns, time_ns, low, high, sigma, np.zeros(low.shape, np.int8), sigma + np.inf)


def _link(start_ns: int, end_ns: int) -> str:
    return f"?start={iso_time(max(start_ns, 0))}&end={iso_time(min(end_ns, 2**63 - 1))}"


class Console:
    def __init__(self, state: ConsoleState, *, can_write: bool) -> None:
        self.state, self._pages, self.can_write = state, Pages(state.site), can_write

    def pages(self, site: Site) -> Pages:
        if (pages := self._pages).site is not site:
            pages = self._pages = Pages(site)
        return pages

    def present(self) -> tuple[Site, Content]:
        """Return the site and its state at one moment. It needs no database."""
        state = self.state
        with state.lock:
            concerns = [
                Concern(alarm.kind, alarm.reason, alarm.opened_ns)
                for alarm in state.alarms
                if alarm.kind in CONDITIONS
            ]
            return state.site, Content(
                state.outcomes(),
                state.digest,
                list(state.events),
                state.quality,
                state.profile,
                state.facts(),
                state.all_warnings(),
                concerns=concerns,
                overrides=state.holding(),
                mark_only=state.options.mark_only,
                can_write=self.can_write,
            )

    def overview(self, start_ns: int | None, end_ns: int | None, last_s: float) -> str:
        """The range is from `start_ns` to `end_ns`; what is missing makes it `last_s` long."""
        site, content = self.present()
        view = View(content.digest.trace, content.events)
        with suppress(InputError, DatabaseError), closing(Store(self.state.out)) as store:
            if stored := store.stored_span():
                length_ns = round(last_s * NS)
                end = end_ns or (
                    stored[1] if start_ns is None else min(start_ns + length_ns, 2**63 - 1)
                )
                span = (end - length_ns if start_ns is None else start_ns), end
                events = store.events(_MOST_EVENTS, span)
                whole = start_ns is None and end_ns is None
                trace = stored_trace(store, site, span)
                if whole and trace is not None:  # A young record fills the chart.
                    span = int(trace.first_ns[0]), span[1]
                view = _with_links(
                    View(trace, events, span, store.notes()), last_s if whole else None
                )
        return self.pages(site).render(content, view)

    def event(self, event_id: str) -> str | None:
        """Return an event's page, or None if there is no such event."""
        site, content = self.present()
        found = [event for event in content.events if event.id == event_id]
        near, whole, notes, has_clip = None, None, [], False
        with suppress(InputError, DatabaseError), closing(Store(self.state.out)) as store:
            if found := found or store.events(event_id=event_id):
                start_ns, end_ns = found[0].start_ns, found[0].end_ns
                reach_ns = round(_AROUND_WINDOWS * max(self.state.spacing_s, 1) * NS)
                near = stored_trace(store, site, (start_ns - reach_ns, start_ns + reach_ns))
                margin_ns = max((end_ns - start_ns) // 4, reach_ns)
                whole = stored_trace(store, site, (start_ns - margin_ns, end_ns + margin_ns))
                notes, has_clip = store.notes().get(event_id, []), store.clip(event_id) is not None
        if not found:
            return None
        event = found[0]
        charts = trace_charts(site, whole, [event], _shown_pmus(site, event)) if whole else {}
        margin_ns = max(event.end_ns - event.start_ns, 60 * NS)
        return self.pages(site).render_event(
            event,
            evidence_of(site, event, near),
            list(charts.values()),
            notes=notes,
            has_clip=has_clip,
            may_repair=not content.mark_only,
            overrides=[own for own in content.overrides if own.pmu in (event.pmu, "")],
            can_write=self.can_write,
            context=_link(event.start_ns - margin_ns, event.end_ns + margin_ns),
        )


def _shown_pmus(site: Site, event: Event) -> Sequence[int]:
    """The event's own PMU, and a few others to compare it with."""
    names, trusted = site.pmu_names, site.channels.trusted
    return sorted(range(len(names)), key=lambda k: (names[k] != event.pmu, trusted[k]))[:4]


def _with_links(view: View, last_s: float | None) -> View:
    assert view.span is not None
    (start, end), length = view.span, view.span[1] - view.span[0]
    ranges = {
        name: None if seconds == last_s else f"?last={seconds}"
        for name, seconds in RANGES_S.items()
    }
    moves = {
        "earlier": _link(start - length, start),
        "later": _link(end, end + length),
        "zoom out": _link(start - 2 * length, end + 2 * length),
    }
    edges = [start + k * length // 5 for k in range(6)]
    zooms = [_link(edges[k] - length // 50, edges[k + 1] + length // 50) for k in range(5)]
    return replace(view, links=ranges | moves, zooms=zooms if length > 8 * NS else [])
