"""Run a scenario: OpenDSS is solved at intervals, and frames lie on straight lines between.

Between two solutions with the same taps, a straight line still obeys the network's equations.
Whatever changes in a step (taps, switches, faults, load steps) is solved on both sides of it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from truephase.arrays import NS, Complexes, Floats, Ints, unit, wrap
from truephase.measurements.frames import Frames, MeterReadings, StatusChanges
from truephase.measurements.site import Site
from truephase.simulation.demand import Demand
from truephase.simulation.plant import Plant, Solution, open_plant
from truephase.simulation.scenario import Scenario
from truephase.simulation.sensors import Meters, Pmus, true_offsets

_BLOCK_FRAMES = 4096
_LONGEST_STEADY_S = 60.0


@dataclass(frozen=True, eq=False)
class Simulated:
    """A block of frames with its truth. Frames before the scenario's start are the baseline."""

    frames: Frames
    offset_rad: Floats
    """Frames by PMUs."""
    state_time_ns: Ints
    voltages: Complexes
    """The true node voltages at each `state_time_ns`."""


@dataclass(frozen=True, eq=False)
class Recorded:
    """A whole scenario in memory."""

    baseline: Frames
    run: Simulated
    meters: MeterReadings
    status: StatusChanges


def record(site: Site, scenario: Scenario) -> Recorded:
    """Simulate a scenario without writing any file."""
    simulator = Simulator(site, scenario)
    blocks = list(simulator.blocks())
    run = [block for block in blocks if block.state_time_ns[0] >= scenario.start_ns]
    before = [block.frames for block in blocks if block not in run]
    truth = zip(*((b.offset_rad, b.state_time_ns, b.voltages) for b in run), strict=True)
    joined = Simulated(Frames.joined([block.frames for block in run]), *map(np.concatenate, truth))
    baseline = Frames.joined([joined.frames[:0], *before])
    return Recorded(baseline, joined, simulator.readings(), simulator.status())


class Simulator:
    """Iterate over `blocks`; then `readings` and `status` are complete."""

    def __init__(self, site: Site, scenario: Scenario) -> None:
        scenario.check(site)
        self.site, self.scenario = site, scenario
        self._model, demand, pmus, meters = np.random.default_rng(scenario.seed).spawn(4)
        self.demand = Demand(site.network, scenario, demand)
        self.pmus, self.meters = Pmus(site, scenario, pmus), Meters(site, scenario, meters)
        self._snapshots: list[MeterReadings] = []
        self._energy: dict[int, tuple[Complexes, Floats]] = {}
        self._changes: list[tuple[int, str, float]] = []
        self._settings: dict[str, float] = {}

    def blocks(self, block_frames: int = _BLOCK_FRAMES) -> Iterator[Simulated]:
        parts: list[tuple[Floats, Complexes, float, Complexes]] = []
        for start, stop, first, last in self._stretches():
            rate = self.scenario.rate
            seconds = (
                np.arange(math.ceil(start * rate - 1e-6), math.ceil(stop * rate - 1e-6)) / rate
            )
            share = ((seconds - start) / (stop - start))[:, None]
            parts.append(
                (
                    seconds,
                    first.channels + share * (last.channels - first.channels),
                    start,
                    first.voltages,
                )
            )
            self._meter(start, stop, first, last)
            if sum(len(part[0]) for part in parts) >= block_frames or stop in (
                0,
                self.scenario.seconds,
            ):
                yield self._block(*(list(column) for column in zip(*parts, strict=True)))
                parts = []

    def _time_ns(self, seconds: Floats | float) -> Ints:
        return np.asarray(
            self.scenario.start_ns + np.rint(np.multiply(seconds, 1e6)).astype(np.int64) * 1000
        )

    def _block(
        self,
        times: list[Floats],
        true: list[Complexes],
        knots: list[float],
        states: list[Complexes],
    ) -> Simulated:
        seconds = np.concatenate(times)
        offsets = true_offsets(self.site, self.scenario, seconds)
        frames = Frames(
            self._time_ns(seconds), self.pmus.measure(seconds, np.concatenate(true), offsets)
        )
        kept = np.ones(seconds.size, bool)
        for gap in self.scenario.gaps:
            kept &= ~gap.covers(seconds)
        voltages = np.array(states) * unit(self.pmus.system_angle(np.array(knots)))[:, None]
        return Simulated(
            frames[kept], wrap(offsets[kept]), self._time_ns(np.array(knots)), voltages
        )

    def _stretches(self) -> Iterator[tuple[float, float, Solution, Solution]]:
        scenario = self.scenario
        start = -scenario.baseline_s
        step = scenario.solve_every_s if self.demand.moves else _LONGEST_STEADY_S
        periods = [*scenario.load_steps, *scenario.short_circuits]
        events = {o.at_s for o in scenario.operations} | {
            t for p in periods for t in (p.start_s, p.end_s)
        }
        grid = (
            step * np.arange(math.ceil(start / step), math.ceil(scenario.seconds / step))
        ).tolist()
        knots = sorted(
            {t for t in (*grid, *events, start, scenario.seconds) if start <= t <= scenario.seconds}
        )
        with open_plant(self.site) as plant:
            if impedance := self.site.spec.accuracy.impedance:
                plant.misjudge_impedances(impedance / 3, self._model)
            last = None
            for now, later in pairwise(knots):
                changed = last is None or now in events
                if changed:
                    self._act(plant, now if last else -math.inf, now)
                shorted = any(s.start_s <= now < s.end_s for s in scenario.short_circuits)
                if changed or self.demand.moves:
                    plant.settle(controls=scenario.controls and self.demand.moves and not shorted)
                    changed |= self._note(now, plant.settings())
                first = last = plant.read() if changed or last is None else last
                if self.demand.moves:
                    plant.set_loads(self.demand.factors(later - 1e-9))
                    plant.settle(controls=False)
                    last = plant.read()
                yield now, later, first, last

    def _act(self, plant: Plant, since: float, now: float) -> None:
        """Carry out what is due from `since` to `now`, both included."""
        if self.demand.moves or self.scenario.load_steps:
            plant.set_loads(self.demand.factors(now))
        for operation in self.scenario.operations:
            if since <= operation.at_s <= now:
                plant.operate(operation)
                if operation.element.lower() not in {name.lower() for name in plant.settings()}:
                    self._note(now, {operation.element: float(bool(operation.value))})
        for number, short in enumerate(self.scenario.short_circuits):
            for at_s, on in ((short.start_s, True), (short.end_s, False)):
                if since <= at_s <= now:
                    plant.short(number, short, on)

    def _note(self, seconds: float, settings: dict[str, float]) -> bool:
        changes = {name: v for name, v in settings.items() if self._settings.get(name) != v}
        self._settings |= changes
        self._changes += [(int(self._time_ns(seconds)), n.lower(), v) for n, v in changes.items()]
        return bool(changes)

    def _meter(self, start: float, stop: float, first: Solution, last: Solution) -> None:
        interval = self.site.spec.meters.interval_s
        if interval:
            middle = (start + stop) / 2
            number = math.floor((self.scenario.start_ns / NS + middle) / interval)
            energy, weight = self._energy.get(number, (np.zeros(1, complex), np.zeros(1)))
            self._energy[number] = (
                energy + (first.powers_va + last.powers_va) / 2 * (stop - start),
                weight + self.demand.factors(middle) * (stop - start),
            )
            return
        every = self.scenario.meter_every_s
        seconds = np.arange(math.ceil(start / every - 1e-6), math.ceil(stop / every - 1e-6)) * every
        share = ((seconds - start) / (stop - start))[:, None, None]
        powers = first.powers_va + share * (last.powers_va - first.powers_va)
        if seconds.size:
            self._snapshots.append(self.meters.read(self._time_ns(seconds), powers))

    def readings(self) -> MeterReadings:
        """Return the meter readings of what has been simulated so far. Call it once."""
        interval, delay = self.site.spec.meters.interval_s, self.scenario.meter_delay_s
        parts = list(self._snapshots)
        for number, (energy, weight) in self._energy.items():
            # The demand is known outside the simulated time, so the mean is the whole interval's.
            begins = number * interval - self.scenario.start_ns / NS
            mean = np.mean(
                [self.demand.factors(begins + interval * (k + 0.5) / 90) for k in range(90)], axis=0
            )
            scale = (mean / np.where(weight == 0, 1, weight))[:, :, None]
            power = energy.real * scale[0] + 1j * np.nan_to_num(energy.imag) * scale[1]
            parts.append(
                self.meters.read(self._time_ns(np.array([begins + interval])), power[None])
            )
        columns = [
            np.concatenate(c)
            for c in zip(*(vars(p).values() for p in [MeterReadings.none(), *parts]), strict=True)
        ]
        # A late meter has not yet delivered the readings of the recording's last `delay` seconds.
        arrived = (
            columns[0] <= self._time_ns(self.scenario.seconds - delay) if delay else slice(None)
        )
        return MeterReadings(*(column[arrived] for column in columns))

    def status(self) -> StatusChanges:
        """Return every true change of a tap, a capacitor or a switch so far."""
        times, names, values = zip(*self._changes, strict=True) if self._changes else ((), (), ())
        return StatusChanges(np.array(times, np.int64), tuple(names), np.array(values))
