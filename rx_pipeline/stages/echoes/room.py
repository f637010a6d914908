"""The room's shares of power and its decay: their priors, and their estimate for one user in one frame."""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import WIDTH, Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.odds import to_probabilities
from rx_pipeline.stages.echoes.likelihood import DECAY, ROOM_SIZE, EchoModel, suppose, weigh_hypotheses
from rx_pipeline.stages.frame import Frame, message_var

# In the room's order: the priors' medians, as shares of the channel's power, and their logs' deviations.
USUAL_SHARES = 0.6, 0.005, 0.01, 0.2, 0.005
DEVIATIONS = 0.7, 2.0, 1.5, 1.5, 2.0, 1.0
ROUGH_SHARES = 0.4, 0.2, 0.03, 0.2, 0.02  # forgiving of a start that is half a cell off


class RoomPrior(Struct):
    usual: Array  # a room for a channel whose paths have the noise's power
    rough: Array
    deviation: Array
    probability: Array  # (lanes,): of the values tried for one entry


def make_room_prior(cyclic_prefix: int) -> RoomPrior:
    decay = cyclic_prefix / 6  # a prefix is chosen to outlast the tail
    usual, rough = np.log([[*USUAL_SHARES, decay], [*ROUGH_SHARES, decay]])
    return RoomPrior(usual, rough, np.array(DEVIATIONS), np.zeros(WIDTH))


@inline
def path_level(frame: Frame, user: int) -> float:
    """The log of an average path's power, echoes included, over the noise variance."""
    excess = max(frame.power[user] / message_var(frame, user) - 1, 0.1)
    return math.log(excess * frame.setup.guides / frame.setup.antennas)


@inline
def scale_room(room: Array, shape: Array, level: float) -> None:
    for entry in range(ROOM_SIZE):
        room[entry] = shape[entry] + (0.0 if entry == DECAY else level)


@inline
def room_penalty(prior: RoomPrior, room: Array, level: float) -> float:
    penalty = 0.0
    for entry in range(ROOM_SIZE):
        usual = prior.usual[entry] + (0.0 if entry == DECAY else level)
        penalty += ((room[entry] - usual) / prior.deviation[entry]) ** 2 / 2
    return penalty


@kernel
def tune_room(
    prior: RoomPrior, model: EchoModel, frame: Frame, user: int, pose: Array, room: Array, step: float
) -> None:
    """Moves each of the room's entries in turn to its posterior mean, from eight values `step` apart."""
    level = path_level(frame, user)
    for entry in range(ROOM_SIZE):
        suppose(model, pose, room)
        for lane in range(WIDTH):
            model.room[lane, entry] += step * (lane - (WIDTH - 1) / 2)
        weigh_hypotheses(model, frame, user)
        for lane in range(WIDTH):
            model.cost[lane] += room_penalty(prior, model.room[lane], level)
        to_probabilities(prior.probability, model.cost)
        room[entry] = 0
        for lane in range(WIDTH):
            room[entry] += prior.probability[lane] * model.room[lane, entry]
