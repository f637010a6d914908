"""The filter's observation of the direct paths' phases.

The predicted gains are g = c · a · exp(j(φ + e)), where the amplitudes a follow slowly and c, the user's own gain and
phase in this sounding, is fitted. The phases' score is 2 Im(g* ⊙ (z − G g)), and their information 2 Re(g* G g).
"""

import cmath
import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, at, phasor, put, zero_rows
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.numerics.gaussian import Gaussians, clear_observations, observe
from rx_pipeline.numerics.linalg import power
from rx_pipeline.numerics.small import inner, invert_symmetric
from rx_pipeline.paths import Setup, antenna_count, range_m
from rx_pipeline.sounding import Soundings
from rx_pipeline.track.gains import Gains
from rx_pipeline.track.state import USERS_PHASE_RAD2, PhaseFilters, has_echoes

AMPLITUDE_S, AMPLITUDE_STEPS = 0.015, 4  # how slowly they follow: a shadowed antenna soon loses its weight
MOST_WEAKNESS = 1000.0
ADRIFT = 8.0  # the weakness from which a path's phase is no longer the filter's to follow
LEAST_PHASE_VAR = 0.02**2  # no radio's phases are better
VAGUE_PHASE_VAR = 100.0  # what is known of a path that is not heard


class Phases(Struct):
    coherence: float = variable(0.0)  # the predicted paths' power, over the measured ones'

    def __init__(self, setup: Setup, users: int) -> None:
        self.amplitude = np.zeros((users, setup.antennas), complex)
        self.turn = zero_rows(setup.antennas)  # exp(j(φ + e))
        self.gain = np.zeros(setup.antennas, complex)  # g
        self.weighted = np.zeros(setup.antennas, complex)  # G g
        self.information = np.zeros((setup.most_antennas, setup.most_antennas))  # of one waveguide
        self.cov = np.zeros((setup.most_antennas, setup.most_antennas))
        self.score = np.zeros(setup.most_antennas)


@kernel
def anchor_phases(phases: Phases, work: PhaseFilters, latest: Soundings, user: int) -> None:
    """Takes the phases from the fix, and forgets all that the filter knew of them. The rest of its state stays."""
    mean, cov = work.filters.mean[user], work.filters.cov[user]
    for antenna in range(latest.setup.antennas):
        entry, gain = work.first_phase + antenna, latest.fixes.gain[user, antenna]
        phases.amplitude[user, antenna] = abs(gain)
        mean[entry] = cmath.phase(gain) - (mean[work.first_echo + antenna] if has_echoes(work) else 0.0)
        for other in range(len(mean)):
            cov[entry, other] = cov[other, entry] = 0
        cov[entry, entry] = USERS_PHASE_RAD2


@kernel
def observe_phases(
    phases: Phases, work: PhaseFilters, gains: Gains, latest: Soundings, user: int, step_s: float
) -> float:
    """Returns the innovations' mean square, in their own deviations."""
    setup, filters, mean = latest.setup, work.filters, work.filters.mean[user]
    own = _predict_gains(phases, work, gains, setup, user)
    clear_observations(filters, setup.antennas)
    for guide in range(setup.guides):
        _linearise(phases, filters, gains, setup, guide)
    for antenna in range(setup.antennas):
        filters.design[antenna, work.first_phase + antenna] = 1
        if has_echoes(work):
            filters.design[antenna, work.first_echo + antenna] = 1
    squared = observe(filters, user, setup.antennas, gate=np.inf)
    share = min(max(step_s / AMPLITUDE_S, 1 / (4 * AMPLITUDE_STEPS)), 1 / AMPLITUDE_STEPS)
    _follow_amplitudes(phases, gains, setup, user, work.weakness[user], own, share)
    _weigh_weakness(phases, work, setup, user)
    for entry in range(work.first_phase, work.first_echo):
        mean[entry] -= math.tau * math.floor(mean[entry] / math.tau + 0.5)
    return squared / (setup.antennas - 1)


@inline
def _predict_gains(phases: Phases, work: PhaseFilters, gains: Gains, setup: Setup, user: int) -> complex:
    """Returns c."""
    mean, heard, expected, strongest = work.filters.mean[user], 0j, 1e-300, 1e-300
    for antenna in range(setup.antennas):
        echo = mean[work.first_echo + antenna] if has_echoes(work) else 0.0
        put(phases.turn, antenna, complex(0, mean[work.first_phase + antenna] + echo))
    for b in range(len(phases.turn)):
        phases.turn[b] = phasor(phases.turn[b])
    for antenna in range(setup.antennas):
        phases.gain[antenna] = at(phases.turn, antenna) * phases.amplitude[user, antenna]
    for guide in range(setup.guides):
        first, end = setup.first_antenna[guide], setup.first_antenna[guide + 1]
        for antenna in range(first, end):
            weighted, row = 0j, 0.0
            for other in range(first, end):
                weighted += gains.gram[antenna, other - first] * phases.gain[other]
                row += power(gains.gram[antenna, other - first])
            phases.weighted[antenna] = weighted
            heard += phases.gain[antenna].conjugate() * gains.correlation[antenna]
            expected += (phases.gain[antenna].conjugate() * weighted).real
            strongest += power(gains.correlation[antenna]) * gains.gram[antenna, antenna - first].real / row
    own = heard * (1 / expected)
    phases.coherence = power(heard) / expected / strongest
    for antenna in range(setup.antennas):
        phases.gain[antenna] *= own
        phases.weighted[antenna] *= own
    return own


@inline
def _linearise(phases: Phases, filters: Gaussians, gains: Gains, setup: Setup, guide: int) -> None:
    """Turns one waveguide's scores and information into phase errors and their covariance."""
    first, count, gain = setup.first_antenna[guide], antenna_count(setup, guide), phases.gain
    for row in range(count):
        own = gain[first + row].conjugate()
        phases.score[row] = 2 * (own * (gains.correlation[first + row] - phases.weighted[first + row])).imag
        for column in range(count):
            phases.information[row, column] = 2 * (own * gains.gram[first + row, column] * gain[first + column]).real
        phases.information[row, row] = phases.information[row, row] * 1.01 + 1 / VAGUE_PHASE_VAR
    invert_symmetric(phases.cov, phases.information, count)
    for row in range(count):
        filters.innovation[first + row] = inner(phases.cov[row, :count], phases.score)
        for column in range(count):
            filters.noise[first + row, first + column] = phases.cov[row, column]
        filters.noise[first + row, first + row] += LEAST_PHASE_VAR


@inline
def _follow_amplitudes(
    phases: Phases, gains: Gains, setup: Setup, user: int, weakness: Array, own: complex, share: float
) -> None:
    back = own.conjugate() * (1 / (power(own) + 1e-300))
    for guide in range(setup.guides):
        first, end = setup.first_antenna[guide], setup.first_antenna[guide + 1]
        for antenna in range(first, end):
            error = (gains.correlation[antenna] - phases.weighted[antenna]) * at(phases.turn, antenna).conjugate()
            amplitude = phases.amplitude[user, antenna]
            change = error * back * (share / gains.gram[antenna, antenna - first].real)
            if weakness[antenna] < ADRIFT:  # else the phase is taken up here too, so that a path that returns is found
                change = amplitude * ((change * amplitude.conjugate()).real / (power(amplitude) + 1e-300))
            phases.amplitude[user, antenna] += change


@inline
def _weigh_weakness(phases: Phases, work: PhaseFilters, setup: Setup, user: int) -> None:
    """A body that shadows a direct path leaves its echoes, which then turn its phase all the more."""
    weakness, usual = work.weakness[user], 1e-300
    for antenna in range(setup.antennas):
        weakness[antenna] = power(phases.amplitude[user, antenna]) * range_m(setup, work.pose, antenna) ** 2
        usual += weakness[antenna] / setup.antennas
    for antenna in range(setup.antennas):
        weakness[antenna] = min(max(usual / (weakness[antenna] + 1e-300), 1.0), MOST_WEAKNESS)
