"""One verdict for each PMU over a whole run, and the run's verdict in a sentence."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from truephase.arrays import STANDARD_LIMIT_RAD
from truephase.clocks.assessment import Verdict
from truephase.errors import listed
from truephase.events.causes import by_cause
from truephase.events.episodes import ONGOING, TOGETHER, Event
from truephase.measurements.site import Site
from truephase.report.digest import DE_ENERGISED, Digest

MOST_LISTED = 24
"""PMUs in a table that is to be read at a glance. Where there are more, the rest are folded."""


@dataclass(frozen=True)
class Outcome:
    """A row of the closing table."""

    pmu: str
    verdict: Verdict
    offset_rad: float
    """The largest episode's peak if spoofed; otherwise the mean. NaN if there is none."""
    sigma_rad: float
    """Of one window."""
    detail: str
    bound_rad: float = math.nan
    """The most by which any judged window's angles may still be off after the repair."""
    share_within_limit: float = 0.0
    """The share of all its windows whose bound is within the standard's limit."""
    total_rad: float = math.nan
    """`offset_rad` with its whole cycles, where a spoofed clock's are known."""

    @property
    def whole_offset_rad(self) -> float:
        return self.offset_rad if math.isnan(self.total_rad) else self.total_rad

    @property
    def turn_rad(self) -> float:
        """The offset as an angle; NaN past half a cycle, where an angle would understate it."""
        return self.offset_rad if abs(self.whole_offset_rad) < math.pi + 1e-6 else math.nan


def worst_first(outcomes: Sequence[Outcome]) -> list[Outcome]:
    """Put wrong clocks first, then faults, those not judged, and those least within the limit.

    A terminal that was de-energised needs no attention, and comes last.
    """
    ranks = [Verdict.SPOOFED, Verdict.FAULT, Verdict.UNKNOWN, Verdict.CLEAN, Verdict.TRUSTED]

    def rank(outcome: Outcome) -> tuple[int, float, float]:
        if outcome.detail == DE_ENERGISED:
            return len(ranks), 0.0, 0.0
        size = outcome.whole_offset_rad if outcome.verdict == Verdict.SPOOFED else outcome.bound_rad
        share = outcome.share_within_limit * (outcome.verdict != Verdict.SPOOFED)
        return ranks.index(outcome.verdict), share, -abs(size) if math.isfinite(size) else 0.0

    return sorted(outcomes, key=rank)


def rest_sentence(rest: Sequence[Outcome], us_per_rad: float) -> str:
    """Sum up the PMUs that a long table leaves out."""
    counts = Counter(str(outcome.verdict) for outcome in rest)
    text = f"{len(rest):,} more PMUs: {', '.join(f'{n:,} {kind}' for kind, n in counts.items())}"
    bound_rad = max((own.bound_rad for own in rest if own.bound_rad > 0), default=0)
    return text + f", with bounds of up to {math.ceil(bound_rad * us_per_rad):,} us" * (
        bound_rad > 0
    )


def run_outcomes(site: Site, digest: Digest, events: Sequence[Event]) -> list[Outcome]:
    """Judge each PMU by its episodes. Stray windows, which chance allows, do not count."""
    outcomes = []
    for index, name in enumerate(site.pmu_names):
        of_pmu = sorted(
            (e for e in events if e.pmu == name),
            key=lambda e: (e.kind == "fault", -abs(e.peak_total_us or 0), -abs(e.peak_offset_rad)),
        )
        counts, offset, detail = digest.counts[index], float(digest.clean_offset_rad[index]), ""
        if of_pmu:
            verdict, offset = Verdict[of_pmu[0].kind.upper()], of_pmu[0].peak_offset_rad
            detail = of_pmu[0].detail + f" (of {len(of_pmu)} episodes)" * (len(of_pmu) > 1)
        else:
            verdict = Verdict(1 + int(counts[1:].argmax())) if counts[1:].any() else Verdict.UNKNOWN
            if verdict == Verdict.TRUSTED:
                offset = 0.0
            elif verdict != Verdict.CLEAN and digest.trace is not None:
                both = np.append(digest.trace.low_rad[:, index], digest.trace.high_rad[:, index])
                offset = float(both[np.nan_to_num(np.abs(both)).argmax()])
        if verdict != Verdict.UNKNOWN and counts[Verdict.UNKNOWN] > 0.05 * counts.sum():
            unjudged = f"not judged in {counts[Verdict.UNKNOWN] / counts.sum():.0%} of the windows"
            unjudged += f" ({reason})" if (reason := digest.reason(index)) else ""
            detail = "; ".join(filter(None, [detail, unjudged]))
        sigma, bound = float(digest.usual_sigma_rad[index]), float(digest.worst_bound_rad[index])
        share = float(digest.within_limit[index] / max(counts.sum(), 1))
        total_us = of_pmu[0].peak_total_us if of_pmu else None
        total = math.nan if total_us is None else total_us / site.microseconds(1.0)
        outcomes.append(Outcome(name, verdict, offset, sigma, detail, bound, share, total))
    return outcomes


def present_outcomes(
    site: Site, digest: Digest, events: Sequence[Event], fresh: bool
) -> list[Outcome]:
    """Judge each PMU by its last window and its open episode, if that window is `fresh`."""
    outcomes = []
    details = {(event.pmu, str(event.kind)): event.detail for event in events if event.ongoing}
    for index, name in enumerate(site.pmu_names):
        if digest.latest is None or not fresh:
            outcomes.append(Outcome(name, Verdict.UNKNOWN, np.nan, np.nan, "no recent data"))
            continue
        latest = digest.latest
        verdict = Verdict(int(latest.verdict[0, index]))
        detail = details.get((name, str(verdict)), "").removesuffix(ONGOING)
        outcomes.append(
            Outcome(
                name,
                verdict,
                float(latest.offset_rad[0, index]),
                float(latest.sigma_rad[0, index]),
                detail,
                float(latest.bound_rad[0, index]),
                float(digest.within_limit[index] / digest.windows),
                float(latest.total_rad[0, index]),
            )
        )
    return outcomes


def percent(share: float) -> str:
    """Write a share, rounded down so that 100% means all."""
    return f"{math.floor(1000 * share + 1e-9) / 10:g}%"


def _bound_sentence(site: Site, outcomes: Sequence[Outcome], *, live: bool) -> list[str]:
    bounded = [outcome for outcome in outcomes if outcome.bound_rad > 0]
    if not bounded:
        return []
    worst = max(bounded, key=lambda outcome: outcome.bound_rad)
    text = f"{math.ceil(10 * site.microseconds(worst.bound_rad)) / 10:,.1f} us ({worst.pmu})"
    if live:
        return [f"The angles may be off by up to {text}."]
    least = min(bounded, key=lambda outcome: outcome.share_within_limit)
    limit_us, share = site.microseconds(STANDARD_LIMIT_RAD), least.share_within_limit
    when = "throughout" if share == 1 else f"for {percent(share)} of the time or more ({least.pmu})"
    return [
        f"The judged angles may still be off by up to {text}, and are known to be within "
        f"{limit_us:.1f} us {when}."
    ]


def headline(
    site: Site, outcomes: Sequence[Outcome], events: Sequence[Event], *, live: bool = False
) -> str:
    """Say in a few sentences what an operator must know."""

    def named(verdict: Verdict) -> list[str]:
        return [outcome.pmu for outcome in outcomes if outcome.verdict == verdict]

    if not outcomes:
        return "No clock can be judged: no PMU has been heard yet."
    spoofed, unknown = named(Verdict.SPOOFED), named(Verdict.UNKNOWN)
    why: dict[str, list[str]] = {}
    for outcome in outcomes:
        if outcome.verdict == Verdict.UNKNOWN:
            why.setdefault(f" ({outcome.detail})" * bool(outcome.detail), []).append(outcome.pmu)
    reasons = f" Not judged: {'; '.join(listed(names) + text for text, names in why.items())}."
    if len(unknown) >= len(outcomes) - len(named(Verdict.TRUSTED)) and unknown:
        return f"No clock can be judged: there is too little usable data, or no reference.{reasons}"
    events = [event for event in events if event.ongoing or not live]
    one, many = ("is", "are") if live else ("was", "were")
    parts = []
    if spoofed:  # The data shows that a clock is wrong, and seldom why.
        parts.append(
            f"{len(spoofed)} of {len(outcomes)} clocks {one if len(spoofed) == 1 else many} "
            f"wrong, by spoofing or failure: {listed(spoofed)}."
        )
    elif unknown:
        parts.append(
            f"Only {len(outcomes) - len(unknown)} of {len(outcomes)} clocks {many} judged."
        )
    else:
        parts.append("No clock is spoofed." if live else "No spoofing was found.")
    shared = [own for own in by_cause(events) if len({event.pmu for event in own}) > 1]
    for names in list(dict.fromkeys(listed([e.pmu for e in own]) for own in shared))[:2]:
        subject = "They" if names == listed(spoofed) else names
        parts.append(f"{subject} went wrong together, as from one clock or one spoofer.")
    if any(TOGETHER in outcome.detail for outcome in outcomes):
        parts.append("They moved together, so the trusted clock may be the spoofed one.")
    parts += _bound_sentence(site, outcomes, live=live)
    faulty = {event.pmu for event in events if event.kind == "fault"}.union(named(Verdict.FAULT))
    if faulty:
        parts.append(f"Faulty: {listed([o.pmu for o in outcomes if o.pmu in faulty])}.")
    if count := sum(event.kind == "feeder" for event in events):
        parts.append(f"There {one if count == 1 else many} {count} grid event{'s' * (count > 1)}.")
    if unknown:
        parts.append(reasons.strip())
    return " ".join(parts)
