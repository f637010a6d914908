"""Steps in a waveguide's delay, or in a user's timing.

A step moves the fixes, and what they leave unexplained shows it only slowly. But nobody moves metres at once, so the
whole step is there when seen from the track. One sounding proposes its size, and puts it on *trial*. Each then
*supports* it by the log likelihood that it gains over there being none, until it is proven or has no support left.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.echoes.hypotheses import BEST
from rx_pipeline.locate.echoes.localizer import Echoes, cost_by_track
from rx_pipeline.locate.timing import Timing, best_shift, take_profile
from rx_pipeline.numerics.small import assign_matrix, fill_values, inner, scale_values, total_of
from rx_pipeline.paths import TIME, Setup, antenna_count
from rx_pipeline.sounding import Soundings
from rx_pipeline.watch.equations import Equations, add_equations, aim_from, along, along_delay, eliminate_pose
from rx_pipeline.watch.residuals import Residual

SIZE, BEGAN_S, SUPPORT, PROOF, COLUMNS = range(5)  # of a trial; proof is support in which no sounding counts for much
MOST_FOR, MOST_AGAINST, ENOUGH_PROOF, JUMP_COST = 7.5, 15.0, 30.0, 11.5  # nats; the last is of a user who does jump
TOLL, TOLL_IN_ECHOES = 6.0, 1.0  # nats that some step gains in each sounding, just because the track lags
AS_GOOD = 0.93  # of what a jump explains, since the equations are only linear
MOST_SHIFT, FAR_APART_S = 6, 0.018  # the first is in samples
UNSHIFTED = 0.975  # a squared correlation that a shift by a tenth of a sample would not leave
BY_ECHOES = 10.0  # deviations of a fix: how far echoes and walls can put one path, and keep it there
MOST_WITNESSES = 4  # more rule out no more, since the walls' mirror images are the same for all
UNDONE = 0.3  # of a step: two that add up to less have cancelled


class Changes(Struct):
    def __init__(self, setup: Setup, users: int, dead: Array, *, in_echoes: bool) -> None:
        self.dead = dead
        self.timing, self.equations = Timing(setup, MOST_SHIFT), Equations(setup.antennas, setup.antennas)
        self.before = np.zeros((users * in_echoes, *self.timing.coarse.shape))  # each user's last profiles
        self.shown = setup.guides + (setup.unknowns <= TIME)  # causes that a sounding shows: waveguides, and its user
        self.trials = np.zeros((setup.guides + users, COLUMNS))  # of all causes
        self.step, self.began_s = np.zeros((2, setup.guides + users))  # the output; the first is in samples


@inline
def is_on_trial(changes: Changes, setup: Setup, user: int) -> bool:
    return bool(total_of(changes.trials[: setup.guides, PROOF]) + changes.trials[setup.guides + user, PROOF] > 0)


@inline
def has_stepped(changes: Changes, setup: Setup, user: int) -> bool:
    return bool(inner(changes.step[: setup.guides], changes.step) > 0 or changes.step[setup.guides + user] != 0)


@kernel
def try_steps_in_the_open(changes: Changes, residual: Residual, latest: Soundings, user: int) -> None:
    """A fix that strays proposes the steps that explain it best."""
    setup, fixes, equations = latest.setup, latest.fixes, changes.equations
    fill_values(equations.values, 0.0)
    add_equations(equations, residual.equations, 1.0)
    eliminate_pose(equations, residual.slope, latest, user, 1 / fixes.expected_var_m2[user])
    aim_from(equations, latest, user, fixes.expected[user])
    score, information = along(equations)
    without = max(AS_GOOD * score**2 / (2 * information + 1e-9) - JUMP_COST, TOLL)
    for index in range(changes.shown):
        trial, (score, information) = changes.trials[_cause(setup, user, index)], along_delay(equations, setup, index)
        old, new = trial[SIZE], score / (information + 1e-9) * fixes.strays[user]
        for_old, for_new = old * (score - old * information / 2) - without, new * score / 2 - without
        _add_support(trial, for_old, new, for_new, latest.time_s[user])


@kernel
def try_steps_in_echoes(changes: Changes, echoes: Echoes, latest: Soundings, user: int, users: int, due: bool) -> None:
    """Echoes make fixes stray, and a late path passes for one. So here it is a shift of the power that proposes.

    `users` is how many are being heard, or zero if this one has no track. Soundings that are far apart always differ,
    so in a crowd only those propose that stray or are `due`.
    """
    setup, timing, before, shifted = latest.setup, changes.timing, changes.before[user], False
    for guide, now in enumerate(timing.coarse):
        take_profile(timing, latest.message[user, guide], guide)
        scale_values(now, not changes.dead[guide])
        shifted |= inner(now, before[guide]) ** 2 < UNSHIFTED * inner(now, now) * inner(before[guide], before[guide])
    shifted &= due or latest.fixes.strays[user] or latest.elapsed_s[user] < FAR_APART_S
    for index in range(changes.shown if users else 0):
        trial = changes.trials[_cause(setup, user, index)]
        new = _shift(timing, before, setup, index, users, latest.fixes.usual_var_m2[user]) if shifted else 0.0
        for_old = _support(changes, echoes, latest, user, index, trial[SIZE]) if trial[SIZE] else 0.0
        for_new = _support(changes, echoes, latest, user, index, new) if new else 0.0
        _add_support(trial, for_old, new, for_new, latest.time_s[user])
    assign_matrix(before, timing.coarse)


@kernel
def _shift(timing: Timing, before: Array, setup: Setup, index: int, users: int, fix_var_m2: float) -> float:
    """Zero if echoes could fool all its witnesses alike: the users for a waveguide's, the waveguides for a user's."""
    guides, witnesses = (1, users) if index < setup.guides else (setup.guides, setup.guides)
    size = best_shift(timing, before, index, guides)
    if setup.unknowns > TIME:
        size -= best_shift(timing, before, index + 1, setup.guides - 1)
    is_early = size < 0 and setup.unknowns <= TIME  # which an echo never is
    paths = antenna_count(setup, index) if index < setup.guides else setup.antennas / guides
    paths = max(paths * min(witnesses, MOST_WITNESSES) ** 2, setup.antennas * is_early)
    return float(size * (abs(size) > BY_ECHOES * setup.samples_per_m * math.sqrt(fix_var_m2 / paths)))


@kernel
def _support(changes: Changes, echoes: Echoes, latest: Soundings, user: int, index: int, size: float) -> float:
    late, guides, by_fix = echoes.model.late, latest.setup.guides, echoes.hypotheses.cost[user, BEST]
    for guide in range(guides):
        late[guide] = size * (index in (guide, guides))
    cost, jumped = cost_by_track(echoes, latest, user), min(latest.fixes.off_track[user], 1.0)
    if _cancels(changes.step[_cause(latest.setup, user, index)], size):  # then it is the track that is wrong
        cost, jumped = min(cost, by_fix), 1.0
    without = by_fix + JUMP_COST * jumped
    if cost < without:  # it must also beat the track itself, with the known steps unless the fix has jumped since
        for guide in range(guides):
            late[guide] = (changes.step[guide] + changes.step[guides + user]) * (jumped < 1)
        without = min(without, cost_by_track(echoes, latest, user))
    return float(without - cost - TOLL_IN_ECHOES)


@inline
def _cancels(step: float, size: float) -> bool:
    return abs(step + size) < UNDONE * abs(size)


@inline
def _cause(setup: Setup, user: int, index: int) -> int:
    return int(index + user * (index == setup.guides))


@inline
def _add_support(trial: Array, for_old: float, new: float, for_new: float, now_s: float) -> None:
    """A new size corrects the old one if both fit, and else starts afresh if it has more proof at once."""
    trial[SUPPORT] += for_old
    trial[PROOF] += min(max(for_old, -MOST_AGAINST), MOST_FOR)
    if for_new > for_old > 0:
        trial[SIZE] = new
    elif min(for_new, MOST_FOR) > max(trial[PROOF], 0.0):
        trial[SIZE], trial[BEGAN_S], trial[SUPPORT], trial[PROOF] = new, now_s, for_new, min(for_new, MOST_FOR)
    if not trial[PROOF] > 0:
        fill_values(trial, 0.0)


@kernel
def believe_step(changes: Changes, setup: Setup, user: int) -> int:
    """Of those that are proven, the one with the most support. Returns its cause, or -1."""
    trials, cause = changes.trials, -1
    for index in range(changes.shown):
        each = _cause(setup, user, index)
        if trials[each, PROOF] >= ENOUGH_PROOF and (cause < 0 or trials[each, SUPPORT] > trials[cause, SUPPORT]):
            cause = each
    if 0 <= cause < setup.guides and trials[cause, SUPPORT] < total_of(trials[setup.guides :, SUPPORT]):
        return -1  # a step of the whole radio shows as one of each user, and those are slower to be proven
    if cause >= 0:
        changes.began_s[cause] = changes.began_s[cause] if changes.step[cause] else trials[cause, BEGAN_S]
        step, size = changes.step[cause], trials[cause, SIZE]
        changes.step[cause] = 0.0 if _cancels(step, size) else step + size
        for other, trial in enumerate(trials):  # only other users' own steps stay on trial
            if min(cause, other) < setup.guides or other == cause:
                fill_values(trial, 0.0)
    return cause
