"""What the meters say each load and generator is doing at a time, and how surely."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from truephase._kernels import epochs_of, link_readings, load_beliefs
from truephase.arrays import (
    NS,
    Bools,
    ByRow,
    Complexes,
    Floats,
    Ints,
    group_quantile,
)
from truephase.errors import InputError
from truephase.estimation import assumptions
from truephase.measurements.frames import MeterReadings
from truephase.measurements.site import Site

_DOUBTED = 2.0  # The wander of a load whose reading is set aside: it may be anything.
_SAME_INSTANT_NS = 1_000_000  # Stamps are rounded, by up to a millisecond in tables.


@dataclass(frozen=True, eq=False)
class LoadBeliefs(ByRow):
    """Rows are epochs, spans of time over which the readings stand; columns are meter points."""

    power_va: Complexes
    """Drawn from the feeder."""
    wander: Floats
    """The relative standard deviation of the power about the reading."""
    size_va: Floats
    """What `wander` is a share of."""
    has_kvar: Bools
    variance: Floats
    """Roughly that of the power, in VA^2, with the meter's own error."""

    @property
    def own_sigma_va(self) -> Floats:
        """The standard deviation of each point's own wander."""
        return np.asarray(
            self.wander * np.sqrt(self.size_va * (self.size_va + assumptions.APPLIANCE_VA))
        )


class LoadModel:
    """Meter points: a whole device, or one leg of a device that has readings for each phase."""

    def __init__(self, site: Site, readings: MeterReadings) -> None:
        network, self.spec = site.network, site.spec
        legs = np.array([device.legs.size for device in network.devices], int)
        leg_device = np.repeat(np.arange(legs.size), legs)
        by_phase = np.zeros(legs.size, bool)
        by_phase[readings.device[readings.phase > 0]] = True
        by_phase &= legs > 1
        leg_phase = np.append(network.node_phase, 0)[network.leg_nodes[:, 0]]
        leg_key = 4 * leg_device + np.minimum(leg_phase, 3) * by_phase[leg_device]
        keys, self.leg_point = np.unique(leg_key, return_inverse=True)
        self.names = tuple(
            network.devices[key // 4].name + ("", " phase A", " phase B", " phase C")[key % 4]
            for key in keys
        )
        sign = np.array([device.sign for device in network.devices])[keys // 4]
        self.is_load: Bools = sign > 0
        self.nominal_va = np.zeros(keys.size, complex)
        np.add.at(self.nominal_va, self.leg_point, network.leg_powers)
        rating = np.array([device.rating_va for device in network.devices])[leg_device]
        self.rating_va = np.maximum(self._per_point(rating / legs[leg_device]), 1.0)
        weight = np.abs(network.leg_powers) + 1e-9 * self.rating_va[self.leg_point]
        self.leg_share: Floats = weight / self._per_point(weight)[self.leg_point]

        point_of = np.full((legs.size, 4), -1)
        point_of[keys // 4, keys % 4] = np.arange(keys.size)
        point_of[~by_phase] = point_of[~by_phase, :1]
        self._link(readings, point_of)
        self._times = _distinct(readings.time_ns)
        interval_s = self._intervals(readings, point_of)
        self._lengths_ns = np.unique(interval_s * NS).astype(np.int64)
        nominal = self.nominal_va
        tangent = np.clip(nominal.imag * nominal.real / np.maximum(nominal.real**2, 1e-9), -3, 3)
        within = np.minimum(np.sqrt(interval_s / assumptions.LOAD_MEMORY_S), 1)
        least_va = self.rating_va * np.where(self.is_load, 0.2, 1.0)
        by_point = sign, interval_s, within, least_va, nominal.real, nominal.imag, tangent
        self._table, accuracy = np.array(by_point, np.float32), self.spec.accuracy
        figures = [assumptions.LOAD_MEMORY_S, assumptions.DAILY_S, assumptions.DAILY_SHARE]
        figures += [accuracy.load_variation / 3, assumptions.UNMETERED, _DOUBTED]
        figures += [assumptions.APPLIANCE_VA, accuracy.meter / 3, assumptions.UNREAD_KVAR]
        self._figures = np.array(figures, np.float32)
        self._is_one_to_one = np.array_equal(self.leg_point, np.arange(keys.size))

    def _link(self, readings: MeterReadings, point_of: Ints) -> None:
        """Chain each point's readings in time order, leaving them where they are."""
        time_ns = np.ascontiguousarray(readings.time_ns, np.int64)
        power_va = np.ascontiguousarray(readings.power_va, complex)
        whose = readings.device, readings.phase
        links, first, findings = link_readings(len(self), point_of, *whose, time_ns, power_va)
        self._readings, (are_known, rises) = (time_ns, power_va, links, first), findings
        if not are_known:
            raise InputError("A meter reading is of no device or phase of the feeder. Remove it.")
        if not rises:
            order = np.argsort(time_ns, kind="stable")
            self._link(MeterReadings(*(own[order] for own in vars(readings).values())), point_of)

    def __len__(self) -> int:
        return len(self.names)

    def _intervals(self, readings: MeterReadings, point_of: Ints) -> Floats:
        """Return each point's usual interval."""
        stated_s, interval_s = self.spec.meters.interval_s, readings.interval_s
        if not stated_s or not (np.abs(interval_s - stated_s) > 0).any():
            return np.full(len(self), float(stated_s))
        point = point_of[readings.device, readings.phase]
        known = (point >= 0) & (interval_s > 0)
        usual_s = group_quantile(interval_s[known], point[known], len(self), 0.5)
        return np.nan_to_num(usual_s, nan=stated_s)

    def _per_point(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.leg_point, values, minlength=len(self.names)), float)

    def at(
        self, first_ns: Ints, last_ns: Ints, doubted: frozenset[int] = frozenset()
    ) -> tuple[LoadBeliefs, Ints]:
        """Return the beliefs over these windows, and each window's epoch.

        Each point takes the reading that covers the time, or else the nearest. The readings of
        `doubted` points are set aside. `docs/estimator.md` gives the wander.
        """
        has_intervals, is_doubted = self.spec.meters.interval_s > 0, np.zeros(len(self), bool)
        if doubted:
            is_doubted[list(doubted)] = True
        asked = (first_ns + last_ns) // 2 if has_intervals else first_ns + _SAME_INSTANT_NS
        epoch, opens = epochs_of(self._times, self._lengths_ns, asked, last_ns)
        rules = self._table, self._figures, is_doubted, has_intervals
        found = load_beliefs(*self._readings, *rules, asked[opens], last_ns[opens])
        return LoadBeliefs(*found), epoch

    @cached_property
    def splits(self) -> tuple[Ints, Ints, Ints, Floats]:
        """Each pair of legs under one meter: one, the other, and the other's number among such.

        Last is what the one gets, of a total's share, when power moves to the other.
        """
        count = np.bincount(self.leg_point)[self.leg_point]
        shared = np.flatnonzero(count > 1)
        member = sparse.csr_array(
            (np.ones(shared.size), (self.leg_point[shared], shared)), shape=(len(self), count.size)
        )
        leg, mover = (member.T @ member).nonzero()
        return (
            leg,
            mover,
            np.searchsorted(shared, mover),
            ((leg == mover) - 1 / count[leg]) / count[leg],
        )

    def leg_powers(self, power_va: Complexes) -> Complexes:
        """Split each point's power over its legs as the model does."""
        if self._is_one_to_one:
            return power_va
        share = self.leg_share.astype(power_va.real.dtype)
        return np.asarray(power_va.take(self.leg_point, axis=-1) * share)


def _distinct(time_ns: Ints) -> Ints:
    """Return the times once each, in order. Readings of one time usually stand together."""
    return np.unique(np.append(time_ns[:1], time_ns[1:][time_ns[1:] != time_ns[:-1]]))
