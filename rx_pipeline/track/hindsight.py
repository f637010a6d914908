"""How far the carrier filter has really been off, against how far it thought so.

A path's phase plus k times its range is a constant of the antenna. A walk leaves its estimate alone, and only a
correction of the position, or a phase that has wandered, moves it. The filter knows what variance each correction
should have. So their sum over the last metres, squared, over the sum of those variances, is the factor by which its
covariance is too small or too large, whatever echoes, shadows and mirror images have done.
"""

import math

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.numerics.small import fill_values, inner, scale_values
from rx_pipeline.paths import Setup
from rx_pipeline.track.state import LASTING_M, PLACE, PhaseFilters, has_echoes

SUMMED_M, LEAN_S = 1.2, 0.7  # of a walk; over which the leans are averaged
MOST_RATIO = 20.0  # that one step can ask for
LINEAR_LEAN_RAD = 0.14  # beyond this the filter is far from linear, and its corrections show only a part of its error


@inline
def start_hindsight(work: PhaseFilters, user: int) -> None:
    fill_values(work.revision[user], 0.0)
    work.revision_var[user], work.hindsight[user], work.lean_var[user] = 0, 1, 0
    work.looked_back_m[user] = LASTING_M if has_echoes(work) else SUMMED_M  # what that first guess is worth


@kernel
def note_revision(work: PhaseFilters, setup: Setup, user: int, observations: int) -> None:
    """After an update. It takes neighbours' differences, since each sounding has a phase of its own."""
    cross, rays, first = work.filters.cross, work.after, work.first_phase
    for guide in range(setup.guides):
        end = setup.first_antenna[guide + 1]
        for antenna in range(setup.first_antenna[guide], end - (work.drifting or end == setup.antennas)):
            for row in range(observations):
                change = cross[row, first + antenna] - cross[row, first + antenna + 1]
                for axis in range(3):
                    change += cross[row, PLACE + axis] * (rays[antenna, axis] - rays[antenna + 1, axis])
                work.revision[user, antenna] += change * work.filters.whitened[row]
                work.revision_var[user] += change * change


@inline
def look_back(work: PhaseFilters, user: int, amplitude: Array, step_s: float) -> None:
    """Once in each step. Only a walk shows an error, so who stands keeps the factor that it had."""
    revision, kept, squares = work.revision[user], math.exp(-work.walked_m[user] / SUMMED_M), 0.0
    ratio = min((inner(revision, revision) + 1e-12) / (work.revision_var[user] + 1e-12), MOST_RATIO)
    work.looked_back_m[user] = min(work.looked_back_m[user] + work.walked_m[user], LASTING_M)
    work.hindsight[user] += min(work.walked_m[user] / work.looked_back_m[user], 1.0) * (ratio - work.hindsight[user])
    scale_values(revision, kept)
    work.revision_var[user] *= kept * kept
    for value in amplitude:
        squares += value.imag**2
    work.lean_var[user] += min(step_s / LEAN_S, 1.0) * (squares / len(amplitude) - work.lean_var[user])


@inline
def error_factor(work: PhaseFilters, user: int, kept: float) -> float:
    """Only so much of the revisions is `kept` as an error of the position. The walk takes the others back."""
    return float(work.hindsight[user] * (kept + work.lean_var[user] / LINEAR_LEAN_RAD**2))
