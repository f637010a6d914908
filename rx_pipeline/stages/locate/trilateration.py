"""A position from a user's delays: match them to antennas, solve weighted least squares, and repeat."""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.assignment import Assignment, assign, make_assignment
from rx_pipeline.stages.frame import ABSENT, Frame
from rx_pipeline.stages.setup import Site, antenna_count, copy_pose, trace

MOST_STEPS = 20
LONGEST_STEP = 2.0  # samples
STILL_THERE = 0.3  # samples: delays this close to the last fix's keep it as the start


class Trilateration(Struct):
    pose: Array  # (3,): the output
    cov: Array  # (3, 3)
    worst_error: Array  # (1,): the furthest that a delay lies from its prediction
    line_of: Array  # (antennas,): the line matched to each
    predicted: Array  # (antennas, 4): derivatives of the delay by the pose, then the delay
    assignment: Assignment
    tolerance: float  # on a step, in samples


def make_trilateration(site: Site, refined: bool) -> Trilateration:
    antennas = len(site.guide_delay)
    return Trilateration(
        pose=np.zeros(3),
        cov=np.zeros((3, 3)),
        worst_error=np.zeros(1),
        line_of=np.zeros(antennas, np.int64),
        predicted=np.zeros((antennas, 4)),
        assignment=make_assignment(site.most_antennas),
        tolerance=0.1 if refined else 1e-5,
    )


@kernel
def trilaterate(work: Trilateration, frame: Frame, user: int) -> None:
    """Starts at the last fix if the delays are still its own, and else in the middle of the area."""
    site = frame.site
    copy_pose(work.pose, frame.fixes.pose[user])
    mismatch = _predict(work, frame, user)
    if frame.fixes.status[user] == ABSENT or mismatch > STILL_THERE**2:
        for axis in range(2):  # a little off centre, where a symmetric site's gradient would vanish
            work.pose[axis] = 0.49 * site.area_m[0, axis] + 0.51 * site.area_m[1, axis]
        work.pose[2] = 0
        mismatch = _predict(work, frame, user) + site.span**2
    for _ in range(MOST_STEPS):
        for guide in range(site.guides):
            _match(work, frame, user, guide, mismatch + STILL_THERE**2)
        if _step(work, frame, user) < work.tolerance:
            break
        mismatch = _predict(work, frame, user)


@kernel
def _predict(work: Trilateration, frame: Frame, user: int) -> float:
    """Linearises the delays at the pose. Returns the mean squared distance from each to the nearest line."""
    site, mismatch = frame.site, 0.0
    for guide in range(site.guides):
        first, end = site.first_antenna[guide], site.first_antenna[guide + 1]
        for antenna in range(first, end):
            delay, by_x, by_y = trace(site, work.pose, antenna)
            row, nearest = work.predicted[antenna], np.inf
            row[0], row[1], row[2], row[3] = by_x, by_y, site.unknowns - 2, delay
            for line in range(first, end):
                nearest = min(nearest, (frame.lines.delay[user, line] - delay) ** 2)
            mismatch += nearest
    return mismatch / len(work.line_of)


@inline
def _match(work: Trilateration, frame: Frame, user: int, guide: int, scale: float) -> None:
    """The cost is quadratic while the pose is far off, and forgives a stray line once it is near."""
    first, count = frame.site.first_antenna[guide], antenna_count(frame.site, guide)
    cost, in_order = work.assignment.cost, True
    for line in range(count):
        work.line_of[first + line] = first + line
        for antenna in range(count):
            cost[line, antenna] = (frame.lines.delay[user, first + line] - work.predicted[first + antenna, 3]) ** 2
        for antenna in range(count):
            in_order &= cost[line, line] <= cost[line, antenna]
    if in_order:  # as lines that follow a user are: no other matching can be cheaper
        return
    for line in range(count):
        for antenna in range(count):
            cost[line, antenna] = math.log(1 + cost[line, antenna] / scale)
    assign(work.assignment, count)
    for antenna in range(count):
        work.line_of[first + antenna] = first + work.assignment.row_of[antenna]


@inline
def _step(work: Trilateration, frame: Frame, user: int) -> float:
    """Moves the pose to the linearised delays' best fit. Returns the step's length in samples."""
    site, information = frame.site, work.cov
    for row in range(3):
        for column in range(3):
            information[row, column] = prior_information(site, row) if row == column else 0
    east = north = late = work.worst_error[0] = 0.0
    for antenna in range(len(work.line_of)):
        line, predicted = work.line_of[antenna], work.predicted[antenna]
        weight = 1 / frame.lines.delay_var[user, line]
        error = frame.lines.delay[user, line] - predicted[3]
        pull, work.worst_error[0] = weight * error, max(work.worst_error[0], abs(error))
        east, north, late = (
            east + pull * predicted[0],
            north + pull * predicted[1],
            late + pull * predicted[2],
        )
        for row in range(3):
            for column in range(3):
                information[row, column] += weight * predicted[row] * predicted[column]
    invert_symmetric(information)
    cov = information
    x = cov[0, 0] * east + cov[0, 1] * north + cov[0, 2] * late
    y = cov[1, 0] * east + cov[1, 1] * north + cov[1, 2] * late
    offset = cov[2, 0] * east + cov[2, 1] * north + cov[2, 2] * late
    length = math.sqrt((x * x + y * y) * site.samples_per_m**2 + offset * offset)
    if not length < np.inf:
        return 0.0
    share = min(1.0, LONGEST_STEP / (length + 1e-30))
    work.pose[0] += share * x
    work.pose[1] += share * y
    work.pose[2] += share * offset
    return length


@inline
def prior_information(site: Site, axis: int) -> float:
    """Knowing that the pose lies within the delay window keeps a degenerate geometry invertible."""
    return (site.samples_per_m**2 if axis < 2 else 1.0) / site.span**2


@inline
def invert_symmetric(matrix: Array) -> None:
    """Inverts a positive definite 3 × 3 matrix in place."""
    for pivot in range(3):
        scale = 1 / matrix[pivot, pivot]
        matrix[pivot, pivot] = 1
        for column in range(3):
            matrix[pivot, column] *= scale
        for row in range(3):
            if row != pivot:
                factor, matrix[row, pivot] = matrix[row, pivot], 0
                for column in range(3):
                    matrix[row, column] -= factor * matrix[pivot, column]
