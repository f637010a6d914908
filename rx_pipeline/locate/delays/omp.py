"""Orthogonal matching pursuit: each channel's paths, on an even grid of delays."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, at, splat, to_rows, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.delays.atoms import Atoms, fit_gains
from rx_pipeline.numerics.linalg import power
from rx_pipeline.numerics.small import assign_values
from rx_pipeline.paths import Setup, steer
from rx_pipeline.sounding import Soundings, is_heard, share_of


class Omp(Struct):
    def __init__(self, setup: Setup, first: float, width: float, count: int) -> None:
        self.first, self.spacing, self.count = float(first), width / count, count  # of the atoms' delays
        delays = first + np.arange(count) * self.spacing
        # With a prefix longer than the symbol, delays alias: keep the turn that holds the site's paths.
        wanted = (delays >= setup.earliest) & (delays < setup.earliest + setup.subcarriers)
        turn = np.exp(2j * np.pi * delays / setup.subcarriers)
        self.atoms = Atoms(setup)
        self.turn = to_rows(turn * wanted)  # (atoms,): each one's conjugate phase step from subcarrier to subcarrier
        self.correlation = zero_rows(count)


@kernel
def estimate_delays(omp: Omp, latest: Soundings, thread: int, threads: int) -> None:
    """Fills `latest.lines`."""
    for user in share_of(latest, thread, threads):
        if is_heard(latest, user):
            for guide in range(latest.setup.guides):
                _pursue(omp, latest, user, guide)
            _state_variances(omp, latest, user)


@inline
def _pursue(omp: Omp, latest: Soundings, user: int, guide: int) -> None:
    setup, channel = latest.setup, latest.message[user, guide]
    first, end = setup.first_antenna[guide], setup.first_antenna[guide + 1]
    delay, gain = latest.lines.delay[user, first:end], latest.lines.gain[user, first:end]
    assign_values(omp.atoms.residual, channel)
    for line in range(len(delay)):
        delay[line] = _best_delay(omp, setup, delay[:line])
        steer(setup, omp.atoms.steering[line], delay[line], setup.occupied)
        fit_gains(setup, omp.atoms, channel, gain[: line + 1])


@inline
def _best_delay(omp: Omp, setup: Setup, taken: Array) -> float:
    """Correlates by Horner's rule, so the dictionary is never stored."""
    for b in range(len(omp.turn)):
        omp.correlation[b] = splat(0j)
    for index in range(setup.subcarriers - 1, -1, -1):
        value = at(omp.atoms.residual, index)
        for b in range(len(omp.turn)):
            omp.correlation[b] = omp.correlation[b] * omp.turn[b] + value
    best, highest = 0.0, -1.0
    for atom in range(omp.count):
        height = power(at(omp.correlation, atom))
        if height > highest:
            free = True
            for delay in taken:
                free &= abs(delay - omp.first - atom * omp.spacing) > omp.spacing / 2
            if free:
                best, highest = omp.first + atom * omp.spacing, height
    return best


@inline
def _state_variances(omp: Omp, latest: Soundings, user: int) -> None:
    """OMP has no posterior, so all lines share the variance of an average one, plus the grid's."""
    setup, lines = latest.setup, latest.lines
    gain_var, gain_power = latest.message_var[user] / setup.used, 1e-200
    for gain in lines.gain[user]:
        gain_power += power(gain) / setup.antennas
    for path in range(setup.antennas):
        lines.gain_var[user, path] = gain_var
        lines.delay_var[user, path] = gain_var / (2 * gain_power * setup.mean_square_slope) + omp.spacing**2 / 12
