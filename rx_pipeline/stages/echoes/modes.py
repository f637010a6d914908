"""The few places where each user may be, as clouds that are kept from frame to frame.

A kept cloud only says where to look. Each frame's posterior comes from that frame's samples.
"""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.small import assign_matrix
from rx_pipeline.stages.echoes.cloud import Cloud
from rx_pipeline.stages.setup import POSE_SIZE, X, Y, copy_pose, squared_deviations

MOST_MODES, BEST = 4, 0
SAME_PLACE = 4.0  # squared standard deviations
HOPELESS = 14.0  # a cost this far above the best is never made up for
HAUNT_S, MOST_HAUNT_FRAMES = 0.15, 256
FORGETTING = 0.25  # of a mode's handicap in each frame


class Modes(Struct):
    count: Array  # (users,)
    pose: Array  # (users, MOST_MODES + 1, POSE_SIZE), the best first
    cov: Array
    cost: Array  # in this frame
    handicap: Array  # how much more than the best it has lately cost
    haunt: Array  # (users, POSE_SIZE): the mean of the latest fixes
    haunt_frames: Array  # how many
    unsearched: Array  # (users,): frames since the last search
    patience: Array  # (users,): frames between searches


def make_modes(users: int) -> Modes:
    shape = users, MOST_MODES + 1
    count, haunt_frames, unsearched, patience = np.zeros((4, users), np.int64)
    pose, cov = np.zeros((*shape, POSE_SIZE)), np.zeros((*shape, POSE_SIZE, POSE_SIZE))
    haunt = np.zeros((users, POSE_SIZE))
    return Modes(count, pose, cov, np.zeros(shape), np.zeros(shape), haunt, haunt_frames, unsearched, patience)


@inline
def recall_mode(modes: Modes, user: int, mode: int, cloud: Cloud) -> None:
    copy_pose(cloud.pose, modes.pose[user, mode])
    assign_matrix(cloud.cov, modes.cov[user, mode])


@inline
def store_mode(modes: Modes, user: int, mode: int, cloud: Cloud, cost: float) -> None:
    copy_pose(modes.pose[user, mode], cloud.pose)
    assign_matrix(modes.cov[user, mode], cloud.cov)
    modes.cost[user, mode] = cost


@inline
def add_mode(modes: Modes, user: int, cloud: Cloud, cost: float) -> None:
    store_mode(modes, user, modes.count[user], cloud, cost)
    modes.handicap[user, modes.count[user]] = 0
    modes.count[user] += 1
    rank_modes(modes, user)


@kernel
def _swap(modes: Modes, user: int, one: int, other: int) -> None:
    pose, cov, cost, handicap = modes.pose[user], modes.cov[user], modes.cost[user], modes.handicap[user]
    cost[one], cost[other], handicap[one], handicap[other] = cost[other], cost[one], handicap[other], handicap[one]
    for row in range(POSE_SIZE):
        pose[one, row], pose[other, row] = pose[other, row], pose[one, row]
        for column in range(POSE_SIZE):
            cov[one, row, column], cov[other, row, column] = cov[other, row, column], cov[one, row, column]


@kernel
def rank_modes(modes: Modes, user: int) -> None:
    """Sorts them by cost, and drops those that repeat a better one, or that have long been hopeless."""
    kept, count, cost = 0, modes.count[user], modes.cost[user]
    for mode in range(count):
        for other in range(mode + 1, count):
            if cost[other] < cost[mode]:
                _swap(modes, user, mode, other)
        wanted = kept < MOST_MODES and cost[mode] < np.inf and (kept == 0 or modes.handicap[user, mode] < HOPELESS)
        for better in range(kept):
            wanted &= not _is_same_place(modes, user, mode, better)
        if wanted:
            _swap(modes, user, kept, mode)
            kept += 1
    modes.count[user] = kept


@inline
def _is_same_place(modes: Modes, user: int, mode: int, better: int) -> bool:
    pose = modes.pose[user]
    east, north = pose[mode, X] - pose[better, X], pose[mode, Y] - pose[better, Y]
    return squared_deviations(modes.cov[user, better], east, north) < SAME_PLACE


@inline
def age_modes(modes: Modes, user: int, elapsed_s: float) -> None:
    modes.haunt_frames[user] += 1
    share = min(max(1 / modes.haunt_frames[user], elapsed_s / HAUNT_S, 1 / MOST_HAUNT_FRAMES), 1.0)
    for axis in range(POSE_SIZE):
        modes.haunt[user, axis] += share * (modes.pose[user, BEST, axis] - modes.haunt[user, axis])
    for mode in range(modes.count[user]):
        behind = modes.cost[user, mode] - modes.cost[user, BEST]
        modes.handicap[user, mode] += FORGETTING * (behind - modes.handicap[user, mode])
