"""What became of a fix. The two likelihoods say how well they fit, and this one verdict gives the status."""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.paths import LEAST, MOST, POSE_SIZE, XX, XY, YY, Setup, X, Y, copy_pose, squared_deviations
from rx_pipeline.sounding import AMBIGUOUS, OK, OUTSIDE, UNEXPLAINED, Soundings

MOST_CANDIDATES = 32
OUTSIDE_FROM = 8.0  # the penalty of a pose four standard deviations outside the area
MOST_PENALTY = 25.0  # a pose outside must fit this much better than one inside
RIVAL_ODDS = 1e-3  # a separate pose at least this likely, against the best, makes a fix ambiguous
SEPARATE = 16.0  # squared standard deviations


class Candidates(Struct):
    """The maxima of the likelihood found so far for one user."""

    count: int = variable(0)

    def __init__(self) -> None:
        self.pose = np.zeros((MOST_CANDIDATES, POSE_SIZE))
        self.cost = np.zeros(MOST_CANDIDATES)  # the negative log of each one's posterior probability


@inline
def add_candidate(candidates: Candidates, pose: Array, cost: float) -> bool:
    """Returns whether it is the best so far."""
    count, best = candidates.count, True
    for other in range(count):
        best &= cost < candidates.cost[other]
    copy_pose(candidates.pose[count], pose)
    candidates.cost[count] = cost
    candidates.count += 1
    return best


@inline
def outside_penalty(setup: Setup, pose: Array, var_x: float, var_y: float) -> float:
    east = max(setup.area_m[LEAST, X] - pose[X], pose[X] - setup.area_m[MOST, X], 0.0)
    north = max(setup.area_m[LEAST, Y] - pose[Y], pose[Y] - setup.area_m[MOST, Y], 0.0)
    return float(min((east * east / var_x + north * north / var_y) / 2, MOST_PENALTY))


@kernel
def weigh_rivals(candidates: Candidates, latest: Soundings, user: int, doubt: float) -> None:
    """Sets the spread due to separate candidates: their squared distances, times their probabilities.

    `doubt` is the factor by which the costs may overstate the odds.
    """
    pose, cov, count = latest.fixes.pose[user], latest.fixes.cov[user], candidates.count
    least, odds_sum, xx, xy, yy = np.inf, 0.0, 0.0, 0.0, 0.0
    for index in range(count):
        least = min(least, candidates.cost[index])
    for index in range(count):
        east, north = candidates.pose[index, X] - pose[X], candidates.pose[index, Y] - pose[Y]
        odds = math.exp((least - candidates.cost[index]) / doubt)
        if odds > RIVAL_ODDS and squared_deviations(cov, east, north) > SEPARATE * latest.fixes.inflation[user]:
            odds_sum += odds
            xx, xy, yy = xx + odds * east * east, xy + odds * east * north, yy + odds * north * north
    spread = latest.fixes.rival_spread[user]
    spread[XX], spread[XY], spread[YY] = xx / (1 + odds_sum), xy / (1 + odds_sum), yy / (1 + odds_sum)


@kernel
def judge(latest: Soundings, user: int, explained: bool) -> None:
    """Sets the status of a user who is there, once its rivals have been weighed."""
    fixes, cov, inflation = latest.fixes, latest.fixes.cov[user], latest.fixes.inflation[user]
    if not explained:
        fixes.status[user] = UNEXPLAINED
    elif outside_penalty(latest.setup, fixes.pose[user], cov[X, X] * inflation, cov[Y, Y] * inflation) > OUTSIDE_FROM:
        fixes.status[user] = OUTSIDE
    elif fixes.rival_spread[user, XX] + fixes.rival_spread[user, YY] > 0:
        fixes.status[user] = AMBIGUOUS
    else:
        fixes.status[user] = OK
