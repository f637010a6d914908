"""The posterior mean and covariance of a pose, from a cloud of points that adapts to it.

Echoes only come late, so the likelihood falls steeply on one side and gently on the other. Its peak and
curvature would mislead.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import WIDTH, Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.odds import to_probabilities
from rx_pipeline.numerics.small import cholesky
from rx_pipeline.stages.echoes.likelihood import EchoModel, weigh_poses
from rx_pipeline.stages.frame import Frame
from rx_pipeline.stages.setup import POSE_SIZE, Setup, copy_pose

POINTS = 4 * WIDTH
CLOUD_RADIUS = 3.0  # standard deviations


class Cloud(Struct):
    pose: Array  # the centre
    cov: Array
    root: Array  # of the covariance
    old_pose: Array  # the centre before the last move
    ball: Array  # (points, POSE_SIZE), spread evenly within `CLOUD_RADIUS`
    point: Array  # the ball, moved and stretched to fit
    cost: Array  # (points,)
    probability: Array


def make_cloud(setup: Setup) -> Cloud:
    return Cloud(
        pose=np.zeros(POSE_SIZE),
        cov=np.zeros((POSE_SIZE, POSE_SIZE)),
        root=np.zeros((POSE_SIZE, POSE_SIZE)),
        old_pose=np.zeros(POSE_SIZE),
        ball=_ball(setup.unknowns),
        point=np.zeros((POINTS, POSE_SIZE)),
        cost=np.zeros(POINTS),
        probability=np.zeros(POINTS),
    )


def _ball(dimensions: int) -> Array:
    """A sunflower's spiral, or its like in space, in pairs of opposite points."""
    index = np.arange(POINTS // 2) + 0.5
    angle, height = index * math.pi * (5**0.5 - 1) / 2, (2 * (index * 2**0.5 % 1) - 1) * (dimensions - 2)
    direction = np.column_stack([np.cos(angle), np.sin(angle), height / np.sqrt(1 - height**2)])
    half = direction * (np.sqrt(1 - height**2) * CLOUD_RADIUS * (index / len(index)) ** (1 / dimensions))[:, None]
    return np.vstack([half, -half])


@kernel
def move_cloud(cloud: Cloud, model: EchoModel, frame: Frame, user: int, room: Array, exploring: bool) -> float:
    """Moves the cloud to the posterior's mean and covariance. Returns the negative log of the evidence."""
    unknowns = frame.setup.unknowns
    volume = cholesky(cloud.root, cloud.cov, unknowns)
    for index in range(POINTS):
        copy_pose(cloud.point[index], cloud.pose)
        for row in range(unknowns):
            for column in range(row + 1):
                cloud.point[index, row] += cloud.root[row, column] * cloud.ball[index, column]
    weigh_poses(model, frame, user, room, cloud.point, cloud.cost)
    cost = to_probabilities(cloud.probability, cloud.cost) - math.log(volume)
    for row in range(POSE_SIZE):
        cloud.old_pose[row], cloud.pose[row] = cloud.pose[row], 0
        for index in range(POINTS):
            cloud.pose[row] += cloud.probability[index] * cloud.point[index, row]
    # Spread about the old centre stretches the cloud the way it is going.
    centre = cloud.old_pose if exploring else cloud.pose
    for row in range(unknowns):
        for column in range(unknowns):
            spread = 0.1 * cloud.cov[row, column]  # each point stands for the space around it
            for index in range(POINTS):
                point = cloud.point[index]
                spread += cloud.probability[index] * (point[row] - centre[row]) * (point[column] - centre[column])
            cloud.cov[row, column] = spread
    return cost
