"""The track from delays: a constant-velocity Kalman filter for each user, fed by its fixes."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.gaussian import Gaussians, observe_repeat
from rx_pipeline.paths import X, Y
from rx_pipeline.sounding import ABSENT, OK, Soundings

SPEED = 2  # a state holds x and y, and from here on their speeds
STATE_SIZE = 4
AGILITY_M2_S3 = 2.0  # white acceleration's density: a walker turns round in about a second
BY_NOISE = 0.75  # of such a filter's settled variance, at the least; the rest is its lag
FIRST_SPEED_M_S = 3.0  # a new track's uncertainty
GATE = 23.0  # squared deviations; a true fix exceeds this once in 100,000
MOST_STRAYS = 4  # in a row; one more is a jump
COAST_S = 1.0
FORGOTTEN_S = 10.0  # by then a walker may be anywhere, and so large a variance would round a fix's away


class Tracks(Struct):
    def __init__(self, users: int) -> None:
        self.filters = Gaussians(users, STATE_SIZE, observations=SPEED)
        self.filters.design[:] = np.eye(SPEED, STATE_SIZE)
        self.alive = np.zeros(users, np.bool_)
        self.strays = np.zeros(users, np.int64)
        self.fixes = np.zeros(users, np.int64)  # since the track began
        self.began_s = np.zeros(users)
        self.unconfirmed = np.zeros(users, np.bool_)  # whether all its fixes were degraded
        self.unfed_s = np.zeros(users)  # time since the last accepted fix


@kernel
def follow(tracks: Tracks, latest: Soundings, user: int, repeats: float, held: bool) -> None:
    """`repeats` is how many fixes in a row share one error. A `held` track does without this one, while it can."""
    state, cov, elapsed_s = tracks.filters.mean[user], tracks.filters.cov[user], latest.elapsed_s[user]
    tracks.alive[user] &= 0 <= elapsed_s < FORGOTTEN_S
    if tracks.alive[user]:
        coast(state, cov, elapsed_s)
        tracks.unfed_s[user] += elapsed_s
    coasts = tracks.alive[user] and tracks.unfed_s[user] <= COAST_S
    if (held and coasts) or latest.fixes.status[user] == ABSENT:
        tracks.alive[user] = coasts
        return
    fix, fix_cov, is_ok = latest.fixes.pose[user], latest.fixes.cov[user], latest.fixes.status[user] == OK
    if is_ok and tracks.unconfirmed[user] and fix_cov[X, X] + fix_cov[Y, Y] < cov[X, X] + cov[Y, Y]:
        tracks.alive[user] = False  # degraded fixes may all have been at one wrong place
    if tracks.alive[user] and not _update(tracks.filters, user, fix, fix_cov, repeats):
        tracks.strays[user] += 1
        if tracks.strays[user] <= MOST_STRAYS and tracks.unfed_s[user] - elapsed_s <= COAST_S:
            return
        tracks.alive[user] = False
    if not tracks.alive[user]:
        _start(state, cov, fix, fix_cov)
        tracks.fixes[user], tracks.began_s[user], tracks.unconfirmed[user] = 0, latest.time_s[user], True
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
def coast(state: Array, cov: Array, step_s: float) -> None:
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
def _update(filters: Gaussians, user: int, fix: Array, fix_cov: Array, repeats: float) -> bool:
    for row in X, Y:
        filters.innovation[row] = fix[row] - filters.mean[user, row]
        for column in X, Y:
            filters.noise[row, column] = fix_cov[row, column]
    return observe_repeat(filters, user, SPEED, GATE, repeats)
