"""The localizer for rooms with echoes: the mean and covariance of the pose under the echo model.

Echoes only come late, so the likelihood falls steeply on one side and gently on the other. Its peak and
curvature would mislead, so it is sampled on a cloud of points that adapts to it. The room's
parameters are estimated in each frame, for each user, under wide priors.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import WIDTH, Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.stages.echoes.likelihood import (
    BLUR,
    DECAY,
    DIRECT,
    REVERBERATION,
    ROOM_SIZE,
    TAIL,
    EchoModel,
    make_echo_model,
    weigh_hypotheses,
)
from rx_pipeline.stages.echoes.wiener import Wiener, filter_channel, make_wiener
from rx_pipeline.stages.ep import is_heard, message_var
from rx_pipeline.stages.frame import OK, OUTSIDE, UNEXPLAINED, Frame
from rx_pipeline.stages.locate.denoise import mark_absent
from rx_pipeline.stages.locate.search import Grid, Search, make_search, scan_area, take_peak
from rx_pipeline.stages.locate.trilateration import invert_symmetric, prior_information
from rx_pipeline.stages.locate.verdict import (
    OUTSIDE_FROM,
    Candidates,
    add_candidate,
    make_candidates,
    outside_penalty,
    weigh_rivals,
)
from rx_pipeline.stages.setup import Site, copy_pose, trace

# In the room's order: the priors' medians, as shares of the channel's power, and their logs' deviations.
USUAL_SHARES = 0.6, 0.005, 0.01, 0.2, 0.005
DEVIATIONS = 0.7, 2.0, 1.5, 1.5, 2.0, 1.0
ROUGH_SHARES = 0.4, 0.2, 0.03, 0.2, 0.02  # forgiving of a start that is half a cell off
STARTS, MOST_TRIED, POINTS = 4 * WIDTH, 4, 4 * WIDTH
FIRST_SPREAD = 0.25  # samples, on each path
CLOUD_RADIUS = 3.0  # standard deviations
HOPELESS = 12.0  # a cost this far above the best is never made up for
EVIDENCE = 14.0  # the log likelihood ratio that noise alone does not reach
LEAST_DIRECT = 0.1  # of the power: with less, the onset may be an echo's


class Echoes(Struct):
    model: EchoModel
    wiener: Wiener
    search: Search
    candidates: Candidates
    ball: Array  # (points, 3), spread evenly within `CLOUD_RADIUS`
    usual: Array  # a room for a channel whose paths have the noise's power
    rough: Array
    deviation: Array
    last_pose: Array  # (users, 3)
    start: Array  # from here on scratch: (starts, 3)
    start_cost: Array
    point: Array  # (points, 3)
    point_cost: Array
    pose: Array
    cov: Array
    root: Array
    room: Array
    best_room: Array


def make_echoes(geometry: Geometry, frame: Frame, grid: Grid) -> Echoes:
    site, decay = (
        frame.site,
        geometry.scenario.radio.cyclic_prefix / 6,
    )  # a prefix is chosen to outlast the tail
    return Echoes(
        model=make_echo_model(geometry),
        wiener=make_wiener(site),
        search=make_search(site, grid),
        candidates=make_candidates(),
        ball=_ball(site.unknowns),
        usual=np.log([*USUAL_SHARES, decay]),
        rough=np.log([*ROUGH_SHARES, decay]),
        deviation=np.array(DEVIATIONS),
        last_pose=np.zeros_like(frame.fixes.pose),
        start=np.zeros((STARTS, 3)),
        start_cost=np.zeros(STARTS),
        point=np.zeros((POINTS, 3)),
        point_cost=np.zeros(POINTS),
        pose=np.zeros(3),
        cov=np.zeros((3, 3)),
        root=np.zeros((3, 3)),
        room=np.zeros(ROOM_SIZE),
        best_room=np.zeros(ROOM_SIZE),
    )


def _ball(dimensions: int) -> Array:
    """A sunflower's spiral, or its like in space, in pairs of opposite points."""
    index = np.arange(POINTS // 2) + 0.5
    angle, height = index * math.pi * (5**0.5 - 1) / 2, (2 * (index * 2**0.5 % 1) - 1) * (dimensions - 2)
    direction = np.column_stack([np.cos(angle), np.sin(angle), height / np.sqrt(1 - height**2)])
    half = direction * (np.sqrt(1 - height**2) * CLOUD_RADIUS * (index / len(index)) ** (1 / dimensions))[:, None]
    return np.vstack([half, -half])


@kernel
def locate_in_echoes(work: Echoes, frame: Frame, first_user: int, end_user: int) -> None:
    """Replaces the delay-based fixes in `frame.fixes`."""
    for user in range(first_user, end_user):
        if is_heard(frame, user):
            cost = _best_pose(work, frame, user)
            _conclude(work, frame, user, cost)


@inline
def _path_level(frame: Frame, user: int) -> float:
    """The log of an average path's power, echoes included, over the noise variance."""
    excess = max(frame.power[user] / message_var(frame, user) - 1, 0.1)
    return math.log(excess * frame.site.guides / len(frame.site.guide_delay))


@inline
def _set_room(room: Array, shape: Array, level: float) -> None:
    for entry in range(ROOM_SIZE):
        room[entry] = shape[entry] + level * (entry != DECAY)


@kernel
def _best_pose(work: Echoes, frame: Frame, user: int) -> float:
    """Tries the most promising starts, keeps the best as the user's fix, and returns its cost."""
    site, fixes, level = frame.site, frame.fixes, _path_level(frame, user)
    peaks = scan_area(work.search, site, frame.extrinsic.channel[user])
    copy_pose(work.start[0], work.last_pose[user])
    for index in range(1, STARTS):
        copy_pose(work.start[index], fixes.pose[user])
        if 2 <= index < peaks + 2:
            take_peak(work.search, peaks + 2 - index, work.start[index])
    _set_room(work.room, work.rough, level)
    _weigh_poses(work, frame, user, work.start, work.start_cost)
    best, best_rough, work.candidates.count[0] = np.inf, np.inf, 0
    for _ in range(MOST_TRIED):
        if not _take_start(work, site) < best_rough + 2 * HOPELESS:
            break
        _set_room(work.room, work.rough, level)
        rough = _sample(work, frame, user, True)
        best_rough = min(best_rough, rough)
        if rough < best_rough + HOPELESS:
            for step in 0.8, 0.4:
                _tune_room(work, frame, user, step)
                _sample(work, frame, user, True)
            cost = _sample(work, frame, user, False) + _room_penalty(work, work.room, level)
            cost += outside_penalty(site, work.pose, work.cov[0, 0], work.cov[1, 1])
            if add_candidate(work.candidates, work.pose, cost):
                best = cost
                _keep(work, frame, user)
    return best


@inline
def _take_start(work: Echoes, site: Site) -> float:
    """Puts the cloud on the best start left, strikes out those that it covers, and returns the start's cost."""
    best = 0
    for index in range(STARTS):
        if work.start_cost[index] < work.start_cost[best]:
            best = index
    cost, information = float(work.start_cost[best]), work.cov
    copy_pose(work.pose, work.start[best])
    for row in range(3):
        for column in range(3):
            information[row, column] = prior_information(site, row) * (row == column)
    for antenna in range(len(site.guide_delay)):
        _, by_x, by_y = trace(site, work.pose, antenna)
        slope = by_x, by_y, site.unknowns - 2.0
        for row in range(3):
            for column in range(3):
                information[row, column] += slope[row] * slope[column] / (FIRST_SPREAD**2 * len(site.guide_delay) / 3)
    for index in range(STARTS):
        squared = 0.0
        for row in range(3):
            for column in range(3):
                apart = (work.start[index, row] - work.pose[row]) * (work.start[index, column] - work.pose[column])
                squared += information[row, column] * apart
        if squared < CLOUD_RADIUS**2:
            work.start_cost[index] = np.inf
    invert_symmetric(information)
    return cost


@kernel
def _weigh_poses(work: Echoes, frame: Frame, user: int, poses: Array, costs: Array) -> None:
    for first in range(0, len(poses), WIDTH):
        for lane in range(WIDTH):
            copy_pose(work.model.pose[lane], poses[first + lane])
            _set_room(work.model.room[lane], work.room, 0.0)
        weigh_hypotheses(work.model, frame, user)
        for lane in range(WIDTH):
            costs[first + lane] = work.model.cost[lane]


@kernel
def _sample(work: Echoes, frame: Frame, user: int, exploring: bool) -> float:
    """Moves the cloud to the posterior's mean and covariance. Returns the negative log of the evidence."""
    root, weight, unknowns = work.root, work.point_cost, frame.site.unknowns
    volume = _factor(work.cov, root, unknowns)
    for index in range(POINTS):
        for row in range(3):
            work.point[index, row] = work.pose[row]
            for column in range(row + 1 if row < unknowns else 0):
                work.point[index, row] += root[row, column] * work.ball[index, column]
    _weigh_poses(work, frame, user, work.point, weight)
    cost = _to_weights(weight) - math.log(volume)
    for row in range(3):
        root[0, row], work.pose[row] = work.pose[row], 0
        for index in range(POINTS):
            work.pose[row] += weight[index] * work.point[index, row]
    # Spread about the old centre stretches the cloud the way it is going.
    centre = root[0] if exploring else work.pose
    for row in range(unknowns):
        for column in range(unknowns):
            spread = 0.1 * work.cov[row, column]  # each point stands for the space around it
            for index in range(POINTS):
                point = work.point[index]
                spread += weight[index] * (point[row] - centre[row]) * (point[column] - centre[column])
            work.cov[row, column] = spread
    return cost


@inline
def _factor(cov: Array, root: Array, size: int) -> float:
    """Cholesky's. Returns the root's determinant."""
    determinant = 1.0
    for row in range(size):
        for column in range(row + 1):
            rest = cov[row, column]
            for earlier in range(column):
                rest -= root[row, earlier] * root[column, earlier]
            root[row, column] = math.sqrt(max(rest, 1e-30)) if row == column else rest / root[column, column]
        determinant *= root[row, row]
    return determinant


@kernel
def _to_weights(costs: Array) -> float:
    """Turns costs into probabilities, and returns the cost of them all together."""
    least, summed = np.inf, 0.0
    for cost in costs:
        least = cost if cost < least else least
    for index in range(len(costs)):
        costs[index] = math.exp(least - costs[index]) if costs[index] < np.inf else 0
        summed += costs[index]
    for index in range(len(costs)):
        costs[index] /= summed
    return least - math.log(summed)


@kernel
def _tune_room(work: Echoes, frame: Frame, user: int, step: float) -> None:
    """Moves each of the room's entries in turn to its posterior mean, from eight values `step` apart."""
    model, level = work.model, _path_level(frame, user)
    for entry in range(ROOM_SIZE):
        for lane in range(WIDTH):
            copy_pose(model.pose[lane], work.pose)
            _set_room(model.room[lane], work.room, 0.0)
            model.room[lane, entry] += step * (lane - (WIDTH - 1) / 2)
        weigh_hypotheses(model, frame, user)
        for lane in range(WIDTH):
            model.cost[lane] += _room_penalty(work, model.room[lane], level)
        _to_weights(model.cost)
        work.room[entry] = 0
        for lane in range(WIDTH):
            work.room[entry] += model.cost[lane] * model.room[lane, entry]


@inline
def _room_penalty(work: Echoes, room: Array, level: float) -> float:
    penalty = 0.0
    for entry in range(ROOM_SIZE):
        penalty += ((room[entry] - work.usual[entry] - level * (entry != DECAY)) / work.deviation[entry]) ** 2 / 2
    return penalty


@inline
def _keep(work: Echoes, frame: Frame, user: int) -> None:
    copy_pose(frame.fixes.pose[user], work.pose)
    _set_room(work.best_room, work.room, 0.0)
    for row in range(3):
        copy_pose(frame.fixes.cov[user, row], work.cov[row])


@inline
def _conclude(work: Echoes, frame: Frame, user: int, cost: float) -> None:
    site, fixes, room = frame.site, frame.fixes, work.best_room
    values, power = site.guides * site.used, frame.power[user] / message_var(frame, user)
    if not cost < values * power - EVIDENCE:
        mark_absent(frame, user)
        return
    for lane in range(WIDTH):
        copy_pose(work.model.pose[lane], fixes.pose[user])
        _set_room(work.model.room[lane], room, 0.0)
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
    elif outside_penalty(site, fixes.pose[user], cov[0, 0], cov[1, 1]) > OUTSIDE_FROM:
        fixes.status[user] = OUTSIDE
    weigh_rivals(work.candidates, frame, user, 1.0)
