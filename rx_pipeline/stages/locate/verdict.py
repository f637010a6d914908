"""How far a fix can be trusted: its status, and a covariance that owns up to what is in doubt."""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.stages.ep import message_var
from rx_pipeline.stages.frame import AMBIGUOUS, OK, OUTSIDE, UNEXPLAINED, Frame
from rx_pipeline.stages.locate.denoise import channel_power, mark_absent
from rx_pipeline.stages.setup import Site, copy_pose

MOST_CANDIDATES = 32
OUTSIDE_FROM = 8.0  # the penalty of a pose four standard deviations outside the area
MOST_PENALTY = 25.0  # a pose outside must fit this much better than one inside
RIVAL_ODDS = 1e-3  # a separate pose at least this likely, against the best, makes a fix ambiguous
SEPARATE = 16.0  # squared standard deviations


class Candidates(Struct):
    """The maxima of the likelihood found so far for one user."""

    count: Array  # (1,)
    pose: Array  # (candidates, 3)
    cost: Array  # the negative log of each one's posterior probability


def make_candidates() -> Candidates:
    return Candidates(np.zeros(1, np.int64), np.zeros((MOST_CANDIDATES, 3)), np.zeros(MOST_CANDIDATES))


@inline
def add_candidate(candidates: Candidates, pose: Array, cost: float) -> bool:
    """Returns whether it is the best so far."""
    count, best = candidates.count[0], True
    for other in range(count):
        best &= cost < candidates.cost[other]
    copy_pose(candidates.pose[count], pose)
    candidates.cost[count] = cost
    candidates.count[0] += 1
    return best


@inline
def outside_penalty(site: Site, pose: Array, var_x: float, var_y: float) -> float:
    east = max(site.area_m[0, 0] - pose[0], pose[0] - site.area_m[1, 0], 0.0)
    north = max(site.area_m[0, 1] - pose[1], pose[1] - site.area_m[1, 1], 0.0)
    return float(min((east * east / var_x + north * north / var_y) / 2, MOST_PENALTY))


@inline
def expected_misfit(site: Site) -> float:
    """What noise alone leaves: the channel's dimensions less the fit's."""
    return site.guides * site.used - len(site.guide_delay) - site.unknowns / 2


@kernel
def judge(frame: Frame, user: int) -> float:
    """Sets the status of a fresh fix. Returns the factor by which its covariance was widened."""
    site, fixes, cov = frame.site, frame.fixes, frame.fixes.cov[user]
    antennas, widening = len(site.guide_delay), 1.0
    if not fixes.misfit[user] <= site.limits.misfit:
        # What is left is no white noise. At worst it lies on the paths, where it pulls the hardest.
        excess = fixes.misfit[user] - expected_misfit(site)
        widening += excess / antennas
        fixes.channel_var[user] += excess * message_var(frame, user) / (site.guides * site.used)
        fixes.status[user] = UNEXPLAINED
        widen(frame, user, widening)
    elif channel_power(frame, user) * (antennas + 1) < site.limits.presence * fixes.channel_var[user]:
        mark_absent(frame, user)
    elif outside_penalty(site, fixes.pose[user], cov[0, 0], cov[1, 1]) > OUTSIDE_FROM:
        fixes.status[user] = OUTSIDE
    else:
        fixes.status[user] = OK
    return widening


@inline
def widen(frame: Frame, user: int, factor: float) -> None:
    for row in range(3):
        for column in range(3):
            frame.fixes.cov[user, row, column] *= factor


@kernel
def weigh_rivals(candidates: Candidates, frame: Frame, user: int, widening: float) -> None:
    """Adds each separate candidate's distance, squared and times its probability, to the covariance."""
    pose, cov, count = frame.fixes.pose[user], frame.fixes.cov[user], candidates.count[0]
    least, odds_sum, xx, xy, yy = np.inf, 0.0, 0.0, 0.0, 0.0
    for index in range(count):
        least = min(least, candidates.cost[index])
    for index in range(count):
        east, north = candidates.pose[index, 0] - pose[0], candidates.pose[index, 1] - pose[1]
        odds = math.exp((least - candidates.cost[index]) / widening)
        if odds > RIVAL_ODDS and squared_deviations(cov, east, north) > SEPARATE:
            odds_sum += odds
            xx, xy, yy = xx + odds * east * east, xy + odds * east * north, yy + odds * north * north
    spread = frame.fixes.rival_spread[user]
    spread[0], spread[1], spread[2] = xx / (1 + odds_sum), xy / (1 + odds_sum), yy / (1 + odds_sum)
    add_rival_spread(frame, user)


@inline
def add_rival_spread(frame: Frame, user: int) -> None:
    cov, spread = frame.fixes.cov[user], frame.fixes.rival_spread[user]
    if spread[0] + spread[2] > 0:
        cov[0, 0] += spread[0]
        cov[1, 1] += spread[2]
        cov[0, 1] = cov[1, 0] = cov[0, 1] + spread[1]
        if frame.fixes.status[user] == OK:
            frame.fixes.status[user] = AMBIGUOUS


@inline
def squared_deviations(cov: Array, east: float, north: float) -> float:
    """The squared Mahalanobis length of a displacement."""
    spread = cov[1, 1] * east * east - 2 * cov[0, 1] * east * north + cov[0, 0] * north * north
    return float(spread / (cov[0, 0] * cov[1, 1] - cov[0, 1] * cov[0, 1]))
