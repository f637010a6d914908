"""What a sounding says of one user's direct paths: z = Aᴴ C⁻¹ h and G = Aᴴ C⁻¹ A on each waveguide.

A holds the steering vectors, and C is the covariance of all that is not a direct path. Together z and G say all
that the channel h does about the gains, however much the paths overlap.
"""

import numpy as np

from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import Array, from_rows, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.echoes.localizer import Echoes
from rx_pipeline.locate.echoes.wiener import invert_echoes
from rx_pipeline.numerics.linalg import combine, dot
from rx_pipeline.numerics.small import assign_values
from rx_pipeline.paths import Setup, antenna_count, path_delay, steer
from rx_pipeline.sounding import Soundings, fitted_delay

OVERLAP_STEPS = 16  # in a sample
STALE_SHIFT, STALE_USES = 0.1, 32  # samples that a path may move, and uses, before C is inverted again


class Gains(Struct):
    def __init__(self, setup: Setup) -> None:
        length, antennas, occupied = setup.subcarriers, setup.antennas, from_rows(setup.occupied, setup.subcarriers)
        turn = np.exp(from_rows(setup.slope, 1) * np.arange(length * OVERLAP_STEPS) / OVERLAP_STEPS)
        self.overlap = np.fft.fft(occupied, len(turn)) * turn  # a(τ)ᴴ a(τ + index / OVERLAP_STEPS)
        self.correlation = np.zeros(antennas, complex)  # z
        self.gram = np.zeros((antennas, setup.most_antennas), complex)  # G, each row for its own waveguide
        self.delay = np.zeros(antennas)


class Whiteners(Struct):
    def __init__(self, setup: Setup, users: int) -> None:
        length = setup.subcarriers
        self.precision = zero_rows(users, setup.guides, length, length)  # C⁻¹, transposed
        self.delay = np.zeros((users, setup.antennas))  # at which it was made
        self.age = np.full(users, STALE_USES)
        self.atoms = zero_rows(setup.most_antennas, length)  # A
        self.weighted = zero_rows(length)  # one column of C⁻¹ A


@kernel
def weigh_in_the_open(gains: Gains, latest: Soundings, user: int) -> None:
    """There the fix's gains ĝ are already the best, so z = G ĝ, and G need only be roughly right."""
    setup, precision = latest.setup, 1 / latest.message_var[user]
    for antenna in range(setup.antennas):  # were their differences rounded instead, G could be indefinite
        gains.delay[antenna] = round(fitted_delay(latest, user, antenna) * OVERLAP_STEPS) / OVERLAP_STEPS
    for guide in range(setup.guides):
        first, end = setup.first_antenna[guide], setup.first_antenna[guide + 1]
        for antenna in range(first, end):
            gains.correlation[antenna] = 0
            for other in range(first, end):
                apart = gains.delay[other] - gains.delay[antenna]
                overlap = gains.overlap[min(int(abs(apart) * OVERLAP_STEPS + 0.5), len(gains.overlap) - 1)] * precision
                gains.gram[antenna, other - first] = overlap if apart >= 0 else overlap.conjugate()
                gains.correlation[antenna] += gains.gram[antenna, other - first] * latest.fixes.gain[user, other]


@kernel
def weigh_in_echoes(
    gains: Gains, whiteners: Whiteners, echoes: Echoes, latest: Soundings, user: int, pose: Array
) -> None:
    """At the track's pose, which is far better than the fix's."""
    setup, precision, moved = latest.setup, 1 / latest.message_var[user], 0.0
    for antenna in range(setup.antennas):
        gains.delay[antenna] = path_delay(setup, pose, antenna)
        moved = max(moved, abs(gains.delay[antenna] - whiteners.delay[user, antenna]))
    whiteners.age[user] += 1
    covered = setup.used < setup.sent_count
    if covered or moved > STALE_SHIFT or whiteners.age[user] > STALE_USES + user % 16:  # so that users come due apart
        invert_echoes(echoes.model, echoes.room.shares, latest, user, pose, whiteners.precision[user])
        assign_values(whiteners.delay[user], gains.delay)
        whiteners.age[user] = 2 * STALE_USES * covered
    for guide in range(setup.guides):
        first, count = setup.first_antenna[guide], antenna_count(setup, guide)
        for path in range(count):
            steer(setup, whiteners.atoms[path], gains.delay[first + path], setup.occupied)
        for path in range(count):
            combine(whiteners.weighted, whiteners.atoms[path], whiteners.precision[user, guide], setup.subcarriers)
            gains.correlation[first + path] = dot(whiteners.weighted, latest.message[user, guide]) * precision
            for other in range(count):
                gains.gram[first + path, other] = dot(whiteners.weighted, whiteners.atoms[other]) * precision
