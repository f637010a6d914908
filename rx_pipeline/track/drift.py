"""Waveguides whose phases drift apart, as on radios with an oscillator for each channel.

A steady spin of one waveguide against another looks much like an error in the position, so each filter estimates
the spins. While all filters together find none, a track is published as if there were surely none.
"""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.gaussian import Gaussians, observe
from rx_pipeline.paths import X, Y, Z
from rx_pipeline.track.kalman import STATE_SIZE
from rx_pipeline.track.state import FIRST_SPIN, PLACE, VELOCITY, PhaseFilters

STEADIED_HEIGHT = STATE_SIZE
SURELY_SPINNING = 20.0  # a chi-square; more in a room, where a strong echo can pass for a slow spin


class Steadied(Struct):
    """Each filter's position, velocity, height and misplacements, given that nothing spins."""

    def __init__(self, work: PhaseFilters) -> None:
        spins, misplacements = range(FIRST_SPIN, work.first_phase), range(work.first_misplacement, work.first_echo)
        self.entries = np.array([PLACE + X, PLACE + Y, VELOCITY + X, VELOCITY + Y, PLACE + Z, *spins, *misplacements])
        self.first_misplacement = len(self.entries) - len(misplacements)
        self.filters = Gaussians(len(work.filters.mean), len(self.entries), len(spins))
        self.filters.design[:] = np.eye(len(spins), len(self.entries), STEADIED_HEIGHT + 1)


@kernel
def is_spinning(work: PhaseFilters, running: Array) -> bool:
    """`running` is positive for the users whose filters count. Where they disagree, each is less sure than it says."""
    for spin in range(FIRST_SPIN, work.first_phase):
        weighted, precision, squared, users = 0.0, 1e-30, 0.0, 0
        for user in range(len(running)):
            if running[user] > 0:
                rate, own = work.filters.mean[user, spin], 1 / work.filters.cov[user, spin, spin]
                weighted, precision, squared = weighted + own * rate, precision + own, squared + own * rate**2
                users += 1
        common = weighted**2 / precision
        if common > SURELY_SPINNING * max(1 + work.reverberance, (squared - common) / max(users - 1, 1)):
            return True
    return False


@inline
def steady(steadied: Steadied, work: PhaseFilters, user: int) -> None:
    entries, filters = steadied.entries, steadied.filters
    for row in range(len(entries)):
        filters.mean[user, row] = work.filters.mean[user, entries[row]]
        for column in range(len(entries)):
            filters.cov[user, row, column] = work.filters.cov[user, entries[row], entries[column]]
    if not work.drifting:
        for spin in range(len(filters.innovation)):
            filters.innovation[spin] = -filters.mean[user, STEADIED_HEIGHT + 1 + spin]
        observe(filters, user, len(filters.innovation), gate=np.inf)
