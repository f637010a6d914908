"""The track from delays: a constant-velocity Kalman filter for each user, fed by its fixes."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.stages.frame import ABSENT, OK, Frame
from rx_pipeline.stages.setup import X, Y, squared_deviations

SPEED = 2  # a state holds x and y, and from here on their speeds
STATE_SIZE = 4
AGILITY_M2_S3 = 2.0  # white acceleration's density: a walker turns round in about a second
FIRST_SPEED_M_S = 3.0  # a new track's uncertainty
GATE = 23.0  # squared deviations; a true fix exceeds this once in 100,000
MOST_STRAYS = 4  # in a row; one more is a jump
COAST_S = 1.0


class Tracks(Struct):
    alive: Array  # (users,)
    state: Array  # (users, STATE_SIZE)
    cov: Array  # (users, STATE_SIZE, STATE_SIZE)
    strays: Array
    fixes: Array  # since the track began
    unconfirmed: Array  # whether all its fixes were degraded
    unfed_s: Array  # time since the last accepted fix
    innovation_cov: Array
    cross: Array  # the state's covariance with the position


def make_tracks(users: int) -> Tracks:
    return Tracks(
        alive=np.zeros(users, np.bool_),
        state=np.zeros((users, STATE_SIZE)),
        cov=np.zeros((users, STATE_SIZE, STATE_SIZE)),
        strays=np.zeros(users, np.int64),
        fixes=np.zeros(users, np.int64),
        unconfirmed=np.zeros(users, np.bool_),
        unfed_s=np.zeros(users),
        innovation_cov=np.zeros((SPEED, SPEED)),
        cross=np.zeros((STATE_SIZE, SPEED)),
    )


@kernel
def follow(tracks: Tracks, frame: Frame, repeats: float) -> None:
    """`repeats` is how many frames in a row share one error."""
    elapsed_s = frame.elapsed_s
    for user in range(len(tracks.alive)):
        tracks.alive[user] &= elapsed_s >= 0
        if tracks.alive[user]:
            _predict(tracks.state[user], tracks.cov[user], elapsed_s)
            tracks.unfed_s[user] += elapsed_s
        if frame.fixes.status[user] == ABSENT:
            tracks.alive[user] &= tracks.unfed_s[user] <= COAST_S
            continue
        fix, fix_cov = frame.fixes.pose[user], frame.fixes.cov[user]
        is_ok, cov = frame.fixes.status[user] == OK, tracks.cov[user]
        if is_ok and tracks.unconfirmed[user] and fix_cov[X, X] + fix_cov[Y, Y] < cov[X, X] + cov[Y, Y]:
            tracks.alive[user] = False  # degraded fixes may all have been at one wrong place
        if tracks.alive[user] and not _update(tracks, user, fix, fix_cov, repeats):
            tracks.strays[user] += 1
            if tracks.strays[user] <= MOST_STRAYS and tracks.unfed_s[user] - elapsed_s <= COAST_S:
                continue
            tracks.alive[user] = False
        if not tracks.alive[user]:
            _start(tracks.state[user], cov, fix, fix_cov)
            tracks.fixes[user], tracks.unconfirmed[user] = 0, True
        tracks.unconfirmed[user] &= not is_ok
        tracks.fixes[user] += 1
        tracks.alive[user], tracks.strays[user], tracks.unfed_s[user] = True, 0, 0


@inline
def _start(state: Array, cov: Array, fix: Array, fix_cov: Array) -> None:
    for row in X, Y:
        state[row], state[row + SPEED] = fix[row], 0
        for column in X, Y:
            cov[row, column] = fix_cov[row, column]
            cov[row, column + SPEED] = cov[row + SPEED, column] = 0
            cov[row + SPEED, column + SPEED] = FIRST_SPEED_M_S**2 if row == column else 0


@inline
def _predict(state: Array, cov: Array, step_s: float) -> None:
    for axis in X, Y:
        state[axis] += step_s * state[axis + SPEED]
        for other in range(STATE_SIZE):
            cov[axis, other] += step_s * cov[axis + SPEED, other]
    for axis in X, Y:
        for other in range(STATE_SIZE):
            cov[other, axis] += step_s * cov[other, axis + SPEED]
        cov[axis, axis] += AGILITY_M2_S3 * step_s**3 / 3
        cov[axis, axis + SPEED] += AGILITY_M2_S3 * step_s**2 / 2
        cov[axis + SPEED, axis] += AGILITY_M2_S3 * step_s**2 / 2
        cov[axis + SPEED, axis + SPEED] += AGILITY_M2_S3 * step_s


@inline
def _update(tracks: Tracks, user: int, fix: Array, fix_cov: Array, repeats: float) -> bool:
    """Returns False, and changes nothing, for a fix outside the gate."""
    state, cov, both, cross = tracks.state[user], tracks.cov[user], tracks.innovation_cov, tracks.cross
    for row in X, Y:
        for column in X, Y:
            both[row, column] = cov[row, column] + fix_cov[row, column]
    east, north = fix[X] - state[X], fix[Y] - state[Y]
    if not squared_deviations(both, east, north) <= GATE:
        return False
    for row in X, Y:
        for column in X, Y:
            both[row, column] += fix_cov[row, column] * (repeats - 1)
    scale = 1 / (both[X, X] * both[Y, Y] - both[X, Y] ** 2)
    for row in range(STATE_SIZE):
        cross[row, X], cross[row, Y] = cov[row, X], cov[row, Y]
    for row in range(STATE_SIZE):
        by_east = (cross[row, X] * both[Y, Y] - cross[row, Y] * both[X, Y]) * scale
        by_north = (cross[row, Y] * both[X, X] - cross[row, X] * both[X, Y]) * scale
        state[row] += by_east * east + by_north * north
        for column in range(row + 1):
            cov[row, column] -= by_east * cross[column, X] + by_north * cross[column, Y]
            cov[column, row] = cov[row, column]
    return True
