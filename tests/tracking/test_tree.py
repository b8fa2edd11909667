"""The tree of witnesses and its algebra, against dense matrices."""

import numpy as np
import pytest
from seeds import SHIFT

from truephase.tracking.precision import Precision
from truephase.tracking.witnesses.tree import tree_of

PLACES = np.array([0, 0, 0, 1, 1, 8, 8.4, 30, 0, 0.1])
AREA, ROWS = np.array([0] * 8 + [1, 1]), 5
DISTANCE = np.abs(PLACES - PLACES[:, None]) + 0.01
NOTHING = np.full(PLACES.size, -1)


def groups(tree):
    return sorted(sorted(tree.members[node]) for node in tree.clocks[tree.pmus :])


def test_nearest_pmus_may_share_a_clock_and_each_area_has_a_root():
    tree = tree_of(AREA, NOTHING, DISTANCE)
    assert groups(tree) == [[0, 1, 2], [3, 4], [5, 6]] and (tree.parent < 0).sum() == 2
    assert tree.nearness(0).tolist() == [4, 4, 4, 3, 3, 2, 2, 1, 0, 0]


@pytest.mark.parametrize("distance", [DISTANCE, None], ids=["wide area", "feeder"])
def test_what_a_site_file_states_of_the_clocks_overrules_what_is_found(distance):
    stated = np.array([0, 1, 2, 3, -1, -1, -1, 3, -1, -1])
    found = groups(tree_of(AREA, stated, distance))
    assert [3, 7] in found and not any({0, 1, 2} & {*group} for group in found)


def test_a_noisier_pmu_beside_a_group_may_share_its_clock_too():
    places = np.array([0, 0, 1, 9, 9, 30])
    tree = tree_of(np.zeros(6, int), NOTHING[:6], np.abs(places - places[:, None]) + 0.01)
    assert groups(tree) == [[0, 1], [0, 1, 2], [3, 4]] and (tree.wider >= 0).sum() == 3


def test_pmus_that_may_share_a_clock_do_not_vouch_for_each_other():
    tree = tree_of(AREA, NOTHING, DISTANCE)
    angles = np.array(
        [[5.0, 5, 5, 1, 1, 2, 2, 3, 7, 8], [5, 5, 5, np.nan, np.nan, 2, 2, 3, 7, np.nan]]
    )
    theirs, variance = tree.testimony(angles, np.ones((2, len(tree))))
    assert theirs[:, 0].tolist() == [1, 2] and variance[:, 0].tolist() == [2, 3]
    assert theirs[0, 8] == 8 and np.isnan(theirs[1, 8])


def test_belief_propagation_equals_the_dense_inverse_with_free_roots():
    random, tree = np.random.default_rng(SHIFT), tree_of(AREA, NOTHING, DISTANCE)
    used = random.random((tree.pmus, ROWS)) > 0.2
    factors = random.normal(size=(len(tree), ROWS, 2 * ROWS))
    own = factors @ factors.transpose(0, 2, 1)
    own[tree.parent < 0] = 1e7 * np.eye(ROWS)
    under = tree.under.toarray()
    whole = sum(np.kron(np.outer(row, row), block) for row, block in zip(under, own, strict=True))
    dense, cells = np.zeros(whole.shape), np.ix_(used.ravel(), used.ravel())
    dense[cells] = np.linalg.inv(whole[cells])
    precision, angles = Precision(tree, used, own.__getitem__), random.normal(size=(10, ROWS, 2))
    assert precision.weigh(angles).reshape(-1, 2) == pytest.approx(
        dense @ angles.reshape(-1, 2), abs=1e-5
    )
    nodes = np.array([0, 0, 4, tree.shared[0], tree.parent[tree.shared[0]], 9])
    shapes = random.normal(size=(ROWS, nodes.size))
    columns = np.einsum("cp,rc->prc", under[nodes], shapes).reshape(-1, nodes.size)
    assert precision.gram(shapes, nodes) == pytest.approx(columns.T @ dense @ columns, abs=1e-5)
    for node in nodes:
        summing = np.kron(under[node], np.eye(ROWS))
        assert precision.block(node) == pytest.approx(summing @ dense @ summing.T, abs=1e-5)
