"""An even grid of frequencies, and the channels that paths give on it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rx_pipeline.model.scenario import Scenario

Array = NDArray[Any]
LEAKAGE = 1e-4  # the amplitude of a path that may count as noise
NOMINAL_POINTS = 256  # of a scenario that does not say how many frequencies are measured


class Band(NamedTuple):
    """Its frequencies are called *subcarriers* whatever measured them. Delays count in *samples* of 1 / `width_hz`."""

    first: float  # the lowest subcarrier, in steps from the carrier
    width_hz: float  # a step for each subcarrier
    occupied: Array  # which are measured

    @property
    def numbers(self) -> Array:
        return self.first + np.arange(len(self.occupied))

    @property
    def offset_hz(self) -> Array:
        """From the carrier."""
        return self.numbers * (self.width_hz / len(self.occupied))

    def steering(self, delay: Array) -> Array:
        """The channel of one path of gain one: (..., subcarriers)."""
        return np.asarray(np.exp(-2j * np.pi * self.numbers / len(self.occupied) * delay[..., None]))

    def path_space(self, least: float, most: float) -> tuple[Array, Array]:
        """The directions that paths between two delays take where it is occupied, and their relative strengths."""
        atoms = self.steering(across(least, most)) * self.occupied
        directions, strengths, _ = np.linalg.svd(atoms.T, full_matrices=False)
        return directions, strengths / strengths[0]


def across(least: float, most: float) -> Array:
    """Delays so close together that their paths can imitate any other in this range."""
    return np.linspace(least, most, int(1.5 * (most - least)) + 16)


def scenario_band(scenario: Scenario) -> Band:
    radio = scenario.radio
    half = (radio.subcarriers or NOMINAL_POINTS) // 2
    return Band(-half, radio.sample_rate_hz, ~np.isin(np.arange(-half, half), radio.null_subcarriers))
