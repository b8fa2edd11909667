"""Monte Carlo trials: independent snapshots of a site, and how a method scores on them."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from truephase.arrays import NS, Complexes, Floats, unit, wrap
from truephase.clocks.assessment import Verdict
from truephase.clocks.method import Settings
from truephase.engine import Engine
from truephase.measurements.frames import Frames, MeterReadings
from truephase.measurements.site import Site
from truephase.paper.attack import spoof
from truephase.simulation.plant import open_plant
from truephase.simulation.sensors import noisy_phasors, noisy_readings

_START_NS = 1_767_614_400 * NS


@dataclass(frozen=True, eq=False)
class Trials:
    """Each frame is one trial, with its own noise, standing errors and meter readings."""

    site: Site
    frames: Frames
    readings: MeterReadings
    shifts_rad: Floats
    voltages: Complexes
    """The truth, for all trials or for each."""


@dataclass(frozen=True, eq=False)
class Score:
    """NaN where a figure has no case to go by."""

    missed: float
    """PMD (28.a)."""
    false_alarms: float
    """PFD (28.b)."""
    offset_error_rad: float
    """The mean absolute error over the attacked PMUs (29)."""
    magnitude_rmse: Floats
    """Each node's relative error (30.a)."""
    angle_rmse_rad: Floats
    """Each node's (30.b)."""
    seconds: float
    """For one snapshot, set-up aside."""
    errors_over_sigma: Floats
    """Trials by untrusted PMUs."""


@lru_cache(maxsize=4)
def _truths(site: Site, count: int, seed: int) -> tuple[Complexes, Complexes, Complexes]:
    """Solve the true feeder with OpenDSS: once if the model is exact, or else for each trial."""
    random, sigma = np.random.default_rng(seed), site.spec.accuracy.impedance / 3
    solutions = []
    with open_plant(site) as plant:
        for _ in range(count if sigma else 1):
            if sigma:
                plant.misjudge_impedances(sigma, random)
                plant.settle(controls=False)
            solutions.append(plant.read())
    return (
        np.array([solution.voltages for solution in solutions]),
        np.array([solution.channels for solution in solutions]),
        np.array([solution.powers_va[:, :1] for solution in solutions]),
    )


def draw_trials(
    site: Site, shifts_rad: Sequence[float] | Floats, count: int, seed: int | Sequence[int]
) -> Trials:
    """Draw `count` snapshots with these shifts. Meters are read afresh at each."""
    random, accuracy = np.random.default_rng(seed), site.spec.accuracy
    voltages, channels, powers = _truths(site, count, int(np.ravel(seed)[0]))
    ratio, angle = random.standard_normal((2, count, channels.shape[1])) / 3
    true = (
        channels * (1 + accuracy.instrument_ratio * ratio) * unit(accuracy.instrument_angle * angle)
    )
    shifts = np.broadcast_to(shifts_rad, (count, len(site.pmu_names)))
    time_ns = _START_NS + NS * np.arange(count)
    frames = Frames(time_ns, noisy_phasors(site, spoof(site, true, shifts), random))
    readings = noisy_readings(
        site, time_ns, np.broadcast_to(powers, (count, *powers.shape[1:])), random
    )
    if site.spec.meters.interval_s:
        meters = site.spec.meters.model_copy(update={"interval_s": 0.0})
        site = replace(site, spec=site.spec.model_copy(update={"meters": meters}))
    return Trials(site, frames, readings, wrap(shifts), voltages)


def score_trials(trials: Trials, settings: Settings) -> Score:
    """Run a method on the trials, each alone, and score it by equations 28 to 30."""
    engine = Engine(
        trials.site,
        meters=trials.readings,
        settings=replace(settings, window_s=0, voltages_every_s=0),
    )
    started = time.perf_counter()
    block = engine.feed(trials.frames)
    seconds = (time.perf_counter() - started) / len(trials.frames)
    assert block is not None
    suspect = ~trials.site.channels.trusted
    attacked = np.abs(trials.shifts_rad[:, suspect]) > 1e-12
    flagged = block.offsets.verdict[:, suspect] == Verdict.SPOOFED
    error = wrap(block.offsets.offset_rad - trials.shifts_rad)[:, suspect]
    return Score(
        _mean(~flagged[attacked]),
        _mean(flagged[~attacked]),
        _mean(np.abs(error[attacked])),
        *voltage_rmse(block.states.volts, trials.voltages),
        seconds,
        error / block.offsets.sigma_rad[:, suspect],
    )


def voltage_rmse(estimated: Complexes, true: Complexes) -> tuple[Floats, Floats]:
    """Return each node's relative magnitude RMSE (30.a) and angle RMSE (30.b); NaN if dead."""
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = estimated / np.where(np.abs(true) > 1e-6, true, np.nan)
    return np.sqrt(((np.abs(ratio) - 1) ** 2).mean(axis=0)), np.sqrt(
        (np.angle(ratio) ** 2).mean(axis=0)
    )


def _mean(values: Floats) -> float:
    values = values[np.isfinite(values)]
    return float(values.mean()) if values.size else np.nan
