"""Vector and matrix operations on rows of SIMD blocks."""

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import WIDTH, Rows, at, conj, reciprocal, splat, total, with_lane


@inline
def blocks(count: int) -> int:
    """How many blocks hold `count` numbers."""
    return (count + WIDTH - 1) >> 3


@inline
def power(number: complex) -> float:
    return number.real * number.real + number.imag * number.imag


@inline
def dot(left: Rows, right: Rows) -> complex:
    """leftᴴ · right."""
    partial = conj(left[0]) * right[0]
    for b in range(1, len(left)):
        partial += conj(left[b]) * right[b]
    return complex(total(partial))


@inline
def energy(row: Rows) -> float:
    return dot(row, row).real


@inline
def clear(row: Rows) -> None:
    for b in range(len(row)):
        row[b] = splat(0j)


@inline
def add_scaled(row: Rows, source: Rows, factor: complex) -> None:
    for b in range(len(row)):
        row[b] += source[b] * factor


@inline
def combine(row: Rows, weights: Rows, sources: Rows, count: int) -> None:
    """row = Σ weights[i] · sources[i] over i < count."""
    for b in range(len(row)):
        block = splat(0j)
        for i in range(count):
            block += sources[i, b] * at(weights, i)
        row[b] = block


@kernel
def invert(matrix: Rows, size: int) -> None:
    """Inverts the leading Hermitian positive definite part in place, by Gauss-Jordan elimination."""
    used = blocks(size)
    for pivot in range(size):
        inverse = 1 / at(matrix[pivot], pivot).real
        for b in range(used):
            matrix[pivot, b] = with_lane(matrix[pivot, b], pivot - b * WIDTH, 1 + 0j) * inverse
        for row in range(size):
            if row != pivot:
                factor = at(matrix[row], pivot)
                for b in range(used):
                    kept = with_lane(matrix[row, b], pivot - b * WIDTH, 0j)
                    matrix[row, b] = kept - matrix[pivot, b] * factor


@inline
def eliminate(lower: Rows, size: int) -> None:
    """Gaussian elimination on eight Hermitian matrices, one in each lane, given by their lower triangles.

    The diagonal is left holding the pivots: each is its entry's Schur complement against those before it.
    """
    for pivot in range(size - 1):
        inverse = reciprocal(lower[pivot, pivot])
        for row in range(pivot + 1, size):
            factor = lower[row, pivot] * inverse
            for column in range(pivot + 1, row + 1):
                lower[row, column] -= factor * conj(lower[column, pivot])
