import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import Rows, from_rows, to_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.assignment import assign, make_assignment
from rx_pipeline.numerics.fft import make_fft, transform
from rx_pipeline.numerics.linalg import invert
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
