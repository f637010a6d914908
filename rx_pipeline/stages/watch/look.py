"""One *look* at one user: what its fix leaves unexplained, by antenna and by subcarrier.

With P the precision of what is not known about a waveguide's channel h, gains included, and D_n the channel's
derivative by antenna n's delay,

    score_n = 2 Re(D_nᴴ P h)        information_nm = 2 Re(D_nᴴ P D_m)

In the open, P projects the paths out. In a room it is the echo model's inverse covariance.
"""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, Rows, conj, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.linalg import combine, copy, dot, energy, power, scale
from rx_pipeline.numerics.small import inner
from rx_pipeline.stages.delays.atoms import Atoms, fit_gains, make_atoms, project
from rx_pipeline.stages.echoes.likelihood import LEAST_SNR, place_paths, suppose_pose, suppose_room
from rx_pipeline.stages.echoes.localizer import Echoes
from rx_pipeline.stages.echoes.wiener import filter_guide
from rx_pipeline.stages.frame import Frame, message_var
from rx_pipeline.stages.setup import HEIGHT, POSE_SIZE, TIME, Setup, antenna_count, steer, trace

# No survey is exact, and walkers bob. Errors this small in a path, and in the height, widen ellipses but are no fault.
TOLERATED_M, TOLERATED_BOB_M = 0.01, 0.02
LEAST_INFORMATION = 1.0  # a delay that is not known to a sample says nothing


class Look(Struct):
    score: Array  # (antennas,)
    information: Array  # (antennas, antennas)
    ripple: Rows  # (guides, subcarriers): the score of a complex gain on each subcarrier
    direct: Array  # (antennas,): each path's power, over its part of what its waveguide hears
    snr: Array  # (guides,)
    leftover: Array  # hᴴ P h, over what noise alone would give
    atoms: Atoms
    shapes: Rows  # D
    weighted: Rows  # P h
    weighted_shape: Rows  # P D_n
    gain: Array  # of one waveguide's paths
    slope: Array  # (antennas, POSE_SIZE)
    direction: Array  # (antennas,): a change of the delays that is being eliminated
    response: Array  # the information times that


def make_look(setup: Setup) -> Look:
    antennas = setup.antennas
    return Look(
        score=np.zeros(antennas),
        information=np.zeros((antennas, antennas)),
        ripple=zero_rows(setup.guides, setup.subcarriers),
        direct=np.zeros(antennas),
        snr=np.zeros(setup.guides),
        leftover=np.zeros(setup.guides),
        atoms=make_atoms(setup),
        shapes=zero_rows(setup.most_antennas, setup.subcarriers),
        weighted=zero_rows(setup.subcarriers),
        weighted_shape=zero_rows(setup.subcarriers),
        gain=np.zeros(setup.most_antennas, complex),
        slope=np.zeros((antennas, POSE_SIZE)),
        direction=np.zeros(antennas),
        response=np.zeros(antennas),
    )


@kernel
def look_in_the_open(look: Look, frame: Frame, user: int) -> None:
    """It takes the least-squares channel, in which nothing of the other users is left."""
    setup, atoms, precision = frame.setup, look.atoms, 1 / (frame.noise_var * frame.pilot_cov[user, user].real)
    for guide in range(setup.guides):
        channel, count = frame.least_squares.channel[user, guide], antenna_count(setup, guide)
        _place_shapes(look, frame, user, guide)
        look.leftover[guide] = fit_gains(setup, atoms, channel, look.gain[:count]) * precision / (setup.used - count)
        for b in range(len(channel)):
            look.weighted[b] = atoms.residual[b] * precision
            look.ripple[guide, b] = conj(channel[b] - atoms.residual[b]) * look.weighted[b]
        for path in range(count):
            project(atoms, look.shapes[path], look.gain[:count])
            copy(look.weighted_shape, atoms.residual)
            scale(look.weighted_shape, precision)
            _add_path(look, setup, guide, path)


@kernel
def look_in_echoes(look: Look, echoes: Echoes, frame: Frame, user: int) -> None:
    setup, model, wiener, precision = frame.setup, echoes.model, echoes.wiener, 1 / message_var(frame, user)
    suppose_room(model, echoes.room.shares)
    suppose_pose(model, frame.fixes.pose[user])
    place_paths(model, setup)
    for guide in range(setup.guides):
        channel = frame.extrinsic.channel[user, guide]
        _place_shapes(look, frame, user, guide)
        filter_guide(wiener, model, frame, user, guide)
        for b in range(len(channel)):
            look.weighted[b] = wiener.solved[b] * precision
            look.ripple[guide, b] = conj(channel[b]) * look.weighted[b] - setup.occupied[b]
        look.leftover[guide] = dot(channel, look.weighted).real / setup.used
        for path in range(antenna_count(setup, guide)):
            combine(look.weighted_shape, look.shapes[path], wiener.precision, setup.subcarriers)
            scale(look.weighted_shape, precision)
            _add_path(look, setup, guide, path)


@kernel
def _place_shapes(look: Look, frame: Frame, user: int, guide: int) -> None:
    setup, first, nearness = frame.setup, frame.setup.first_antenna[guide], 0.0
    look.snr[guide] = energy(frame.extrinsic.channel[user, guide]) / (setup.used * message_var(frame, user)) - 1
    heard = max(look.snr[guide], LEAST_SNR) * message_var(frame, user)
    for path in range(antenna_count(setup, guide)):
        atom, gain = look.atoms.steering[path], frame.fixes.gain[user, first + path]
        delay = trace(setup, frame.fixes.pose[user], first + path, look.slope[first + path])
        steer(setup, atom, delay + frame.fixes.slack[user, first + path], setup.occupied)
        for b in range(len(atom)):
            look.shapes[path, b] = atom[b] * setup.slope[b] * gain
        squared = (delay - setup.guide_delay[first + path] - frame.fixes.pose[user, TIME]) ** 2 + 1e-12
        look.direct[first + path] = power(gain) / heard * squared
        nearness += 1 / squared
    for path in range(antenna_count(setup, guide)):
        look.direct[first + path] *= nearness


@inline
def _add_path(look: Look, setup: Setup, guide: int, path: int) -> None:
    first = setup.first_antenna[guide]
    look.score[first + path] = 2 * dot(look.shapes[path], look.weighted).real
    for antenna in range(setup.antennas):
        look.information[first + path, antenna] = 0
    for other in range(antenna_count(setup, guide)):
        look.information[first + path, first + other] = 2 * dot(look.shapes[other], look.weighted_shape).real


@inline
def tolerated_var(setup: Setup) -> float:
    return (TOLERATED_M * setup.samples_per_m / 2) ** 2  # few errors are beyond two deviations


@kernel
def eliminate_pose(look: Look, frame: Frame, user: int) -> tuple[float, float]:
    """Leaves the score and information that no pose can account for, with the slacks taken back to zero.

    Returns the *scatter*: the mean square of the antennas' scores, each over its own deviation. The second
    value is the same with the tolerated errors allowed for.
    """
    setup = frame.setup
    for antenna in range(setup.slacks):
        look.score[antenna] += inner(look.information[antenna], frame.fixes.slack[user])
    for axis in range(POSE_SIZE):
        if axis < setup.unknowns or (axis == HEIGHT and setup.height_var_m2 > 0):
            for antenna in range(setup.antennas):
                look.direction[antenna] = look.slope[antenna, axis]
            _eliminate(look)
    squares = beyond = count = 0.0
    for antenna in range(setup.antennas):
        information = look.information[antenna, antenna]
        if information > LEAST_INFORMATION:
            squared, surveyed = look.score[antenna] ** 2 / information, 1 + information * setup.survey_var[antenna]
            squares += squared / surveyed
            tolerated = tolerated_var(setup) + (TOLERATED_BOB_M * look.slope[antenna, HEIGHT]) ** 2
            beyond += squared / (surveyed + information * tolerated)
            count += 1
    return (squares / count, beyond / count) if count > 0 else (1.0, 1.0)


@inline
def _eliminate(look: Look) -> None:
    antennas = len(look.score)
    for antenna in range(antennas):
        look.response[antenna] = inner(look.information[antenna], look.direction)
    variance, pull = 1 / (inner(look.response, look.direction) + 1e-6), inner(look.score, look.direction)
    for antenna in range(antennas):
        look.score[antenna] -= look.response[antenna] * variance * pull
        for other in range(antennas):
            look.information[antenna, other] -= look.response[antenna] * variance * look.response[other]
