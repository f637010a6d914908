"""Where in the area a cloud is worth starting."""

import math

import numpy as np

from rx_pipeline.jit.compile import inline
from rx_pipeline.jit.lanes import WIDTH
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.echoes.cloud import CLOUD_RADIUS, Cloud
from rx_pipeline.locate.echoes.likelihood import EARLY, EchoModel, mix_spectra, weigh_poses
from rx_pipeline.locate.search import Grid, Search, scan_area, take_peak
from rx_pipeline.numerics.small import invert_symmetric, squared_distance
from rx_pipeline.paths import POSE_SIZE, Setup, copy_pose, trace
from rx_pipeline.sounding import Soundings

STARTS = 4 * WIDTH
FIRST_SPREAD = 0.25  # samples, on each path


class Starts(Struct):
    def __init__(self, setup: Setup, grid: Grid) -> None:
        self.search = Search(setup, grid, offset_step=round(2 * FIRST_SPREAD * WIDTH))
        self.pose = np.zeros((STARTS, POSE_SIZE))
        self.cost = np.zeros(STARTS)  # infinite once a start is used up
        # (subcarriers,): the Fourier transform of a start's error on each delay.
        self.spread = 1 / (1 + (math.tau * np.arange(setup.subcarriers) / setup.subcarriers * FIRST_SPREAD) ** 2 / 2)
        self.slope = np.zeros(POSE_SIZE)  # of one delay
        self.information = np.zeros((POSE_SIZE, POSE_SIZE))  # of a new cloud


@inline
def propose_starts(starts: Starts, model: EchoModel, latest: Soundings, user: int) -> None:
    """The grid's highest peaks, ranked by an echo model that forgives their being half a cell off."""
    peaks = scan_area(starts.search, latest.setup, latest.message[user])
    for index in range(min(peaks, STARTS)):
        take_peak(starts.search, peaks - index, starts.pose[index])
    for lag in range(len(starts.spread)):
        model.spectrum[EARLY, lag] *= starts.spread[lag]
    weigh_poses(model, latest, user, starts.pose, starts.cost)
    mix_spectra(model)
    for index in range(peaks, STARTS):
        starts.cost[index] = np.inf


@inline
def take_start(starts: Starts, cloud: Cloud, setup: Setup) -> float:
    """Puts the cloud on the best start left, strikes out those that it covers, and returns the start's cost."""
    best, size, information, slope = 0, setup.unknowns, starts.information, starts.slope
    for index in range(STARTS):
        if starts.cost[index] < starts.cost[best]:
            best = index
    cost = float(starts.cost[best])
    copy_pose(cloud.pose, starts.pose[best])
    for row in range(size):
        for column in range(size):
            information[row, column] = setup.samples_per_unit[row] ** 2 if row == column else 0
    for antenna in range(setup.antennas):
        trace(setup, cloud.pose, antenna, slope)
        for row in range(size):
            for column in range(size):
                information[row, column] += slope[row] * slope[column] / (FIRST_SPREAD**2 * setup.antennas / 3)
    for index in range(STARTS):
        if squared_distance(information, starts.pose[index], cloud.pose, size) < CLOUD_RADIUS**2:
            starts.cost[index] = np.inf
    invert_symmetric(cloud.cov, information, size)
    return cost
