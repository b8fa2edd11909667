"""Fit a run of windows, and look into those that do not fit, at a bounded cost.

Fitting a window takes microseconds; linearising again or searching for a cause takes as long as
thousands. So those are done once an episode, their result stands for the windows that follow, and
each draws on an allowance. Without allowance a window is still fitted, with wider sigmas.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from truephase._kernels import shape_jumps
from truephase.arrays import Bools, Floats, Ints
from truephase.diagnosis.assumptions import EACH_SWITCH
from truephase.diagnosis.search import Diagnosis, Diagnostician, looks_miswired, score
from truephase.diagnosis.switching import Switches, SwitchSearch
from truephase.estimation.configurations import Configurations, Reported
from truephase.estimation.fit import Assumptions, Fit
from truephase.estimation.nodal import NodalEstimator
from truephase.measurements.windows import Windows

_IN_HAND = 4  # Enough for the start and the end of two episodes in quick succession.
_WINDOWS_TO_EARN = 256  # At 50 ms a search, that adds 0.2 ms to a window at the very most.
_FIRST_SPAN = 32  # Rows fitted at once, at first: as many cost what one call's overhead does.
_LIKE = 3.0  # A misfit within this factor of one that was looked into is taken to be the same.
_PLAIN = Diagnosis(Assumptions())


@dataclass
class Allowance:
    """A token bucket, counted in windows."""

    next_window: int = -_IN_HAND * _WINDOWS_TO_EARN
    """The first window at which there is something to spend."""

    def spend(self, window: int) -> None:
        earliest = window - (_IN_HAND - 1) * _WINDOWS_TO_EARN
        self.next_window = max(self.next_window, earliest) + _WINDOWS_TO_EARN


@dataclass(frozen=True, eq=False)
class Explained:
    """Rows of one fit, and what was assumed to be wrong in making it."""

    estimator: NodalEstimator
    fit: Fit
    diagnosis: Diagnosis

    def __getitem__(self, chosen: Bools) -> "Explained":
        return Explained(self.estimator, self.fit[chosen], self.diagnosis)


class Reviewer:
    def __init__(self, configurations: Configurations) -> None:
        self.configurations, self.trusted = configurations, configurations.site.channels.trusted
        pmu = configurations.site.channels.pmu
        self._lead = np.searchsorted(pmu, pmu)
        self._switches = SwitchSearch(configurations)
        self.forget()

    def forget(self) -> None:
        """Start as if no window had been seen."""
        self.configurations.forget()
        self._standing: Diagnosis | None = None
        self._moves, self._mild_searches, self._gross_searches = (Allowance() for _ in range(3))
        self._count, self._reviewed, self._span = 0, -1, _FIRST_SPAN
        self._mild_score = self._gross_score = 0.0
        self._last_shape = np.zeros(len(self.configurations.site.channels), complex)
        self._odd_pmus = np.zeros(self.trusted.size, bool)

    def explain(self, windows: Windows) -> Iterator[Explained]:
        """Yield fits that cover every row once. Drop each before asking for the next."""
        base, self._jumped = self._count, shape_jumps(windows.phasors, self._lead, self._last_shape)
        for rows, reported in self.configurations.runs(windows):
            while rows.size:
                batch = rows[
                    : min(self._span, self.configurations.estimator(reported.switches).chunk)
                ]
                parts = self._fit(windows, batch, reported)
                stop = min(self._first_due(part, base) for part in parts)
                for part in parts:
                    if (before := part.fit.rows < stop).any():
                        yield part[before]
                if stop <= batch[-1]:
                    [part] = (p[p.fit.rows == stop] for p in parts if stop in p.fit.rows)
                    self._review(windows, part, reported, base + stop)
                    self._span = max(2 * int(stop - batch[0]), _FIRST_SPAN)
                else:
                    self._span = max(self._span, 4 * batch.size)
                rows = rows[np.searchsorted(rows, min(stop, batch[-1] + 1)) :]
        self._count += len(windows)

    def _under(
        self, windows: Windows, rows: Ints, reported: Reported, diagnosis: Diagnosis
    ) -> list[Explained]:
        if (assumed := diagnosis.assumed).equipment != reported.equipment:
            assumed = replace(assumed, equipment=reported.equipment)
            diagnosis = replace(diagnosis, assumed=assumed)
        estimator = self.configurations.estimator(reported.switches | dict(assumed.switches))
        fits = estimator.fit(windows, rows, assumed)
        return [Explained(estimator, fit, diagnosis) for fit in fits]

    def _fit(self, windows: Windows, rows: Ints, reported: Reported) -> list[Explained]:
        """Fit each row as it comes, or under the standing diagnosis if that is likelier."""
        plain = self._under(windows, rows, reported, _PLAIN)
        if self._standing is None:
            return plain
        mended = self._under(windows, rows, reported, self._standing)
        scores = np.empty((2, rows.size))
        for row_scores, parts in zip(scores, (plain, mended), strict=True):
            for part in parts:
                row_scores[part.fit.rows - rows[0]] = score(part.fit, self.trusted)
        # What was wrong a moment ago most likely still is, so it needs less evidence to stand.
        stands = scores[1] + self._standing.penalty / 2 < scores[0]
        chosen = [part[~stands[part.fit.rows - rows[0]]] for part in plain]
        chosen += [part[stands[part.fit.rows - rows[0]]] for part in mended]
        return [part for part in chosen if len(part.fit)]

    def _needs(self, part: Explained, number: Ints) -> tuple[Bools, Bools, Bools]:
        """Mark the rows, by their `number`, that are due a move, a mild search and a gross one."""
        fit = part.fit
        value: Floats = fit.chi_square + fit.weights.loosening
        far = ~part.estimator.is_near(fit)
        gross = ~fit.fits & ~(
            (value < _LIKE * self._gross_score) & (_LIKE * value > self._gross_score)
        )
        mild: Bools = np.asarray((looks_miswired(fit, self.trusted) & ~self._odd_pmus).any(axis=1))
        if fit.weights.prior.loose:
            jumped = self._jumped[fit.rows]
            mild |= value > self._mild_score * np.where(jumped, 1, _LIKE / 2)
        if self._standing is not None and not (
            part.diagnosis.findings or part.diagnosis.assumed.switches
        ):
            mild[:] = True
        fresh = number > self._reviewed
        return (
            fresh & far & (fit.fits | gross) & (number >= self._moves.next_window),
            fresh & mild & fit.fits & (number >= self._mild_searches.next_window),
            fresh & gross & (number >= self._gross_searches.next_window),
        )

    def _first_due(self, part: Explained, base: int) -> int:
        move, mild, gross = self._needs(part, base + part.fit.rows)
        return int(part.fit.rows[move | mild | gross].min(initial=2**62))

    def _review(self, windows: Windows, part: Explained, reported: Reported, number: int) -> None:
        rows = part.fit.rows
        move, mild, gross = (due[0] for due in self._needs(part, np.array([number])))
        if move:
            self._moves.spend(number)
            if part.estimator.follow(windows, int(rows[0]), part.diagnosis.assumed):
                [part] = self._fit(windows, rows, reported)
                _, mild, gross = (due[0] for due in self._needs(part, np.array([number])))
        self._reviewed = number
        if not (mild or gross):
            return
        (self._gross_searches if gross else self._mild_searches).spend(number)
        self._standing = self._search(windows, rows, reported)
        [part] = self._fit(windows, rows, reported)
        value = float(part.fit.chi_square[0] + part.fit.weights.loosening)
        self._odd_pmus |= looks_miswired(part.fit, self.trusted)[0]
        if not part.fit.fits[0]:
            self._gross_score = value
        elif part.fit.weights.prior.loose:
            # Chance alone moves chi-square by a few times the root of its degrees of freedom.
            self._mild_score = value + 3 * np.sqrt(2 * part.fit.weights.dof)

    def _search(self, windows: Windows, rows: Ints, reported: Reported) -> Diagnosis | None:
        """Return the likeliest explanation of one row, or None if none is needed or found."""

        def value_of(diagnosis: Diagnosis) -> float:
            [part] = self._under(windows, rows, reported, diagnosis)
            return float(score(part.fit, self.trusted)[0]) + diagnosis.penalty

        def switched(switches: Switches) -> float:
            return value_of(Diagnosis(Assumptions(switches=switches)))

        plain = _PLAIN
        [part] = self._under(windows, rows, reported, plain)
        starts = [plain]
        if part.fit.weights.prior.loose:
            gross = not part.fit.fits[0]
            switches = self._switches.best(reported.switches, switched, value_of(plain), gross)
            if switches:
                starts.append(
                    Diagnosis(Assumptions(switches=switches), (), EACH_SWITCH * len(switches))
                )
        found = [self._diagnose(windows, rows, reported, start) for start in starts]
        best = min(filter(None, found), key=value_of, default=plain)
        return best if best.findings or best.assumed.switches else None

    def _diagnose(
        self, windows: Windows, rows: Ints, reported: Reported, start: Diagnosis
    ) -> Diagnosis | None:
        [part] = self._under(windows, rows, reported, start)
        estimator, row = part.estimator, int(rows[0])
        diagnostician = Diagnostician(estimator, windows, row)
        found = diagnostician.diagnose(part.diagnosis)
        if found is not None and not (found.findings or start.assumed.switches):
            return found
        # Some findings may only have made up for a stale linearisation.
        assumed = (found or part.diagnosis).assumed
        [fit] = estimator.fit(windows, rows, assumed)
        worth_moving = (found is not None or start.assumed.switches) and not estimator.is_near(fit)[
            0
        ]
        if worth_moving and estimator.follow(windows, row, assumed):
            found = diagnostician.diagnose(part.diagnosis)
        return found
