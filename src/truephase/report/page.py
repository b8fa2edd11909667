"""Fill the page template, for `report.html` and for the dashboard."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jinja2 import BytecodeCache, Environment, PackageLoader, StrictUndefined
from jinja2.bccache import Bucket

from truephase._version import __version__
from truephase.arrays import STANDARD_LIMIT_RAD, iso_time
from truephase.clocks.assessment import Verdict
from truephase.clocks.fitting import Quality
from truephase.errors import listed
from truephase.events.causes import by_cause
from truephase.events.episodes import ONGOING, Event
from truephase.measurements.overrides import Override
from truephase.measurements.site import Site
from truephase.report.charts import Chart, time_ticks, trace_charts
from truephase.report.diagram import Diagram, draw_feeder
from truephase.report.digest import Digest, Trace
from truephase.report.evidence import Evidence
from truephase.report.outcome import (
    MOST_LISTED,
    Outcome,
    headline,
    percent,
    rest_sentence,
    worst_first,
)
from truephase.report.profile import Profile, ProfileCharts
from truephase.report.timeline import STATES, strip_of

MOST_EVENTS = 200
_MOST_LIVE_EVENTS, _MOST_CONCERNS = 25, 8
_TONES = ("spoofed", "fault", "unknown", "clean")


@dataclass(frozen=True)
class Concern:
    """Something that needs attention, and why."""

    kind: str
    text: str
    since_ns: int | None = None
    link: str | None = None


@dataclass(frozen=True, eq=False)
class View:
    """The range of time that the console shows."""

    trace: Trace | None
    events: Sequence[Event]
    span: tuple[int, int] | None = None
    notes: Mapping[str, Sequence[tuple[int, str]]] = field(default_factory=dict)
    links: Mapping[str, str | None] = field(default_factory=dict)
    """To other ranges, by name; None for this one."""
    zooms: Sequence[str] = ()
    """To each part of this one."""


@dataclass(frozen=True, eq=False)
class Content:
    outcomes: Sequence[Outcome]
    digest: Digest
    events: Sequence[Event]
    quality: Quality
    profile: Profile | None
    facts: Mapping[str, str]
    """Inputs, settings and counts, by label."""
    warnings: Sequence[str]
    model_findings: Sequence[str] = ()
    reach: Sequence[str] = ()
    """What the run could detect."""
    concerns: Sequence[Concern] = ()
    """Why a monitor cannot see."""
    decisions: Sequence[Sequence[str]] = ()
    """How the files were read: each one's file, subject, reading, evidence and key."""
    evidence: Mapping[str, Evidence] = field(default_factory=dict)
    overrides: Sequence[Override] = ()
    """Those that hold on a monitor now."""
    mark_only: bool = False
    can_write: bool = False


def number(value: float, decimals: int, sign: str = "") -> str:
    """Write a number for a table, or a dash for NaN."""
    return f"{value:{sign}z.{decimals}f}" if math.isfinite(value) else "-"


def bound_text(bound_us: float) -> str:
    """Write a bound for a table. It is rounded up, so that it stays a bound."""
    return number(math.ceil(10 * bound_us) / 10, 1) if math.isfinite(bound_us) else "-"


class _Compiled(BytecodeCache):
    """Keeps the compiled templates, which are the same for every site of a fleet."""

    def __init__(self) -> None:
        self._code: dict[str, bytes] = {}

    def load_bytecode(self, bucket: Bucket) -> None:
        bucket.bytecode_from_string(self._code.get(bucket.key, b""))

    def dump_bytecode(self, bucket: Bucket) -> None:
        self._code[bucket.key] = bucket.bytecode_to_string()


_COMPILED = _Compiled()


class Pages:
    """Renders one site's pages; the feeder's drawing is made once."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self._templates = Environment(
            loader=PackageLoader("truephase.report"),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            bytecode_cache=_COMPILED,
        )
        self._templates.filters |= {
            "us": lambda angle: number(site.microseconds(angle), 1, "+"),
            "plain_us": lambda angle: number(site.microseconds(angle), 1),
            "bound_us": lambda angle: bound_text(site.microseconds(angle)),
            "share": percent,
            "degrees": lambda angle: number(math.degrees(angle), 3, "+"),
            "time": lambda time_ns: iso_time(time_ns)[:23].replace("T", " "),
            "second": lambda time_ns: iso_time(time_ns)[:19].replace("T", " "),
            "field": lambda time_ns: iso_time(max(time_ns, 0))[:19],
            "subjects": lambda events: listed([event.pmu or "Grid" for event in events]),
            "plain": lambda detail: detail.removesuffix(ONGOING),
            "percent": lambda position: f"{position / 10:.2f}%",
        }

    @cached_property
    def _diagram(self) -> Diagram | None:
        return draw_feeder(self.site) if self.site.has_model else None

    @cached_property
    def _profiles(self) -> ProfileCharts:
        return ProfileCharts(self.site)

    def render(self, content: Content, view: View | None = None) -> str:
        """Return the console, or without a `view`, the report."""
        site, quality, live = self.site, content.quality, view is not None
        by_pmu, channels = site.channels.by_pmu, np.bincount(site.channels.pmu)
        values = max(quality.frames, 1) * channels
        view = view or View(content.digest.trace, content.events)
        outcomes = worst_first(content.outcomes)
        causes = sorted(
            by_cause(view.events), key=lambda own: (not (live and own[0].ongoing), -own[0].start_ns)
        )
        shown = causes[: _MOST_LIVE_EVENTS if live else MOST_EVENTS]

        def link_to(event: Event) -> str:
            return f"events/{event.id}" if live else f"#{event.id}"

        trace, pmus = content.digest.trace, enumerate(site.pmu_names)
        return self._render(
            "page.html",
            strips={} if trace is None or live else {name: strip_of(trace, k) for k, name in pmus},
            ticks=trace and time_ticks(int(trace.first_ns[0]), max(int(np.ptp(trace.last_ns)), 1)),
            states=STATES,
            live=live,
            content=content,
            view=view,
            headline=headline(self.site, content.outcomes, content.events, live=live),
            tone=tone_of(content),
            concerns=_concerns(content, view, link_to, live=live),
            link_to=link_to,
            diagram=self._diagram,
            charts=self._charts(content, view, outcomes, live=live),
            outcomes=outcomes[:MOST_LISTED],
            rest=outcomes[MOST_LISTED:],
            rest_sentence=rest_sentence(outcomes[MOST_LISTED:], site.microseconds(1.0)),
            limit_rad=STANDARD_LIMIT_RAD,
            causes=shown if live else shown[::-1],
            all_causes=len(causes),
            profiles=self._profiles.draw(content.profile) if content.profile else [],
            lost=by_pmu(quality.lost) / values,
            spikes=by_pmu(quality.spikes) / channels,
            verdicts=[*list(Verdict)[1:], Verdict.UNKNOWN],
        )

    def _charts(
        self, content: Content, view: View, outcomes: Sequence[Outcome], *, live: bool
    ) -> list[list[tuple[Outcome, Chart]]]:
        """Chart the worst PMUs, other than a steady reference. Those with no event may go small."""
        if (trace := view.trace) is None:
            return []
        site, with_events = self.site, {event.pmu for event in view.events}
        moved = np.nan_to_num([trace.low_rad, trace.high_rad]).any(axis=(0, 1))
        place = {name: pmu for pmu, name in enumerate(site.pmu_names)}
        steady = site.channels.trusted & ~moved
        if not live:
            steady = content.digest.counts[:, Verdict.TRUSTED] == content.digest.windows
        outcomes = [outcome for outcome in outcomes if not steady[place[outcome.pmu]]]
        troubled, quiet = (
            sorted(
                [place[o.pmu] for o in outcomes if (o.pmu in with_events) == wanted][:MOST_LISTED]
            )
            for wanted in (True, False)
        )
        charts = trace_charts(site, trace, view.events, troubled + quiet, view.span)
        groups = [troubled, quiet] if len(quiet) > 8 else [troubled + quiet]
        return [[(content.outcomes[pmu], charts[pmu]) for pmu in own] for own in groups if own]

    def render_event(
        self, event: Event, evidence: Evidence, charts: Sequence[Chart], **more: object
    ) -> str:
        title = f"{_subject(event)}: {evidence.facts.get('Seen', '')}"
        return self._render(
            "event.html",
            live=True,
            headline=title,
            event=event,
            evidence=evidence,
            charts=charts,
            **more,
        )

    def render_feeders(self, contents: Mapping[str, tuple[Site, Content]]) -> str:
        feeders = [
            {"name": name, "tone": tone_of(content), "concerns": content.concerns}
            | {"headline": headline(site, content.outcomes, content.events, live=True)}
            for name, (site, content) in contents.items()
        ]
        feeders.sort(key=lambda entry: _TONES.index(str(entry["tone"])))
        troubled = sum(feeder["tone"] != "clean" for feeder in feeders)
        title = f"Feeders that need attention: {troubled or 'none'} of {len(feeders)}."
        return self._render("feeders.html", live=True, headline=title, feeders=feeders)

    def _render(self, template: str, **values: object) -> str:
        return self._templates.get_template(template).render(
            version=__version__, site=self.site, **values
        )


def tone_of(content: Content) -> str:
    """Return the banner's colour. It is green only while every clock is judged, and right."""
    verdicts = {str(outcome.verdict) for outcome in content.outcomes}
    if content.concerns or any(own.action == "stop-repair" for own in content.overrides):
        verdicts.add("fault")
    return next((tone for tone in _TONES if tone in verdicts), "unknown")


def _subject(event: Event, *others: Event) -> str:
    if others:
        return f"The clocks of {listed([own.pmu for own in (event, *others)])}, together"
    return {"spoofed": f"{event.pmu}'s clock", "fault": f"{event.pmu}'s channels"}.get(
        event.kind, "The grid"
    )


def _concerns(
    content: Content, view: View, link_to: Callable[[Event], str], *, live: bool
) -> list[Concern]:
    """Put first why the monitor cannot see, then wrong clocks, then all else.

    A report has its events and its verdicts in places of their own, which leaves the warnings.
    """
    if not live:
        return [Concern("", text) for text in content.warnings]
    events = [event for event in content.events if event.ongoing and event.id not in view.notes]
    causes = sorted(
        by_cause(events),
        key=lambda own: (own[0].kind != "spoofed", -abs(own[0].peak_total_us or 0)),
    )
    concerns = list(content.concerns)
    for event, *others in causes[:_MOST_CONCERNS]:
        text = f"{_subject(event, *others)}: {event.detail.removesuffix(ONGOING)}."
        concerns.append(Concern(event.kind, text, event.start_ns, link_to(event)))
    if len(causes) > _MOST_CONCERNS:
        concerns.append(
            Concern("", f"{len(causes) - _MOST_CONCERNS:,} more events are listed below.")
        )
    if count := sum(not e.ongoing and e.id not in view.notes for e in view.events):
        concerns.append(
            Concern("", f"Events in this range that are over, and not acknowledged: {count:,}.")
        )
    unjudged = [outcome.pmu for outcome in content.outcomes if outcome.verdict == Verdict.UNKNOWN]
    if unjudged and not content.concerns:
        concerns.append(Concern("", f"Not judged: {listed(unjudged)}."))
    return concerns + [Concern("", text) for text in content.warnings]
