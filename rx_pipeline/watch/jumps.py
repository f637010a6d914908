"""Whether something has happened to most users at once, be it a step or not.

Their fixes may leave their tracks. In a room a wrong fix can look as good as the right one, but the profiles change
their shapes. A walk does that too, so a change is *sudden* only as far as it exceeds those before it and the one after.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.timing import Timing, best_shift, compare_profiles, may_have_shifted, unlikeness
from rx_pipeline.numerics.small import assign_matrix
from rx_pipeline.sounding import Soundings
from rx_pipeline.watch.changes import Changes, has_stepped, is_on_trial
from rx_pipeline.watch.evidence import MEMORY_S
from rx_pipeline.watch.support import LEAST_UNLIKE

JUMP_STRAYS, JUMP_SHARE = 3, 0.7  # in a row, of so many of the users: no chance does that
LONE_JUMP = 9.0  # of a stray's squared distance: one user alone may just have turned sharply
SUDDEN, KEPT = 0.9, 0.85  # the logarithm of how many times larger a change is; of the largest, after a sounding
LONGEST_GAP_S = 0.25  # in a longer one, people can start and stop


class Jumps(Struct):
    def __init__(self, timing: Timing, users: int) -> None:
        self.strays, self.furthest = np.zeros(users, np.int64), np.zeros(users)  # in a row; the most off its track
        self.sudden = np.zeros(users)  # of the change before the last sounding
        self.profiles, self.profiles_s = np.zeros((users, *timing.coarse.shape)), np.full(users, -np.inf)
        self.change, self.largest = np.ones((2, users, len(timing.coarse)))  # the last, and of those before it


@kernel
def note_shapes(jumps: Jumps, timing: Timing, latest: Soundings, user: int) -> None:
    """Of the profiles just taken. A shift is left to the test for steps, and one waveguide's change may be a shadow."""
    setup, before, shifted, first, second = latest.setup, jumps.profiles[user], False, -np.inf, -np.inf
    comparable = abs(latest.time_s[user] - jumps.profiles_s[user]) < LONGEST_GAP_S and setup.used == setup.sent_count
    for guide in range(setup.guides * comparable):
        shifted |= may_have_shifted(timing, before, guide)
    if shifted:
        compare_profiles(timing, before)
    for guide in range(setup.guides):
        shift = best_shift(timing, guide, 1) if shifted else 0.0
        change, last = max(unlikeness(timing, before, guide, shift), LEAST_UNLIKE), jumps.change[user, guide]
        largest = jumps.largest[user, guide] if comparable else 1.0
        sudden = math.log(last / max(largest, change))
        first, second = max(first, sudden), max(second, min(first, sudden))
        jumps.change[user, guide], jumps.largest[user, guide] = change, max(last, KEPT * largest)
    jumps.sudden[user], jumps.profiles_s[user] = second, latest.time_s[user]
    assign_matrix(before, timing.coarse)


@inline
def have_most_jumped(jumps: Jumps, changes: Changes, latest: Soundings, user: int, heard_s: Array, active: int) -> bool:
    """One user's profiles never count: it may have been picked up and put down."""
    off_track, straying, sudden, most = latest.fixes.off_track[user], 0, 0.0, 0.0
    jumps.furthest[user] = max(jumps.furthest[user] * (jumps.strays[user] > 0), off_track)
    jumps.strays[user] = (jumps.strays[user] + 1) * (off_track > 1)
    for other in range(len(heard_s) * (off_track > 1 or jumps.sudden[user] > 0)):
        if abs(latest.time_s[user] - heard_s[other]) < MEMORY_S:
            straying += jumps.strays[other] >= JUMP_STRAYS
            sudden, most = sudden + jumps.sudden[other], max(most, jumps.sudden[other])
    if active > 1:
        return bool(straying > JUMP_SHARE * active or sudden - most > SUDDEN * math.sqrt(active - 1))
    far = straying > 0 and jumps.furthest[user] >= LONE_JUMP
    return far and not (is_on_trial(changes, latest.setup, user) or has_stepped(changes, latest.setup, user))
