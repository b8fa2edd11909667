"""Each kernel of the fit against a plain NumPy statement of it."""

import numpy as np
import pytest
from seeds import SHIFT
from support import changed, paper_site

from truephase import InputError, MeterReadings
from truephase import _kernels as kernels
from truephase.arrays import NS, as_complex, as_real
from truephase.estimation import assumptions
from truephase.estimation.linear import Linearisation
from truephase.estimation.loads import LoadModel
from truephase.grid.powerflow import Factor, jacobian

PMU = np.repeat([0, 1, 2], [6, 2, 4])
IS_VOLTAGE = np.array([1, 1, 1, 0, 0, 0, 1, 0, 1, 1, 0, 0], bool)


@pytest.fixture
def random():
    return np.random.default_rng(SHIFT)


def phasors_of(random, *shape):
    return as_complex(random.normal(size=(*shape[:-1], 2 * shape[-1])))


def same(found, wanted, tolerance=1e-9):
    scale = np.nanmax(np.abs(wanted), initial=0)
    np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * scale)


def test_rotations_and_residuals(random):
    phasors = phasors_of(random, 30, 12).astype(np.complex64)
    gain, matched = phasors_of(random, 2, 12)
    phasors[:9] = (1 + 0.02 * phasors[:9]) / gain / matched  # Small angles take a series.
    rotation, turned = kernels.first_rotations(phasors, gain, matched, 3, PMU)
    same(rotation, np.angle((phasors * gain * matched) @ np.eye(3)[PMU]))
    same(turned, phasors * gain * np.exp(-1j * rotation)[:, PMU])
    expected, rows, epoch = phasors_of(random, 4, 12), np.arange(3, 30, 2), np.arange(30) % 4
    further = random.normal(size=(rows.size, 3)) * [1, 0.03, 0.001]
    wanted = turned[rows] * np.exp(-1j * further)[:, PMU] - expected[epoch[rows]]
    same(kernels.residuals(turned, expected, rows, epoch, further, PMU), as_real(wanted), 1e-13)


def test_distances(random):
    phasors, centre, rows = phasors_of(random, 200, 3), phasors_of(random, 3), np.arange(0, 200, 2)
    reach, epoch = np.array([4, 6, np.inf]), np.arange(200) % 3
    wanted = (np.abs(phasors[rows] - centre) ** 2 <= reach).all(axis=1)
    assert (kernels.are_near(phasors, rows, centre, reach) == wanted).all()
    shifts, weights, limits = phasors_of(random, 3, 3), random.random((2, 3)), np.array([2.5, 3])
    wanted = (np.abs(phasors + shifts[epoch]) @ weights.T <= limits).all(axis=1)
    found = kernels.are_close_in_sum(shifts, as_real(phasors), epoch, weights, limits)
    assert (found == wanted).all()
    same(kernels.largest_pairs(as_real(phasors)), (np.abs(phasors) ** 2).max(axis=1))


def test_shape_jumps(random):
    phasors, lead = 1 + 0.08 * phasors_of(random, 200, 12), np.searchsorted(PMU, PMU)
    phasors = (phasors * (random.random((200, 12)) < 0.9)).astype(np.complex64)
    shape = np.vstack([last := np.ones(12, complex), phasors * np.conj(phasors[:, lead])])
    size = np.abs(shape)
    jumped = 2 * np.abs(np.diff(shape, axis=0)) > np.maximum(size[1:], size[:-1])
    wanted = (jumped & (size[1:] * size[:-1] > 0)).any(axis=1)
    assert (kernels.shape_jumps(phasors, lead, last) == wanted).all() and 0 < wanted.mean() < 1
    same(last, shape[-1], 1e-6)


def test_finish_states(random):
    states, flows = (phasors_of(random, rows, 37).astype(np.complex64) for rows in (6, 2))
    centre, epoch, clock_rad = phasors_of(random, 37), np.arange(6) % 2, random.normal(size=6)
    wanted = (states + centre + flows[epoch]) * np.exp(1j * clock_rad)[:, None]
    kernels.finish_states(states, centre, flows, epoch, clock_rad)
    same(states, wanted, 1e-6)


def test_blocks(random):
    skew, rows = phasors_of(random, 5), phasors_of(random, 7, 5)
    mean = np.abs(skew) + random.uniform(0.1, 1, 5)
    same(kernels.blocks_times(mean, skew, as_real(rows)), as_real(mean * rows + skew * rows.conj()))
    root = kernels.blocks_power(mean, skew, -0.5, np.zeros(5))
    whitened = kernels.blocks_times(*root, kernels.blocks_times(*root, as_real(rows)))
    same(kernels.blocks_times(mean, skew, whitened), as_real(rows))
    major = kernels.blocks_power(mean, skew, 1, mean)
    same([major[0], np.abs(major[1])], [(mean + np.abs(skew)) / 2] * 2)


@pytest.fixture(scope="module")
def point():
    site = paper_site("ieee34")
    return Linearisation.at_model(site.network, site.channels, site.network.setting)


@pytest.mark.parametrize("cases", [0, 1, 2, 5, 18, 35])
def test_solves_against_superlu_and_a_chord_step(random, point, cases):
    network = point.network
    matrix = jacobian(network, network.admittance(point.setting), point.leg_response)
    factor, given = Factor(network, matrix), random.normal(size=(matrix.shape[0], cases))
    same(factor.solve(given), factor._lu.solve(given).T, 1e-7)
    same(factor.solve(given, transposed=True), factor._lu.solve(given, trans="T").T, 1e-7)

    currents, per_volt = point.leg_currents, 1 / point.leg_voltages
    drawn = currents * (1 + 0.2 * phasors_of(random, cases, currents.size))
    drawn[:1] *= 50
    amps, volts = (drawn - currents).astype(np.complex64), np.zeros((cases, network.live.size), "F")
    moved = as_complex(factor._lu.solve(as_real(-amps @ network.leg_incidence).T).T)
    change = np.conj(moved @ network.leg_incidence.T * per_volt)
    change[np.abs(as_real(change)).max(axis=1) > 0.3] = 0
    legs = network.leg_nodes, per_volt, currents, 0.3
    kernels.chord_step(*factor.parts, *legs, drawn, amps, volts)
    same(volts, moved, 1e-5)
    same(amps, drawn / (1 + change) + (change - 1) * currents, 1e-5)


def test_channel_changes(random):
    size = np.where(IS_VOLTAGE, 100, 10) * (1 + 0.2 * (np.arange(12) % 3))
    phasors = size * np.exp(2j * np.arange(12)) * np.exp(0.3j * np.arange(12))[:, None]
    counts = np.ones((12, 12), np.float32)
    phasors[2:, 3] *= -1  # A reversed CT.
    phasors[4:, [7, 10]] *= 3  # A load, whose current flows through two PMUs.
    counts[5, 0], phasors[8:, 6:8] = 0, 0  # A lost value; and a PMU that is de-energised.
    phasors[10:, 9] *= 0.9
    share = np.where(IS_VOLTAGE, 0.02, 0.5)
    found = kernels.channel_changes(
        phasors, counts, 0j * size, 0 * size, PMU, IS_VOLTAGE, share, 0 * size, 0.25, 1e-20
    )
    wanted = np.abs(phasors) * counts
    wanted[8:, 6] = 1e-20
    np.testing.assert_allclose(found[0], wanted, rtol=1e-6)
    assert found[1][0].all() and np.argwhere(found[1][1:]).tolist() == [[1, 3], [9, 9]]
    assert np.argwhere(found[2]).tolist() == [[2, 3]]
    assert np.flatnonzero(found[3]).tolist() == [0, 8, 9, 10, 11]
    same(found[4], np.where(PMU == 1, phasors[7], phasors[-1]), 1e-6)

    values, sudden = random.random((9, 12)) * (random.random((9, 12)) < 0.2), found[1][1:10]
    level, row = kernels.latest_levels(values, sudden, size, np.zeros(12, int), 100)
    same(level, [[old, *own[own > 0]][-1] for old, own in zip(size, values.T, strict=True)], 1e-6)
    assert row.tolist() == [101 * (channel == 3) for channel in range(12)]
    values[values > 0.8] = np.nan
    largest = np.fmax.reduceat(values, [0, 6, 8], axis=1)[:, PMU]
    same(kernels.largest_of_runs(values, PMU), largest, 1e-6)


@pytest.mark.parametrize("interval_s", [0, 900])
def test_each_load_takes_the_reading_that_covers_the_time_or_else_the_nearest(random, interval_s):
    site = changed(paper_site("ieee34", exact=False), meters={"interval_s": interval_s})
    device, time_s = random.integers(0, 12, 80), random.permutation(80) * 300
    power = 1e4 * phasors_of(random, 80)
    power.imag[::3] = np.nan
    loads = LoadModel(site, MeterReadings(time_s * NS, device, power, 0 * device))
    for now_s in random.integers(-2000, 26000, 12) + 0.5:  # Time goes back as well as on.
        beliefs = loads.at(*[np.array([round(now_s * NS)])] * 2, frozenset({3}))[0][0]
        assert beliefs.wander[3] == 2 and beliefs.wander[20] == np.float32(assumptions.UNMETERED)
        for own in set(device.tolist()) - {3}:
            ages_s = np.where(time_s < now_s, now_s - time_s, time_s - now_s - interval_s).clip(0)
            order = np.flatnonzero(device == own)[np.argsort(time_s[device == own])]
            before, after = order[time_s[order] < now_s][-1:], order[time_s[order] > now_s][:1]
            chosen = min([*after, *before] if interval_s else [*before] or after, key=ages_s.item)
            within, age_s = min(interval_s / 900, 1) ** 0.5, ages_s[chosen]
            growth = within + (2 - within) * (1 - np.exp(-age_s / 900))
            growth += 2.5**2 * (1 - np.exp(-age_s / (4 * 3600)))
            wander = np.sqrt(growth) * site.spec.accuracy.load_variation / 3
            assert beliefs.power_va[own].real == pytest.approx(power[chosen].real, rel=1e-5)
            assert beliefs.wander[own] == pytest.approx(wander, rel=1e-4)
            assert beliefs.has_kvar[own] == np.isfinite(power[chosen].imag)
        share = (site.spec.accuracy.meter / 3) ** 2 + assumptions.UNREAD_KVAR**2 * ~beliefs.has_kvar
        same(beliefs.variance, beliefs.own_sigma_va**2 + beliefs.size_va**2 * share, 1e-5)
    with pytest.raises(InputError, match="no device or phase"):
        LoadModel(site, MeterReadings(time_s, device + 1000, power, 0 * device))


def test_epochs(random):
    times, asked = np.sort(random.integers(0, 100 * NS, (2, 60))).tolist()
    times, asked, lengths = np.array(times[::9]), np.array(asked), np.array([0, 7 * NS])
    position = np.searchsorted(times, asked + lengths[:, None], side="right")
    age_class = np.log2(1 + 8 * np.abs(asked + 5 - times[(position[0] - 1).clip(0)]) / NS) // 1
    wanted = np.append(True, np.diff([*position, age_class]).any(axis=0))
    epoch, opens = kernels.epochs_of(times, lengths, asked, asked + 5)
    assert (opens == wanted).all() and (epoch == wanted.cumsum() - 1).all()
