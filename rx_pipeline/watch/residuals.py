"""What one fix leaves unexplained, as the normal equations of all that may be wrong with the site.

With P the precision of a waveguide's channel h, its paths projected out, and D_n the channel's derivative by an error,

    score_n = 2 Re(D_nᴴ P h)        information_nm = 2 Re(D_nᴴ P D_m)

The errors are each antenna's delay. Where a cause is sought, each waveguide's response and its neighbours' leaks
into it follow. In the open P starts from white noise, and in a room from the echo model.
"""

import numpy as np

from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import Array, to_rows, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.echoes.likelihood import LEAST_SNR, guide_snr, place_paths, suppose_pose, suppose_room
from rx_pipeline.locate.echoes.localizer import Echoes
from rx_pipeline.locate.echoes.wiener import invert_covariance
from rx_pipeline.numerics.linalg import add_scaled, clear, combine, dot, energy, power
from rx_pipeline.numerics.small import assign_matrix, assign_values, fill_values
from rx_pipeline.paths import POSE_SIZE, Setup, antenna_count, range_m, steer, trace
from rx_pipeline.sounding import Soundings
from rx_pipeline.watch.equations import Equations

LEAKS = 4  # the real and imaginary parts, from the waveguides before and after


class Residual(Struct):
    def __init__(self, setup: Setup, log_response: Array, *, thorough: bool) -> None:
        """`log_response` is (coefficients, subcarriers). Only a `thorough` one has errors beyond the delays."""
        self.log_response, self.extras = to_rows(log_response), (len(log_response) + LEAKS) * thorough
        self.equations = Equations(setup.antennas, setup.antennas + setup.guides * self.extras)
        self.direct = np.zeros(setup.guides)  # the paths' power, over their parts of what the waveguide hears
        self.snr = np.zeros(setup.guides)
        self.leftover = np.zeros(setup.guides)  # hᴴ P h, over what noise alone would give
        self.slope = np.zeros((setup.antennas, POSE_SIZE))
        rows = 2 * setup.most_antennas + self.extras + 1  # for one waveguide: the paths, D, and h
        self.shapes, self.weighted = zero_rows(rows, setup.subcarriers), zero_rows(rows, setup.subcarriers)
        self.paths = zero_rows(setup.subcarriers)


@kernel
def residual_in_the_open(residual: Residual, latest: Soundings, user: int) -> None:
    """It takes the measured channel, in which nothing of the other users is left."""
    for guide in range(latest.setup.guides):
        rows = _place_shapes(residual, latest, user, guide)
        assign_matrix(residual.weighted[:rows], residual.shapes)
        _add_guide(residual, latest, user, guide, rows)


@kernel
def residual_in_echoes(residual: Residual, echoes: Echoes, latest: Soundings, user: int) -> None:
    setup, model, precision = latest.setup, echoes.model, echoes.wiener.precision
    suppose_room(model, echoes.room.shares)
    suppose_pose(model, latest.fixes.pose[user])
    place_paths(model, latest, user)
    for guide in range(setup.guides):
        invert_covariance(model, setup, guide, guide_snr(latest, user, guide), precision)
        rows = _place_shapes(residual, latest, user, guide)
        for row in range(rows):
            combine(residual.weighted[row], residual.shapes[row], precision, setup.subcarriers)
        _add_guide(residual, latest, user, guide, rows)


@kernel
def _place_shapes(residual: Residual, latest: Soundings, user: int, guide: int) -> int:
    """Returns how many there are."""
    setup, fixes, shapes, channels = latest.setup, latest.fixes, residual.shapes, latest.measured[user]
    first, count, nearness, direct = setup.first_antenna[guide], antenna_count(setup, guide), 0.0, 0.0
    clear(residual.paths)
    for path in range(count):
        gain, squared = fixes.gain[user, first + path], range_m(setup, fixes.pose[user], first + path) ** 2
        delay = trace(setup, fixes.pose[user], first + path, residual.slope[first + path])
        steer(setup, shapes[path], delay + fixes.slack[user, first + path], setup.occupied)
        add_scaled(residual.paths, shapes[path], gain)
        for b in range(len(residual.paths)):
            shapes[count + path, b] = shapes[path, b] * setup.slope[b] * gain
        direct, nearness = direct + power(gain) * squared, nearness + 1 / squared
    residual.snr[guide] = energy(latest.message[user, guide]) / (setup.used * latest.message_var[user]) - 1
    heard = max(residual.snr[guide], LEAST_SNR) * latest.message_var[user]
    residual.direct[guide] = min(direct * nearness / (count * heard), 2.0)
    for extra in range(residual.extras):
        leak = extra - len(residual.log_response)
        source = channels[(guide + (1 if leak < 2 else setup.guides - 1)) % setup.guides]
        for b in range(len(source)):
            if leak < 0:
                shapes[2 * count + extra, b] = residual.paths[b] * residual.log_response[extra, b]
            else:
                shapes[2 * count + extra, b] = source[b] * ((1j if leak % 2 else 1 + 0j) * (setup.guides > 1))
    assign_values(shapes[2 * count + residual.extras], channels[guide])
    return 2 * count + residual.extras + 1


@kernel
def _add_guide(residual: Residual, latest: Soundings, user: int, guide: int, rows: int) -> None:
    setup, equations, shapes, weighted = latest.setup, residual.equations, residual.shapes, residual.weighted
    count, precision = antenna_count(setup, guide), 1 / latest.measured_var[user]
    if guide == 0:
        fill_values(equations.values, 0.0)
    for path in range(count):
        whole = dot(shapes[path], weighted[path]).real + 1e-12 * energy(weighted[count - 1]) + 1e-300
        for row in range(path + 1, rows):
            share = dot(weighted[path], shapes[row]) * (-1 / whole)
            add_scaled(shapes[row], shapes[path], share)
            add_scaled(weighted[row], weighted[path], share)
    residual.leftover[guide] = dot(shapes[rows - 1], weighted[rows - 1]).real * precision / (setup.used - count)
    first_delay, first_extra = setup.first_antenna[guide] - count, setup.antennas + guide * residual.extras - 2 * count
    for row in range(count, rows - 1):
        error = row + (first_delay if row < 2 * count else first_extra)
        equations.score[error] = 2 * dot(shapes[row], weighted[rows - 1]).real * precision
        for column in range(count, row + 1):
            other = column + (first_delay if column < 2 * count else first_extra)
            value = 2 * dot(shapes[row], weighted[column]).real * precision
            equations.information[error, other] = equations.information[other, error] = value
