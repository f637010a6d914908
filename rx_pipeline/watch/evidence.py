"""Sums over the last seconds' residuals, which forget exponentially.

Observations of a user who stays in one place repeat that place's echoes and survey errors, so together they weigh no
more than what they have in common allows.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import conj, zero_rows
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.numerics.small import scale_values
from rx_pipeline.paths import POSE_SIZE, Setup, X, Y, copy_pose
from rx_pipeline.sounding import Soundings
from rx_pipeline.watch.residuals import Residual, eliminate_pose, tolerated_var

MEMORY_S = 2.0
LEAST_MEMORY, MOST_MEMORY = 64, 512  # observations
NEW_PLACE_M, SMOOTHING_S = 0.3, 0.25
LASTING_IN_THE_OPEN = 0.05  # what stays the same in one place, over the noise: no survey is exact
LASTING_IN_ECHOES = 1.0
MOST_SCATTER, MOST_LEFTOVER = 9.0, 3.0  # an observation counts as no worse, so that a few cannot outweigh the rest


class Evidence(Struct):
    spilt: float = variable(0.0)  # the share of the power that the fixes leave
    unforgotten: float = variable(0.0)  # memories' lengths that have passed since `forget`

    def __init__(self, setup: Setup, users: int, *, in_echoes: bool) -> None:
        self.weight = np.zeros(users)  # of the observations
        self.observations = np.zeros(users)
        self.places = np.zeros(users)
        self.place = np.zeros((users, POSE_SIZE))  # the latest
        self.smoothed = np.zeros((users, POSE_SIZE))  # the same: fixes jump about more than users do
        self.scatter = np.zeros(users)
        self.excess_scatter = np.zeros(users)  # with the tolerated errors allowed for, as the leftover has them
        self.leftover = np.zeros(users)
        self.score = np.zeros(setup.antennas)
        self.information = np.zeros((setup.antennas, setup.antennas))
        self.direct = np.zeros(setup.antennas)
        self.ripple = zero_rows(setup.guides, setup.subcarriers)
        self.ripple_var = zero_rows(setup.guides, setup.subcarriers)
        self.snr = np.zeros(setup.guides)  # of a user's channel
        self.in_echoes = in_echoes


@inline
def count_time(evidence: Evidence, elapsed_s: float) -> None:
    evidence.unforgotten += min(max(elapsed_s / MEMORY_S, 1 / MOST_MEMORY), 1 / LEAST_MEMORY)


@kernel
def add_residual(evidence: Evidence, residual: Residual, latest: Soundings, user: int, since_s: float) -> None:
    """`since_s` is the time since this user's last observation."""
    setup, surveyed, leftover = latest.setup, 0.0, 0.0
    for antenna in range(setup.antennas):  # the survey's errors, over the noise's
        surveyed += (
            residual.information[antenna, antenna] * (setup.survey_var[antenna] + latest.late_var) / setup.antennas
        )
    scatter, excess_scatter = eliminate_pose(residual, latest, user)
    if not abs(scatter) < np.inf:
        return
    lasting = surveyed + (LASTING_IN_ECHOES if evidence.in_echoes else LASTING_IN_THE_OPEN)
    weight = 1 / (1 + lasting * _count_repeats(evidence, latest, user, since_s))
    for guide in range(setup.guides):
        tolerated = max(residual.snr[guide], 0.0) * setup.mean_square_slope * tolerated_var(setup)
        leftover += min(residual.leftover[guide] / (1 + tolerated), MOST_LEFTOVER) / setup.guides
        evidence.spilt += weight * (residual.leftover[guide] - 1) / max(residual.snr[guide], 1.0) / setup.guides
        evidence.snr[guide] += weight * residual.snr[guide]
        for b in range(residual.ripple.shape[1]):
            evidence.ripple[guide, b] += residual.ripple[guide, b] * weight
            evidence.ripple_var[guide, b] += conj(residual.ripple[guide, b]) * residual.ripple[guide, b] * weight
    evidence.weight[user] += weight
    usual = evidence.scatter[user] / (evidence.weight[user] + 1)  # a lasting misfit may be of any size
    evidence.scatter[user] += weight * min(scatter, MOST_SCATTER * max(scatter / (excess_scatter + 1e-30), usual, 1.0))
    evidence.excess_scatter[user] += weight * min(excess_scatter, MOST_SCATTER)
    evidence.leftover[user] += weight * leftover
    robust = weight / (1 + surveyed) / max(1.0, scatter / 3)
    for antenna in range(setup.antennas):
        evidence.direct[antenna] += weight * min(residual.direct[antenna], 2.0)
        evidence.score[antenna] += robust * residual.score[antenna]
        for other in range(setup.antennas):
            evidence.information[antenna, other] += robust * residual.information[antenna, other]


@inline
def _count_repeats(evidence: Evidence, latest: Soundings, user: int, since_s: float) -> float:
    """How many other observations the user has had in an average place."""
    smoothed, place = evidence.smoothed[user], evidence.place[user]
    evidence.observations[user] += 1
    share = max(since_s / SMOOTHING_S, 1 / evidence.observations[user], 1 / LEAST_MEMORY)
    for axis in X, Y:
        smoothed[axis] += min(share, 1.0) * (latest.fixes.pose[user, axis] - smoothed[axis])
    if math.hypot(smoothed[X] - place[X], smoothed[Y] - place[Y]) > NEW_PLACE_M:
        copy_pose(place, smoothed)
        evidence.places[user] += 1
    return float(max(evidence.observations[user] / max(evidence.places[user], 1.0) - 1, 0.0))


@kernel
def forget(evidence: Evidence) -> None:
    kept, evidence.unforgotten = math.exp(-evidence.unforgotten), 0.0
    evidence.spilt *= kept
    for sums in evidence.weight, evidence.observations, evidence.places, evidence.scatter, evidence.excess_scatter:
        scale_values(sums, kept)
    for sums in evidence.leftover, evidence.score, evidence.direct, evidence.snr:
        scale_values(sums, kept)
    for antenna in range(len(evidence.score)):
        scale_values(evidence.information[antenna], kept)
    for guide in range(len(evidence.snr)):
        scale_values(evidence.ripple[guide], kept)
        scale_values(evidence.ripple_var[guide], kept)
