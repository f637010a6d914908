"""How far a channel has jumped in delay from one sounding to the next.

Power over delay changes little in between, so the jump is the shift that makes the two agree.
The power's Fourier transform is the channel's autocorrelation over subcarriers.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import WIDTH, Array, Rows, at, put, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.delays.profile import Profiler, delay_profile
from rx_pipeline.numerics.linalg import clear, power
from rx_pipeline.numerics.small import fill_values, scale_values
from rx_pipeline.paths import TIME, Setup
from rx_pipeline.sounding import Soundings

MOST_STEP, LEAST_STEP = 6, 0.3  # samples
RUNNING_M_S = 3.0  # a user's own move is no step
CLEAR = 2.0  # the change that a step explains, over what it leaves: fading shifts the power too, but reshapes it


class Timing(Struct):
    def __init__(self, setup: Setup, least_reach: int = 0) -> None:
        self.reach = min(max(2 * setup.offset_range, least_reach), setup.subcarriers // 2)  # samples, either way
        self.profiler = Profiler(setup, -self.reach)
        self.channel, self.new, self.old = np.zeros((3, setup.subcarriers), complex)  # the last two: autocorrelations
        self.product, self.profile = zero_rows(setup.subcarriers), zero_rows(2 * self.reach * WIDTH + 1)
        self.agreement = np.zeros(2 * self.reach * WIDTH + 1)  # at each shift


class Steps(Struct):
    def __init__(self, setup: Setup, users: int) -> None:
        self.timing = Timing(setup, MOST_STEP)
        self.before = np.zeros((users, setup.guides, setup.subcarriers), complex)  # autocorrelations of unit length
        self.before_s = np.full(users, -np.inf)
        self.agreement = np.zeros((setup.guides + 1, len(self.timing.agreement)))  # of each waveguide, and their sum
        self.size = np.zeros(setup.guides + 1)  # the output: of each waveguide alone, and of all together
        self.is_clear = np.zeros(setup.guides + 1, np.bool_)
        self.last = np.zeros((users, setup.guides + 1))  # a shift that goes on from the last one is a fade


@kernel
def find_jump(work: Timing, latest: Soundings, user: int) -> float:
    """In samples, from the user's fitted channel to its fresh message. It is zero if there is no such channel."""
    clear(work.product)
    for guide in range(latest.setup.guides):
        _autocorrelate(work, latest.message[user, guide], work.new)
        _autocorrelate(work, latest.fixes.channel[user, guide], work.old)
        _add_product(work, work.old)
    _correlate(work, work.agreement)
    return float(_peak(work.agreement)[0] / WIDTH - work.reach)


@kernel
def measure_steps(work: Steps, latest: Soundings, user: int) -> int:
    """Returns how many waveguides have a clear one. With free clocks, a waveguide's is counted against the others."""
    setup, timing, guides, together = (
        latest.setup,
        work.timing,
        latest.setup.guides,
        work.agreement[latest.setup.guides],
    )
    moved_m, free = RUNNING_M_S * abs(latest.time_s[user] - work.before_s[user]), setup.unknowns > TIME
    work.before_s[user], least = latest.time_s[user], LEAST_STEP + moved_m * setup.samples_per_m
    fill_values(together, 0.0)
    for guide in range(guides):
        scale_values(timing.new, 1 / math.sqrt(_autocorrelate(timing, latest.message[user, guide], timing.new)))
        clear(timing.product)
        _add_product(timing, work.before[user, guide])
        _correlate(timing, work.agreement[guide])
        for lag in range(setup.subcarriers):
            work.before[user, guide, lag] = timing.new[lag]
        for shift in range(len(together)):
            together[shift] += work.agreement[guide, shift]
    middle, others, count = timing.reach * WIDTH, timing.agreement, 0
    unstepped = _peak(together)[1] if free else together[middle]
    for cause in range(guides + (not free)):
        for shift in range(len(together)):
            others[shift] = together[shift] - work.agreement[cause, shift]
        origin, by_others = _peak(others) if free else (float(middle), others[middle])
        shift_at, by_own = _peak(work.agreement[cause])
        left = (guides - by_own - by_others) / guides if free else (guides if cause == guides else 1) - by_own
        size = (shift_at - origin) / WIDTH
        goes_on = abs(size - work.last[user, cause]) < abs(size) / 2
        work.size[cause], work.last[user, cause] = size * (abs(size) > least and not goes_on), size
        work.is_clear[cause] = work.size[cause] != 0 and by_own + by_others - unstepped > CLEAR * max(left, 1e-6)
        count += work.is_clear[cause] and cause < guides
    return count


@inline
def _add_product(work: Timing, old: Array) -> None:
    for lag in range(1, len(old)):
        put(work.product, lag, at(work.product, lag) + work.new[lag] * old[lag].conjugate())


@inline
def _correlate(work: Timing, agreement: Array) -> None:
    delay_profile(work.profiler, work.product, work.profile)
    for shift in range(len(agreement)):
        agreement[shift] = at(work.profile, shift).real


@kernel
def _peak(values: Array) -> tuple[float, float]:
    """Where it is, between the indices, and its height."""
    best = len(values) // 2
    for index in range(1, len(values) - 1):
        if values[index] > values[best]:
            best = index
    before, top, after = values[best - 1], values[best], values[best + 1]
    return best + (after - before) / max(2 * (2 * top - before - after), 2 * abs(after - before), 1e-300), top


@inline
def _autocorrelate(work: Timing, channel: Rows, lags: Array) -> float:
    """Returns the lags' energy. That of none is left out, since the noise is in it."""
    for index in range(len(lags)):
        work.channel[index] = at(channel, index)
    energy = 1e-300
    for lag in range(1, len(lags)):
        summed = 0j
        for index in range(len(lags) - lag):
            summed += work.channel[index + lag] * work.channel[index].conjugate()
        lags[lag], energy = summed, energy + power(summed)
    return energy
