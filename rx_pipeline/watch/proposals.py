"""Which steps a sounding puts on trial. Their sizes come from how far its profiles have shifted."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.locate.echoes.hypotheses import BEST
from rx_pipeline.locate.echoes.localizer import Echoes
from rx_pipeline.locate.open.supposition import cost_of_fix
from rx_pipeline.locate.timing import best_shift, expect_profiles, may_have_shifted, take_profile
from rx_pipeline.numerics.small import assign_matrix, scale_values
from rx_pipeline.paths import HEIGHT, TIME, Setup, copy_pose
from rx_pipeline.sounding import Soundings
from rx_pipeline.watch.changes import Changes, is_on_trial, is_witness, try_step
from rx_pipeline.watch.support import Support, best_size

MISFIT_MEMORY, FAR_APART_S = 4, 0.018  # the first is in fixes
BY_SHADOWS, BY_WALLS = 0.25, 8.0  # samples; deviations of a first path's lateness


@kernel
def try_steps_in_the_open(changes: Changes, latest: Soundings, user: int, tracked: bool, lost: bool) -> None:
    """A fix that strays, or suddenly misfits, proposes the steps that explain it best, unless all are `lost`."""
    setup, fixes, work, pose = latest.setup, latest.fixes, changes.support, changes.support.supposition.pose
    proposes = fixes.strays[user] or fixes.misfit[user] > 2 * max(changes.misfit[user], setup.limits.misfit)
    proposes &= work.track_counts and not lost
    changes.misfit[user] += (fixes.misfit[user] - changes.misfit[user]) / MISFIT_MEMORY
    if tracked and (proposes or is_witness(changes, latest, user)):
        work.by_fix = cost_of_fix(work.supposition, latest, user)
        _take_profiles(changes, latest, user)
        copy_pose(pose, fixes.expected[user])
        pose[HEIGHT] = 0  # the fix's height and time offset may have taken up the step
        expect_profiles(work.before[user], setup, pose)
        for index in range(changes.shown):
            size, later = _shift(work, setup, user, index)
            pose[TIME] = fixes.expected[user, TIME] + later
            new = best_size(work, None, latest, user, index, size) if proposes else 0.0
            try_step(changes, None, latest, user, index, new)


@kernel
def try_steps_in_echoes(changes: Changes, echoes: Echoes, latest: Soundings, user: int, users: int, due: bool) -> None:
    """Here the shift counts from the user's last sounding before the trial.

    `users` is how many are being heard, or zero if this one takes no part. Soundings that are far apart always differ,
    so in a crowd a user waits with its proposal until it strays or is `due`.
    """
    setup, work, shifted = latest.setup, changes.support, False
    work.by_fix = echoes.hypotheses.cost[user, BEST]
    _take_profiles(changes, latest, user)
    for guide in range(setup.guides):
        shifted |= may_have_shifted(work.timing, work.before[user], guide)
    waits = shifted and not (due or latest.fixes.strays[user] or latest.elapsed_s[user] < FAR_APART_S)
    for index in range(changes.shown if users else 0):
        new = _shift(work, setup, user, index)[0] if shifted and not waits else 0.0
        new *= abs(new) > _least_step(latest, index, users)
        if new and latest.fixes.strays[user] and work.track_counts:
            new = best_size(work, echoes, latest, user, index, new)
        try_step(changes, echoes, latest, user, index, new)
    if not (waits or is_on_trial(changes, setup, user)) or work.before_s[user] == -np.inf:
        assign_matrix(work.before[user], work.timing.coarse)
        work.before_s[user] = latest.time_s[user]


@inline
def _least_step(latest: Soundings, index: int, users: int) -> float:
    """Shadows and walls make steps too, but not for several users at once. Nor does a wall for several waveguides."""
    by_walls, guides = BY_WALLS * np.sqrt(latest.late_var), latest.setup.guides
    return float(max(BY_SHADOWS, by_walls) / users if index < guides else max(BY_SHADOWS, by_walls / guides))


@inline
def _take_profiles(changes: Changes, latest: Soundings, user: int) -> None:
    for guide, now in enumerate(changes.support.timing.coarse):
        take_profile(changes.support.timing, latest.message[user, guide], guide)
        scale_values(now, not changes.dead[guide])


@kernel
def _shift(work: Support, setup: Setup, user: int, index: int) -> tuple[float, float]:
    """A cause's; and where clocks are free, that of the other waveguides, against which it counts."""
    timing, before = work.timing, work.before[user]
    others = best_shift(timing, before, index + 1, setup.guides - 1) if setup.unknowns > TIME else 0.0
    return best_shift(timing, before, index, 1 if index < setup.guides else setup.guides) - others, others
