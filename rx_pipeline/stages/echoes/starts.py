"""Where in the area a cloud is worth starting."""

import numpy as np

from rx_pipeline.jit.compile import inline
from rx_pipeline.jit.lanes import WIDTH, Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.small import invert_symmetric
from rx_pipeline.stages.echoes.cloud import CLOUD_RADIUS, Cloud
from rx_pipeline.stages.frame import Frame
from rx_pipeline.stages.locate.search import Grid, Search, make_search, scan_area, take_peak
from rx_pipeline.stages.setup import POSE_SIZE, Setup, copy_pose, prior_information, time_slope, trace

STARTS = 4 * WIDTH
LAST_FIX, BY_DELAYS, FIRST_PEAK = range(3)  # the order of the starts
FIRST_SPREAD = 0.25  # samples, on each path


class Starts(Struct):
    search: Search
    pose: Array  # (starts, POSE_SIZE)
    cost: Array  # infinite once a start is used up
    information: Array  # of a new cloud


def make_starts(setup: Setup, grid: Grid) -> Starts:
    return Starts(
        make_search(setup, grid), np.zeros((STARTS, POSE_SIZE)), np.zeros(STARTS), np.zeros((POSE_SIZE, POSE_SIZE))
    )


@inline
def propose_starts(starts: Starts, frame: Frame, user: int, last_pose: Array) -> None:
    peaks_left = scan_area(starts.search, frame.setup, frame.extrinsic.channel[user])
    copy_pose(starts.pose[LAST_FIX], last_pose)
    for index in range(BY_DELAYS, STARTS):
        copy_pose(starts.pose[index], frame.fixes.pose[user])
        if index >= FIRST_PEAK and peaks_left > 0:
            take_peak(starts.search, peaks_left, starts.pose[index])
            peaks_left -= 1


@inline
def take_start(starts: Starts, cloud: Cloud, setup: Setup) -> float:
    """Puts the cloud on the best start left, strikes out those that it covers, and returns the start's cost."""
    best = 0
    for index in range(STARTS):
        if starts.cost[index] < starts.cost[best]:
            best = index
    cost, information = float(starts.cost[best]), starts.information
    copy_pose(cloud.pose, starts.pose[best])
    for row in range(POSE_SIZE):
        for column in range(POSE_SIZE):
            information[row, column] = prior_information(setup, row) if row == column else 0
    for antenna in range(setup.antennas):
        _, by_x, by_y = trace(setup, cloud.pose, antenna)
        slope = by_x, by_y, time_slope(setup)
        for row in range(POSE_SIZE):
            for column in range(POSE_SIZE):
                information[row, column] += slope[row] * slope[column] / (FIRST_SPREAD**2 * setup.antennas / 3)
    for index in range(STARTS):
        squared, start = 0.0, starts.pose[index]
        for row in range(POSE_SIZE):
            for column in range(POSE_SIZE):
                squared += (
                    information[row, column] * (start[row] - cloud.pose[row]) * (start[column] - cloud.pose[column])
                )
        if squared < CLOUD_RADIUS**2:
            starts.cost[index] = np.inf
    invert_symmetric(cloud.cov, information, POSE_SIZE)
    return cost
