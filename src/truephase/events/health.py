"""Episodes of a PMU's channels and of the feeder, apart from any clock.

Wiring does not flap. A finding opens an episode once it has lasted, and then stays until the
channel changes again. On a feeder unlike its model, loads can mimic anything that a current does,
so a finding on currents alone needs a sudden start too, unless it was there from the first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from truephase._kernels import channel_changes, latest_levels
from truephase.arrays import NS, Bools, ByRow, Floats, Ints, by_name
from truephase.clocks.assessment import FROZEN, Assessment
from truephase.events.episodes import LEAST_FRAMES, Episode
from truephase.measurements.channels import Channels
from truephase.stored import Stored

MISFIT = "the feeder changed suddenly, and no state of the model's switches fits it"
SAG = "a short circuit or another grid event: voltages left their usual range at several PMUs"
OUTAGE = "an outage: voltages were lost at several PMUs"
SWINGS = "a grid event: a trip, switching or an oscillation moved the angles between the PMUs"
ISLAND = "an island or another system: not synchronous with the other PMUs: "
SWITCHED = "unreported switching: the data fits "

_SAG = 0.1  # IEEE 1159: a sag or a swell is a change of 10% or more,
_INTERRUPTION = 0.1  # and an interruption leaves under 10%.
_OUT = 0.3  # An open line's voltage, which its neighbours induce, is less than this of the usual.
_NO_VOLTS = 1e-20  # Stands for a voltage that was live and is out, since zero marks a lost one.
_SUDDEN = 0.02  # Over three steps of a regulator's tap.
_SUDDEN_CURRENT = 0.5  # Of the larger of the two values, as a dead or reversed CT gives.
_SAME_SIZES = 0.25  # Moved wires carry the same sizes as before, but for what the load does.
_LIGHT_LOAD = 0.3  # Of the usual current. Solar takes a current through zero, which is not sudden.
_NEW_LEVEL_ROWS = 32  # After this many, a changed voltage is the new level.
_MOMENTARY_NS = 3 * NS  # IEEE 1159. A longer change at several PMUs is the new level at once.
_SOUND_ROWS = 32  # After this many with nothing wrong, a finding was not there from the first.
_SEARCH_ROWS = 300  # A cause may be found this long after it began, when searches are scarce.
_LASTING_NS = 3 * NS // 10  # Protection clears a short circuit, or an island, sooner.
_HELD_NS, _HELD_FRAMES = 2 * NS, 12
"""A channel is frozen only after both. Concentrators hold a value over up to 11 lost frames, and a
coarse current stands still for half a second while the frequency is nominal."""
_CLOSING_ROWS = 5  # As many as a decision looks at, so that a spike ends nothing.
FEEDER_CLOSING_NS = 10 * NS  # Reclosers wait a few seconds, and that is one event.
_STAYS_NS = 3600 * NS  # After an hour unseen, a finding may end with no change to show it.


@dataclass
class Finding:
    episode: Episode
    channels: list[int] = field(default_factory=list)
    absent_rows: int = 0
    may_end: bool = False
    rows_wanted: int = 0
    """Those in which it must yet be found, since no sudden change of the channels bore it out."""

    @property
    def has_lasted(self) -> bool:
        episode = self.episode
        is_held = all(cause.startswith(FROZEN) for cause in episode.causes)
        least_ns, frames = (_HELD_NS, _HELD_FRAMES) if is_held else (_LASTING_NS, LEAST_FRAMES)
        long_enough = episode.kind == "feeder" or episode.end_ns - episode.start_ns >= least_ns
        return episode.frames >= frames and long_enough and not self.rows_wanted


@dataclass(frozen=True, eq=False)
class Condition(ByRow):
    """What each row's data is good for."""

    usable: Bools
    """Rows by channels."""
    faulty: Bools
    """Rows by PMUs."""
    model_lost: Bools
    """Rows by PMUs: the fit lacks a finding that stands, so its rotation cannot be used."""


@dataclass(eq=False)
class Health:
    """Plain values only, so that it can be stored and carried on after a restart."""

    last: Stored
    """The last row's phasors."""
    level: Stored
    """Each channel's last steady magnitude."""
    changed_row: Stored
    """When each channel last changed suddenly, or was first seen."""
    count: int = 0
    odd_rows: int = 0
    fitted: bool = False
    sound_rows: int = 0
    """Those in which nothing was wrong."""
    faults: dict[str, Finding] = field(default_factory=dict)
    feeder: Finding | None = None
    rewired_row: dict[int, int] = field(default_factory=dict)
    """By channel: when it last turned by over 60 degrees while its PMU's sizes stayed."""
    grid: dict[str, Episode] = field(default_factory=dict)
    """The open episodes that only the tracker can see: `SWINGS` and `ISLAND`."""
    odd_since_ns: int = 0
    """When the first of the `odd_rows` began."""
    any_out: bool = False
    """Whether a voltage that was live is de-energised."""

    @staticmethod
    def blank(channels: Channels) -> "Health":
        count = len(channels)
        return Health(np.zeros(count, complex), np.zeros(count), np.zeros(count, np.int64))

    def carried(self, names: Sequence[str], channels: Channels) -> "Health":
        """Return this record, which is of the channels with these `names`, for other channels."""
        now = {name: channel for channel, name in enumerate(channels.names)}
        place = {channel: now[name] for channel, name in enumerate(names) if name in now}
        return replace(
            self,
            last=by_name(self.last, names, channels.names, 0),
            level=by_name(self.level, names, channels.names, 0),
            changed_row=by_name(self.changed_row, names, channels.names, self.count),
            faults={
                name: replace(finding, channels=[place[c] for c in finding.channels])
                for name, finding in self.faults.items()
                if name in channels.pmu_names and place.keys() >= {*finding.channels}
            },
            rewired_row={place[c]: row for c, row in self.rewired_row.items() if c in place},
        )

    def start_afresh(self, channels: Channels, pmu: int, before_ns: int) -> list[Episode]:
        """Forget a PMU's levels, and end a fault that was found before this time; return it."""
        self.last[channels.pmu == pmu] = self.level[channels.pmu == pmu] = 0
        finding = self.faults.get(channels.pmu_names[pmu])
        if finding is None or finding.episode.found_ns >= before_ns:
            return []
        del self.faults[channels.pmu_names[pmu]]
        return [replace(finding.episode, overruled=True)] * finding.has_lasted

    @property
    def findings(self) -> list[Finding]:
        """Those that have lasted."""
        every = [*self.faults.values(), *filter(None, [self.feeder])]
        return [finding for finding in every if finding.has_lasted]

    @property
    def _is_odd(self) -> bool:
        return bool(self.odd_rows or self.any_out)

    def feed(self, channels: Channels, assessment: Assessment, ended: list[Episode]) -> Condition:
        windows, voltage = assessment.windows, channels.is_voltage
        share = np.where(voltage, _SUDDEN, _SUDDEN_CURRENT)
        limits = share, _LIGHT_LOAD * channels.typical * ~voltage
        known = self.last, self.level, channels.pmu, voltage
        size, sudden, rewired, busy, self.last = channel_changes(
            windows.phasors, windows.counts, *known, *limits, _SAME_SIZES, _NO_VOLTS
        )
        usable = (size > 2 * _NO_VOLTS) > assessment.suspect
        condition = Condition(usable, *np.zeros((2, *assessment.causes.shape), bool))
        busy |= assessment.has_findings
        due, row = [len(size), *busy.nonzero()[0][::-1].tolist()], 0
        while row < len(size):
            while due[-1] < row:
                due.pop()
            is_quiet = not (self.faults or self.feeder or self._is_odd) and due[-1] > row
            rows = slice(row, due[-1] if is_quiet else row + 1)
            for cell in rewired[rows].ravel().nonzero()[0].tolist():
                self.rewired_row[cell % len(channels)] = self.count + cell // len(channels)
            if is_quiet:
                self.level, self.changed_row = latest_levels(
                    size[rows], sudden[rows], self.level, self.changed_row, self.count
                )
                self.fitted, self.sound_rows = True, self.sound_rows + rows.stop - row
            else:
                self.changed_row[sudden[row]] = self.count
                self._judge(channels, assessment, row, size[row], sudden[row], condition, ended)
            self.count, row = self.count + rows.stop - row, rows.stop
        return condition

    def _judge(
        self,
        channels: Channels,
        assessment: Assessment,
        row: int,
        size: Floats,
        sudden: Bools,
        condition: Condition,
        ended: list[Episode],
    ) -> None:
        self.level = np.where(self.level > 0, self.level, size)
        seen = channels.is_voltage & (size > 0)
        ratio = np.divide(size, self.level, out=np.ones(size.size), where=seen)
        has_causes = bool(np.count_nonzero(assessment.causes[row]))
        # Losing load raises a long feeder's voltages by a tenth, and the model then fits.
        most = 1 + _SAG * (1 if has_causes or assessment.misfit[row] else 2)
        cause, odd = None, (ratio < 1 - _SAG) | (ratio > most)
        if np.count_nonzero(odd):
            cause = self._disturbance(
                channels, assessment, row, size, sudden, ratio, odd, condition
            )
        else:
            self.any_out, self.odd_rows = False, 0
            self.level = np.where((size > 0) > sudden, size, self.level)
        disturbed = cause is not None
        if (
            not disturbed
            and assessment.misfit[row]
            and (self.feeder or (self.fitted and sudden.any() and not self.faults))
        ):
            cause = MISFIT
        if assessment.switching[row]:
            cause = SWITCHED + assessment.switching[row]
        self.fitted = not assessment.misfit[row]
        self._note_feeder(assessment, row, cause, ended)
        if not disturbed and (has_causes or self.faults):
            for pmu, name in enumerate(channels.pmu_names):
                if assessment.causes[row, pmu] or name in self.faults:
                    self._note_fault(channels, assessment, row, pmu, sudden, condition, ended)

    def _disturbance(
        self,
        channels: Channels,
        assessment: Assessment,
        row: int,
        size: Floats,
        sudden: Bools,
        ratio: Floats,
        odd: Bools,
        condition: Condition,
    ) -> str | None:
        """Follow a row whose `odd` voltages are at this `ratio` to their levels; name its cause."""
        fresh = odd & ~self._known_channels(len(channels))
        moved = (np.abs(ratio - 1) > _SUDDEN) & ~self._known_channels(len(channels))
        is_out = fresh & (ratio < _OUT)
        self.any_out = bool(is_out.any())
        # A terminal that stays de-energised disturbs nobody.
        sagged = fresh & ~(is_out & ~sudden)
        disturbed = bool(sagged.any() and np.unique(channels.pmu[moved]).size > 1)
        self.odd_rows = self.odd_rows + 1 if sagged.any() else 0
        now_ns = int(assessment.windows.first_ns[row])
        self.odd_since_ns = self.odd_since_ns if self.odd_rows > 1 else now_ns
        has_outlasted = self.odd_rows > LEAST_FRAMES and now_ns - self.odd_since_ns > _MOMENTARY_NS
        settled = (self.odd_rows >= _NEW_LEVEL_ROWS or (disturbed and has_outlasted)) & ~is_out
        renewed = (~odd & ~sudden & (not disturbed)) | (fresh & settled)
        self.level = np.where(renewed & (size > 0), size, self.level)
        # A voltage far from its level that nothing explains may be an island's, whose angle drifts.
        astray = channels.by_pmu(fresh & ~assessment.suspect[row]) > 0
        shaken = astray | (disturbed & (channels.by_pmu(moved) > 0))
        condition.usable[row] &= ~odd & ~shaken[channels.pmu]
        condition.model_lost[row] = astray | disturbed
        if np.unique(channels.pmu[fresh & (ratio < _INTERRUPTION)]).size > 1:
            return OUTAGE
        return SAG if disturbed else None

    def _known_channels(self, count: int) -> Bools:
        known = np.zeros(count, bool)
        for finding in self.faults.values():
            known[finding.channels] |= finding.has_lasted
        return known

    def _note_feeder(
        self, assessment: Assessment, row: int, cause: str | None, ended: list[Episode]
    ) -> None:
        now_ns = int(assessment.windows.first_ns[row])
        if (finding := self.feeder) is not None:
            finding.absent_rows = 0 if cause else finding.absent_rows + 1
            waited_ns = now_ns - finding.episode.end_ns
            over = finding.absent_rows >= _CLOSING_ROWS and waited_ns > FEEDER_CLOSING_NS
            if (
                over
                or (waited_ns > _STAYS_NS and cause not in (*finding.episode.causes,))
                or (waited_ns > _STAYS_NS and cause in (SAG, OUTAGE))
            ):
                ended.append(finding.episode)
                self.feeder = None
        if cause:
            self.feeder = self.feeder or Finding(Episode.at("", "feeder", now_ns))
            _extend(self.feeder, assessment, row, cause)

    def _began(self, channels: Channels, assessment: Assessment, row: int, suspect: Ints) -> bool:
        """Tell whether the history of one PMU's `suspect` channels bears out a new finding."""
        if not suspect.size:
            return False
        pmu, changed = channels.pmu[suspect[0]], self.changed_row[suspect]
        is_vague, is_load_like = assessment.vague[row, pmu], assessment.load_like[row, pmu]
        if is_vague and channels.is_voltage[suspect].any():
            return True  # No load moves a voltage so, and a ratio may drift.
        waited = 1 if is_vague else _SEARCH_ROWS
        # With no cause that fits, only a change that was seen tells a channel from a load.
        if (
            self.count <= waited
            and self.sound_rows < _SOUND_ROWS
            and (is_load_like or not is_vague)
        ):
            return True
        if assessment.miswired[row, pmu]:
            changed = np.array([self.rewired_row.get(channel, 0) for channel in suspect.tolist()])
        return bool(max(self.count - waited, 1) <= changed.max() and not is_load_like)

    def _note_fault(
        self,
        channels: Channels,
        assessment: Assessment,
        row: int,
        pmu: int,
        sudden: Bools,
        condition: Condition,
        ended: list[Episode],
    ) -> None:
        name, cause = channels.pmu_names[pmu], assessment.causes[row, pmu]
        finding, now_ns = self.faults.get(name), int(assessment.windows.first_ns[row])
        if cause:
            suspect = np.flatnonzero(assessment.suspect[row] & (channels.pmu == pmu))
            # Dead, or frozen and left out. With any other cause it is only a lost frame.
            absent = assessment.windows.phasors[row, suspect] == 0
            absent &= not (assessment.vague[row, pmu] or assessment.miswired[row, pmu])
            if finding is None and not (
                absent.any() or self._began(channels, assessment, row, suspect)
            ):
                if channels.is_voltage[suspect].any():  # The fit is wrong, and the PMU is not.
                    condition.usable[row, suspect] = condition.model_lost[row, pmu] = True
                return
            if finding is None or (
                not finding.has_lasted and now_ns - finding.episode.end_ns > _STAYS_NS
            ):
                finding = self.faults[name] = Finding(Episode.at(name, "fault", now_ns))
                finding.rows_wanted = 0 if (sudden[suspect] | absent).any() else LEAST_FRAMES
            finding.rows_wanted = max(finding.rows_wanted - 1, 0)
            finding.channels, finding.absent_rows, finding.may_end = (
                suspect.tolist(),
                0,
                bool(absent.all()),
            )
            is_plain = absent.any() or assessment.miswired[row, pmu]
            finding.episode.in_own_voltages |= bool(is_plain and channels.is_voltage[suspect].any())
            _extend(finding, assessment, row, cause)
            condition.faulty[row, pmu] = finding.has_lasted
            if finding.rows_wanted and channels.is_voltage[suspect].any():
                condition.model_lost[row, pmu] = True
            return
        assert finding is not None
        if not assessment.windows.counts[row, finding.channels].any():
            return
        finding.may_end |= (
            bool(sudden[finding.channels].any()) or now_ns - finding.episode.end_ns > _STAYS_NS
        )
        if not (finding.may_end or not finding.has_lasted):
            condition.usable[row, finding.channels] = False
            condition.faulty[row, pmu] = True
            condition.model_lost[row, pmu] |= channels.is_voltage[finding.channels].any()
            return
        finding.absent_rows += 1
        if finding.absent_rows >= _CLOSING_ROWS or not finding.has_lasted:
            del self.faults[name]
            ended += [finding.episode] * finding.has_lasted


def _extend(finding: Finding, assessment: Assessment, row: int, cause: str) -> None:
    windows = assessment.windows
    finding.episode.extend(int(windows.last_ns[row]), int(windows.frames[row]))
    finding.episode.note_cause(cause)
