"""The covariance of a track on the carrier, whose parts are each scaled by what has been seen of them.

Misplacements are constants with a prior variance of one. So a coordinate's error is its covariance with them times
their true values, whose size all users' filters show together. The rest is the echoes' and the noise's, and hindsight
scales it, but never shrinks the part that goes with an unknown height's error.
"""

import numpy as np

from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.small import inner, total_of
from rx_pipeline.paths import Setup, X, Y
from rx_pipeline.track.drift import STEADIED_HEIGHT, Steadied
from rx_pipeline.track.state import HELD_SURVEY

FIRST_KNOWN = 2.0  # coordinates of antennas, that the scenario's figure counts for
BEYOND_LINEAR = 1.6  # how much more variance misplacements cause than the filter's Jacobians say


class Survey(Struct):
    def __init__(self, users: int) -> None:
        # The sum of each user's squared misplacements; and what that would be, if their prior were right. Antennas
        # stay where they are, so a lock that has ended counts until the next replaces it.
        self.found, self.known = np.zeros((2, users))


@kernel
def scale_errors(survey: Survey, steadied: Steadied, setup: Setup, user: int, hindsight: float, cov: Array) -> None:
    """Writes the position's covariance."""
    own, first, height = steadied.filters.cov[user], steadied.first_misplacement, STEADIED_HEIGHT
    misplacements = steadied.filters.mean[user, first:]
    survey.found[user], survey.known[user] = inner(misplacements, misplacements), len(misplacements)
    for entry in range(first, len(own)):
        survey.known[user] -= own[entry, entry]
    seen = (total_of(survey.found) + FIRST_KNOWN / HELD_SURVEY) / (total_of(survey.known) + FIRST_KNOWN)
    by_height = max(1 - hindsight, 0.0) * (setup.height_var_m2 > 0) / own[height, height]
    for row in X, Y:
        for column in X, Y:
            by_survey = inner(own[row, first : len(own)], own[column, first:])
            cov[row, column] = BEYOND_LINEAR * seen * by_survey + hindsight * (own[row, column] - by_survey)
            cov[row, column] += by_height * own[row, height] * own[column, height]
