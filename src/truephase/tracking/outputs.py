"""What the tracker gives out: each window's offsets, and the corrections to apply."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from truephase.arrays import NS, Bools, Floats, Ints, unit, wrap
from truephase.clocks.assessment import GRAVITY, Assessment, Verdict
from truephase.cycles.corrections import Corrections, Shift
from truephase.events.episodes import Event
from truephase.measurements.overrides import Overrides
from truephase.tracking.decisions import Decisions

_HAS_NO_BOUND = np.isin(list(Verdict), [Verdict.UNKNOWN, Verdict.FAULT])


@dataclass(frozen=True, eq=False)
class Offsets:
    """The rows of `offsets.csv` as arrays: windows by PMUs."""

    time_ns: Ints
    """Each window's first frame."""
    offset_rad: Floats
    sigma_rad: Floats
    verdict: Ints
    """Values of `Verdict`."""
    total_rad: Floats = field(default_factory=lambda: np.zeros(0))
    """The offset with its whole cycles; NaN while they are in doubt."""
    bound_rad: Floats = field(default_factory=lambda: np.zeros(0))
    """The most by which the angles may still be off after the repair; NaN where the verdict is
    `unknown` or `fault`."""

    def __post_init__(self) -> None:
        for name in ("total_rad", "bound_rad"):
            if getattr(self, name).shape != self.offset_rad.shape:
                object.__setattr__(self, name, np.full(self.offset_rad.shape, np.nan))

    def __len__(self) -> int:
        return len(self.time_ns)


@dataclass(frozen=True, eq=False)
class Tracked:
    """The windows that one call decided."""

    offsets: Offsets
    corrections: Corrections
    events: list[Event]
    """Those that ended."""
    assessment: Assessment
    """Their pieces, as the method saw them,"""
    decisions: Decisions
    """and as they were judged."""
    clock_rad: Floats
    """For each window, the angle to take off its state, which is on one PMU's clock."""

    @staticmethod
    def of(
        assessment: Assessment,
        faulty: Bools,
        decisions: Decisions,
        shifts: Sequence[Shift],
        events: list[Event],
        overrides: Overrides,
    ) -> "Tracked":
        """`assessment` holds whole windows. `faulty` marks the PMUs with a bad channel."""
        windows, verdict = assessment.windows, decisions.verdict.astype(np.int8)
        if faulty.any():
            verdict[faulty & (verdict != Verdict.SPOOFED)] = Verdict.FAULT
        repaired = _as_repaired(decisions, windows.first_ns, overrides)
        turned = repaired.applied_rad.any(axis=1)
        corrections = Corrections(
            windows.first_ns[turned],
            windows.last_ns[turned],
            wrap(repaired.applied_rad[turned]),
            repaired.drift_rad_per_s[turned],
            tuple(part for shift in shifts for part in _repaired_parts(shift, overrides)),
        )
        offsets = _by_window(assessment, repaired, verdict)
        offsets.bound_rad[_HAS_NO_BOUND[offsets.verdict]] = np.nan
        opening = assessment.opens_window.nonzero()[0]
        clock_rad = decisions.applied_rad[opening, assessment.clock[opening]]
        joined = Corrections.joined([corrections]) if shifts else corrections
        return Tracked(offsets, joined, events, assessment, decisions, clock_rad)


def _as_repaired(decisions: Decisions, first_ns: Ints, overrides: Overrides) -> Decisions:
    """Take out the repairs that an operator has stopped. The bound then holds the whole offset."""
    if not overrides:
        return decisions
    alone = np.zeros(decisions.is_wrong.shape, bool)
    for span, in_force in overrides.spans(first_ns):
        alone[span] = in_force.is_left_alone
    left_rad = np.fmax(np.abs(decisions.total_rad), np.abs(decisions.applied_rad))
    return replace(
        decisions,
        applied_rad=decisions.applied_rad * ~alone,
        drift_rad_per_s=decisions.drift_rad_per_s * ~alone,
        bound_rad=decisions.bound_rad + left_rad * (alone & decisions.is_wrong),
    )


def _repaired_parts(shift: Shift, overrides: Overrides) -> Iterator[Shift]:
    if not overrides or shift.withdraws:
        yield shift
        return
    for first_ns, last_ns in overrides.repaired_parts(shift.pmu, shift.first_ns, shift.last_ns):
        late_s = shift.late_s + shift.drift_s_per_s * (first_ns - shift.first_ns) / NS
        yield replace(shift, first_ns=first_ns, last_ns=last_ns, late_s=late_s)


def _by_window(assessment: Assessment, decisions: Decisions, verdict: Ints) -> Offsets:
    """Join the pieces of each window: offsets by their frames' mean, and bounds by the worst."""
    windows, offset, sigma = assessment.windows, wrap(decisions.offset_rad), decisions.sigma_rad
    if assessment.opens_window.all():
        bound = decisions.bound_rad.copy()
        return Offsets(windows.first_ns, offset, sigma, verdict, decisions.total_rad, bound)
    starts = np.flatnonzero(assessment.opens_window)
    window = np.cumsum(assessment.opens_window) - 1
    weight = windows.frames[:, None] * np.isfinite(offset)
    offset, sigma = np.nan_to_num(offset), np.nan_to_num(sigma)
    total = np.add.reduceat(weight, starts).astype(float)
    total[total == 0] = np.nan
    centre = np.angle(np.add.reduceat(weight * unit(offset), starts))
    mean = centre + np.add.reduceat(weight * wrap(offset - centre[window]), starts) / total
    sigma = np.add.reduceat(weight * sigma, starts) / total
    verdict = GRAVITY[np.maximum.reduceat(GRAVITY[verdict], starts)]
    whole = np.add.reduceat(np.where(weight > 0, weight * decisions.total_rad, 0), starts) / total
    spread = np.fmax.reduceat(decisions.total_rad, starts) - np.fmin.reduceat(
        decisions.total_rad, starts
    )
    whole[spread > np.pi] = np.nan  # No one count holds for the whole window.
    bound = np.fmax.reduceat(decisions.bound_rad, starts)
    return Offsets(windows.first_ns[starts], wrap(mean), sigma, verdict, whole, bound)
