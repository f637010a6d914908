"""How far a fix can be trusted: its status, and a covariance that owns up to what is in doubt."""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.stages.frame import AMBIGUOUS, OK, OUTSIDE, UNEXPLAINED, Frame, channel_power, mark_absent, message_var
from rx_pipeline.stages.setup import LEAST, MOST, POSE_SIZE, XX, XY, YY, Setup, X, Y, copy_pose, squared_deviations

MOST_CANDIDATES = 32
OUTSIDE_FROM = 8.0  # the penalty of a pose four standard deviations outside the area
MOST_PENALTY = 25.0  # a pose outside must fit this much better than one inside
RIVAL_ODDS = 1e-3  # a separate pose at least this likely, against the best, makes a fix ambiguous
SEPARATE = 16.0  # squared standard deviations


class Candidates(Struct):
    """The maxima of the likelihood found so far for one user."""

    pose: Array  # (candidates, POSE_SIZE)
    cost: Array  # the negative log of each one's posterior probability
    count: int = variable(0)


def make_candidates() -> Candidates:
    return Candidates(np.zeros((MOST_CANDIDATES, POSE_SIZE)), np.zeros(MOST_CANDIDATES))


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


@inline
def expected_misfit(setup: Setup) -> float:
    """What noise alone leaves: the channel's dimensions less the fit's."""
    return setup.guides * setup.used - setup.antennas - setup.unknowns / 2


@kernel
def judge(frame: Frame, user: int) -> float:
    """Sets the status of a fresh fix. Returns the factor by which its covariance was widened."""
    setup, fixes, cov = frame.setup, frame.fixes, frame.fixes.cov[user]
    antennas, widening = setup.antennas, 1.0
    if not fixes.misfit[user] <= setup.limits.misfit:
        # What is left is no white noise. At worst it lies on the paths, where it pulls the hardest.
        excess = fixes.misfit[user] - expected_misfit(setup)
        widening += excess / antennas
        fixes.channel_var[user] += excess * message_var(frame, user) / (setup.guides * setup.used)
        fixes.status[user] = UNEXPLAINED
        widen(frame, user, widening)
    elif channel_power(frame, user) * (antennas + 1) < setup.limits.presence * fixes.channel_var[user]:
        mark_absent(frame, user)
    elif outside_penalty(setup, fixes.pose[user], cov[X, X], cov[Y, Y]) > OUTSIDE_FROM:
        fixes.status[user] = OUTSIDE
    else:
        fixes.status[user] = OK
    return widening


@inline
def widen(frame: Frame, user: int, factor: float) -> None:
    for row in range(POSE_SIZE):
        for column in range(POSE_SIZE):
            frame.fixes.cov[user, row, column] *= factor


@kernel
def weigh_rivals(candidates: Candidates, frame: Frame, user: int, widening: float) -> None:
    """Adds each separate candidate's distance, squared and times its probability, to the covariance."""
    pose, cov, count = frame.fixes.pose[user], frame.fixes.cov[user], candidates.count
    least, odds_sum, xx, xy, yy = np.inf, 0.0, 0.0, 0.0, 0.0
    for index in range(count):
        least = min(least, candidates.cost[index])
    for index in range(count):
        east, north = candidates.pose[index, X] - pose[X], candidates.pose[index, Y] - pose[Y]
        odds = math.exp((least - candidates.cost[index]) / widening)
        if odds > RIVAL_ODDS and squared_deviations(cov, east, north) > SEPARATE:
            odds_sum += odds
            xx, xy, yy = xx + odds * east * east, xy + odds * east * north, yy + odds * north * north
    spread = frame.fixes.rival_spread[user]
    spread[XX], spread[XY], spread[YY] = xx / (1 + odds_sum), xy / (1 + odds_sum), yy / (1 + odds_sum)
    add_rival_spread(frame, user)


@inline
def add_rival_spread(frame: Frame, user: int) -> None:
    cov, spread = frame.fixes.cov[user], frame.fixes.rival_spread[user]
    if spread[XX] + spread[YY] > 0:
        cov[X, X] += spread[XX]
        cov[Y, Y] += spread[YY]
        cov[X, Y] = cov[Y, X] = cov[X, Y] + spread[XY]
        if frame.fixes.status[user] == OK:
            frame.fixes.status[user] = AMBIGUOUS
