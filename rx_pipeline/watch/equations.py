"""Normal equations of errors in the antennas' delays, and the elimination of a user's pose from them."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.small import assign_values, inner, total_of
from rx_pipeline.paths import HEIGHT, POSE_SIZE, TIME, Setup, path_delay
from rx_pipeline.sounding import Soundings, fitted_delay

COUNT, EXCESS = range(2)  # of observations; the chi-square that chance does not explain


class Equations(Struct):
    def __init__(self, antennas: int, errors: int) -> None:
        """The first errors are the antennas' delays."""
        self.values = np.zeros(2 + errors + errors**2)
        self.totals, self.score, information = np.split(self.values, [2, 2 + errors])
        self.information = information.reshape(errors, errors)
        self.direction = np.zeros(antennas)  # a change of those delays: the input of what follows
        self.response = np.zeros(errors)  # the information times that


@inline
def add_equations(sums: Equations, equations: Equations, weight: float) -> None:
    sums.totals[COUNT] += weight
    for row in range(len(sums.score)):
        sums.score[row] += weight * equations.score[row]
        for column in range(len(sums.score)):
            sums.information[row, column] += weight * equations.information[row, column]


@inline
def _along(equations: Equations) -> tuple[float, float]:
    """The direction's score and information."""
    for row in range(len(equations.score)):
        equations.response[row] = inner(equations.direction, equations.information[row])
    return inner(equations.direction, equations.score), inner(equations.direction, equations.response)


@inline
def along_delay(equations: Equations, setup: Setup, guide: int) -> tuple[float, float]:
    """The score and information of one waveguide's lateness, or with the number after the last, of them all."""
    first, end = setup.first_antenna[guide % setup.guides], setup.first_antenna[min(guide + 1, setup.guides)]
    information = 0.0
    for row in range(first, end):
        information += total_of(equations.information[row, first:end])
    return total_of(equations.score[first:end]), information


@kernel
def eliminate_pose(equations: Equations, slope: Array, latest: Soundings, user: int, track_precision: float) -> None:
    """Leaves what no pose accounts for. A track that has any precision shows the errors that the fix has absorbed."""
    setup, response = latest.setup, equations.response
    pose = latest.fixes.expected[user] if track_precision else latest.fixes.pose[user]
    for antenna in range(setup.antennas):
        equations.direction[antenna] = fitted_delay(latest, user, antenna) - path_delay(setup, pose, antenna)
    _along(equations)
    for row in range(len(response)):
        equations.score[row] += response[row]
    for axis in range(POSE_SIZE):
        if axis < setup.unknowns or (axis == HEIGHT and setup.height_var_m2 > 0):
            assign_values(equations.direction, slope[:, axis])
            pull, information = _along(equations)
            variance = 1 / (information + track_precision * (axis < TIME) + 1e-6)
            for row in range(len(response)):
                equations.score[row] -= response[row] * variance * pull
                for column in range(len(response)):
                    equations.information[row, column] -= response[row] * variance * response[column]
