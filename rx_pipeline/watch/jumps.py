"""Whether something has happened to most users at once, be it a step or not.

Their fixes may leave their tracks. In a room a wrong fix can look as good as the right one, and those who stand would
never show it. But each of them keeps one shape of profile, so a change is *sudden* if it leads from one such shape to
another. A walker's says nothing, since frames may have been lost.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.timing import Timing, best_shift, compare_profiles, may_have_shifted, unlikeness
from rx_pipeline.numerics.linalg import energy
from rx_pipeline.numerics.small import assign_matrix
from rx_pipeline.sounding import Soundings
from rx_pipeline.watch.changes import Changes, has_stepped, is_on_trial
from rx_pipeline.watch.evidence import MEMORY_S
from rx_pipeline.watch.support import LEAST_UNLIKE

JUMP_STRAYS, JUMP_SHARE = 3, 0.7  # in a row, of so many of the users: no chance does that
LONE_JUMP = 9.0  # of a stray's squared distance: one user alone may just have turned sharply
STANDING_S, SUDDEN = 0.15, 2.0  # a shape that has lasted so long; a change that is so many times the least
BY_NOISE = 2.0  # of its share of the power: it leaves two profiles about half as unlike
FADE_S = 0.05  # between two soundings: in twice that, a shadow can fall or a thing be moved


class Jumps(Struct):
    def __init__(self, timing: Timing, users: int) -> None:
        self.strays, self.furthest = np.zeros(users, np.int64), np.zeros(users)  # in a row; the most off its track
        self.shapes = np.zeros((users, *timing.coarse.shape))
        self.shape_s, self.sudden_s = np.full((2, users), np.nan)  # when it began; when it was seen to have done so
        self.abrupt = np.zeros(users, np.bool_)  # whether the last sounding's change will be sudden, if its shape stays


@kernel
def note_shapes(jumps: Jumps, timing: Timing, latest: Soundings, user: int) -> None:
    """Of the profiles just taken. A shift is left to the test for steps, and one waveguide's change may be a shadow."""
    setup, shapes, now_s, gap_s = latest.setup, jumps.shapes[user], latest.time_s[user], abs(latest.elapsed_s[user])
    shifted, first, second = False, 0.0, 0.0
    for guide in range(setup.guides):
        shifted |= may_have_shifted(timing, shapes, guide)
    if shifted:
        compare_profiles(timing, shapes)
    for guide in range(setup.guides):
        change = unlikeness(timing, shapes, guide, 0.0)
        if shifted:
            change = min(change, max(unlikeness(timing, shapes, guide, best_shift(timing, guide, 1)) - LEAST_UNLIKE, 0))
        change -= BY_NOISE * setup.used * latest.message_var[user] / (energy(latest.message[user, guide]) + 1e-300)
        first, second = max(first, change), max(second, min(first, change))
    whole, lasted_s = setup.used == setup.sent_count, now_s - gap_s - jumps.shape_s[user]  # holes change shapes too
    if first < LEAST_UNLIKE and whole and not math.isnan(lasted_s):
        jumps.sudden_s[user], jumps.abrupt[user] = now_s if jumps.abrupt[user] else jumps.sudden_s[user], False
    else:
        beyond_shadows = second * math.exp(-((gap_s / FADE_S) ** 2))
        jumps.abrupt[user] = lasted_s > STANDING_S and beyond_shadows > SUDDEN * LEAST_UNLIKE
        jumps.shape_s[user] = now_s if whole else np.nan
        assign_matrix(shapes, timing.coarse)


@inline
def have_most_jumped(jumps: Jumps, changes: Changes, latest: Soundings, user: int, heard_s: Array, active: int) -> bool:
    """One user's profiles never count: it may have been put down elsewhere."""
    off_track, now_s, straying, sudden, unchanged = latest.fixes.off_track[user], latest.time_s[user], 0, 0, 0
    jumps.furthest[user] = max(jumps.furthest[user] * (jumps.strays[user] > 0), off_track)
    jumps.strays[user] = (jumps.strays[user] + 1) * (off_track > 1)
    for other in range(len(heard_s) * (off_track > 1 or jumps.sudden_s[user] == now_s)):
        if abs(now_s - heard_s[other]) < MEMORY_S:
            straying += jumps.strays[other] >= JUMP_STRAYS
            sudden += abs(now_s - jumps.sudden_s[other]) < STANDING_S
            unchanged += now_s - jumps.shape_s[other] > STANDING_S + 2 * latest.elapsed_s[other]
    if active > 1:
        return bool(straying > JUMP_SHARE * active or sudden > max(unchanged, 1))
    far = straying > 0 and jumps.furthest[user] >= LONE_JUMP
    return far and not (is_on_trial(changes, latest.setup, user) or has_stepped(changes, latest.setup, user))
