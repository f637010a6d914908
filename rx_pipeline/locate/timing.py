"""How far a channel has jumped in delay from one sounding to the next.

Power over delay changes little in between, so the jump is the shift that makes the two agree. Power has twice the
channel's band, so two points to a sample hold all of it, and only one of the two need be any finer.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import WIDTH, Array, Rows, at, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.delays.profile import Profiler, delay_profile
from rx_pipeline.numerics.linalg import power
from rx_pipeline.numerics.small import assign_matrix, fill_values, inner, scale_values, total_of
from rx_pipeline.paths import TIME, Setup
from rx_pipeline.sounding import Soundings

HALF = WIDTH // 2  # of a sample, in a profile
MOST_STEP, LEAST_STEP = 6, 0.3  # samples
UNSHIFTED = 0.95  # a correlation that the least step would not leave
RUNNING_M_S = 3.0  # a user's own move is no step
CLEAR = 2.0  # the change that a step explains, over what it leaves: fading shifts the power too, but reshapes it


class Timing(Struct):
    def __init__(self, setup: Setup, least_reach: int = 0) -> None:
        self.reach = min(max(2 * setup.offset_range, least_reach), setup.subcarriers // 2)  # samples, either way
        self.profiler = Profiler(setup, -self.reach)
        self.fine = np.zeros((setup.subcarriers + 2 * self.reach) * WIDTH)  # power over delay
        self.profile = zero_rows(setup.guides, len(self.fine))
        self.coarse = np.zeros((setup.guides, 2 * setup.subcarriers))  # the same, less its mean
        self.agreement = np.zeros(2 * self.reach * WIDTH + 1)  # at each shift


class Steps(Struct):
    def __init__(self, setup: Setup, users: int) -> None:
        self.timing = Timing(setup, MOST_STEP)
        self.before, self.before_s = np.zeros((users, *self.timing.coarse.shape)), np.full(users, -np.inf)
        self.scale = np.zeros(setup.guides)  # that gives a coarse profile the length one
        self.agreement = np.zeros((setup.guides + 1, len(self.timing.agreement)))  # of each waveguide, and their sum
        self.size = np.zeros(setup.guides + 1)  # the output: of each waveguide alone, and of all together
        self.is_clear = np.zeros(setup.guides + 1, np.bool_)
        self.last = np.zeros((users, setup.guides + 1))  # a shift that goes on from the last one is a fade


@kernel
def find_jump(work: Timing, latest: Soundings, user: int) -> float:
    """In samples, from the user's fitted channel to its fresh message. It is zero if there is no such channel."""
    fill_values(work.agreement, 0.0)
    for guide in range(latest.setup.guides):
        _take_profile(work, latest.fixes.channel[user, guide], guide)
        delay_profile(work.profiler, latest.message[user, guide], work.profile[guide])
        _add_agreement(work, guide, work.coarse[guide], work.agreement)
    return float(_peak(work.agreement)[0] / WIDTH - work.reach)


@kernel
def measure_steps(work: Steps, latest: Soundings, user: int) -> int:
    """Since the user's last sounding. Returns how many waveguides have a clear one."""
    timing, unshifted = work.timing, True
    for guide in range(latest.setup.guides):
        _take_profile(timing, latest.message[user, guide], guide)
        coarse = timing.coarse[guide]
        work.scale[guide] = 1 / math.sqrt(inner(coarse, coarse) + 1e-300)
        scale_values(coarse, work.scale[guide])
        unshifted &= inner(coarse, work.before[user, guide]) > UNSHIFTED
    fill_values(work.size, 0.0)
    fill_values(work.is_clear, value=False)
    if unshifted:
        fill_values(work.last[user], 0.0)
    count = 0 if unshifted else _find_shifts(work, latest, user)
    assign_matrix(work.before[user], timing.coarse)
    work.before_s[user] = latest.time_s[user]
    return count


@kernel
def _find_shifts(work: Steps, latest: Soundings, user: int) -> int:
    """With free clocks, a waveguide's is counted against the others."""
    setup, timing, guides, together = (
        latest.setup,
        work.timing,
        latest.setup.guides,
        work.agreement[latest.setup.guides],
    )
    least = LEAST_STEP + RUNNING_M_S * abs(latest.time_s[user] - work.before_s[user]) * setup.samples_per_m
    free, middle, others, count = setup.unknowns > TIME, timing.reach * WIDTH, timing.agreement, 0
    fill_values(together, 0.0)
    for guide in range(guides):
        fill_values(work.agreement[guide], 0.0)
        _add_agreement(timing, guide, work.before[user, guide], work.agreement[guide])
        for shift in range(len(together)):
            work.agreement[guide, shift] *= work.scale[guide]
            together[shift] += work.agreement[guide, shift]
    unstepped = _peak(together)[1] if free else together[middle]
    for cause in range(guides + (not free)):
        for shift in range(len(together)):
            others[shift] = together[shift] - work.agreement[cause, shift]
        origin, by_others = _peak(others) if free else (float(middle), others[middle])
        shifted, by_own = _peak(work.agreement[cause])
        left = (guides - by_own - by_others) / guides if free else (guides if cause == guides else 1) - by_own
        size = (shifted - origin) / WIDTH
        if abs(size) > least and abs(size - work.last[user, cause]) > abs(size) / 2:
            work.size[cause], work.is_clear[cause] = size, by_own + by_others - unstepped > CLEAR * max(left, 1e-6)
        work.last[user, cause] = size
        count += work.is_clear[cause] and cause < guides
    return count


@inline
def _take_profile(work: Timing, channel: Rows, guide: int) -> None:
    coarse = work.coarse[guide]
    delay_profile(work.profiler, channel, work.profile[guide])
    for point in range(len(coarse)):
        coarse[point] = power(at(work.profile[guide], work.reach * WIDTH + point * HALF))
    mean = total_of(coarse) / len(coarse)
    for point in range(len(coarse)):
        coarse[point] -= mean


@kernel
def _add_agreement(work: Timing, guide: int, coarse: Array, agreement: Array) -> None:
    """Of a coarse profile with the waveguide's fine one."""
    fine = work.fine
    for point in range(len(fine)):
        fine[point] = power(at(work.profile[guide], point))
    for point in range(len(coarse)):
        weight, shifted = coarse[point], fine[point * HALF :]
        for shift in range(len(agreement)):
            agreement[shift] += weight * shifted[shift]


@kernel
def _peak(values: Array) -> tuple[float, float]:
    """Where it is, between the indices, and its height."""
    best = len(values) // 2
    for index in range(1, len(values) - 1):
        if values[index] > values[best]:
            best = index
    before, top, after = values[best - 1], values[best], values[best + 1]
    return best + (after - before) / max(2 * (2 * top - before - after), 2 * abs(after - before), 1e-300), top
