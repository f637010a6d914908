"""What ties the carrier-phase filter to the site: its start, the fixes, and a walker's steady height."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.numerics.gaussian import clear_observations, observe
from rx_pipeline.numerics.linalg import clear
from rx_pipeline.numerics.small import inner, scale_values
from rx_pipeline.stages.frame import Frame
from rx_pipeline.stages.locate.sensitivity import Sensitivity, find_height_shift
from rx_pipeline.stages.setup import HEIGHT, TIME, X, Y, Z
from rx_pipeline.stages.track.kalman import SPEED, Tracks
from rx_pipeline.stages.track.state import (
    DRIFT,
    FIX_ERROR,
    MEAN_HEIGHT,
    OFFSET,
    PLACE,
    USERS_PHASE_RAD2,
    VELOCITY,
    PhaseFilters,
)

BOB_M, HEIGHT_EVERY_S = 0.05, 0.02  # the height is observed to be its mean, this well and this often
LEAST_HEIGHT_VAR_M2 = 0.02**2  # of the mean height
FIRST_SPEED_VAR, FIRST_CLIMB_M_S = 0.5**2, 0.3
FIRST_SPIN_RAD_S = 100.0
FIRST_DRIFT = 1e-4  # of the sample clock
FIX_GATE = 25.0  # squared standard deviations


@kernel
def start_filter(
    work: PhaseFilters, tracks: Tracks, frame: Frame, user: int, lasting: Array, sample_rate_hz: float
) -> None:
    """From the track of the delays, whose error is the fixes' lasting one and a little more."""
    setup, mean, cov = frame.setup, work.filters.mean[user], work.filters.cov[user]
    work.unwalked[user] = 1
    for row in range(len(mean)):
        mean[row] = 0
        clear(work.filters.cov_rows[user, row])
    for row in range(setup.unknowns):
        own = OFFSET if row == TIME else PLACE + row
        for column in range(setup.unknowns):
            other = OFFSET if column == TIME else PLACE + column
            cov[own, other] = lasting[row, column] + frame.fixes.cov[user, row, column]
            cov[FIX_ERROR + row, FIX_ERROR + column] = lasting[row, column]
            cov[own, FIX_ERROR + column] = cov[FIX_ERROR + column, own] = -lasting[row, column]
    for axis in X, Y:
        mean[PLACE + axis], mean[VELOCITY + axis] = tracks.state[user, axis], tracks.state[user, SPEED + axis]
        cov[VELOCITY + axis, VELOCITY + axis] = FIRST_SPEED_VAR
    height, height_var = PLACE + Z, max(setup.height_var_m2, LEAST_HEIGHT_VAR_M2)
    cov[MEAN_HEIGHT, MEAN_HEIGHT] = cov[MEAN_HEIGHT, height] = cov[height, MEAN_HEIGHT] = height_var
    cov[height, height], cov[VELOCITY + Z, VELOCITY + Z] = height_var + BOB_M**2, FIRST_CLIMB_M_S**2
    if setup.unknowns > TIME:
        mean[OFFSET], cov[DRIFT, DRIFT] = frame.fixes.pose[user, TIME], (FIRST_DRIFT * sample_rate_hz) ** 2
    for spin in range(work.first_spin, work.first_phase):
        cov[spin, spin] = FIRST_SPIN_RAD_S**2
    for entry in range(work.first_phase, len(mean)):
        cov[entry, entry] = USERS_PHASE_RAD2 if entry < work.first_echo else work.echo_var


@kernel
def observe_fix(work: PhaseFilters, sensitivity: Sensitivity, frame: Frame, user: int, repeats: float) -> bool:
    """Returns False, and changes nothing, for a fix outside the gate.

    `repeats` is how many fixes in a row share their passing error.
    """
    filters, mean, pose, size = work.filters, work.filters.mean[user], frame.fixes.pose[user], frame.setup.unknowns
    find_height_shift(sensitivity, frame, user)
    clear_observations(filters, size)
    for row in range(size):
        design = filters.design[row]
        design[OFFSET if row == TIME else PLACE + row] = design[FIX_ERROR + row] = 1
        design[PLACE + Z] = sensitivity.shift[row]
        filters.innovation[row] = pose[row] + sensitivity.shift[row] * pose[HEIGHT] - inner(design, mean)
        for column in range(size):
            filters.noise[row, column] = frame.fixes.cov[user, row, column]
    if not observe(filters, user, size, gate=-1.0) < FIX_GATE:
        if not (size > TIME and filters.whitened[X] ** 2 + filters.whitened[Y] ** 2 < FIX_GATE / 4):
            return False
        filters.cov[user, OFFSET, OFFSET] += (
            filters.innovation[TIME] ** 2
        )  # the place is right, so the clock has jumped
    for row in range(size):
        scale_values(filters.noise[row], repeats)
    observe(filters, user, size, gate=np.inf)
    return True


@inline
def observe_height(work: PhaseFilters, user: int) -> None:
    filters = work.filters
    clear_observations(filters, 1)
    filters.design[0, PLACE + Z], filters.design[0, MEAN_HEIGHT], filters.noise[0, 0] = 1, -1, BOB_M**2
    filters.innovation[0] = -inner(filters.design[0], filters.mean[user])
    observe(filters, user, count=1, gate=np.inf)
