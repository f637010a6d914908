"""How far a channel has jumped in delay from one sounding to the next.

Its *profile*, the amplitude over delay, changes little in between, so the jump is the shift that makes the two agree.
Power would leave that to the strongest path and its fading. Only one of the two needs more than two points a sample.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import WIDTH, Array, Rows, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.delays.profile import Profiler, delay_profile
from rx_pipeline.numerics.small import fill_values, inner, total_of
from rx_pipeline.paths import Setup, path_delay, range_m
from rx_pipeline.sounding import Soundings

HALF = WIDTH // 2  # of a sample, in a profile
FAR_UNLIKE = 0.25  # any shift of over half a sample leaves a profile more unlike itself


class Timing(Struct):
    def __init__(self, setup: Setup, least_reach: int = 0) -> None:
        self.reach = min(max(2 * setup.offset_range, least_reach), setup.subcarriers // 2)  # samples, either way
        self.profiler = Profiler(setup, -self.reach)
        self.fine = np.zeros((setup.guides, (setup.subcarriers + 2 * self.reach + 1) * WIDTH))  # the last profiles
        self.coarse = np.zeros((setup.guides, 2 * setup.subcarriers))  # the same, less their means
        self.response = zero_rows(self.fine.shape[1])
        self.parts = self.response.view(float).reshape(-1, 2, WIDTH)  # its real and imaginary ones
        self.summed = np.zeros(2 * self.reach * WIDTH + 1)  # some waveguides' agreement at each shift
        self.agreement = np.zeros((setup.guides, len(self.summed)))


@kernel
def find_jump(work: Timing, latest: Soundings, user: int) -> float:
    """In samples, from the user's fitted channel to its fresh message. It is zero if there is no such channel."""
    for guide in range(latest.setup.guides):
        take_profile(work, latest.fixes.channel[user, guide], guide)
        _take_fine(work, latest.message[user, guide], guide)
    compare_profiles(work, work.coarse)
    return best_shift(work, 0, latest.setup.guides)


@kernel
def _take_fine(work: Timing, channel: Rows, guide: int) -> None:
    delay_profile(work.profiler, channel, work.response)
    fine, parts = work.fine[guide], work.parts
    for block in range(len(parts)):
        for lane in range(WIDTH):
            fine[block * WIDTH + lane] = math.sqrt(parts[block, 0, lane] ** 2 + parts[block, 1, lane] ** 2)


@inline
def take_profile(work: Timing, channel: Rows, guide: int) -> None:
    coarse = work.coarse[guide]
    _take_fine(work, channel, guide)
    for point in range(len(coarse)):
        coarse[point] = work.fine[guide, work.reach * WIDTH + point * HALF]
    mean = total_of(coarse) / len(coarse)
    for point in range(len(coarse)):
        coarse[point] -= mean


@kernel
def unlikeness(work: Timing, before: Array, guide: int, shift: float) -> float:
    """The share of a waveguide's last profile that a coarse one does not explain, if that comes so much later."""
    first = round((work.reach + min(max(shift, -work.reach), work.reach)) * WIDTH)
    old, now = before[guide], work.fine[guide, first::HALF][: before.shape[1]]
    squares = inner(now, now) - total_of(now) ** 2 / len(now)
    most = inner(old, old) * squares
    return float((most - max(inner(old, now), 0.0) ** 2) / (most + 1e-300))


@inline
def may_have_shifted(work: Timing, before: Array, guide: int) -> bool:
    """By more than a sixteenth of a sample. It costs far less than `compare_profiles`."""
    nearby = min(unlikeness(work, before, guide, -1 / WIDTH), unlikeness(work, before, guide, 1 / WIDTH))
    return unlikeness(work, before, guide, 0.0) > min(nearby, FAR_UNLIKE)


@inline
def expect_profiles(coarse: Array, setup: Setup, pose: Array) -> None:
    """The direct paths' strengths over delay, each as one point."""
    for guide, points in enumerate(coarse):
        fill_values(points, 0.0)
        for antenna in range(setup.first_antenna[guide], setup.first_antenna[guide + 1]):
            points[round(2 * path_delay(setup, pose, antenna)) % len(points)] += 1 / range_m(setup, pose, antenna)


@kernel
def compare_profiles(work: Timing, before: Array) -> None:
    """How well these coarse ones agree with the last ones taken, at each shift."""
    for guide, agreement in enumerate(work.agreement):
        fill_values(agreement, 0.0)
        for point, weight in enumerate(before[guide]):
            shifted = work.fine[guide, point * HALF :]
            for shift in range(len(agreement)):
                agreement[shift] += weight * shifted[shift]


@kernel
def best_shift(work: Timing, first: int, count: int) -> float:
    """In samples, by the last comparison, on so many waveguides together, counted round."""
    agreement, best = work.summed, work.reach * WIDTH
    fill_values(agreement, 0.0)
    for number in range(first, first + count):
        for shift, value in enumerate(work.agreement[number % len(work.agreement)]):
            agreement[shift] += value
    for shift in range(1, len(agreement) - 1):
        if agreement[shift] > agreement[best]:
            best = shift
    early, top, late = agreement[best - 1], agreement[best], agreement[best + 1]
    between = (late - early) / max(2 * (2 * top - early - late), 2 * abs(late - early), 1e-300)
    return float((best + between) / WIDTH - work.reach)
