"""A constant-velocity Kalman filter for each user, fed by its fixes and their covariances."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.stages.frame import ABSENT, Frame
from rx_pipeline.stages.locate.verdict import squared_deviations

AGILITY_M2_S3 = 2.0  # white acceleration's density: a walker turns round in about a second
FIRST_SPEED_M_S = 10.0  # a new track's uncertainty
GATE = 23.0  # squared deviations; a true fix exceeds this once in 100,000
MOST_STRAYS = 4  # in a row; one more is a jump
COAST_S = 1.0


class Tracks(Struct):
    alive: Array  # (users,)
    state: Array  # (users, 4): x, y and their speeds
    cov: Array  # (users, 4, 4)
    strays: Array
    unfed_s: Array  # time since the last accepted fix
    innovation_cov: Array  # from here on scratch
    cross: Array


def make_tracks(users: int) -> Tracks:
    return Tracks(
        alive=np.zeros(users, np.bool_),
        state=np.zeros((users, 4)),
        cov=np.zeros((users, 4, 4)),
        strays=np.zeros(users, np.int64),
        unfed_s=np.zeros(users),
        innovation_cov=np.zeros((2, 2)),
        cross=np.zeros((4, 2)),
    )


@kernel
def follow(tracks: Tracks, frame: Frame, elapsed_s: float) -> None:
    for user in range(len(tracks.alive)):
        tracks.alive[user] &= elapsed_s >= 0
        if tracks.alive[user]:
            _predict(tracks.state[user], tracks.cov[user], elapsed_s)
            tracks.unfed_s[user] += elapsed_s
        if frame.fixes.status[user] == ABSENT:
            tracks.alive[user] &= tracks.unfed_s[user] <= COAST_S
            continue
        fix, fix_cov = frame.fixes.pose[user], frame.fixes.cov[user]
        if tracks.alive[user] and not _update(tracks, user, fix, fix_cov):
            tracks.strays[user] += 1
            if tracks.strays[user] <= MOST_STRAYS and tracks.unfed_s[user] - elapsed_s <= COAST_S:
                continue
            tracks.alive[user] = False
        if not tracks.alive[user]:
            _start(tracks.state[user], tracks.cov[user], fix, fix_cov)
        tracks.alive[user], tracks.strays[user], tracks.unfed_s[user] = True, 0, 0


@inline
def _start(state: Array, cov: Array, fix: Array, fix_cov: Array) -> None:
    for row in range(2):
        state[row], state[row + 2] = fix[row], 0
        for column in range(2):
            cov[row, column] = fix_cov[row, column]
            cov[row, column + 2] = cov[row + 2, column] = 0
            cov[row + 2, column + 2] = FIRST_SPEED_M_S**2 * (row == column)


@inline
def _predict(state: Array, cov: Array, step_s: float) -> None:
    for axis in range(2):
        state[axis] += step_s * state[axis + 2]
        for other in range(4):
            cov[axis, other] += step_s * cov[axis + 2, other]
    for axis in range(2):
        for other in range(4):
            cov[other, axis] += step_s * cov[other, axis + 2]
        cov[axis, axis] += AGILITY_M2_S3 * step_s**3 / 3
        cov[axis, axis + 2] += AGILITY_M2_S3 * step_s**2 / 2
        cov[axis + 2, axis] += AGILITY_M2_S3 * step_s**2 / 2
        cov[axis + 2, axis + 2] += AGILITY_M2_S3 * step_s


@inline
def _update(tracks: Tracks, user: int, fix: Array, fix_cov: Array) -> bool:
    """Returns False, and changes nothing, for a fix outside the gate."""
    state, cov, both, cross = tracks.state[user], tracks.cov[user], tracks.innovation_cov, tracks.cross
    for row in range(2):
        for column in range(2):
            both[row, column] = cov[row, column] + fix_cov[row, column]
    east, north = fix[0] - state[0], fix[1] - state[1]
    if not squared_deviations(both, east, north) <= GATE:
        return False
    scale = 1 / (both[0, 0] * both[1, 1] - both[0, 1] ** 2)
    for row in range(4):
        cross[row, 0], cross[row, 1] = cov[row, 0], cov[row, 1]
    for row in range(4):
        by_east = (cross[row, 0] * both[1, 1] - cross[row, 1] * both[0, 1]) * scale
        by_north = (cross[row, 1] * both[0, 0] - cross[row, 0] * both[0, 1]) * scale
        state[row] += by_east * east + by_north * north
        for column in range(row + 1):
            cov[row, column] -= by_east * cross[column, 0] + by_north * cross[column, 1]
            cov[column, row] = cov[row, column]
    return True
