"""How much of the echoes' error stays in the track from delays.

How fast a walk changes that error depends on the room as much as on the carrier, so it is measured: by how long the
fixes keep to one side of the track. Someone who stands keeps one error, which that cannot show.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline
from rx_pipeline.jit.struct import Struct
from rx_pipeline.paths import X, Y
from rx_pipeline.sounding import ABSENT, Soundings
from rx_pipeline.track.kalman import SPEED, Tracks
from rx_pipeline.track.lasting import Lasting
from rx_pipeline.track.state import ECHO_SHARE, LASTING_SHARE

PASSING_S = 0.008  # the filter itself allows for errors that last so long
MEMORY_S, LASTING_LAGS = 0.5, 4  # what is left after so many times `PASSING_S` lasts
HALVING_WAVELENGTHS_S = 13.0  # a walk this fast is half of the way from standing to showing its echoes
MIRRORED_M = 0.065  # a path's error by its antenna's image in a ceiling, which changes over metres of walking
MOST_RESIDUAL = 3.0  # deviations


class Fading(Struct):
    def __init__(self, users: int) -> None:
        self.velocity_m_s = np.zeros((users, 2))  # smoothed: the filter's own is too noisy to tell a walk by
        self.lean = np.zeros((users, 2))  # the last residuals' mean, in deviations of a fix
        self.repeated, self.squared = np.zeros((2, users))  # the mean product of a residual with that, and with itself


@inline
def learn_fading(fading: Fading, tracks: Tracks, latest: Soundings, user: int) -> None:
    fixes, state, lean = latest.fixes, tracks.filters.mean[user], fading.lean[user]
    if fixes.status[user] != ABSENT:
        elapsed_s = abs(latest.elapsed_s[user])
        passed, share = min(elapsed_s / PASSING_S, 1.0), min(elapsed_s / MEMORY_S, 1.0)
        deviation_m = math.sqrt(fixes.cov[user, X, X] + fixes.cov[user, Y, Y] + 1e-12)
        fading.repeated[user] *= 1 - share
        fading.squared[user] *= 1 - share
        for axis in X, Y:
            residual = min(max((fixes.pose[user, axis] - state[axis]) / deviation_m, -MOST_RESIDUAL), MOST_RESIDUAL)
            fading.repeated[user] += share * residual * lean[axis]
            fading.squared[user] += share * residual**2
            lean[axis] += passed * (residual - lean[axis])
            fading.velocity_m_s[user, axis] += share * (state[SPEED + axis] - fading.velocity_m_s[user, axis])


@inline
def lasting_echoes(fading: Fading, tracks: Tracks, lasting: Lasting, user: int, wavenumber: float) -> tuple[float, ...]:
    """Of a fix's covariance: what is seen to last; and with it what may, since the user stands or an image is slow."""
    seen = ECHO_SHARE * max(min(fading.repeated[user] / (fading.squared[user] + 1e-9), 1.0), 0.0) ** LASTING_LAGS
    velocity, cov = fading.velocity_m_s[user], tracks.filters.cov[user]
    sure_m2_s2 = max(velocity[X] ** 2 + velocity[Y] ** 2 - (cov[X, X] + cov[Y, Y]) / MEMORY_S**2, 0.0)
    stands = 1 / (1 + sure_m2_s2 * (wavenumber / (math.tau * HALVING_WAVELENGTHS_S)) ** 2)
    dilution, fix_cov = lasting.dilution[user], lasting.fix_cov[user]
    by_images = MIRRORED_M**2 * (dilution[X, X] + dilution[Y, Y]) / (fix_cov[X, X] + fix_cov[Y, Y] + 1e-12)
    slow = min(max(by_images, LASTING_SHARE * stands), LASTING_SHARE)
    return seen, max(seen, ECHO_SHARE * stands) + slow
