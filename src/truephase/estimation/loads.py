"""What the meters say each load and generator is doing at a time, and how surely."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from truephase.arrays import (
    NS,
    Bools,
    ByRow,
    Complexes,
    Floats,
    Ints,
    as_complex,
    as_real,
    group_quantile,
)
from truephase.estimation import assumptions
from truephase.measurements.frames import MeterReadings
from truephase.measurements.site import Site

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

        # Readings are kept point after point, in time order, under one sorted key.
        point_of = np.full((legs.size, 4), -1, np.int32)
        point_of[keys // 4, keys % 4] = np.arange(keys.size)
        point_of[~by_phase] = point_of[~by_phase, :1]
        point = point_of.ravel().take(4 * readings.device + readings.phase)
        time_ns, power_va = readings.time_ns, readings.power_va
        self._interval_s = self._intervals(point, readings.interval_s)
        if not (known := (point >= 0) & np.isfinite(power_va.real)).all():
            point, time_ns, power_va = point[known], time_ns[known], power_va[known]
        self._times, rank = _ranked(time_ns)
        self._stride = self._times.size + 1
        narrow: Any = np.uint32 if (keys.size + 1) * self._stride < 2**32 else np.uint64
        key = point.astype(narrow) * narrow(self._stride) + rank.astype(narrow)
        power_va = power_va.astype(np.complex64)
        self._key, self._power_va = _sorted_by(key, power_va, keys.size)
        self._offsets = np.arange(keys.size + 1, dtype=narrow) * narrow(self._stride)
        self._first = np.searchsorted(self._key, self._offsets)
        self._repeats = bool((self._key[1:] == self._key[:-1]).any())
        self._sign = np.repeat(sign, 2).astype(np.float32)

    def __len__(self) -> int:
        return len(self.names)

    def _intervals(self, point: Ints, interval_s: Floats) -> Floats:
        """Return each point's usual interval; or one for all, if they are the site's."""
        stated_s = self.spec.meters.interval_s
        if not stated_s or not (np.abs(interval_s - stated_s) > 0).any():
            return np.array([stated_s])
        known = (point >= 0) & (interval_s > 0)
        usual_s = group_quantile(interval_s[known], point[known], len(self), 0.5)
        return np.nan_to_num(usual_s, nan=stated_s)

    def _per_point(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.leg_point, values, minlength=len(self.names)), float)

    def at(
        self, first_ns: Ints, last_ns: Ints, doubted: frozenset[int] = frozenset()
    ) -> tuple[LoadBeliefs, Ints]:
        """Return the beliefs over these windows, and each window's epoch.

        The readings of `doubted` points are set aside.
        """
        interval_ns = round(self.spec.meters.interval_s * NS)
        asked = (first_ns + last_ns) // 2 if interval_ns else first_ns + _SAME_INSTANT_NS
        position = np.searchsorted(self._times, asked, side="right")
        times = np.append(self._times, first_ns[:1])
        age_s = np.abs(last_ns - times[np.maximum(position - 1, 0)]) / NS
        age_class = np.log2(1 + 8 * age_s).astype(int) * bool(self._times.size)
        lengths_ns = np.unique(self._interval_s * NS).astype(np.int64)[:, None]
        ahead = np.searchsorted(self._times, asked + lengths_ns, side="right").sum(axis=0)
        changed = np.diff(position) | np.diff(age_class) | np.diff(ahead)
        starts = np.append(True, changed != 0)
        power, age = self._readings(position[starts], last_ns[starts], interval_ns)
        age[:, list(doubted)] = np.inf
        return self._beliefs(power, age, doubted), np.cumsum(starts) - 1

    def _readings(
        self, position: Ints, time_ns: Ints, interval_ns: int
    ) -> tuple[Complexes, Floats]:
        """Choose each point's reading: the one that covers the time, or else the nearest."""
        shape = (position.size, len(self))
        if not self._key.size:
            return np.zeros(shape, np.complex64), np.full(shape, np.inf, np.float32)
        offsets, first, stop = (
            self._offsets[:-1, None],
            self._first[:-1, None],
            self._first[1:, None],
        )
        # Points by epochs. A point with a reading at every time needs no search.
        after = first + position
        if (
            sparse := np.flatnonzero(np.diff(self._first) != self._times.size)
        ).size or self._repeats:
            sparse = np.arange(len(self)) if self._repeats else sparse
            after[sparse] = np.searchsorted(
                self._key, offsets[sparse] + position.astype(offsets.dtype)
            )

        def elapsed_s(reading: Ints) -> Floats:
            rank = self._key.take(reading, mode="clip") - offsets
            return np.asarray((time_ns - self._times.take(rank, mode="clip")) / NS, np.float32)

        chosen = after - 1
        age = np.where(after > first, np.maximum(elapsed_s(chosen), 0), np.inf)
        if interval_ns or np.isinf(age).any():
            early_s = -elapsed_s(after) - self._interval_s[:, None].astype(np.float32)
            wait = np.where(after < stop, np.maximum(early_s, 0), np.inf)
            later = wait <= age if interval_ns else np.isinf(age)
            age, chosen = np.where(later, wait, age), chosen + later
        # Part by part, since a complex product would spread a missing kvar's NaN to the kW.
        parts = as_real(self._power_va.take(chosen, mode="clip").T) * self._sign
        return as_complex(parts), np.ascontiguousarray(age.T)

    def _beliefs(self, power: Complexes, age_s: Floats, doubted: frozenset[int]) -> LoadBeliefs:
        unread = np.isinf(age_s)
        has_kvar = np.isfinite(power.imag) | unread
        if not has_kvar.all():
            nominal = self.nominal_va
            tangent = nominal.imag * nominal.real / np.maximum(nominal.real**2, 1e-9)
            power = np.where(has_kvar, power, power.real * (1 + 1j * np.clip(tangent, -3, 3)))
        within = np.minimum(np.sqrt(self._interval_s / assumptions.LOAD_MEMORY_S), 1).astype(
            np.float32
        )
        growth = within - (2 - within) * np.expm1(-age_s / assumptions.LOAD_MEMORY_S)
        growth -= assumptions.DAILY_SHARE**2 * np.expm1(-age_s / assumptions.DAILY_S)
        wander = np.sqrt(growth) * (self.spec.accuracy.load_variation / 3)
        if unread.any():
            power, wander = (
                np.where(unread, self.nominal_va, power),
                np.where(unread, assumptions.UNMETERED, wander),
            )
            wander[:, list(doubted)] = 2.0
        least = (self.rating_va * np.where(self.is_load, 0.2, 1.0)).astype(np.float32)
        size = np.maximum(np.abs(power), least)
        return LoadBeliefs(power.astype(np.complex64, copy=False), wander, size, has_kvar)

    def leg_powers(self, power_va: Complexes) -> Complexes:
        """Split each point's power over its legs as the model does."""
        if self.leg_point.size == len(self):
            return power_va.take(self.leg_point, axis=-1)
        share = self.leg_share.astype(power_va.real.dtype)
        return np.asarray(power_va.take(self.leg_point, axis=-1) * share)


def _ranked(time_ns: Ints) -> tuple[Ints, Ints]:
    """Return the distinct times and each entry's rank among them."""
    if time_ns.size and (time_ns[1:] >= time_ns[:-1]).all():
        starts = np.append(0, np.flatnonzero(time_ns[1:] != time_ns[:-1]) + 1)
        sizes = np.diff(starts, append=time_ns.size)
        return time_ns[starts], np.repeat(np.arange(starts.size, dtype=np.uint32), sizes)
    return np.unique(time_ns, return_inverse=True)


def _sorted_by(key: Ints, values: Complexes, points: int) -> tuple[Ints, Complexes]:
    """Sort readings by their keys. A full table, time after time, need only be transposed."""
    if points and not key.size % points:
        turned = key.reshape(-1, points).T.ravel()
        if (turned[1:] > turned[:-1]).all():
            return turned, values.reshape(-1, points).T.ravel()
    order = np.argsort(key, kind="stable")
    return key.take(order), values.take(order)
