"""Wirings that could explain a PMU's phasors: reversed transformers, swapped or rolled phases."""

from dataclasses import dataclass
from functools import cache
from itertools import permutations, product

import numpy as np

from truephase.arrays import Complexes, Floats, Ints
from truephase.measurements.channels import Channels

_Way = tuple[tuple[int, ...], tuple[int, ...]]


@dataclass(frozen=True)
class Wiring:
    """One guess at how a PMU is really connected."""

    changes: tuple[tuple[int, int, int], ...]
    """(channel, the channel that really holds it, sign), for those that are not as labelled."""
    cause: str
    turn_rad: float | None
    """How far it moves the PMU's rotation; None if it leaves the voltages as they are."""
    mistakes: int
    """How many separate mistakes it takes; 0 when all phases are just named one step round."""


def likely_wirings(
    channels: Channels, pmu: int, measured: Complexes, expected: Complexes
) -> list[Wiring]:
    """Return the wirings under which `measured` looks like `expected`, up to a rotation."""
    volts, amps = (channels.of(pmu, voltage=kind) for kind in (True, False))
    volts, amps = volts[measured[volts] != 0], amps[measured[amps] != 0]
    if not volts.size:
        return []
    ways = _ways(volts.size)
    alive = np.minimum(np.abs(measured[volts]) / channels.typical[volts], 1)
    mended = _mended(alive * np.exp(1j * np.angle(measured[volts])))
    match = mended @ np.exp(-1j * np.angle(expected[volts]))
    wirings = {}
    for index in np.flatnonzero(np.abs(match) > np.abs(match).max() - 0.15):
        turn_rad = float(np.angle(match[index])) if index else None
        turned = measured[amps] * np.exp(-1j * np.angle(match[index]))
        distance = _distance(turned, expected[amps], channels.typical[amps])
        current_ways = _ways(amps.size)
        choices = [current_ways[0], current_ways[int(distance.argmin())]]
        if amps.size == volts.size:
            choices.append((ways[index][0], (1,) * amps.size))
        for current_way in choices:
            signs = ways[index][1] + current_way[1]
            # Reversing every channel is exactly half a cycle of clock offset.
            if max(signs) > 0:
                wiring = _wiring(
                    channels, (volts, ways[index]), (amps, current_way), turn_rad=turn_rad
                )
                wirings[wiring.changes] = wiring
    wirings.pop((), None)
    return sorted(wirings.values(), key=lambda wiring: wiring.mistakes)[:8]


@cache
def _ways(count: int) -> list[_Way]:
    """Every order and polarity of `count` channels; the first leaves them as they are."""
    return list(product(permutations(range(count)), product((1, -1), repeat=count)))


@cache
def _tables(count: int) -> tuple[Ints, Ints, Ints]:
    """The same as arrays: ways by channels, twice, and each way's mistakes."""
    orders, signs = (np.array(own, int) for own in zip(*_ways(count), strict=True))
    return orders, signs, np.array(list(map(_mistakes, _ways(count))))


def _mended(phasors: Complexes) -> Complexes:
    orders, signs, _ = _tables(phasors.size)
    return np.asarray(phasors[orders] * signs)


def _distance(measured: Complexes, expected: Complexes, typical: Floats) -> Floats:
    away = np.abs(_mended(measured) - expected) ** 2
    away /= np.abs(expected) ** 2 + (0.1 * typical) ** 2
    return np.asarray(away.sum(axis=1) + 0.2 * _tables(measured.size)[2])


def _mistakes(way: _Way) -> int:
    order, signs = way
    return (order != tuple(sorted(order))) + min(signs.count(-1), 2 - (set(signs) == {-1}))


def _wiring(channels: Channels, *groups: tuple[Ints, _Way], turn_rad: float | None) -> Wiring:
    changes, causes, moved = [], [], []
    for (group, (order, signs)), noun in zip(groups, ("PT", "CT"), strict=True):
        holders = group[list(order)]
        triples = zip(group.tolist(), holders.tolist(), signs, strict=True)
        mine = [
            (channel, holder, sign)
            for channel, holder, sign in triples
            if holder != channel or sign < 0
        ]
        changes += mine
        labels = channels.labels
        moved += [f"{labels[h]} holds phase {labels[c][1]}" for c, h, _ in mine if c != h]
        if flipped := [labels[holder] for _, holder, sign in mine if sign < 0]:
            causes.append(f"reversed {noun} on {', '.join(flipped)}")
    if moved:
        causes.insert(0, f"phases {'swapped' if len(moved) % 3 else 'rolled'}: {', '.join(moved)}")
    voltage_way, current_way = (way for _, way in groups)
    mistakes = _mistakes(voltage_way) + _mistakes(current_way)
    if voltage_way[0] == current_way[0] != tuple(sorted(voltage_way[0])):
        mistakes -= 1
    if mistakes == 1 and voltage_way[0] in ((1, 2, 0), (2, 0, 1)):
        mistakes = int(bool(current_way[0]) and current_way[0] != voltage_way[0])
    return Wiring(tuple(changes), "; ".join(causes), turn_rad, mistakes)
