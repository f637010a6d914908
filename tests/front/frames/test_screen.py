import numpy as np
import pytest

from rx_pipeline.front.frames import screen


def screened(parts):
    return screen.screen(screen.Bits(np.asarray(parts, np.float32).view(np.complex64)))


@pytest.mark.parametrize(
    ("value", "verdict"), [(np.nan, screen.NOT_FINITE), (-np.inf, screen.NOT_FINITE), (1e38, screen.TOO_LARGE), (9, 0)]
)
def test_screen_finds_one_bad_value(value, verdict):
    parts = np.random.default_rng(0).normal(size=1000)
    parts[777] = value
    assert screened(parts) == verdict


@pytest.mark.parametrize(("deviation", "least", "most"), [(2e4, -32768, 32767), (0.6, -1, 1), (80, -127, 127)])
def test_screen_counts_values_on_the_rails(deviation, least, most):
    parts = np.random.default_rng(0).normal(0, deviation, 1000).clip(least, most)
    assert screened(parts) == np.sum((parts <= least) | (parts >= most)) > 50


def test_coarse_quantisation_is_not_clipping():
    assert screened(np.random.default_rng(0).normal(0, 0.5, 4000).round()) == 0
