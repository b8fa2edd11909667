"""A window's phasors as real variables, in which a clock moves the voltage angles and no more.

The variables are each voltage's angle, each voltage's log magnitude, and the real and imaginary
parts of each current over its own phase's voltage. Currents stay rectangular, since the angle of
a small one is noise.
"""

from dataclasses import dataclass

import numpy as np

from truephase.arrays import Bools, Complexes, Floats, RunSums, last_known, row_median, wrap
from truephase.measurements.channels import Channels
from truephase.stored import Stored
from truephase.tracking import priors

Moves = tuple[float, int, float, float]
"""The largest power in VA, the count of windows, and their sums of squared moves and lone moves."""

_NOISE_SIGMAS = (
    3.0  # The magnitudes' own noise makes lone moves too, up to this many times their RMS.
)
_MOST_LENDERS = 32
"""The PMUs whose magnitudes and currents stand for the operating point. Their 384 weights are
already as many as there are rows to learn them from."""


class Variables:
    """The layout of the variables. It is stored with calibrations, so it must not change."""

    def __init__(self, channels: Channels) -> None:
        place = {name: index for index, name in enumerate(channels.names)}
        own_voltage = np.array(
            [place.get(f"{name[:-2]}V{name[-1]}", -1) for name in channels.names]
        )
        self.pmus = len(channels.pmu_names)
        spread = np.linspace(0, self.pmus - 1, min(self.pmus, _MOST_LENDERS)).round().astype(int)
        lends = np.isin(channels.pmu, np.argsort(~channels.trusted, kind="stable")[spread])
        self._volts = np.flatnonzero(channels.is_voltage)
        self._sized = np.flatnonzero(lends & channels.is_voltage)
        self._amps = np.flatnonzero(lends & ~channels.is_voltage & (own_voltage >= 0))
        self._over = own_voltage[self._amps]
        # The other PMUs' magnitudes and currents come last, since earlier releases stored none.
        self._more_sized = np.flatnonzero(~lends & channels.is_voltage)
        self._more_amps = np.flatnonzero(~lends & ~channels.is_voltage & (own_voltage >= 0))
        self._more_over = own_voltage[self._more_amps]
        parts = [
            self._volts,
            self._sized,
            *[self._amps] * 2,
            self._more_sized,
            *[self._more_amps] * 2,
        ]
        self.channel = np.concatenate(parts)
        """Each variable's channel."""
        self.pmu = channels.pmu[self.channel]
        self.lends = lends[self.channel]
        """Whether each variable is part of the operating point."""
        self.angles = slice(0, self._volts.size)
        self.angle_pmu = self.pmu[self.angles]
        self.magnitudes = slice(self._volts.size, self._volts.size + self._sized.size)
        self.currents = slice(self.magnitudes.stop, self.magnitudes.stop + 2 * self._amps.size)
        self.sums = channels.voltages_by_pmu
        """Sums anything by angles into one by PMUs."""
        kind = np.repeat([-1, 0, 1, 2, 0, 1, 2], list(map(len, parts)))
        self._channel_names, self._kind = channels.names, kind
        kinds = [np.flatnonzero(kind == own) for own in range(3)]
        kinds = [own[np.argsort(self.pmu[own], kind="stable")] for own in kinds]
        self._kinds = [(own, RunSums(self.pmu[own], self.pmus)) for own in kinds]
        is_first = np.diff(self.pmu[self.angles], prepend=-1) != 0
        self._firsts, self._group = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        self._over_size = self.magnitudes.start + np.searchsorted(self._sized, self._over)

    def __len__(self) -> int:
        return int(self.channel.size)

    @property
    def names(self) -> list[tuple[str, str]]:
        """Each variable's channel and part. Unlike its place, these hold when the site changes."""
        parts = ("magnitude", "conductance", "susceptance", "angle")
        pairs = zip(self.channel.tolist(), self._kind.tolist(), strict=True)
        return [(self._channel_names[channel], parts[kind]) for channel, kind in pairs]

    def of(self, phasors: Complexes, usable: Bools) -> Floats:
        """Return rows by variables; NaN where a channel is not `usable`."""
        phasors = np.where(usable & (phasors != 0), phasors, np.nan).astype(complex)
        parts = [np.angle(phasors[:, self._volts])]
        for sized, amps, over in (
            (self._sized, self._amps, self._over),
            (self._more_sized, self._more_amps, self._more_over),
        ):
            with np.errstate(invalid="ignore"):
                siemens = phasors[:, amps] / phasors[:, over]
            parts += [np.log(np.abs(phasors[:, sized])), siemens.real, siemens.imag]
        return np.hstack(parts)

    def together(self, angles_rad: Floats) -> Floats:
        """Put each PMU's angles, which must be close but for whole turns, on one turn."""
        lead = np.fmax.reduceat(angles_rad, self._firsts, axis=-1)[..., self._group]
        return np.asarray(lead + wrap(angles_rad - lead))

    def by_pmu(self, angles_rad: Floats) -> Floats:
        """Return the mean of each PMU's angles that are known, or NaN."""
        return _known_mean(angles_rad, self.sums)

    def turned(self, values: Floats, angle_rad: Floats) -> Floats:
        """Return rows of variables with `angle_rad`, rows by PMUs, added to the angles."""
        values = values.copy()
        values[:, self.angles] += angle_rad[:, self.pmu[self.angles]]
        return values

    def loading(self, values: Floats) -> Floats:
        """Return rows by PMUs by three: the summed log voltages, conductances and susceptances."""
        return np.stack([sums(np.nan_to_num(values[:, own])) for own, sums in self._kinds], axis=2)

    def local(self, changes: Floats) -> Floats:
        """Likewise, but the means of those that are known, or NaN."""
        return np.stack([_known_mean(changes[:, own], sums) for own, sums in self._kinds], axis=2)

    def unbalance(self, usual: Floats, values: Floats) -> float:
        """Return how far a typical PMU's `usual` currents differ, over their mean; or NaN.

        An unloaded line reads only noise, which moves from row to row by as much as it is.
        """
        table, pmu = (
            np.full((self.pmus, 3), np.nan, complex),
            self.pmu[self.currents][: self._amps.size],
        )
        amps = np.dot([1, 1j], np.split(usual[self.currents], 2))
        moves = np.hypot(*np.split(np.diff(values[:, self.currents], axis=0), 2, axis=1))
        is_noise = np.abs(amps) < 3 * row_median(moves.T) if len(moves) else False
        table[pmu, np.arange(pmu.size) - np.searchsorted(pmu, pmu)] = np.where(
            is_noise, np.nan, amps
        )
        apart = np.fmax.reduce(np.abs(table - np.roll(table, 1, axis=1)), axis=1)
        return float(row_median(apart / (row_median(np.abs(table)) + 1e-30)))

    def lone_moves(self, values: Floats) -> Floats:
        """Return how far any PMU's magnitudes moved into each later row, unlike any other's.

        A tap moves several PMUs alike and turns none. A load behind one PMU's own transformer moves
        that one, and turns it by about as many radians, since X and R are of one order.
        """
        change = np.diff(values[:, self.magnitudes], axis=0)
        owner = self.pmu[self.magnitudes, None] == np.unique(self.pmu[self.magnitudes])
        count = np.isfinite(change) @ (1.0 * owner)
        means = np.nan_to_num(change) @ owner / np.where(count > 0, count, np.nan)
        gaps = np.diff(np.sort(means, axis=1), prepend=np.nan, append=np.nan)
        return np.asarray(np.fmax.reduce(np.fmin(gaps[:, 1:], gaps[:, :-1]), axis=1, initial=0))

    def moves(self, values: Floats, largest_va: float) -> tuple[Floats, float]:
        """Return how far the flows moved into each row but the first, and the largest power so far.

        A move is the angle that it is likely to cause, by the prior weights. Currents count as
        powers, against the largest that any phase has carried. Where there are none, the
        magnitudes stand in for them.
        """
        volts_squared = np.tile(np.exp(2 * values[:, self._over_size]), 2)
        power = values[:, self.currents] * volts_squared
        size = np.hypot(*np.split(power, 2, axis=1))
        largest = np.fmax.accumulate(np.fmax.reduce(size, axis=1, initial=largest_va))
        change = np.diff(values[:, self.currents], axis=0) * volts_squared[1:]
        flows = np.sqrt(np.nansum(change**2, axis=1)) / np.maximum(largest[1:], 1e-30)
        sizes = np.sqrt(np.nansum(np.diff(values[:, self.magnitudes], axis=0) ** 2, axis=1))
        flows, sizes = priors.CURRENT_WEIGHT_RAD * flows, priors.UNMEASURED.magnitude_weight * sizes
        return np.where(largest[1:] > 0, flows, sizes), float(largest[-1])


@dataclass(eq=False)
class Centring:
    """Takes the grid's common phase off a stream of windows, and counts each angle's whole turns.

    The common phase advances by the median of the angles' advances. Its exact course does not
    matter, since the model leaves it free: it need only keep the angles steady enough to average.
    """

    previous: Stored
    """The last window's variables, as they came."""
    common_rad: float
    """The common phase in that window."""
    latest_rad: Stored
    """Each angle as it was last seen, with the common phase taken off."""
    largest_va: float = 0.0
    windows: int = 0
    squared_moves: float = 0.0
    squared_lone_moves: float = 0.0

    @staticmethod
    def after(variables: Variables, known: Floats) -> "Centring":
        """Start from rows of variables that have been centred already. There may be none."""
        unseen = np.full((1, len(variables)), np.nan)
        return Centring(
            unseen[0], 0.0, last_known(np.vstack([unseen, known]))[-1, variables.angles]
        )

    def carry_on(self, variables: Variables, known: Floats, moves: Moves) -> None:
        """Take up a stored run: its rows of variables, and its record of the flows' moves."""
        self.latest_rad = last_known(np.vstack([self.latest_rad, known[:, variables.angles]]))[-1]
        self.largest_va, self.windows, self.squared_moves, self.squared_lone_moves = moves

    @property
    def moves(self) -> Moves:
        return self.largest_va, self.windows, self.squared_moves, self.squared_lone_moves

    def feed(self, variables: Variables, values: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return these windows' `values`, `move_rad` and `switched_rad`, as `Rows` has them.

        Last comes the advance of the common phase into each, or NaN.
        """
        table = np.vstack([self.previous, values])
        moves, self.largest_va = variables.moves(table, self.largest_va)
        self.previous, centred = values[-1].copy(), values.copy()
        raw = table[:, variables.angles]
        advance = _circular_median(np.diff(raw, axis=0))
        # Where no angle was seen in both of two windows, the last that were seen give the phase.
        breaks = np.flatnonzero(np.isnan(advance) & np.isfinite(raw[1:]).any(axis=1))
        for run in np.split(np.arange(len(values)), breaks):
            if not run.size:
                continue
            if run[0] in breaks:
                since = _circular_median(raw[run[:1] + 1] - self.latest_rad)[0]
                self.common_rad = float(np.nan_to_num(since))
            common = self.common_rad + np.cumsum(np.nan_to_num(advance[run]))
            angles = np.vstack([self.latest_rad, wrap(raw[run + 1] - common[:, None])])
            held = last_known(angles)
            steps = np.nan_to_num(variables.together(wrap(angles[1:] - held[:-1])))
            first = np.take_along_axis(angles, np.isfinite(angles).argmax(axis=0)[None], axis=0)
            near = first + np.cumsum(steps, axis=0)
            angles[1:] += 2 * np.pi * np.rint((near - angles[1:]) / (2 * np.pi))
            centred[run, variables.angles] = angles[1:]
            self.common_rad, self.latest_rad = float(wrap(common[-1])), last_known(angles)[-1]
        lone = self._beyond_noise(variables.lone_moves(table))
        return centred, np.hypot(moves, lone), self._switched(moves), wrap(advance)

    def _beyond_noise(self, lone: Floats) -> Floats:
        squares = self.squared_lone_moves + np.cumsum(lone**2)
        self.squared_lone_moves = float(squares[-1])
        usual = squares / (self.windows + 1 + np.arange(len(lone)))
        return np.asarray(np.sqrt(np.maximum(lone**2 - _NOISE_SIGMAS**2 * usual, 0)))

    def least_switching_rad(self, switched_rad: Floats) -> float:
        """Return the least of these `switched_rad` that stands out from all the other windows."""
        moves = switched_rad / priors.UNEXPLAINED_SHARE
        usual = max(self.squared_moves - float(moves @ moves), 0.0)
        usual /= max(self.windows - moves.size, 1)
        return float(priors.UNEXPLAINED_SHARE * priors.SWITCHING_OVER_USUAL * np.sqrt(usual))

    def _switched(self, moves: Floats) -> Floats:
        squares = self.squared_moves + np.append(0, np.cumsum(moves**2))
        usual = np.sqrt(squares[:-1] / np.maximum(self.windows + np.arange(len(moves)), 1))
        self.windows, self.squared_moves = self.windows + len(moves), float(squares[-1])
        is_rare = moves > np.maximum(priors.SWITCHING_RAD, priors.SWITCHING_OVER_USUAL * usual)
        return np.asarray(priors.UNEXPLAINED_SHARE * moves * is_rare)


def _known_mean(values: Floats, sums: RunSums) -> Floats:
    known = np.isfinite(values)
    count = sums(known)
    return np.asarray(sums(np.where(known, values, 0)) / np.where(count > 0, count, np.nan))


def _circular_median(angles_rad: Floats) -> Floats:
    pivot = np.fmax.reduce(angles_rad, axis=1)
    return np.asarray(pivot + row_median(wrap(angles_rad - pivot[:, None])))
