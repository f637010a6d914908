from dataclasses import dataclass

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.optimize import linear_sum_assignment

from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import Rows, from_rows, to_rows, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.assignment import Assignment, assign
from rx_pipeline.numerics.fft import Fft, transform
from rx_pipeline.numerics.linalg import invert
from rx_pipeline.numerics.small import cholesky, invert_symmetric, solve_by_root
from rx_pipeline.numerics.toeplitz import Toeplitz, invert_toeplitz
from tests.helpers import noise


@dataclass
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
    signals, fft = noise(np.random.default_rng(length), length, 8), Fft(length)
    fft.data[0] = to_rows(signals.ravel())
    result = from_rows(fft.data[transform(fft)], 8 * length).reshape(length, 8)
    np.testing.assert_allclose(result, np.fft.fft(signals, axis=0), atol=1e-10)


@pytest.mark.parametrize("size", [1, 2, 3, 7, 16])
def test_assignment(size):
    work, random = Assignment(16), np.random.default_rng(size)
    for _ in range(50):
        work.cost[:] = random.random((16, 16))
        assign(work, size)
        np.testing.assert_array_equal(work.row_of[:size], linear_sum_assignment(work.cost[:size, :size].T)[1])


@kernel
def invert_part(work, matrix):
    invert_toeplitz(work, matrix.rows)


@pytest.mark.parametrize("left_out", [[], [0, 1, 7, 12, 20]])
def test_toeplitz_inverse(left_out):
    kept, spectrum = ~np.isin(np.arange(21), left_out), np.random.default_rng(0).random(64)
    work, inverse = Toeplitz(kept), Matrix(zero_rows(21, 21))
    work.column[:] = np.fft.fft(spectrum)[:21]
    invert_part(work, inverse)
    expected = np.zeros((21, 21), complex)
    expected[np.ix_(kept, kept)] = np.linalg.inv(toeplitz(work.column)[np.ix_(kept, kept)])
    np.testing.assert_allclose(from_rows(inverse.rows, 21).T, expected, atol=1e-12)


@kernel
def solve_twice(matrix, right, root, inverse, solution):
    cholesky(root, matrix, len(matrix))
    solve_by_root(solution, root, right)
    invert_symmetric(inverse, matrix, len(matrix))


def test_small_real_matrices():
    factor, (root, inverse) = np.random.default_rng(0).normal(size=(5, 8)), np.zeros((2, 5, 5))
    solve_twice(matrix := factor @ factor.T, right := np.arange(5.0), root, inverse, solution := np.zeros(5))
    np.testing.assert_allclose(root, np.linalg.cholesky(matrix))
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix))
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right))
