"""What a page needs to know of a run, in memory that does not grow with its length."""

from dataclasses import dataclass, field

import numpy as np

from truephase.arrays import STANDARD_LIMIT_RAD, Bools, Floats, Ints
from truephase.clocks.assessment import GRAVITY, Verdict
from truephase.measurements.channels import Channels
from truephase.measurements.overrides import Overrides
from truephase.tracking.outputs import Offsets, Tracked

_MOST_BUCKETS = 600
DE_ENERGISED = "de-energised"
REASONS = (DE_ENERGISED, "not synchronous with the other PMUs", "in maintenance")


def reasons_of(tracked: Tracked, channels: Channels, overrides: Overrides) -> Bools:
    """Return `REASONS` by windows by PMUs: whether the window was not judged for that reason."""
    windows, opens = tracked.assessment.windows, tracked.assessment.opens_window
    is_read = (windows.counts > 0) & channels.is_voltage
    is_dead = channels.by_pmu(is_read) > 0
    is_dead &= channels.by_pmu(is_read & (windows.phasors != 0)) == 0
    marks = np.array([is_dead, tracked.decisions.is_adrift, np.zeros_like(is_dead)])
    for span, in_force in overrides.spans(windows.first_ns):
        marks[2, span] = in_force.in_maintenance
    return np.asarray(marks[:, opens] & (tracked.offsets.verdict == Verdict.UNKNOWN))


@dataclass(frozen=True, eq=False)
class Trace:
    """Buckets of time by PMUs. Each keeps its extremes, so thinning loses no peak."""

    first_ns: Ints
    last_ns: Ints
    low_rad: Floats
    high_rad: Floats
    sigma_rad: Floats
    verdict: Ints
    bound_rad: Floats
    """Infinite where a window has none."""

    def merged(self, width_ns: int) -> "Trace":
        starts = np.flatnonzero(np.diff(self.first_ns // width_ns, prepend=-1))
        rules = (np.minimum, np.maximum, np.fmin, np.fmax, np.fmax)
        merged = (
            rule.reduceat(v, starts) for rule, v in zip(rules, vars(self).values(), strict=False)
        )
        verdict = GRAVITY[np.maximum.reduceat(GRAVITY[self.verdict], starts)]
        return Trace(*[*merged, verdict, np.maximum.reduceat(self.bound_rad, starts)])


@dataclass(eq=False)
class Digest:
    pmus: int
    trace: Trace | None = None
    latest: Offsets | None = None
    """The last window."""
    width_ns: int = 1
    counts: Ints = field(init=False)
    """PMUs by verdicts: how many windows had each."""
    worst_bound_rad: Floats = field(init=False)
    """By PMU; NaN if it was never judged."""
    within_limit: Ints = field(init=False)
    """By PMU: how many windows had a bound within the standard's limit."""
    _sums: Floats = field(init=False)
    _reasons: Ints = field(init=False)

    def __post_init__(self) -> None:
        self.counts = np.zeros((self.pmus, len(Verdict)), int)
        self.worst_bound_rad, self.within_limit = (
            np.full(self.pmus, np.nan),
            np.zeros(self.pmus, int),
        )
        self._sums = np.zeros((4, self.pmus))
        self._reasons = np.zeros((len(REASONS), self.pmus), int)

    def add_reasons(self, tracked: Tracked, channels: Channels, overrides: Overrides) -> None:
        """Count the windows that were not judged for each of the `REASONS`."""
        self._reasons += reasons_of(tracked, channels, overrides).sum(axis=1)

    def reason(self, pmu: int) -> str:
        """Return why most of a PMU's `unknown` windows were so, if it is one of the `REASONS`."""
        counts = self._reasons[:, pmu]
        return REASONS[counts.argmax()] * bool(2 * counts.max() > self.counts[pmu, Verdict.UNKNOWN])

    def add(self, offsets: Offsets) -> None:
        if not len(offsets):
            return
        offset, verdict = offsets.offset_rad, offsets.verdict
        self.latest = Offsets(*(values[-1:].copy() for values in vars(offsets).values()))
        self.counts += np.stack([(verdict == kind).sum(axis=0) for kind in Verdict], axis=1)
        self.worst_bound_rad = np.fmax(self.worst_bound_rad, np.fmax.reduce(offsets.bound_rad))
        self.within_limit += (offsets.bound_rad <= STANDARD_LIMIT_RAD).sum(axis=0)
        known, clean = np.isfinite(offset), verdict == Verdict.CLEAN
        self._sums += [
            known.sum(axis=0),
            np.nansum(offsets.sigma_rad, axis=0),
            clean.sum(axis=0),
            np.where(clean, offset, 0).sum(axis=0),
        ]
        times, bound = offsets.time_ns, np.where(offsets.bound_rad >= 0, offsets.bound_rad, np.inf)
        trace = Trace(times, times, offset, offset, offsets.sigma_rad, verdict, bound)
        if self.trace is not None:
            pairs = zip(vars(self.trace).values(), vars(trace).values(), strict=True)
            trace = Trace(*map(np.concatenate, pairs))
        if len(trace.first_ns) > _MOST_BUCKETS or self.width_ns > 1:
            while self.width_ns * _MOST_BUCKETS < trace.last_ns[-1] - trace.first_ns[0]:
                self.width_ns *= 2
            trace = trace.merged(self.width_ns)
        self.trace = trace

    @property
    def windows(self) -> int:
        return int(self.counts[0].sum())

    @property
    def usual_sigma_rad(self) -> Floats:
        return np.asarray(self._sums[1] / np.where(self._sums[0] > 0, self._sums[0], np.nan))

    @property
    def clean_offset_rad(self) -> Floats:
        """The mean over each PMU's clean windows."""
        return np.asarray(self._sums[3] / np.where(self._sums[2] > 0, self._sums[2], np.nan))
