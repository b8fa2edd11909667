"""Each kernel of the tracker against a plain NumPy statement of it."""

import warnings

import numpy as np
import pytest
from seeds import SHIFT

from truephase import _kernels as kernels
from truephase.arrays import wrap
from truephase.tracking.hypotheses import _corners


@pytest.fixture
def random():
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Of all-NaN rows.
        yield np.random.default_rng(SHIFT)


def with_losses(random, values, share=0.2):
    return np.where(random.random(values.shape) < share, np.nan, values)


def same(found, wanted, tolerance=1e-9):
    np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("width", [0, 1, 2, 7, 24, 25, 300])
def test_medians(random, width):
    values = with_losses(random, random.integers(-9, 9, (40, width)) / 4)
    same(kernels.row_median(values), np.nanmedian(values, axis=1) if width else [np.nan] * 40)
    others = [np.nanmedian(np.delete(values, k, axis=1), axis=1) for k in range(width)]
    same(kernels.median_of_the_others(values).T, np.reshape(others, (width, 40)))


def test_interpolated_mean(random):
    values, time = with_losses(random, random.normal(size=(12, 60))), random.random(12).cumsum()
    weight = random.dirichlet(np.ones(12))
    values[:, 0] = np.nan
    wanted = [
        weight @ np.interp(time, time[known], own[known]) if weight @ known >= 0.75 else np.nan
        for own, known in zip(values.T, np.isfinite(values.T), strict=True)
    ]
    same(kernels.interpolated_mean(values, weight, time, 0.75), wanted)


def test_split_variables(random):
    angle_pmu, used = np.array([0, 0, 0, 2, 2, 3]), np.array([0, 2, 3, 6, 8])
    origin, (scale, centre) = random.normal(size=9), random.normal(size=(2, 5))
    true = with_losses(random, 0.1 * random.normal(size=(50, 9)))
    values = origin + true + 2 * np.pi * random.integers(-1, 2, (50, 9)) * (np.arange(9) < 6)
    angles, x, is_whole = kernels.split_variables(values, origin, 4, angle_pmu, used, scale, centre)
    means = np.transpose([np.nanmean(true[:, :6][:, angle_pmu == p], axis=1) for p in range(4)])
    true[:, :6] -= means[:, angle_pmu]
    same(wrap(angles), means)
    same(x, true[:, used] * scale - centre)
    assert (is_whole == np.isfinite(x).all(axis=1)).all()


def test_from_the_believed(random):
    left = with_losses(random, wrap(np.pi + 0.1 * random.normal(size=(300, 4))), 0.3)
    usable, doubted = np.isfinite(left) & (random.random((300, 4)) < 0.8), left > 3.1
    trusted, chosen = np.array([False, True, False, False]), usable
    for better in (usable & ~doubted, usable & ~doubted & trusted):
        chosen = np.where(better.any(axis=1, keepdims=True), better, chosen)
    steady = wrap(left - np.pi)
    wanted = steady - np.nanmedian(np.where(chosen, steady, np.nan), axis=1, keepdims=True)
    wanted[np.isfinite(left).sum(axis=1) < 2] = np.nan
    deviation, believed = kernels.from_the_believed(left, usable, doubted, trusted)
    same(deviation, wanted)
    assert (believed == chosen).all()


def test_the_mean_phase_of_frames_with_gaps(random):
    time_s = np.arange(400) / 10
    true = (0.5 + 0.1 * random.normal(size=400)).cumsum()
    true[200:202] = np.linspace(true[199], true[202], 4)[1:3]
    angle = wrap(true)
    angle[200:202] = angle[300:320] = np.nan  # The first is bridged, and the second is too long.
    integral = kernels.phase_integral(time_s, angle[10:], 0.5)
    firsts = np.array([10, 50, 195, 280, 295, 5, 390, 391])
    found = kernels.phase_means(*integral, time_s[firsts], time_s[firsts] + 0.9)
    wanted = np.array([true[k : k + 10].mean() for k in firsts]) - true[10] + angle[10]
    # Across the long gap, the whole turns are not known.
    same(wrap(found - wanted), np.where(np.isin(firsts, [295, 5, 391]), np.nan, 0))
    same(found[:4], wanted[:4])


def test_sign_tests(random):
    angles, advance = with_losses(random, random.normal(size=(60, 5)), 0.1), random.normal(size=60)
    moves, cycle = wrap(np.diff(angles - angles[:, [2]], axis=0)), np.diff(advance)[:, None]
    moves, cycle = (np.where(np.isfinite(moves), own, 0) for own in (moves, cycle))
    nearer = np.abs(moves) - np.abs(moves - np.array([1, -1])[:, None, None] * cycle)
    onward, back = (
        nearer[:, way].cumsum(axis=1) / np.sqrt((cycle[way] ** 2).cumsum(axis=0) + 1e-30)
        for way in (slice(None), slice(None, None, -1))
    )
    wanted = moves, cycle, onward.max(axis=0).min(axis=0), back.max(axis=1)
    for found, own in zip(kernels.sign_tests(angles, advance, 2), wanted, strict=True):
        same(found, own)


def test_count_tests(random):
    nuisance = np.column_stack([np.ones(40), np.arange(40), random.normal(size=40), np.zeros(40)])
    apart = 0.3 * np.arange(40) + 0.01 * random.standard_t(2, (9, 40)).clip(-50, 50)
    memories = np.array([0, 0.7, 1])
    found = np.transpose(kernels.count_tests(wrap(apart), nuisance, memories, 5.0, 1e-5))

    def left_by(series, terms):
        return series - (terms @ np.linalg.lstsq(terms, series.T)[0]).T

    for memory, own in zip(memories, found, strict=True):
        series, terms = apart[:, 1:] - memory * apart[:, :-1], nuisance[1:] - memory * nuisance[:-1]
        best = min(left_by(series, terms), key=lambda left: left @ left)
        usual = np.abs(best) < 5 * np.median(np.abs(best)) + 1e-5
        squares = (left_by(series[:, usual], terms[usual]) ** 2).sum(axis=1)
        same(own, [squares.argmin(), usual.sum(), *np.sort(squares)[:2], np.mean(best**2) ** 0.5])


@pytest.mark.parametrize(
    "call",
    [
        lambda: kernels.row_median(np.zeros(3)),
        lambda: kernels.row_median(),
        lambda: kernels.row_median(np.zeros((2, 2)), 1),
        lambda: kernels.interpolated_mean(np.zeros((3, 2)), np.ones(4), np.ones(3), 0.5),
        lambda: kernels.are_near(np.zeros((2, 1), complex), [2], [0j], [1.0]),
        lambda: kernels.shape_jumps(np.zeros((2, 1), complex), [0], np.zeros(1, np.complex64)),
        lambda: kernels.row_median([["text"]]),
    ],
)
def test_arguments_that_do_not_fit_are_refused(call):
    with pytest.raises(ValueError):
        call()


@pytest.mark.parametrize("rows", [1, 3, 37])
def test_shape_information(random, rows):
    edges, corners = np.cumsum(10 ** random.uniform(0, 4, rows + 2)), _corners(rows)
    time = (edges[:-2] + random.random(rows) * np.diff(edges)[:-1])[:, None]
    start, peak, end = edges[corners.T]
    shapes = np.clip((time - start) / np.maximum(peak - start, 1e-9), 0, 1)
    shapes -= np.clip((time - peak) / np.maximum(end - peak, 1e-9), 0, 1) * (corners[:, 2] <= rows)
    root = random.normal(size=(rows, rows))
    found = kernels.shape_information(root @ root.T, time[:, 0], edges, corners)
    same(found, ((root.T @ shapes) ** 2).sum(axis=0))


def test_steps_within(random):
    deviation = random.normal(size=(90, 3)) + 3 * (np.arange(90) >= 57)[:, None] * [0, 1, 0]
    deviation, starts = 1e-3 * with_losses(random, deviation, 0.1), np.array([0, 30, 80])
    noise, lasting = 1e-6 * random.uniform(0.5, 2, (2, 90, 3))
    found = kernels.steps_within(deviation, noise, noise + lasting, starts)
    for run, own in enumerate(np.split(np.arange(90), starts[1:])):
        values, weight = np.nan_to_num(deviation[own]), np.isfinite(deviation[own]) / noise[own]
        weights, totals = weight.cumsum(axis=0), (weight * values).cumsum(axis=0)
        before, after = np.maximum(weights[:-1], 1), np.maximum(weights[-1] - weights[:-1], 1)
        change = totals[:-1] / before - (totals[-1] - totals[:-1]) / after
        white = 1 / before + 1 / after
        at = (change**2 / white).argmax(axis=0), np.arange(3)
        left = (weight * (values - totals[-1] / weights[-1]) ** 2).sum(axis=0)
        left = (left - (change**2 / white)[at]) / weights[-1]
        score = change[at] ** 2 / (white[at] + np.minimum(lasting[own].mean(axis=0), left))
        assert found[0][run] == at[0][score.argmax()] + 1
        same(found[1][run], score.max())
        same(1e6 * found[2][run], 1e6 * np.nanmean(deviation[own] ** 2, axis=0))
        same(found[3][run], (weight > 0).sum(axis=0))
