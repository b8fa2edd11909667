"""Transmission grids under disturbance, simulated by ANDES, which owes nothing to truephase.

Each seed draws one of ANDES's stock grids, loads that wander, and one to three disturbances.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import signal
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

GRIDS = {
    "IEEE 39": "ieee39/ieee39_full.xlsx",
    "Kundur": "kundur/kundur_full.xlsx",
    "IEEE 14": "ieee14/ieee14_full.xlsx",
    "NPCC 140": "npcc/npcc.xlsx",
}
KINDS = ("trip", "fault", "switching", "oscillation", "islanding", "load")
STEP_S = 1 / 30


@dataclass(frozen=True)
class Dynamics:
    """Positive-sequence phasors in per unit. A terminal is one end of a line."""

    grid: str
    disturbances: list[str]
    time_s: np.ndarray
    volts: np.ndarray
    """Times by buses. Their angles turn as the frequency leaves its nominal value."""
    amps: np.ndarray
    """Times by terminals."""
    bus: np.ndarray
    """Each terminal's bus."""
    closed: np.ndarray
    """Times by terminals."""
    island: np.ndarray
    """Times by buses: a label that synchronous buses share."""


def dynamics(seed: int, keep: Path | None = None, seconds: float | None = None) -> Dynamics:
    """Simulate this seed, or read it from the folder `keep`. An unstable draw is drawn again."""
    if keep and (path := keep / f"andes-{seed}.npz").exists():
        stored = dict(np.load(path))
        return Dynamics(str(stored.pop("grid")), stored.pop("disturbances").tolist(), **stored)
    random, found = np.random.default_rng([seed, 2]), None
    grid = list(GRIDS)[(0, 1, 2, 0, 1, 2, 0, 3)[seed % 8]]
    while found is None:
        found = _simulated(grid, seconds or random.uniform(30, 120), random)
    if keep:
        keep.mkdir(exist_ok=True)
        np.savez(path, **vars(found))
    return found


def _simulated(grid: str, seconds: float, random: np.random.Generator) -> Dynamics | None:
    import andes

    andes.config_logger(50, file=False)
    system = andes.load(
        andes.get_case(GRIDS[grid]), setup=False, no_output=True, default_config=True
    )
    for stock_events in (system.Toggle, system.Fault):
        stock_events.u.v = [0] * stock_events.n
    ends = np.array([system.Bus.idx2uid(end.v) for end in (system.Line.bus1, system.Line.bus2)])
    time_s = np.arange(0, seconds + 1, STEP_S)
    demand = _wandering(random, time_s.size, system.PQ.n)
    kinds = random.choice(KINDS, random.integers(1, 4), replace=False).tolist()
    toggles: list[tuple[int, float]] = []
    times_s = random.uniform(0.1, 0.85, len(kinds)) * seconds
    for kind, at_s in zip(kinds, times_s, strict=True):
        _disturb(system, kind, at_s, ends, toggles, (time_s, demand), random)
    for line, at_s in toggles:
        system.add("Toggle", {"model": "Line", "dev": system.Line.idx.v[line], "t": at_s})
    system.setup()
    system.PFlow.run()
    options = system.TDS.config
    options.tf, options.tstep, options.criteria, options.no_tqdm = seconds, STEP_S, 0, 1
    system.TDS.init()
    usual = system.PQ.Req.v.copy(), system.PQ.Xeq.v.copy()

    def draw_power(now_s, _):
        share = demand[int(now_s / STEP_S)]
        system.PQ.Req.v[:], system.PQ.Xeq.v[:] = usual[0] * share, usual[1] * share

    system.TDS.callpert = draw_power
    if not system.TDS.run():
        return None
    series, line = system.dae.ts, system.Line
    volts = series.y[:, system.Bus.v.a] * np.exp(1j * series.y[:, system.Bus.a.a])
    closed = np.ones((series.t.size, line.n), bool)
    for number, at_s in toggles:
        closed[series.t > at_s, number] ^= True
    states, state = np.unique(closed, axis=0, return_inverse=True)
    island = np.array([_islands(ends, own, system.Bus.n) for own in states])[state]
    across = np.angle(volts[:, ends[0]] / volts[:, ends[1]]) * closed
    if np.abs(across[-30:]).max() > 1 or np.abs(volts[-30:]).min() < 0.7:
        return None  # It has lost synchronism, or its voltage has collapsed.
    near, far = volts[:, ends.ravel()], volts[:, ends[::-1].ravel()]
    series_y, shunt_y = 1 / (line.r.v + 1j * line.x.v), 0.5j * line.b.v
    closed, plain = np.tile(closed, 2), np.tile((line.tap.v == 1) & (line.phi.v == 0), 2)
    amps = ((near - far) * np.tile(series_y, 2) + near * np.tile(shunt_y, 2)) * closed
    named = [f"{kind} at {at_s:.1f} s" for kind, at_s in zip(kinds, times_s, strict=True)]
    terminals = amps[:, plain].astype(np.complex64), ends.ravel()[plain], closed[:, plain]
    return Dynamics(grid, named, series.t, volts.astype(np.complex64), *terminals, island)


def _wandering(random: np.random.Generator, steps: int, loads: int) -> np.ndarray:
    """Return steps by loads: each one's share of its usual power."""
    size, demand = np.exp(random.uniform(np.log(0.002), np.log(0.02))), np.ones((steps, loads))
    for memory_s, share in ((2, 0.2), (60, 1)):
        pole = np.exp(-STEP_S / memory_s)
        kicks = random.normal(size=demand.shape) * np.sqrt(1 - pole**2)
        demand += size * share * signal.lfilter([1], [1, -pole], kicks, axis=0)
    return demand + np.outer(np.arange(steps) * STEP_S, random.normal(0, 1e-4, loads))


def _islands(ends: np.ndarray, closed: np.ndarray, buses: int) -> np.ndarray:
    graph = coo_array((np.ones(closed.sum()), tuple(ends[:, closed])), (buses, buses))
    return connected_components(graph, directed=False)[1].astype(np.int8)


def _disturb(system, kind, at_s, ends, toggles, loads, random) -> None:
    """Add one disturbance to the system, to the lines' `toggles`, or to the `loads`."""
    time_s, demand = loads
    machines = [
        (idx, system.Bus.idx2uid(bus))
        for model in (system.GENROU, system.GENCLS)
        for idx, bus in zip(model.idx.v, model.bus.v, strict=True)
    ]
    large = np.argsort(system.PQ.p0.v)[-1 - int(random.integers(min(system.PQ.n, 6)))]
    lines = np.arange(ends.shape[1])
    if kind == "trip":
        machine = machines[random.integers(len(machines))][0]
        system.add("Toggle", {"model": "SynGen", "dev": machine, "t": at_s})
    elif kind == "load":
        demand[time_s > at_s, large] *= 1 - random.uniform(0.1, 0.6) / (1 + 3 * (system.PQ.n < 3))
    elif kind == "oscillation":  # A forced one, which swells and dies away.
        lasted = np.clip((time_s - at_s) / random.uniform(10, 50), 0, 1)
        swing = np.sin(np.pi * lasted) ** 2 * np.sin(2 * np.pi * random.uniform(0.2, 1.5) * time_s)
        demand[:, large] *= 1 + random.uniform(0.03, 0.15) * swing
    elif kind == "islanding":
        pairs = np.sort(ends, axis=0)
        corridors = [(pair == pairs.T).all(axis=1) for pair in np.unique(pairs, axis=1).T]
        load_buses = system.Bus.idx2uid(system.PQ.bus.v)
        for first, second in random.integers(len(corridors), size=(500, 2)):
            cut = corridors[first] | corridors[second]
            side = _islands(ends, ~cut, system.Bus.n)
            if {*side} == {*side[[bus for _, bus in machines]]} == {*side[load_buses]} != {0}:
                toggles += [(line, at_s) for line in lines[side[ends[0]] != side[ends[1]]]]
                break
    else:
        meshed = [k for k in lines if not _islands(ends, lines != k, system.Bus.n).any()]
        line = int(random.choice(meshed))
        if kind == "fault":
            fault = {"tf": at_s, "tc": at_s + 0.08, "xf": random.uniform(0.01, 0.1)}
            system.add("Fault", fault | {"bus": system.Bus.idx.v[ends[0, line]]})
        toggles += [(line, at_s + 0.1)] * (kind == "switching" or random.random() < 0.5)
        if (line, at_s + 0.1) in toggles and random.random() < 0.5:
            toggles.append((line, at_s + random.uniform(1, 20)))
