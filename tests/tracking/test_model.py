"""The tracker's algebra, against plain statements of it and against its own model's draws."""

from dataclasses import replace

import numpy as np
import pytest
from grids import START_NS, bare_site
from scipy import linalg
from seeds import SHIFT
from support import paper_site

from truephase import Settings
from truephase.arrays import last_known, row_median, wrap
from truephase.tracking import priors
from truephase.tracking.course import Change
from truephase.tracking.estimate import Estimate
from truephase.tracking.hypotheses import Hypotheses
from truephase.tracking.intake import setup_of
from truephase.tracking.model import Model, Noise
from truephase.tracking.operating_point import OperatingPoint
from truephase.tracking.pooling import Rows, runs_of
from truephase.tracking.simplest import polished, refitted, simplest_course
from truephase.tracking.state import LEARNED, Learned, rows_from, table_of
from truephase.tracking.variables import Centring, Variables
from truephase.tracking.witnesses.tree import tree_of

PMUS, COUNT = 4, 60
SETUP = replace(setup_of(bare_site(PMUS), Settings(), np.zeros(PMUS)), flows="measured")
NOISE = Noise(np.full(PMUS, 1e-8), np.ones((2, PMUS)), 1.0)


@pytest.fixture
def random():
    return np.random.default_rng(SHIFT)


def rows_of(random, angles=0.0, spacing_s=30):
    magnitudes = np.log(7200) + 1e-3 * random.normal(size=(COUNT, PMUS)).cumsum(axis=0)
    values = np.hstack([angles + np.zeros((COUNT, PMUS)), magnitudes])
    return Rows.at(START_NS + np.arange(COUNT) * spacing_s * 10**9, values, PMUS)


def model_of(rows):
    point = OperatingPoint(SETUP.variables, rows.values, "measured")
    return Model(rows, 0, point, NOISE, tree_of(np.zeros(PMUS, int), SETUP.clock))


def drawn(random, rows):
    """Rows whose angles are a draw from the model itself, with any common phase."""
    model = model_of(rows)
    own = [model.signal(p) - priors.LEVEL_RAD**2 + np.diag(model.white[p]) for p in range(PMUS)]
    angles = np.transpose([np.linalg.cholesky(c) @ random.normal(size=COUNT) for c in own])
    angles += 0.01 * random.normal(size=(COUNT, 1))
    return replace(rows, values=np.hstack([angles, rows.values[:, PMUS:]]))


def test_the_bound_covers_a_daily_error_that_the_weights_have_learned(random):
    """The magnitudes follow the sun, so no single day of the error stands out."""
    count, spacing_s = 200, 6000
    sun = np.maximum(np.sin(2 * np.pi * np.arange(count) * spacing_s / 86400), 0)[:, None]
    magnitudes = np.log(7200) + 0.02 * sun + 1e-4 * random.normal(size=(count, PMUS))
    error_rad = 0.012 * sun * (np.arange(PMUS) == 2)
    values = np.hstack([error_rad + 1e-4 * random.normal(size=(count, PMUS)), magnitudes])
    rows = Rows.at(START_NS + np.arange(count) * spacing_s * 10**9, values, PMUS)
    judged = Estimate(SETUP, rows[:0], rows, [], NOISE).judge(rows)
    assert (np.abs(error_rad - judged.applied_rad) < judged.bound_rad).all()


def turned(rows, pmu, angle_rad):
    turn = np.outer(angle_rad, np.arange(PMUS) == pmu)
    return replace(rows, values=SETUP.variables.turned(rows.values, turn))


def test_a_modelled_step_measures_the_feeder_and_leaves_the_rest_to_the_clock(random):
    rows = rows_of(random, 0.02 * np.outer(np.arange(COUNT) >= 30, [0, 1, 1, 0]))
    rows.switched_rad[30] = 0.02
    assert not Estimate(SETUP, rows[:0], rows, [], NOISE).changes
    rows.modelled_rad[30], rows.modelled_variance[30] = [0, 0, 0.02, 0], 1e-7
    estimate = Estimate(SETUP, rows[:0], rows, [], NOISE)
    assert estimate.changes == [(1, rows.first_ns[30])]
    judged = estimate.judge(rows)
    assert judged.offset_rad[30:].mean(axis=0) == pytest.approx([0, 0.02, 0, 0], abs=1e-3)


def test_eliminating_the_common_phase_equals_differencing_against_one_pmu(random):
    model = model_of(rows_of(random))
    whole = linalg.block_diag(*(model.signal(p) + np.diag(model.white[p]) for p in range(PMUS)))
    difference = np.kron(np.eye(PMUS)[1:] - np.eye(PMUS)[0], np.eye(COUNT))
    angles = 1e-3 * random.normal(size=(PMUS, COUNT, 1))
    plain = difference.T @ np.linalg.solve(
        difference @ whole @ difference.T, difference @ angles.ravel()
    )
    assert model.weigh(angles).ravel() == pytest.approx(plain, abs=1e-5 * np.abs(plain).max())


def test_a_pooled_rows_wander_is_the_mean_of_its_windows(random):
    rows = rows_of(random, spacing_s=5)
    rows = replace(rows, last_ns=rows.first_ns + 5 * 10**9, values=0 * rows.values + 1)
    starts = np.array([0, 7, 30, 31])
    mean = (np.searchsorted(starts, np.arange(COUNT), "right") - 1 == np.arange(4)[:, None]) * 1.0
    mean /= mean.sum(axis=1, keepdims=True)
    fine, coarse = (model_of(own).signal(0) for own in (rows, rows.pooled(starts)))
    wander = priors.MEASURED.wander_rad**2
    assert coarse == pytest.approx(mean @ fine @ mean.T, abs=0.01 * wander)


def test_each_hypothesis_has_the_variance_that_it_states(random):
    rows = rows_of(random)
    scores = []
    for _ in range(60):
        model = model_of(drawn(random, rows))
        tests = Hypotheses(model).test(simplest_course(model, set(), SETUP.limit))
        scores.append(tests.score[:, 1:COUNT].mean())
    assert np.mean(scores) == pytest.approx(1, abs=0.1)


def test_a_test_foretells_the_fall_in_chi_square_of_accepting_its_change(random):
    time = np.arange(COUNT)
    rows = turned(drawn(random, rows_of(random)), 1, 0.02 * (time >= 20))
    model = model_of(turned(rows, 2, 2e-3 * (time >= 40)))
    first, both = (
        simplest_course(model, changes, SETUP.limit)
        for changes in ({Change(1, 20)}, {Change(1, 20), Change(2, 40)})
    )
    score = Hypotheses(model).test(first).score[2, 40]
    assert both.factor.shape[1] == first.factor.shape[1] + 1
    assert first.cost - both.cost == pytest.approx(score - SETUP.limit**2, rel=1e-4)


@pytest.mark.parametrize(
    ("shape", "changes", "freedoms"),
    [
        (lambda t: 0.03 * (t >= 20), 1, 1),
        (lambda t: 0.03 * ((t >= 20) & (t < 35)), 2, 1),
        (lambda t: 0.004 * np.maximum(t - 20, 0), 1, 1),
        (lambda t: 0.004 * np.maximum(t - 20, 0) * (t < 45), 2, 1),
        (lambda t: 0.004 * t, 1, 1),
        (lambda t: 2 * np.pi / 30 * np.clip(t - 10, 0, 30), 2, 0),
    ],
    ids=["step", "pulse", "ramp", "holdover", "from the first frame", "a whole turn"],
)
def test_the_simplest_course_is_found(random, shape, changes, freedoms):
    true = shape(np.arange(COUNT))
    rows = turned(drawn(random, rows_of(random)), 1, true)
    estimate = Estimate(SETUP, rows[:0], rows, [], NOISE)
    course, judged = estimate.course, estimate.judge(rows)
    assert course.segments.clock.tolist() == [1] * changes and course.factor.shape[1] == freedoms
    left = np.abs(wrap(judged.applied_rad[:, 1] - true))
    assert (left < judged.bound_rad[:, 1]).all() and left.max() < 0.01


def test_an_ageing_oscillator_is_one_bent_segment(random):
    true = 2e-4 * np.maximum(np.arange(COUNT) - 20, 0) ** 2
    model = model_of(turned(drawn(random, rows_of(random)), 1, true))
    course = simplest_course(model, {Change(1, 20)}, SETUP.limit)
    assert course.factor.shape[1] == 1  # It leaves zero with no step, and with no rate.
    offset, rate, variance = (own[:, 1] for own in course.at(model.rows.middle_ns))
    assert (np.abs(offset - true) <= 5 * np.sqrt(variance) + 1e-9).all()
    assert rate[21:-1] == pytest.approx(np.gradient(offset, 30)[21:-1], rel=1e-6)


def test_fitting_one_clock_at_a_time_comes_to_the_joint_fit(random):
    time, limit = np.arange(COUNT), SETUP.limit
    rows = turned(drawn(random, rows_of(random)), 1, 0.02 * ((time >= 20) & (time < 30)))
    model = model_of(turned(rows, 2, 2e-3 * np.maximum(time - 25, 0)))
    changes = {Change(1, 20), Change(1, 30), Change(2, 25)}
    joint, course = (simplest_course(model, own, limit) for own in (changes, set()))
    for clock in (2, 1, 2, 1):
        course = refitted(course, {clock}, changes, limit, frozenset())
        assert course.misfit == pytest.approx(np.vdot(course.left_rad, course.weighed), rel=1e-5)
    course = polished(course, limit)
    assert course.parameters == pytest.approx(joint.parameters, abs=1e-7)
    assert course.cost == pytest.approx(joint.cost, rel=1e-5)
    assert course.factor @ course.factor.T == pytest.approx(
        joint.factor @ joint.factor.T, abs=1e-12
    )


def test_the_bound_covers_a_ramp_that_is_too_slow_to_accept(random):
    rows = rows_of(random)
    for _ in range(20):
        true = random.uniform(-4e-3, 4e-3) * np.linspace(0, 1, COUNT) ** random.uniform(0.5, 3)
        attacked = turned(drawn(random, rows), 2, true)
        judged = Estimate(SETUP, rows[:0], attacked, [], NOISE).judge(attacked)
        assert (np.abs(judged.applied_rad[:, 2] - true) < judged.bound_rad[:, 2]).all()


def test_pooling_interpolates_a_few_lost_values_and_gives_up_on_many(random):
    rows = turned(rows_of(random), 0, 0.3 * np.arange(COUNT))
    rows.values[[3, 4], 0] = rows.values[10:40, 1] = np.nan
    [mean] = rows.mean().values
    assert mean[0] == pytest.approx(0.3 * (COUNT - 1) / 2) and np.isnan(mean[1])


def test_runs_do_not_depend_on_the_blocks(random):
    rows, starts = rows_of(random), np.array([0, 1, 7, 8, 33])
    blocks = [rows[:7], rows[7:20], rows[20:21], rows[21:]]
    firsts = [(run.first_ns[0], len(run)) for run in runs_of(blocks, starts)]
    assert firsts == list(zip(rows.first_ns[starts], np.diff(starts, append=COUNT), strict=True))


def test_centring_removes_any_common_phase_and_counts_turns_across_blocks_and_losses(random):
    variables, true = SETUP.variables, np.outer(0.5 * np.arange(COUNT), np.arange(PMUS) == 3)
    values = rows_of(random, wrap(true + random.uniform(-3, 3, (COUNT, 1)))).values
    values[10, :2] = values[11, 2:PMUS] = values[30] = np.nan
    centring = Centring.after(variables, values[:0])
    centred = np.vstack([centring.feed(variables, part)[0] for part in np.split(values, [11, 40])])
    apart = centred[:, 3] - centred[:, 2] - true[:, 3]
    assert np.nanmax(np.abs(apart - apart[0])) < 1e-9


def test_a_lost_phase_moves_no_pmus_angle(random):
    site = paper_site()
    variables = Variables(site.channels)
    load = random.normal(size=(COUNT, 1))
    phasors = site.channels.modelled * np.exp(4e-3j * load * random.normal(size=len(site.channels)))
    whole = variables.of(phasors, np.ones(phasors.shape, bool))
    usable = np.array([name != "P836.VB" for name in site.channel_names])
    point = OperatingPoint(variables, whole, "feeder")
    true, (found, _, variance) = point.split(whole)[0], point.split(variables.of(phasors, usable))
    assert np.abs(found - true).max() < 3 * np.sqrt(variance.max()) < 3e-3


def test_rows_are_stored_whole_and_those_of_32_pmus_from_format_2_are_widened(random):
    rows = rows_of(random)
    rows.step[5, 1], rows.drift_rad_per_s[6, 2], rows.speed_rad_per_s[:] = (0.01, 1e-8), 0.2, 0.1
    rows.modelled_rad[7], rows.modelled_variance[7] = 0.01, 1e-6
    [stored] = LEARNED.validate_json(LEARNED.dump_json((Learned(table_of(rows)),)))
    for key, values in vars(rows_from(stored.vouched, SETUP.variables)).items():
        np.testing.assert_array_equal(values, getattr(rows, key))
    many = Variables(bare_site(40).channels)
    widened = rows_from(table_of(Rows.at(rows.first_ns, np.ones((COUNT, 40 + 32)), 40)), many)
    assert (widened.values[:, :72] == 1).all() and np.isnan(widened.values[:, 72:]).all()


def test_the_quick_median_and_the_last_known_value(random):
    values = np.where(random.random((50, 5)) < 0.3, np.nan, random.normal(size=(50, 5)))
    values[0] = 1
    some = np.isfinite(values).any(axis=1)
    assert row_median(values)[some] == pytest.approx(np.nanmedian(values[some], axis=1))
    assert last_known(np.array([[np.nan, 1], [2, np.nan]]))[1].tolist() == [2, 1]
