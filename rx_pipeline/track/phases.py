"""The filter's observation of the direct paths' phases.

A path's gain is g = c · exp(jφ) · (a + j e). The user's own gain and phase c is fitted in each sounding, the amplitude
a follows slowly, and e is what echoes add across the path. The filter observes the part of g that lies across φ,
a δφ + e, and not g's angle. So a path that is shadowed says nothing, and an echo that outweighs it slips no cycle.
"""

import cmath
import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, at, phasor, put, zero_rows
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.numerics.gaussian import clear_observations, observe
from rx_pipeline.numerics.linalg import power
from rx_pipeline.numerics.small import inner, invert_symmetric, scale_values
from rx_pipeline.paths import Setup, X, Y, antenna_count
from rx_pipeline.sounding import Soundings
from rx_pipeline.track.gains import Gains
from rx_pipeline.track.hindsight import look_back, note_revision
from rx_pipeline.track.state import LEAST_WANDER_RAD2_S, PLACE, USERS_PHASE_RAD2, PhaseFilters, has_echoes

# Of the variance that the room's model gives the echoes across a path: what the filter's state holds, and what it takes
# for noise. Both exceed one, since real echoes are a few mirror images, which a walk averages out slowly.
HELD_ECHOES, PASSING_ECHOES = 2.5, 5.0
# How slowly an amplitude follows. One that followed the echoes' fading would pull the phase after the echoes.
AMPLITUDE_WAVELENGTHS, AMPLITUDE_S, OPEN_STEPS, LEAST_STEPS = 3.0, 1.0, 10, 4
LEAST_ROUGH_VAR, MOST_ROUGH_VAR, ROUGH_STEPS, USUAL_SURPRISE = 0.02**2, 0.5**2, 16, 0.6
MOST_WANDER_RAD2_S, WANDER_RISE_S, WANDER_FALL_S = 30.0, 0.1, 0.8
MOST_RATIO = 12.0  # the most that one step can say against a variance
LEANING_ECHOES = 0.4  # of their variance, that stays in an amplitude
NOTABLE_LEAN, SLIP_RAD, SLIP_CYCLES = 1.3, 0.4, 2.0  # the first is in deviations
BY_NOISE = 9.0  # squared deviations: a smaller amplitude may be no path at all
VAGUE_VAR = 100.0  # what is known of a path that is not heard


class Phases(Struct):
    coherence: float = variable(0.0)  # the predicted paths' power, over the measured ones'
    own_power: float = variable(0.0)  # |c|²

    def __init__(self, setup: Setup, users: int) -> None:
        self.amplitude = np.zeros((users, setup.antennas), complex)  # the mean of g / (c exp(jφ)); its angle *leans*
        self.steps = np.zeros(users, np.int64)  # in that mean
        self.rough_var = np.full(users, MOST_ROUGH_VAR)  # of a phase, beyond what noise and echoes explain
        self.turn = zero_rows(setup.antennas)  # exp(jφ)
        self.expected = np.zeros(setup.antennas, complex)  # a + j e
        self.rest = np.zeros(setup.antennas, complex)  # z − G g, seen from c exp(jφ)
        self.heard = np.zeros(setup.antennas, complex)  # g / (c exp(jφ)), given the other paths
        self.information = np.zeros((setup.most_antennas, setup.most_antennas))  # of one waveguide
        self.cov = np.zeros((setup.most_antennas, setup.most_antennas))
        self.score = np.zeros(setup.most_antennas)


@kernel
def anchor_phases(phases: Phases, work: PhaseFilters, latest: Soundings, user: int) -> None:
    """Takes the phases from the fix, and forgets all that the filter knew of them. The rest of its state stays."""
    mean, cov = work.filters.mean[user], work.filters.cov[user]
    for antenna in range(latest.setup.antennas):
        entry, gain = work.first_phase + antenna, latest.fixes.gain[user, antenna]
        phases.amplitude[user, antenna], mean[entry] = abs(gain), cmath.phase(gain)
        for other in range(len(mean)):
            cov[entry, other] = cov[other, entry] = 0
        cov[entry, entry] = USERS_PHASE_RAD2
    phases.steps[user] = 0
    _normalise(phases.amplitude[user])


@inline
def _normalise(amplitude: Array) -> None:
    mean_power = 1e-300
    for value in amplitude:
        mean_power += power(value) / len(amplitude)
    scale_values(amplitude, 1 / math.sqrt(mean_power))


@kernel
def observe_phases(
    phases: Phases, work: PhaseFilters, gains: Gains, latest: Soundings, user: int, step_s: float
) -> float:
    """Returns the *surprise*: the innovations' mean square, in their own deviations."""
    setup, filters = latest.setup, work.filters
    phase = filters.mean[user, work.first_phase : work.first_misplacement]
    phases.steps[user] += 1
    by_walk = work.walked_m[user] * work.wavenumber / (math.tau * AMPLITUDE_WAVELENGTHS)
    share = by_walk + step_s / AMPLITUDE_S + (1 - work.reverberance) / OPEN_STEPS
    share = max(min(share, 1 / LEAST_STEPS), 1 / (phases.steps[user] + 1))
    _predict_gains(phases, work, gains, setup, user)
    clear_observations(filters, setup.antennas)
    for guide in range(setup.guides):
        _linearise(phases, work, gains, latest, user, guide, share)
    for antenna in range(setup.antennas):  # with the loop below, this turns what was heard to the corrected phase
        phases.heard[antenna] += 1j * phases.expected[antenna].real * phase[antenna]
    surprise = observe(filters, user, setup.antennas, gate=np.inf) / (setup.antennas - 1)
    if phases.steps[user] > 1:  # phases that have just been taken up revise nothing
        note_revision(work, setup, user, setup.antennas)
        look_back(work, user, phases.amplitude[user], step_s)
    for antenna in range(setup.antennas):
        heard = phases.heard[antenna] - 1j * phases.expected[antenna].real * phase[antenna]
        phases.amplitude[user, antenna] += share * (heard - phases.amplitude[user, antenna])
        phase[antenna] -= math.tau * math.floor(phase[antenna] / math.tau + 0.5)
    rough_var = phases.rough_var[user] * (1 + (min(surprise / USUAL_SURPRISE, MOST_RATIO) - 1) / ROUGH_STEPS)
    phases.rough_var[user] = min(max(rough_var, LEAST_ROUGH_VAR), MOST_ROUGH_VAR)
    _allow_for_leaning(phases, work, user, share, step_s)
    _normalise(phases.amplitude[user])
    return surprise


@inline
def _predict_gains(phases: Phases, work: PhaseFilters, gains: Gains, setup: Setup, user: int) -> None:
    mean, heard, expected, strongest = work.filters.mean[user], 0j, 1e-300, 1e-300
    for antenna in range(setup.antennas):
        put(phases.turn, antenna, complex(0, mean[work.first_phase + antenna]))
        echo = mean[work.first_echo + antenna] if has_echoes(work) else 0.0
        phases.expected[antenna] = complex(math.sqrt(power(phases.amplitude[user, antenna])), echo)
    for b in range(len(phases.turn)):
        phases.turn[b] = phasor(phases.turn[b])
    for guide in range(setup.guides):
        first, end = setup.first_antenna[guide], setup.first_antenna[guide + 1]
        for antenna in range(first, end):
            weighted, row, gain = 0j, 0.0, at(phases.turn, antenna) * phases.expected[antenna]
            for other in range(first, end):
                weighted += gains.gram[antenna, other - first] * at(phases.turn, other) * phases.expected[other]
                row += power(gains.gram[antenna, other - first])
            phases.rest[antenna] = weighted
            heard += gain.conjugate() * gains.correlation[antenna]
            expected += (gain.conjugate() * weighted).real
            strongest += power(gains.correlation[antenna]) * gains.gram[antenna, antenna - first].real / row
    own = heard * (1 / expected)
    phases.coherence, phases.own_power = power(heard) / expected / strongest, power(own) + 1e-300
    for antenna in range(setup.antennas):
        rest = gains.correlation[antenna] - own * phases.rest[antenna]
        phases.rest[antenna] = rest * (own * at(phases.turn, antenna)).conjugate()


@inline
def _linearise(
    phases: Phases, work: PhaseFilters, gains: Gains, latest: Soundings, user: int, guide: int, share: float
) -> None:
    """Turns one waveguide's scores and information into errors across the phases, and their covariance."""
    first, count, filters = latest.setup.first_antenna[guide], antenna_count(latest.setup, guide), work.filters
    for row in range(count):
        rest, back = 2 * phases.rest[first + row], 2 * phases.own_power * at(phases.turn, first + row).conjugate()
        for column in range(count):
            overlap = gains.gram[first + row, column] * at(phases.turn, first + column)
            phases.information[row, column] = (back * overlap).real
        phases.information[row, row] = phases.information[row, row] * 1.01 + 1 / VAGUE_VAR
        phases.heard[first + row] = phases.expected[first + row] + rest * (1 / phases.information[row, row])
        phases.score[row] = rest.imag
    invert_symmetric(phases.cov, phases.information, count)
    by_noise = latest.message_var[user] / (2 * latest.setup.used * phases.own_power)
    for row in range(count):
        antenna, amplitude = first + row, phases.expected[first + row].real
        filters.innovation[antenna] = inner(phases.cov[row, :count], phases.score)
        sure = max(amplitude**2 - BY_NOISE * share * by_noise, 0.0)  # a dead path's amplitude is the noise's mean
        filters.design[antenna, work.first_phase + antenna] = math.sqrt(sure)
        for column in range(count):
            passing = 1 + work.reverberance * (PASSING_ECHOES - 1)
            filters.noise[antenna, first + column] = passing * phases.cov[row, column]
        filters.noise[antenna, antenna] += phases.rough_var[user] * amplitude**2
        if has_echoes(work):
            entry, echo_var = work.first_echo + antenna, HELD_ECHOES * max(phases.cov[row, row] - by_noise, 0.0)
            filters.design[antenna, entry] = 1
            work.echo_var[user, antenna] += share * (echo_var - work.echo_var[user, antenna])
            if phases.steps[user] == 1:
                filters.cov[user, entry, entry] += echo_var
                work.echo_var[user, antenna] = echo_var


@inline
def _allow_for_leaning(phases: Phases, work: PhaseFilters, user: int, share: float, step_s: float) -> None:
    """A path that keeps to one side of its phase has wandered. If it is far off, the position may have slipped too."""
    amplitude, cov, ratio, slipped = phases.amplitude[user], work.filters.cov[user], 0.0, 0.0
    moved = max(share - step_s / AMPLITUDE_S, 0.0)  # who stands keeps one echo, and cannot slip
    for antenna in range(len(amplitude)):
        by_chance = work.filters.noise[antenna, antenna] * share / 2 + LEANING_ECHOES * work.echo_var[user, antenna]
        by_chance, squared = by_chance / (power(amplitude[antenna]) + 1e-9), cmath.phase(amplitude[antenna]) ** 2
        entry, notable = work.first_phase + antenna, NOTABLE_LEAN**2 * by_chance
        cov[entry, entry] += share * max(squared - notable, 0.0)
        slipped += moved * max(squared - SLIP_RAD**2, 0.0) * min(power(amplitude[antenna]), 1.0) / len(amplitude)
        ratio += min(squared / by_chance, MOST_RATIO) / len(amplitude)
    for axis in X, Y:
        cov[PLACE + axis, PLACE + axis] += slipped * (SLIP_CYCLES * math.tau / work.wavenumber) ** 2
    ratio /= USUAL_SURPRISE + (1 - USUAL_SURPRISE) * work.reverberance  # the position takes up the rest
    growth = (ratio - 1) * min(step_s / (WANDER_RISE_S if ratio > 1 else WANDER_FALL_S), moved)
    wander = work.wander_rad2_s[user] * math.exp(growth)
    work.wander_rad2_s[user] = min(max(wander, LEAST_WANDER_RAD2_S), MOST_WANDER_RAD2_S)
