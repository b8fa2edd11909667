"""Fill the page template, for `report.html` and for the dashboard."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from jinja2 import Environment, PackageLoader, StrictUndefined

from truephase._version import __version__
from truephase.arrays import STANDARD_LIMIT_RAD, iso_time
from truephase.clocks.assessment import Verdict
from truephase.clocks.fitting import Quality
from truephase.measurements.site import Site
from truephase.report.charts import offset_charts
from truephase.report.diagram import Diagram, draw_feeder
from truephase.report.digest import Digest
from truephase.report.outcome import Outcome, headline
from truephase.report.profile import Profile, ProfileCharts
from truephase.tracking.episodes import Event

_MOST_EVENTS = 200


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


def number(value: float, decimals: int, sign: str = "") -> str:
    """Write a number for a table, or a dash for NaN."""
    return f"{value:{sign}z.{decimals}f}" if math.isfinite(value) else "-"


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
        )
        self._templates.filters |= {
            "us": lambda angle: number(site.microseconds(angle), 1, "+"),
            "plain_us": lambda angle: number(site.microseconds(angle), 1),
            "degrees": lambda angle: number(math.degrees(angle), 3, "+"),
            "time": lambda time_ns: iso_time(time_ns)[:23].replace("T", " "),
            "percent": lambda position: f"{position / 10:.2f}%",
        }

    @cached_property
    def _diagram(self) -> Diagram | None:
        return draw_feeder(self.site) if self.site.has_model else None

    @cached_property
    def _profiles(self) -> ProfileCharts:
        return ProfileCharts(self.site)

    def render(self, content: Content, *, live: bool = False) -> str:
        site, quality = self.site, content.quality
        membership = site.channels.membership
        values = max(quality.frames, 1) * membership.sum(axis=0)
        charts = offset_charts(site, content.digest)
        drawn = [(content.outcomes[pmu], chart) for pmu, chart in charts.items()]
        troubled = [pair for pair in drawn if pair[0].verdict >= Verdict.SPOOFED]
        quiet = [pair for pair in drawn if pair[0].verdict < Verdict.SPOOFED]
        groups = [troubled, quiet] if len(quiet) > 8 else [troubled + quiet]
        events = sorted(content.events, key=lambda event: -event.start_ns)[:_MOST_EVENTS]
        return self._templates.get_template("page.html").render(
            live=live,
            version=__version__,
            site=site,
            content=content,
            headline=headline(content.outcomes, content.events, live=live),
            worst=max(
                content.outcomes, key=lambda o: (o.verdict == Verdict.SPOOFED, o.verdict)
            ).verdict,
            diagram=self._diagram,
            charts=[group for group in groups if group],
            limit_rad=STANDARD_LIMIT_RAD,
            events=events if live else events[::-1],
            profiles=self._profiles.draw(content.profile) if content.profile else [],
            lost=quality.lost @ membership / values,
            spikes=quality.spikes @ membership / membership.sum(axis=0),
            verdicts=[*list(Verdict)[1:], Verdict.UNKNOWN],
        )
