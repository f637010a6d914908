"""The Hungarian method, by shortest augmenting paths, for use inside kernels."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.struct import Struct


class Assignment(Struct):
    def __init__(self, size: int) -> None:
        self.cost = np.zeros((size, size))  # the input
        # For each column: the output. One more column holds the row being placed.
        self.row_of = np.zeros(size + 1, np.int64)
        self.row_price = np.zeros(size + 1)
        self.column_price = np.zeros(size + 1)
        self.slack = np.zeros(size + 1)
        self.came_from = np.zeros(size + 1, np.int64)
        self.visited = np.zeros(size + 1, np.bool_)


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
