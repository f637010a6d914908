"""Which steps a sounding puts on trial. Their sizes come from how far its power has shifted in delay."""

import math

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.locate.echoes.hypotheses import BEST
from rx_pipeline.locate.echoes.localizer import Echoes
from rx_pipeline.locate.open.supposition import cost_of_fix
from rx_pipeline.locate.timing import best_shift, expect_profiles, take_profile
from rx_pipeline.numerics.small import assign_matrix, inner, scale_values
from rx_pipeline.paths import HEIGHT, TIME, Setup, antenna_count, copy_pose
from rx_pipeline.sounding import Soundings
from rx_pipeline.watch.changes import Changes, best_size, has_stepped, is_witness, try_step
from rx_pipeline.watch.evidence import TOLERATED_BOB_M, TOLERATED_M

MISFIT_MEMORY, FAR_APART_S = 4, 0.018  # the first is in fixes
UNSHIFTED = 0.975  # a squared correlation that a shift by a tenth of a sample would not leave
BY_ECHOES = 10.0  # deviations of a fix: how far echoes and walls can put one path, and keep it there
# More witnesses rule out no more: the walls' mirror images are the same for all users, and the floor's for all paths.
MOST_USERS, MOST_GUIDES = 4, 2


@kernel
def try_steps_in_the_open(changes: Changes, latest: Soundings, user: int, tracked: bool, lost: bool) -> None:
    """A fix that strays, or suddenly misfits, proposes the steps that explain it best, unless all are `lost`."""
    setup, fixes, pose = latest.setup, latest.fixes, changes.supposition.pose
    proposes = fixes.strays[user] or fixes.misfit[user] > 2 * max(changes.misfit[user], setup.limits.misfit)
    proposes &= not lost
    changes.misfit[user] += (fixes.misfit[user] - changes.misfit[user]) / MISFIT_MEMORY
    if tracked and (proposes or is_witness(changes, latest, user)) and not has_stepped(changes, setup, user):
        changes.by_fix = cost_of_fix(changes.supposition, latest, user)
        _take_profiles(changes, latest, user)
        copy_pose(pose, fixes.expected[user])
        pose[HEIGHT] = 0  # the fix's height and time offset may have taken up the step
        expect_profiles(changes.before[user], setup, pose)
        for index in range(changes.shown):
            size, later = _shift(changes, setup, user, index)
            pose[TIME] = fixes.expected[user, TIME] + later
            new = best_size(changes, None, latest, user, index, size) if proposes else 0.0
            new *= abs(new) > (TOLERATED_M + TOLERATED_BOB_M) * setup.samples_per_m
            try_step(changes, None, latest, user, index, new)


@kernel
def try_steps_in_echoes(changes: Changes, echoes: Echoes, latest: Soundings, user: int, users: int, due: bool) -> None:
    """Echoes make fixes stray, and a late path passes for one. So here the shift counts from the sounding before.

    `users` is how many are being heard, or zero if this one has no track. Soundings that are far apart always differ,
    so in a crowd only those propose that stray or are `due`.
    """
    setup, before, shifted = latest.setup, changes.before[user], False
    changes.by_fix = echoes.hypotheses.cost[user, BEST]
    _take_profiles(changes, latest, user)
    for guide, now in enumerate(changes.timing.coarse):
        shifted |= inner(now, before[guide]) ** 2 < UNSHIFTED * inner(now, now) * inner(before[guide], before[guide])
    shifted &= due or latest.fixes.strays[user] or latest.elapsed_s[user] < FAR_APART_S
    for index in range(changes.shown if users else 0):
        new = _shift(changes, setup, user, index)[0] if shifted else 0.0
        least = BY_ECHOES * math.sqrt(latest.fixes.usual_var_m2[user] / _paths_to_fool(setup, index, users, new))
        new *= abs(new) > least * setup.samples_per_m
        if new and latest.fixes.strays[user] and not has_stepped(changes, setup, user):  # else the track is off too
            new = best_size(changes, echoes, latest, user, index, new)
        try_step(changes, echoes, latest, user, index, new)
    assign_matrix(before, changes.timing.coarse)


@inline
def _take_profiles(changes: Changes, latest: Soundings, user: int) -> None:
    for guide, now in enumerate(changes.timing.coarse):
        take_profile(changes.timing, latest.message[user, guide], guide)
        scale_values(now, not changes.dead[guide])


@kernel
def _shift(changes: Changes, setup: Setup, user: int, index: int) -> tuple[float, float]:
    """A cause's; and where clocks are free, that of the other waveguides, against which it counts."""
    timing, before = changes.timing, changes.before[user]
    others = best_shift(timing, before, index + 1, setup.guides - 1) if setup.unknowns > TIME else 0.0
    return best_shift(timing, before, index, 1 if index < setup.guides else setup.guides) - others, others


@inline
def _paths_to_fool(setup: Setup, index: int, users: int, size: float) -> float:
    """Echoes must fool all witnesses alike: the users for a waveguide's step, and the waveguides for a user's."""
    paths = antenna_count(setup, index) if index < setup.guides else setup.antennas / setup.guides
    witnesses = min(users, MOST_USERS) if index < setup.guides else min(setup.guides, MOST_GUIDES)
    return max(paths * witnesses**2, setup.antennas * (size < 0 and setup.unknowns <= TIME))  # no echo is early
