"""The few places where each user may be, as clouds that are kept from one sounding to the next.

A kept cloud only says where to look. Each fix's posterior comes from its own sounding.
"""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.echoes.cloud import Cloud
from rx_pipeline.numerics.small import assign_matrix
from rx_pipeline.paths import POSE_SIZE, X, Y, copy_pose, squared_deviations

MOST_HYPOTHESES, BEST = 4, 0
SAME_PLACE = 4.0  # squared standard deviations
HOPELESS = 14.0  # a cost this far above the best is never made up for
RECENT_S, MOST_RECENT_FIXES = 0.15, 256
FORGETTING = 0.25  # of a handicap, in each sounding


class Hypotheses(Struct):
    def __init__(self, users: int) -> None:
        shape = users, MOST_HYPOTHESES + 1
        self.count = np.zeros(users, np.int64)
        self.pose = np.zeros((*shape, POSE_SIZE))  # the best first
        self.cov = np.zeros((*shape, POSE_SIZE, POSE_SIZE))
        self.cost = np.zeros(shape)  # in the latest sounding
        self.handicap = np.zeros(shape)  # how much more than the best it has lately cost
        self.recent = np.zeros((users, POSE_SIZE))  # the mean of the latest fixes
        self.recent_fixes = np.zeros(users, np.int64)  # how many
        self.unsearched = np.zeros(users)  # soundings since the last search; a slow one counts for several
        self.patience = np.zeros(users, np.int64)  # the same between searches
        self.shapeless = np.zeros(users, np.bool_)  # whether white noise explains the latest sounding as well


@inline
def recall(hypotheses: Hypotheses, user: int, index: int, cloud: Cloud) -> None:
    copy_pose(cloud.pose, hypotheses.pose[user, index])
    assign_matrix(cloud.cov, hypotheses.cov[user, index])


@inline
def store(hypotheses: Hypotheses, user: int, index: int, cloud: Cloud, cost: float) -> None:
    copy_pose(hypotheses.pose[user, index], cloud.pose)
    assign_matrix(hypotheses.cov[user, index], cloud.cov)
    hypotheses.cost[user, index] = cost


@inline
def add_hypothesis(hypotheses: Hypotheses, user: int, cloud: Cloud, cost: float) -> None:
    store(hypotheses, user, hypotheses.count[user], cloud, cost)
    hypotheses.handicap[user, hypotheses.count[user]] = 0
    hypotheses.count[user] += 1
    rank(hypotheses, user)


@kernel
def _swap(hypotheses: Hypotheses, user: int, one: int, other: int) -> None:
    pose, cov = hypotheses.pose[user], hypotheses.cov[user]
    cost, handicap = hypotheses.cost[user], hypotheses.handicap[user]
    cost[one], cost[other], handicap[one], handicap[other] = cost[other], cost[one], handicap[other], handicap[one]
    for row in range(POSE_SIZE):
        pose[one, row], pose[other, row] = pose[other, row], pose[one, row]
        for column in range(POSE_SIZE):
            cov[one, row, column], cov[other, row, column] = cov[other, row, column], cov[one, row, column]


@kernel
def rank(hypotheses: Hypotheses, user: int) -> None:
    """Sorts them by cost, and drops those that repeat a better one, or that have long been hopeless."""
    kept, count, cost = 0, hypotheses.count[user], hypotheses.cost[user]
    for index in range(count):
        for other in range(index + 1, count):
            if cost[other] < cost[index]:
                _swap(hypotheses, user, index, other)
        hopeful = kept == 0 or hypotheses.handicap[user, index] < HOPELESS
        wanted = hopeful and kept < MOST_HYPOTHESES and cost[index] < np.inf
        for better in range(kept):
            wanted &= not _is_same_place(hypotheses, user, index, better)
        if wanted:
            _swap(hypotheses, user, kept, index)
            kept += 1
    hypotheses.count[user] = kept


@inline
def _is_same_place(hypotheses: Hypotheses, user: int, index: int, better: int) -> bool:
    pose = hypotheses.pose[user]
    east, north = pose[index, X] - pose[better, X], pose[index, Y] - pose[better, Y]
    return squared_deviations(hypotheses.cov[user, better], east, north) < SAME_PLACE


@inline
def age_hypotheses(hypotheses: Hypotheses, user: int, elapsed_s: float) -> None:
    hypotheses.recent_fixes[user] += 1
    share = min(max(1 / hypotheses.recent_fixes[user], elapsed_s / RECENT_S, 1 / MOST_RECENT_FIXES), 1.0)
    for axis in range(POSE_SIZE):
        hypotheses.recent[user, axis] += share * (hypotheses.pose[user, BEST, axis] - hypotheses.recent[user, axis])
    for index in range(hypotheses.count[user]):
        behind = hypotheses.cost[user, index] - hypotheses.cost[user, BEST]
        hypotheses.handicap[user, index] += FORGETTING * (behind - hypotheses.handicap[user, index])
