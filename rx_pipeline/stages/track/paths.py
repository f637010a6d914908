"""What a frame says of one user's direct paths: z = Aᴴ C⁻¹ h and G = Aᴴ C⁻¹ A on each waveguide.

A holds the steering vectors, and C is the covariance of all that is not a direct path. Together z and G say all
that the channel h does about the gains, however much the paths overlap.
"""

import numpy as np

from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import Array, Rows, from_rows, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.linalg import combine, dot
from rx_pipeline.numerics.small import assign_values
from rx_pipeline.stages.echoes.localizer import Echoes
from rx_pipeline.stages.echoes.wiener import invert_echoes
from rx_pipeline.stages.frame import Frame, fitted_delay, message_var
from rx_pipeline.stages.setup import Setup, antenna_count, path_delay, steer

OVERLAP_STEPS = 16  # in a sample
STALE_SHIFT, STALE_USES = 0.1, 32  # samples that a path may move, and uses, before C is inverted again


class Paths(Struct):
    correlation: Array  # (antennas,): z
    gram: Array  # (antennas, most antennas): G, each row for its own waveguide
    delay: Array  # (antennas,)
    overlap: Array  # a(τ)ᴴ a(τ + index / OVERLAP_STEPS), over a symbol


class Whiteners(Struct):
    precision: Rows  # (users, guides, subcarriers, subcarriers): C⁻¹, transposed
    delay: Array  # (users, antennas): at which it was made
    age: Array  # (users,)
    atoms: Rows  # A
    weighted: Rows  # one column of C⁻¹ A


def make_paths(setup: Setup) -> Paths:
    length, antennas = setup.subcarriers, setup.antennas
    turn = np.exp(
        2j * np.pi * (length / 2 + setup.centre) * np.arange(length * OVERLAP_STEPS) / (length * OVERLAP_STEPS)
    )
    overlap = np.fft.fft(from_rows(setup.occupied, length), length * OVERLAP_STEPS) * turn
    return Paths(
        np.zeros(antennas, complex), np.zeros((antennas, setup.most_antennas), complex), np.zeros(antennas), overlap
    )


def make_whiteners(setup: Setup, users: int) -> Whiteners:
    length = setup.subcarriers
    return Whiteners(
        precision=zero_rows(users, setup.guides, length, length),
        delay=np.zeros((users, setup.antennas)),
        age=np.full(users, STALE_USES),
        atoms=zero_rows(setup.most_antennas, length),
        weighted=zero_rows(length),
    )


@kernel
def weigh_in_the_open(paths: Paths, frame: Frame, user: int) -> None:
    """There the fix's gains ĝ are already the best, so z = G ĝ, and G need only be roughly right."""
    setup, precision = frame.setup, 1 / message_var(frame, user)
    for antenna in range(setup.antennas):
        paths.delay[antenna] = fitted_delay(frame, user, antenna)
    for guide in range(setup.guides):
        first, end = setup.first_antenna[guide], setup.first_antenna[guide + 1]
        for antenna in range(first, end):
            paths.correlation[antenna] = 0
            for other in range(first, end):
                apart = paths.delay[other] - paths.delay[antenna]
                overlap = paths.overlap[min(int(abs(apart) * OVERLAP_STEPS + 0.5), len(paths.overlap) - 1)] * precision
                paths.gram[antenna, other - first] = overlap if apart >= 0 else overlap.conjugate()
                paths.correlation[antenna] += paths.gram[antenna, other - first] * frame.fixes.gain[user, other]


@kernel
def weigh_in_echoes(paths: Paths, whiteners: Whiteners, echoes: Echoes, frame: Frame, user: int, pose: Array) -> None:
    """At the track's pose, which is far better than the fix's."""
    setup, precision, moved = frame.setup, 1 / message_var(frame, user), 0.0
    for antenna in range(setup.antennas):
        paths.delay[antenna] = path_delay(setup, pose, antenna)
        moved = max(moved, abs(paths.delay[antenna] - whiteners.delay[user, antenna]))
    whiteners.age[user] += 1
    if moved > STALE_SHIFT or whiteners.age[user] > STALE_USES + user:  # so that users come due in different frames
        invert_echoes(echoes.model, echoes.room.shares, frame, user, pose, whiteners.precision[user])
        assign_values(whiteners.delay[user], paths.delay)
        whiteners.age[user] = 0
    for guide in range(setup.guides):
        first, count = setup.first_antenna[guide], antenna_count(setup, guide)
        for path in range(count):
            steer(setup, whiteners.atoms[path], paths.delay[first + path], setup.occupied)
        for path in range(count):
            combine(whiteners.weighted, whiteners.atoms[path], whiteners.precision[user, guide], setup.subcarriers)
            paths.correlation[first + path] = dot(whiteners.weighted, frame.extrinsic.channel[user, guide]) * precision
            for other in range(count):
                paths.gram[first + path, other] = dot(whiteners.weighted, whiteners.atoms[other]) * precision
