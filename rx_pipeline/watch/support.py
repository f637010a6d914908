"""The log likelihood by which one sounding supports a step of a given size, over there being none.

A step moves the fixes, and what they leave unexplained shows it only slowly. But nobody moves metres at once, so the
whole step is there when seen from the track. In a room a late path passes for an echo, and echoes make fixes jump.
There the profile is a second witness: a step shifts all of it, echoes too.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.locate.echoes.localizer import Echoes, cost_in_echoes
from rx_pipeline.locate.open.misfit import inflation
from rx_pipeline.locate.open.supposition import Supposition, cost_in_the_open
from rx_pipeline.locate.timing import Timing, best_shift, compare_profiles, unlikeness
from rx_pipeline.paths import TIME, Setup
from rx_pipeline.sounding import Soundings

JUMP_COST = 11.5  # nats, of a user who does jump
MOST_AGAINST = 15.0  # nats: the search from a track can miss a step's best pose
TOLL, TOLL_IN_ECHOES = 6.0, 1.0  # nats that some step gains in each sounding, just because the track lags
TOLL_OF_PROFILES = 4.0  # the same where the track has no say, as the profile from before may have been in a fade
MOST_SHIFT, BY_FADING, BRISK_M_S = 16, 0.125, 2.0  # the first two are in samples
FADING_PATHS, LEAST_UNLIKE = 4.0, 0.01  # about so many change a profile; a shift's rounding leaves the second


class Support(Struct):
    by_fix: float = variable(0.0)  # the cost of the sounding at hand, as its fix explains it
    track_counts: bool = variable(start=False)  # a known fault would lend a step its support for ever
    steady_guide: int = variable(0)  # the one whose delay the last seconds' residuals doubt most,
    steady_size: float = variable(0.0)  # and by how many samples

    def __init__(self, latest: Soundings) -> None:
        setup, users = latest.setup, len(latest.power)
        self.supposition, self.timing = Supposition(latest), Timing(setup, MOST_SHIFT)
        self.late = np.zeros(setup.guides)  # as supposed
        # How far each cause's profiles have shifted, and where clocks are free, the others', against which that counts.
        self.shift, self.others = np.zeros((2, setup.guides + 1))
        self.before = np.zeros((users, *self.timing.coarse.shape))  # each user's profiles without a step,
        self.before_s = np.full(users, -np.inf)  # and in a room, their time


@kernel
def find_shifts(work: Support, setup: Setup, user: int) -> None:
    compare_profiles(work.timing, work.before[user])
    for guide in range(setup.guides):
        work.others[guide] = best_shift(work.timing, guide + 1, setup.guides - 1) if setup.unknowns > TIME else 0.0
        work.shift[guide] = best_shift(work.timing, guide, 1) - work.others[guide]
    work.shift[setup.guides] = best_shift(work.timing, 0, setup.guides)


@kernel
def support_for(work: Support, echoes: Echoes | None, latest: Soundings, user: int, index: int, size: float) -> float:
    """`index` is a waveguide's, or after the last of them, the user's own."""
    by_track = _by_track(work, echoes, latest, user, index, size) if work.track_counts else -TOLL_OF_PROFILES
    return by_track if echoes is None else by_track + _by_profiles(work, latest, user, index, size)


@kernel
def _by_track(work: Support, echoes: Echoes | None, latest: Soundings, user: int, index: int, size: float) -> float:
    """A step must beat the fix, the track as it is, and the track with an error that was there before."""
    setup, cost = latest.setup, _cost(work, echoes, latest, user, index, size)
    # What neither explains is noise too, so a spoilt sounding says little either way.
    if echoes is None:
        noise, jump_cost, toll = inflation(setup, cost), JUMP_COST, TOLL
    else:
        noise = max((latest.fixes.misfit[user] - max(work.by_fix - cost, 0.0)) / (setup.guides * setup.used), 1.0)
        jump_cost, toll = JUMP_COST * noise, TOLL_IN_ECHOES
    without = work.by_fix + jump_cost * min(latest.fixes.off_track[user], 1.0)
    for steady in 0.0, work.steady_size:
        if cost < without:
            without = min(without, _cost(work, echoes, latest, user, work.steady_guide, steady))
    return float(max((without - cost) / noise - toll, -MOST_AGAINST))


@kernel
def _by_profiles(work: Support, latest: Soundings, user: int, index: int, size: float) -> float:
    """A step must beat the shifts that fading and walking explain, and where clocks are free, any that all share."""
    setup, timing, before, gained = latest.setup, work.timing, work.before[user], 0.0
    excused = BY_FADING + BRISK_M_S * abs(latest.time_s[user] - work.before_s[user]) * setup.samples_per_m
    shared = work.shift[setup.guides] * (setup.unknowns > TIME)
    for guide in range(setup.guides):
        late = work.others[index] + size * (index in (guide, setup.guides))
        nearer = min(max(late, shared - excused), shared + excused)
        without = min(unlikeness(timing, before, guide, shared), unlikeness(timing, before, guide, nearer))
        gained += math.log((without + LEAST_UNLIKE) / (unlikeness(timing, before, guide, late) + LEAST_UNLIKE))
    return FADING_PATHS * gained


@kernel
def best_size(work: Support, echoes: Echoes | None, latest: Soundings, user: int, index: int, size: float) -> float:
    """Near this one, by ever narrower parabolas: to a loud user in the open, a hundredth of a sample matters."""
    for width in 0.15, 0.05, 0.01:
        early = _cost(work, echoes, latest, user, index, size - width)
        late = _cost(work, echoes, latest, user, index, size + width)
        bend = early + late - 2 * _cost(work, echoes, latest, user, index, size)
        size += width * (early - late) / max(2 * bend, abs(early - late) / 2, 1e-9)
    return size


@kernel
def _cost(work: Support, echoes: Echoes | None, latest: Soundings, user: int, index: int, size: float) -> float:
    """The sounding as seen from the track, if a cause is so many samples late."""
    for guide in range(latest.setup.guides):
        work.late[guide] = size * (index in (guide, latest.setup.guides))
    if echoes is None:
        return cost_in_the_open(work.supposition, latest, user, work.late)
    return cost_in_echoes(echoes, latest, user, work.late)
