"""Which steps a sounding puts on trial. Their sizes come from how far its profiles have shifted."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.locate.echoes.hypotheses import BEST
from rx_pipeline.locate.echoes.localizer import Echoes
from rx_pipeline.locate.open.supposition import cost_of_fix
from rx_pipeline.locate.timing import expect_profiles, may_have_shifted, take_profile
from rx_pipeline.numerics.small import assign_matrix
from rx_pipeline.paths import HEIGHT, TIME, copy_pose
from rx_pipeline.sounding import Soundings
from rx_pipeline.watch.changes import Changes, is_on_trial, try_step
from rx_pipeline.watch.evidence import TOLERATED_BOB_M, TOLERATED_M
from rx_pipeline.watch.support import BY_FADING, best_size, find_shifts

MISFIT_MEMORY, FAR_APART_S = 4, 0.018  # the first is in fixes
BY_WALLS = 8.0  # deviations of a first path's lateness


@kernel
def try_steps_in_the_open(changes: Changes, latest: Soundings, user: int) -> None:
    """A fix that strays, or suddenly misfits, proposes the steps that explain it best."""
    setup, fixes, work, pose = latest.setup, latest.fixes, changes.support, changes.support.supposition.pose
    proposes = fixes.strays[user] or fixes.misfit[user] > 2 * max(changes.misfit[user], setup.limits.misfit)
    changes.misfit[user] += (fixes.misfit[user] - changes.misfit[user]) / MISFIT_MEMORY
    if work.track_counts and (proposes or is_on_trial(changes, setup, user)):
        work.by_fix = cost_of_fix(work.supposition, latest, user)
        _take_profiles(changes, latest, user)
        copy_pose(pose, fixes.expected[user])
        pose[HEIGHT] = 0  # the fix's height and time offset may have taken up the step
        expect_profiles(work.before[user], setup, pose)
        find_shifts(work, setup, user)
        for index in range(changes.shown):
            pose[TIME] = fixes.expected[user, TIME] + work.others[index]
            new = best_size(work, None, latest, user, index, work.shift[index]) if proposes else 0.0
            try_step(changes, None, latest, user, index, new * (abs(new) > _least_step(latest, user)))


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
    if users and ((shifted and not waits) or is_on_trial(changes, setup, user)):
        find_shifts(work, setup, user)
        for index in range(changes.shown):
            least = max(_least_step(latest, user), _by_obstacles(latest, index, users))
            new = work.shift[index] * (shifted and not waits and abs(work.shift[index]) > least)
            if new and latest.fixes.strays[user] and work.track_counts:
                new = best_size(work, echoes, latest, user, index, new)
            try_step(changes, echoes, latest, user, index, new)
    if not (waits or is_on_trial(changes, setup, user)) or work.before_s[user] == -np.inf:
        assign_matrix(work.before[user], work.timing.coarse)
        work.before_s[user] = latest.time_s[user]


@inline
def _least_step(latest: Soundings, user: int) -> float:
    """A smaller one is no more than the errors of a fix, a survey and a walker's bobbing."""
    least_m = max(np.sqrt(latest.fixes.usual_var_m2[user]), TOLERATED_M + TOLERATED_BOB_M)
    return float(least_m * latest.setup.samples_per_m)


@inline
def _by_obstacles(latest: Soundings, index: int, users: int) -> float:
    """Shadows and walls make steps too, but not for several users at once. Nor does a wall for several waveguides."""
    by_shadows, by_walls, guides = 2 * BY_FADING, BY_WALLS * np.sqrt(latest.late_var), latest.setup.guides
    return float(max(by_shadows, by_walls) / users if index < guides else max(by_shadows, by_walls / guides))


@inline
def _take_profiles(changes: Changes, latest: Soundings, user: int) -> None:
    for guide in range(latest.setup.guides):
        take_profile(changes.support.timing, latest.message[user, guide], guide)
