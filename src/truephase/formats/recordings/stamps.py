"""Name stamps that are hours or years off, which leave a PMU nothing to be compared with."""

from collections.abc import Sequence

import numpy as np

from truephase.arrays import NS
from truephase.formats.recordings.taps import Tap
from truephase.measurements.site import Site

_ROLLOVER_S = 1024 * 7 * 86400  # GPS counts weeks in ten bits.
_ZONE_STEP_S, _MOST_ZONE_S = 900, 26 * 3600
_SLACK_S = 40  # Leap seconds: GPS time leads UTC by 18, and TAI by 37.


def named_shift(shift_s: float, slack_s: float = _SLACK_S) -> str | None:
    """Return what stamps that are this far ahead look like, if it is anything known."""
    size, way = abs(shift_s), "ahead of" if shift_s > 0 else "behind"
    if size > _ROLLOVER_S / 2 and abs(size - _ROLLOVER_S * round(size / _ROLLOVER_S)) < 86400:
        weeks = 1024 * round(size / _ROLLOVER_S)
        return f"{weeks} weeks {way} the others', as after a GPS week rollover"
    steps = round(size / _ZONE_STEP_S)
    if steps > 1 and size < _MOST_ZONE_S and abs(size - steps * _ZONE_STEP_S) <= slack_s:
        return f"{steps / 4:g} h {way} the others', as with a wrong time zone"
    return None


def stamp_warnings(site: Site, taps: Sequence[Tap]) -> list[str]:
    """Compare when each PMU's data begins and ends with the PMUs' median."""
    channels, spans = site.channels, dict[int, list[tuple[int, int, int]]]()
    for tap in taps:
        outline, targets = tap.stream.outline, np.array(tap.targets) // 2
        for pmu in np.unique(channels.pmu[targets[targets < len(channels)]]).tolist():
            length_ns = outline.rows * outline.period_ns
            spans.setdefault(pmu, []).extend(
                [(outline.first_ns, outline.last_ns, length_ns)] * bool(outline.rows)
            )
    pmus = [pmu for pmu in sorted(spans, key=lambda k: not channels.trusted[k]) if spans[pmu]]
    if len(pmus) < 2:
        return []
    pmu_spans = [np.array(sorted(set(spans[pmu])), float) / NS for pmu in pmus]
    table = np.array([[t[:, 0].min(), t[:, 1].max(), t[:, 2].sum()] for t in pmu_spans])
    votes = (np.abs(table[:, None, :2] - table[:, :2]) < _ZONE_STEP_S).all(axis=2).sum(axis=1)
    usual, found = table[votes.argmax()], []
    for pmu, (first, last, length), apart in zip(pmus, table, table - usual, strict=True):
        name = site.pmu_names[pmu]
        as_long = abs(apart[2]) < 0.05 * length + _SLACK_S
        if (shift := named_shift(apart[1])) and (as_long or abs(apart[1]) > _MOST_ZONE_S):
            since = "" if abs(apart[0] - apart[1]) < _SLACK_S else " by its last frame"
            found.append(
                f"{name}'s stamps are {shift}{since}, so its clock cannot be judged there. Mend "
                "the stamps, or export its data in UTC."
            )
        elif first > usual[1] or last < usual[0]:
            found.append(
                f"{name}'s data shares no time with the others': it ends {abs(apart[1]):,.0f} s "
                f"{'later' if apart[1] > 0 else 'earlier'}. Check its stamps, and the files given."
            )
    return found
