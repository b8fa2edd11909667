"""Each kernel that works on frames against a plain NumPy statement of it."""

import numpy as np
import pytest
from seeds import SHIFT

from truephase import _kernels as kernels

PMU, IS_VOLTAGE = np.repeat([0, 1, 2], [4, 2, 3]), np.array([1, 1, 0, 0, 1, 0, 1, 1, 1], bool)
TYPICAL, STARTS = np.where(IS_VOLTAGE, 7200.0, 50.0), np.array([0, 20, 21, 50])
WINDOWS = np.split(np.arange(70), STARTS[1:])


@pytest.fixture
def random():
    return np.random.default_rng(SHIFT)


def direction(values):
    return values / np.maximum(np.abs(values), 1e-30)


def phasors_of(random):
    angles = random.uniform(-3, 3, 9) + random.uniform(-3, 3, (70, 3))[:, PMU]
    noise = 1 + 0.01 * random.normal(size=(70, 9, 2)) @ [1, 1j]
    phasors = (TYPICAL * np.exp(1j * angles) * noise).astype(np.complex64)
    phasors[30:, 6] *= 0.01
    phasors[random.random((70, 9)) < 0.05] = phasors[(random.random((70, 3)) < 0.1)[:, PMU]] = (
        np.nan
    )
    return phasors


def test_frame_turns(random):
    phasors, trusted, owner = phasors_of(random), np.arange(3) == 1, PMU[:, None] == np.arange(3)
    turns, anchors, healthy, shapes, counts = kernels.frame_turns(
        phasors, STARTS, trusted, PMU, IS_VOLTAGE, TYPICAL, 0.3, 1e-3
    )
    for window, rows in enumerate(WINDOWS):
        values, known = np.nan_to_num(phasors[rows]), np.isfinite(phasors[rows])
        size = np.abs(values).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        largest = ((size * IS_VOLTAGE)[:, None] * owner).max(axis=0)[PMU]
        assert (healthy[window] == IS_VOLTAGE & (size > 0.3 * np.maximum(TYPICAL, largest))).all()
        worth = np.where(healthy[window], 1, 1e-3)
        vote = worth / np.maximum(size, TYPICAL)
        score = (vote * size * known.sum(axis=0))[:, None] * owner
        lead = ((score >= 0.75 * score.max(axis=0)) & owner).argmax(axis=0)
        shape = direction((values * np.conj(values[:, lead])[:, PMU]).sum(axis=0))
        turn = direction(values * np.conj(shape) * vote @ owner)
        np.testing.assert_allclose(turns[rows], turn, atol=1e-5)
        support = (known.sum(axis=0) * worth)[lead]
        merit = (support >= support.max() / 2) * (1 + 1 * healthy[window] @ owner + 4 * trusted)
        assert anchors[window] == merit.argmax()
        kept = turn[:, merit.argmax()] != 0
        wanted = (values * np.conj(turn[:, PMU]))[kept].sum(axis=0)
        np.testing.assert_allclose(shapes[window], wanted, rtol=1e-4)
        assert (counts[window] == known[kept].sum(axis=0)).all()


@pytest.mark.parametrize("scatter_rad", [1e-3, 0.3])
def test_turn_deviations(random, scatter_rad):
    angles = random.uniform(-3, 3, 3) + scatter_rad * random.normal(size=(70, 3))
    relative = np.exp(1j * angles) * (random.random((70, 3)) > 0.1)
    elapsed_s = np.concatenate([rows - rows[0] for rows in WINDOWS]) / 30
    deviations, means, sums = kernels.turn_deviations(relative, STARTS, elapsed_s)
    for window, rows in enumerate(WINDOWS):
        there, centre = relative[rows] != 0, direction(relative[rows].sum(axis=0))
        count, away = there.sum(axis=0), np.angle(relative[rows] * np.conj(centre)) * there
        mean, middle_s = (
            own / np.maximum(count, 1) for own in (away.sum(0), elapsed_s[rows] @ there)
        )
        away, time_s = (away - mean) * there, (elapsed_s[rows, None] - middle_s) * there
        np.testing.assert_allclose(deviations[rows], away, atol=1e-6)
        np.testing.assert_allclose(means[window], centre * np.exp(1j * mean), atol=1e-6)
        weight = np.maximum(there.cumsum(0) * (count - there.cumsum(0)), np.maximum(count - 1, 1))
        evidence = np.maximum(away.cumsum(axis=0) ** 2 * count / weight, away**2) * there
        changes = np.diff(away, axis=0, prepend=away[:1]) ** 2
        summed = (own.sum(axis=0) for own in (time_s**2, time_s * away, away**2))
        wanted = [count, middle_s, *summed, evidence.max(0), changes.sum(0), changes.max(0)]
        np.testing.assert_allclose(sums[:, window], wanted, rtol=2e-3, atol=1e-3 * scatter_rad**1.5)


def test_far_values(random):
    phasors, turn = phasors_of(random), np.exp(1j * random.uniform(-3, 3, 70))
    steady, floor, limit = phasors * np.conj(turn)[:, None], 0.1 * TYPICAL, random.uniform(0, 4, 9)
    ratio = (
        np.abs(np.diff(steady[:-1], axis=0)) ** 2 / limit / (np.abs(steady[:-2]) ** 2 + floor**2)
    )
    found, is_clear = kernels.far_values(phasors, turn, floor**2, limit), ~(abs(ratio - 1) < 1e-4)
    assert (found == (ratio > 1))[is_clear].all() and 0.1 < found.mean() < 0.9
