"""What one fix leaves unexplained, by antenna and by subcarrier.

With P the precision of what is not known about a waveguide's channel h, gains included, and D_n the channel's
derivative by antenna n's delay,

    score_n = 2 Re(D_nᴴ P h)        information_nm = 2 Re(D_nᴴ P D_m)

In the open, P projects the paths out. In a room it is the echo model's inverse covariance.
"""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import conj, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.delays.atoms import Atoms, fit_gains, project
from rx_pipeline.locate.echoes.likelihood import LEAST_SNR, place_paths, suppose_pose, suppose_room
from rx_pipeline.locate.echoes.localizer import Echoes
from rx_pipeline.locate.echoes.wiener import filter_guide
from rx_pipeline.numerics.linalg import combine, dot, energy, power
from rx_pipeline.numerics.small import assign_values, inner, scale_values
from rx_pipeline.paths import HEIGHT, POSE_SIZE, Setup, antenna_count, range_m, steer, trace
from rx_pipeline.sounding import Soundings

# No survey is exact, and walkers bob. Errors this small in a path, and in the height, widen ellipses but are no fault.
TOLERATED_M, TOLERATED_BOB_M = 0.01, 0.02
LEAST_INFORMATION = 1.0  # a delay that is not known to a sample says nothing


class Residual(Struct):
    def __init__(self, setup: Setup) -> None:
        antennas = setup.antennas
        self.score = np.zeros(antennas)
        self.information = np.zeros((antennas, antennas))
        self.ripple = zero_rows(setup.guides, setup.subcarriers)  # the score of a complex gain on each subcarrier
        self.direct = np.zeros(antennas)  # each path's power, over its part of what its waveguide hears
        self.snr = np.zeros(setup.guides)
        self.leftover = np.zeros(setup.guides)  # hᴴ P h, over what noise alone would give
        self.atoms = Atoms(setup)
        self.shapes = zero_rows(setup.most_antennas, setup.subcarriers)  # D
        self.weighted = zero_rows(setup.subcarriers)  # P h
        self.weighted_shape = zero_rows(setup.subcarriers)  # P D_n
        self.gain = np.zeros(setup.most_antennas, complex)  # of one waveguide's paths
        self.slope = np.zeros((antennas, POSE_SIZE))
        self.direction = np.zeros(antennas)  # a change of the delays that is being eliminated
        self.response = np.zeros(antennas)  # the information times that


@kernel
def residual_in_the_open(residual: Residual, latest: Soundings, user: int) -> None:
    """It takes the measured channel, in which nothing of the other users is left."""
    setup, atoms, precision = latest.setup, residual.atoms, 1 / latest.measured_var[user]
    for guide in range(setup.guides):
        channel, count = latest.measured[user, guide], antenna_count(setup, guide)
        _place_shapes(residual, latest, user, guide)
        residual.leftover[guide] = (
            fit_gains(setup, atoms, channel, residual.gain[:count]) * precision / (setup.used - count)
        )
        for b in range(len(channel)):
            residual.weighted[b] = atoms.residual[b] * precision
            residual.ripple[guide, b] = conj(channel[b] - atoms.residual[b]) * residual.weighted[b]
        for path in range(count):
            project(atoms, residual.shapes[path], residual.gain[:count])
            assign_values(residual.weighted_shape, atoms.residual)
            scale_values(residual.weighted_shape, precision)
            _add_path(residual, setup, guide, path)


@kernel
def residual_in_echoes(residual: Residual, echoes: Echoes, latest: Soundings, user: int) -> None:
    setup, model, wiener, precision = latest.setup, echoes.model, echoes.wiener, 1 / latest.message_var[user]
    suppose_room(model, echoes.room.shares)
    suppose_pose(model, latest.fixes.pose[user])
    place_paths(model, latest, user)
    for guide in range(setup.guides):
        channel = latest.message[user, guide]
        _place_shapes(residual, latest, user, guide)
        filter_guide(wiener, model, latest, user, guide)
        for b in range(len(channel)):
            residual.weighted[b] = wiener.solved[b] * precision
            residual.ripple[guide, b] = conj(channel[b]) * residual.weighted[b] - setup.occupied[b]
        residual.leftover[guide] = dot(channel, residual.weighted).real / setup.used
        for path in range(antenna_count(setup, guide)):
            combine(residual.weighted_shape, residual.shapes[path], wiener.precision, setup.subcarriers)
            scale_values(residual.weighted_shape, precision)
            _add_path(residual, setup, guide, path)


@kernel
def _place_shapes(residual: Residual, latest: Soundings, user: int, guide: int) -> None:
    setup, first, nearness = latest.setup, latest.setup.first_antenna[guide], 0.0
    residual.snr[guide] = energy(latest.message[user, guide]) / (setup.used * latest.message_var[user]) - 1
    heard = max(residual.snr[guide], LEAST_SNR) * latest.message_var[user]
    for path in range(antenna_count(setup, guide)):
        atom, gain = residual.atoms.steering[path], latest.fixes.gain[user, first + path]
        delay = trace(setup, latest.fixes.pose[user], first + path, residual.slope[first + path])
        steer(setup, atom, delay + latest.fixes.slack[user, first + path], setup.occupied)
        for b in range(len(atom)):
            residual.shapes[path, b] = atom[b] * setup.slope[b] * gain
        squared = range_m(setup, latest.fixes.pose[user], first + path) ** 2
        residual.direct[first + path] = power(gain) / heard * squared
        nearness += 1 / squared
    for path in range(antenna_count(setup, guide)):
        residual.direct[first + path] *= nearness


@inline
def _add_path(residual: Residual, setup: Setup, guide: int, path: int) -> None:
    first = setup.first_antenna[guide]
    residual.score[first + path] = 2 * dot(residual.shapes[path], residual.weighted).real
    for antenna in range(setup.antennas):
        residual.information[first + path, antenna] = 0
    for other in range(antenna_count(setup, guide)):
        residual.information[first + path, first + other] = (
            2 * dot(residual.shapes[other], residual.weighted_shape).real
        )


@inline
def tolerated_var(setup: Setup) -> float:
    return (TOLERATED_M * setup.samples_per_m / 2) ** 2  # few errors are beyond two deviations


@kernel
def eliminate_pose(residual: Residual, latest: Soundings, user: int) -> tuple[float, float]:
    """Leaves the score and information that no pose can account for, with the slacks taken back to zero.

    Returns the *scatter*: the mean square of the antennas' scores, each over its own deviation. The second
    value is the same with the tolerated errors allowed for.
    """
    setup = latest.setup
    for antenna in range(setup.slacks):
        residual.score[antenna] += inner(residual.information[antenna], latest.fixes.slack[user])
    for axis in range(POSE_SIZE):
        if axis < setup.unknowns or (axis == HEIGHT and setup.height_var_m2 > 0):
            for antenna in range(setup.antennas):
                residual.direction[antenna] = residual.slope[antenna, axis]
            _eliminate(residual)
    squares = beyond = count = 0.0
    for antenna in range(setup.antennas):
        information = residual.information[antenna, antenna]
        if information > LEAST_INFORMATION:
            squared, surveyed = (
                residual.score[antenna] ** 2 / information,
                1 + information * (setup.survey_var[antenna] + latest.late_var),
            )
            squares += squared / surveyed
            tolerated = tolerated_var(setup) + (TOLERATED_BOB_M * residual.slope[antenna, HEIGHT]) ** 2
            beyond += squared / (surveyed + information * tolerated)
            count += 1
    return (squares / count, beyond / count) if count > 0 else (1.0, 1.0)


@inline
def _eliminate(residual: Residual) -> None:
    antennas = len(residual.score)
    for antenna in range(antennas):
        residual.response[antenna] = inner(residual.information[antenna], residual.direction)
    variance, pull = (
        1 / (inner(residual.response, residual.direction) + 1e-6),
        inner(residual.score, residual.direction),
    )
    for antenna in range(antennas):
        residual.score[antenna] -= residual.response[antenna] * variance * pull
        for other in range(antennas):
            residual.information[antenna, other] -= residual.response[antenna] * variance * residual.response[other]
