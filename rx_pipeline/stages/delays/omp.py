"""Orthogonal matching pursuit: each channel's paths, on a grid of delays across the cyclic prefix."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, Rows, at, splat, to_rows, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.linalg import copy, power
from rx_pipeline.stages.delays.atoms import Atoms, fit_gains, make_atoms
from rx_pipeline.stages.ep import is_heard, message_var
from rx_pipeline.stages.frame import Frame
from rx_pipeline.stages.setup import Site, steer


class Omp(Struct):
    atoms: Atoms
    count: int
    spacing: float  # samples from atom to atom
    turn: Rows  # (atoms,): each one's conjugate phase step from subcarrier to subcarrier
    correlation: Rows


def make_omp(site: Site, cyclic_prefix: int, count: int) -> Omp:
    delays = np.arange(count) * cyclic_prefix / count
    # With a prefix longer than the symbol, delays alias: keep the turn that holds the site's paths.
    wanted = (delays >= site.earliest) & (delays < site.earliest + site.subcarriers)
    turn = np.exp(2j * np.pi * delays / site.subcarriers)
    return Omp(make_atoms(site), count, cyclic_prefix / count, to_rows(turn * wanted), zero_rows(count))


@kernel
def estimate_delays(omp: Omp, frame: Frame, first_user: int, end_user: int) -> None:
    """Fills `frame.lines`."""
    for user in range(first_user, end_user):
        if is_heard(frame, user):
            for guide in range(frame.site.guides):
                _pursue(omp, frame, user, guide)
            _state_variances(omp, frame, user)


@inline
def _pursue(omp: Omp, frame: Frame, user: int, guide: int) -> None:
    site, channel = frame.site, frame.extrinsic.channel[user, guide]
    first, end = site.first_antenna[guide], site.first_antenna[guide + 1]
    delay, gain = frame.lines.delay[user, first:end], frame.lines.gain[user, first:end]
    copy(omp.atoms.residual, channel)
    for line in range(len(delay)):
        delay[line] = _best_delay(omp, site, delay[:line])
        steer(site, omp.atoms.steering[line], delay[line], site.occupied)
        fit_gains(site, omp.atoms, channel, gain[: line + 1])


@inline
def _best_delay(omp: Omp, site: Site, taken: Array) -> float:
    """Correlates by Horner's rule, so the dictionary is never stored."""
    for b in range(len(omp.turn)):
        omp.correlation[b] = splat(0j)
    for index in range(site.subcarriers - 1, -1, -1):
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
    site, lines = frame.site, frame.lines
    gain_var, gain_power = message_var(frame, user) / site.used, 1e-200
    for gain in lines.gain[user]:
        gain_power += power(gain) / len(site.guide_delay)
    for path in range(len(site.guide_delay)):
        lines.gain_var[user, path] = gain_var
        lines.delay_var[user, path] = gain_var / (2 * gain_power * site.mean_square_slope) + omp.spacing**2 / 12
