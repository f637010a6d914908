"""What a sounding costs in the open, if the user is where its track expects it and the waveguides are late."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, at
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.open.fit import Fit
from rx_pipeline.locate.open.refine import refine
from rx_pipeline.numerics.small import assign_values, fill_values
from rx_pipeline.paths import POSE_SIZE, X, Y, copy_pose, squared_deviations
from rx_pipeline.sounding import Soundings


class Supposition(Struct):
    def __init__(self, latest: Soundings) -> None:
        self.fit, self.cov = Fit(latest.setup, latest.message, np.ones((1, 1), complex)), np.zeros((2, 2))
        self.pose = np.zeros(POSE_SIZE)  # the input


@inline
def _misfit_near(fit: Fit, latest: Soundings, user: int, pose: Array) -> float:
    copy_pose(fit.pose[0], pose)
    fit.weight[0, 0] = 1 / latest.message_var[user]
    return refine(fit, latest, user)


@inline
def cost_of_fix(work: Supposition, latest: Soundings, user: int) -> float:
    """The fix's own misfit may be its part of a joint fit's, which does not compare."""
    fill_values(work.fit.late, 0.0)
    return _misfit_near(work.fit, latest, user, latest.fixes.pose[user])


@kernel
def cost_in_the_open(work: Supposition, latest: Soundings, user: int, late: Array) -> float:
    """`late` is in samples. The best pose near the supposed one pays for its distance from there."""
    assign_values(work.fit.late, late)
    misfit, best = _misfit_near(work.fit, latest, user, work.pose), work.fit.pose[0]
    for row in X, Y:
        for column in X, Y:
            work.cov[row, column] = at(work.fit.cov[row], column).real
        work.cov[row, row] += latest.fixes.expected_var_m2[user]
    return misfit + squared_deviations(work.cov, best[X] - work.pose[X], best[Y] - work.pose[Y]) / 2
