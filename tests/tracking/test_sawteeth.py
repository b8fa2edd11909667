"""Even sawteeth are measured from their resets, and nothing else is taken for one."""

import numpy as np
import pytest
from grids import START_NS
from seeds import SHIFT

from truephase.tracking.pooling import Rows
from truephase.tracking.sawteeth import find_sawteeth, sawteeth_at

TIME_S = np.arange(3000.0)


def found_and_left(error_rad, kept=slice(None)):
    random = np.random.default_rng(SHIFT)
    windows = Rows.at(START_NS + TIME_S.astype(int) * 10**9, np.zeros((TIME_S.size, 0)), 1)[kept]
    measured = (0.3 + error_rad + 1e-4 * random.normal(size=TIME_S.size))[kept, None]
    halves = [(windows[own], measured[own]) for own in (slice(1400), slice(1400, None))]
    found = find_sawteeth(halves, np.zeros(1, int))
    return found, np.abs(sawteeth_at(found, windows)[0][:, 0] - error_rad[kept])


def teeth(start_s, period_s, count, size_rad=0.02):
    since = (TIME_S - start_s) / period_s
    return size_rad * (since % 1) * ((since >= 0) & (since < count))


@pytest.mark.parametrize(("period_s", "count"), [(5.37, 400), (17.3, 150), (301.7, 8)])
def test_the_start_the_period_and_the_size_give_the_error(period_s, count):
    found, left_rad = found_and_left(teeth(100.2, period_s, count))
    assert len(found) == 1 and np.quantile(left_rad, 0.999) < 3e-4


def test_two_sawteeth_of_one_clock_and_a_gap():
    error_rad = teeth(100, 21.3, 30) + teeth(1700.4, 21.3, 50)
    _, left_rad = found_and_left(error_rad, np.r_[:2000, 2200:3000])
    assert (left_rad > 1e-3).sum() < 22  # The tooth that the gap cuts short is left to the model.


@pytest.mark.parametrize(
    "error_rad",
    [0 * TIME_S, 0.01 * (TIME_S // 90), 0.01 * (TIME_S // 90 % 2), 1e-4 * TIME_S, teeth(0, 500, 4)],
    ids=["none", "a staircase", "a load that cycles", "a ramp", "four teeth"],
)
def test_other_shapes_are_left_to_the_model(error_rad):
    assert found_and_left(error_rad)[0] == []
