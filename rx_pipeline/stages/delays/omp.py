"""Orthogonal matching pursuit: each channel's paths, on a grid of delays across the cyclic prefix."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, Rows, at, splat, to_rows, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.linalg import copy, power
from rx_pipeline.stages.delays.atoms import Atoms, fit_gains, make_atoms
from rx_pipeline.stages.frame import Frame, is_heard, message_var
from rx_pipeline.stages.setup import Setup, steer


class Omp(Struct):
    atoms: Atoms
    count: int
    spacing: float  # samples from atom to atom
    turn: Rows  # (atoms,): each one's conjugate phase step from subcarrier to subcarrier
    correlation: Rows


def make_omp(setup: Setup, cyclic_prefix: int, count: int) -> Omp:
    delays = np.arange(count) * cyclic_prefix / count
    # With a prefix longer than the symbol, delays alias: keep the turn that holds the site's paths.
    wanted = (delays >= setup.earliest) & (delays < setup.earliest + setup.subcarriers)
    turn = np.exp(2j * np.pi * delays / setup.subcarriers)
    return Omp(make_atoms(setup), count, cyclic_prefix / count, to_rows(turn * wanted), zero_rows(count))


@kernel
def estimate_delays(omp: Omp, frame: Frame, first_user: int, end_user: int) -> None:
    """Fills `frame.lines`."""
    for user in range(first_user, end_user):
        if is_heard(frame, user):
            for guide in range(frame.setup.guides):
                _pursue(omp, frame, user, guide)
            _state_variances(omp, frame, user)


@inline
def _pursue(omp: Omp, frame: Frame, user: int, guide: int) -> None:
    setup, channel = frame.setup, frame.extrinsic.channel[user, guide]
    first, end = setup.first_antenna[guide], setup.first_antenna[guide + 1]
    delay, gain = frame.lines.delay[user, first:end], frame.lines.gain[user, first:end]
    copy(omp.atoms.residual, channel)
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
                free &= abs(delay - atom * omp.spacing) > omp.spacing / 2
            if free:
                best, highest = atom * omp.spacing, height
    return best


@inline
def _state_variances(omp: Omp, frame: Frame, user: int) -> None:
    """OMP has no posterior, so all lines share the variance of an average one, plus the grid's."""
    setup, lines = frame.setup, frame.lines
    gain_var, gain_power = message_var(frame, user) / setup.used, 1e-200
    for gain in lines.gain[user]:
        gain_power += power(gain) / setup.antennas
    for path in range(setup.antennas):
        lines.gain_var[user, path] = gain_var
        lines.delay_var[user, path] = gain_var / (2 * gain_power * setup.mean_square_slope) + omp.spacing**2 / 12
