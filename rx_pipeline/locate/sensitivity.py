"""How far errors in the delays, which a fix knows nothing of, move that fix."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.linalg import power
from rx_pipeline.numerics.small import inner, invert_symmetric
from rx_pipeline.paths import HEIGHT, POSE_SIZE, Setup, trace
from rx_pipeline.sounding import Soundings


class Sensitivity(Struct):
    def __init__(self, setup: Setup) -> None:
        self.delay_error = np.zeros(setup.antennas)  # the input
        self.slope, self.pull = np.zeros((2, POSE_SIZE))
        self.information, self.cov = np.zeros((2, POSE_SIZE, POSE_SIZE))
        self.shift = np.zeros(POSE_SIZE)  # the output


@kernel
def find_shift(work: Sensitivity, latest: Soundings, user: int, pose: Array, by_power: bool) -> None:
    """Also fills `cov`: the pose's, if each delay has a variance of one, or one over its path's SNR."""
    setup, slope, size = latest.setup, work.slope, latest.setup.unknowns
    for row in range(size):
        work.pull[row] = 0
        for column in range(size):
            work.information[row, column] = setup.prior[row] if row == column else 0
    for antenna in range(setup.antennas):
        trace(setup, pose, antenna, slope)
        weight = power(latest.fixes.gain[user, antenna]) * setup.used / latest.message_var[user] if by_power else 1.0
        for row in range(size):
            work.pull[row] += weight * slope[row] * work.delay_error[antenna]
            for column in range(size):
                work.information[row, column] += weight * slope[row] * slope[column]
    invert_symmetric(work.cov, work.information, size)
    for row in range(size):
        work.shift[row] = inner(work.cov[row], work.pull)


@kernel
def find_dilution(work: Sensitivity, setup: Setup, pose: Array, survey_var_m2: float, dilution: Array) -> None:
    """A pose's covariance for each square metre of the antennas' variance. An unknown height makes it far larger."""
    slope, size = work.slope, setup.axes
    for row in range(size):
        for column in range(size):
            work.information[row, column] = setup.prior[row] * survey_var_m2 * (row == column)
    for antenna in range(setup.antennas):
        trace(setup, pose, antenna, slope)
        for row in range(size):
            for column in range(size):
                work.information[row, column] += slope[row] * slope[column] / setup.samples_per_m**2
    invert_symmetric(dilution, work.information, size)


@inline
def find_height_shift(work: Sensitivity, latest: Soundings, user: int, pose: Array, by_power: bool) -> None:
    """For a user who is a metre higher than the fix takes it to be."""
    for antenna in range(latest.setup.antennas):
        trace(latest.setup, pose, antenna, work.slope)
        work.delay_error[antenna] = work.slope[HEIGHT]
    find_shift(work, latest, user, pose, by_power)
