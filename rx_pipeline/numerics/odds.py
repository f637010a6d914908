"""Probabilities from *costs*, which are their negative logarithms."""

import math

import numpy as np

from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import Array


@kernel
def to_probabilities(probabilities: Array, costs: Array) -> float:
    """Normalises them, and returns the cost of them all together."""
    least, summed = np.inf, 0.0
    for cost in costs:
        least = cost if cost < least else least
    for index in range(len(costs)):
        probabilities[index] = math.exp(least - costs[index]) if costs[index] < np.inf else 0
        summed += probabilities[index]
    for index in range(len(costs)):
        probabilities[index] /= summed
    return least - math.log(summed)
