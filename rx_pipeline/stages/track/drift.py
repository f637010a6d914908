"""Waveguides whose phases drift apart, as on radios with an oscillator for each channel.

A steady spin of one waveguide against another looks much like an error in the position, so each filter estimates
the spins. While all filters together find none, a track is published as if there were surely none.
"""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.stages.setup import X, Y
from rx_pipeline.stages.track.kalman import STATE_SIZE
from rx_pipeline.stages.track.state import PLACE, VELOCITY, PhaseFilters

SURELY_SPINNING = 20.0  # a chi-square; more in a room, where a strong echo can pass for a slow spin


class Steadied(Struct):
    """One filter's position and velocity, given that nothing spins."""

    entries: Array  # of the state that are published, and then the spins
    mean: Array
    cov: Array


def make_steadied(work: PhaseFilters) -> Steadied:
    entries = np.array([PLACE + X, PLACE + Y, VELOCITY + X, VELOCITY + Y, *range(work.first_spin, work.first_phase)])
    return Steadied(entries, np.zeros(len(entries)), np.zeros((len(entries), len(entries))))


@kernel
def is_spinning(work: PhaseFilters, running: Array) -> bool:
    """`running` is positive for the users whose filters count."""
    for spin in range(work.first_spin, work.first_phase):
        weighted, precision = 0.0, 1e-30
        for user in range(len(running)):
            if running[user] > 0:
                weighted += work.filters.mean[user, spin] / work.filters.cov[user, spin, spin]
                precision += 1 / work.filters.cov[user, spin, spin]
        if weighted**2 > SURELY_SPINNING * (1 + 2 * work.echo_var) * precision:
            return True
    return False


@inline
def steady(steadied: Steadied, work: PhaseFilters, user: int) -> None:
    entries, mean, cov = steadied.entries, steadied.mean, steadied.cov
    for row in range(len(entries)):
        mean[row] = work.filters.mean[user, entries[row]]
        for column in range(len(entries)):
            cov[row, column] = work.filters.cov[user, entries[row], entries[column]]
    if not work.drifting:
        for spin in range(len(entries) - 1, STATE_SIZE - 1, -1):
            for row in range(spin):
                follow = cov[row, spin] / cov[spin, spin]
                mean[row] -= follow * mean[spin]
                for column in range(spin):
                    cov[row, column] -= follow * cov[spin, column]
