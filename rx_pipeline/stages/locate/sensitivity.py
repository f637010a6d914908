"""How far errors in the delays, which a fix knows nothing of, move that fix."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.linalg import power
from rx_pipeline.numerics.small import inner, invert_symmetric
from rx_pipeline.stages.frame import Frame, message_var
from rx_pipeline.stages.setup import HEIGHT, POSE_SIZE, Setup, trace


class Sensitivity(Struct):
    delay_error: Array  # (antennas,): the input
    slope: Array  # (POSE_SIZE,): of one delay
    pull: Array
    information: Array  # with each delay weighted by its path's power
    cov: Array
    shift: Array  # (POSE_SIZE,): the output


def make_sensitivity(setup: Setup) -> Sensitivity:
    (slope, pull, shift), (information, cov) = np.zeros((3, POSE_SIZE)), np.zeros((2, POSE_SIZE, POSE_SIZE))
    return Sensitivity(np.zeros(setup.antennas), slope, pull, information, cov, shift)


@kernel
def find_shift(work: Sensitivity, frame: Frame, user: int) -> None:
    setup, slope, size = frame.setup, work.slope, frame.setup.unknowns
    for row in range(size):
        work.pull[row] = 0
        for column in range(size):
            work.information[row, column] = setup.prior[row] if row == column else 0
    for antenna in range(setup.antennas):
        trace(setup, frame.fixes.pose[user], antenna, slope)
        weight = power(frame.fixes.gain[user, antenna]) * setup.used / message_var(frame, user)
        for row in range(size):
            work.pull[row] += weight * slope[row] * work.delay_error[antenna]
            for column in range(size):
                work.information[row, column] += weight * slope[row] * slope[column]
    invert_symmetric(work.cov, work.information, size)
    for row in range(size):
        work.shift[row] = inner(work.cov[row], work.pull)


@inline
def find_height_shift(work: Sensitivity, frame: Frame, user: int) -> None:
    """For a user who is a metre higher than the fix takes it to be."""
    for antenna in range(frame.setup.antennas):
        trace(frame.setup, frame.fixes.pose[user], antenna, work.slope)
        work.delay_error[antenna] = work.slope[HEIGHT]
    find_shift(work, frame, user)


@inline
def allow_for_shift(work: Sensitivity, frame: Frame, user: int, variance: float) -> None:
    """Adds the last shift's square, times a variance, to the fix's covariance."""
    for row in range(POSE_SIZE):
        for column in range(POSE_SIZE):
            frame.fixes.cov[user, row, column] += work.shift[row] * work.shift[column] * variance
