"""Voltages of a grid that owes nothing to the simulator: no feeder, and a rough frequency."""

import numpy as np
import pyarrow as pa
from scipy import signal
from seeds import SHIFT

import truephase

START_NS = 1_780_000_000 * 10**9
_STEP_S, _MARGIN_S = 0.005, 80


def bare_site(pmus, frequency_hz=60):
    stations = [{"name": f"S{k}", "channels": {"VA": f"S{k}.VA"}} for k in range(pmus)]
    return truephase.load_site({"pmu": stations, "frequency_hz": frequency_hz})


def grid_frames(
    site,
    seconds,
    late=None,
    *,
    rate=30,
    seed=0,
    swing_rad=0.0,
    droop_rad_per_hz=0.0,
    flow_rad=0.0,
    wander_hz=0.015,
    offset_hz=0.0,
    volts=7200,
):
    """Return the frames, and those that right clocks would have given.

    `late` maps a PMU to a function of time that gives its clock's error, in seconds. The frequency
    is a random walk of `wander_hz` about `offset_hz`. On a transmission grid the angles also
    `swing` in two lightly damped modes, whose phase differs from place to place, and flows follow
    the frequency by `droop` and the dispatch by `flow`.
    """
    random, pmus = np.random.default_rng(seed + SHIFT), len(site.pmu_names)
    fine_s = np.arange(-_MARGIN_S, seconds + _MARGIN_S, _STEP_S)

    def noise(memory_s, hz=0.0):
        pole = np.exp(_STEP_S * (2j * np.pi * hz - 1 / memory_s))
        kicks = random.normal(size=fine_s.size) * np.sqrt(2 * _STEP_S / memory_s)
        return signal.lfilter([1], [1, -pole], kicks)

    off_hz = offset_hz + wander_hz * noise(100).real
    common, modes = 2 * np.pi * _STEP_S * np.cumsum(off_hz), (noise(8, 0.25), noise(5, 0.6))
    time_s = np.arange(round(seconds * rate)) / rate
    phasors = np.zeros((2, time_s.size, pmus), complex)
    for pmu in range(pmus):
        load, shape = noise(300).real, np.exp(2j * np.pi * random.uniform(size=2))
        angle = common + random.normal(0, 0.02) + 1e-3 * load
        angle += swing_rad * (shape @ modes).real + droop_rad_per_hz * random.normal() * off_hz
        if flow_rad:  # Plants ramp for minutes, towards schedules that last for hours.
            ramp = np.exp(-_STEP_S / 120)
            angle += flow_rad * signal.lfilter([1 - ramp], [1, -ramp], noise(3600).real)
        error = 1 + 7e-5 * random.normal(size=(time_s.size, 2)) @ [1, 1j]
        for which, late_s in enumerate(((late or {}).get(pmu, np.zeros_like)(time_s), 0)):
            turn = (
                np.interp(time_s + late_s, fine_s, angle) + 2 * np.pi * site.frequency_hz * late_s
            )
            size = volts * (1 + 1e-3 * np.interp(time_s + late_s, fine_s, load))
            phasors[which, :, pmu] = size * np.exp(1j * turn) * error
    time_ns = START_NS + np.rint(time_s * 1e6).astype(np.int64) * 1000
    return [truephase.Frames(time_ns, values) for values in phasors]


def as_table(site, frames):
    columns = {"time": pa.array(frames.time_ns, pa.timestamp("ns", "UTC"))}
    for name, values in zip(site.channel_names, frames.phasors.T, strict=True):
        columns |= {f"{name}.mag": np.abs(values), f"{name}.ang": np.angle(values, deg=True)}
    return pa.table(columns)


def step(late_s, start_s, end_s=np.inf):
    return lambda time_s: late_s * ((time_s >= start_s) & (time_s < end_s))
