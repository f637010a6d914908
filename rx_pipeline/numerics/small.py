"""Short vectors, and real symmetric matrices of a few rows, in plain arrays."""

import math

from rx_pipeline.jit.compile import inline
from rx_pipeline.jit.lanes import Array


@inline
def invert_symmetric(inverse: Array, matrix: Array, size: int) -> None:
    """Inverts the leading positive definite part, by Gauss-Jordan elimination."""
    for row in range(size):
        for column in range(size):
            inverse[row, column] = matrix[row, column]
    for pivot in range(size):
        scale = 1 / inverse[pivot, pivot]
        inverse[pivot, pivot] = 1
        for column in range(size):
            inverse[pivot, column] *= scale
        for row in range(size):
            if row != pivot:
                factor, inverse[row, pivot] = inverse[row, pivot], 0
                for column in range(size):
                    inverse[row, column] -= factor * inverse[pivot, column]


@inline
def cholesky(root: Array, matrix: Array, size: int) -> float:
    """Writes the leading part's lower triangular root, and returns the root's determinant."""
    determinant = 1.0
    for row in range(size):
        for column in range(row + 1):
            rest = matrix[row, column]
            for earlier in range(column):
                rest -= root[row, earlier] * root[column, earlier]
            root[row, column] = math.sqrt(max(rest, 1e-30)) if row == column else rest / root[column, column]
        determinant *= root[row, row]
    return determinant


@inline
def assign_values(target: Array, source: Array) -> None:
    """`target[:] = source`, which numba cannot compile without its allocator."""
    for index in range(len(target)):
        target[index] = source[index]


@inline
def fill_values(values: Array, value: float) -> None:
    for index in range(len(values)):
        values[index] = value


@inline
def inner(left: Array, right: Array) -> float:
    summed = 0.0
    for index in range(len(left)):
        summed += left[index] * right[index]
    return summed


@inline
def assign_matrix(target: Array, source: Array) -> None:
    for row in range(len(target)):
        assign_values(target[row], source[row])


@inline
def squared_distance(information: Array, one: Array, other: Array, size: int) -> float:
    squared = 0.0
    for row in range(size):
        for column in range(size):
            squared += information[row, column] * (one[row] - other[row]) * (one[column] - other[column])
    return squared


@inline
def scale_values(values: Array, factor: float) -> None:
    for index in range(len(values)):
        values[index] *= factor


@inline
def solve_by_root(solution: Array, root: Array, right: Array) -> None:
    """Solves root · rootᵀ · solution = right."""
    size = len(solution)
    for row in range(size):
        solution[row] = (right[row] - inner(root[row, :row], solution)) / root[row, row]
    for row in range(size - 1, -1, -1):
        for later in range(row + 1, size):
            solution[row] -= root[later, row] * solution[later]
        solution[row] /= root[row, row]


@inline
def total_of(values: Array) -> float:
    summed = 0.0
    for value in values:
        summed += value
    return summed
