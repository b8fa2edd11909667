import numpy as np
import pytest

from truephase.estimation.covariance import Covariance, Ellipses


@pytest.mark.parametrize(("channels", "causes"), [(6, 40), (30, 9), (300, 50)])
def test_woodbury_gives_the_plain_inverse_and_determinant(channels, causes):
    random = np.random.default_rng(channels)
    phasors = np.exp(random.normal(size=channels) + 6j * random.uniform(size=channels))
    ratio, angle = random.uniform(1e-8, 1e-5, (2, channels))
    factor = 0.05 * random.normal(size=(causes, 2 * channels))
    used = random.uniform(size=channels) < 0.9
    dense = factor.T @ factor
    for k, z in enumerate(phasors):
        turn = np.array([[z.real, -z.imag], [z.imag, z.real]])
        dense[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] += turn @ np.diag([ratio[k], angle[k]]) @ turn.T
    kept = np.ix_(*[np.repeat(used, 2)] * 2)
    expected = np.zeros_like(dense)
    expected[kept] = np.linalg.inv(dense[kept])

    covariance = Covariance(Ellipses.polar(phasors, ratio, angle), factor, used)
    inverse = covariance.inverse()
    scale = np.abs(expected).max()
    np.testing.assert_allclose(inverse.times(np.eye(2 * channels)), expected, atol=1e-3 * scale)
    assert np.diag(inverse.diagonal.dense()) == pytest.approx(np.diag(expected), rel=1e-2)
    assert covariance.log_determinant == pytest.approx(np.linalg.slogdet(dense[kept])[1], abs=0.1)
