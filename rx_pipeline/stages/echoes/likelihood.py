"""A channel with echoes as a Gaussian process, and its likelihood for eight hypotheses at once.

Each antenna's mean power follows its distance, and is shared out over delay: to the direct path, a
*blur* around it (nearby scatterers, an imperfect radio), the bounce off the floor at z = 0, and an
exponential *tail* of later echoes. *Reverberation* longer than a symbol wraps round and is flat.
The covariance over subcarriers is then Toeplitz, so Levinson's recursion gives the likelihood in L² steps.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import WIDTH, Array, Rows, at, conj, in_lane, phasor, put, reciprocal, splat, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.numerics.linalg import clear, eliminate
from rx_pipeline.numerics.small import assign_values
from rx_pipeline.stages.frame import Frame, message_var
from rx_pipeline.stages.setup import POSE_SIZE, TIME, Setup, X, Y, Z, copy_pose

# A *room* holds the logarithms of these: powers over the noise variance, and the tail's length in samples.
DIRECT, BLUR, FLOOR, TAIL, REVERBERATION, DECAY, ROOM_SIZE = range(7)
STRAIGHT, BY_FLOOR = range(2)  # the number of bounces
BLUR_WIDTH = 0.5  # samples: what the band cannot tell from the direct path
LOG_EVERY = 16  # steps; the product of more variances could overflow


class EchoModel(Struct):
    pose: Array  # (lanes, POSE_SIZE): the input
    room: Array  # (lanes, ROOM_SIZE): the input
    cost: Array  # (lanes,): the output, the negative log likelihood
    user_height_m: float
    guide_power: Array  # (antennas,)
    first: int  # occupied subcarrier
    length: int  # from the first occupied subcarrier to the last
    holes: Array  # null subcarriers between them, counted from the first
    level: Rows  # from here on one block an entry, with hypotheses across the lanes: exp(room)
    weight: Rows  # (antennas,): mean power, one on average
    turn: Rows  # (STRAIGHT or BY_FLOOR, antennas): the phase from subcarrier to subcarrier
    lags: Rows  # (subcarriers,): the covariance's first column, without the noise
    bounced: Rows
    predictor: Rows
    whitened: Rows  # the holes' unit vectors, then the channel
    gram: Rows


def make_echo_model(geometry: Geometry) -> EchoModel:
    scenario, antennas = geometry.scenario, len(geometry.antenna_m)
    used = np.flatnonzero(occupied := waveform.occupied(scenario))
    holes = np.flatnonzero(~occupied[used[0] : used[-1]])
    return EchoModel(
        pose=np.zeros((WIDTH, POSE_SIZE)),
        room=np.zeros((WIDTH, ROOM_SIZE)),
        cost=np.zeros(WIDTH),
        user_height_m=scenario.area.user_height_m,
        guide_power=geometry.guide_gain**2,
        first=used[0],
        length=used[-1] + 1 - used[0],
        holes=holes,
        level=zero_rows(ROOM_SIZE * WIDTH),
        weight=zero_rows(antennas * WIDTH),
        turn=zero_rows(2, antennas * WIDTH),
        lags=zero_rows(len(occupied) * WIDTH),
        bounced=zero_rows(len(occupied) * WIDTH),
        predictor=zero_rows(len(occupied) * WIDTH),
        whitened=zero_rows((len(holes) + 1) * WIDTH),
        gram=zero_rows(len(holes) + 1, (len(holes) + 1) * WIDTH),
    )


@inline
def suppose(model: EchoModel, pose: Array, room: Array) -> None:
    """Puts one hypothesis in every lane."""
    for lane in range(WIDTH):
        copy_pose(model.pose[lane], pose)
        assign_values(model.room[lane], room)


@kernel
def weigh_poses(model: EchoModel, frame: Frame, user: int, room: Array, poses: Array, costs: Array) -> None:
    """The costs of whole blocks of poses in one room."""
    for first in range(0, len(poses), WIDTH):
        for lane in range(WIDTH):
            copy_pose(model.pose[lane], poses[first + lane])
            assign_values(model.room[lane], room)
        weigh_hypotheses(model, frame, user)
        assign_values(costs[first : first + WIDTH], model.cost)


@kernel
def weigh_hypotheses(model: EchoModel, frame: Frame, user: int) -> None:
    """Fills `model.cost` from `model.pose` and `model.room`."""
    place_paths(model, frame.setup)
    for lane in range(WIDTH):
        model.cost[lane] = 0
    for guide in range(frame.setup.guides):
        fill_lags(model, frame.setup, guide)
        _whiten(model, frame.extrinsic.channel[user, guide])
        holes = len(model.holes)
        eliminate(model.gram, holes + 1)  # a null subcarrier's value is unknown: integrate it out
        for lane in range(WIDTH):
            model.cost[lane] += at(model.gram[holes], holes * WIDTH + lane).real / message_var(frame, user)
            for hole in range(holes):
                model.cost[lane] += math.log(at(model.gram[hole], hole * WIDTH + lane).real)


@kernel
def place_paths(model: EchoModel, setup: Setup) -> None:
    antennas, summed = setup.antennas, splat(0j)
    for lane in range(WIDTH):
        for entry in range(ROOM_SIZE):
            put(model.level, entry * WIDTH + lane, complex(math.exp(model.room[lane, entry])))
    for antenna in range(antennas):
        x, y, height = setup.antenna_m[antenna, X], setup.antenna_m[antenna, Y], setup.antenna_m[antenna, Z]
        for lane in range(WIDTH):
            pose, slot = model.pose[lane], antenna * WIDTH + lane
            across = (pose[X] - x) ** 2 + (pose[Y] - y) ** 2 + 1e-12
            put(model.weight, slot, complex(model.guide_power[antenna] / (across + height**2)))
            for bounces in STRAIGHT, BY_FLOOR:
                distance_m = math.sqrt(across + (height + 2 * bounces * model.user_height_m) ** 2)
                delay = distance_m * setup.samples_per_m + setup.guide_delay[antenna] + pose[TIME]
                put(model.turn[bounces], slot, complex(0, -math.tau * delay / setup.subcarriers))
        model.turn[STRAIGHT, antenna], model.turn[BY_FLOOR, antenna] = (
            phasor(model.turn[STRAIGHT, antenna]),
            phasor(model.turn[BY_FLOOR, antenna]),
        )
        summed += model.weight[antenna]
    for antenna in range(antennas):
        model.weight[antenna] *= reciprocal(summed) * float(antennas)


@kernel
def fill_lags(model: EchoModel, setup: Setup, guide: int) -> None:
    """The Fourier transform of the power over delay."""
    lags, bounced, level = model.lags, model.bounced, model.level
    clear(lags)
    clear(bounced)
    for antenna in range(setup.first_antenna[guide], setup.first_antenna[guide + 1]):
        direct = floor = model.weight[antenna]
        for lag in range(len(lags)):
            lags[lag] += direct
            bounced[lag] += floor
            direct *= model.turn[STRAIGHT, antenna]
            floor *= model.turn[BY_FLOOR, antenna]
    reverberation = lags[0] * level[REVERBERATION]
    for lag in range(len(lags)):
        frequency = math.tau * lag / setup.subcarriers
        pole = level[DECAY] * complex(0, frequency) + 1.0
        tail = conj(pole) * reciprocal(conj(pole) * pole) * level[TAIL]
        blur = level[BLUR] * (1 / (1 + (frequency * BLUR_WIDTH) ** 2 / 2))
        lags[lag] = lags[lag] * (level[DIRECT] + blur + tail) + bounced[lag] * level[FLOOR]
    lags[0] += reverberation


@inline
def _whiten(model: EchoModel, channel: Rows) -> None:
    """Adds the log determinant to the cost, and leaves the whitened vectors' Gram matrix in `gram`."""
    predictor, whitened, holes = model.predictor, model.whitened, len(model.holes)
    variance = model.lags[0] + 1.0
    predictor[0] = product = splat(1 + 0j)
    for row in range(holes + 1):
        clear(model.gram[row])
    for order in range(model.length):
        error = mismatch = splat(0j)
        for tap in range(order + 1):
            error += predictor[tap] * at(channel, model.first + order - tap)
        whitened[holes] = error
        for hole in range(holes):
            whitened[hole] = predictor[order - model.holes[hole]] if order >= model.holes[hole] else splat(0j)
        precision = reciprocal(variance)
        for row in range(holes + 1):
            for column in range(row + 1):
                model.gram[row, column] += conj(whitened[row]) * whitened[column] * precision
        product *= variance
        if order % LOG_EVERY == LOG_EVERY - 1 or order + 1 == model.length:
            for lane in range(WIDTH):
                model.cost[lane] += math.log(in_lane(product, lane).real)
            product = splat(1 + 0j)
        if order + 1 < model.length:
            for tap in range(order + 1):
                mismatch += predictor[tap] * model.lags[order + 1 - tap]
            variance -= conj(mismatch) * mismatch * precision
            _extend(predictor, order + 1, mismatch * precision)


@inline
def _extend(predictor: Rows, order: int, reflection: Rows) -> None:
    predictor[order] = splat(0j)
    for tap in range(order // 2 + 1):
        early, late = predictor[tap], predictor[order - tap]
        predictor[tap], predictor[order - tap] = (
            early - reflection * conj(late),
            late - reflection * conj(early),
        )
