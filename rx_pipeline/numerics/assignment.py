"""The Hungarian method, by shortest augmenting paths, for use inside kernels."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct


class Assignment(Struct):
    cost: Array  # (rows, columns): the input
    row_of: Array  # for each column: the output. One more column holds the row being placed.
    row_price: Array
    column_price: Array
    slack: Array
    came_from: Array
    visited: Array


def make_assignment(size: int) -> Assignment:
    row_of, came_from = np.zeros((2, size + 1), np.int64)
    visited = np.zeros(size + 1, np.bool_)
    row_price, column_price, slack = np.zeros((3, size + 1))
    return Assignment(np.zeros((size, size)), row_of, row_price, column_price, slack, came_from, visited)


@kernel
def assign(work: Assignment, size: int) -> None:
    """Pairs the first `size` rows and columns at the least total cost. Costs must be finite."""
    for index in range(size + 1):
        work.row_of[index], work.row_price[index], work.column_price[index] = -1, 0, 0
    for row in range(size):
        work.row_of[size] = row
        for index in range(size + 1):
            work.slack[index], work.visited[index], work.came_from[index] = np.inf, False, size
        column = size
        while work.row_of[column] >= 0:
            column = _nearest_column(work, size, column)
        while column != size:
            work.row_of[column] = work.row_of[work.came_from[column]]
            column = work.came_from[column]


@inline
def _nearest_column(work: Assignment, size: int, column: int) -> int:
    """One step of Dijkstra's search from `column`, with the prices moved to keep reduced costs positive."""
    work.visited[column] = True
    row, nearest = work.row_of[column], -1
    for other in range(size):
        if not work.visited[other]:
            reduced = work.cost[row, other] - work.row_price[row] - work.column_price[other]
            if reduced < work.slack[other]:
                work.slack[other], work.came_from[other] = reduced, column
            if nearest < 0 or work.slack[other] < work.slack[nearest]:
                nearest = other
    distance = work.slack[nearest]
    for other in range(size + 1):
        if work.visited[other]:
            work.row_price[work.row_of[other]] += distance
            work.column_price[other] -= distance
        else:
            work.slack[other] -= distance
    return nearest
