"""The posterior mean and covariance of a pose, from a cloud of points that adapts to it.

Echoes only come late, so the likelihood falls steeply on one side and gently on the other. Its peak and
curvature would mislead. They serve only to bring a cloud that is far too wide, or far off, to the posterior.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import WIDTH, Array
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.locate.echoes.likelihood import EchoModel, weigh_poses
from rx_pipeline.locate.verdict import MOST_PENALTY, outside_penalty
from rx_pipeline.numerics.odds import to_probabilities
from rx_pipeline.numerics.small import cholesky, inner, invert_symmetric
from rx_pipeline.paths import POSE_SIZE, TIME, Setup, copy_pose
from rx_pipeline.sounding import Soundings

CLOUD_RADIUS = 3.0  # standard deviations
LEAST_POINTS = 2.5  # that share the weight; with fewer, their moments say little
STILL = 1.5  # standard deviations: a cloud that moves less has seen the posterior's bulk
MOST_SHRINKING, LONGEST_STEP = 5.0, 8.0  # of a step by the curvature, in standard deviations
EDGE_M = 0.5  # how softly the area's edge holds a cloud in
EDGE_SAMPLES = 1.0  # the same for the range of time offsets


class Cloud(Struct):
    """*Ball* coordinates are those in which the cloud has a covariance of one."""

    settled: bool = variable(start=False)

    def __init__(self, setup: Setup) -> None:
        size = setup.unknowns
        ball = _ball(size, points := size * WIDTH)
        squares = (ball[:, :, None] * ball[:, None] / 2).reshape(points, -1)
        parabola = np.linalg.pinv(np.column_stack([ball, squares, np.ones(points)]))
        self.pose = np.zeros(POSE_SIZE)  # the centre
        self.cov = np.zeros((POSE_SIZE, POSE_SIZE))
        self.root = np.zeros((size, size))  # of the covariance
        self.ball = ball  # (points, unknowns), spread evenly within `CLOUD_RADIUS`
        self.to_gradient = parabola[:size].copy()  # (unknowns, points): fits a parabola to the costs
        self.to_curvature = parabola[size:-1].reshape(size, size, points).copy()  # (unknowns, unknowns, points)
        self.point = np.zeros((points, POSE_SIZE))  # the ball, moved and stretched to fit
        self.drawn = np.zeros(POSE_SIZE)  # a pose
        self.cost = np.zeros(points)
        self.probability = np.zeros(points)
        self.gradient = np.zeros(size)  # from here on in ball coordinates
        self.curvature = np.zeros((size, size))
        self.curvature_root = np.zeros((size, size))
        self.mean = np.zeros(size)
        self.spread = np.zeros((size, size))


def _ball(dimensions: int, points: int) -> Array:
    """A sunflower's spiral, or its like in space, in pairs of opposite points."""
    index = np.arange(points // 2) + 0.5
    angle = index * math.pi * (5**0.5 - 1) / 2
    height = 2 * (index * 2**0.5 % 1) - 1 if dimensions == 3 else 0 * index
    direction = np.column_stack(
        [np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height]
    )
    half = direction[:, :dimensions] * ((index / len(index)) ** (1 / dimensions))[:, None]
    # So few points are not quite round, so they are given a ball's covariance.
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half) * (dimensions + 2)), half.T).T
    return np.ascontiguousarray(CLOUD_RADIUS * np.vstack([half, -half]))


@kernel
def move_cloud(cloud: Cloud, model: EchoModel, latest: Soundings, user: int) -> float:
    """One step towards the posterior's mean and covariance. Returns the negative log of the evidence."""
    size = len(cloud.mean)
    volume = cholesky(cloud.root, cloud.cov, size)
    for index in range(len(cloud.ball)):
        copy_pose(cloud.point[index], cloud.pose)
        for row in range(size):
            for column in range(row + 1):
                cloud.point[index, row] += cloud.root[row, column] * cloud.ball[index, column]
    weigh_poses(model, latest, user, cloud.point, cloud.cost)
    for index in range(len(cloud.ball)):
        cloud.cost[index] += _edge_penalty(latest.setup, cloud.point[index])
    cost = to_probabilities(cloud.probability, cloud.cost) - math.log(volume / len(cloud.ball))
    if not cost < np.inf:
        cloud.settled = False
        return np.inf
    well_spread = inner(cloud.probability, cloud.probability) * LEAST_POINTS < 1
    if well_spread or not _step_by_curvature(cloud):
        _take_moments(cloud)
    cloud.settled = well_spread and inner(cloud.mean, cloud.mean) < STILL**2
    _leave_ball(cloud)
    return cost


@inline
def _edge_penalty(setup: Setup, pose: Array) -> float:
    late = max(abs(pose[TIME]) - setup.offset_range, 0.0) / EDGE_SAMPLES
    return float(outside_penalty(setup, pose, EDGE_M**2, EDGE_M**2) + min(late**2 / 2, MOST_PENALTY))


@inline
def _take_moments(cloud: Cloud) -> None:
    size, ball = len(cloud.mean), cloud.ball
    for row in range(size):
        cloud.mean[row] = 0
        for index in range(len(cloud.ball)):
            cloud.mean[row] += cloud.probability[index] * ball[index, row]
    # A cloud that is still on its way is stretched the way it is going.
    arrived = 1.0 if inner(cloud.mean, cloud.mean) < STILL**2 else 0.5
    for row in range(size):
        for column in range(size):
            spread = 0.1 if row == column else 0.0  # each point stands for the space around it
            for index in range(len(cloud.ball)):
                spread += cloud.probability[index] * ball[index, row] * ball[index, column]
            cloud.spread[row, column] = spread - arrived * cloud.mean[row] * cloud.mean[column]


@inline
def _step_by_curvature(cloud: Cloud) -> bool:
    """Goes to the minimum of the parabola through the costs. Returns False if it has none."""
    size = len(cloud.mean)
    for row in range(size):
        cloud.gradient[row] = inner(cloud.to_gradient[row], cloud.cost)
        for column in range(size):
            cloud.curvature[row, column] = inner(cloud.to_curvature[row, column], cloud.cost)
        cloud.curvature[row, row] += 0.25  # it grows by two at most
    cholesky(cloud.curvature_root, cloud.curvature, size)
    for row in range(size):
        if not cloud.curvature_root[row, row] > 0.4:
            return False
    invert_symmetric(cloud.spread, cloud.curvature, size)
    for row in range(size):
        cloud.mean[row] = -inner(cloud.spread[row], cloud.gradient)
    share = min(1.0, LONGEST_STEP / math.sqrt(inner(cloud.mean, cloud.mean) + 1e-30))
    for row in range(size):
        cloud.mean[row] *= share
    for row in range(size):
        for column in range(size):
            doubt = cloud.mean[row] * cloud.mean[column] + (1.0 if row == column else 0.0)
            cloud.spread[row, column] += doubt / MOST_SHRINKING**2
    return True


@inline
def _leave_ball(cloud: Cloud) -> None:
    size, root = len(cloud.mean), cloud.root
    for row in range(size):
        cloud.pose[row] += inner(root[row], cloud.mean)
        for column in range(size):
            cloud.cov[row, column] = 0
            for left in range(size):
                cloud.cov[row, column] += root[row, left] * inner(cloud.spread[left], root[column])


@inline
def draw_pose(cloud: Cloud, number: int) -> None:
    """Sets `cloud.drawn` to one of a sequence of poses that has the cloud's mean and covariance."""
    size, point = len(cloud.mean), cloud.drawn
    cholesky(cloud.root, cloud.cov, size)
    copy_pose(point, cloud.pose)
    for row in range(size):
        point[row] += (
            inner(cloud.root[row], cloud.ball[number % (len(cloud.ball) - 1)]) * math.sqrt(size + 2) / CLOUD_RADIUS
        )
