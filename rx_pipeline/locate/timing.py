"""How far a channel has jumped in delay from one sounding to the next.

Power over delay changes little in between, so the jump is the shift that makes the two agree. Power has twice the
channel's band, so two points to a sample hold all of it, and only one of the two need be any finer.
"""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import WIDTH, Array, Rows, at, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.delays.profile import Profiler, delay_profile
from rx_pipeline.numerics.linalg import power
from rx_pipeline.numerics.small import fill_values, total_of
from rx_pipeline.paths import Setup, path_delay, range_m
from rx_pipeline.sounding import Soundings

HALF = WIDTH // 2  # of a sample, in a profile


class Timing(Struct):
    def __init__(self, setup: Setup, least_reach: int = 0) -> None:
        self.reach = min(max(2 * setup.offset_range, least_reach), setup.subcarriers // 2)  # samples, either way
        self.profiler = Profiler(setup, -self.reach)
        self.fine = np.zeros((setup.subcarriers + 2 * self.reach) * WIDTH)  # power over delay
        self.profile = zero_rows(setup.guides, len(self.fine))
        self.coarse = np.zeros((setup.guides, 2 * setup.subcarriers))  # the same, less its mean
        self.agreement = np.zeros(2 * self.reach * WIDTH + 1)  # at each shift


@kernel
def find_jump(work: Timing, latest: Soundings, user: int) -> float:
    """In samples, from the user's fitted channel to its fresh message. It is zero if there is no such channel."""
    for guide in range(latest.setup.guides):
        take_profile(work, latest.fixes.channel[user, guide], guide)
        delay_profile(work.profiler, latest.message[user, guide], work.profile[guide])
    return best_shift(work, work.coarse, 0, latest.setup.guides)


@inline
def take_profile(work: Timing, channel: Rows, guide: int) -> None:
    coarse = work.coarse[guide]
    delay_profile(work.profiler, channel, work.profile[guide])
    for point in range(len(coarse)):
        coarse[point] = power(at(work.profile[guide], work.reach * WIDTH + point * HALF))
    mean = total_of(coarse) / len(coarse)
    for point in range(len(coarse)):
        coarse[point] -= mean


@inline
def expect_profiles(coarse: Array, setup: Setup, pose: Array) -> None:
    """The direct paths' strengths over delay, each as one point."""
    for guide, points in enumerate(coarse):
        fill_values(points, 0.0)
        for antenna in range(setup.first_antenna[guide], setup.first_antenna[guide + 1]):
            points[round(2 * path_delay(setup, pose, antenna)) % len(points)] += 1 / range_m(setup, pose, antenna)


@kernel
def best_shift(work: Timing, before: Array, first: int, count: int) -> float:
    """In samples, from these coarse profiles to the last ones taken, on so many waveguides together, counted round."""
    fine, agreement, best = work.fine, work.agreement, work.reach * WIDTH
    fill_values(agreement, 0.0)
    for number in range(first, first + count):
        guide = number % len(before)
        for point in range(len(fine)):
            fine[point] = power(at(work.profile[guide], point))
        for point, weight in enumerate(before[guide]):
            shifted = fine[point * HALF :]
            for shift in range(len(agreement)):
                agreement[shift] += weight * shifted[shift]
    for shift in range(1, len(agreement) - 1):
        if agreement[shift] > agreement[best]:
            best = shift
    early, top, late = agreement[best - 1], agreement[best], agreement[best + 1]
    between = (late - early) / max(2 * (2 * top - early - late), 2 * abs(late - early), 1e-300)
    return float((best + between) / WIDTH - work.reach)
