"""Run a scenario: OpenDSS is solved at intervals, and frames lie on straight lines between.

Between two solutions with the same taps, a straight line still obeys the network's equations.
Whatever changes in a step (taps, switches, faults, load steps) is solved on both sides of it.
Households switch their appliances, so with them every solution is such a step.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from truephase.arrays import NS, Complexes, Floats, Ints, unit, wrap
from truephase.measurements.frames import Frames, MeterReadings, StatusChanges
from truephase.measurements.site import Site
from truephase.simulation.clocks import GridPhase, clock_errors
from truephase.simulation.demand import Demand
from truephase.simulation.flaws import Conductors, mislabel_phases
from truephase.simulation.plant import Plant, Solution, open_plant
from truephase.simulation.scenario import MOST_SHIFT_S, Scenario
from truephase.simulation.sensors import Meters, Pmus

_BLOCK_FRAMES = 4096
_LONGEST_STEADY_S = 60.0
_WARMING_EVERY_S = 300.0


@dataclass(frozen=True, eq=False)
class Simulated:
    """A block of frames with its truth. Frames before the scenario's start are the baseline."""

    frames: Frames
    offset_rad: Floats
    """Frames by PMUs: what each clock adds to the angles."""
    state_time_ns: Ints
    voltages: Complexes
    """The true node voltages at each `state_time_ns`."""
    offset_s: Floats
    """Frames by PMUs: each clock's error with its whole cycles."""


@dataclass(frozen=True, eq=False)
class Recorded:
    """A whole scenario in memory."""

    baseline: Frames
    run: Simulated
    meters: MeterReadings
    status: StatusChanges
    meter_arrival_ns: Ints

    def meters_at(self, time_ns: int) -> MeterReadings:
        """Return the readings that a monitor would have had by this time."""
        arrived = self.meter_arrival_ns <= time_ns
        return MeterReadings(*(column[arrived] for column in vars(self.meters).values()))


@dataclass(frozen=True, eq=False)
class _Stretch:
    """The time between two solutions."""

    start_s: float
    stop_s: float
    first: Solution
    last: Solution


def record(site: Site, scenario: Scenario) -> Recorded:
    """Simulate a scenario without writing any file."""
    simulator = Simulator(site, scenario)
    blocks = list(simulator.blocks())
    run = [block for block in blocks if block.state_time_ns[0] >= scenario.start_ns]
    before = [block.frames for block in blocks if block not in run]
    truth = zip(
        *((b.offset_rad, b.state_time_ns, b.voltages, b.offset_s) for b in run), strict=True
    )
    joined = Simulated(Frames.joined([block.frames for block in run]), *map(np.concatenate, truth))
    baseline = Frames.joined([joined.frames[:0], *before])
    readings = simulator.readings()
    return Recorded(baseline, joined, readings, simulator.status(), simulator.arrivals(readings))


class Simulator:
    """Iterate over `blocks`; then `readings` and `status` are complete."""

    def __init__(self, site: Site, scenario: Scenario) -> None:
        scenario.check(site)
        self.site, self.scenario = site, scenario
        self._model, demand, pmus, meters, grid = np.random.default_rng(scenario.seed).spawn(5)
        self.demand = Demand(site.network, scenario, site.spec.meters.interval_s, demand)
        self.grid = GridPhase(scenario, grid)
        self.pmus, self.meters = Pmus(site, scenario, pmus), Meters(site, scenario, meters)
        self._snapshots: list[MeterReadings] = []
        self._energy: dict[int, tuple[Complexes, Floats]] = {}
        self._changes: list[tuple[int, str, float]] = []
        self._settings: dict[str, float] = {}

    def blocks(self, block_frames: int = _BLOCK_FRAMES) -> Iterator[Simulated]:
        """Yield the frames in order. A clock that is off sees the feeder at another time, so the
        solutions are kept from that long before a block until that long after it."""
        scenario = self.scenario
        reach_s = min(
            sum(
                abs(a.offset_s) + 1e-6 * abs(a.ramp_us_per_s) * scenario.seconds
                for a in scenario.attacks
            ),
            MOST_SHIFT_S,
        )
        known: deque[_Stretch] = deque()
        due: deque[list[_Stretch]] = deque([[]])
        for stretch in self._stretches():
            self._meter(stretch.start_s, stretch.stop_s, stretch.first, stretch.last)
            known.append(stretch)
            due[-1].append(stretch)
            ends = stretch.stop_s == scenario.seconds
            frames = (stretch.stop_s - due[-1][0].start_s) * scenario.rate
            if frames >= block_frames or stretch.stop_s == 0 or ends:
                due.append([])
            while len(due) > 1 and (ends or due[0][-1].stop_s + reach_s <= stretch.stop_s):
                instant = due.popleft()
                yield self._block(instant, list(known))
                while known and known[0].stop_s < instant[-1].stop_s - reach_s:
                    known.popleft()

    def _time_ns(self, seconds: Floats | float) -> Ints:
        return np.asarray(
            self.scenario.start_ns + np.rint(np.multiply(seconds, 1e6)).astype(np.int64) * 1000
        )

    def _block(self, solved: list[_Stretch], known: list[_Stretch]) -> Simulated:
        site, rate = self.site, self.scenario.rate
        edges = (math.ceil(edge * rate - 1e-6) for edge in (solved[0].start_s, solved[-1].stop_s))
        seconds = np.arange(*edges) / rate
        late_s, turn_rad = clock_errors(site, self.scenario, seconds)
        true, system = _channels_at(known, seconds), self.grid.at(seconds)
        rad_per_s = 2 * np.pi * site.network.frequency_hz
        offset_s = late_s + turn_rad / rad_per_s
        for pmu in np.flatnonzero(late_s.any(axis=0)):
            measured_s, columns = seconds + late_s[:, pmu], site.channels.pmu == pmu
            true[:, columns] = _channels_at(known, measured_s)[:, columns]
            turn_rad[:, pmu] += rad_per_s * late_s[:, pmu] + self.grid.at(measured_s) - system
        phasors = self.pmus.measure(seconds, true, turn_rad + system[:, None])
        kept = np.ones(seconds.size, bool)
        for gap in self.scenario.gaps:
            kept &= ~gap.covers(seconds)
        knots = np.array([stretch.start_s for stretch in solved])
        voltages = np.array([s.first.voltages for s in solved]) * unit(self.grid.at(knots))[:, None]
        return Simulated(
            Frames(self._time_ns(seconds), phasors)[kept],
            wrap(turn_rad[kept]),
            self._time_ns(knots),
            voltages,
            offset_s[kept],
        )

    def _stretches(self) -> Iterator[_Stretch]:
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
            self._modelled_va = plant.read().powers_va
            conductors = self._spoil(plant)
            last, warmed_s = None, -math.inf
            for now, later in pairwise(knots):
                if conductors and scenario.heating and now >= warmed_s + _WARMING_EVERY_S:
                    conductors.warm(scenario.heating, scenario.start_ns / NS + now)
                    warmed_s = now
                changed = last is None or now in events or scenario.households
                if changed:
                    self._act(plant, now if last else -math.inf, now)
                shorted = any(s.start_s <= now < s.end_s for s in scenario.short_circuits)
                if changed or self.demand.moves:
                    plant.settle(controls=scenario.controls and self.demand.moves and not shorted)
                    changed |= self._note(now, plant.settings())
                first = last = plant.read() if changed or last is None else last
                if self.demand.moves and not scenario.households:
                    plant.set_loads(self.demand.factors(later - 1e-9))
                    plant.settle(controls=False)
                    last = plant.read()
                yield _Stretch(now, later, first, last)

    def _spoil(self, plant: Plant) -> Conductors | None:
        """Make the feeder differ from its model. The scenario's line errors replace the site's."""
        scenario, network, conductors = self.scenario, self.site.network, None
        sigmas = (scenario.resistance_error, scenario.reactance_error)
        if any(sigmas) or scenario.heating:
            conductors = Conductors(plant.dss, network, sigmas, self._model)
        if (impedance := self.site.spec.accuracy.impedance) and not any(sigmas):
            plant.misjudge_impedances(impedance / 3, self._model)
        if scenario.wrong_phases:
            mislabel_phases(plant.dss, network, scenario.wrong_phases, self._model)
            plant.forget_order()
        return conductors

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
            number = math.floor((self.scenario.start_ns / NS + (start + stop) / 2) / interval)
            middle = start if self.scenario.households else (start + stop) / 2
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
            instants = begins + interval * (np.arange(90) + 0.5) / 90
            solar = self.scenario.solar_metered
            mean = np.mean(
                [self.demand.factors(instant, solar=solar) for instant in instants], axis=0
            )
            rest, modelled = (mean - weight / interval)[:, :, None], self._modelled_va
            power = energy / interval + modelled.real * rest[0]
            power += 1j * np.nan_to_num(modelled.imag) * rest[1]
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

    def arrivals(self, readings: MeterReadings) -> Ints:
        """Return when each reading is delivered: up to twice `meter_arrival_s` after its time."""
        delay_s = self.meters.random.uniform(0, 2 * self.scenario.meter_arrival_s, len(readings))
        return np.asarray(readings.time_ns + np.rint(delay_s).astype(np.int64) * NS)

    def status(self) -> StatusChanges:
        """Return every true change of a tap, a capacitor or a switch so far."""
        times, names, values = zip(*self._changes, strict=True) if self._changes else ((), (), ())
        return StatusChanges(np.array(times, np.int64), tuple(names), np.array(values))


def _channels_at(known: list[_Stretch], seconds: Floats) -> Complexes:
    """Read the true channels between solutions; outside them, the nearest stands."""
    starts, stops = np.array([(instant.start_s, instant.stop_s) for instant in known]).T
    first = np.array([instant.first.channels for instant in known])
    last = np.array([instant.last.channels for instant in known])
    row = np.maximum(np.searchsorted(starts, seconds + 1e-7, side="right") - 1, 0)
    share = np.clip((seconds - starts[row]) / (stops - starts)[row], 0, 1)
    return np.asarray(first[row] + share[:, None] * (last - first)[row])
