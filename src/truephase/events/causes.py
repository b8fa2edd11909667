"""Group the events that have one cause, as when the terminals of a substation share a clock."""

from collections.abc import Sequence

from truephase.arrays import NS
from truephase.events.episodes import Event

_SLACK_NS, _SLACK_SHARE = NS // 2, 0.1
"""Events are one if they begin and end within the first of each other, and their peaks agree to the
second. A ramp's start is not sharp, so it need only agree to the second of its length."""


def by_cause(events: Sequence[Event]) -> list[list[Event]]:
    """Return the events in groups, in the order of each group's first."""
    groups: list[list[Event]] = []
    latest: list[list[Event]] = []
    for event in sorted(events, key=lambda event: (event.start_ns, event.pmu)):
        latest = [group for group in latest if group[0].end_ns + _SLACK_NS >= event.start_ns]
        if group := next((own for own in latest if _is_alike(own[0], event)), None):
            group.append(event)
        else:
            groups.append([event])
            latest += groups[-1:] * (event.kind == "spoofed")
    return groups


def _is_alike(first: Event, other: Event) -> bool:
    length_ns = (first.end_ns - first.start_ns) * bool(first.drift_rad_per_s)
    slack_ns = max(_SLACK_NS, _SLACK_SHARE * length_ns)
    size_us, other_us = first.peak_total_us or 0.0, other.peak_total_us or 0.0
    return (
        other.kind == "spoofed"
        and other.pmu != first.pmu
        and max(abs(other.start_ns - first.start_ns), abs(other.end_ns - first.end_ns)) <= slack_ns
        and abs(other_us - size_us) <= _SLACK_SHARE * abs(size_us)
    )
