"""A position from a user's delays: match them to antennas, solve weighted least squares, and repeat."""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.numerics.assignment import Assignment, assign
from rx_pipeline.numerics.small import invert_symmetric
from rx_pipeline.paths import HEIGHT, LEAST, MOST, POSE_SIZE, TIME, Setup, X, Y, antenna_count, copy_pose, trace
from rx_pipeline.sounding import ABSENT, Soundings

MOST_STEPS = 20
LONGEST_STEP = 2.0  # samples
STILL_THERE = 0.3  # samples: delays this close to the last fix's keep it as the start


class Trilateration(Struct):
    worst_error: float = variable(0.0)  # the furthest that a delay lies from its prediction

    def __init__(self, setup: Setup, refined: bool) -> None:
        antennas = setup.antennas
        self.pose = np.zeros(POSE_SIZE)  # the output
        self.cov = np.zeros((POSE_SIZE, POSE_SIZE))
        self.information = np.zeros((POSE_SIZE, POSE_SIZE))  # its inverse
        self.pull = np.zeros(POSE_SIZE)  # the gradient of the log posterior
        self.step = np.zeros(POSE_SIZE)
        self.line_of = np.zeros(antennas, np.int64)  # the line matched to each
        self.predicted = np.zeros(antennas)  # the pose's delays
        self.slope = np.zeros((antennas, POSE_SIZE))  # their derivatives by the pose
        self.assignment = Assignment(setup.most_antennas)
        self.tolerance = 0.1 if refined else 1e-5  # on a step, in samples


@kernel
def trilaterate(work: Trilateration, latest: Soundings, user: int) -> None:
    """Starts at the last fix if the delays are still its own, and else in the middle of the area."""
    setup = latest.setup
    copy_pose(work.pose, latest.fixes.pose[user])
    mismatch = _predict(work, latest, user)
    if latest.fixes.status[user] == ABSENT or mismatch > STILL_THERE**2:
        for axis in X, Y:  # a little off centre, where a symmetric site's gradient would vanish
            work.pose[axis] = 0.49 * setup.area_m[LEAST, axis] + 0.51 * setup.area_m[MOST, axis]
        work.pose[TIME] = work.pose[HEIGHT] = 0
        mismatch = _predict(work, latest, user) + setup.span**2
    for _ in range(MOST_STEPS):
        for guide in range(setup.guides):
            _match(work, latest, user, guide, mismatch + STILL_THERE**2)
        if _step(work, latest, user) < work.tolerance:
            break
        mismatch = _predict(work, latest, user)


@kernel
def _predict(work: Trilateration, latest: Soundings, user: int) -> float:
    """Linearises the delays at the pose. Returns the mean squared distance from each to the nearest line."""
    setup, mismatch = latest.setup, 0.0
    for guide in range(setup.guides):
        first, end = setup.first_antenna[guide], setup.first_antenna[guide + 1]
        for antenna in range(first, end):
            work.predicted[antenna] = delay = trace(setup, work.pose, antenna, work.slope[antenna])
            nearest = np.inf
            for line in range(first, end):
                nearest = min(nearest, (latest.lines.delay[user, line] - delay) ** 2)
            mismatch += nearest
    return mismatch / len(work.line_of)


@inline
def _match(work: Trilateration, latest: Soundings, user: int, guide: int, scale: float) -> None:
    """The cost is quadratic while the pose is far off, and forgives a stray line once it is near."""
    first, count = latest.setup.first_antenna[guide], antenna_count(latest.setup, guide)
    cost, in_order = work.assignment.cost, True
    for line in range(count):
        work.line_of[first + line] = first + line
        for antenna in range(count):
            cost[line, antenna] = (latest.lines.delay[user, first + line] - work.predicted[first + antenna]) ** 2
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
def _step(work: Trilateration, latest: Soundings, user: int) -> float:
    """Moves the pose to the linearised delays' best fit. Returns the step's length in samples."""
    setup, information, axes = latest.setup, work.information, latest.setup.axes
    for row in range(axes):
        work.pull[row] = 0 if row < setup.unknowns else -setup.prior[row] * work.pose[row]
        for column in range(axes):
            information[row, column] = setup.prior[row] if row == column else 0
    work.worst_error = squared = 0.0
    for antenna in range(setup.antennas):
        line, slope = work.line_of[antenna], work.slope[antenna]
        weight = 1 / (latest.lines.delay_var[user, line] + setup.survey_var[antenna])
        error = latest.lines.delay[user, line] - work.predicted[antenna]
        work.worst_error = max(work.worst_error, abs(error))
        for row in range(axes):
            work.pull[row] += weight * slope[row] * error
            for column in range(axes):
                information[row, column] += weight * slope[row] * slope[column]
    invert_symmetric(work.cov, information, axes)
    for row in range(axes):
        work.step[row] = 0
        for column in range(axes):
            work.step[row] += work.cov[row, column] * work.pull[column]
        squared += (work.step[row] * setup.samples_per_unit[row]) ** 2
    length = math.sqrt(squared)
    if not length < np.inf:
        return 0.0
    for row in range(axes):
        work.pose[row] += work.step[row] * min(1.0, LONGEST_STEP / (length + 1e-30))
    return length
