import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import Rows, from_rows, to_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.stages import screen
from rx_pipeline.stages.assignment import assign, make_assignment
from rx_pipeline.stages.fft import make_fft, transform
from rx_pipeline.stages.linalg import invert
from tests.helpers import noise


class Matrix(Struct):
    rows: Rows


@kernel
def invert_whole(matrix):
    invert(matrix.rows, len(matrix.rows))


@pytest.mark.parametrize("size", [1, 3, 8, 13, 40])
def test_inverse(size):
    root = noise(np.random.default_rng(size), size, size + 2)
    invert_whole(matrix := Matrix(to_rows(root @ root.conj().T)))
    np.testing.assert_allclose(from_rows(matrix.rows, size), np.linalg.inv(root @ root.conj().T), atol=1e-10)


@pytest.mark.parametrize("length", [4, 32, 48, 62, 320, 1024])
def test_fft(length):
    signals, fft = noise(np.random.default_rng(length), length, 8), make_fft(length)
    fft.data[0] = to_rows(signals.ravel())
    result = from_rows(fft.data[transform(fft)], 8 * length).reshape(length, 8)
    np.testing.assert_allclose(result, np.fft.fft(signals, axis=0), atol=1e-10)


@pytest.mark.parametrize("size", [1, 2, 3, 7, 16])
def test_assignment(size):
    work, random = make_assignment(16), np.random.default_rng(size)
    for _ in range(50):
        work.cost[:] = random.random((16, 16))
        assign(work, size)
        np.testing.assert_array_equal(work.row_of[:size], linear_sum_assignment(work.cost[:size, :size].T)[1])


def screened(parts):
    return screen.screen(screen.as_bits(np.asarray(parts, np.float32).view(np.complex64)))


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
