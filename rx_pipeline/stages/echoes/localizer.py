"""The localizer for rooms with echoes: it follows the last frame's clouds, and searches the area when in doubt."""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.numerics.linalg import power
from rx_pipeline.numerics.small import assign_matrix
from rx_pipeline.stages.echoes.cloud import CLOUD_RADIUS, Cloud, draw_pose, make_cloud, move_cloud
from rx_pipeline.stages.echoes.likelihood import EchoModel, make_echo_model, suppose_room
from rx_pipeline.stages.echoes.modes import (
    BEST,
    HOPELESS,
    Modes,
    add_mode,
    age_modes,
    rank_modes,
    recall_mode,
    store_mode,
)
from rx_pipeline.stages.echoes.room import YOUNG, Room, learn_room
from rx_pipeline.stages.echoes.starts import Starts, make_starts, propose_starts, take_start
from rx_pipeline.stages.echoes.wiener import Wiener, filter_channel, make_wiener
from rx_pipeline.stages.frame import (
    ABSENT,
    AMBIGUOUS,
    OK,
    OUTSIDE,
    UNEXPLAINED,
    Frame,
    channel_power,
    is_heard,
    mark_absent,
    message_var,
)
from rx_pipeline.stages.locate.search import Grid
from rx_pipeline.stages.locate.sensitivity import Sensitivity, allow_for_shift, find_height_shift, make_sensitivity
from rx_pipeline.stages.locate.verdict import (
    OUTSIDE_FROM,
    SEPARATE,
    Candidates,
    add_candidate,
    make_candidates,
    outside_penalty,
    weigh_rivals,
    widen,
)
from rx_pipeline.stages.setup import Setup, X, Y, copy_pose, squared_deviations

MOST_TRIED = 5  # starts
FOLLOWING_STEPS, SEARCHING_STEPS = 4, 10
MOST_PATIENCE = 512  # frames between searches, for a user whose searches find nothing new
DOUBT_HASTE = 32  # how much sooner a doubt brings the next search
EVIDENCE = 14.0  # the log likelihood ratio that noise alone does not reach
LEAST_DIRECT = 0.05  # of the power: with less, the onset may be an echo's
RIVAL_WIDENING = 2.0  # real echoes are a few mirror images, not a Gaussian process, so the odds are less sure
PASSING_FRAMES = 4  # a misfit that lasts longer is the room's doing, not a damaged frame's
JUMP = 100.0  # squared standard deviations
DOUBTFUL, UNEXPLAINED_FROM = 5.0, 12.0  # standard deviations of the whitened energy


class Echoes(Struct):
    """One thread's work arrays. All threads share `room` and `modes`."""

    room: Room
    modes: Modes
    model: EchoModel
    starts: Starts
    cloud: Cloud
    wiener: Wiener
    candidates: Candidates
    sensitivity: Sensitivity
    range_m: float  # a typical path's length


def make_echoes(geometry: Geometry, setup: Setup, grid: Grid, room: Room, modes: Modes) -> Echoes:
    return Echoes(
        room=room,
        modes=modes,
        model=make_echo_model(geometry),
        starts=make_starts(setup, grid),
        cloud=make_cloud(setup),
        wiener=make_wiener(setup),
        candidates=make_candidates(),
        range_m=geometry.typical_range_m(),
        sensitivity=make_sensitivity(setup),
    )


@kernel
def locate_in_echoes(work: Echoes, frame: Frame, first_user: int, end_user: int) -> None:
    """Fills `frame.fixes`."""
    modes = work.modes
    suppose_room(work.model, work.room.shares)
    for user in range(first_user, end_user):
        if not is_heard(frame, user):
            mark_absent(frame, user)
            continue
        modes.unsearched[user] += 1
        followed = _follow(work, frame, user)
        explained = _conclude(work, frame, user)
        lost = (
            frame.fixes.status[user] == ABSENT
            or _apart(modes.haunt[user], modes.pose[user, BEST], modes.cov[user, BEST]) > JUMP
        )
        # A search that has just found nothing new would find nothing now.
        in_doubt = not (followed and explained) and (
            modes.unsearched[user] > modes.patience[user] / DOUBT_HASTE or lost
        )
        due = modes.unsearched[user] > modes.patience[user] * (1 + user / 16)  # so that users come due apart
        unconfirmed = work.room.looks < YOUNG and modes.haunt_frames[user] < 2
        if in_doubt or due or unconfirmed:
            _search(work, frame, user)
            _conclude(work, frame, user)
            modes.unsearched[user], modes.patience[user] = 0, min(2 * modes.patience[user] + 1, MOST_PATIENCE)
            if _apart(modes.haunt[user], modes.pose[user, BEST], modes.cov[user, BEST]) > JUMP:
                modes.patience[user] = modes.haunt_frames[user] = 0
        age_modes(modes, user, frame.elapsed_s)


@kernel
def _settle(work: Echoes, frame: Frame, user: int, most_steps: int, least_steps: int) -> float:
    """Moves the cloud until it has seen the posterior's bulk. Returns its cost."""
    cloud, cost = work.cloud, np.inf
    for step in range(1, most_steps + 1):
        cost = move_cloud(cloud, work.model, frame, user)
        if cloud.settled and step >= least_steps:
            break
    return cost + outside_penalty(frame.setup, cloud.pose, cloud.cov[X, X], cloud.cov[Y, Y])


@kernel
def _follow(work: Echoes, frame: Frame, user: int) -> bool:
    """Returns whether the best of the user's clouds has found it near where it was."""
    modes, cloud, best, near = work.modes, work.cloud, np.inf, False
    for mode in range(modes.count[user]):
        recall_mode(modes, user, mode, cloud)
        cost = _settle(work, frame, user, FOLLOWING_STEPS, least_steps=1)
        if cost < best:
            best, near = cost, cloud.settled and _apart(modes.pose[user, mode], cloud.pose, cloud.cov) < SEPARATE
        store_mode(modes, user, mode, cloud, cost if cloud.settled else np.inf)
    rank_modes(modes, user)
    return near


@inline
def _apart(one: Array, other: Array, cov: Array) -> float:
    return squared_deviations(cov, one[X] - other[X], one[Y] - other[Y])


@inline
def _weigh_haunt(work: Echoes, frame: Frame, user: int) -> None:
    """A cloud can slide along a ridge of the likelihood. The place that it has left is then a rival."""
    modes, cloud = work.modes, work.cloud
    recall_mode(modes, user, BEST, cloud)
    apart = _apart(modes.haunt[user], cloud.pose, cloud.cov)
    if modes.haunt_frames[user] > 0 and apart > SEPARATE:
        copy_pose(cloud.pose, modes.haunt[user])
        cost = move_cloud(cloud, work.model, frame, user)
        # A single peak would cost half of `apart` there, less what the cloud's near edge sees of it.
        if cost < modes.cost[user, BEST] + min(HOPELESS, (math.sqrt(apart) - CLOUD_RADIUS) ** 2 / 2):
            add_candidate(work.candidates, modes.haunt[user], cost)
            add_mode(modes, user, cloud, max(cost, modes.cost[user, BEST]))


@kernel
def _search(work: Echoes, frame: Frame, user: int) -> None:
    modes, first_cost = work.modes, np.inf
    propose_starts(work.starts, work.model, frame, user)
    for _ in range(MOST_TRIED):
        start_cost = take_start(work.starts, work.cloud, frame.setup)
        first_cost = min(first_cost, start_cost)
        if not start_cost < first_cost + 2 * HOPELESS:
            break
        cost = _settle(work, frame, user, SEARCHING_STEPS, least_steps=3)
        if modes.count[user] == 0 or cost < modes.cost[user, BEST] + HOPELESS:
            add_mode(modes, user, work.cloud, cost)


@kernel
def _conclude(work: Echoes, frame: Frame, user: int) -> bool:
    """Makes the best mode the user's fix. Returns whether the room's model explains the channel there."""
    setup, fixes, modes = frame.setup, frame.fixes, work.modes
    values, heard = setup.guides * setup.used, frame.power[user] / message_var(frame, user)
    if modes.count[user] == 0 or not modes.cost[user, BEST] < values * heard - EVIDENCE:
        mark_absent(frame, user)
        return False
    pose, cov = fixes.pose[user], fixes.cov[user]
    copy_pose(pose, modes.pose[user, BEST])
    assign_matrix(cov, modes.cov[user, BEST])
    fixes.misfit[user] = filter_channel(work.wiener, work.model, frame, user)
    surprise = (fixes.misfit[user] - values) / math.sqrt(values)
    widen(frame, user, max(fixes.misfit[user] / values, 1.0))
    if setup.height_var_m2 > 0:  # the model blurs each path alone, but a height moves them all together
        find_height_shift(work.sensitivity, frame, user)
        allow_for_shift(work.sensitivity, frame, user, setup.height_var_m2)
    direct = 0.0
    for gain in fixes.gain[user]:
        direct += power(gain)
    fixes.status[user] = OK
    if surprise > UNEXPLAINED_FROM or direct < LEAST_DIRECT * setup.guides * channel_power(frame, user):
        fixes.status[user] = UNEXPLAINED
    elif modes.cost[user, BEST] > values * (1 + math.log(heard)) - EVIDENCE:
        fixes.status[user] = UNEXPLAINED  # white noise of this power would do as well
    elif outside_penalty(setup, pose, cov[X, X], cov[Y, Y]) > OUTSIDE_FROM:
        fixes.status[user] = OUTSIDE
    work.candidates.count = 0
    for mode in range(modes.count[user]):
        add_candidate(work.candidates, modes.pose[user, mode], modes.cost[user, mode])
    _weigh_haunt(work, frame, user)
    bend = (4 * (cov[X, X] + cov[Y, Y]) / work.range_m) ** 2  # a long ridge curves out of its ellipse: (2.8 σ)² / 2 r
    cov[X, X] += bend
    cov[Y, Y] += bend
    weigh_rivals(work.candidates, frame, user, widening=RIVAL_WIDENING)
    return bool(surprise < DOUBTFUL and fixes.status[user] != UNEXPLAINED)


@kernel
def look_at_room(work: Echoes, frame: Frame) -> None:
    """Learns the room from one user of a frame that is kept, or from all while little is known of it."""
    room, cloud, users = work.room, work.cloud, len(frame.power)
    room.turn += 1
    in_doubt = False
    for status in frame.fixes.status:
        in_doubt |= status == UNEXPLAINED or (status == AMBIGUOUS and room.looks < YOUNG)
    room.frames_in_doubt = room.frames_in_doubt + 1 if in_doubt else 0
    if 0 < room.frames_in_doubt < PASSING_FRAMES:
        return
    for turn in range(room.turn, room.turn + (3 * users if room.looks < YOUNG else 1)):
        user = turn % users
        if frame.fixes.status[user] != ABSENT:
            recall_mode(work.modes, user, BEST, cloud)
            draw_pose(cloud, room.looks)
            learn_room(room, work.model, frame, user, cloud.drawn)
