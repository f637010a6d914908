import numpy as np
import pytest

from rx_pipeline.numerics import gaussian


@pytest.mark.parametrize(("size", "count"), [(3, 1), (16, 6), (37, 12)])
def test_an_observation_is_a_kalman_update_unless_it_is_outside_the_gate(size, count):
    random, filters = np.random.default_rng(size), gaussian.Gaussians(2, size, count)
    cov, noise = (np.cov(random.normal(size=(length, 3 * length))).reshape(length, length) for length in (size, count))
    design, innovation = random.normal(size=(count, size)) * (random.random(size) < 0.7), random.normal(size=count)
    filters.cov[1, :, :size], filters.noise[:], filters.design[:], filters.innovation[:] = (
        cov,
        noise,
        design,
        innovation,
    )
    precision = np.linalg.inv(design @ cov @ design.T + noise)
    gain, squared = cov @ design.T @ precision, innovation @ precision @ innovation
    assert gaussian.observe(filters, 1, count, 0.99 * squared) == pytest.approx(squared)
    assert not filters.mean.any()
    gaussian.observe(filters, 1, count, 1.01 * squared)
    np.testing.assert_allclose(filters.mean[1], gain @ innovation, atol=1e-10)
    np.testing.assert_allclose(filters.cov[1, :, :size], cov - gain @ design @ cov, atol=1e-10)
