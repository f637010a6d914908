"""The localizer for rooms with echoes: it tries a few starts, fits the room at each, and judges the best."""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.numerics.small import assign_values
from rx_pipeline.stages.echoes.cloud import Cloud, make_cloud, move_cloud
from rx_pipeline.stages.echoes.likelihood import (
    BLUR,
    DIRECT,
    REVERBERATION,
    ROOM_SIZE,
    TAIL,
    EchoModel,
    make_echo_model,
    suppose,
    weigh_poses,
)
from rx_pipeline.stages.echoes.room import RoomPrior, make_room_prior, path_level, room_penalty, scale_room, tune_room
from rx_pipeline.stages.echoes.starts import Starts, make_starts, propose_starts, take_start
from rx_pipeline.stages.echoes.wiener import Wiener, filter_channel, make_wiener
from rx_pipeline.stages.frame import OK, OUTSIDE, UNEXPLAINED, Frame, is_heard, mark_absent, message_var
from rx_pipeline.stages.locate.search import Grid
from rx_pipeline.stages.locate.verdict import (
    OUTSIDE_FROM,
    Candidates,
    add_candidate,
    make_candidates,
    outside_penalty,
    weigh_rivals,
)
from rx_pipeline.stages.setup import POSE_SIZE, X, Y, copy_pose

MOST_TRIED = 4
HOPELESS = 12.0  # a cost this far above the best is never made up for
EVIDENCE = 14.0  # the log likelihood ratio that noise alone does not reach
LEAST_DIRECT = 0.1  # of the power: with less, the onset may be an echo's


class Echoes(Struct):
    model: EchoModel
    prior: RoomPrior
    starts: Starts
    cloud: Cloud
    wiener: Wiener
    candidates: Candidates
    last_pose: Array  # (users, POSE_SIZE)
    room: Array  # at the start that is being tried
    best_room: Array


def make_echoes(geometry: Geometry, frame: Frame, grid: Grid) -> Echoes:
    return Echoes(
        model=make_echo_model(geometry),
        prior=make_room_prior(geometry.scenario.radio.cyclic_prefix),
        starts=make_starts(frame.setup, grid),
        cloud=make_cloud(frame.setup),
        wiener=make_wiener(frame.setup),
        candidates=make_candidates(),
        last_pose=np.zeros_like(frame.fixes.pose),
        room=np.zeros(ROOM_SIZE),
        best_room=np.zeros(ROOM_SIZE),
    )


@kernel
def locate_in_echoes(work: Echoes, frame: Frame, first_user: int, end_user: int) -> None:
    """Replaces the delay-based fixes in `frame.fixes`."""
    for user in range(first_user, end_user):
        if is_heard(frame, user):
            cost = _best_pose(work, frame, user)
            _conclude(work, frame, user, cost)


@kernel
def _best_pose(work: Echoes, frame: Frame, user: int) -> float:
    """Tries the most promising starts, keeps the best as the user's fix, and returns its cost."""
    setup, model, cloud, room, level = frame.setup, work.model, work.cloud, work.room, path_level(frame, user)
    propose_starts(work.starts, frame, user, work.last_pose[user])
    scale_room(room, work.prior.rough, level)
    weigh_poses(model, frame, user, room, work.starts.pose, work.starts.cost)
    best, best_rough, work.candidates.count = np.inf, np.inf, 0
    for _ in range(MOST_TRIED):
        if not take_start(work.starts, cloud, setup) < best_rough + 2 * HOPELESS:
            break
        scale_room(room, work.prior.rough, level)
        rough = move_cloud(cloud, model, frame, user, room, exploring=True)
        best_rough = min(best_rough, rough)
        if rough < best_rough + HOPELESS:
            for step in 0.8, 0.4:
                tune_room(work.prior, model, frame, user, cloud.pose, room, step)
                move_cloud(cloud, model, frame, user, room, exploring=True)
            cost = move_cloud(cloud, model, frame, user, room, exploring=False) + room_penalty(work.prior, room, level)
            cost += outside_penalty(setup, cloud.pose, cloud.cov[X, X], cloud.cov[Y, Y])
            if add_candidate(work.candidates, cloud.pose, cost):
                best = cost
                _keep(work, frame, user)
    return best


@inline
def _keep(work: Echoes, frame: Frame, user: int) -> None:
    copy_pose(frame.fixes.pose[user], work.cloud.pose)
    assign_values(work.best_room, work.room)
    for row in range(POSE_SIZE):
        assign_values(frame.fixes.cov[user, row], work.cloud.cov[row])


@inline
def _conclude(work: Echoes, frame: Frame, user: int, cost: float) -> None:
    setup, fixes, room = frame.setup, frame.fixes, work.best_room
    values, power = setup.guides * setup.used, frame.power[user] / message_var(frame, user)
    if not cost < values * power - EVIDENCE:
        mark_absent(frame, user)
        return
    suppose(work.model, fixes.pose[user], room)
    filter_channel(work.wiener, work.model, frame, user)
    copy_pose(work.last_pose[user], fixes.pose[user])
    direct, late = (
        math.exp(room[DIRECT]) + math.exp(room[BLUR]),
        math.exp(room[TAIL]) + math.exp(room[REVERBERATION]),
    )
    cov = fixes.cov[user]
    fixes.status[user] = OK
    if direct < LEAST_DIRECT * (direct + late) or cost > values * (1 + math.log(power)) - EVIDENCE:
        fixes.status[user] = UNEXPLAINED  # the second: white noise of this power would do as well
    elif outside_penalty(setup, fixes.pose[user], cov[X, X], cov[Y, Y]) > OUTSIDE_FROM:
        fixes.status[user] = OUTSIDE
    weigh_rivals(work.candidates, frame, user, widening=1.0)
