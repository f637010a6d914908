"""How far errors in the delays, which a fix knows nothing of, move that fix."""

import math

import numpy as np

from rx_pipeline.jit.compile import kernel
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


def make_sensitivity(setup: Setup) -> Sensitivity:
    slope, pull = np.zeros((2, POSE_SIZE))
    return Sensitivity(np.zeros(setup.antennas), slope, pull, *np.zeros((2, POSE_SIZE, POSE_SIZE)))


@kernel
def allow_for_errors(work: Sensitivity, frame: Frame, user: int) -> None:
    """Adds the square of the shift that `work.delay_error` causes to the fix's covariance."""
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
        for column in range(size):
            frame.fixes.cov[user, row, column] += inner(work.cov[row], work.pull) * inner(work.cov[column], work.pull)


@kernel
def allow_for_height(work: Sensitivity, frame: Frame, user: int) -> None:
    for antenna in range(frame.setup.antennas):
        trace(frame.setup, frame.fixes.pose[user], antenna, work.slope)
        work.delay_error[antenna] = work.slope[HEIGHT] * math.sqrt(frame.setup.height_var_m2)
    allow_for_errors(work, frame, user)
